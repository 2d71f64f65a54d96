import pyro
import pyro.distributions as dist
import pytest
import torch

from flagtorch import Reservoir


def normal_prior():
    pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))


def normal_model(y, noise):
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    pyro.sample("y", dist.Normal(x, noise).to_event(1), obs=y)


def exact(ys, noise, variance=1.0):
    """The mean and variance of x ~ Normal(0, variance), given these measurements."""
    precision = 1 / variance + len(ys) / noise**2
    return torch.tensor(ys).double().sum(0) / noise**2 / precision, torch.full((2,), 1 / precision)


def exact_part(y, noise, draws=4000, seed=0):
    mean, variance = exact([y], noise)
    noises = torch.randn(draws, 2, generator=torch.Generator().manual_seed(seed)).double()
    return Reservoir.from_draws({"x": mean + variance.sqrt() * noises})


YS = [[1.0, -0.5], [0.2, 0.4], [1.6, -1.2]]
# Each part's 4,000 draws add their noise, and further terms in its fit about as much again.
SIZE = 4000 / (2 * len(YS))


@pytest.fixture(scope="session")
def parts():
    return {
        name: exact_part(y, 1.0, seed=n) for n, (name, y) in enumerate(zip("abc", YS, strict=True))
    }


@pytest.fixture(scope="session")
def combined(parts):
    import flagtorch

    return flagtorch.combine(parts, normal_prior, num_draws=4000, seed=0)
