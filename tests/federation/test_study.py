"""The coordinator's rules, with real holders and files and a network that misbehaves on cue."""

from dataclasses import replace

import pytest

from flagtorch import FlagtorchError, files
from flagtorch.federation.coordinator import Coordinator
from flagtorch.federation.holder import Holder
from flagtorch.federation.protocol import Reply, Request, checked
from flagtorch.federation.study import Settings, Study
from flagtorch.reservoir import Reservoir
from tests.helpers import assert_groups, command, write_groups, write_sites

ADDRESS = "127.0.0.1:9"  # never dialled


class Loop:
    def __init__(self, holders, tamper=lambda reply: [reply]):
        self.holders, self.tamper, self.inbox = holders, tamper, []

    def online(self):
        return set(self.holders)

    def send(self, request, timeout):
        self.inbox += self.tamper(self.holders[request.holder].answer(request))

    def replies(self):
        replies, self.inbox = self.inbox, []
        return replies


@pytest.fixture
def setting(tmp_path):
    digest = write_sites(tmp_path, {"a": 0.5, "b": 0.7, "c": 0.3})
    study = Study.create(
        tmp_path / "study", Settings(digest, ADDRESS, False, num_draws=2000, seed=0)
    )
    holders = {}
    for name in "abc":
        holders[name] = Holder.create(
            tmp_path / name,
            name,
            str(tmp_path / "model.py"),
            tmp_path / f"{name}.csv",
            ADDRESS,
            None,
        )
        study.add(name, None)
    return study, holders


def counted(study):
    return [stage.holder for stage in study.result().history]


def test_replies_are_checked(setting):
    study, holders = setting
    first = Request("t", "a", study.settings.model_digest, 2000, 0, b"")
    content = holders["a"].answer(first).reservoir
    sent, request = Reservoir.from_bytes(content, ""), replace(first, holder="b", reservoir=content)
    reply = holders["b"].answer(request)
    good = checked(reply, request, sent, 10**6)
    other_parent = (good.history[0], replace(good.report, parent="0" * 64))
    for message, forged in (
        ("variables or shapes", good.rename({"x": "z"}).select("z")),
        ("variables or shapes", replace(good, draws={"x": good["x"][:, None]})),
        ("NaN or infinite", replace(good, draws={"x": good["x"] / 0})),
        ("descend", sent),
        ("descend", replace(good, history=other_parent)),
        ("number of draws", replace(good, draws={"x": good["x"][:10]})),
    ):
        forged = replace(forged, history=good.history) if forged.names == ("z",) else forged
        with pytest.raises(FlagtorchError, match=message):
            checked(replace(reply, reservoir=forged.to_bytes()), request, sent, 10**6)
    with pytest.raises(FlagtorchError, match="over the limit"):
        checked(reply, request, sent, 1000)


def test_a_study_whose_groups_come_and_go(tmp_path):
    rows = {
        "a": {"n": -2.0, "e": 0.5},
        "b": {"w": 3.0, "n": -1.0},
        "c": {"e": 1.0, "w": 2.0, "s": 0},
    }
    settings = Settings(write_groups(tmp_path, **rows), ADDRESS, False, num_draws=6000, seed=0)
    study, model, holders = (
        Study.create(tmp_path / "study", settings),
        str(tmp_path / "model.py"),
        {},
    )
    for name in rows:
        data = tmp_path / f"{name}.csv"
        holders[name] = Holder.create(tmp_path / name, name, model, data, ADDRESS, None)
        study.add(name, None)
    Coordinator(study, Loop(holders)).run()
    assert_groups(good := study.result(), *rows.values())

    request, sent = Request("t", "c", "", 6000, 0, b""), study.before_last()
    lost = {"draws": {**good.draws, "a": good["a"][:, :3]}, "coords": {"sites": ["e", "s", "w"]}}
    unreported = {"history": (*good.history[:-1], replace(good.report, groups={}))}
    for change in (lost, unreported, {"coords": {}, "dims": {}}):
        with pytest.raises(FlagtorchError, match="variables or shapes"):
            checked(Reply("t", "", replace(good, **change).to_bytes()), request, sent, 10**7)


def test_late_and_repeated_replies_count_once(setting):
    study, holders = setting
    seen = []

    def echo(reply):
        seen.append(reply)
        return [*seen, reply]

    Coordinator(study, Loop(holders, echo)).run()
    assert counted(study) == ["a", "b", "c"]
    assert sum(event["event"] == "ignored" for event in study.events()) == 3


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_crash_around_the_write(setting, monkeypatch, moment):
    study, holders = setting
    write = files.write_bytes

    def crash(path, content):
        if "002-" not in str(path) or moment == "after":
            write(path, content)
        if "002-" in str(path):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files, "write_bytes", crash)
        Coordinator(study, Loop(holders)).run()
    Coordinator(study, Loop(holders)).run()
    assert counted(study) == ["a", "b", "c"]


def test_an_unreliable_stage_pauses_until_accepted(setting, capsys):
    study, holders = setting
    (study.folder.parent / "b.csv").write_text("y\n40\n")
    Coordinator(study, Loop(holders)).run()
    assert counted(study) == ["a", "b"] and command("study", "run", study.folder) == 4
    assert "paused after b" in capsys.readouterr().out
    study.accept()
    (study.folder.parent / "c.csv").write_text(f"y\n{float(study.result()['x'].mean())}\n")
    Coordinator(study, Loop(holders)).run()
    assert counted(study) == ["a", "b", "c"] and study.pause(study.result()) is None


def test_only_the_approved_model_runs(setting, tmp_path):
    study, holders = setting
    request = Request("t", "a", "another digest", 2000, 0, b"")
    assert holders["a"].answer(request).failure == "model"
    (tmp_path / "a" / "model.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert (
        holders["a"].answer(replace(request, model_digest=study.settings.model_digest)).failure
        == "model"
    )
    assert not (tmp_path / "ran").exists()


def test_guards(setting):
    study, _ = setting
    with pytest.raises(FlagtorchError, match="loopback only"):
        Settings("digest", "coordinator.example:8000", secure=False)
    for name, message in (("A", "already"), ("../up", "cannot name")):
        with pytest.raises(FlagtorchError, match=message):
            study.add(name, None)
    with study.locked(), pytest.raises(FlagtorchError, match="is running"):
        study.withdraw("a")
