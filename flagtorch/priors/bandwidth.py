"""Choose the bandwidth inside the regions.

A narrow kernel keeps detail that the regions miss, and lets more of the draws' noise through.
"""

from collections.abc import Callable

import torch

from flagtorch.numerics import linalg
from flagtorch.priors.kernels import Partition
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.preview import Preview

BANDWIDTHS = (0.9, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1)
SKETCH_ANCHORS = 30_000
LEAST_ANCHORS = 200
AMPLE_DRAWS = 250_000  # so many hold detail too fine for a test on a subsample to find
# Noise counts for more than bias, because it also troubles the stages to come.
NOISE_WEIGHT = 3.0


def choose_bandwidth(partition: Partition, look: Callable[[KernelMixture], Preview]) -> float:
    """The narrower of two answers, and never much below n^(-1/(d+4)).

    The first is the narrowest that keeps half of the effective anchors: detail that comes cheap
    may matter to a later holder. The second has the least estimated error for this holder.
    """
    draws = partition.draws
    if len(partition.parts) == 1 and draws.effective < AMPLE_DRAWS and not _is_skewed(partition):
        return 1.0
    floor = 0.85 * draws.effective ** (-1 / (draws.dim + 4))
    sketch = partition.sketch(SKETCH_ANCHORS)
    count = min(draws.effective, len(sketch.draws))
    options = [h for h in BANDWIDTHS if h >= floor]
    seen = {h: look(sketch.mixture(h)) for h in (1.0, *options[-1:])}
    if seen[min(seen)].share < 0.5 * seen[1.0].share:
        seen |= {h: look(sketch.mixture(h)) for h in options[:-1]}
    seen = {h: v for h, v in seen.items() if h == 1 or v.share * count >= LEAST_ANCHORS}
    cheap = min(h for h, found in seen.items() if not found.share < 0.5 * seen[1.0].share)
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
    """The share of a region's third moments that its anchors keep."""
    return (1 - bandwidth**2) ** 1.5


def _is_skewed(partition: Partition) -> bool:
    """Whether two halves of the draws agree, beyond chance, on third moments that are not zero."""
    if partition.draws.dim > 100:
        return False
    sample = partition.draws.thinned(min(100_000, 2 * 10**9 // partition.draws.dim**3 + 2000))
    if sample.effective < 200:
        return False
    white = linalg.whiten(sample.points, partition.parts.means[0], partition.parts.factors[0])
    halves = []
    for side in (0, 1):
        half = sample.block % 2 == side
        rows, weights = white[half].float(), 2 * sample.weights[half].float()
        terms = [
            (part * share[:, None]).T @ linalg.quadratic_features(part)[:, sample.dim + 1 :]
            for part, share in zip(rows.split(4096), weights.split(4096), strict=True)
        ]
        halves.append(torch.stack(terms).sum(0))
    first, second = halves
    products, noise = first * second, (first - second).square() / 2
    # Each moment appears three times, and a squared noise term has three times its square as mean.
    return bool(products.sum() > 2.5 * noise.square().sum().sqrt())
