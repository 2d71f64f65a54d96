"""The old draws are counted where the update went, and a doubt names the draws that cure it."""

import math
import re

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchWarning, LogLikelihood, Reservoir, VerdictWarning
from flagtorch.numerics.sample import Sample
from flagtorch.verdict.checks import Doubt, verdict_of
from flagtorch.verdict.fidelity import fidelity
from flagtorch.verdict.imports import convergence, import_doubts
from flagtorch.verdict.profiles import Profiles
from tests.helpers import assert_moments, location_model, tensor, worth


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def along_the_diagonal(x, y, noise):
    model = LogLikelihood(lambda x: -0.5 * ((x.sum(1) / x.shape[1] ** 0.5 - y) / noise) ** 2)
    return flagtorch.update(Reservoir.from_draws({"x": x}), model, {}, num_draws=4000, seed=0)


def rare_cell(new):
    """A Poisson regression whose first cell had 8 events, and now has `new`."""
    events = tensor([8.0] + [200.0] * 19)
    X = events[:, None] ** -0.5 * torch.linalg.qr(randn(20, 20))[0]
    b = dist.Gamma(events, events).sample((4000,)).log() @ X.inverse().T
    model = LogLikelihood(lambda b: new * (b @ X[0]) - 8 * (b @ X[0]).exp())
    return flagtorch.update(Reservoir.from_draws({"b": b}), model, {}, num_draws=4000, seed=0)


def test_a_far_contrast_is_doubted_and_a_near_one_is_not():
    with pytest.warns(VerdictWarning, match="along the direction"):
        assert rare_cell(35).report.checks["draws_beyond"] < 5
    assert rare_cell(7).report.verdict == "ok"


@pytest.mark.parametrize(("dim", "cut"), [(10, 2.5), (25, 2.0)])
def test_an_oblique_wall_is_doubted(dim, cut):
    x = randn(5000, dim)
    with pytest.warns(VerdictWarning, match="along the direction"):
        along_the_diagonal(x[x.sum(1) / dim**0.5 < cut][:4000], 3.0, 0.5)


def test_a_narrow_likelihood_among_the_draws_is_no_conflict():
    assert along_the_diagonal(randn(4000, 3), 1.0, 1e-4).report.verdict == "ok"


def test_a_posterior_that_is_narrow_in_many_directions_is_no_conflict():
    data = {"y": randn(30), "noise": 0.05}
    prior = Reservoir.from_draws({"x": randn(8000, 30)})
    result = flagtorch.update(prior, location_model, data, num_draws=4000, seed=0)
    assert result.report.verdict == "ok"


@pytest.mark.slow
def test_a_curved_likelihood_beyond_the_draws_is_a_conflict():
    """The posterior has two modes, which leave every column and its mean among the draws."""
    model = LogLikelihood(lambda x: -0.5 * ((x[:, 0] * x[:, 1] - 13) / 0.3) ** 2)
    with pytest.warns(VerdictWarning):
        prior = Reservoir.from_draws({"x": randn(2000, 30)})
        report = flagtorch.update(prior, model, {}, num_draws=4000, seed=0).report
    assert report.checks["draws_beyond"] < 0.5


def profiles(real, fitted, posterior):
    return Profiles.of(
        Sample.even(real, len(real)), len(real), Sample.even(fitted, len(fitted)), posterior
    )


def test_a_sound_fit_is_seldom_accused():
    found = profiles(randn(2000, 300), randn(8000, 300), 2.5 * randn(300) + 0.5 * randn(2000, 300))
    assert (found.miss > 0).sum() <= 2


def test_the_miss_is_the_shift_that_the_true_slope_gives():
    """The draws lie 0.3 further out than the fit. That tilts a posterior of width 0.5 by 0.15."""
    found = profiles(randn(100_000, 1) + 0.3, randn(100_000, 1), 1 + 0.5 * randn(4000, 1))
    assert float(found.miss) == pytest.approx(0.15, abs=0.03)


def test_a_skew_is_seen_where_a_tail_has_too_few_draws_to_show_it():
    real = dist.Gamma(tensor([3.0]), 1.0).sample((500,)).log()
    fitted = real.mean() + real.std() * randn(16_000, 1)
    found = profiles(real, fitted, real.mean() + real.std() * (2 + 0.3 * randn(4000, 1)))
    assert found.deviance[0] < 10 < found.deviance[1] and 0.15 < found.miss < 0.6


def asked(report):
    (number,) = set(re.findall(r"About ([\d,]+) draws would cure", " ".join(report.reasons)))
    return int(number.replace(",", ""))


