import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, LogLikelihood, VerdictWarning
from flagtorch.numerics.emulator import Emulator
from flagtorch.numerics.gaussian_process import GaussianProcess, Hyperparameters
from flagtorch.numerics.random import Random
from flagtorch.stage.plan import Settings
from tests.calls.conftest import Counted
from tests.calls.simulators import curved, on_grid
from tests.helpers import assert_moments, size_of, staged, tensor

NOISE = np.random.default_rng(0)


def capped(prior, fn, cap=120, **options):
    model = LogLikelihood(fn, batched=False)
    return flagtorch.update(prior, model, max_evaluations=cap, num_draws=3000, seed=0, **options)


def test_a_hundred_calls_give_the_posterior_and_are_all_counted(prior):
    result = capped(prior, counted := Counted(curved))
    mean, variance, evidence = on_grid(curved)
    assert_moments(result["theta"], mean, variance, size_of(result))
    assert result.report.verdict == "ok"
    assert result.report.log_evidence == pytest.approx(evidence, abs=0.08)
    assert result.report.likelihood_evaluations == len(counted.draws) <= 120
    assert all(type(draw) is np.ndarray and draw.shape == (2,) for draw in counted.draws)


@pytest.fixture
def tilted(monkeypatch):
    """Every surrogate is wrong, by a slope."""
    right = Emulator.smooth
    monkeypatch.setattr(Emulator, "smooth", lambda self, x, *a: right(self, x, *a) + 2 * x[:, 0])


def test_held_out_calls_expose_a_wrong_surrogate(prior, tilted):
    with pytest.warns(VerdictWarning, match="surrogate misses"):
        result = capped(prior, curved)
    assert result.report.verdict == "unreliable"
    with pytest.raises(AssertionError):
        assert_moments(result["theta"], *on_grid(curved)[:2], size_of(result))


def test_calls_that_are_left_mend_it_by_weights(prior, tilted):
    model = LogLikelihood(curved, batched=False)
    result = staged(
        Settings(surrogate_calls=100), prior, model, max_evaluations=3000, num_draws=3000
    )
    assert "reweighted" in result.report.settings["surrogate"]
    assert_moments(result["theta"], *on_grid(curved)[:2], size_of(result))


def test_a_first_stage_with_a_wall_and_a_function_of_tensors():
    def fn(rate, y):
        return y.sum() * rate.log() - len(y) * rate if rate < 3 else -math.inf

    model = LogLikelihood(fn, priors={"rate": dist.Gamma(2.0, 1.0)}, batched=False)
    result = flagtorch.fit(model, {"y": [3.0, 4.0]}, max_evaluations=200, num_draws=2000, seed=0)
    grid = torch.linspace(1e-3, 3, 3000, dtype=torch.float64)
    weights = (8 * grid.log() - 3 * grid).softmax(0)
    mean = weights @ grid
    assert_moments(result["rate"], mean, weights @ (grid - mean) ** 2, size_of(result))


def test_a_pyro_model_that_calls_out_stays_under_the_cap(prior):
    counted = Counted(curved)

    def model():
        theta = pyro.sample("theta", dist.Normal(0, 1).expand([2]).to_event(1))
        pyro.sample("unused", dist.LogNormal(0, 0.5))
        pyro.factor("fit", tensor(counted(np.array(theta.tolist()))))

    with pytest.warns(FlagtorchWarning, match="one draw at a time"):
        result = flagtorch.update(
            prior, model, new="unused", max_evaluations=200, num_draws=2000, seed=0
        )
    assert len(counted.draws) <= result.report.likelihood_evaluations <= 200
    assert_moments(result["theta"], *on_grid(curved)[:2], size_of(result))
    assert_moments(result["unused"].log(), 0, 0.25, size_of(result))


