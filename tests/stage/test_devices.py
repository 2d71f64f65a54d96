"""Every tensor of a stage is made on a device that is named, as it must be on a GPU."""

import inspect
import math
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

import flagtorch
from experiments import imported_cases, latent_cases
from experiments.cases import randn
from flagtorch import GraphSampler, KnnGraph, LocalKernel, OrdinaryKernel, ShrinkageKernel, runtime
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import deterministic, median, median_by_sorting
from flagtorch.stage.transfer import as_names
from tests.helpers import assert_moments, location_model, short_windows, staged, tensor

FACTORIES = {torch.arange, torch.empty, torch.eye, torch.full, torch.linspace, torch.ones}
FACTORIES |= {torch.rand, torch.randint, torch.randn, torch.randperm, torch.tensor}
FACTORIES |= {torch.triu_indices, torch.zeros}


def unrepeatable(func, args, kwargs):
    """Whether some admitted torch refuses this on CUDA, under `use_deterministic_algorithms`."""
    name, more = getattr(func, "__name__", ""), [*args[1:], *kwargs.values()]
    if name == "bincount":
        return any(map(torch.is_tensor, more))
    return name in ("histc", "kthvalue", "put_") or (name in ("median", "nanmedian") and bool(more))


class Strays(TorchFunctionMode):
    """Lists the lines under `folder` that would fail on a GPU.

    They make a tensor on the default device, or use an operation that cannot be repeated there.
    """

    def __init__(self, folder):
        super().__init__()
        self.folder, self.lines = folder, set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if (func in FACTORIES and "device" not in kwargs) or unrepeatable(func, args, kwargs):
            caller = inspect.currentframe().f_back
            while caller.f_code.co_name == "__torch_function__":
                caller = caller.f_back
            path = Path(caller.f_code.co_filename)
            if path.is_relative_to(self.folder) and caller.f_code is not median.__code__:
                self.lines.add(f"{path.name}:{caller.f_lineno}")
        return func(*args, **kwargs)


def model(y):
    x = pyro.sample("x", dist.Normal(0, 1).expand([2]).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(0, 1))
    shifted = pyro.sample("shifted", dist.Normal(x, 1).to_event(1))
    pyro.sample("y", dist.Normal(shifted, scale).to_event(1), obs=y)


def test_a_stray_tensor_is_seen():
    with Strays(Path(__file__).parent) as strays:
        torch.ones(2, device="cpu")
        x = torch.ones(2)
        x.long().bincount(minlength=3), x.median()
        x.long().bincount(x)
        x.median(0)
    assert len(strays.lines) == 3


@given(st.integers(0, 1000), st.integers(1, 6), st.integers(0, 1), st.booleans())
def test_the_median_of_a_gpu_is_that_of_a_cpu(seed, size, dim, skip_nan):
    x = Random(seed).normal(size, 4).round()
    x[x > 0.5] = math.nan
    torch.testing.assert_close(
        median_by_sorting(x, dim, skip_nan), median(x, dim, skip_nan), equal_nan=True
    )
    assert median(x.to("meta"), dim, skip_nan).is_meta


@pytest.mark.parametrize("strict", [False, True])
def test_a_gpu_runs_deterministic_kernels_and_the_setting_is_put_back(strict, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":16:8")
    monkeypatch.setattr(runtime, "deterministic", lambda _: deterministic(torch.device("cuda")))
    seen = set()

    def state():
        enabled = torch.are_deterministic_algorithms_enabled()
        return enabled, torch.is_deterministic_algorithms_warn_only_enabled()

    def log_likelihood(x):
        seen.add(state())
        return -x.square()

    watched = flagtorch.LogLikelihood(log_likelihood, priors={"x": dist.Normal(0.0, 1.0)})
    torch.use_deterministic_algorithms(strict)
    try:
        result = flagtorch.fit(watched, num_draws=2000, seed=0)
        assert (True, not strict) in seen and state() == (strict, False)
    finally:
        torch.use_deterministic_algorithms(False)
    assert_moments(result["x"], 0.0, 1 / 3, 1000)


