"""A Pyro model's likelihood, as a function of its data too."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from flagtorch.models.opening import TorchLikelihood
from flagtorch.models.pyro.coordinates import Coordinates
from flagtorch.models.pyro.densities import each_log_prob, support_of
from flagtorch.models.pyro.execution import BoundModel, Site
from flagtorch.synthetic.likelihood import Bounds
from flagtorch.variables.supports import base_of


def opened(
    coordinates: Coordinates, program_in: Callable[[torch.dtype], BoundModel], sites: Sequence[Site]
) -> TorchLikelihood:
    """`sites` are the observed ones of any run."""

    programs = {dtype: program_in(dtype) for dtype in (torch.float64, torch.float32)}

    def run(
        raw: Mapping[str, Tensor], observed: Sequence[Tensor], dtype: torch.dtype
    ) -> list[Tensor]:
        with programs[dtype].context():
            found = coordinates.run(programs[dtype], raw)[1].values()
            return [
                each_log_prob(site["fn"], value, site["scale"], site["mask"], False, True)
                for site, value in zip(found, observed, strict=True)
            ]

    observed = [site["value"].expand(_shape(site)).clone() for site in sites]
    bounds = [_bounds(site) for site in sites]
    return TorchLikelihood(run, coordinates.layout, coordinates.probes[0], observed, bounds)


def _shape(site: Site) -> torch.Size:
    return torch.broadcast_shapes(site["value"].shape, site["fn"].shape())


def _bounds(site: Site) -> Bounds:
    """Return the ends of the support that are plain numbers. The density shows any others."""
    support = support_of(site["fn"])
    if support is None or torch.distributions.constraints.is_dependent(support):
        return Bounds()
    base = base_of(support)
    if base is torch.distributions.constraints.boolean:
        return Bounds(0, 1, True)
    low, high = (getattr(base, end, None) for end in ("lower_bound", "upper_bound"))
    low, high = (end if isinstance(end, int | float) else None for end in (low, high))
    return Bounds(
        -math.inf if low is None else low, math.inf if high is None else high, base.is_discrete
    )
