"""The code path that a GPU takes, run on the CPU with a stand-in for CUDA's graphs."""

import math
from contextlib import nullcontext

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import flagtorch
from experiments import fit_cases
from experiments.cases import logistic_model, randn
from experiments.imported_cases import InPyro
from flagtorch import GraphSampler, KnnGraph, ShrinkageKernel
from flagtorch.batching import capture, cuda
from flagtorch.batching.capture import Captures
from flagtorch.models.binding import bind
from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.moves.walk import WalkMove
from flagtorch.sampling.schedule import Schedule, Sweeps
from flagtorch.sampling.state import State
from flagtorch.stage.view import View
from flagtorch.transforms.affine import LowRank
from tests.gpu import Graph, counted, move_stages
from tests.helpers import assert_moments, location_model, short_windows, staged, tensor

pytestmark = [
    pytest.mark.usefixtures("on_gpu_path"),
    pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning"),
]
DATA = {"y": tensor([0.5, -0.5]), "noise": tensor(1.0)}


def along_the_graph(prior, model=location_model, data=DATA, **options):
    sampler = GraphSampler(0.5, warmup=20)
    options |= {"kernel": ShrinkageKernel(0.5), "graph": KnnGraph(8), "sampler": sampler}
    return flagtorch.update(prior, model, data, num_draws=10_000, seed=0, **options)


def long_chains(prior):
    torch.manual_seed(0)
    case = fit_cases.crossed(None, 60, (5, 4))
    settings = short_windows(4, most_window_chains=64, annealing_steps=5)
    return staged(settings, None, InPyro(case.model), case.data, num_draws=1000)


@pytest.mark.parametrize(
    "stage", [along_the_graph, pytest.param(long_chains, marks=pytest.mark.slow)]
)
def test_capturing_changes_no_draw_and_counts_every_evaluation(standard, stage, monkeypatch):
    captured = stage(standard)
    monkeypatch.setattr(capture, "PLAIN_CALLS", 10**4)
    plain = stage(standard)
    graphs = captured.report.settings["cuda_graphs"]
    assert graphs > 0 and plain.report.settings["cuda_graphs"] == 0
    assert "not_captured" not in captured.report.settings
    assert torch.allclose(captured.matrix(), plain.matrix())
    # Making and matching a graph takes two further steps, of 256 chains at most.
    further = captured.report.likelihood_evaluations - plain.report.likelihood_evaluations
    assert 0 < further <= 2 * 256 * 2 * graphs


def test_a_combination_is_captured_with_all_its_parts():
    parts = [flagtorch.Reservoir.from_draws({"x": m + 0.5 * randn(4000, 2)}) for m in (0.0, 0.7)]
    result = flagtorch.combine(parts, location_model, DATA, num_draws=16_000, seed=0)
    settings = result.report.settings
    assert settings["cuda_graphs"] > 0 and "not_captured" not in settings
    precision = 4 + 4 - 1 / 100  # the prior counts once
    assert_moments(result["x"], 4 * 0.7 / precision, 1 / precision, 1000)


