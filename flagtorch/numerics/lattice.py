"""Randomly shifted lattice rules for integrands that are close to a standard normal density.

Each rule's estimate is unbiased (Cranley and Patterson, "Randomization of Number Theoretic Methods
for Multiple Integration", 1976). Nodes that are wider than the integrand make it vanish smoothly at
the edge of the unit cube, and then a few give several digits.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flagtorch.numerics.gaussians import LOG_SQRT_2PI
from flagtorch.numerics.random import Random

EDGE = 1e-12  # nodes are kept so far inside the unit cube, so that none maps to infinity


@cache
def _korobov(points: int, dim: int) -> np.ndarray:
    """Return the Korobov lattice k (1, g, g^2, ...) / points with the least P2 figure of merit."""
    k = np.arange(points)[:, None]
    generators = ([pow(g, j, points) for j in range(dim)] for g in range(1, points // 2 + 2))
    lattices = (k * np.array(generator, int) % points / points for generator in generators)
    return min(lattices, key=lambda x: (1 + 2 * np.pi**2 * (x * x - x + 1 / 6)).prod(1).sum())


class Rule(NamedTuple):
    """A rule with nodes stretch * sinh(tail * z) / tail, for normal quantiles z of the lattice."""

    points: int
    stretch: float = 1.0
    tail: float = 0.0

    def shifted(self, sets: int, dim: int, count: int, rng: Random) -> tuple[Tensor, Tensor]:
        """Return nodes [sets, points, dim, count] and log weights, shifted for each integrand.

        >>> nodes, log_weights = Rule(8, 2.0).shifted(1, 1, 1, Random(0))
        >>> round(float((log_weights - nodes[:, :, 0] ** 2 / 2).exp().sum()), 2)  # sqrt(2 pi)
        2.51
        """
        lattice = torch.tensor(_korobov(self.points, dim), device=rng.device)
        cube = (lattice[:, :, None] + rng.uniform(sets, 1, dim, count)).frac_()
        z = torch.special.ndtri(cube.clamp_(EDGE, 1 - EDGE))
        log_dets = 0.5 * z * z + (LOG_SQRT_2PI + np.log(self.stretch))
        if self.tail:
            log_dets, z = log_dets + (self.tail * z).cosh().log(), (self.tail * z).sinh()
        nodes = z * (self.stretch / (self.tail or 1))
        return nodes, log_dets.sum(2) - np.log(self.points)
