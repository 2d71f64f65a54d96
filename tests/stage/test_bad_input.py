import math
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchError, LogLikelihood, Reservoir
from tests.helpers import location_model, offset_model, tensor

DATA = {"y": tensor([0.5, 0.1]), "noise": 1.0}


@pytest.mark.parametrize(
    ("draws", "weights", "message"),
    [
        ({"x": [1.0, math.nan]}, None, "'x' is NaN or infinite.*draw 1"),
        ({"x": [1.0, math.inf]}, None, "NaN or infinite"),
        ({"x": [1.0], "z": [1.0, 2.0]}, None, "number of draws"),
        ({"x": ["a"]}, None, "not an array of numbers"),
        ({}, None, "mapping"),
        ({"x": [1.0, 2.0]}, [1, -1], "at least 0"),
        ({"x": [1.0, 2.0]}, [1], "one number a draw"),
    ],
)
def test_draws(draws, weights, message):
    with pytest.raises(FlagtorchError, match=message):
        Reservoir.from_draws(draws, weights)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: {"x": x[:3]}, "Too few draws"),
        (lambda x: {"x": x[:3].repeat(100, 1)}, "3 distinct"),
        (lambda x: {"x": x, "c": torch.ones(500)}, "'c' is constant"),
        (lambda x: {"x": x, "sum": x.sum(1)}, "'sum', 'x' are collinear"),
        (lambda x: {"x": torch.randn(500, 3)}, r"shape \(3,\) in the reservoir but \(2,\)"),
        (lambda x: {"other": x}, "latent 'x' is not in the reservoir"),
    ],
)
def test_reservoir_against_model(make, message):
    with pytest.raises(FlagtorchError, match=message):
        flagtorch.update(Reservoir.from_draws(make(torch.randn(500, 2))), location_model, DATA)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA | {"y": tensor([0, math.nan])}}, r"'y' hold 1 NaN.*\[1\]"),
        ({"data": DATA | {"noise": math.inf}}, "'noise' hold 1 NaN or infinite"),
        ({"data": {"y": DATA["y"]}}, "missing a required argument: 'noise'"),
        ({"model": offset_model}, "latent 'shifted' is not in the reservoir"),
        ({"local": ["typo"]}, "local names 'typo'"),
        ({"local": ["x"]}, "in the reservoir and also local"),
        ({"device": "cuda:99"}, "not available"),
        ({"device": "abacus"}, "not a device"),
        ({"num_draws": 10**12}, "GB of memory"),
        ({"num_draws": 0}, "num_draws"),
        ({"widen": 0.5}, "widen"),
        ({"robust": 1.5}, "robust"),
        ({"power": -1}, "power"),
        ({"kernel": 0.2}, "kernel must be"),
        ({"model": LogLikelihood(lambda x: x[:, 0].log()), "data": {}}, "NaN"),
        (
            {"model": LogLikelihood(lambda x: x[:, 0] - math.inf), "data": {}},
            "zero or NaN for every",
        ),
        (
            {"model": LogLikelihood(lambda x: x[:, 0], {"x": "positive"}), "data": {}},
            "'x' lie outside",
        ),
    ],
)
def test_update(standard, options, message):
    with pytest.raises(FlagtorchError, match=message):
        flagtorch.update(standard, **{"model": location_model, "data": DATA} | options)


def test_a_holder_cannot_count_twice(relayed):
    with pytest.raises(FlagtorchError, match="count twice"):
        flagtorch.update(relayed, location_model, DATA, holder=" First")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (tensor([1, 2, 1]), r"outside the support of Bernoulli, first at index \[1\]"),
        (tensor([[1], [0], [1]]), "every row would meet every other"),
        (None, "observes nothing"),
    ],
)
def test_observations(y, message):
    def model(y):
        pyro.sample(
            "y", dist.Bernoulli(logits=pyro.sample("x", dist.Normal(0, 1)).expand(3)), obs=y
        )

    with pytest.raises(FlagtorchError, match=message):
        flagtorch.fit(model, {"y": y})


def test_a_probability_above_one_is_not_clamped_silently():
    def model(y):
        pyro.sample("y", dist.Bernoulli(pyro.sample("p", dist.Normal(3, 0.1))), obs=y)

    with pytest.raises(FlagtorchError, match="probs of y"):
        flagtorch.fit(model, {"y": torch.ones(5)}, num_draws=1000)


@pytest.mark.slow
@pytest.mark.parametrize("first", [True, False])
def test_an_improper_posterior_is_named(first):
    def model(y):
        pyro.sample("sound", dist.Normal(0, 1))
        x = pyro.sample("x", dist.Normal(0, 1))
        pyro.factor("wrong sign", 3 * (x - y).square().sum())

    prior = Reservoir.from_draws({"sound": torch.randn(2000), "x": torch.randn(2000)})
    stage = flagtorch.fit if first else partial(flagtorch.update, prior)
    with pytest.raises(FlagtorchError, match=r"without end in 'x', so the posterior .* improper"):
        stage(model, {"y": torch.ones(1)}, num_draws=1000, seed=0)
