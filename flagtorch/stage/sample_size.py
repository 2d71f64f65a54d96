"""`prior_sample_size`: how many rows a prior is worth.

It is the expected local-information ratio of Neuenschwander and others, "Predictively Consistent
Prior Effective Sample Sizes", Biometrics, 2020:

    E[-(log p)''(theta) / i(theta)],

for a parameter's marginal prior p, and the Fisher information i that one row has about it when the
other parameters are unknown too. Both are taken on the unconstrained scale.
"""

import math
import statistics
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from flagtorch import runtime
from flagtorch.errors import FlagtorchError, VerdictWarning, notice, printable
from flagtorch.models.binding import bind_rest_as_local, inherited_draws
from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.priors.fitting import Fitting
from flagtorch.priors.interface import Options
from flagtorch.priors.kernels import LocalKernel
from flagtorch.priors.regions import fit_regions
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims, element_names
from flagtorch.stage.transfer import ModelLike, require_reservoir
from flagtorch.synthetic.columns import outcome_columns
from flagtorch.synthetic.likelihood import OpenLikelihood
from flagtorch.synthetic.start import simulated_outcomes
from flagtorch.variables.draws import Draws

PREDICTIVE_DRAWS = 100_000  # of variables that the reservoir lacks, from their prior given it
SIMULATED_ROWS = 128  # at each draw, at least, for its Fisher information
ALL_ROWS, DRAWS = 2**18, (32, 2048)  # that are simulated, and the limits on the draws for them
STEP = 1e-4  # of a difference, in standard deviations
SINGULAR = 1e-6  # an eigenvalue of the information's correlations


@dataclass(frozen=True)
class SampleSize(Mapping[str, float]):
    """Each parameter's worth in rows, by its label. `float()` gives their median."""

    by_parameter: dict[str, float]

    def __float__(self) -> float:
        return statistics.median(self.by_parameter.values())

    def __getitem__(self, label: str) -> float:
        return self.by_parameter[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_parameter)

    def __len__(self) -> int:
        return len(self.by_parameter)

    def __str__(self) -> str:
        each = [printable(f"  {label}: {size:,.1f}") for label, size in self.items()]
        return "\n".join([f"the draws are worth {float(self):,.1f} rows", *each * (len(self) > 1)])


def prior_sample_size(
    reservoir: Reservoir,
    model: ModelLike,
    data: Any = None,
    *,
    coords: Coords | None = None,
    dims: Dims | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
) -> SampleSize:
    """Return how many rows like those of `data` the draws are worth as a prior.

    The measure is the expected local-information ratio of Neuenschwander and others (2020),
    `E[-(log p)''(theta) / i(theta)]`. Here `p` is a parameter's marginal prior, and `i` is the
    Fisher information of one row when the other parameters are unknown too. Both are on the
    unconstrained scale.

    A variable or a group that the reservoir lacks, such as a new trial's arm, is drawn from its
    prior given the reservoir.

    Args:
        reservoir: The draws that would serve as the prior.
        model: A Pyro, NumPyro or PyMC model with no discrete latent variable.
        data: Shows what rows look like; their outcomes are not used. A row is one observation, so
            give a binomial count with one trial to have the answer in patients.
        coords: The labels along each named axis, by which groups are matched. See `update`.
        dims: For a variable, the names of its axes that are not plates, as in `{"beta": ["term"]}`.
        seed: The same seed gives the same result. The default is a fresh random seed.
        device: Where to compute, "cpu" or "cuda". The default is where the reservoir is.

    Returns:
        A mapping from each parameter that the rows depend on, by a label such as `beta[0]`, to its
            worth in rows. `float()` of it is the median over those parameters, and its
            `by_parameter` is the same mapping as a plain dict.
    """
    require_reservoir("reservoir", reservoir)
    where = runtime.resolve_device(device, reservoir.device)
    reservoir = reservoir.to(where)
    with runtime.isolated(runtime.resolve_seed(seed), -3, where) as rng:
        options: dict[str, Any] = {"coords": coords, "dims": dims, "device": where}
        problem = bind_rest_as_local(model, data, reservoir, integrate=False, **options)
        sizes = _sizes(problem, _with_other_columns(problem, reservoir, rng), rng)
    if reservoir.report and reservoir.report.verdict != "ok":
        notice(reservoir.report.verdict_text(), VerdictWarning)
    labels = _labels(problem)
    return SampleSize({labels[column]: size for column, size in sizes.items()})


def _with_other_columns(problem: Problem, reservoir: Reservoir, rng: Random) -> Draws:
    """Return the prior's draws in the model's own columns."""
    draws = inherited_draws(problem, reservoir)
    if problem.width == problem.inherited:
        return draws.moved(problem.model_columns(draws.points))
    index = torch.arange(len(draws), device=rng.device)
    draws = draws.where(index.repeat_interleave(math.ceil(PREDICTIVE_DRAWS / len(draws))))
    points = problem.model_columns(problem.complete(draws.points, rng))
    return replace(draws.moved(points), effective=linalg.effective_count(draws.weights))


