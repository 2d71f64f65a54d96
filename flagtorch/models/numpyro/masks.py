"""What a mask on a latent site means, found from NumPyro's own log density.

A masked element has no density in NumPyro. If nothing else depends on it, as under `obs_mask` or in
padded rows, it may be given its distribution back, which integrates to 1. Otherwise the mask stays.
"""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import torch
from torch import Tensor

from flagtorch.batching.batched import PROBES, agree
from flagtorch.errors import FlagtorchError
from flagtorch.models.foreign.program import Values
from flagtorch.models.numpyro import sites
from flagtorch.models.numpyro.compiled import Traced
from flagtorch.numerics.random import Random
from flagtorch.variables.layout import Variable

MOST_STEPS = 10  # a discrete variable is tried at most so far above its least value


def own_terms(found: Mapping[str, sites.Message]) -> dict[Any, Any]:
    """Return each site's log density as NumPyro computes it, and which of its events are masked."""
    results = {}
    for name, site in found.items():
        if site["type"] == "sample":
            scale = 1.0 if site["scale"] is None else site["scale"]
            results[name, "own"] = scale * site["fn"].log_prob(site["value"])
            results[name, "masked"] = ~jnp.broadcast_to(sites.mask_of(site), sites.events_of(site))
    return results


class Masks:
    """Tests whether a model uses the masked elements of its latent sites.

    `traced` is `own_terms` as a function of the unconstrained values of `variables`.
    """

    def __init__(self, traced: Traced, variables: Mapping[str, Variable], device: torch.device):
        self.keys, self.variables = list(traced.results), variables
        self.function, self.rng = traced.function(self.keys), Random(0, device)

    def _at(self, raw: Values) -> dict[Any, Tensor]:
        return dict(zip(self.keys, self.function(raw), strict=True))

    def _any_value(self, variable: Variable) -> Tensor:
        uniform = self.rng.uniform(max(1, torch.Size(variable.raw_shape).numel()))
        if variable.bounds is None:
            return (2 * uniform - 1).view(variable.raw_shape)
        low, high = variable.bounds
        steps = (high - low).clamp(max=MOST_STEPS) + 1
        return (low + (uniform * steps).floor()).view(variable.raw_shape)

    def _is_used(self, name: str, raw: Values) -> bool:
        before, variable = self._at(raw), self.variables[name]
        masked = before[name, "masked"].bool()[(..., *[None] * variable.event_dim)]
        other = self._any_value(variable)
        if variable.bounds is not None:  # which must not be the same by chance
            low, high = (end.view(variable.raw_shape) for end in variable.bounds)
            following = (raw[name] + 1).where(raw[name] < high, low)
            other = other.where(other != raw[name], following)
        after = self._at({**raw, name: other.where(masked, raw[name])})
        terms = (key for key in self.keys if key[1] == "own")
        return not all(before[key].allclose(after[key], 1e-12, 0, True) for key in terms)

    def unused(self, names: Collection[str]) -> set[str]:
        """Return the sites on whose masked elements no density depends, at a few random values."""
        draws = [{n: self._any_value(v) for n, v in self.variables.items()} for _ in range(PROBES)]
        return {name for name in names if not any(self._is_used(name, raw) for raw in draws)}

    def check(self, raw: Values, unused: Collection[str], sampled: Mapping[str, Tensor]) -> None:
        """Raise if the sampled density of a masked site disagrees with NumPyro's own at `raw`.

        `sampled` has each masked site's terms in the chains' target density.
        """
        own = self._at(raw)
        for name, terms in sampled.items():
            counted = terms.where(own[name, "masked"] == 0, 0.0) if name in unused else terms
            same = agree(counted.sum(), own[name, "own"].sum())
            if not same or (name in unused and self._is_used(name, raw)):
                raise FlagtorchError(
                    f"At the posterior, the density under the mask of {name!r} disagrees with "
                    "NumPyro's own. Give every element a prior, and mask only the observed site."
                )
