"""Sound priors, from a sampler whose output may not be."""

import random
from dataclasses import replace

import torch

from experiments.cases import randn
from experiments.problems.parts import Measurements, Mixture, Problem, log_uniform


def _measured(prior: Mixture, count: int) -> Problem:
    return prior.problem(count, Measurements.of(prior.sample(1)[0], log_uniform(0.4, 3), 1))


def unconverged(count: int) -> Problem:
    """Autoregressive chains: sound, slow, with one astray or too narrow, or with their warm-up."""
    dim, chains = random.choice([1, 2, 4, 8]), random.choice([2, 4, 4, 8])
    prior, length = Mixture.gaussian(dim), max(count // chains, 100)
    fault = random.choice(["none", "slow", "astray", "narrow", "warm-up"])
    memory = 1 - (log_uniform(0.002, 0.1) if fault == "slow" else random.uniform(0.3, 1))
    white = randn(chains, length, dim)
    for step in range(1, length):
        white[:, step] = memory * white[:, step - 1] + (1 - memory**2) ** 0.5 * white[:, step]
    if fault == "astray":
        white[0, :, 0] += log_uniform(0.3, 6)
    if fault == "narrow":
        white[: chains // 2] *= log_uniform(0.1, 0.8)
    if fault == "warm-up":
        fading = (-torch.arange(length) / length / log_uniform(0.02, 0.3)).exp()
        white += log_uniform(1, 8) * randn(chains, 1, dim) * fading[:, None]
    draws = white.flatten(0, 1) @ torch.linalg.cholesky(prior.covariances[0]).T
    numbers = torch.arange(chains).repeat_interleave(length)
    return replace(_measured(prior, 1), draws={"x": draws}, chains=numbers)


def wrong_density(count: int) -> Problem:
    """Exact draws, with log densities that are right one time in six."""
    dim = random.choice([1, 2, 4, 8, 16])
    prior = Mixture.gaussian(dim)
    problem = _measured(prior, min(count, 10_000))
    x = problem.draws["x"]
    densities = {
        "right": lambda: prior.log_prob(x),
        "tempered": lambda: prior.log_prob(x) * log_uniform(0.4, 2.5),
        "shifted": lambda: prior.log_prob(x) + log_uniform(0.05, 2) * x[:, 0],
        "shuffled": lambda: prior.log_prob(x).roll(1),
        "with locals": lambda: prior.log_prob(x) - randn(len(x), 5).square().sum(1) / 2,
        "another model's": lambda: Mixture.gaussian(dim).log_prob(x),
    }
    return replace(problem, log_density=random.choice(list(densities.values()))())