def _sizes(problem: Problem, draws: Draws, rng: Random) -> dict[int, float]:
    usable = problem.differentiable and problem.continuous == problem.width
    likelihood = problem.model.opened() if usable else None
    if likelihood is None or not outcome_columns(likelihood):
        raise FlagtorchError(
            "A sample size needs rows that can be simulated, and a gradient. Give a Pyro, NumPyro "
            "or PyMC model with an observed site for each row, and no discrete latent variable."
        )
    repeats = math.ceil(SIMULATED_ROWS / likelihood.observations)
    count = min(max(ALL_ROWS // (repeats * likelihood.observations), DRAWS[0]), DRAWS[1])
    used = _used_columns(likelihood, draws.even_points(DRAWS[0]))
    # Evenly spaced in the first parameter, which leaves little noise where it is the only one.
    ordered = draws.where(draws.points[:, used[0]].argsort())
    points = ordered.even_points(count)
    variances = _variances(likelihood, points, used, repeats, rng)
    known = variances.isfinite().all(1)
    sizes = {}
    for column, variance in zip(used.tolist(), variances[known].T, strict=True):
        own = draws.moved(draws.points[:, column, None])
        fitting = Fitting.of(own, Options(kernel=LocalKernel()), [fit_regions])
        log_prob, step = fitting.prior(fitting.rank(rng)).smooth.log_prob, STEP * own.points.std()
        some, every = (
            (linalg.gradient_of(log_prob, x - step) - linalg.gradient_of(log_prob, x + step))[:, 0]
            / (2 * step)
            for x in (points[known, column, None], own.points)
        )
        sizes[column] = float(some @ variance / some.sum() * (own.weights @ every))
    return sizes


def _slopes(likelihood: OpenLikelihood, points: Tensor, arrays: Mapping[int, Tensor]) -> Tensor:
    """Return the log likelihood's gradient at each page's own point."""
    given = {place: values[None] for place, values in arrays.items()}
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        return torch.autograd.grad(likelihood.terms(points[None], given).sum(), points)[0]


def _own_outcomes(likelihood: OpenLikelihood, pages: int) -> dict[int, Tensor]:
    columns = outcome_columns(likelihood)
    return {c.place: c.values.expand(pages, *c.values.shape).clone() for c in columns}


def _used_columns(likelihood: OpenLikelihood, points: Tensor) -> Tensor:
    slopes = _slopes(likelihood, points, _own_outcomes(likelihood, len(points)))
    if not len(used := slopes.nan_to_num(0.0).any(0).nonzero()[:, 0]):
        raise FlagtorchError("These rows depend on no parameter. Give rows that inform some.")
    return used


def _variances(
    likelihood: OpenLikelihood, points: Tensor, used: Tensor, repeats: int, rng: Random
) -> Tensor:
    """Return the diagonal of one row's inverse Fisher information at each point, or NaN.

    The information is the mean curvature of the log likelihood over outcomes simulated there.
    """
    pages = points.repeat_interleave(repeats, 0)
    arrays = _own_outcomes(likelihood, len(pages))
    arrays = simulated_outcomes(likelihood, pages[None], outcome_columns(likelihood), arrays, rng)
    steps, before = (STEP * points.std(0)).diag(), _slopes(likelihood, pages, arrays)
    each = (
        ((before - _slopes(likelihood, pages + steps[j], arrays))[:, used] / steps[j, j])
        .view(len(points), repeats, -1)
        .mean(1)
        for j in used.tolist()
    )
    information = torch.stack(list(each), 1) / likelihood.observations
    scale = information.diagonal(0, 1, 2).rsqrt()
    scaled = ((information + information.mT) / 2 * scale[:, None] * scale[..., None]).nan_to_num()
    values, vectors = torch.linalg.eigh(scaled.clamp(-1, 1))
    sound = values[:, 0] > SINGULAR + STEP
    if sound.double().mean() < 0.5:
        raise FlagtorchError(
            "These rows cannot tell the parameters apart, so no number of them is worth the prior. "
            "Give more rows, in which every predictor varies."
        )
    variances = (vectors.square() / values[:, None]).sum(2) * scale.square()
    return variances.where(sound[:, None], math.nan)


def _labels(problem: Problem) -> list[str]:
    """Name each of the model's columns by its element, or by its number if they do not pair off."""
    layout, names = problem.model.layout, dict[int, str]()
    for name, columns in layout.split(
        torch.arange(layout.width, device=problem.discrete_bounds.device), raw=True
    ).items():
        shape = layout.variables[name].shape
        axes = problem.labelling.axes.get(name) if columns.shape == shape else None
        axes = tuple(
            axis and axis._replace(labels=axis.labels[:length])
            for axis, length in zip(axes or [None] * columns.ndim, columns.shape, strict=True)
        )
        names |= zip(
            columns.flatten().tolist(), element_names(name, columns.shape, axes), strict=True
        )
    return [names[column] for column in range(layout.width)]
