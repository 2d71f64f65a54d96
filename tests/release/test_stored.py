"""Files and folders of format version 1 open whole, and can be worked on."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from flagtorch import Reservoir
from flagtorch.embeddings import Autoencoder
from flagtorch.federation.coordinator import Coordinator
from flagtorch.federation.holder import Holder
from flagtorch.federation.study import Study
from tests.helpers import assert_moments, command, size_of
from tests.release.record import HERE, ROWS, Direct, contents

EXPECTED = json.loads((HERE / "stored.json").read_text())


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "stored", tmp_path / "stored"))


@pytest.mark.parametrize("name", [name for name in EXPECTED if name != "latent"])
def test_a_reservoir_opens_whole_and_is_saved_as_it_was(name):
    loaded = Reservoir.load(name)
    found, expected = contents(loaded), EXPECTED[name]
    for stage, old in zip(found["history"], expected["history"], strict=True):
        assert {field: stage[field] for field in old} == old
    assert found | {"history": None} == expected | {"history": None}
    loaded.save("again")
    assert Path("again").read_bytes() == Path(name).read_bytes()


def test_an_autoencoder_gives_the_same_latent_points():
    latent = Autoencoder.load("autoencoder.safetensors").embed(
        Reservoir.load("relayed.safetensors")
    )
    assert torch.allclose(latent[:5], torch.tensor(EXPECTED["latent"]), atol=1e-5)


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
