"""The likelihood of rows that a reservoir already counts, over a later stage's columns."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, FlagtorchWarning, listing, notice
from flagtorch.models.binding import bind
from flagtorch.models.interface import NotIntegrable
from flagtorch.models.old_prior import nudged
from flagtorch.models.own_prior import STEP
from flagtorch.models.problem import Problem
from flagtorch.models.translation import Translation, places_of
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, checked_coords

ONE_SET = slice(1)


class Replaced:
    """A function of whole rows that torch can differentiate.

    `rows` are plausible ones of `problem`, and `options` are those with which it was bound.
    """

    def __init__(
        self,
        model: Any,
        data: Any,
        prior: Reservoir,
        problem: Problem,
        rows: Tensor,
        **options: Any,
    ) -> None:
        self.problem, places = problem, places_of(problem, prior)
        shared, errors = replace(prior.select(*places), imported=True), []
        shared = replace(shared, draws={n: shared[n] for n in shared if n not in options["local"]})
        for coords, which in _labels(options.pop("coords"), shared):
            try:
                with warnings.catch_warnings(action="ignore", category=FlagtorchWarning):
                    self.other = bind(model, data, shared, coords=coords, **options)
                self.translation = Translation(self.other, {n: p[None] for n, p in places.items()})
                self._check(self.translation(problem.constrain(rows), ONE_SET)[0])
            except FlagtorchError as error:
                errors.append(str(error))
                continue
            if which:
                notice(f"The rows in replaces do not fit coords, so they are labelled by {which}.")
            return
        raise FlagtorchError(f"In replaces: {errors[0]}")

    def _check(self, rows: Tensor) -> None:
        other, model = self.other, self.other.model
        own = other.model_columns(rows)
        try:
            if model.hidden:  # this chooses and checks the rule of integration
                model.speed_up(own, len(own))
        except NotIntegrable:
            raise self._not_shared(list(model.hidden)) from None
        if not (before := model.deterministic(own)[:, 1]).isfinite().all():
            raise FlagtorchError(
                "The likelihood of these rows is zero or NaN at some of the reservoir's draws, so "
                "the draws cannot have counted them. Give the rows as they were counted."
            )
        free = torch.arange(model.layout.width, device=own.device) >= model.layout.inherited
        if other.continuous < other.width or (
            free.any() and not model.deterministic(own + STEP * free)[:, 1].allclose(before)
        ):
            raise self._not_shared(list(dict.fromkeys(other.labels[other.inherited :])))

    @staticmethod
    def _not_shared(names: list[str]) -> FlagtorchError:
        return FlagtorchError(
            f"These rows depend on variables or groups that the reservoir lacks, among "
            f"{listing(names)}, and that cannot be integrated out. Give only rows that were "
            "counted before, and keep their variables shared at every stage."
        )

    @property
    def differentiable(self) -> bool:
        return self.other.differentiable

    def at_edge(self, position: Tensor) -> float:
        """Return the share of the draws that a small step takes where only these rows rule out."""
        moved = nudged(position, self.problem.continuous)
        allowed = self.problem.model.deterministic(self.problem.model_columns(moved)).isfinite()
        return float(((self(moved) == -math.inf) & allowed.all(1)).double().mean())

    def __call__(self, position: Tensor) -> Tensor:
        model = self.other.model
        rows, inside = self.translation(self.problem.constrain(position), ONE_SET)
        own = self.other.model_columns(rows)
        if not own.requires_grad:
            return model.deterministic(own)[:, 1].where(inside, math.nan)
        terms, slope = model.gradient(own.detach(), 1.0)
        terms = model.deterministic(own.detach()) if model.hidden else terms
        if model.layout.inherited < model.layout.width:
            slope = slope - model.gradient(own.detach(), 0.0)[1]
        return (terms[:, 1] + ((own - own.detach()) * slope).sum(1)).where(inside, math.nan)


def _labels(coords: Coords | None, prior: Reservoir) -> Iterator[tuple[Coords | None, str]]:
    """Yield the labels that counted rows may go by: first the new rows', which need no remark."""
    yield coords, ""
    new = {name: axis.labels for name, axis in checked_coords(coords).items()}
    if old := {name: prior.coords[name] for name in new if name in prior.coords}:
        yield new | old, "the reservoir's own labels"
        kept = {name: [label for label in new[name] if label in own] for name, own in old.items()}
        yield new | kept, "those labels in coords that the reservoir has"
