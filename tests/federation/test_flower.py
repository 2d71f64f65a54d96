"""Real coordinators, SuperLinks, SuperNodes and holders, on loopback."""

import signal
import struct
import time
from contextlib import ExitStack

import pandas as pd
import psutil
import pytest

import flagtorch
from experiments.federation import online, run_study
from flagtorch.federation import launch
from flagtorch.federation.folders import free_port
from flagtorch.federation.holder import Holder
from flagtorch.federation.study import Study
from flagtorch.model_file import load_model
from tests.helpers import assert_moments, command, size_of, write_heart, write_sites

MARKER, TEXT_MARKER = 0.7316549281, "Zebulon-Quixote"


def wait_for(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def scaffold(root, names, *flags, secure=True):
    address, model, study = f"127.0.0.1:{free_port()}", root / "model.py", root / "study"
    plain = [] if secure else ["--insecure"]
    assert (
        command("study", "init", study, "--model", model, "--address", address, *plain, *flags) == 0
    )
    for name in names:
        words = ["holder", "init", root / name, model, root / f"{name}.csv", "--name", name]
        assert (
            command(*words, "--address", address, *(plain or ["--certificate", study / "ca.pem"]))
            == 0
        )
        if name != "stranger":
            assert (
                command("study", "add", study, name, *(["--key", root / name / "key.pub"] * secure))
                == 0
            )
    return Study(study)


def coordinator(study):
    return launch.child("flagtorch", ["study", "run", study.folder], study.folder / "run.log")


def happened(study, event, holder):
    return sum((e["event"], e["holder"]) == (event, holder) for e in study.events())


@pytest.mark.slow
def test_heart_study_over_tls(shared, tmp_path, caplog):
    write_heart(shared, tmp_path)
    table = pd.read_csv(tmp_path / "va.csv").assign(patient=TEXT_MARKER)
    table.loc[0, "x5"] = MARKER
    for name in ("va", "stranger", "faulty"):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    hospitals = ["cleveland", "va"]  # a first stage and an update
    names = [*hospitals, "faulty"]
    study = scaffold(tmp_path, [*names, "stranger"], "--seed", 0, "--num-draws", 5000)
    table.assign(x0=TEXT_MARKER).to_csv(tmp_path / "faulty.csv", index=False)
    messages = []

    class Tapped(Holder):
        def answer(self, request):
            reply = super().answer(request)
            messages.append(reply.reservoir + reply.failure.encode() + reply.ticket.encode())
            return reply

    with ExitStack() as running:
        run = running.enter_context(coordinator(study))
        for name in (*names, "stranger"):
            running.enter_context(online(Tapped(tmp_path / name)))
        assert run.wait(400) == 5  # the faulty holder is still pending
    assert "SuperNode ID" not in (refusal := (tmp_path / "stranger/supernode.log").read_text())
    assert "305" in refusal  # Flower's exit code for a node that it will not activate
    assert "has added key.pub" in caplog.text and "clock" not in caplog.text

    spec, relayed = load_model(str(tmp_path / "model.py")), None
    for name in hospitals:
        relayed = spec.advance(
            relayed, spec.read(tmp_path / f"{name}.csv"), holder=name, num_draws=5000, seed=0
        )
    assert flagtorch.marginal_w1(study.result(), relayed) < 1e-6
    assert happened(study, "failed", "faulty") == 1
    assert command("report", study.folder, "-o", study.folder / "report.html") == 0
    assert "Not yet counted: faulty" in (study.folder / "report.html").read_text()

    stored = [path.read_bytes() for path in study.folder.rglob("*") if path.is_file()]
    markers = TEXT_MARKER.encode(), str(MARKER)[:9].encode(), struct.pack("d", MARKER), b"intercept"
    assert len(messages) == len(names)
    assert not any(marker in content for content in messages + stored for marker in markers)


def kill(process):
    """SIGKILL the parent alone. Flower's process must then end by itself."""
    children = psutil.Process(process.pid).children()
    process.kill()
    process.wait()
    assert children

    def gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(gone, children)))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="no signal freezes a process here")
def test_kills_silence_and_withdrawal(tmp_path):
    values = {"a": 0.5, "b": 1.5, "c": -0.4}
    write_sites(tmp_path, values)
    study = scaffold(tmp_path, values, "--num-draws", 4000, "--order", "arrival", secure=False)
    with ExitStack() as running:

        def holder(name):
            words = ["holder", "start", tmp_path / name]
            return running.enter_context(launch.child("flagtorch", words, tmp_path / name / "log"))

        running.enter_context(online(Holder(tmp_path / "a")))

        def hurry(awaited, name):
            """Start a holder, and freeze it when it is visited. That visit has a short timeout."""
            wait_for(lambda: f"waiting for {awaited}" in (study.folder / "run.log").read_text())
            study._change(timeout=3.0)
            process = holder(name)
            wait_for(lambda: happened(study, "sent", name))
            process.send_signal(signal.SIGSTOP)
            study._change(timeout=300.0)
            return process

        with coordinator(study) as run:
            b = hurry("b or c", "b")
            wait_for(lambda: happened(study, "timeout", "b"))
            kill(hurry("c", "c"))
            wait_for(lambda: happened(study, "sent", "b") == 2)
            kill(run)  # in the middle of b's second turn
        b.send_signal(signal.SIGCONT)  # its answers are now late
        assert list(study.stages()) == ["a"] and happened(study, "timeout", "c")
        running.enter_context(online(Holder(tmp_path / "c")))
        with coordinator(study) as run:
            assert run.wait(200) == 0
        result = study.result()
        assert sorted(stage.holder for stage in result.history) == ["a", "b", "c"]
        assert_moments(result["x"], 1.6 / 4, 1 / 4, size_of(result))

        assert command("study", "withdraw", study.folder, "a") == 0
        assert not list((study.folder / "stages").iterdir())
        with coordinator(study) as run:
            assert run.wait(200) == 0
    result = study.result()
    assert sorted(stage.holder for stage in result.history) == ["b", "c"]
    assert_moments(result["x"], 1.1 / 3, 1 / 3, size_of(result))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
def test_a_million_by_eighteen_gets_through(tmp_path):
    found = run_study(tmp_path, 1, 10**6, 18, seed=0)
    assert found["reservoir"] == "1,000,000 by 18" and found["error"] < 0.02
