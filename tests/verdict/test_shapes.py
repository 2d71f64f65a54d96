"""Walls, funnels, rounding and lost constraints: each is followed, or doubted."""

import warnings
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments.cases import randn, vector
from flagtorch import LocalKernel, Reservoir, ShrinkageKernel, VerdictWarning
from flagtorch.models.binding import bind
from flagtorch.numerics.random import Random
from flagtorch.numerics.sample import Sample
from flagtorch.priors.walls import find_walls
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.moves.funnel import FunnelMove
from flagtorch.sampling.state import State, Target, step
from flagtorch.stage.view import View
from flagtorch.transforms.noncentring import fit_noncentring
from flagtorch.transforms.warp import grow_warp
from flagtorch.variables.draws import Draws
from flagtorch.verdict.shifts import Points
from tests.helpers import (
    SIGMAS,
    assert_like,
    assert_moments,
    location_model,
    size_of,
    tensor,
    worth,
)
from tests.priors.test_thin import Sheet
from tests.test_sampling import WithoutHastings

pytestmark = pytest.mark.usefixtures("doubles")


@pytest.mark.parametrize("normal", [[1.0, 0.0], [1.0, 1.0]])
def test_no_draw_passes_a_wall(normal):
    def inside(x):
        return x[x @ tensor(normal) < 0.3]

    prior = Reservoir.from_draws({"x": inside(randn(8000, 2))})
    data = {"y": tensor([1, 1]), "noise": 1.0}
    result = flagtorch.update(prior, location_model, data, seed=0)
    assert result.report.verdict == "ok" and "cut at 1 wall" in result.report.settings["prior"]
    assert (result["x"] @ tensor(normal) > 0.31).sum() == 0
    assert_like(result, {"x": inside(0.5 + 0.5**0.5 * randn(200_000, 2))}, size_of(result) / 2)
    with pytest.warns(VerdictWarning, match="beyond a wall"):
        flagtorch.update(prior, location_model, data, kernel=ShrinkageKernel(0.5), seed=0)


@pytest.mark.parametrize("count", [200, 2000, 20_000])
def test_tails_that_taper_are_no_walls(count):
    tails = [dist.Normal(0, 1), dist.StudentT(3.0), dist.Laplace(0, 1), dist.LogNormal(0, 0.3)]
    points = torch.stack([tail.sample((count,)) for tail in tails], 1)
    assert find_walls(Draws.from_rows(points, None, None, ["x"] * 4)) is None


def test_copies_of_the_outermost_draws_are_no_wall():
    def with_copies(x):
        x = x.repeat_interleave(torch.where(x.abs() > 2.7, 12, 1))
        draws = Draws.from_rows(x[torch.randperm(len(x)), None], None, None, ["x"])
        return replace(draws, effective=len(x))

    assert sum(find_walls(with_copies(randn(2000))) is not None for _ in range(40)) <= 1


@pytest.mark.parametrize(("count", "share"), [(300, 0.1), (500, 0.25), (1500, 0.1), (5000, 0.03)])
def test_the_gap_before_a_far_mode_is_no_wall(count, share):
    samples = [randn(count, 1) + 7 * (torch.rand(count, 1) < share) for _ in range(40)]
    known = [replace(Draws.from_rows(x, None, None, ["x"]), effective=count) for x in samples]
    assert sum(find_walls(draws) is not None for draws in known) <= 4


@pytest.mark.parametrize("count", [150, 200, 400])
def test_few_draws_show_a_wall_at_the_mode(count):
    samples = [Draws.from_rows(randn(count, 1).abs(), None, None, ["x"]) for _ in range(60)]
    known = [replace(draws, effective=count) for draws in samples]
    assert sum(find_walls(draws) is not None for draws in known) >= 50


def test_a_shift_never_passes_the_least_time_seen():
    def log_likelihood(shift, y):
        return np.where(shift < y.min(), 5 * len(y) * shift, -np.inf)

    model = flagtorch.LogLikelihood(log_likelihood, priors={"shift": dist.Uniform(0.0, 1.0)})
    result = flagtorch.fit(model, {"y": np.linspace(0.4, 1, 10)}, num_draws=4000)
    for _ in range(2):
        result = flagtorch.update(result, model, {"y": np.linspace(0.5, 1, 10)})
    assert result.report.verdict == "ok" and result["shift"].max() < 0.4
    assert_moments(result["shift"], 0.4 - 1 / 150, 150**-2, size_of(result) / 3)


@pytest.mark.parametrize("noise", [1.0, 100.0])
def test_a_lost_constraint_is_noticed_however_weakly_the_data_see_it(noise):
    with pytest.warns(VerdictWarning, match="lost the shape"):
        result = Sheet("product", noise).update(kernel=LocalKernel(1.0, 1, warp=False))
    assert result.report.verdict == "unreliable"


def test_a_lost_constraint_is_noticed_where_the_data_do_not_see_it():
    prior, data = Sheet("product", 1.0).prior, {"y": torch.zeros(7), "noise": 3.0}
    with pytest.warns(VerdictWarning, match="lost the shape"):
        flagtorch.update(prior, location_model, data, kernel=LocalKernel(1.0, 1, warp=False))


