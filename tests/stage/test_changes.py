"""A model that changes, each way against a closed form."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchWarning, Reservoir
from tests.helpers import assert_moments, location_model, size_of, tensor


@pytest.fixture
def prior():
    return Reservoir.from_draws({"x": torch.randn(20_000, 1)})


def test_a_new_variable_gets_its_conditional_prior(prior):
    def model(y):
        x = pyro.sample("x", dist.Normal(torch.zeros(1), 100).to_event(1))
        pyro.sample("y", dist.Normal(pyro.sample("slope", dist.Normal(x[0], 1)), 1), obs=y)

    result = flagtorch.update(prior, model, {"y": tensor(3.0)}, new=["slope"], seed=0)
    assert result.names == ("x", "slope")
    assert_moments(result.matrix(), [1, 2], [2 / 3, 2 / 3], size_of(result))


def test_an_unused_variable_follows_through_its_dependence(prior):
    unused = (0.8 * prior["x"][:, 0] + 0.6 * torch.randn(20_000)).exp()
    both = Reservoir.from_draws({"unused": unused, "x": prior["x"]})
    result = flagtorch.update(both, location_model, {"y": tensor([2.0]), "noise": 1.0}, seed=0)
    assert_moments(result["unused"].log(), 0.8, 0.64 / 2 + 0.36, size_of(result))


def test_imported_extras_are_left_out_unless_kept(prior):
    extra = replace(
        Reservoir.from_draws({"x": prior["x"], "z": torch.randn(20_000)}), imported=True
    )
    data = {"y": tensor([1.0]), "noise": 1.0}
    with pytest.warns(FlagtorchWarning, match="Left out the imported 'z'"):
        assert flagtorch.update(extra, location_model, data, num_draws=1000).names == ("x",)
    assert flagtorch.update(extra, location_model, data, num_draws=1000, keep="z").names == (
        "x",
        "z",
    )


@pytest.mark.parametrize(("widen", "power"), [(2.0, 1.0), (1.0, 0.25)])
def test_forgetting_and_power(prior, widen, power):
    data, precision = {"y": tensor([1.5]), "noise": 1.0}, widen**-2 + power
    result = flagtorch.update(prior, location_model, data, widen=widen, power=power, seed=0)
    assert_moments(result["x"], 1.5 * power / precision, 1 / precision, size_of(result))


@pytest.mark.parametrize("y", [0.5, 3.0, 12.0])
def test_robust_prior(prior, y):
    result = flagtorch.update(
        prior, location_model, {"y": tensor([y]), "noise": 1.0}, robust=0.2, seed=0
    )
    variances = tensor([1, 100])
    logits = tensor([0.8, 0.2]).log() + dist.Normal(0, (variances + 1).sqrt()).log_prob(tensor(y))
    shares, gains = logits.softmax(0), variances / (variances + 1)
    mean = shares @ gains * y
    assert abs(result.report.prior_weight - shares[1]) < 0.02
    assert abs(result.report.log_evidence - logits.logsumexp(0)) < 0.1
    assert_moments(
        result["x"], mean, shares @ (gains + (gains * y - mean) ** 2), size_of(result) / 4
    )
    assert result.report.verdict == "ok"
