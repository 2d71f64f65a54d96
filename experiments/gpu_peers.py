"""BlackJAX's ChEES and NumPyro's vectorised NUTS, on JAX's default device, compilation counted."""

import os
import time
from multiprocessing import TimeoutError as Late
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch

from experiments.fit_cases import Fit
from experiments.fits import in_numpyro, worst_share

CHAINS, WARM_UP = 128, 500
PATIENCE = 30  # seconds for each, with the start of its process


def chees(case: Fit, each: int, key: Any) -> Any:
    """[chains, draws, columns], unconstrained. A monotone map does not change the ranks."""
    import blackjax
    import jax
    import optax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model

    start, warm, run = jax.random.split(key, 3)
    first, potential, *_ = initialize_model(start, in_numpyro(case))
    flat, unravel = ravel_pytree(first.z)

    def log_density(row: Any) -> Any:
        return -potential(unravel(row))

    rows = 0.1 * jax.random.normal(start, (CHAINS, len(flat)))
    adaptation = blackjax.chees_adaptation(log_density, CHAINS)
    (states, tuned), _ = adaptation.run(warm, rows, 0.01, optax.adam(0.025), WARM_UP)
    step = jax.vmap(blackjax.dynamic_hmc(log_density, **tuned).step)

    def advance(states: Any, key: Any) -> Any:
        states = step(jax.random.split(key, CHAINS), states)[0]
        return states, states.position

    return jax.lax.scan(advance, states, jax.random.split(run, each))[1].swapaxes(0, 1)


def vectorised_nuts(case: Fit, each: int, key: Any) -> Any:
    import jax
    from numpyro.infer import MCMC, NUTS

    lengths = {"num_warmup": WARM_UP, "num_samples": each, "num_chains": CHAINS}
    run = MCMC(NUTS(in_numpyro(case)), **lengths, chain_method="vectorized", progress_bar=False)
    run.run(key)
    parts = run.get_samples(group_by_chain=True).values()
    return jax.numpy.concatenate([part.reshape(CHAINS, each, -1) for part in parts], 2)


PEERS = {"BlackJAX's ChEES": chees, "NumPyro's NUTS": vectorised_nuts}


def _timed(name: str, case: Fit, draws: int, seed: int) -> str:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # torch is using the same GPU
    import jax

    start = time.perf_counter()
    found = np.array(PEERS[name](case, -(-draws // CHAINS), jax.random.key(seed)))
    seconds, rows = time.perf_counter() - start, torch.tensor(found).flatten(0, 1)
    return f"{worst_share(rows) * len(rows) / seconds:,.0f} ({jax.default_backend()})"


def rate(name: str, case: Fit, draws: int, seed: int) -> str:
    """Effective draws a second and the kind of device, from a process of its own."""
    with get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_timed, (name, case, draws, seed)).get(PATIENCE)
        except Late:
            return f"no answer in {PATIENCE} s"
        except ImportError as error:
            return f"{error.name} is not installed"
