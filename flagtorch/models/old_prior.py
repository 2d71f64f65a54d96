"""The prior that draws were made under, as a function of another model's columns."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.centring import Centring
from flagtorch.models.function import LogLikelihood, without_likelihood
from flagtorch.models.own_prior import OwnPrior
from flagtorch.models.prior_only import NeedsData, bound_for_prior, few, required_arguments
from flagtorch.models.problem import Problem
from flagtorch.models.translation import Places, Translation
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import ModelPrior
from flagtorch.reservoir import Reservoir

FLAT = "flat"
ZERO_AT_DRAWS = (
    "old_prior is zero at some of the draws, so they were not made under it. Check its bounds, and "
    "that the draws are on the model's own scale."
)
EVERY = slice(None)
NUDGE = 0.3  # of a posterior's standard deviations, by which its draws are tried against an edge


def described(spec: Any) -> str:
    """Name an old prior for the history, without its parameters, which may come from rows."""
    if isinstance(spec, Mapping):
        return "distributions that were given by name"
    return FLAT if isinstance(spec, str) else "that of another model"


def nudged(position: Tensor, continuous: int) -> Tensor:
    steps = NUDGE * position.std(0) * Random(0, position.device).normal(*position.shape)
    steps[:, continuous:] = 0
    return position + steps


class OldPrior:
    """Evaluates the old log prior of each variable that it covers, in the variable's own values.

    `draws` are as the old model had them. `places` say where their elements lie in `problem`, for
    one or more sets of draws of the same shapes. `own` is the problem's own prior.
    """

    def __init__(
        self,
        spec: Any,
        problem: Problem,
        own: OwnPrior,
        draws: Reservoir,
        places: Sequence[Places],
        data: Any,
    ) -> None:
        self.problem, self.own, self.sets, names = problem, own, len(places), own.names
        held = [name for name in names if name in places[0]]
        stacked = {name: torch.stack([each[name] for each in places]) for name in held}
        example = draws.select(*held)
        example = replace(example, draws={name: few(example[name]) for name in held}, imported=True)
        try:
            flat, models = _models(spec, example)
            self.sources = [_Source(model, data, example, stacked) for model in models]
        except FlagtorchError as error:
            raise FlagtorchError(f"In old_prior: {error}") from None
        stated = {*flat, *(name for source in self.sources for name in source.own.names)}
        covered = [name in stated and name in problem.model.layout.variables for name in names]
        self.covered = torch.tensor(covered, device=draws.device)

    def _index(self, names: Sequence[str]) -> Tensor:
        return self.own.variable.new_tensor([self.own.names.index(name) for name in names])

    def log_probs(self, position: Tensor, sets: slice = EVERY) -> Tensor:
        """Return [draws, sets, variables] at whole rows, with 0 for those it does not cover."""
        total = position.new_zeros(len(position), len(range(self.sets)[sets]), len(self.covered))
        values = self.problem.constrain(position) if self.sources else {}
        for source in self.sources:
            index = self._index(source.own.names)
            total = total.index_copy(2, index, source(values, sets).unflatten(0, total.shape[:2]))
        return total.where(self.covered, 0.0)

    def replacing(
        self, known: ModelPrior, rows: Callable[[Tensor], Tensor], place: int = 0
    ) -> ModelPrior:
        """Put it in the place of the model's prior. `rows` makes whole rows of `known`'s points."""
        index = self._index(known.names)

        def terms(points: Tensor) -> Tensor:
            prior, jacobian = known.terms(points).unbind(1)
            old = self.log_probs(rows(points), slice(place, place + 1))[:, 0, index]
            return torch.stack([old.where(self.covered[index], prior), jacobian], 1)

        return replace(known, terms=lambda points: linalg.map_rows(terms, points), by_column=None)

    def at_edge(self, position: Tensor) -> float:
        """Return the share of the draws that a small step takes where only this prior is zero."""
        if not any(source.translation.bounded for source in self.sources):
            return 0.0
        moved = nudged(position, self.problem.continuous)
        allowed = self.own.by_column(moved).isfinite().flatten(1).all(1, keepdim=True)
        beyond = (self.log_probs(moved) == -math.inf).any(2) & allowed
        return float(beyond.double().mean(0).max())


class _Source:
    """One model that states some of the old prior."""

    def __init__(self, model: Any, data: Any, example: Reservoir, places: Places) -> None:
        if isinstance(model, LogLikelihood):
            model, example = without_likelihood(model, example, [example])
        other = _bound(model, data, example)
        self.translation = Translation(other, places)
        points = other.unconstrain({name: example[name] for name in self.translation.places})
        self.own = OwnPrior(other, points)
        self.centring = Centring(other, [torch.arange(other.inherited, device=points.device)])
        self.own.require_stated(self.own.filled(points))

    def __call__(self, values: Mapping[str, Tensor], sets: slice) -> Tensor:
        rows, inside = self.translation(values, sets)
        terms = self.own.by_column(self.centring(rows))[:, 0] @ self.own.members
        return terms.where(inside[:, None], -math.inf)


def _bound(model: Any, data: Any, example: Reservoir) -> Problem:
    """An old model whose prior needs its arguments gets the new model's, if it can take them."""
    try:
        return bound_for_prior(model, None, example)
    except NeedsData:
        required = required_arguments(model)
        if data is None or (isinstance(data, Mapping) and not data.keys() >= {*required}):
            raise FlagtorchError(
                f"The prior cannot be worked out without the arguments {listing(required)}. Fix "
                "those with functools.partial, or give a dict of distributions."
            ) from None
    notice(
        "old_prior needs its arguments, and gets the new data. If it took its location or scale "
        "from the old rows, give it as a dict of distributions instead."
    )
    own = {name: data[name] for name in required} if isinstance(data, Mapping) else data
    return bound_for_prior(model, own, example)


