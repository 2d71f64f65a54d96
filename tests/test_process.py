"""Threads, signals and writes that fail."""

import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import LogLikelihood, Reservoir
from flagtorch.embeddings import Autoencoder
from tests.helpers import assert_moments, command, size_of

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def sleepy_model(y):
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    time.sleep(0.001)  # which lets another thread run
    pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=torch.full((2,), y))


def shared_state():
    return (
        torch.get_default_dtype(),
        torch.random.get_rng_state().tolist(),
        torch.are_deterministic_algorithms_enabled(),
        list(pyro.poutine.runtime._PYRO_STACK),
        list(warnings.filters),
    )


def test_stages_in_threads_are_right_and_leave_no_global_changed(standard):
    def stage(y):
        return flagtorch.update(standard, sleepy_model, {"y": y}, num_draws=2000, seed=0)

    values = [-1.0, 1.0, 0.5, -0.5]
    alone, before = stage(values[0]), shared_state()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(stage, values))
    assert shared_state() == before and results[0]["x"].equal(alone["x"])
    for y, result in zip(values, results, strict=True):
        assert_moments(result["x"], [y / 2] * 2, [0.5] * 2, size_of(result))


@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_a_likelihood_in_a_pool_may_itself_use_flagtorch(standard):
    few = Reservoir.from_draws({"x": torch.randn(4, 2)})

    def log_likelihood(x):
        flagtorch.predict(few, sleepy_model, {"y": 0.0}, num_draws=2, seed=0)
        return -((x - 1) ** 2).sum() / 2

    with ThreadPoolExecutor(2) as pool:
        model = LogLikelihood(log_likelihood, batched=False, pool=pool)
        result = flagtorch.update(standard, model, max_evaluations=60, num_draws=2000, seed=0)
    assert_moments(result["x"], [0.5] * 2, [0.5] * 2, size_of(result))


@posix
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_during_training_leaves_no_file(standard, tmp_path, monkeypatch, name, code):
    number, step = getattr(signal, name), Autoencoder.training_step

    def signalled(*arguments):
        signal.raise_signal(number)
        return step(*arguments)

    standard.save(source := tmp_path / "draws.safetensors")
    monkeypatch.setattr(Autoencoder, "training_step", signalled)
    usual = signal.default_int_handler if name == "SIGINT" else signal.SIG_DFL
    before = signal.signal(number, usual)
    try:
        assert command("embed", source, "-o", tmp_path / "out.safetensors") == code
        assert signal.getsignal(number) is usual
    finally:
        signal.signal(number, before)
    assert list(tmp_path.iterdir()) == [source]


WRITE_LITTLE = """
import resource, sys
from flagtorch.cli import main
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
print(*(main(["export", "draws.safetensors", "-o", name]) for name in sys.argv[1:]))
"""


@pytest.mark.slow
@posix
def test_a_write_that_fails_is_exit_1_and_leaves_no_file(standard, tmp_path):
    standard.save(tmp_path / "draws.safetensors")
    names = [f"out.{suffix}" for suffix in ("nc", "csv", "safetensors")]
    words = [sys.executable, "-c", WRITE_LITTLE, *names]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1"] * len(names)
    assert done.stderr.count("File too large") == len(names)
    assert [path.name for path in tmp_path.iterdir()] == ["draws.safetensors"]
    assert len(Reservoir.load(tmp_path / "draws.safetensors")) == len(standard)
