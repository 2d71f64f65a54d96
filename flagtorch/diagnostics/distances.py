"""Distances between a sample and a reference sample, as the paper defines them.

A sample is a `Reservoir`, a mapping from names to draws, or a matrix with one row a draw.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.matching import match

Sample = tuple[Tensor, Tensor | None]

CONSTANT = 1e-12  # a relative deviation that is only rounding, as in a Cholesky factor's zeros


def _variables(sample: Any) -> Mapping[str, Any] | None:
    """Return the named draws, or None for a matrix.

    This goes by type, since a tensor has `names` too before torch 2.13.
    """
    if isinstance(sample, Reservoir):
        return sample.draws
    return sample if isinstance(sample, Mapping) else None


def _matrix(sample: Any, names: Iterable[str] | None) -> Sample:
    variables = _variables(sample)
    parts = [variables[name] for name in names or variables] if variables else [sample]
    tensors = [torch.as_tensor(part, dtype=torch.float64).cpu() for part in parts]
    weights = sample.weights if isinstance(sample, Reservoir) else None
    matrix = torch.cat([part.reshape(len(part), -1) for part in tensors], 1)
    return matrix, None if weights is None else weights.cpu()


def _in_order_of(reference: Reservoir, sample: Reservoir) -> Reservoir:
    """Put the sample's groups in the reference's order, where both have labels."""
    draws = dict(sample.draws)
    for name in reference.dims.keys() & sample.dims.keys():
        found = match(
            name,
            sample.shapes[name],
            sample.axes(name),
            reference.shapes[name],
            reference.axes(name),
        )
        if found.new is not None:
            raise FlagtorchError(f"The sample lacks some of the reference's groups of {name!r}.")
        draws[name] = found.in_model(draws[name])
    return Reservoir(draws, sample.weights)


def _aligned(sample: Any, reference: Any) -> tuple[Sample, Sample]:
    """Return both as weighted matrices, with variables matched by name and groups by label."""
    held, wanted = _variables(sample), _variables(reference)
    if held and wanted and (missing := set(wanted) - set(held)):
        raise FlagtorchError(f"The sample lacks the reference's {listing(sorted(missing))}.")
    if isinstance(sample, Reservoir) and isinstance(reference, Reservoir):
        sample = _in_order_of(reference, sample)
    pair = _matrix(sample, wanted), _matrix(reference, wanted)
    if (a := pair[0][0].shape[1]) != (b := pair[1][0].shape[1]):
        raise FlagtorchError(f"The sample has {a} parameters and the reference {b}.")
    return pair


def _w1(a: Sample, b: Sample) -> Tensor:
    """Return the 1-Wasserstein distance between each pair of columns."""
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
    """Return the marginal 1-Wasserstein distance between two samples, averaged over parameters.

    Each parameter's distance is divided by its standard deviation in the reference, so 0.1 is like
    a shift of every mean by a tenth of a standard deviation. The manual calls this the error.
    Parameters that are constant in the reference are left out.

    Args:
        sample: The draws to judge: a `Reservoir`, whose weights are used; a dict of arrays with the
            draws first; or a matrix, `[draws, parameters]`.
        reference: The draws to compare with, in any of those forms and of any number. If both have
            names, the reference's variables are compared, by name. The groups of two reservoirs are
            matched by label.

    Examples:
        >>> x = torch.linspace(-1, 1, 101)
        >>> round(marginal_w1(x + 0.5 * x.std(correction=0), x), 3)
        0.5
    """
    a, b = _aligned(sample, reference)
    deviation = linalg.moments(*b)[1].diag().sqrt()
    varies = deviation > CONSTANT * b[0].abs().amax(0)
    return float((_w1(a, b) / deviation)[varies].mean())


def sliced_w1(
    sample: Any, reference: Any, directions: int = 500, draws: int = 30_000, seed: int = 0
) -> float:
    """Return the 1-Wasserstein distance between two samples, averaged over random directions.

    Both are first whitened by the reference's mean and covariance, so the distance is in the
    reference's standard deviations. Unlike `marginal_w1`, it also sees a difference in
    correlations.

    Args:
        sample: The draws to judge: a `Reservoir`, whose weights are used; a dict of arrays with the
            draws first; or a matrix, `[draws, parameters]`.
        reference: The draws to compare with, in any of those forms and of any number. If both have
            names, the reference's variables are compared, by name. The groups of two reservoirs are
            matched by label.
        directions: How many random directions to project onto.
        draws: The most draws to take from each sample, at random. A weighted sample is resampled to
            this many.
        seed: The seed of the directions and of the subsamples.
    """
    a, b = _aligned(sample, reference)
    rng = Random(seed)
    mean, covariance = linalg.moments(*b)
    factor = linalg.cholesky(covariance)
    u, v = (linalg.whiten(_subsample(side, draws, rng), mean, factor) for side in (a, b))
    axes = torch.nn.functional.normalize(rng.normal(len(mean), directions), dim=0)
    return float(torch.cat([_w1((u @ p, None), (v @ p, None)) for p in axes.split(50, 1)]).mean())


def w2(sample: Any, reference: Any, draws: int = 5000, seed: int = 0) -> float:
    """Return the exact 2-Wasserstein distance between subsamples of two samples.

    It is in the parameters' own units, with no scaling. The optimal transport problem is solved by
    the package POT.

    Args:
        sample: The draws to judge: a `Reservoir`, whose weights are used; a dict of arrays with the
            draws first; or a matrix, `[draws, parameters]`.
        reference: The draws to compare with, in any of those forms and of any number. If both have
            names, the reference's variables are compared, by name. The groups of two reservoirs are
            matched by label.
        draws: The most draws to take from each sample, at random. A weighted sample is resampled to
            this many.
        seed: The seed of the subsamples.
    """
    import ot

    rng = Random(seed)
    u, v = (_subsample(side, draws, rng) for side in _aligned(sample, reference))
    cost = torch.cdist(u, v).square().numpy()
    return float(ot.emd2([], [], cost, numItermax=10**8)) ** 0.5
