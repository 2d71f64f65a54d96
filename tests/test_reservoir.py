import json
import os
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import flagtorch
from flagtorch import FlagtorchError, Reservoir, container
from flagtorch.reservoir import store
from tests.helpers import offset_model, tensor

FIXTURE = Path(__file__).parent / "fixtures" / "reservoir-v1.safetensors"


def test_a_version_1_file_opens_whole():
    loaded = Reservoir.load(FIXTURE)
    assert loaded.shapes == {"beta": (2,), "sigma": ()} and len(loaded) == 60
    assert [stage.holder for stage in loaded.history] == ["first", "second"]
    assert loaded.supports == {"beta": "real", "sigma": "positive"}
    assert loaded.fingerprint() == (
        "b3bee289afe2d3a6c9bbe755351ade47e3de6acbb603153c78fe84645a8d0203"
    )
    assert loaded.report.marginals["sigma"][0] == pytest.approx(float(loaded["sigma"].mean()))


@given(st.lists(st.text(min_size=1), min_size=1, max_size=3, unique=True), st.booleans())
def test_any_reservoir_survives_the_round_trip(names, weighted):
    draws = {name: torch.randn(5, *[2] * rank) for rank, name in enumerate(names)}
    before = Reservoir.from_draws(draws, torch.rand(5) if weighted else None, [3, 3, 7, 7, 7])
    after = Reservoir.from_bytes(before.to_bytes(), "bytes")
    assert after.fingerprint() == before.fingerprint() and after.names == tuple(names)
    assert after.chains.tolist() == [0, 0, 1, 1, 1]


def test_history_survives(relayed, tmp_path):
    relayed.save(tmp_path / "r")
    assert Reservoir.load(tmp_path / "r").history == relayed.history


def rewritten(reservoir, change):
    """The reservoir as another version of flagtorch would have written it."""
    record, tensors = container.unpack(reservoir.to_bytes(), "reservoir", 1, "")
    change(record)
    return container.pack("reservoir", 1, record, tensors)


@pytest.mark.parametrize(
    "change",
    [
        lambda record: record["history"][1].update(later=[1, "a"]),
        lambda record: (
            record["history_additions"][1].update(later=[1, "a"]),
            record.update(unknown=1),
        ),
    ],
)
def test_a_later_versions_fields_are_kept(relayed, change):
    loaded = Reservoir.from_bytes(rewritten(relayed, change))
    again = Reservoir.from_bytes(loaded.to_bytes())
    assert again.history == relayed.history
    assert [stage.extra for stage in again.history] == [{}, {"later": [1, "a"]}]


def test_a_new_field_leaves_old_files_readable_and_old_readers_reading(relayed, monkeypatch):
    @dataclass(frozen=True)
    class Grown(flagtorch.Report):
        pareto_k: float = 0.0

    monkeypatch.setattr(store, "Report", Grown)
    old = Reservoir.load(FIXTURE)
    assert old.report.pareto_k == 0
    content = replace(old, history=(replace(old.report, pareto_k=0.4),)).to_bytes()
    assert Reservoir.from_bytes(content).report.pareto_k == 0.4
    stored, released = (
        container.unpack(c, "reservoir", 1, "")[0] for c in (content, FIXTURE.read_bytes())
    )
    assert stored["history"][0].keys() == released["history"][0].keys()


@pytest.mark.parametrize(
    "change",
    [
        lambda record: record["history"][0].pop("verdict"),
        lambda record: record.update(history_additions=[{}]),
        lambda record: record.update(history_additions=[{}, "text"]),
    ],
)
def test_a_stage_that_is_not_whole_is_refused(relayed, change):
    with pytest.raises(FlagtorchError, match="not a valid reservoir"):
        Reservoir.from_bytes(rewritten(relayed, change))


def test_nothing_of_the_data_or_the_locals_is_stored(standard):
    data = {"y": tensor([0.123456789, 0.5]), "noise": 1.0}
    result = flagtorch.update(
        standard,
        offset_model,
        data,
        local="shifted",
        keep_local=True,
        num_draws=1000,
        seed=987654321,
    )
    content = result.to_bytes()
    for secret in (
        b"shifted",
        b"noise",
        b"0.123456789",
        b"987654321",
        data["y"][:1].numpy().tobytes(),
    ):
        assert secret not in content
    assert result.local_draws["shifted"][0, :1].numpy().tobytes() not in content
    assert list(container.unpack(content, "reservoir", 1, "")[1]) == ["draws/x"]


@given(st.data())
def test_any_cut_or_changed_byte_is_refused(data):
    content = bytearray(FIXTURE.read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    with pytest.raises(FlagtorchError):
        Reservoir.from_bytes(bytes(content[:place]), "file")
    content[place] ^= 1
    with pytest.raises(FlagtorchError):
        Reservoir.from_bytes(bytes(content), "file")


def test_headers_that_claim_too_much_and_newer_files():
    content = FIXTURE.read_bytes()
    length = int.from_bytes(content[:8], "little")
    with pytest.raises(FlagtorchError, match="header claims"):
        Reservoir.from_bytes((2**40).to_bytes(8, "little") + content[8:], "file")
    header = json.loads(content[8 : 8 + length])
    header["draws/beta"]["shape"] = [10**12, 2]
    text = json.dumps(header).encode()
    with pytest.raises(FlagtorchError, match="does not match what it holds"):
        Reservoir.from_bytes(len(text).to_bytes(8, "little") + text + content[8 + length :], "file")
    with pytest.raises(FlagtorchError, match="Upgrade flagtorch"):
        newer = container.pack("reservoir", store.FORMAT_VERSION + 1, {}, {"x": torch.ones(1)})
        Reservoir.from_bytes(newer, "file")


def test_a_valid_checksum_does_not_excuse_bad_content(relayed):
    forged = replace(relayed, history=(replace(relayed.report, verdict="<b>"),))
    infinite = replace(relayed, draws={"x": relayed["x"] / 0})
    for reservoir, message in ((forged, "bad verdict"), (infinite, "NaN or infinite")):
        with pytest.raises(FlagtorchError, match=message):
            Reservoir.from_bytes(reservoir.to_bytes(), "file")


def test_a_failed_write_leaves_the_old_file(relayed, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "r").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FlagtorchError, match="No space"):
        relayed.save(tmp_path / "r")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
