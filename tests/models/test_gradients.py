"""A replayed gradient is the one that autograd gives, or it is not used."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import flagtorch
from experiments.cases import logistic_model, randn
from flagtorch.batching import batched as batching
from flagtorch.batching.arena import Arena
from flagtorch.batching.batched import Batched, over_rows
from flagtorch.batching.gradients import Gradient
from flagtorch.batching.tape import Tape
from flagtorch.models.binding import bind
from flagtorch.numerics.random import Random
from tests.gpu import as_on_a_gpu
from tests.models.test_batching import CHANGES, FUNCTIONS, smooth

aten = torch.ops.aten


def as_terms(function):
    return lambda row: torch.stack([row.cos().sum(), function(row).sin().sum()])


def gradient_of(single):
    probes = randn(batching.PROBES, 3)
    terms = Batched(single, probes, over_rows(single)(probes))
    return Gradient(terms, terms)


def assert_right(gradient, single, count=40):
    for power in torch.linspace(0, 1, batching.REPLAYS_BEFORE_ARENA + 2).double():
        terms, slope = gradient(rows := randn(count, 3), power)
        with torch.enable_grad():
            plain = torch.stack([single(row) for row in rows.requires_grad_()])
            expected = torch.autograd.grad((plain[:, 0] + power * plain[:, 1]).sum(), rows)[0]
        assert torch.allclose(terms, plain) and torch.allclose(slope, expected)


OVERWRITTEN = {"a write", "a repeat that is then changed", "a repeat after a change"}


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in OVERWRITTEN])
def test_a_replay_gives_the_gradient_at_other_rows_and_powers(name):
    gradient = gradient_of(single := as_terms(FUNCTIONS[name]))
    assert_right(gradient, single, 7)
    assert [type(way) for way in gradient.replays.values()] == [Arena]


@pytest.mark.parametrize("change", CHANGES)
def test_autograd_serves_when_a_private_interface_changes(monkeypatch, change):
    CHANGES[change](monkeypatch)
    gradient = gradient_of(single := as_terms(smooth))
    assert_right(gradient, single, 7)
    assert not any(isinstance(way, Arena) for way in gradient.replays.values())


def test_a_tape_that_froze_a_value_is_not_used(monkeypatch):
    honest = Tape.__call__

    def frozen(self, rows):
        return honest(self, rows.roll(1, 0) if rows.shape[1] == 4 else rows)

    monkeypatch.setattr(Tape, "__call__", frozen)
    gradient = gradient_of(single := as_terms(smooth))
    assert_right(gradient, single, 7)
    assert not gradient.replays


def test_a_replayed_gradient_that_goes_wrong_later_is_noticed():
    model = bind(logistic_model, {"X": randn(10, 2), "y": (randn(10) > 0).double()}).model
    for _ in range(batching.REPLAYS_BEFORE_ARENA):
        model.gradient(rows := randn(32, 2), 1.0)
    model.verify(rows)
    honest = model._gradient.replays[32]
    model._gradient.replays[32] = lambda rows: 0.5 * honest(rows)
    with pytest.raises(flagtorch.FlagtorchError, match="disagrees with the plain one"):
        model.verify(rows)


@settings(max_examples=16)
@given(st.integers(0, 1000), st.integers(0, 1), st.integers(1, 9), st.booleans())
def test_an_index_along_any_axis_becomes_a_gather(seed, axis, count, on_gpu):
    """The indices repeat, and some are negative."""
    index = Random(seed).integers(6, count) - 3

    def picked(row):
        table = row[:, None] * row.exp()
        return table[:, index] if axis else table[index]

    with pytest.MonkeyPatch.context() as patch:
        if on_gpu:
            as_on_a_gpu(patch)
        gradient = gradient_of(single := as_terms(picked))
        assert_right(gradient, single, 3)
    assert [type(way) for way in gradient.replays.values()] == [Arena]
    used = {operation.func for operation in gradient.terms.tapes[batching.PROBES].operations}
    assert used & {aten.gather.default, aten.index_select.default} and aten.index.Tensor not in used


def test_long_short_cuts_have_the_slopes_of_the_plain_densities():
    def model(X, hits, y):
        mean = X @ pyro.sample("beta", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        pyro.sample("hits", dist.Bernoulli(logits=mean).to_event(1), obs=hits)
        pyro.sample("y", dist.Normal(mean, scale).to_event(1), obs=y)
        pyro.sample("again", dist.Normal(mean, scale * mean.exp()).to_event(1), obs=y)

    data = {"X": randn(301, 2), "hits": (randn(301) > 0).double(), "y": randn(301)}
    bound, rows = bind(model, data).model, 0.5 * randn(8, 3)
    for _ in range(batching.REPLAYS_BEFORE_ARENA + 1):
        slope = bound.gradient(rows, 1.0)[1]
    steps = 1e-6 * torch.eye(3).double()
    differences = [(bound.evaluate(rows + h) - bound.evaluate(rows - h)).sum(1) for h in steps]
    assert bound._gradient.replays
    assert torch.allclose(slope, torch.stack(differences, 1) / 2e-6, rtol=1e-5, atol=1e-4)


def test_an_array_that_only_the_recording_makes_is_bounded_too():
    """A model may compute all its predictions before it samples its last variable."""
    wide, probes = randn(100_000, 3), randn(batching.PROBES, 3)
    function = Batched(lambda row: (wide @ row, row.exp())[1], probes, probes.exp())
    assert 8 * function.rows * len(wide) <= batching.RECORDING_ROOM * batching.CACHE_BYTES


@pytest.mark.slow
def test_a_long_run_fuses_the_gradient_once(monkeypatch):
    compiled, eager = [], partial(torch.compile, backend="eager", fullgraph=True)
    monkeypatch.setattr(
        torch, "compile", lambda f, **k: compiled.append(eager(f, **k)) or compiled[-1]
    )
    monkeypatch.setattr(batching, "is_faster", lambda *args: True)
    model = bind(logistic_model, {"X": randn(2000, 2), "y": (randn(2000) > 0).double()}).model
    model.speed_up(1e5 * randn(64, 2), 10**9)  # so far out that single precision will not do
    expected = model.gradient(rows := randn(model.chunk, 2), 0.5)
    for _ in range(batching.REPLAYS_BEFORE_ARENA + 1):
        found = model.gradient(rows, 0.5)
    assert len(compiled) == 2 and model._gradient.replays[model.chunk] is compiled[1]
    assert all(map(torch.allclose, found, expected))
