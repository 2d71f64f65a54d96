"""NUTS from Pyro and NumPyro, timed on the same problems. Needs the benchmarks extra."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from experiments import common, globem_model
from experiments.nuts import in_jax
from experiments.opioid_setup import BANDWIDTH
from flagtorch import Reservoir


@dataclass(frozen=True)
class Runs:
    draws: Tensor  # [runs, draws, d]
    setup_seconds: float  # compilation and warm-up, once
    run_seconds: float

    def size(self, capped: bool = False, worst: bool = False) -> float:
        """One run's effective size: the lesser from the spread of means and of variances.

        It is the harmonic mean over the parameters, or the least. The cap is the run's draws.
        """
        white = (self.draws - self.draws.mean((0, 1))) / self.draws.std((0, 1))
        spreads = torch.stack([f.mean(1).var(0) / f.var((0, 1)) for f in (white, white.square())])
        size = 1 / float((spreads if worst else spreads.mean(1)).max())
        return min(size, self.draws.shape[1]) if capped else size

    def rate(self, draws: int, capped: bool = False, worst: bool = False) -> float:
        """Effective draws a second over a run of `draws`, which shares out the set-up fairly."""
        times = draws / self.draws.shape[1]
        return times * self.size(capped, worst) / (self.setup_seconds + times * self.run_seconds)


def repeated(runs: int, stage: Callable[[int], Reservoir]) -> Runs:
    results, seconds = zip(*(common.timed(stage, seed) for seed in range(runs)), strict=True)
    return Runs(torch.stack([r.matrix() for r in results]), 0.0, statistics.mean(seconds))


def pyro_nuts(
    anchors: Tensor, log_likelihood: Callable[[Tensor], Tensor], runs: int, draws: int
) -> Runs:
    def potential(values: dict[str, Tensor]) -> Tensor:
        beta = values["beta"]
        prior = (-0.5 * ((beta - anchors) / BANDWIDTH).square().sum(1)).logsumexp(0)
        return -prior - log_likelihood(beta[None])[0]

    marks = {}

    def note(kernel: Any, samples: Any, stage: str, index: int) -> None:
        marks[stage] = time.perf_counter()

    kernel, start = pyro.infer.NUTS(potential_fn=potential, full_mass=True), time.perf_counter()
    options = {
        "initial_params": {"beta": anchors.mean(0)},
        "hook_fn": note,
        "disable_progbar": True,
    }
    mcmc = pyro.infer.MCMC(kernel, runs * draws, 150, **options)
    mcmc.run()
    found = mcmc.get_samples()["beta"].view(runs, draws, -1)
    return Runs(found, marks["Warmup"] - start, (marks["Sample"] - marks["Warmup"]) / runs)


def _numpyro(log_density: Callable[[Any], Any], start: Tensor, runs: int, draws: int) -> Runs:
    from numpyro.infer import NUTS

    kernel = NUTS(potential_fn=lambda x: -log_density(x), dense_mass=True)
    return _stretches(kernel, start.float().numpy(), lambda z: z, runs, draws)


def numpyro_model(
    model: Callable[..., Any], data: dict[str, Any], names: list[str], runs: int, draws: int
) -> Runs:
    """With NumPyro's defaults. `names` are the scalar sites to keep."""
    import jax
    from numpyro.infer import NUTS

    kernel = NUTS(partial(model, **in_jax(data)))

    def kept(z: Any) -> Any:
        values = kernel.postprocess_fn((), {})(z)
        return jax.numpy.stack([values[name] for name in names])

    return _stretches(kernel, None, kept, runs, draws)


def _stretches(kernel: Any, start: Any, kept: Callable[[Any], Any], runs: int, draws: int) -> Runs:
    """Stretches of one chain stand for repeated runs. The sampling loop is compiled once."""
    import jax

    began = time.perf_counter()
    state = kernel.init(jax.random.PRNGKey(0), draws, start, (), {})

    @jax.jit
    def stretch(state: Any) -> Any:
        return jax.lax.scan(
            lambda s, _: (s := kernel.sample(s, (), {}), kept(s.z)), state, length=draws
        )

    state = jax.block_until_ready(stretch(state))[0]
    warm, parts = time.perf_counter(), []
    for _ in range(runs):
        state, part = stretch(state)
        parts.append(np.array(part))
    return Runs(
        torch.tensor(np.stack(parts)).double(), warm - began, (time.perf_counter() - warm) / runs
    )


def numpyro_opioid(
    anchors: Tensor, data: dict[str, Tensor], gaussian: bool, runs: int, draws: int
) -> Runs:
    import jax

    signed, points = (
        t.float().numpy() for t in (data["X"] * (2 * data["y"] - 1)[:, None], anchors)
    )
    mean, precision = points.mean(0), np.linalg.inv(np.cov(points.T))

    def log_density(beta: Any) -> Any:
        if gaussian:
            prior = -0.5 * (beta - mean) @ precision @ (beta - mean)
        else:
            prior = jax.nn.logsumexp(-0.5 * (((beta - points) / BANDWIDTH) ** 2).sum(1))
        return prior + jax.nn.log_sigmoid(signed @ beta).sum()

    return _numpyro(log_density, anchors.mean(0), runs, draws)


def numpyro_globem(holders: list[dict[str, Tensor]], runs: int, draws: int) -> Runs:
    import jax

    X, y = (torch.stack([h[key] for h in holders]).float().numpy() for key in "Xy")
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    means, scales = np.array(globem_model.MEANS), np.array(globem_model.SCALES)

    def log_density(theta: Any) -> Any:
        logits = (X @ theta[:17])[..., None] + jax.numpy.exp(theta[17]) * nodes
        given = jax.nn.log_sigmoid((2 * y - 1)[..., None] * logits).sum(1) + np.log(weights)
        return jax.nn.logsumexp(given, 1).sum() - 0.5 * (((theta - means) / scales) ** 2).sum()

    return _numpyro(log_density, torch.tensor(means), runs, draws)
