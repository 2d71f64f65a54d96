"""Measure each part's weight, its conflict with the others, and the result without it."""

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

LEAST_GRADIENT_DRAWS, GRADIENT_DRAWS_PER_COLUMN = 2000, 8
# A direction is tested if the part's share of the information along it is over LEAST_SHARE times
# its greatest share, and under MOST_SHARE, beyond which the other parts say nothing.
LEAST_SHARE, MOST_SHARE = 0.1, 0.98
FIT_NOISE = 4.0  # times sqrt(d / n), the share that noise in a fit to n draws can explain
WEIGHT_DRAWS = 20_000
TRUNCATED = 0.001  # the fraction of the weights that is clipped, so that no far draw dominates


class Conflict(NamedTuple):
    weight: float  # the part's share of the information, averaged over the directions
    conflict: float  # a chi-squared statistic
    freedom: int
    p_value: float


def conflict(product: SiteProduct, site: Site, points: Tensor) -> Conflict:
    """Test whether a part conflicts with the others, by a score test at the combined posterior.

    The test uses coordinates that whiten that posterior. Along a direction in which the part has
    the share h of the curvature, the mean gradient of its log factor has variance h (1 - h) if the
    parts agree. For one parameter the statistic is the squared deleted residual of a meta-analysis
    (Viechtbauer and Cheung, 2010).
    """
    count = max(LEAST_GRADIENT_DRAWS, GRADIENT_DRAWS_PER_COLUMN * len(site.columns))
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
    # In a hierarchy the data themselves single out one of many directions with small shares, and
    # alone it would show a false conflict. So pool those, with Satterthwaite's degrees of freedom.
    if (slight := variances[shares <= noise]).sum() > noise:
        more = max(1, round(float(slight.sum() ** 2 / slight.square().sum())))
        total, freedom = (
            total + more * squares[shares <= noise].sum() / slight.sum(),
            freedom + more,
        )
    chance = torch.special.gammaincc(total.new_tensor(freedom / 2), total / 2) if freedom else 1.0
    weight = shares.clamp(0, 1).sum() / points.shape[1]
    others = torch.cat([site.columns[:0], *(s.columns for s in product.factors if s is not site)])
    if product.space.unheld.any() and not torch.isin(site.columns, others).all():
        return Conflict(float(weight), 0.0, 0, 1.0)  # the population's spread takes up differences
    return Conflict(float(weight), float(total), freedom, float(chance))


@dataclass(frozen=True, kw_only=True)
class LeftOut:
    """Draws of the posterior with a part's factor removed, or only that `power` of the factor."""

    points: Tensor
    weights: Tensor | None
    power: float = 1.0
    by: str


class Removals:
    """Gives the posterior without each part in turn.

    It reweights the draws where that keeps a large enough effective size. Otherwise it runs new
    chains or, failing that, removes a small power of the part, for a first-order estimate.
    """

    def __init__(self, product: SiteProduct, points: Tensor, rng: Random) -> None:
        self.product, self.rng, self.settings = product, rng, product.settings
        self.points = points[:: max(1, len(points) // WEIGHT_DRAWS)]
        self.logs = {site: -product.log_site(site, self.points) for site in product.sites}
        self.kept = {site: Weights(logs).relative_size for site, logs in self.logs.items()}
        few = points.shape[1] <= self.settings.rerun_columns
        self.rerun = sorted(self.kept, key=self.kept.__getitem__)[: self.settings.most_reruns * few]

    def without(self, site: Site) -> LeftOut:
        logs, power = self.logs[site], 1.0
        if self.kept[site] > self.settings.removal_share:
            weights = logs.clamp(max=logs.quantile(1 - TRUNCATED)).softmax(0)
            return LeftOut(points=self.points, weights=weights, by="reweighting")
        if site in self.rerun:
            if (points := self.product.without(site).particles(self.rng)) is not None:
                return LeftOut(points=points, weights=None, by="chains")
            self.rerun = []  # the others would be as slow
        while (
            power > 1e-6
            and not Weights(power * logs).relative_size > self.settings.first_order_share
        ):
            power *= 0.7
        weights = (power * logs).softmax(0)
        return LeftOut(points=self.points, weights=weights, power=power, by=FIRST_ORDER)