@pytest.mark.parametrize(("count", "y"), [(100, [0.5, 0.0]), (300, [3.5, 0.0]), (200, [1.0] * 12)])
def test_the_draws_that_a_doubt_names_cure_it(count, y):
    def report(count):
        prior, data = Reservoir.from_draws({"x": randn(count, len(y))}), {"y": tensor(y)}
        return flagtorch.update(prior, location_model, data | {"noise": 0.7}, seed=0).report

    with pytest.warns(VerdictWarning):
        first = report(count)
    assert count < asked(first) == first.checks["draws_needed"] < 300_000
    assert report(asked(first)).verdict == "ok"


def test_no_number_is_named_where_none_would_do():
    doubts = [Doubt(1, "Few.", draws=4234), Doubt(0, "Sound.", draws=math.inf)]
    assert verdict_of(doubts)[1] == ("Few. About 4,300 draws would cure this.",)
    assert "About" not in " ".join(verdict_of([*doubts, Doubt(1, "Far.", draws=1e12)])[1])


@pytest.mark.parametrize("length", [500, 5000])
def test_no_number_is_named_for_chains_that_stay_apart(length):
    chains = torch.arange(4).repeat_interleave(length)
    draws = Reservoir.from_draws({"x": randn(4 * length) + 2 * (chains == 3)}, chains=chains)
    _, reasons = verdict_of(list(import_doubts(draws, convergence(draws, ["x"]))))
    assert any("effective size of only" in reason for reason in reasons)
    assert "would cure" not in " ".join(reasons)


def test_the_old_chains_faults_are_told_from_the_stages():
    chains = torch.arange(4).repeat_interleave(1000)
    prior = Reservoir.from_draws(
        {"x": randn(4000, 1) + 0.6 * (chains == 0)[:, None]}, chains=chains
    )
    with pytest.warns(VerdictWarning, match="imported chains: doubtful; this stage's own work: ok"):
        flagtorch.update(prior, location_model, {"y": tensor([0.0]), "noise": 0.1}, seed=0)


def test_a_likelihood_that_overflows_at_most_draws_is_no_lost_shape():
    real, fitted = (-((100 * randn(count)).exp() + 1e300) for count in (500, 3000))
    assert fidelity(real, fitted, 500).passed


def walk(y):
    steps = torch.arange(1.0, len(y) + 1)
    prior = dist.MultivariateNormal(0 * steps, torch.minimum(steps[:, None], steps))
    pyro.sample("y", dist.Normal(pyro.sample("x", prior), 1.0).to_event(1), obs=y)


def noncentred_walk(y):
    z = pyro.sample("x", dist.Normal(0.0, 1.0).expand([len(y)]).to_event(1))
    pyro.sample("y", dist.Normal(z.cumsum(0), 1.0).to_event(1), obs=y)


def separate(y):
    x = pyro.sample("x", dist.MultivariateNormal(0 * y, torch.eye(len(y))))
    pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y)


@pytest.mark.parametrize("model", [walk, noncentred_walk, separate])
def test_tied_groups_with_none_of_the_old_ones_are_unreliable(model):
    labels = {"dims": {"x": ["year"]}, "coords": {"year": ["a", "b"]}}
    prior = Reservoir.from_draws({"x": randn(4000, 2)}, **labels)
    labels["coords"] = {"year": ["c", "d", "e"]}
    with pytest.warns(FlagtorchWarning):
        result = flagtorch.update(prior, model, {"y": np.ones(3)}, num_draws=4000, seed=0, **labels)
    assert result.report.verdict == ("ok" if model is separate else "unreliable")
    assert model is separate or "old groups too, with no rows: 'a', 'b'" in result.report.reasons[0]


@pytest.mark.slow
def test_exact_log_densities_of_a_rare_wide_component_do_no_harm():
    parts = dist.Categorical(tensor([0.998, 0.002])), dist.Normal(0, tensor([1.0, 6.0]))
    each, rotation = dist.MixtureSameFamily(*parts), torch.linalg.qr(randn(6, 6))[0]
    z = each.sample((4000, 6))
    prior = Reservoir.from_draws({"x": z @ rotation}, log_density=each.log_prob(z).sum(1))
    model = LogLikelihood(lambda x: -0.5 * (x @ rotation[0] - 0.5) ** 2)
    result = flagtorch.update(prior, model, {}, seed=0)
    found = result["x"] @ rotation.T
    assert_moments(found[:, 0], 0.25, 0.5, min(worth(result.report), 4000))
    assert (found[:, 1:].abs() > 4).double().mean() < 0.004  # the truth is 0.001
