"""What each part does to the result: its weight, its conflict with the rest, and its absence."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.combining.product import SiteProduct
from flagtorch.combining.sites import Site
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.reservoir.lineage import FIRST_ORDER

GRADIENT_DRAWS = (2000, 8)  # at least, and for each column
# A direction counts where the part has such a share of the information: at least this much of its
# greatest, and not so nearly all that the rest say nothing.
LEAST_SHARE, MOST_SHARE = 0.1, 0.98
FIT_NOISE = 4.0  # times sqrt(d / n), the share that the noise of a fit to n draws can feign
WEIGHT_DRAWS, LEAST_WEIGHTS = 20_000, 0.05  # the share of them that must count, for reweighting
TRUNCATED = 0.001  # the share of the weights that is cut down, or one far draw could move a row
EVEN_WEIGHTS = 0.5  # that share at the power from which the first order is taken
MOST_RERUNS, RERUN_COLUMNS = 8, 32  # so that the time stays linear in the number of parts


class Conflict(NamedTuple):
    weight: float  # the part's share of the information, averaged over the directions
    conflict: float  # a chi-squared
    freedom: int
    p_value: float


def conflict(product: SiteProduct, site: Site, points: Tensor) -> Conflict:
    """A score test at the combined posterior, in coordinates that whiten it.

    Along a direction in which the site has the share h of the curvature, its mean slope has the
    variance h (1 - h) if the parts agree. For one parameter this is the squared deleted residual of
    a meta-analysis (Viechtbauer and Cheung, 2010).
    """
    count = max(GRADIENT_DRAWS[0], GRADIENT_DRAWS[1] * len(site.columns))
    points = points[:: max(1, len(points) // count)]
    slopes = linalg.gradient_of(partial(product.log_site, site), points)[:, site.columns]
    own = points[:, site.columns]
    mean, covariance = linalg.moments(own)
    factor = linalg.cholesky(covariance)
    slopes = slopes.nan_to_num(0.0, 0.0, 0.0) @ factor
    curvature = -linalg.whiten(own, mean, factor).T @ slopes / len(own)
    shares, directions = torch.linalg.eigh((curvature + curvature.T) / 2)
    narrowing = float((covariance.diag() / site.draws.even_points(len(own)).var(0)).mean())
    of_fit = 0.0 if site.exact else narrowing * math.sqrt(len(mean) / site.draws.effective)
    noise = max(-2 * float(shares[0]), LEAST_SHARE * float(shares[-1]), FIT_NOISE * of_fit, 1e-4)
    counted = (shares > noise) & (shares < MOST_SHARE)
    squares, variances = (slopes.mean(0) @ directions).square(), shares * (1 - shares)
    total, freedom = (squares / variances)[counted].sum(), int(counted.sum())
    # In a hierarchy the data themselves raise one direction out of many slight ones, and alone it
    # would feign a conflict. So those count together, with Satterthwaite's degrees of freedom.
    if (slight := variances[shares <= noise]).sum() > noise:
        more = max(1, round(float(slight.sum() ** 2 / slight.square().sum())))
        total, freedom = (
            total + more * squares[shares <= noise].sum() / slight.sum(),
            freedom + more,
        )
    chance = torch.special.gammaincc(total.new_tensor(freedom / 2), total / 2) if freedom else 1.0
    weight = shares.clamp(0, 1).sum() / points.shape[1]
    return Conflict(float(weight), float(total), freedom, float(chance))


@dataclass(frozen=True, kw_only=True)
class LeftOut:
    """Draws without a part. If `power` is under 1, only that much of the part is gone."""

    points: Tensor
    weights: Tensor | None
    power: float = 1.0
    by: str


class Removals:
    """By reweighting where that keeps enough draws; else by new chains, or to first order."""

    def __init__(self, product: SiteProduct, points: Tensor, rng: Random) -> None:
        self.product, self.rng = product, rng
        self.points = points[:: max(1, len(points) // WEIGHT_DRAWS)]
        self.logs = {site: -product.log_site(site, self.points) for site in product.sites}
        self.kept = {site: Weights(logs).relative_size for site, logs in self.logs.items()}
        few = points.shape[1] <= RERUN_COLUMNS
        self.rerun = sorted(self.kept, key=self.kept.__getitem__)[: MOST_RERUNS * few]

    def without(self, site: Site) -> LeftOut:
        logs, power = self.logs[site], 1.0
        if self.kept[site] > LEAST_WEIGHTS:
            weights = logs.clamp(max=logs.quantile(1 - TRUNCATED)).softmax(0)
            return LeftOut(points=self.points, weights=weights, by="reweighting")
        if site in self.rerun:
            if (points := self.product.without(site).particles(self.rng)) is not None:
                return LeftOut(points=points, weights=None, by="chains")
            self.rerun = []  # the others would be as slow
        while power > 1e-6 and not Weights(power * logs).relative_size > EVEN_WEIGHTS:
            power *= 0.7
        weights = (power * logs).softmax(0)
        return LeftOut(points=self.points, weights=weights, power=power, by=FIRST_ORDER)