def test_chains_that_run_out_leave_enough_for_a_surrogate(prior):
    counted, settings = (
        Counted(lambda theta: curved(theta.T)),
        Settings(least_calls=0, surrogate_calls=120),
    )
    result = staged(settings, prior, LogLikelihood(counted), max_evaluations=6000, num_draws=2000)
    assert 1000 < sum(map(len, counted.draws)) == result.report.likelihood_evaluations <= 6000
    assert "surrogate" in result.report.settings and "ran out" in result.report.settings["fallback"]
    assert_moments(result["theta"], *on_grid(curved)[:2], size_of(result))


def test_without_a_cap_the_chains_call_the_function_itself(prior):
    counted = Counted(lambda theta: -0.5 * ((theta - 0.5) ** 2).sum())
    result = capped(prior, counted, cap=None)
    assert "surrogate" not in result.report.settings
    assert result.report.likelihood_evaluations == len(counted.draws)
    assert_moments(result["theta"], [0.25] * 2, [0.5] * 2, size_of(result))


def test_chance_failures_are_reported_and_leave_the_posterior_be(prior):
    failed = []

    def flaky(theta):
        if int(1e6 * theta[0]) % 12:
            return curved(theta)
        failed.append(theta)
        if len(failed) % 2:
            raise RuntimeError("patient 17 diverged")
        return math.nan

    with pytest.warns(FlagtorchWarning, match="calls of the likelihood failed") as caught:
        result = capped(prior, flaky, cap=200)
    assert f"[{failed[0][0]:.6g}, {failed[0][1]:.6g}]: RuntimeError: patient" in str(
        caught[0].message
    )
    assert result.report.checks["failed_calls"] == len(failed)
    assert b"patient" not in result.to_bytes()
    assert_moments(result["theta"], *on_grid(curved)[:2], size_of(result))


@pytest.mark.slow
@pytest.mark.parametrize("cap", [150, None])
def test_failures_that_cut_into_the_posterior_are_doubted(prior, cap):
    with pytest.warns(FlagtorchWarning):
        result = capped(prior, lambda theta: curved(theta) if theta[0] < 0.5 else math.nan, cap)
    assert any("fail where about" in reason for reason in result.report.reasons)


@pytest.mark.parametrize(
    ("fn", "cap", "message"),
    [
        (curved, 1, "used up before any result"),
        (curved, 20, "needs 32 at the very least"),
        (curved, 0.5, "whole number"),
        (lambda theta: theta, 100, r"returned shape \(2,\), not one number"),
        (lambda theta: theta[5], 100, "at theta=.*IndexError"),
        (lambda theta: NOISE.normal(), 100, "Fix the simulator's seed"),
        (lambda theta: -math.inf, 100, "zero or fails at nearly all"),
    ],
)
def test_what_cannot_work_is_named(prior, fn, cap, message):
    with pytest.raises(FlagtorchError, match=message):
        capped(prior, counted := Counted(fn), cap)
    assert len(counted.draws) <= cap


@pytest.mark.parametrize("dim", [1, 3])
def test_the_fast_mean_and_deviation_are_those_of_the_kernel(dim):
    rng = Random(dim)
    points, others = rng.normal(30, dim), rng.normal(9, dim)
    targets, noise = points.sin().sum(1), torch.full((30,), 0.01).double()
    start = Hyperparameters(rng.normal(dim, dim), (1.0, -1.0, -5.0, 0.0))
    process = GaussianProcess(points.mean(0), 2 * torch.eye(dim).double(), start)
    process.condition(points, lambda learned: (targets, noise, learned))
    white, new = process._white(points), process._white(others)
    cross, inverse = process._kernel(new, white), process._covariance(white, noise).inverse()
    assert torch.allclose(process(others), cross @ inverse @ targets)
    exact = (process._kernel(new, new) - cross @ inverse @ cross.T).diagonal().sqrt()
    assert torch.allclose(process.deviation_bound(30)(others), exact)
    assert (process.deviation_bound(5)(others) >= exact - 1e-9).all()
    rest = process._covariance(white[1:], noise[1:]).inverse() @ targets[1:]
    left = targets[0] - process._kernel(white[:1], white[1:]) @ rest
    assert torch.allclose(process.left_out(torch.tensor([0])), left)