OPTIONS = {
    "no options": {},
    "anchors": {"kernel": LocalKernel(0.5, 2, warp=True), "robust": 0.1},
    "a graph": {"graph": KnnGraph(4, index="torch", embedding=flagtorch.PCA(2))},
    "the paper's": {
        "kernel": ShrinkageKernel(0.3),
        "graph": KnnGraph(4, symmetric=True, embedding=flagtorch.RandomProjection(2)),
        "sampler": GraphSampler(0.1, chains=64, warmup=5),
    },
    "few chains": {"kernel": OrdinaryKernel(0.3), "sampler": GraphSampler(chains=4, warmup=5)},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_no_tensor_is_left_to_the_default_device(name):
    scale = (0.4 * randn(3000)).exp()
    prior = flagtorch.Reservoir.from_draws({"x": randn(3000, 2) * scale[:, None], "scale": scale})
    options = {"local": "shifted", "num_draws": 500, "seed": 0} | OPTIONS[name]
    with Strays(Path(flagtorch.__file__).parent) as strays:
        flagtorch.update(prior, model, {"y": tensor([0.5, -0.5])}, **options)
    assert not strays.lines


def _hierarchy():
    start = imported_cases.hierarchy(20, None, 0, 1000)
    return start.model, start.data, start.old.draws, None


def _shell():
    x = torch.nn.functional.normalize(randn(3000, 6)) * (2 + 0.02 * randn(3000, 1))
    return location_model, {"y": randn(6), "noise": tensor(3.0)}, {"x": x}, None


def _skewed():
    x = torch.distributions.Gamma(3.0, 1.0).sample((1000, 2)).log()
    return location_model, {"y": randn(2), "noise": tensor(1.0)}, {"x": x}, (3 * x - x.exp()).sum(1)


FAMILIES = {"model prior": _hierarchy, "pinned": _shell, "log density": _skewed}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
@pytest.mark.parametrize("name", FAMILIES)
def test_nor_by_another_family_of_priors(doubles, name, monkeypatch):
    monkeypatch.setattr("flagtorch.embeddings.pins.EPOCHS", 2)
    model, data, draws, log_density = FAMILIES[name]()
    prior = flagtorch.Reservoir.from_draws(draws, log_density=log_density)
    with Strays(Path(flagtorch.__file__).parent) as strays:
        result = flagtorch.update(prior, model, data, num_draws=500, seed=0)
    assert result.report.settings["kernel"] == name and not strays.lines


def _locals(case):
    return case.model, case.data, {"local": as_names(case.local), "keep_local": True}


def _capped():
    priors = {"x": dist.Normal(0.0, 1.0)}
    slow = flagtorch.LogLikelihood(
        lambda x: -x * x if x < 1 else math.nan, priors=priors, batched=False
    )
    return slow, None, {"max_evaluations": 100}


PATHS = {
    "enumerated": lambda: _locals(latent_cases.poisson_mixture(5)),
    "integrated": lambda: _locals(latent_cases.logistic_locals(6)),
    "wide": lambda: (latent_cases.normal_locals().model, {"y": randn(101)}, {}),
    "handed over": lambda: (latent_cases.normal_locals().model, {"y": randn(20)}, {}),
    "surrogate": _capped,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
@pytest.mark.parametrize("name", PATHS)
def test_nor_by_many_locals_or_a_surrogate(name):
    settings = short_windows(
        2,
        most_budget_factor=1,
        annealing_steps=2,
        least_proposal_size=0.01 if name == "handed over" else 1.0,
        proposal_cost=0,
        most_tempering_work=0 if name in ("wide", "handed over") else math.inf,
    )
    model, data, options = PATHS[name]()
    with Strays(Path(flagtorch.__file__).parent) as strays:
        staged(settings, None, model, data, num_draws=500, **options)
    assert not strays.lines
