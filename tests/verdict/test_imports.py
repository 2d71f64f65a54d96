"""Another sampler's chains are checked as Stan would check them."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest

import flagtorch
from flagtorch import FlagtorchWarning, Reservoir, VerdictWarning, read_draws
from flagtorch.diagnostics.convergence import many_chain_summary
from flagtorch.verdict.checks import verdict_of
from flagtorch.verdict.doubts import sampling_doubts
from tests.helpers import location_model, tensor


def chains_of(memory=0.3, length=1000, count=4):
    values = np.random.default_rng(0).normal(size=(count, length, 2))
    for t in range(1, length):
        values[:, t] = memory * values[:, t - 1] + (1 - memory**2) ** 0.5 * values[:, t]
    return values


CHAINS = {
    "sound": chains_of,
    "antithetic": lambda: chains_of(-0.5),
    "odd length": lambda: chains_of(0.8, 301, 3),
    "heavy tails": lambda: np.sinh(3 * chains_of(0.6)),
    "ties": lambda: chains_of(0.6).round(),
    "slow": lambda: chains_of(0.995),
    "one astray": lambda: chains_of() + np.array([0, 0, 0, 4])[:, None, None],
    "one narrow": lambda: chains_of() * np.array([1, 1, 1, 0.2])[:, None, None],
    "all drifting": lambda: chains_of() + np.linspace(0, 3, 1000)[:, None],
}


def in_arviz(**groups):
    return az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)


def update(prior):
    data = {"y": tensor([0.5, 0.5]), "noise": 3.0}
    return flagtorch.update(prior, location_model, data, num_draws=2000, seed=0)


@pytest.mark.parametrize("name", CHAINS)
def test_the_diagnostics_are_those_of_arviz_and_stan(name):
    values = CHAINS[name]()
    theirs = in_arviz(posterior={"x": values})
    assert flagtorch.rhat(values).numpy() == pytest.approx(az.rhat(theirs).x.values, rel=1e-6)
    for kind in ("bulk", "tail", "mean"):
        prob = {"prob": (0.05, 0.95)} if kind == "tail" else {}  # Stan's
        expected = az.ess(theirs, method=kind, **prob).x.values
        assert flagtorch.effective_size(values, kind).numpy() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["slow", "one astray", "one narrow", "all drifting"])
def test_unconverged_chains_are_told_on_reading_and_doubted(name):
    with pytest.warns(FlagtorchWarning, match="The imported chains have"):
        prior = read_draws(in_arviz(posterior={"x": CHAINS[name]()}))
    with pytest.warns(VerdictWarning, match="The imported chains have"):
        assert update(prior).report.verdict == "unreliable"


def test_sound_chains_raise_nothing():
    with warnings.catch_warnings(action="error", category=FlagtorchWarning):
        report = update(read_draws(in_arviz(posterior={"x": chains_of()}))).report
    assert report.verdict == "ok" and report.checks["prior_rhat"] < 1.01


@pytest.mark.parametrize("source", ["arviz", "table"])
@pytest.mark.parametrize(("count", "verdict"), [(3, "ok"), (100, "doubtful"), (900, "unreliable")])
def test_divergences_are_counted_and_stored(source, count, verdict):
    values, flags = chains_of(), np.arange(4000).reshape(4, 1000) < count
    draws = in_arviz(posterior={"x": values}, sample_stats={"diverging": flags})
    if source == "table":
        draws = pd.DataFrame(values.reshape(-1, 2), columns=["x[1]", "x[2]"])
        draws["divergent__"] = flags.ravel().astype(int)
    with pytest.warns(FlagtorchWarning, match=f"{count} of the 4,000 imported draws"):
        prior = Reservoir.from_bytes(read_draws(draws).to_bytes())
    assert prior.divergences == count
    with warnings.catch_warnings(action="ignore", category=VerdictWarning):
        assert update(prior).report.verdict == verdict


@pytest.mark.parametrize("count", [4, 2048, 8192])
def test_frozen_chains_are_unreliable(count):
    def verdict(values):
        size, rhat = many_chain_summary(tensor(values))
        return verdict_of(list(sampling_doubts(size, rhat, 0.0, 0.0, True)))[0]

    moving = chains_of(0.0, max(8, 4000 // count), count)
    assert verdict(moving) == "ok"
    assert verdict(moving[:, :1] + 0 * moving) == "unreliable"
