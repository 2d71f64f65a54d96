"""`fit` and `update` against closed forms."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments import cases
from flagtorch import GraphSampler, KnnGraph, OrdinaryKernel, Reservoir, ShrinkageKernel
from flagtorch.sampling.neighbors import Neighbors
from tests.helpers import (
    assert_moments,
    location_model,
    mixture_posterior,
    offset_model,
    size_of,
    tensor,
    worth,
)

Y = tensor([0.9, -0.4])
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def check_papers_chain(kernel, symmetric, local, scale=None, device=None):
    points = (torch.randn(120, 2) * torch.randn(120, 1).exp().clamp(max=2)).double()
    points = torch.cat([points, points[:40], points[:20]])
    centres, covariance = points, kernel.bandwidth**2 * torch.eye(2).double()
    if isinstance(kernel, ShrinkageKernel):
        centres = points.mean(0).lerp(points, (1 - kernel.bandwidth**2) ** 0.5)
        covariance = covariance @ points.T.cov(correction=0)
    weights = torch.full((len(points),), 1 / len(points))
    _, mean, spread, _ = mixture_posterior(weights, centres, covariance, Y, 1 + 0.25 * local)
    result = flagtorch.update(
        Reservoir.from_draws({"x": points}),
        offset_model if local else location_model,
        {"y": Y, "noise": 1.0},
        local=["shifted"] * local,
        kernel=kernel,
        graph=KnnGraph(5, symmetric=symmetric),
        sampler=GraphSampler(0.1, scale, chains=1024, warmup=60),
        num_draws=60_000,
        seed=0,
        device=device,
    )
    # The chain is not thinned, and steps only to neighbours.
    assert_moments(result["x"].cpu(), mean, spread.diag(), worth(result.report, share=0.02))


@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
class TestThePapersChain:
    @pytest.mark.parametrize("local", [False, True])
    @pytest.mark.parametrize("symmetric", [False, True])
    @pytest.mark.parametrize("kernel", [OrdinaryKernel(0.3), ShrinkageKernel(0.3)], ids=repr)
    def test_samples_the_kernel_posterior(self, kernel, symmetric, local):
        check_papers_chain(kernel, symmetric, local)

    def test_with_another_proposal_scale(self):
        check_papers_chain(OrdinaryKernel(0.3), False, False, scale=0.45)

    def test_fails_without_the_reverse_probability(self, monkeypatch):
        honest = Neighbors.probabilities
        monkeypatch.setattr(Neighbors, "probabilities", lambda *args: honest(*args)[:1] * 2)
        with pytest.raises(AssertionError, match="standard errors"):
            check_papers_chain(OrdinaryKernel(0.3), False, False)

    @cuda
    def test_on_cuda(self):
        check_papers_chain(ShrinkageKernel(0.3), True, True, device="cuda")


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=cuda)])
def test_relay_and_evidence_on_a_conjugate_model(device):
    mean, variance, result = torch.zeros(2), 100.0, None
    for y in ([1.0, -2.0], [0.2, -1.0], [1.5, -1.2]):
        data, options = {"y": tensor(y), "noise": 0.5}, {"local": ["shifted"], "seed": 0}
        options |= {"num_draws": 20_000, "device": device}
        stage = (flagtorch.update, result) if result else (flagtorch.fit,)
        result = stage[0](*stage[1:], offset_model, data, **options)
        evidence = dist.Normal(mean, (variance + 0.5) ** 0.5).log_prob(data["y"]).sum()
        gain = variance / (variance + 0.5)
        mean, variance = mean + gain * (data["y"] - mean), gain * 0.5
        assert abs(result.report.log_evidence - evidence) < 0.1
        assert result.report.effective_size > 0.5 * len(result)
        assert_moments(result["x"].cpu(), mean, variance, size_of(result))
    assert result.names == ("x",) and result.device.type == device
    assert result.report.verdict == "ok"


def test_fit_from_a_prior_100000_times_wider():
    result = flagtorch.fit(location_model, {"y": Y, "noise": 1e-4}, num_draws=10_000, seed=0)
    assert_moments(result["x"], Y, 1e-8, size_of(result))


@pytest.mark.slow
def test_fit_gets_down_the_funnel_of_a_small_regression():
    X = cases.randn(16, 6)
    y = X @ cases.randn(6) + cases.randn(16)
    result = flagtorch.fit(cases.regression_model, {"X": X, "y": y}, num_draws=10_000, seed=0)
    exact = cases.flat_regression_draws(X, y, 400_000)["sigma"].log()
    assert_moments(result["sigma"].log(), exact.mean(), exact.var(), size_of(result))


def test_informative_data_are_tempered(standard):
    data = {"y": Y, "noise": 0.002}
    result = flagtorch.update(standard, location_model, data, num_draws=10_000, seed=0)
    assert_moments(result["x"], Y, 0.002**2, worth(result.report))


def test_separated_modes_keep_their_weights():
    draws = torch.cat([0.2 * torch.randn(6000) - 4, 0.2 * torch.randn(14_000) + 4])
    prior = Reservoir.from_draws({"x": draws[:, None]})
    result = flagtorch.update(prior, location_model, {"y": tensor([-1.0]), "noise": 3.0}, seed=0)
    odds = 3 / 7 * math.exp((25 - 9) / (2 * 9.04))
    share = odds / (1 + odds)
    left = (result["x"] < 0).double().mean()
    assert abs(left - share) < 4.5 * (share * (1 - share) / size_of(result)) ** 0.5
    assert result.report.verdict == "ok"


def test_many_locals_use_gradients():
    def model(y):
        x = pyro.sample("x", dist.Normal(0, 10))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("u", dist.Normal(x, 1)), 1), obs=y)

    y, prior = torch.randn(40).double() * 1.4, Reservoir.from_draws({"x": torch.randn(20_000)})
    sampler = GraphSampler(1.0, chains=512, warmup=10)
    result = flagtorch.update(
        prior, model, {"y": y}, local="u", sampler=sampler, num_draws=15_000, seed=0
    )
    assert "local hamiltonian" in result.report.settings["moves"]
    assert_moments(result["x"], y.sum() / 42, 1 / 21, size_of(result))


@pytest.mark.parametrize("hook", [False, True])
def test_discrete_locals(hook):
    y = tensor([0.3, 2.5, 1.4])

    def model(y):
        x = pyro.sample("x", dist.Normal(0, 1))
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Categorical(torch.tensor([0.7, 0.3])))
            pyro.sample("y", dist.Normal(x + torch.tensor([0.0, 2.0])[z], 1), obs=y)

    def log_joint(x):
        return (
            dist.Normal(x[:, None, None] + tensor([0, 2]), 1).log_prob(y[:, None])
            + tensor([0.7, 0.3]).log()
        )

    gibbs = {"z": lambda values: dist.Categorical(logits=log_joint(values["x"])).sample()}
    prior = Reservoir.from_draws({"x": torch.randn(20_000)})
    result = flagtorch.update(
        prior, model, {"y": y}, local=["z"], gibbs=gibbs if hook else None, seed=0
    )
    grid = torch.linspace(-6, 6, 2001).double()
    mass = (log_joint(grid).logsumexp(2).sum(1) - grid**2 / 2).softmax(0)
    assert_moments(result["x"], mass @ grid, mass @ (grid - mass @ grid) ** 2, size_of(result))
    assert ("gibbs" in result.report.settings["moves"]) == hook


def test_a_seed_fixes_the_draws_and_global_state_is_untouched(standard):
    def run(seed):
        data = {"y": Y, "noise": 1.0}
        graph = KnnGraph(4, embedding=flagtorch.RandomProjection(1))
        return flagtorch.update(
            standard, offset_model, data, local=["shifted"], graph=graph, num_draws=1000, seed=seed
        )["x"]

    def state():
        validation = torch.distributions.Distribution._validate_args, dist.is_validation_enabled()
        settings = torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads()
        return torch.get_rng_state().tolist(), validation, settings, list(pyro.get_param_store())

    before = state()
    assert torch.equal(run(1), run(1)) and not torch.equal(run(1), run(None))
    assert state() == before
