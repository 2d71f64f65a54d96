"""A parent is divided out as each holder fitted it, or the verdict hears of the difference."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import Reservoir, combine
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.priors.kernels import Partition
from tests.combining.conftest import YS, exact, exact_part, normal_model
from tests.helpers import assert_moments, tensor

pytestmark = pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")


def updates(parent, noise=1.0, ys=YS, **options):
    return [
        flagtorch.update(
            parent, normal_model, (tensor(y), noise), num_draws=4000, seed=n, **options
        )
        for n, y in enumerate(ys)
    ]


def as_of_an_earlier_release(part):
    settings = {key: value for key, value in part.report.settings.items() if key != "fitted_by"}
    return replace(part, history=(replace(part.report, prior_probes=[], settings=settings),))


@pytest.fixture(scope="module")
def parent():
    return exact_part([0.0, 0.0], 1e3, 8000)


@pytest.fixture(scope="module")
def children(parent):
    return [Reservoir.from_bytes(part.to_bytes()) for part in updates(parent)]


def test_the_probe_values_are_the_same_whatever_the_data(children):
    first, *others = (part.report.prior_probes for part in children)
    assert len(set(first)) > 8 and others == [first] * 2


def test_a_confirmed_fit_raises_no_doubt(parent, children):
    result = combine(children, parent=parent, num_draws=4000, seed=0)
    assert result.report.checks["unconfirmed_parts"] == 0 and result.report.verdict == "ok"
    assert_moments(result["x"], *exact(YS, 1.0), 4000 / 6)


@pytest.mark.slow
def test_a_mixture_of_regions_is_confirmed_whatever_the_seeds():
    parent = Reservoir.from_draws({"x": torch.randn(8000, 2) + 3 * torch.randint(2, (8000, 1))})
    parts = updates(parent, 4.0, kernel=flagtorch.LocalKernel(bandwidth=1.0))
    assert all(part.report.settings["regions"] > 1 for part in parts)
    result = combine(parts, parent=parent, num_draws=4000, seed=0)
    assert result.report.checks["unconfirmed_parts"] == 0


def test_holders_that_fitted_the_parent_otherwise_are_doubted(parent, monkeypatch):
    """Their reports name the same family, with the same settings."""
    right = Partition.of

    def shifted(draws, regions, rng):
        found = right(draws, regions, rng)
        parts = found.parts
        return replace(found, parts=Gaussians(parts.weights, parts.means + 0.2, parts.covariances))

    with monkeypatch.context() as patch:
        patch.setattr(Partition, "of", shifted)
        parts = updates(parent, kernel=flagtorch.LocalKernel(1.0, regions=1))
    report = (result := combine(parts, parent=parent, num_draws=4000, seed=0)).report
    mean, variance = exact(YS, 1.0)
    error = float(((result["x"].mean(0) - mean) / variance.sqrt()).abs().mean())
    assert error > 0.2 and report.checks["kernel_shift"] == pytest.approx(error, rel=0.5)
    assert report.own_verdict != "ok" and report.checks["unconfirmed_parts"] == 3
    assert "3 part(s) began from could not be confirmed" in " ".join(report.own_reasons)


def test_parts_without_probe_values_combine_and_count_a_difference(parent, children):
    result = combine(list(map(as_of_an_earlier_release, children)), parent=parent, seed=0)
    checks = result.report.checks
    assert checks["unconfirmed_parts"] == 3 and checks["kernel_shift"] > 0
    assert_moments(result["x"], *exact(YS, 1.0), 4000 / 6)


def test_no_probe_values_are_stored_under_bounds_that_may_come_from_the_data():
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Uniform(-5.0, y + 5)), 1.0), obs=y)

    prior = Reservoir.from_draws({"x": torch.randn(2000).clamp(-4, 4)})
    report = flagtorch.update(prior, model, (tensor(0.5),), num_draws=500).report
    assert not report.prior_probes and "rivals" not in report.settings


def test_a_fit_that_uses_the_models_prior_is_confirmed_by_its_code_and_shows_no_values():
    """That prior may be computed from the holder's rows."""

    def model(y, scale=1.0):
        x = pyro.sample("x", dist.Normal(0.0, scale).expand([20]).to_event(1))
        pyro.sample("y", dist.Normal(x[0], 2.0), obs=tensor(y))

    z = torch.randn(2000, 20, dtype=torch.float64)
    parent = Reservoir.from_draws({"x": z - 0.7 * z.mean(1, keepdim=True)})
    parts = [
        flagtorch.update(parent, model, (y, scale), num_draws=2000, seed=n)
        for n, (y, scale) in enumerate([(0.5, 1.0), (-0.5, 1.0), (0.5, 1.01)])
    ]
    first, _, other = (part.report for part in parts)
    assert first.settings["kernel"] == "low rank" and not first.prior_probes
    assert first.settings["rivals"] == other.settings["rivals"]
    settings = first.settings | {"fitted_by": "other code"}
    old = replace(parts[0], history=(replace(first, settings=settings),))
    for given, unconfirmed in ((parts[:2], 0), ([old, parts[1]], 1)):
        result = combine(given, model, (0.0,), parent=parent, num_draws=2000, seed=0)
        assert result.report.checks["unconfirmed_parts"] == unconfirmed
