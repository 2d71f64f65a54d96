"""The paper's hierarchical model for GLOBEM (Section 5.2), and its pooled posterior."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

import flagtorch
from experiments import reference

SCALES = [1.5] + [0.75] * 16 + [0.5]
MEANS = [0.0] * 17 + [math.log(0.75)]


def shared_variables() -> tuple[Tensor, Tensor]:
    beta = pyro.sample("beta", dist.Normal(0, torch.tensor(SCALES[:17])).to_event(1))
    return beta, pyro.sample("eta", dist.Normal(MEANS[17], SCALES[17])).exp()


def quadrature_model(X: Tensor, y: Tensor) -> None:
    beta, tau = shared_variables()
    sign, logits = 2 * y - 1, X @ beta

    def given_intercept(b: Tensor) -> Tensor:
        return logsigmoid(sign[:, None] * (logits[:, None] + b)).sum(0)

    pyro.factor("y", flagtorch.gauss_hermite(given_intercept, scale=tau, points=25))


def local_model(X: Tensor, y: Tensor) -> None:
    beta, tau = shared_variables()
    b = pyro.sample("b", dist.Normal(0, tau))
    with pyro.plate("assessments", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=X @ beta + b), obs=y)


def pooled_chains(holders: list[dict[str, Tensor]], draws: int, seed: int) -> Tensor:
    """[chains, draws, 18], with the likelihood written out again and no kernel."""
    nodes, weights = (torch.tensor(a) for a in np.polynomial.hermite.hermgauss(25))
    X, sign = torch.cat([h["X"] for h in holders]), torch.cat([2 * h["y"] - 1 for h in holders])
    owner = torch.block_diag(*(torch.ones(1, len(h["y"])) for h in holders)).float()
    offsets = (sign[:, None] * nodes * 2**0.5).float()
    means, scales, log_weights = torch.tensor(MEANS), torch.tensor(SCALES), weights.log().float()

    def log_density(theta: Tensor) -> Tensor:
        parts = []
        for part in theta.split(125):
            logits, tau = (part[:, :17] @ X.T * sign).float(), part[:, 17].exp().float()
            rows = logsigmoid(torch.addcmul(logits[:, :, None], tau[:, None, None], offsets))
            parts.append((owner @ rows + log_weights).clamp(min=-70).exp().sum(2).log().sum(1))
        return torch.cat(parts) - 0.5 * ((theta - means) / scales).square().sum(1)

    return reference.metropolis(log_density, means, draws, seed, thin=2)