class Stale(Graph):
    def __call__(self):
        self.kernels = self.kernels[len(self.kernels) // 2 :]
        super().__call__()


def refused(work, device):
    raise RuntimeError("operation not permitted when stream is capturing")


FAILURES = {
    "differs from the plain step": ("Graph", Stale),
    "capturing failed with RuntimeError": ("Graph", refused),
    "a step waits for the device": ("waits", lambda: nullcontext([True])),
}


@pytest.mark.parametrize("reason", FAILURES)
def test_the_plain_step_serves_after_any_failure(standard, reason, monkeypatch):
    sound = along_the_graph(standard)
    monkeypatch.setattr(cuda, *FAILURES[reason])
    result = along_the_graph(standard)
    assert reason in result.report.settings["not_captured"]
    assert result.report.settings["cuda_graphs"] == 0
    assert torch.allclose(result["x"], sound["x"])


def normal(x):
    return -0.5 * (x - DATA["y"]).square().sum(1)


LIKELIHOODS = {
    "waits for the device": lambda x: normal(x) + 0 * float(x.detach().max()),
    "nonzero waits": lambda x: normal(x) + 0 * len((x > 0).nonzero()),
    "draws random numbers": lambda x: normal(x) + 0 * torch.rand_like(x[:, 0]),
    "from outside torch": lambda x: normal(x) + torch.from_dlpack(np.zeros(len(x))),
    "uses the host's memory": lambda x: normal(x) + x.new_tensor([0.0]),
}


@pytest.mark.parametrize("reason", LIKELIHOODS)
def test_a_likelihood_that_cannot_be_captured_still_runs(standard, reason):
    result = along_the_graph(standard, flagtorch.LogLikelihood(LIKELIHOODS[reason]), None)
    assert reason in result.report.settings["not_captured"]
    assert_moments(result["x"], DATA["y"] / 2, 0.5, 500)


def test_nothing_is_captured_under_a_cap(standard):
    result = along_the_graph(standard, max_evaluations=10**7)
    assert "counted one by one" in result.report.settings["not_captured"]


def test_a_user_can_switch_graphs_off(standard, monkeypatch):
    monkeypatch.setenv("FLAGTORCH_CUDA_GRAPHS", "0")
    settings = along_the_graph(standard).report.settings
    assert settings["cuda_graphs"] == 0 and "is 0" in settings["not_captured"]


def test_a_stage_frees_its_graphs(standard, monkeypatch):
    made = []
    monkeypatch.setattr(cuda, "Graph", lambda *args: made.append(Graph(*args)) or made[-1])
    along_the_graph(standard)
    assert [graph.kernels for graph in made] == [None] and not capture._kept


@pytest.mark.slow
def test_a_compiled_likelihood_survives_the_watch(standard):
    compiled = torch.compile(normal, backend="eager", fullgraph=True, dynamic=True)
    result = along_the_graph(standard, flagtorch.LogLikelihood(lambda x: compiled(x)), None)
    assert_moments(result["x"], DATA["y"] / 2, 0.5, 500)
    assert torch.allclose(compiled(x := randn(5, 2)), normal(x))


def test_a_step_in_which_nothing_moves_is_no_proof():
    calls, captures, rng = [], Captures(), Random(0)

    def step(carry, rng):
        calls.append(None)
        return (carry[0] + (len(calls) > 30),)

    assert captures.repeat(step, (), (torch.zeros(3),), 40, rng)[0].min() > 0 and not captures.used


def test_a_step_with_a_state_of_its_own_is_found_out():
    calls, captures, rng = [], Captures(), Random(0)

    def step(carry, rng):
        calls.append(None)
        return (carry[0] + len(calls),)

    captures.repeat(step, (), (torch.zeros(3),), 20, rng)
    assert "differs" in captures.settings(rng.device)["not_captured"]


def logistic_chains(rows=300, chains=64):
    X = randn(rows, 3)
    problem = bind(logistic_model, {"X": X, "y": (X[:, 0] + randn(rows) > 0).double()})
    target, position = View.of(problem).target(None, {}), 0.1 * randn(chains, 3)
    state = State(position, torch.zeros(chains, dtype=torch.long), problem.evaluate(position))
    move = HamiltonianMove(LowRank.diagonal(position[0], 0.1 + 0 * position[0]), tensor(0.3), 10)
    return problem, target, state, move


def test_a_graph_counts_the_likelihoods_that_are_nan():
    def half_defined(x):
        return torch.where(x > 0, -x, math.nan)

    model = flagtorch.LogLikelihood(half_defined, priors={"x": dist.Normal(0.0, 1.0)})
    counts = []
    for stopped in (False, True):
        problem, position = bind(model, None), torch.full((64, 1), 0.1).double()
        target = View.of(problem).target(None, {})
        target.captures.stopped = stopped
        state = State(position, torch.zeros(64, dtype=torch.long), problem.evaluate(position))
        Sweeps(Schedule((WalkMove(torch.eye(1).double()),)), state, target, Random(0)).advance(200)
        counts.append((int(problem.count.nans), target.captures.used))
    assert counts[0][1] == 1 and 1000 < counts[1][0] <= counts[0][0] <= counts[1][0] + 3 * 64


@pytest.mark.parametrize("in_turn", [False, True])
def test_a_hundred_leapfrog_steps_launch_little_and_read_once(in_turn):
    _, target, state, move = logistic_chains()
    sweeps = Sweeps(Schedule((move,), in_turn=in_turn), state, target, Random(0))
    sweeps.advance(12)
    with counted() as seen:
        sweeps.advance(10)
        sweeps.divergent_share()
    assert seen["reads"] == 1 and seen["operations"] < (900 if in_turn else 150)


def test_an_easy_update_is_bounded_in_operations_and_reads():
    X, prior = randn(1500, 6), flagtorch.Reservoir.from_draws({"beta": 0.06 * randn(4000, 6)})
    data = {"X": X, "y": (randn(1500) > 0).double()}
    with counted() as seen:
        flagtorch.update(prior, logistic_model, data, num_draws=20_000, seed=0)
    assert seen["operations"] < 7000 and seen["reads"] < 260


def test_an_easy_fit_is_bounded_too():
    with counted() as seen:
        result = flagtorch.fit(location_model, DATA, num_draws=20_000, seed=0)
    assert seen["operations"] < 13_000 and seen["reads"] < 380 and result.report.verdict == "ok"


class WithoutValues(TorchDispatchMode):
    """Gives each real tensor a fake twin. A torch built for CPUs cannot index fake CUDA tensors."""

    def __init__(self):
        super().__init__()
        self.fakes = FakeTensorMode()

    def twin(self, tensor):
        with self.fakes:
            return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        args, kwargs = tree_map_only(torch.Tensor, self.twin, (args, kwargs or {}))
        with self.fakes:
            return func(*args, **kwargs)


def test_a_sweep_of_a_real_model_has_fixed_shapes_on_fake_tensors():
    """Fake tensors raise an error at any read, and at any shape that depends on values."""
    _, target, state, move = logistic_chains()
    target.captures.stopped = True
    moves = move, WalkMove(0.1 * torch.eye(3).double())
    sweeps = Sweeps(Schedule(moves), state, target, Random(0))
    sweeps.advance(8)
    with WithoutValues():
        moved = sweeps.advance()
        with pytest.raises(Exception, match="local_scalar_dense"):
            sweeps.divergent_share()
    assert isinstance(moved.position, FakeTensor) and moved.position.shape == state.position.shape


def test_the_option_that_moves_stages_names_the_device(monkeypatch):
    move_stages(monkeypatch, "cuda:99")
    with pytest.raises(flagtorch.FlagtorchError, match="cuda:99"):
        flagtorch.fit(location_model, DATA)
