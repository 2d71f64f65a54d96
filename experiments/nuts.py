"""NumPyro's NUTS, for the draws that a user would bring and for pooled references."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

CHAINS = 4


class Sampled(NamedTuple):
    draws: dict[str, Tensor]
    log_density: Tensor | None = None
    chains: Tensor | None = None


def in_jax(data: dict[str, Any]) -> dict[str, Any]:
    from jax.numpy import asarray

    return {n: asarray(v.numpy()) if isinstance(v, Tensor) else v for n, v in data.items()}


def nuts(
    model: Callable[..., Any],
    data: dict[str, Any],
    draws: int,
    seed: int,
    start: dict[str, Any] | None = None,
    dense_mass: bool = True,
    acceptance: float = 0.9,
) -> Sampled:
    """`model` takes a sampling function, the distributions and the array library, then `data`."""
    import jax
    import numpyro

    numpyro.enable_x64()
    arrays = in_jax(data)
    kernel = numpyro.infer.NUTS(
        lambda: model(numpyro.sample, numpyro.distributions, jax.numpy, **arrays),
        dense_mass=dense_mass,
        init_strategy=numpyro.infer.init_to_value(values=start or {}),
        target_accept_prob=acceptance,
    )
    run = numpyro.infer.MCMC(
        kernel,
        num_warmup=1000,
        num_samples=draws // CHAINS,
        num_chains=CHAINS,
        chain_method=lambda chain: partial(jax.lax.map, chain),  # in turn, compiled once
        progress_bar=False,
    )
    run.run(jax.random.key(seed), extra_fields=["potential_energy"])
    return Sampled(
        {name: torch.tensor(np.array(values)) for name, values in run.get_samples().items()},
        -torch.tensor(np.array(run.get_extra_fields()["potential_energy"])),
        torch.arange(CHAINS).repeat_interleave(draws // CHAINS),
    )
