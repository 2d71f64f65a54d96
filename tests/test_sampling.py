"""One harness for every move: chains that start in the exact posterior must stay in it."""

import copy
import math
from contextlib import nullcontext
from dataclasses import dataclass, replace

import pytest
import torch

from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.graph.knn import Anchors, KnnGraph
from flagtorch.models.binding import bind
from flagtorch.models.function import LogLikelihood
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.priors.kernels import Partition, ordinary_mixture
from flagtorch.reservoir import Reservoir
from flagtorch.sampling import bulk
from flagtorch.sampling.alone import bare_target
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.moves.carry import CarryMove
from flagtorch.sampling.moves.fitted import FittedMove
from flagtorch.sampling.moves.graph import GraphMove
from flagtorch.sampling.moves.guided import GuidedMove
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.moves.swap import SwapMove
from flagtorch.sampling.moves.walk import WalkMove
from flagtorch.sampling.neighbors import AnchorProposal
from flagtorch.sampling.quadratic import fit_quadratic
from flagtorch.sampling.schedule import RecycledSweeps, Schedule
from flagtorch.sampling.state import State, Target, step
from flagtorch.sampling.tempering import temper
from flagtorch.sampling.tuning import Tuner
from flagtorch.transforms.affine import LowRank
from flagtorch.transforms.base import Composed
from flagtorch.variables.draws import Draws
from tests.helpers import assert_moments, location_model, mixture_posterior, tensor

CHAINS, STEPS = 6000, 25
Y, NOISE = tensor([0.8, -0.3]), 0.9


class Harness:
    """Uneven, repeated and weighted anchors, so that degrees and weights matter."""

    def __init__(self, kernel="regions", count=200):
        self.rng = Random(1)
        points = self.rng.normal(count, 2) * self.rng.normal(count, 1).exp().clamp(max=2)
        points[::5] = points[1::5]
        weights = (0.5 * self.rng.normal(count)).softmax(0)
        self.draws = Draws.from_rows(points, weights, None, ["x", "x"])
        if kernel == "ordinary":
            self.prior = ordinary_mixture(self.draws, 0.3)
        else:
            regions = Gaussians.single(points, weights)
            if kernel == "regions":
                scales = tensor([0.3, 2.0])[:, None, None] * torch.eye(2)
                regions = Gaussians(tensor([0.5, 0.5]), tensor([[-0.5, 0], [0.5, 0]]), scales)
            self.prior = Partition.of(self.draws, regions, self.rng).mixture(0.4)
        reservoir = Reservoir.from_draws({"x": points})
        problem = bind(location_model, {"y": Y, "noise": NOISE}, reservoir)
        self.target = Target(self.prior, problem)
        covariances = (self.prior.factors @ self.prior.factors.mT)[self.prior.region]
        exact = mixture_posterior(weights, self.prior.centres, covariances, Y, NOISE**2)
        self.shares, self.mean, self.covariance, self.log_evidence = exact
        anchor = torch.multinomial(self.shares, CHAINS, True, generator=self.rng.generator)
        gain = (covariances @ (covariances + NOISE**2 * torch.eye(2)).inverse())[anchor]
        centres, factor = self.prior.centres[anchor], torch.linalg.cholesky(gain * NOISE**2)
        offset = gain @ (Y - centres)[..., None] + factor @ self.rng.normal(CHAINS, 2, 1)
        position = centres + offset[..., 0]
        self.state = State(position, anchor, problem.evaluate(position))

    def anchors(self, symmetric, embedding=None):
        anchors = Anchors(self.draws.points, self.draws.block, ["x", "x"])
        return AnchorProposal(KnnGraph(6, symmetric, embedding).build(anchors, whiten=False), 0.2)

    def guided(self):
        region = self.prior.region[self.state.anchor]
        surrogate = fit_quadratic(self.state.position, self.state.terms, region, self.target)
        # A wrong stand-in must cost speed alone.
        return GuidedMove(self.prior, replace(surrogate, slope=surrogate.slope + 0.3))

    def check(self, move):
        state, rate = self.state, 0.0
        for _ in range(STEPS):
            state, info = step(move, state, self.target, self.rng)
            rate += info.accepted.double().mean() / STEPS
        assert rate > 0.02, "a move that never moves proves nothing"
        self.check_state(state)

    def check_state(self, state):
        assert_moments(state.position, self.mean, self.covariance.diag(), CHAINS)
        expected = self.shares * CHAINS
        counts = state.anchor.bincount(minlength=len(expected))
        chi_square = ((counts - expected).square() / expected)[expected > 5]
        assert chi_square.sum() < len(chi_square) + 4.5 * (2 * len(chi_square)) ** 0.5


