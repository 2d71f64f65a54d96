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


def nuts(model: Callable[..., Any], data: dict[str, Any], draws: int, seed: int) -> Sampled:
    """`model` takes a sampling function, the distributions and the array library, then `data`."""
    import jax
    import numpyro

    numpyro.enable_x64()
    arrays = {
        n: jax.numpy.asarray(v.numpy()) if isinstance(v, Tensor) else v for n, v in data.items()
    }
    kernel = numpyro.infer.NUTS(
        lambda: model(numpyro.sample, numpyro.distributions, jax.numpy, **arrays),
        dense_mass=True,
        target_accept_prob=0.9,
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
