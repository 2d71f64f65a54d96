import json
import multiprocessing
import re
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, LogLikelihood, Reservoir
from flagtorch.cli import main
from tests.calls.conftest import Counted
from tests.calls.simulators import curved, logged, on_grid
from tests.helpers import assert_moments, size_of


def run(prior, fn, data=None, pool=None, **options):
    options = {"max_evaluations": 100, "num_draws": 2000, "seed": 0} | options
    return flagtorch.update(prior, LogLikelihood(fn, batched=False, pool=pool), data, **options)


@pytest.fixture(scope="module")
def alone(prior):
    return run(prior, curved)


@pytest.fixture(scope="module")
def cluster():
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **settings) as local, Client(local) as client:
        yield client


def test_threads_work_side_by_side_and_change_no_draw(prior, alone):
    meeting, counted = threading.Barrier(4, timeout=60), Counted(curved)
    numbers = iter(range(1000))

    def fn(theta):
        if 2 <= next(numbers) < 6:
            meeting.wait()
        return counted(theta)

    with ThreadPoolExecutor(4) as pool:
        result = run(prior, fn, pool=pool)
    assert result["theta"].equal(alone["theta"])
    assert len(counted.draws) == alone.report.likelihood_evaluations


def test_a_dask_cluster_changes_no_draw(prior, alone, cluster):
    assert run(prior, curved, pool=cluster)["theta"].equal(alone["theta"])


@pytest.mark.slow
def test_a_dead_process_loses_no_call_and_names_its_draw(prior, tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        with pytest.warns(FlagtorchWarning, match=r"at theta=\[-[123]\..*its process ended"):
            data, file = {"folder": str(tmp_path)}, tmp_path / "calls.jsonl"
            result = run(prior, logged, data, pool, max_evaluations=150, resume=file)
    assert len((tmp_path / "calls").read_text().split()) <= 150
    entries = [json.loads(line) for line in file.read_text().splitlines()[1:]]
    assert all(("error" in e) == (e["parameters"]["theta"][0] < -1.7) for e in entries)
    assert_moments(result["theta"], *on_grid(curved)[:2], size_of(result))


@pytest.mark.slow
def test_an_interrupted_stage_resumes_to_the_same_draws(prior, alone, tmp_path):
    file = tmp_path / "calls.jsonl"
    with pytest.raises(KeyboardInterrupt) as interrupt:
        run(prior, Counted(curved, stop=60), resume=file)
    assert str(file) in interrupt.value.__notes__[0]
    file.write_bytes(file.read_bytes()[:-20])  # as a crash in the middle of a line leaves it
    result = run(prior, counted := Counted(curved), resume=file, seed=None)
    assert result["theta"].equal(alone["theta"])
    # The line that was cut is made again, and one finished call is checked.
    assert len(counted.draws) == alone.report.likelihood_evaluations - 60 + 2

    more = run(prior, counted := Counted(curved), resume=file, max_evaluations=160)
    assert len(counted.draws) <= 62 and more.report.likelihood_evaluations > 150
    assert_moments(more["theta"], *on_grid(curved)[:2], size_of(more))

    for fn, data, message in [
        (lambda theta: curved(theta) - 1, None, "is not what .* has for it"),
        (lambda theta, y: curved(theta), {"y": 1.0}, "made with other data"),
    ]:
        before = file.read_bytes()
        with pytest.raises(FlagtorchError, match=message):
            run(prior, fn, data, resume=file, max_evaluations=300)
        assert file.read_bytes() == before


def test_a_pool_that_breaks_leaves_the_calls_in_a_file(prior, alone, tmp_path, monkeypatch):
    class Breaking(ThreadPoolExecutor):
        calls = 0

        def submit(self, fn):
            self.calls += 1
            if self.calls > 40:
                raise BrokenExecutor("gone")
            return super().submit(fn)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("flagtorch.calls.ledger.WORTH_RESCUE", 0)
    with Breaking(2) as pool, pytest.raises(FlagtorchError, match="pool has broken") as error:
        run(prior, curved, pool=pool)
    file = Path(re.search(r"are in (.*\.jsonl)", str(error.value))[1])
    assert len(file.read_text().splitlines()) == 1 + 38


def test_a_file_of_another_kind_is_left_alone(prior, tmp_path):
    (file := tmp_path / "data.csv").write_text("x,y\n1,2\n")
    with pytest.raises(FlagtorchError, match="not a file of finished calls"):
        run(prior, curved, resume=file)
    assert file.read_text() == "x,y\n1,2\n"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: LogLikelihood(curved, batched=False, pool=8), "pool must be"),
        (lambda p: LogLikelihood(curved, pool=ThreadPoolExecutor(1)), "batched=False too"),
        (lambda p: flagtorch.update(p, LogLikelihood(curved), resume="x"), "resume keeps"),
        (lambda p: flagtorch.update(p, LogLikelihood(curved)), "give LogLikelihood batched=False"),
    ],
)
def test_options_that_do_not_go_together(prior, make, message):
    with pytest.raises(FlagtorchError, match=message):
        make(prior)


MODEL = """
import flagtorch

def fit(theta, y):
    return -0.5 * ((theta - y) ** 2).sum()

model = flagtorch.LogLikelihood(fit, batched=False)
"""


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["--workers 2", "--scheduler"])
def test_the_command_spreads_caps_and_keeps_its_calls(
    pool, prior, tmp_path, monkeypatch, capsys, request
):
    if pool == "--scheduler":
        pool += " " + request.getfixturevalue("cluster").scheduler.address
    monkeypatch.chdir(tmp_path)
    prior.save("prior.safetensors")
    Path("model.py").write_text(MODEL)
    Path("data.csv").write_text("y\n0.5\n1.5\n")
    command = "update prior.safetensors model.py data.csv -o out.safetensors --num-draws 2000"
    flags = f"--max-evaluations 60 {pool} --resume calls.jsonl --seed 0"
    assert main([*command.split(), *flags.split()]) == 0
    assert "a Gaussian process of" in capsys.readouterr().out
    result = Reservoir.load("out.safetensors")
    assert_moments(result["theta"], [0.25, 0.75], [0.5, 0.5], size_of(result))
    assert 50 < len(Path("calls.jsonl").read_text().splitlines()) <= 60


@pytest.mark.slow
def test_a_lost_scheduler_is_named_and_the_finished_calls_stay(prior, tmp_path):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    settings["protocol"] = "tcp"
    file = tmp_path / "calls.jsonl"
    with LocalCluster(n_workers=1, **settings) as local, Client(local, timeout=1) as client:

        def stop_it():
            while not file.exists() or len(file.read_text().splitlines()) < 10:
                time.sleep(0.01)
            local.sync(local.scheduler.close)

        threading.Thread(target=stop_it, daemon=True).start()
        with pytest.raises(FlagtorchError, match="Dask scheduler was lost"):
            run(prior, curved, pool=client, resume=file)
    entries = [json.loads(line) for line in file.read_text().splitlines()[1:]]
    assert len(entries) >= 9 and not any("error" in entry for entry in entries)
