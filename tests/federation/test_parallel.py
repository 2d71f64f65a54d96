"""A parallel study's rules, with real holders and files and a network that misbehaves on cue."""

import pytest

from flagtorch import FlagtorchError, Reservoir, files
from flagtorch.federation.coordinator import Coordinator
from flagtorch.federation.gathering import ParallelCoordinator
from flagtorch.federation.holder import Holder
from flagtorch.federation.protocol import LOST, Reply
from flagtorch.federation.study import Study
from tests.federation.test_study import ADDRESS, Loop
from tests.helpers import assert_moments, command, write_sites

VALUES = {"a": 0.5, "b": 1.5, "c": -0.4}


@pytest.fixture
def setting(tmp_path):
    write_sites(tmp_path, VALUES)
    model, folder = tmp_path / "model.py", tmp_path / "study"
    flags = ["--address", ADDRESS, "--insecure", "--num-draws", 3000, "--seed", 0, "--timeout", 0.1]
    assert command("study", "init", folder, "--model", model, "--parallel", *flags) == 0
    study, holders = Study(folder), {}
    for name in VALUES:
        holders[name] = Holder.create(
            tmp_path / name, name, str(model), tmp_path / f"{name}.csv", ADDRESS, None
        )
        holders[name].trust((folder / "study.pub").read_bytes(), "the key")
        study.add(name, None)
    return study, holders


def assert_pooled(study, names):
    result, count = study.result(), len(names)
    assert [stage.holder for stage in result.history] == [*names, None]
    assert_moments(result["x"], sum(map(VALUES.get, names)) / (count + 1), 1 / (count + 1), 500)


def stages_run(holder):
    return (holder.folder / "requests.jsonl").read_text().count('"ran"')


@pytest.mark.slow
def test_late_holders_a_second_round_and_a_withdrawal(setting, capsys):
    study, holders = setting
    with pytest.raises(FlagtorchError, match="ParallelCoordinator"):
        Coordinator(study, Loop(holders))
    ParallelCoordinator(study, Loop({name: holders[name] for name in "ac"})).run()
    assert study.pending() == ["b"]
    assert_pooled(study, "ac")
    ParallelCoordinator(study, Loop(holders)).run()
    assert_pooled(study, "abc")
    assert [stages_run(holder) for holder in holders.values()] == [1, 1, 1]
    first = [Reservoir.load(path)["x"] for path in study.stages().values()]
    assert (first[0] - first[1]).std() > 0.5  # they share a seed, and no noise

    study.revise(2, None)
    ParallelCoordinator(study, Loop(holders)).run()
    assert list(study.second_stages()) == list("abc")
    assert_pooled(study, "abc")
    assert command("study", "run", study.folder) == 0
    assert "combined verdict: ok" in capsys.readouterr().out

    assert command("study", "withdraw", study.folder, "b") == 0
    assert {path.name for path in study.folder.rglob("*.safetensors")} == {
        "a.safetensors",
        "c.safetensors",
    }
    assert_pooled(study, "ac")


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_crash_loses_no_part_and_counts_none_twice(setting, monkeypatch, moment):
    study, holders = setting
    write, lost = files.write_bytes, []

    def crash(path, content):
        if path.name != "b.safetensors" or moment == "after":
            write(path, content)
        if path.name == "b.safetensors":
            raise KeyboardInterrupt

    def tamper(reply):
        lost.append(reply)
        return [Reply(reply.ticket, LOST)] if len(lost) == 1 else [*lost, reply]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files, "write_bytes", crash)
        ParallelCoordinator(study, Loop(holders)).run()
    ParallelCoordinator(study, Loop(holders, tamper)).run()
    assert list(study.stages()) == list("abc") and not study.unfinished()
    assert [stages_run(holder) for holder in holders.values()] == [1, 1, 1]


def test_a_withdrawal_that_was_cut_off(setting):
    study, holders = setting
    for kind in ("parts", "second", "cavities"):
        (study.folder / kind).mkdir(exist_ok=True)
        for name in holders:
            (study.folder / kind / f"{name}.safetensors").write_text(name)
    study._change(withdrawn=["b"])
    assert list(study.stages()) == ["a", "c"] and not study.second_stages()
    with study.locked():
        assert len(list(study.folder.rglob("*.safetensors"))) == 2