MOVES = {
    "refresh": lambda h: GraphMove(),
    "directed": lambda h: GraphMove(h.anchors(False)),
    "symmetric": lambda h: GraphMove(h.anchors(True)),
    "narrow proposal": lambda h: GraphMove(h.anchors(False), stretch=0.7),
    "wide proposal": lambda h: GraphMove(h.anchors(True), stretch=1.6),
    "carry": lambda h: CarryMove(h.anchors(False)),
    "swap": lambda h: SwapMove(),
    "swap on the graph": lambda h: SwapMove(h.anchors(False)),
    "walk": lambda h: WalkMove(0.3 * torch.eye(2).double(), tensor(1.0)),
    "hamiltonian": lambda h: HamiltonianMove(
        LowRank.diagonal(Y, tensor([0.3, 0.3])), tensor(0.9), 2
    ),
    "guided": lambda h: h.guided(),
}


@pytest.fixture(scope="module", params=["ordinary", "shrinkage", "regions"])
def harness(request):
    return Harness(request.param)


@pytest.mark.slow
@pytest.mark.parametrize("name", MOVES)
def test_move_keeps_the_posterior(harness, name):
    harness.check(MOVES[name](harness))


@pytest.mark.parametrize("name", ["fitted", "swap", "hamiltonian"])
def test_moves_among_few_anchors(name):
    harness = Harness(count=60)
    fitted = FittedMove(BroadMixture.fit(harness.state.position * 1.2 + 0.2, 4))
    harness.check(fitted if name == "fitted" else MOVES[name](harness))


@dataclass
class WithoutHastings:
    move: object

    def propose(self, state, target, rng):
        proposal = self.move.propose(state, target, rng)
        return proposal._replace(log_factor=torch.zeros_like(proposal.log_factor))


@pytest.mark.parametrize("name", [name for name in MOVES if name != "refresh"])
def test_harness_fails_a_move_without_its_ratio(name):
    harness = Harness()
    with pytest.raises(AssertionError):
        harness.check(WithoutHastings(MOVES[name](harness)))


def test_guided_weights_give_the_evidence(harness):
    weights = harness.guided().weighted(20_000, harness.target, harness.rng)[1].exp()
    error = weights.std() / len(weights) ** 0.5
    assert abs(weights.mean() - torch.tensor(harness.log_evidence).exp()) < 4.5 * error


def test_a_run_in_bulk_keeps_the_posterior(harness):
    move, state, target = harness.guided(), harness.state, harness.target
    trace, last, evidence = bulk.run_in_bulk(move, state, target, STEPS, harness.rng)
    assert (trace.index[-1] >= CHAINS).all(), "every chain has left its start"
    assert torch.equal(trace.position[trace.index[-1]], last.position)
    harness.check_state(last)
    weights = move.weighted(20_000, target, harness.rng)[1].softmax(0) * 20_000
    assert abs(evidence - harness.log_evidence) < 4.5 * weights.std() / (STEPS * CHAINS) ** 0.5


def test_harness_fails_a_run_in_bulk_that_accepts_everything(harness, monkeypatch):
    monkeypatch.setattr(bulk, "accepts", lambda log_ratio, rng: log_ratio < torch.inf)
    move = harness.guided()
    last = bulk.run_in_bulk(move, harness.state, harness.target, STEPS, harness.rng)[1]
    with pytest.raises(AssertionError):
        harness.check_state(last)


def test_halving_a_shuffled_trace_keeps_every_other_sweep(harness):
    trace = bulk.run_in_bulk(harness.guided(), harness.state, harness.target, 5, harness.rng)[0]
    expected = trace.position[trace.index[1::2]]
    halved = trace.halved()
    assert torch.equal(halved.position[halved.index[:2]], expected)


def test_a_remembered_ratio_does_not_outlive_another_move(harness):
    guided, state = harness.guided(), harness.state
    for move in (guided, guided, MOVES["walk"](harness), harness.guided(), guided):
        state = step(move, state, harness.target, harness.rng)[0]
        assert (state.score is None) == (move.name != "guided")
    fresh = guided.log_ratio(state.position, state.anchor, harness.target)
    assert torch.allclose(state.score.values, fresh)


def to_meta(value):
    """Every tensor in a tree of dataclasses, on the device that holds no data."""
    if isinstance(value, torch.Tensor):
        return value.to("meta")
    if isinstance(value, GuidedMove):
        moved = copy.copy(value)
        vars(moved).update({name: to_meta(part) for name, part in vars(value).items()})
        return moved
    fields = getattr(value, "__dataclass_fields__", None)
    return (
        replace(value, **{name: to_meta(getattr(value, name)) for name in fields})
        if fields
        else value
    )


