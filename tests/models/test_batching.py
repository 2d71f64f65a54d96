"""The fast ways to evaluate a model give the plain answer, or are not used."""

import sys
from functools import partial

import pytest
import torch

import flagtorch
from experiments.cases import logistic_model, randn
from flagtorch.batching import batched as batching
from flagtorch.batching import precision
from flagtorch.batching.arena import Arena, arena_or_tape
from flagtorch.batching.batched import Batched, over_rows
from flagtorch.batching.tape import Tape
from flagtorch.models import batched_model
from flagtorch.models.binding import bind

TABLE = torch.linspace(-1, 1, 15, dtype=torch.float64).view(5, 3)


def overwrites_a_view(row):
    grid = (row[:, None] * TABLE.T).exp()
    first = grid[0]
    grid *= 2
    return first + grid.sum(0)


FUNCTIONS = {
    "a short last axis": lambda row: (TABLE * row).tanh().logsumexp(1),
    "a value used after its successor": lambda row: (a := row.exp()) * a.sigmoid() + a,
    "shifted views of one buffer": lambda row: (a := (TABLE @ row).exp())[1:] * a[:-1],
    "a transpose of itself": lambda row: ((a := row[:, None] * row.exp()) + a.T).sum(1),
    "a view that needs its order": lambda row: (TABLE * row).sin().view(-1)[::2] * 2,
    "several results": lambda row: sum(part.double() for part in (TABLE * row).sort(0)).sum(0),
    "masks and casts": lambda row: torch.where(row > 0, row, (row < -1).double()),
    "log sigmoid": lambda row: torch.nn.functional.logsigmoid(TABLE * row).sum(0),
    "a write": overwrites_a_view,
    "a repeated step": lambda row: sum((TABLE * row).exp()[i] * row[i] for i in range(3)),
    "a repeat that is then changed": lambda row: row.exp() + row.exp().mul_(2) + row.exp(),
    "a repeat after a change": lambda row: (a := row * 1).sin() + a.add_(1).sin() + a.sin(),
    "no work": lambda row: row[1:],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_arena_gives_the_plain_answer(name):
    mapped = over_rows(FUNCTIONS[name])
    tape, rows = Tape(mapped, randn(64, 3)), randn(64, 3)
    arenas = [Arena(tape, reorder=False), arena_or_tape(tape, rows, tape(rows))]
    for arena in arenas:
        batches = [randn(64, 3) for _ in range(3)]
        results = [arena(batch) for batch in batches]  # later calls must leave earlier results be
        assert isinstance(arena, Arena)
        for batch, result in zip(batches, results, strict=True):
            assert torch.allclose(result, torch.stack([FUNCTIONS[name](row) for row in batch]))


@pytest.mark.parametrize(("rows", "units"), [(200, 20), (20, 200), (30, 20), (3, 3)])
def test_an_arena_reorders_a_networks_products_and_keeps_their_values(rows, units):
    X, labels = randn(rows, 3), torch.arange(rows) % 5

    def log_likelihood(row):
        first, second = row[: 3 * units].view(3, -1), row[3 * units :].view(-1, 5)
        return ((X @ first).tanh() @ second).log_softmax(1).flatten()[labels].sum()

    mapped = over_rows(torch.func.grad(log_likelihood))
    arena, batch = Arena(Tape(mapped, randn(8, 8 * units)), reorder=True), randn(8, 8 * units)
    assert torch.allclose(arena(batch), mapped(batch))


@pytest.mark.parametrize("reorder", [False, True])
def test_large_products_and_exponentials_keep_their_values_in_single_precision(reorder):
    X = randn(200, 40).float()

    def log_likelihood(row):
        hidden = (X @ row[:1440].view(40, -1) / 6).tanh()
        logits = (hidden @ row[1440:].view(-1, 5) / 6).masked_fill(X[:, :5] > 2, -torch.inf)
        return logits.logsumexp(1).sum() + (X @ row[:40] / 6).exp().sum()

    mapped = over_rows(torch.func.grad(log_likelihood))
    arena, batch = Arena(Tape(mapped, randn(200, 1620).float()), reorder), randn(200, 1620)
    assert torch.allclose(arena(batch.float()), mapped(batch.float()), 1e-3, 1e-3)


def smooth(row):
    return (TABLE @ row).sigmoid().log()


def batched():
    probes = randn(batching.PROBES, 3)
    return Batched(smooth, probes, over_rows(smooth)(probes))


def assert_right(function):
    rows = randn(function.rows + 7, 3)
    for _ in range(batching.REPLAYS_BEFORE_ARENA + 1):
        assert torch.allclose(function(rows), (rows @ TABLE.T).sigmoid().log())


def test_a_wrong_arena_is_not_used(monkeypatch):
    monkeypatch.setattr(Arena, "__call__", lambda self, rows: 0 * rows[:, :1])
    assert_right(batched())


def test_a_replay_that_goes_wrong_later_stops_the_stage(monkeypatch):
    honest, calls = Arena.__call__, []

    def drifting(self, rows):
        calls.append(len(rows))
        return honest(self, rows) * (1 if len(calls) == 1 else 0.5)

    monkeypatch.setattr(Arena, "__call__", drifting)
    prior = flagtorch.Reservoir.from_draws({"beta": randn(2000, 2)})
    data = {"X": randn(10, 2), "y": (randn(10) > 0).double()}
    with pytest.raises(flagtorch.FlagtorchError, match="disagrees with the plain one"):
        flagtorch.update(prior, logistic_model, data, num_draws=2000, seed=0)


def gone(*args, **kwargs):
    raise AttributeError("a private interface has changed")


def fails_at_a_later_size(patch):
    honest = Tape.__init__

    def record(self, fn, rows):
        return (honest if len(rows) == batching.PROBES else gone)(self, fn, rows)

    patch.setattr(Tape, "__init__", record)


def no_module(patch):
    patch.delitem(sys.modules, "flagtorch.batching.tape")
    patch.setitem(sys.modules, "torch.utils._python_dispatch", None)


CHANGES = {
    "a module is gone": no_module,
    "recording fails": lambda patch: patch.setattr(Tape, "__init__", gone),
    "recording fails at a later size": fails_at_a_later_size,
    "replaying fails": lambda patch: patch.setattr(Tape, "__call__", gone),
    "planning fails": lambda patch: patch.setattr(Arena, "__init__", gone),
    "the arena cannot be imported": lambda patch: patch.setitem(
        sys.modules, Arena.__module__, None
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_vmap_serves_when_a_private_interface_changes(monkeypatch, change):
    usual = batched()
    CHANGES[change](monkeypatch)
    function = batched()
    assert_right(function)
    assert not function.failure and function.rows == usual.rows
    assert not any(isinstance(way, Arena) for way in function.quickest.values())


def no_compiler(function, **options):
    def fails(rows):
        raise RuntimeError("No working C++ compiler found")

    return fails


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler", "faster", "adopted"),
    [
        (partial(torch.compile, backend="eager", fullgraph=True), True, True),
        (lambda tape, **options: tape, False, False),
        (lambda tape, **options: lambda rows: tape(rows) + 1e-6, True, False),
        (no_compiler, True, False),
    ],
    ids=["traced", "slower", "inexact", "no compiler"],
)
def test_compiling(monkeypatch, compiler, faster, adopted):
    monkeypatch.setattr(torch, "compile", compiler)
    monkeypatch.setattr(batching, "is_faster", lambda *args: faster)
    function = batched()
    assert function.compile(randn(10, 3)) == adopted
    assert_right(function)


def test_a_long_update_without_a_compiler_gives_the_same_draws(monkeypatch):
    X, prior = randn(100, 2), flagtorch.Reservoir.from_draws({"beta": randn(2000, 2)})
    data, asked = {"X": X, "y": (X[:, 0] + randn(100) > 0).double()}, []

    def run():
        return flagtorch.update(prior, logistic_model, data, num_draws=2000, seed=0)["beta"]

    monkeypatch.setattr(precision, "NOISE", 0)
    usual = run()
    monkeypatch.setattr(batched_model, "COMPILE_WORK", 1)
    monkeypatch.setattr(torch, "compile", lambda *a, **k: asked.append(a) or no_compiler(*a))
    assert torch.allclose(run(), usual) and asked


def test_single_precision_is_dropped_where_it_would_show():
    X = randn(400, 2)
    data = {"X": X, "y": (X[:, 0] + randn(400) > 0).double()}
    model = bind(logistic_model, data).model
    near, far = randn(64, 2), 1e5 * randn(64, 2)
    exact = model.evaluate(near), model.evaluate(far)
    model.speed_up(near, 0)
    assert 0 < (model.evaluate(near) - exact[0]).abs().max() < 0.02
    model.speed_up(far, 0)
    assert torch.allclose(model.evaluate(far), exact[1], rtol=1e-12)