def funnel_model():
    log_scale = pyro.sample("log_scale", dist.Normal(0.0, 1.0))
    pyro.sample("groups", vector(dist.Normal(0.0, log_scale.exp()), 12))
    pyro.factor("flat", 0 * log_scale)


@pytest.mark.parametrize("broken", [False, True])
def test_the_funnel_move_keeps_the_funnel(broken):
    def standard(x):
        return torch.cat([x[:, :1], x[:, 1:] * (-x[:, :1]).exp()], 1)

    def gradient(x):
        u = standard(x)[:, 1:]
        along = u.square().sum(1, keepdim=True) - 12 - x[:, :1]
        return torch.cat([along, -u * (-x[:, :1]).exp()], 1)

    x, rng, problem = randn(6000, 13), Random(0), bind(funnel_model, {}, None)
    x[:, 1:] *= x[:, :1].exp()
    move = FunnelMove(fit_noncentring(gradient, x), tensor([[1.0]]))
    nothing = KernelMixture.empty(x.device)
    state = State(x, torch.zeros(len(x), dtype=torch.long), problem.evaluate(x))
    for _ in range(20):
        state, _ = step(
            WithoutHastings(move) if broken else move, state, Target(nothing, problem), rng
        )
    if broken:
        with pytest.raises(AssertionError, match="standard errors"):
            assert_moments(standard(state.position), 0.0, 1.0, len(x))
    else:
        assert torch.stack([x[:, 0], state.position[:, 0]]).corrcoef()[0, 1] < 0.3
        assert_moments(standard(state.position), 0.0, 1.0, len(x))


HITS = tensor([18, 16, 14, 12, 11, 10, 10, 10, 8])


def batting(summed):
    mean = pyro.sample("mean", dist.Uniform(0.0, 1.0))
    size = pyro.sample("size", dist.Pareto(1.0, 1.5))
    a, b = mean * size, (1 - mean) * size
    with pyro.plate("players", len(HITS)):
        if summed:
            pyro.sample("y", dist.BetaBinomial(a, b, 45), obs=HITS)
        else:
            pyro.sample("y", dist.Binomial(45, pyro.sample("p", dist.Beta(a, b))), obs=HITS)


@pytest.mark.slow
@pytest.mark.parametrize("summed", [False, True])
def test_a_heavy_tail_is_reached_and_rounding_holds_no_draw(summed):
    log_size, mean = torch.linspace(0, 16, 800), torch.linspace(0.02, 0.7, 150)[:, None, None]
    a, b = (share * log_size.exp()[:, None] for share in (mean, 1 - mean))
    fit = dist.BetaBinomial(a, b, 45).log_prob(HITS).sum(-1).logsumexp(0)
    share = float((fit - 1.5 * log_size).softmax(0)[log_size > 5].sum())
    local = [] if summed else ["p"]
    result = flagtorch.fit(batting, {"summed": summed}, local=local, num_draws=4000, seed=3)
    error = (share * (1 - share) / worth(result.report)) ** 0.5
    assert (result["size"].log() > 5).double().mean() == pytest.approx(share, abs=SIGMAS * error)
    assert result["size"].max() < 1e12 and result.report.verdict == "ok"


def test_a_likelihood_that_is_noise_is_unreliable():
    model = flagtorch.LogLikelihood(
        lambda x: -(x**2) + 3 * ((1e6 * x.sin()).sin() * 1e3 % 1),
        priors={"x": dist.Normal(0.0, 1.0)},
    )
    with warnings.catch_warnings(action="ignore", category=VerdictWarning):
        report = flagtorch.fit(model, num_draws=1000, seed=0).report
    assert report.verdict == "unreliable" and "rounding error or noise" in report.reasons[0]


def test_a_warp_that_overflows_is_not_blamed_on_the_model():
    def model():
        x = pyro.sample("x", vector(dist.Normal(0.0, 10.0), 2))
        pyro.sample("y", dist.StudentT(4.0, x, 1.0).to_event(1), obs=torch.zeros(2))

    z = randn(4000, 2)
    z[:, 1] *= z[:, 0].exp()
    warp = grow_warp(*(Sample.even(half, 2000) for half in z.chunk(2)))
    view = View.of(bind(model, {}, Reservoir.from_draws({"x": z}))).seen_through(warp)
    position = tensor([[0.0, 0.0], [1e6, 1.0]])
    assert not warp.inv(position)[1].isfinite().all()
    assert view.evaluate(position)[:, 1].isfinite().tolist() == [True, False]
    assert view.likelihood.count.nans == 0


def test_losing_one_far_draw_is_no_shift_of_the_posterior():
    points = randn(50_000, 2)
    points[0, 0] = 30.0
    without = torch.zeros(len(points)).index_fill(0, torch.tensor(0), -torch.inf)
    assert Points(points).shift([without]).worst < 0.02
    assert Points(points).shift([-0.1 * points.square().sum(1)]).worst > 0.15
