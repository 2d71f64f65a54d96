"""A holder answers only its coordinator, only once a ticket, and only so often."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from flagtorch.federation import signing
from flagtorch.federation.coordinator import Coordinator
from flagtorch.federation.holder import Holder
from flagtorch.federation.protocol import Request
from flagtorch.federation.study import Settings, Study
from tests.federation.test_study import ADDRESS, Loop
from tests.helpers import command, write_sites


@pytest.fixture
def setting(tmp_path):
    digest = write_sites(tmp_path, {"a": 0.5})
    study, other = (
        Study.create(tmp_path / name, Settings(digest, ADDRESS, False))
        for name in ("study", "other")
    )
    words = [
        "holder",
        "init",
        tmp_path / "a",
        tmp_path / "model.py",
        tmp_path / "a.csv",
        "--name",
        "a",
    ]
    assert command(*words, "--address", ADDRESS, "--insecure", "--most-requests", 2) == 0
    assert command("holder", "trust", tmp_path / "a", study.folder / "study.key") == 1
    assert command("holder", "trust", tmp_path / "a", study.folder / "study.pub") == 0
    return study, other, Request("t", "a", digest, 500, 0, b"")


def test_unsigned_altered_and_replayed_requests(setting, tmp_path):
    study, other, bare = setting
    good = signing.signed(bare, study.folder)
    changes = {"ticket": "u", "model_digest": "0", "num_draws": 600, "seed": 1, "reservoir": b"0"}
    forged = [replace(good, **{name: value}) for name, value in changes.items()]
    forged += [bare, replace(good, signature="zz"), signing.signed(bare, other.folder)]
    forged += [replace(signing.signed(replace(bare, holder="b"), study.folder), holder="a")]
    assert {Holder(tmp_path / "a").answer(request).failure for request in forged} == {"signature"}
    assert Holder(tmp_path / "a").answer(good).reservoir
    assert Holder(tmp_path / "a").answer(good).failure == "replay"


def test_a_holder_sets_its_own_limit(setting, tmp_path):
    study, _, bare = setting
    holder = Holder(tmp_path / "a")

    def answer(ticket, seed):
        return holder.answer(signing.signed(replace(bare, ticket=ticket, seed=seed), study.folder))

    first = answer("1", None).reservoir
    assert answer("2", None).reservoir == first  # the same work is not done, or counted, again
    (tmp_path / "a.csv").write_text("y\n3\n")
    assert answer("3", None).reservoir not in (first, b"")
    assert answer("4", 1).failure == "limit"
    path = tmp_path / "a" / "holder.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"most_requests": 3}))
    assert answer("5", 1).reservoir


def test_folders_of_the_release_migrate(tmp_path, monkeypatch, capsys):
    shutil.copytree(Path(__file__).parents[1] / "release" / "555187f" / "stored", tmp_path / "old")
    monkeypatch.chdir(tmp_path / "old")
    before = Study(Path("study")).settings
    assert command("study", "migrate", "study") == 0
    printed = capsys.readouterr().out
    assert "study.pub to each holder" in printed and "holder trust" in printed
    key, study = Path("study/study.pub").read_bytes(), Study(Path("study"))
    assert study.settings == before and not study.migrate()
    Path("study/study.pub").unlink()  # as a crash between the two keys leaves it
    assert study.migrate() and Path("study/study.pub").read_bytes() == key
    assert Path("study/study.key").stat().st_mode & 0o077 == 0

    assert command("holder", "trust", "south", "study/study.pub") == 0
    holder = Holder(Path("south"))
    assert (
        holder.answer(Request("t", "south", before.model_digest, 600, 0, b"")).failure
        == "signature"
    )
    Coordinator(study, Loop({"south": holder})).run()
    assert [stage.holder for stage in study.result().history] == ["north", "east", "south"]
