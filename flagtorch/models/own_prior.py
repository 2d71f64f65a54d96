"""The model's own prior of the inherited variables, absent groups included."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg
from flagtorch.priors.interface import ModelPrior
from flagtorch.variables.labelling import absent_name

STEP = 0.37  # by which columns are moved, to see what depends on them
TURN_ELEMENTS = 8192  # the most elements that one row's turns may take in one run of the model


class _Turns(NamedTuple):
    """Indices by which the model's prior is evaluated for groups that the model lacks.

    In each turn, some absent groups take the places of the model's own. The turns are further rows
    of one batch.
    """

    columns: Tensor  # [turns, the model's columns]: the column of a row that fills each place
    sources: Tensor  # the absent groups' columns, among the inherited ones
    places: Tensor  # where each of those stands in `columns`, flattened


class OwnPrior:
    """Evaluates the model's log prior and log Jacobian determinant for each inherited variable.

    An absent group gets the prior of one that is present, so groups are assumed exchangeable. That
    assumption, like the prior itself, must be checked against the draws.
    """

    def __init__(self, problem: Problem, like: Tensor) -> None:
        self.model, self.skipped = problem.model, problem.skipped
        self.labelling, self.continuous = problem.labelling, problem.continuous
        whole = {absent_name(name): name for name in problem.labelling.absent}
        labels = [whole.get(label, label) for label in problem.labels[: problem.inherited]]
        self.names = list(dict.fromkeys(labels))
        self.variable = like.new_tensor([self.names.index(n) for n in labels], dtype=torch.long)
        self.members = torch.nn.functional.one_hot(self.variable).double()
        others = like.new_zeros(problem.continuous - problem.inherited)
        self.filler = torch.cat([others, problem.discrete_bounds[0]])
        self.turns = _turns(problem, like)

    def _of_model(self, own: Tensor) -> Tensor:
        terms = self.model.own_prior(own)
        return own.new_zeros(len(own), 2, own.shape[1]) if terms is None else terms

    def filled(self, theta: Tensor) -> Tensor:
        """Append arbitrary values to `theta`, for the columns that are not inherited."""
        if not len(self.filler):
            return theta
        return torch.cat([theta, self.filler.expand(len(theta), -1)], 1)

    def by_column(self, position: Tensor) -> Tensor:
        """Return the terms of `Model.own_prior` at whole rows, as [n, 2, inherited columns]."""
        own = position[:, self.skipped :]
        terms = self._of_model(own)[:, :, : len(self.variable) - self.skipped]
        total = torch.nn.functional.pad(terms, (self.skipped, 0)) if self.skipped else terms
        for columns, sources, places in self.turns:
            rows = position.index_select(1, columns.flatten()).view(-1, columns.shape[1])
            terms = self._of_model(rows).view(len(own), len(columns), 2, -1).transpose(1, 2)
            total = total.index_copy(2, sources, terms.flatten(2).index_select(2, places))
        return total

    def __call__(self, theta: Tensor) -> Tensor:
        return linalg.map_rows(lambda part: self.by_column(self.filled(part)) @ self.members, theta)

    def names_of(self, mask: Tensor) -> list[str]:
        return [self.names[i] for i in self.variable[mask].unique().tolist()]

    def moved_by(self, rows: Tensor, mask: Tensor) -> Tensor:
        """Mark the inherited columns whose prior changes with those columns of whole rows."""
        mask = mask & (torch.arange(len(mask), device=mask.device) < self.continuous)
        same = self.by_column(rows + STEP * mask).isclose(self.by_column(rows), equal_nan=True)
        return ~same.flatten(0, 1).all(0)

    def require_stated(self, rows: Tensor) -> None:
        if self.model.own_prior(rows[:, self.skipped :]) is None:
            raise FlagtorchError(
                "The model's prior cannot be evaluated apart from its likelihood, with a gradient. "
                "Give a model of the prior alone, with no Python branch on a value."
            )

    def require_exchangeable(self, rows: Tensor, guessed: Collection[tuple[str, int]] = ()) -> None:
        """Raise if one group's prior must stand for another's, but they are not exchangeable.

        `guessed` has the variables and axes along which the model's order of groups is not known.
        """
        model, rows = self.model, rows[:, self.skipped :]
        index = torch.arange(model.layout.width, device=rows.device)
        for name, found in self.labelling.matches.items():
            for place, along in enumerate(found.along):
                if not along.has_absent and (name, place) not in guessed:
                    continue
                own = model.layout.split(index, raw=True)[name]
                order = index.index_copy(0, own.flatten(), own.roll(1, place).flatten())
                before, after = self._of_model(rows), self._of_model(rows[:, order])
                if not after.allclose(before[:, :, order], equal_nan=True):
                    raise FlagtorchError(
                        f"The model's prior for {name!r} differs among its groups, so it must be "
                        "given all the groups by name. Pass data and coords (--data) that "
                        f"cover {listing(along.axis.labels if along.axis else ())}."
                    )


def _turns(problem: Problem, like: Tensor) -> list[_Turns]:
    layout, taken = problem.model.layout, Counter[int]()
    columns = layout.split(torch.arange(layout.width, device=like.device), raw=True)
    turns: list[list[tuple[int, int]]] = []
    for name, absent in problem.labelling.absent.items():
        variable, absent = layout.variables[name], absent.to(like.device)
        events = variable.shape[: len(variable.shape) - variable.event_dim]
        stand_ins = absent.nonzero() % like.new_tensor(events, dtype=torch.long)
        places = columns[name][stand_ins.unbind(1)].flatten().tolist()
        for source, place in enumerate(places, problem.labels.index(absent_name(name))):
            turns += [[]] if taken[place] == len(turns) else []
            turns[taken[place]].append((source, place))
            taken[place] += 1
    size = max(1, TURN_ELEMENTS // max(layout.width, 1))
    return [_stacked(problem, turns[i : i + size], like) for i in range(0, len(turns), size)]


def _stacked(problem: Problem, turns: list[list[tuple[int, int]]], like: Tensor) -> _Turns:
    width = problem.model.layout.width
    pairs = [(source, n * width + place) for n, turn in enumerate(turns) for source, place in turn]
    sources, places = like.new_tensor(pairs, dtype=torch.long).T
    own = torch.arange(problem.skipped, problem.width, device=like.device).repeat(len(turns))
    return _Turns(own.index_copy(0, places, sources).view(-1, width), sources, places)


def model_prior_of(problem: Problem, like: Tensor) -> ModelPrior:
    own = OwnPrior(problem, like)
    kinds = [problem.kinds[name] for name in own.names]
    return ModelPrior(
        terms=own,
        variable=own.variable,
        names=own.names,
        kinds=kinds,
        by_column=lambda theta: own.by_column(own.filled(theta)),
    )
