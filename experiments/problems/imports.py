"""Sound priors, from a sampler whose output may not be."""

import random
from dataclasses import replace

import torch

from experiments.cases import randn
from experiments.nuts import Sampled
from experiments.problems.parts import Measurements, Mixture, Problem, log_uniform, of_x


def _measured(prior: Mixture, count: int) -> Problem:
    return prior.problem(count, Measurements.of(prior.sample(1)[0], log_uniform(0.4, 3), 1))


def unconverged(count: int) -> Problem:
    """Autoregressive chains: sound, slow, with one astray or too narrow, or with their warm-up."""
    dim, chains = random.choice([1, 2, 4, 8]), random.choice([2, 4, 4, 8])
    prior = Mixture.gaussian(dim)
    fault = random.choice(["none", "slow", "astray", "narrow", "warm-up"])
    memory = 1 - (log_uniform(0.002, 0.1) if fault == "slow" else random.uniform(0.3, 1))
    offset, scale = log_uniform(0.3, 6), log_uniform(0.1, 0.8)
    start, warm_up = log_uniform(1, 8) * randn(chains, 1, dim), log_uniform(0.02, 0.3)

    def old(count: int) -> Sampled:
        white = randn(chains, length := max(count // chains, 100), dim)
        for step in range(1, length):
            white[:, step] = memory * white[:, step - 1] + (1 - memory**2) ** 0.5 * white[:, step]
        if fault == "astray":
            white[0, :, 0] += offset
        if fault == "narrow":
            white[: chains // 2] *= scale
        if fault == "warm-up":
            white += start * (-torch.arange(length) / length / warm_up).exp()[:, None]
        draws = white.flatten(0, 1) @ torch.linalg.cholesky(prior.covariances[0]).T
        return Sampled({"x": draws}, None, torch.arange(chains).repeat_interleave(length))

    return replace(_measured(prior, count), old=old)


def wrong_density(count: int) -> Problem:
    """Exact draws, with log densities that are right one time in six."""
    dim, power, slope = random.choice([1, 2, 4, 8, 16]), log_uniform(0.4, 2.5), log_uniform(0.05, 2)
    prior, other = Mixture.gaussian(dim), Mixture.gaussian(dim)
    densities = {
        "right": prior.log_prob,
        "tempered": lambda x: prior.log_prob(x) * power,
        "shifted": lambda x: prior.log_prob(x) + slope * x[:, 0],
        "shuffled": lambda x: prior.log_prob(x).roll(1),
        "with locals": lambda x: prior.log_prob(x) - randn(len(x), 5).square().sum(1) / 2,
        "another model's": other.log_prob,
    }
    density = random.choice(list(densities.values()))

    def old(count: int) -> Sampled:
        x = prior.sample(count)
        return Sampled({"x": x}, density(x))

    return replace(_measured(prior, min(count, 10_000)), old=old)


def rounded(count: int) -> Problem:
    """Draws that were written with too few decimals, in steps of up to twice their spread."""
    prior = Mixture.gaussian(dim := random.choice([1, 2, 4, 8]))
    scale = torch.tensor([1 / log_uniform(0.05, 2) for _ in range(dim)]) / 10
    prior = Mixture(prior.logits, 10 * randn(1, dim), prior.covariances * scale.outer(scale))
    seen = Measurements.of(prior.sample(1)[0], float(scale.min()) * log_uniform(0.1, 3), 1)
    old = of_x(lambda count: prior.sample(count).round(decimals=1))
    return replace(prior.problem(count, seen), old=old)
