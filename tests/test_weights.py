"""Importance weights, against closed forms."""

import math

import pytest
import torch

from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_k_finds_the_shape_of_a_pareto_tail(shape):
    """U ** -k has a tail of shape k. The estimate from m weights errs by (1 + k) / sqrt(m)."""
    weights = Weights(1000 - shape * Random(0).uniform(100_000).log())
    assert abs(weights.pareto_k - shape) < 4.5 * (1 + shape) / (3 * len(weights) ** 0.5) ** 0.5


def test_the_mean_and_the_size_of_lognormal_weights():
    weights = Weights(0.5 * Random(0).normal(100_000))
    assert weights.log_mean == pytest.approx(0.125, abs=4.5 * (math.expm1(0.25) / 1e5) ** 0.5)
    assert weights.relative_size == pytest.approx(math.exp(-0.25), abs=0.01)


def test_weights_that_are_all_alike_or_all_zero_have_no_shape():
    even, none = Weights(torch.zeros(50)), Weights(torch.full((50,), -torch.inf))
    assert even.relative_size == pytest.approx(1) and none.effective_size == 0
    assert even.figures() == none.figures() == {}
