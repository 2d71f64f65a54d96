"""The parts of the two-sample test, against their plain forms."""

import pyro.distributions as dist
import pytest
import torch
from scipy.stats import ks_2samp

from experiments.cases import randn
from flagtorch.models.pyro.densities import some_log_probs
from flagtorch.verdict.fidelity import distances

SITES = {
    "bernoulli": lambda x: dist.Bernoulli(logits=x),
    "a shared scale": lambda x: dist.Normal(x, 2.0),
    "nested": lambda x: dist.Beta(x.exp(), 2.0),
    "categorical": lambda x: dist.Categorical(logits=torch.stack([x, -x, 0 * x], -1)),
    "with events": lambda x: dist.Dirichlet(torch.stack([x, -x], -1).exp()),
    "transformed": lambda x: dist.TransformedDistribution(
        dist.Normal(0 * x, 1), dist.transforms.AffineTransform(x, 2.0)
    ),
    "inflated": lambda x: dist.ZeroInflatedPoisson(x.exp(), gate=x.sigmoid()),
}


@pytest.mark.parametrize("shape", [(5,), (100,), (10, 7)])
@pytest.mark.parametrize("name", SITES)
def test_some_rows_have_the_values_that_they_have_among_all(name, shape):
    torch.manual_seed(0)
    site = SITES[name](randn(*shape))
    value = site.sample()
    every = site.log_prob(value).flatten()
    assert torch.allclose(some_log_probs(site, value, 8), every[:: -(-len(every) // 8)])


@pytest.mark.parametrize("digits", [0, 1, 9])
def test_distances_are_those_of_scipy_with_ties_too(digits):
    torch.manual_seed(digits)
    a, b = randn(300, 4).round(decimals=digits), (0.2 + randn(170, 4)).round(decimals=digits)
    a[:, 0], b[:, 0] = 1, 1
    assert distances(a, b).numpy() == pytest.approx(ks_2samp(a, b).statistic, abs=1e-6)
