"""Distances between a sample and a reference sample, as the paper defines them.

A sample is a `Reservoir`, a mapping from names to draws, or a matrix with one row a draw.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random

Sample = tuple[Tensor, Tensor | None]


def _aligned(sample: Any, reference: Any) -> tuple[Sample, Sample]:
    """Both as weighted matrices; named variables are matched by the reference's names."""
    names = [
        list(s) if isinstance(s, Mapping) else getattr(s, "names", None)
        for s in (reference, sample)
    ]
    if names[0] and names[1] and (missing := set(names[0]) - set(names[1])):
        raise FlagtorchError(f"The sample lacks the reference's {listing(sorted(missing))}.")
    pair = []
    for own, source in zip(names[::-1], (sample, reference), strict=True):
        parts = [source[name] for name in names[0] or own] if own else [source]
        parts = [torch.as_tensor(part, dtype=torch.float64).cpu() for part in parts]
        weights = getattr(source, "weights", None)
        matrix = torch.cat([part.reshape(len(part), -1) for part in parts], 1)
        pair.append((matrix, None if weights is None else weights.cpu()))
    if (a := pair[0][0].shape[1]) != (b := pair[1][0].shape[1]):
        raise FlagtorchError(f"The sample has {a} parameters and the reference {b}.")
    return pair[0], pair[1]


def _w1(a: Sample, b: Sample) -> Tensor:
    """The 1-Wasserstein distance between each pair of columns."""
    if a[1] is None and b[1] is None and len(a[0]) == len(b[0]):
        first, second = (np.sort(side[0].T.contiguous().numpy()) for side in (a, b))
        return torch.as_tensor(np.abs(first - second).mean(1))
    from scipy.stats import wasserstein_distance

    weights = [None if side[1] is None else side[1].numpy() for side in (a, b)]
    pairs = zip(a[0].T.numpy(), b[0].T.numpy(), strict=True)
    return torch.tensor([wasserstein_distance(u, v, *weights) for u, v in pairs])


def _subsample(sample: Sample, most: int, rng: Random) -> Tensor:
    points, weights = sample
    if weights is not None:
        return points[rng.resample(weights, most)]
    return points[rng.permutation(len(points))[:most]]


def marginal_w1(sample: Any, reference: Any) -> float:
    """Marginal W1 in standard deviations of the reference, averaged over the parameters.

    >>> x = torch.linspace(-1, 1, 101)
    >>> round(marginal_w1(x + 0.5 * x.std(correction=0), x), 3)
    0.5
    """
    a, b = _aligned(sample, reference)
    deviation = linalg.moments(*b)[1].diag().sqrt()
    varies = deviation > 1e-12 * b[0].abs().amax(0)  # a Cholesky factor has constant entries
    return float((_w1(a, b) / deviation)[varies].mean())


def sliced_w1(
    sample: Any, reference: Any, directions: int = 500, draws: int = 30_000, seed: int = 0
) -> float:
    """W1 along random directions, after whitening both samples by the reference."""
    a, b = _aligned(sample, reference)
    rng = Random(seed)
    mean, covariance = linalg.moments(*b)
    factor = linalg.cholesky(covariance)
    u, v = (linalg.whiten(_subsample(side, draws, rng), mean, factor) for side in (a, b))
    axes = torch.nn.functional.normalize(rng.normal(len(mean), directions), dim=0)
    return float(torch.cat([_w1((u @ p, None), (v @ p, None)) for p in axes.split(50, 1)]).mean())


def w2(sample: Any, reference: Any, draws: int = 5000, seed: int = 0) -> float:
    """The exact 2-Wasserstein distance between subsamples, in the parameters' own units."""
    import ot

    rng = Random(seed)
    u, v = (_subsample(side, draws, rng) for side in _aligned(sample, reference))
    cost = torch.cdist(u, v).square().numpy()
    return float(ot.emd2([], [], cost, numItermax=10**8)) ** 0.5
