"""NumPyro's NUTS, for the draws that a user would bring and for pooled references."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

CHAINS, WARM_UP = 4, 150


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


def hmc(
    model: Callable[..., Any], data: dict[str, Any], shape: tuple[int, int], steps: int, seed: int
) -> Sampled:
    """Draw [chains, length] by Hamiltonian Monte Carlo with a unit mass, in single precision.

    It is for wide models of real variables, on which NUTS takes too long. A trajectory has up to
    twice `steps` leapfrog steps, and the first 150 adapt the step size.
    """
    import jax
    import numpyro
    from jax import numpy as jnp
    from jax.flatten_util import ravel_pytree

    chains, length = shape
    with jax.enable_x64(False):
        bound = partial(model, numpyro.sample, numpyro.distributions, jnp, **in_jax(data))
        found = numpyro.infer.util.initialize_model(jax.random.key(seed), bound)
        example, named = ravel_pytree(found.param_info.z)
        energy = jax.vmap(jax.value_and_grad(lambda x: found.potential_fn(named(x))))

        def transition(state: Any, given: Any) -> Any:
            (x, value, slope, size), (key, rate) = state, given
            keys = jax.random.split(key, 3)
            momentum = jax.random.normal(keys[0], x.shape)

            def leap(_: int, flight: Any) -> Any:
                half = flight[1] - size / 2 * flight[3]
                value, slope = energy(x := flight[0] + size * half)
                return x, half - size / 2 * slope, value, slope

            count = jax.random.randint(keys[1], (), 1, 2 * steps)
            end = jax.lax.fori_loop(0, count, leap, (x, momentum, value, slope))
            fall = value - end[2] + (momentum**2 - end[1] ** 2).sum(1) / 2
            chance = jnp.nan_to_num(jnp.exp(jnp.minimum(fall, 0)))
            take = jax.random.uniform(keys[2], chance.shape) < chance
            x, slope = (jnp.where(take[:, None], *pair) for pair in ((end[0], x), (end[3], slope)))
            value = jnp.where(take, end[2], value)
            return (x, value, slope, size * jnp.exp(rate * (chance.mean() - 0.85))), (x, value)

        first, rest = jax.random.split(jax.random.key(seed))
        x = 0.1 * jax.random.normal(first, (chains, len(example)))
        rates = jnp.concatenate([jnp.linspace(1.0, 0.05, WARM_UP), jnp.zeros(length)])
        given = jax.random.split(rest, len(rates)), rates
        seen = jax.lax.scan(transition, (x, *energy(x), jnp.float32(0.005)), given)[1]
        x, value = (jnp.swapaxes(part[WARM_UP:], 0, 1) for part in seen)
        draws = jax.vmap(named)(x.reshape(chains * length, -1))
    return Sampled(
        {name: torch.tensor(np.array(values)) for name, values in draws.items()},
        -torch.tensor(np.array(value)).flatten(),
        torch.arange(chains).repeat_interleave(length),
    )
