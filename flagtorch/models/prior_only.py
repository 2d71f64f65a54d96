"""Bind a model for its prior alone, with made-up arguments if it was given no data."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, FlagtorchWarning, listing, notice
from flagtorch.models.binding import bind_rest_as_local
from flagtorch.models.blanks import Shapes, blank, guesses
from flagtorch.models.languages import language_of
from flagtorch.models.own_prior import OwnPrior
from flagtorch.models.problem import Problem
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Axes, Axis
from flagtorch.reservoir.contents import with_rows
from flagtorch.variables import supports
from flagtorch.variables.labelling import Labelling, Plates

EXAMPLES = 64  # draws, at which a model is tried


class NeedsData(FlagtorchError):
    """Raised when the model's prior cannot be found from made-up arguments."""


class AnyGroups(Labelling):
    """A labelling that gives an unlabelled model axis, of any length, the draws' first labels."""

    def __init__(self, mixed: Collection[str], *given: Any) -> None:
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


def few(draws: Tensor) -> Tensor:
    return draws[torch.linspace(0, len(draws) - 1, EXAMPLES, device=draws.device).long()].double()


def required_arguments(model: Any) -> list[str]:
    language = language_of(model, None)
    try:
        return [name for name, needed in (language.arguments(model) or {}).items() if needed]
    except FlagtorchError:  # it holds its own data
        return []


def bound_for_prior(
    model: Any,
    data: Any,
    example: Reservoir,
    mixed: Collection[str] = (),
    no_other_groups: bool = False,
    **options: Any,
) -> Problem:
    """Bind the model to draws at likelihood power 0, with every variable that they lack as local.

    `options` are those of `bind`. The groups of the `mixed` variables are in no order of the model.
    With `no_other_groups`, the model may have further groups only where `coords` names them.
    """
    options |= {"labelled": partial(AnyGroups, mixed), "device": example.device}
    if data is None and (required := required_arguments(model)):
        return _bound_to_blanks(model, required, example, no_other_groups, options)
    problem = _bound(model, data, example, options)
    if no_other_groups and _has_other_groups(problem):
        raise NeedsData("The model has groups that the draws lack. Name them with coords.")
    return problem


def _has_other_groups(problem: Problem) -> bool:
    labelling = problem.labelling
    assert isinstance(labelling, AnyGroups)
    return any(
        along.has_new and (along.axis is None or (name, place) in labelling.guessed)
        for name, found in labelling.matches.items()
        for place, along in enumerate(found.along)
    )


def _bound(model: Any, data: Any, example: Reservoir | None, options: dict[str, Any]) -> Problem:
    """Warnings are silenced, since the data do not count."""
    options = options | {"integrate": False, "power": 0.0}
    with warnings.catch_warnings(action="ignore", category=FlagtorchWarning):
        return bind_rest_as_local(model, data, example, **options)


def _guesses(arguments: Sequence[str], draws: Reservoir) -> Iterator[Shapes]:
    return guesses(arguments, (length for shape in draws.shapes.values() for length in shape))


def _bound_to_blanks(
    model: Any,
    arguments: list[str],
    example: Reservoir,
    no_other_groups: bool,
    options: dict[str, Any],
) -> Problem:
    """Bind the model to made-up arguments, trying shapes until it runs.

    The result is accepted only if two different sets of made-up data give the same prior, which
    suggests that the true data would too. Otherwise `NeedsData` is raised.
    """
    failure = ""
    for shapes in _guesses(arguments, example):
        try:
            problems = [_bound(model, blank(shapes, value), example, options) for value in (1, 2)]
        except FlagtorchError as error:
            failure = failure or f" With made-up ones: {error}"
            continue
        if _rests_on_a_guess(problems[0], shapes) or (
            no_other_groups and any(map(_has_other_groups, problems))
        ):
            continue
        priors = []
        for problem in problems:
            used = problem.kinds.keys() & example.draws.keys()
            points = problem.unconstrain({name: few(example[name]) for name in used})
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
    """Whether an axis took its length from made-up data, and so differs from the draws'.

    The prior may depend on that length.
    """
    labelling, widths = problem.labelling, {n for shape in shapes.values() for n in shape}
    assert isinstance(labelling, AnyGroups)
    along = (labelling.matches[name].along[place] for name, place in labelling.guessed)
    return any(a.length in widths and (a.has_new or a.has_absent) for a in along)


def as_first_stage(model: Any, data: Any, like: Reservoir) -> Problem | None:
    """Bind the model with no draws, to read its variables' shapes and supports. That may fail."""
    required = required_arguments(model) if data is None else []
    for given in (blank(shapes, 1) for shapes in _guesses(required, like)) if required else [data]:
        try:
            return _bound(model, given, None, {"device": like.device})
        except FlagtorchError:
            continue
    return None


def within_supports(draws: Reservoir, first: Problem | None) -> Reservoir:
    """Drop the draws that a model's supports rule out. The rest are draws of the cut posterior."""
    inside, names = torch.ones(len(draws), dtype=torch.bool, device=draws.device), list[str]()
    for name, variable in first.model.layout.variables.items() if first else ():
        support = variable.fixed_support or supports.NAMED.get(variable.kind)
        if name in draws.draws and support is not None and not variable.event_dim:
            own = support.check(draws[name]).reshape(len(draws), -1).all(1)
            inside, names = inside & own, names + [name] * (not own.all())
    if not names:
        return draws
    if not inside.any():
        raise FlagtorchError(
            f"The model's prior for {listing(names)} rules out every draw. Check its bounds."
        )
    notice(
        f"The model's prior for {listing(names)} rules out {int((~inside).sum()):,} of "
        f"{len(draws):,} draws, which are left out."
    )
    return with_rows(draws, inside)
