"""What users stored with a release opens whole, and can be worked on."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from flagtorch import Reservoir, combine
from flagtorch.calls.journal import Journal
from flagtorch.embeddings import Autoencoder
from flagtorch.federation import signing
from flagtorch.federation.coordinator import Coordinator
from flagtorch.federation.gathering import ParallelCoordinator
from flagtorch.federation.holder import Holder
from flagtorch.federation.study import Study
from tests.helpers import assert_groups, assert_moments, command, size_of
from tests.release import HERE, RELEASES, interface
from tests.release.record import GROUPS, ROWS, SIMULATED, STAGES, Direct, contents, run_stage

FIRST, SECOND = RELEASES


def pinned(release, name):
    return json.loads((HERE / release / name).read_text())


@pytest.fixture(autouse=True)
def _in_a_copy(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / release / "stored", tmp_path / "stored"))


def of(release):
    return pytest.mark.parametrize("release", [release])


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in RELEASES for name in pinned(r, "stored.json")]
)
def test_a_reservoir_opens_whole_and_is_saved_as_it_was(release, name):
    loaded = Reservoir.load(name)
    found, expected = contents(loaded), pinned(release, "stored.json")[name]
    for stage, old in zip(found["history"], expected["history"], strict=True):
        assert {field: stage[field] for field in old} == old
    assert found | {"history": None} == expected | {"history": None}
    loaded.save("again")
    assert Path("again").read_bytes() == Path(name).read_bytes()


@of(FIRST)
def test_an_autoencoder_gives_the_same_latent_points():
    latent = Autoencoder.load("autoencoder.safetensors").embed(
        Reservoir.load("relayed.safetensors")
    )
    assert torch.allclose(
        latent[:5], torch.tensor(pinned(FIRST, "latent.json")["latent"]), atol=1e-5
    )


@of(FIRST)
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_a_study_goes_on_with_a_holder_of_the_release(capsys):
    assert command("study", "status", "study") == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "2 of 3 holders counted" in printed and "west withdrawn" in printed
    assert "south pending (timeout" in printed
    study = Study(Path("study"))
    Coordinator(study, Direct([Holder(Path("south"))])).run()
    result = study.result()
    assert [stage.holder for stage in result.history] == ["north", "east", "south"]
    total = sum(sum(ROWS[name]) for name in study.stages())
    assert_moments(result["x"], total / 7, 1 / 7, size_of(result))


@of(SECOND)
def test_a_labelled_reservoir_is_updated():
    assert command("update", "labelled.safetensors", "groups.py", "g_south.csv", "-o", "out") == 0
    assert_groups(Reservoir.load("out"), *GROUPS.values())


@of(SECOND)
def test_parts_are_combined_over_their_parent():
    east, south, parent = (Reservoir.load(f"{n}.safetensors") for n in ("east", "south", "parent"))
    result = combine([east, south], parent=parent, num_draws=4000)
    total = sum(sum(ROWS[name]) for name in ("north", "east", "south"))
    assert_moments(result["x"], total / 7, 1 / 7, size_of(result))


@of(SECOND)
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_a_parallel_study_goes_on_with_a_holder_of_the_release():
    study, holders = Study(Path("study")), [Holder(Path(f"h_{name}")) for name in GROUPS]
    assert study.combined() is not None and not study.unfinished()
    assert_groups(study.result(), GROUPS["north"], GROUPS["east"])
    signing.write_keys(study.folder)  # no private key is among the stored files
    for holder in holders:
        holder.trust(Path("study/study.pub").read_bytes(), "the key")
    study.add("south", None)
    ParallelCoordinator(study, Direct(holders)).run()
    assert not study.unfinished()
    assert_groups(study.result(), *GROUPS.values())


@of(SECOND)
def test_finished_calls_are_read_whole_and_count_towards_the_cap():
    lines = Path("calls.jsonl").read_text().splitlines()
    header, *entries = map(json.loads, lines)
    journal = Journal("calls.jsonl")
    calls = journal.begin({"x": ()}, header["data"], header["seed"])
    journal.close()
    assert [(*call.row, call.value) for call in calls] == [
        (entry["parameters"]["x"], entry["log_likelihood"]) for entry in entries
    ]
    assert command(*SIMULATED.replace("80", "160").split(), "-o", "out") == 0
    result, after = Reservoir.load("out"), Path("calls.jsonl").read_text().splitlines()
    assert after[: len(lines)] == lines and len(after) - 1 <= result.report.likelihood_evaluations
    assert_moments(result["x"], sum(ROWS["north"]) / 3, 1 / 3, size_of(result))


@of(SECOND)
@pytest.mark.parametrize("stage", STAGES)
def test_a_report_keeps_its_keys(stage):
    assert pinned(SECOND, "keys.json")[stage].items() <= run_stage(stage, "out").items()


@of(SECOND)
def test_the_keys_that_were_documented_still_are():
    for table, keys in pinned(SECOND, "keys.json")["documented"].items():
        assert set(keys) <= set(interface.documented_keys()[table])
