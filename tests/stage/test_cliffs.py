"""Sizes and models at which a stage could fail, or run without end."""

import io
import sys
import time

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments.cases import randn
from flagtorch import FlagtorchError, FlagtorchWarning, Reservoir, progress
from flagtorch.batching.batched import Batched
from flagtorch.models.binding import bind
from flagtorch.models.own_prior import model_prior_of
from flagtorch.numerics.random import Random
from flagtorch.sampling.start import from_prior
from flagtorch.sampling.tempering import temper
from flagtorch.sampling.tuning import Tuner
from flagtorch.stage.plan import Settings
from flagtorch.stage.view import View
from tests.helpers import assert_moments, location_model, staged, tensor

IMPROPER = {
    "a slope in every column": lambda x: (x.square() / 2 + x).sum(),
    "a slope in one": lambda x: x[0] ** 2 / 2 + x[0],
    "a bowl": lambda x: x.square().sum(),
}


@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_posterior_of_many_columns_is_named(name):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([120]).to_event(1))
        pyro.factor("wrong", IMPROPER[name](x))

    with pytest.raises(FlagtorchError, match=r"in 'x', so the posterior seems to be improper"):
        flagtorch.fit(model, seed=0)


def test_a_posterior_far_from_its_prior_is_reached_and_not_called_improper():
    y = torch.full((120,), 1e4, dtype=torch.float64)
    result = flagtorch.fit(location_model, {"y": y, "noise": 10.0}, num_draws=3200, seed=0)
    assert_moments(result["x"], y / 2, [50] * 120, 500)


def test_tempering_ends_with_its_budget():
    target = View.of(bind(location_model, {"y": tensor([3.0]), "noise": 1e-4}, None)).target(
        None, {}
    )
    starts = [temper(target, 256, Tuner(Random(0)), Random(0), budget) for budget in (2, 1000)]
    assert [start.arrived for start in starts] == [False, True]
    assert starts[0].temperatures <= 3 < starts[1].temperatures


def groups(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("g", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("a", dist.Normal(mu, 1.0)), 1.0), obs=y)


def test_the_prior_of_thousands_of_absent_groups():
    labels, x = [f"g{k}" for k in range(9000)], randn(3, 9001)
    prior = Reservoir.from_draws(
        {"mu": x[:, 0], "a": x[:, 1:]}, coords={"g": labels}, dims={"a": ["g"]}
    )
    problem = bind(groups, {"y": randn(7)}, prior, coords={"g": labels[5:12]})
    points = problem.unconstrain(prior.draws)
    exact = dist.Normal(x[:, :1], 1.0).log_prob(x[:, 1:]).sum(1) + dist.Normal(0, 1).log_prob(
        x[:, 0]
    )
    assert model_prior_of(problem, points).log_prior(points).allclose(exact)


def test_fewer_particles_than_columns_can_start():
    data = {"y": randn(100), "noise": 1.0}
    target = View.of(bind(location_model, data, None)).target(None, {})
    assert len(from_prior(target, 64, Random(0), least=102)) == 64


@pytest.mark.filterwarnings("error::flagtorch.FlagtorchWarning")
def test_too_few_draws_for_the_dimension_are_named_before_any_fit():
    settings = Settings(families=(lambda split: pytest.fail("it began to fit"),))
    prior = Reservoir.from_draws({"x": randn(240, 60)})
    with pytest.raises(FlagtorchWarning, match=r"60 parameters, so .* unreliable.* 600 or more"):
        staged(settings, prior, location_model, {"y": randn(60), "noise": 1.0}, num_draws=2000)


def test_a_matrix_that_cannot_be_factored_costs_only_its_own_row():
    calls = []

    def log_det(row):
        calls.append(row)
        return torch.linalg.cholesky(row.diag()).diagonal().log().sum()

    rows = randn(600, 3).exp()
    batched, wrong = Batched(log_det, rows[:4], rows[:4].log().sum(1) / 2), torch.arange(0, 600, 3)
    found = batched(rows := rows.index_fill(0, wrong, -1.0))
    assert found.allclose(rows.log().sum(1) / 2, equal_nan=True) and len(calls) < 10


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_clock_ticks_through_one_long_operation(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.clock():
        progress.phase("fitting the prior")
        for _ in range(600):
            if terminal.getvalue().count("fitting the prior: 00:") >= 2:
                break
            time.sleep(0.1)
    assert terminal.getvalue().count("fitting the prior: 00:") >= 2