def _models(spec: Any, draws: Reservoir) -> tuple[Collection[str], list[Any]]:
    """Return the variables whose prior was flat, and models that state the others'."""
    if isinstance(spec, str):
        spec = dict.fromkeys(draws, spec)
    if isinstance(spec, Reservoir) or hasattr(spec, "log_prob"):
        raise FlagtorchError(
            f"A {type(spec).__name__} will not do. Give a model, {FLAT!r}, or a dict that has a "
            "distribution for each variable."
        )
    if not isinstance(spec, Mapping):
        return (), [spec]
    if (unknown := [name for name in spec if name not in draws.draws]) or not spec:
        raise FlagtorchError(
            f"It names {listing(unknown)}, and the draws share {listing(draws)} with the model. "
            "Check the spelling."
        )
    flat = [name for name, own in spec.items() if isinstance(own, str) and own == FLAT]
    return flat, [_model(n, own, draws.shapes[n]) for n, own in spec.items() if n not in flat]


def _model(name: str, prior: Any, shape: tuple[int, ...]) -> Any:
    """Return a model of one variable, in the language of its distribution."""
    own = (*getattr(prior, "batch_shape", ()), *getattr(prior, "event_shape", ()))
    if len(own) > len(shape) or any(
        a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
    ):
        raise FlagtorchError(f"The prior of {name!r} has shape {own}, and its draws {shape}.")
    if isinstance(prior, torch.distributions.Distribution):
        return LogLikelihood(lambda values: values, priors={name: prior})
    library = type(prior).__module__.partition(".")[0]
    if library == "numpyro":
        import numpyro

        return lambda: numpyro.sample(name, prior.expand(shape[: len(shape) - prior.event_dim]))
    if library == "pytensor":
        import pymc
        from pymc.distributions.shape_utils import change_dist_size

        size = shape[: len(shape) - prior.owner.op.ndim_supp]
        (model := pymc.Model()).register_rv(change_dist_size(prior, size), name)
        return model
    raise FlagtorchError(
        f"The prior of {name!r} is {prior!r}. Give {FLAT!r}, or a distribution of torch, Pyro, "
        "NumPyro or PyMC."
    )
