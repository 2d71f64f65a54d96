"""A portable prior inside a NumPyro model."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from flagtorch.models.foreign import symbolic
from flagtorch.models.portable import Portable


def sample(prior: Portable, name: str) -> dict[str, Any]:
    mixture = symbolic.standardised(prior)
    weights, means, factors = map(jnp.asarray, mixture[:3])
    parts = dist.MultivariateNormal(means, scale_tril=factors)
    x = numpyro.sample(name, dist.MixtureSameFamily(dist.Categorical(weights), parts))
    found = symbolic.variables(jnp, prior, mixture, x)
    return {variable: numpyro.deterministic(variable, value) for variable, value in found.items()}
