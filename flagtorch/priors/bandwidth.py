"""Choose the bandwidth inside the regions.

A narrow kernel keeps detail that the regions miss, and lets more of the draws' noise through.
"""

from collections.abc import Callable

import torch

from flagtorch.numerics import linalg
from flagtorch.priors.kernels import Partition
from flagtorch.sampling.conjugate import ApproximatePosterior
from flagtorch.sampling.mixture import KernelMixture

BANDWIDTHS = (0.9, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1)
FLOOR = 0.85  # times n^(-1/(d+4)), so that the grid's next point below that rate is allowed
TRIAL_ANCHORS = 30_000  # a subsample on which each bandwidth is tried
LEAST_ANCHORS = 200  # that the update rests on; with fewer its own noise cannot be estimated
CHEAP_FRACTION = 0.5  # of the effective anchors; a bandwidth that keeps so many costs little
AMPLE_DRAWS = 250_000  # so many hold detail too fine for a test on a subsample to find
# Noise counts for more than bias, because it also troubles the stages to come.
NOISE_WEIGHT = 3.0
# The test of skew takes d^3 operations a draw. These bound its time, and keep it a test.
SKEW_MOST_DIM, SKEW_WORK, SKEW_LEAST_EFFECTIVE = 100, 2 * 10**9, 200
SKEW_LEAST_DRAWS, SKEW_MOST_DRAWS = 2000, 100_000
# Each moment appears three times, and a squared noise term has three times its square as mean,
# so this is 2.5 standard errors.
SKEW_SCORE = 2.5


def choose_bandwidth(
    partition: Partition, approximate: Callable[[KernelMixture], ApproximatePosterior]
) -> float:
    """Return the narrower of two bandwidths, never much below n^(-1/(d+4)) for n effective draws.

    That floor is the rate of the bandwidth with the least integrated squared error (Silverman,
    "Density Estimation for Statistics and Data Analysis", 1986). The kernel is the shrinkage of
    the paper's Section 2.2.2, which keeps a fraction k(h) = (1 - h^2)^(3/2) of third moments.

    The first is the narrowest one that keeps half of the effective anchors: detail that comes
    cheap may matter to a later holder. The second minimises this holder's estimated squared error

        b^2 (1 - k(h))^2 + NOISE_WEIGHT v(h) / n.

    Here v(h) / n is the variance of the posterior mean from the accidents of the draws, and b is
    its bias at h = 1. b^2 is estimated from the gap between the posterior means at 1 and at the
    narrowest h, less what noise explains.
    """
    draws = partition.draws
    if len(partition.parts) == 1 and draws.effective < AMPLE_DRAWS and not _is_skewed(partition):
        return 1.0
    floor = FLOOR * draws.effective ** (-1 / (draws.dim + 4))
    sample = partition.subsample(TRIAL_ANCHORS)
    count = min(draws.effective, len(sample.draws))
    options = [h for h in BANDWIDTHS if h >= floor]
    seen = {h: approximate(sample.mixture(h)) for h in (1.0, *options[-1:])}
    enough = CHEAP_FRACTION * seen[1.0].anchor_fraction
    if seen[min(seen)].anchor_fraction < enough:
        seen |= {h: approximate(sample.mixture(h)) for h in options[:-1]}
    seen = {h: v for h, v in seen.items() if h == 1 or v.anchor_fraction * count >= LEAST_ANCHORS}
    cheap = min(h for h, found in seen.items() if not found.anchor_fraction < enough)
    if (narrowest := min(seen)) == cheap:
        return cheap
    gap = float((seen[narrowest].mean - seen[1.0].mean).square().mean())
    chance = seen[narrowest].noise / count
    squared_bias = max(gap - 2 * chance, 0) / kept_detail(narrowest) ** 2

    def error(h: float) -> float:
        noise = NOISE_WEIGHT * seen[h].noise / draws.effective
        return squared_bias * (1 - kept_detail(h)) ** 2 + noise

    return min(cheap, min(seen, key=error))


def kept_detail(bandwidth: float) -> float:
    """Return the fraction of a region's third moments that its anchors keep."""
    return (1 - bandwidth**2) ** 1.5


def _is_skewed(partition: Partition) -> bool:
    """Whether two halves of the draws agree, beyond chance, on third moments that are not zero."""
    if partition.draws.dim > SKEW_MOST_DIM:
        return False
    affordable = SKEW_WORK // partition.draws.dim**3 + SKEW_LEAST_DRAWS
    sample = partition.draws.thinned(min(SKEW_MOST_DRAWS, affordable))
    if sample.effective < SKEW_LEAST_EFFECTIVE:
        return False
    white = linalg.whiten(sample.points, partition.parts.means[0], partition.parts.factors[0])
    halves = []
    for side in (0, 1):
        half = sample.block % 2 == side
        rows, weights = white[half].float(), 2 * sample.weights[half].float()
        terms = [
            (part * weight[:, None]).T @ linalg.quadratic_features(part)[:, sample.dim + 1 :]
            for part, weight in zip(rows.split(4096), weights.split(4096), strict=True)
        ]
        halves.append(torch.stack(terms).sum(0))
    first, second = halves
    products, noise = first * second, (first - second).square() / 2
    return bool(products.sum() > SKEW_SCORE * noise.square().sum().sqrt())
