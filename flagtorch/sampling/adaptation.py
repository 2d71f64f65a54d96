"""Fit the coordinates in which Hamiltonian Monte Carlo moves, to draws and their gradients.

The transform has three layers, each fitted after the last: a non-centring of any hierarchy, a
shortening of long tails, and an affine map that serves as the mass matrix. The step size and the
trajectory's length are adapted by the move itself (`moves/hamiltonian.py`).
"""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.sampling.leapfrog import Potential
from flagtorch.sampling.state import State, Target, with_leading
from flagtorch.transforms.affine import LowRank
from flagtorch.transforms.base import Composed, Transform
from flagtorch.transforms.noncentring import NonCentring, fit_noncentring, refit_noncentring
from flagtorch.transforms.partial import fit_from_prior
from flagtorch.transforms.tails import fit_tails

CURVE_DRAWS = 256  # for the layers that are not affine
PATTERN_DRAWS, TEMPERED_PATTERN_DRAWS = 1024, 512  # a fit made while tempering serves one step only
LEAST_FUNNEL = 4  # columns: a scale, and three groups
MOST_HYPERPARAMETERS = 12  # columns, from the smallest variables
RIDGE = 1e-9  # keeps the regression on the fixed columns solvable


def _gradient(sample: State, target: Target, temperature: Tensor | float) -> Callable[..., Tensor]:
    """Return the model's gradient as a function of the continuous columns."""

    def gradient(points: Tensor) -> Tensor:
        rows = sample.position
        rows = rows if len(points) == len(rows) else rows[:1].expand(len(points), -1)
        found = target.density.gradient(with_leading(rows, points), temperature)[1]
        return found[:, : target.density.continuous]

    return gradient


class HierarchySearch:
    """Looks for groups that are independent given a few columns, and fits their non-centring.

    The pattern is found once. If there is none, later calls cost nothing.
    """

    def __init__(self, wanted: bool = True) -> None:
        self.wanted = wanted
        self.found: NonCentring | None = None

    def __call__(self, sample: State, target: Target) -> NonCentring | None:
        inherited, dim = target.prior.dim, target.density.continuous
        suits = dim >= LEAST_FUNNEL and 2 * inherited < dim
        if not (self.wanted and suits and target.density.differentiable):
            return None
        sample = sample.thinned(PATTERN_DRAWS if target.final else TEMPERED_PATTERN_DRAWS)
        given = _gradient(sample, target, target.temperature), sample.position[:, :dim]
        shared = torch.arange(dim, device=sample.position.device) < inherited
        if self.found is None:
            self.found = fit_noncentring(*given, shared)
        else:
            self.found = refit_noncentring(self.found, *given, shared)
        self.wanted = self.found is not None
        return self.found


def unexplained(values: Tensor, sample: State, target: Target, first: int) -> Tensor:
    """Centre the values, and regress out what a step holds fixed: the anchor, or some columns."""
    values = values - values.mean(0)
    if len(target.prior) <= 1 and not first:
        return values
    given = sample.position[:, :first] if first else target.prior.centres[sample.anchor]
    given = (given - given.mean(0)) / given.std(0).clamp(min=linalg.TINY)
    gram = given.T @ given
    factor = linalg.cholesky(gram + RIDGE * len(given) * linalg.eye_like(gram))
    return values - given @ (given.T @ values).cholesky_solve(factor)


class Coordinates(NamedTuple):
    transform: Transform
    noncentred: bool


def fit_coordinates(
    sample: State,
    target: Target,
    chains: int,
    *,
    first: int = 0,
    noncentring: Transform | None = None,
    low_rank: bool = True,
    gradient: Tensor | None = None,
) -> Coordinates:
    """Fit the transform of the continuous columns from `first` on.

    The sample has the draws of so many `chains` one after another. `gradient` is the target's at
    those draws, if it is known. Without a `noncentring`, a partial one is read off the model's
    prior, which needs no independent groups.
    """
    rows, some = sample.position[:, first : target.density.continuous], sample.thinned(CURVE_DRAWS)
    if gradient is None:
        gradient = Potential(target, Composed(), sample, first).start().gradient
    if noncentring is None and not first:
        noncentring = fit_from_prior(
            _gradient(some, target, 0.0),
            _gradient(some, target, target.temperature),
            _hyperparameters(target.density.labels[: rows.shape[1]], rows),
            some.position[:, : rows.shape[1]],
        )
    curved = Composed((noncentring,) if noncentring else ())

    def log_density(z: Tensor, index: Tensor) -> Tensor:
        return Potential(target, curved, some.take(index), first).at(z).log_density

    if tails := fit_tails(log_density, curved(some.position[:, first : first + rows.shape[1]])):
        curved = Composed((*curved.layers, tails))
    pullback = curved.inverse_with_pullback(inner := curved(rows))[2]
    x = (inner.mean(0) + unexplained(inner, sample, target, first)).view(chains, -1, rows.shape[1])
    g = pullback(gradient).nan_to_num(0.0, 0.0, 0.0).view_as(x)
    low_rank = low_rank and _fisher_divergence(x, g, True) < _fisher_divergence(x, g, False)
    transform = Composed((*curved.layers, LowRank.fit(x, g, low_rank)))
    return Coordinates(transform, noncentring is not None)


def _fisher_divergence(x: Tensor, g: Tensor, low_rank: bool) -> float:
    """Measure the distance to a standard normal on half the chains, under a fit to the others."""
    affine = LowRank.fit(x[::2], g[::2], low_rank)
    z, force = affine(x[1::2].flatten(0, 1)), affine.pullback(g[1::2].flatten(0, 1))
    return float((z + force).square().mean())


def _hyperparameters(labels: Sequence[str], like: Tensor) -> Tensor:
    """Mark the few columns that may be the others' means and scales."""
    widths = Counter(labels)
    names = sorted(widths, key=widths.__getitem__)
    ends = accumulate(widths[name] for name in names)
    small = {name for name, end in zip(names, ends, strict=True) if end <= MOST_HYPERPARAMETERS}
    return like.new_tensor([name in small for name in labels]).bool()