class MetaDensity:
    continuous = 2

    def evaluate(self, position):
        return torch.stack([0 * position[:, 0], -position.square().sum(1)], 1)

    def gradient(self, position, temperature):
        return self.evaluate(position), -2 * position


@pytest.mark.parametrize("name", MOVES)
def test_step_reads_nothing_back(harness, name):
    move, state, prior = map(to_meta, (MOVES[name](harness), harness.state, harness.prior))
    target = Target(prior, MetaDensity()).at(0.5)
    assert target.temperature.is_meta
    moved, info = step(move, state, target, Random(0, "meta"))
    assert moved.position.is_meta and moved.position.shape == (CHAINS, 2) and info.accepted.is_meta


def test_a_remembered_gradient_is_that_of_the_present_point(harness):
    move, state = MOVES["hamiltonian"](harness), harness.state
    for each in (move, replace(move, steps=3), MOVES["walk"](harness), move):
        state = step(each, state, harness.target, harness.rng)[0]
    fresh = move.potential(state, harness.target).start()
    assert all(map(torch.allclose, move.point(state, harness.target), fresh))


def test_a_step_too_long_for_a_narrow_place_diverges_and_a_wall_does_not():
    def divergent(log_density):
        x, rng = torch.randn(2000, 2, dtype=torch.float64).abs() / 100, Random(0)
        target = bare_target(log_density, x)
        state = State(x, torch.zeros(2000, dtype=torch.long), target.density.evaluate(x))
        info = step(HamiltonianMove(Composed(), 0.5, steps=4), state, target, rng)[1]
        assert not (info.accepted & info.divergent).any()
        return info.divergent.double().mean()

    assert divergent(lambda x: -((100 * x) ** 2).sum(1) / 2) > 0.4
    assert divergent(lambda x: (-(x**2) / 2).where(x > 0, -torch.inf).sum(1)) == 0


def pilot(log_likelihood):
    rng = Random(0)
    problem = bind(LogLikelihood(log_likelihood), None, Reservoir.from_draws({"x": rng.normal(99)}))
    normal = Gaussians(tensor([1.0]), tensor([[0.0]]), tensor([[[1.0]]]))
    target = Target(KernelMixture.of_gaussians(normal), problem)
    return temper(target, 4096, Tuner(rng), rng, at_once=True)


def test_a_pilot_takes_one_step_to_a_quadratic_likelihood():
    start = pilot(lambda x: -2 * (x - 1).square())
    assert start.temperatures == 0
    assert start.log_evidence == pytest.approx(-0.4 - math.log(5) / 2, abs=0.02)
    assert float(start.state.position.mean()) == pytest.approx(0.8, abs=4 * (0.2 / 2048) ** 0.5)


def test_a_pilot_is_tempered_if_a_draw_of_the_prior_lies_in_another_mode():
    def log_likelihood(x):
        return torch.logaddexp(-4 * (x - 1).square(), 3 - 200 * (x + 2.5).square())

    x = torch.linspace(-6, 6, 12_001).double()
    share = float((log_likelihood(x) - x.square() / 2).softmax(0)[x < -1.5].sum())
    start = pilot(log_likelihood)
    assert start.temperatures > 0
    assert float((start.state.position < -1.5).double().mean()) == pytest.approx(share, abs=0.08)


class Unjudged(HamiltonianMove):
    def proposals(self, *given):
        for proposal in super().proposals(*given):
            yield proposal._replace(log_factor=proposal.log_factor + 100)


@pytest.mark.parametrize("kind", [HamiltonianMove, Unjudged])
def test_every_recycled_point_of_a_trajectory_is_a_draw_of_the_target(kind):
    rng = Random(2)
    target = bare_target(lambda x: -x.square().sum(1) / 2, position := rng.normal(CHAINS, 2))
    state = State(
        position, torch.zeros(CHAINS, dtype=torch.long), target.density.evaluate(position)
    )
    schedule = Schedule((kind(Composed(), 1.2, 7),), in_turn=True)
    sweeps = RecycledSweeps(schedule, state, target, rng, 3)
    points = [sweeps.advance().position for _ in range(6)]
    assert sweeps.steps == 2 * CHAINS and (points[0] != points[1]).double().mean() > 0.5
    with pytest.raises(AssertionError) if kind is Unjudged else nullcontext():
        for each in points:
            assert_moments(each, 0.0, 1.0, CHAINS)
