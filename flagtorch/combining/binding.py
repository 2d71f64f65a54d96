"""Bind the model to the union of the parts, for its prior alone."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from flagtorch.combining.blanks import Shapes, blank, guesses
from flagtorch.combining.union import Union
from flagtorch.errors import FlagtorchError, FlagtorchWarning, listing
from flagtorch.exclusion import exclusive
from flagtorch.models.binding import bind
from flagtorch.models.data import argument_names
from flagtorch.models.function import LogLikelihood
from flagtorch.models.languages import language_of
from flagtorch.models.own_prior import OwnPrior
from flagtorch.models.problem import Problem
from flagtorch.models.roles import NoRole
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Axes, Axis
from flagtorch.variables import supports
from flagtorch.variables.labelling import Labelling, Plates


class NeedsData(FlagtorchError):
    """Raised when the model's prior cannot be found from made-up arguments."""


class AnyGroups(Labelling):
    """A labelling that gives an unlabelled model axis, of any length, the union's first labels."""

    def __init__(self, mixed: set[str], *given: Any) -> None:
        super().__init__(*given)
        self.mixed, self.guessed = mixed, set[tuple[str, int]]()

    def checked_axes(self, name: str, shape: tuple[int, ...], plates: Plates) -> Axes:
        axes = list(super().checked_axes(name, shape, plates))
        old = self.prior.axes(name) if self.prior and name in self.prior.draws else ()
        if len(old) > len(axes):  # as brms writes them, with an axis for a single term
            old = tuple(axis for axis in old if axis is None or len(axis.labels) > 1)
        for place, before in enumerate(old if len(old) == len(axes) else ()):
            length = shape[place]
            if before and not axes[place] and (name in self.mixed or length != len(before.labels)):
                spare = (f"\0{number}" for number in range(length))
                axes[place] = Axis(before.name, (*before.labels, *spare)[:length])
                self.guessed.add((name, place))
        return tuple(axes)


def prior_of(
    model: Any, data: Any, union: Union, parts: Sequence[Reservoir], options: dict[str, Any]
) -> Problem:
    """Bind the model to the union of the parts, so that its prior can be evaluated.

    `options` are those of `bind`. With no model, the columns have supports but no prior.
    """
    if model is None or isinstance(model, LogLikelihood):
        return _bound(
            _without_likelihood(model, union, parts, options["keep"]), None, union, options
        )
    if data is None and (required := _required(model)):
        return _bound_to_blanks(model, required, union, options)
    return _bound(model, data, union, options)


def _bound(model: Any, data: Any, union: Union, options: dict[str, Any]) -> Problem:
    """Bind the model at likelihood power 0, with every variable that no part holds as local.

    Warnings are silenced, since the data do not count.
    """
    options = options | {
        "integrate": False,
        "power": 0.0,
        "labelled": partial(AnyGroups, union.mixed),
    }
    with warnings.catch_warnings(action="ignore", category=FlagtorchWarning):
        try:
            return bind(model, data, union.example, **options)
        except NoRole as error:
            return bind(model, data, union.example, local=list(error.names), **options)


def needs_data(model: Any) -> bool:
    """Whether the model has no rows of its own."""
    return isinstance(model, LogLikelihood) or bool(_required(model))


def _required(model: Any) -> list[str]:
    language = language_of(model, None)
    try:
        return [name for name, needed in (language.arguments(model) or {}).items() if needed]
    except FlagtorchError:  # it holds its own data
        return []


@exclusive()
def try_model(model: Any, data: Any) -> None:
    """Bind the model once, without parts, so that a later run starts quickly. This may fail."""
    if not isinstance(model, LogLikelihood):
        data = blank(next(guesses(_required(model), ())), 1) if data is None else data
        with warnings.catch_warnings(action="ignore"):
            bind(model, data, integrate=False, power=0.0)


def _bound_to_blanks(
    model: Any, arguments: list[str], union: Union, options: dict[str, Any]
) -> Problem:
    """Bind the model to made-up arguments, trying shapes until it runs.

    The result is accepted only if two different sets of made-up data give the same prior, which
    suggests that the true data would too. Otherwise `NeedsData` is raised.
    """
    lengths = [length for shape in union.example.shapes.values() for length in shape]
    failure = ""
    for shapes in guesses(arguments, lengths):
        try:
            problems = [_bound(model, blank(shapes, value), union, options) for value in (1, 2)]
        except FlagtorchError as error:
            failure = failure or f" With made-up ones: {error}"
            continue
        if _rests_on_a_guess(problems[0], shapes):
            continue
        priors = []
        for problem in problems:
            used = problem.kinds.keys() & union.example.draws.keys()
            points = problem.unconstrain({name: union.example[name] for name in used})
            priors.append(OwnPrior(problem, points)(points).sum((1, 2)))
        if priors[0].isfinite().all() and priors[0].allclose(priors[1]):
            return problems[0]
        failure = ""
        break
    raise NeedsData(
        f"The model's prior cannot be worked out without its arguments, {listing(arguments)}. Give "
        "data (--data) in the holders' shapes. They are not counted, so the rows may be made up."
        + failure
    )


def _rests_on_a_guess(problem: Problem, shapes: Shapes) -> bool:
    """Whether an axis took its length from made-up data, and so differs from the union's.

    The prior may depend on that length.
    """
    labelling, widths = problem.labelling, {n for shape in shapes.values() for n in shape}
    assert isinstance(labelling, AnyGroups)
    along = (labelling.matches[name].along[place] for name, place in labelling.guessed)
    return any(a.length in widths and (a.has_new or a.has_absent) for a in along)


def nothing(_values: Mapping[str, Tensor]) -> Tensor:
    """Return zeros, the log likelihood of no data."""
    like = next(iter(_values.values()))
    return like.new_zeros(len(like))


def _without_likelihood(
    spec: LogLikelihood | None, union: Union, parts: Sequence[Reservoir], carried: Sequence[str]
) -> LogLikelihood:
    """Keep only the priors and supports of `spec`, so that a slow function is never called."""
    example, spec = union.example, spec or LogLikelihood(nothing)
    priors = {name: prior for name, prior in spec.priors.items() if name in example.draws}
    found = {name: support for name, support in spec.supports.items() if name in example.draws}
    named = [name for name in example if name in (argument_names(spec.fn) or ())]
    if named or priors:
        union.example = example.select(*(n for n in example if n in (*carried, *priors, *named)))
    found = {name: support for name, support in found.items() if name in union.example.draws}
    for name in union.example.draws.keys() - priors.keys() - found.keys():
        kind = example.supports.get(name)
        every = (union.spread(part.select(name))[name] for part in parts if name in part.draws)
        found[name] = supports.NAMED.get(kind or "") or supports.infer(kind, torch.cat(list(every)))
    return replace(
        spec, fn=nothing, priors=priors, supports=found, numpy=False, batched=True, pool=None
    )
