"""Values so extreme that a careless transform would round them away."""

from types import SimpleNamespace

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import StickBreakingTransform, constraints

from experiments.cases import randn
from flagtorch.numerics.random import Random
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.moves.fitted import FittedMove
from flagtorch.sampling.state import Target
from flagtorch.variables.supports import bijection
from tests.helpers import tensor


@given(st.lists(st.floats(-200, 0), min_size=2, max_size=6))
def test_a_simplex_keeps_its_tiny_shares(logs):
    shares, transform = tensor(logs).softmax(0), bijection("w", constraints.simplex)
    assert torch.allclose(transform(transform.inv(shares).clone()).log(), shares.log())


def test_its_coordinates_are_those_of_torch():
    ours, stock, raw = bijection("w", constraints.simplex), StickBreakingTransform(), randn(9, 4)
    assert torch.allclose(ours(raw), shares := stock(raw))
    assert torch.allclose(*(t.log_abs_det_jacobian(raw, shares) for t in (ours, stock)))


def test_a_proposal_that_its_own_density_could_not_have_made_is_refused():
    drawn = tensor([[0.1], [1e8], [-5.0]])
    density = SimpleNamespace(sample=lambda *_: drawn, log_prob=lambda x: -(x[:, 0] ** 2) / 2)
    target = Target(KernelMixture.empty(drawn.device), None)
    ratios = FittedMove(density).scored(3, target, Random(0))[2]
    assert torch.allclose(ratios, tensor([0.005, -torch.inf, 12.5]))
