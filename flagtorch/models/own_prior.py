"""The model's own prior of the inherited variables, absent groups included."""

from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg
from flagtorch.priors.interface import Known
from flagtorch.variables.labelling import absent_name


class _Turn(NamedTuple):
    """Absent groups that take the places of the model's own, all in one run of the model."""

    sources: Tensor  # among the inherited columns
    places: Tensor  # among the model's


class OwnPrior:
    """Groups are taken to be exchangeable. The draws must confirm that, like all the rest."""

    def __init__(self, problem: Problem, like: Tensor) -> None:
        self.model, self.skipped = problem.model, problem.skipped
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
        """With arbitrary values for the columns that are not inherited."""
        if not len(self.filler):
            return theta
        return torch.cat([theta, self.filler.expand(len(theta), -1)], 1)

    def by_column(self, position: Tensor) -> Tensor:
        """[n, 2, inherited columns], as in `Model.own_prior`, at whole rows."""
        own = position[:, self.skipped :]
        terms = self._of_model(own)[:, :, : len(self.variable) - self.skipped]
        total = torch.nn.functional.pad(terms, (self.skipped, 0)) if self.skipped else terms
        for sources, places in self.turns:
            terms = self._of_model(own.index_copy(1, places, position[:, sources]))
            total = total.index_copy(2, sources, terms[:, :, places])
        return total

    def __call__(self, theta: Tensor) -> Tensor:
        return linalg.map_rows(lambda part: self.by_column(self.filled(part)) @ self.members, theta)


def _turns(problem: Problem, like: Tensor) -> list[_Turn]:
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
    return [_Turn(*like.new_tensor(pairs, dtype=torch.long).T) for pairs in turns]


def known_of(problem: Problem, like: Tensor) -> Known:
    own = OwnPrior(problem, like)
    kinds = [problem.kinds[name] for name in own.names]
    return Known(terms=own, variable=own.variable, names=own.names, kinds=kinds)
