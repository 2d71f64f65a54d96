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

    def _chunk(self, theta: Tensor) -> Tensor:
        own = theta[:, self.skipped :]
        count = own.shape[1]
        if len(self.filler):
            own = torch.cat([own, self.filler.expand(len(own), -1)], 1)
        total = self._of_model(own)[:, :, :count] @ self.members[self.skipped :]
        for sources, places in self.turns:
            terms = self._of_model(own.index_copy(1, places, theta[:, sources]))
            total = total + terms[:, :, places] @ self.members[sources]
        return total

    def __call__(self, theta: Tensor) -> Tensor:
        return linalg.map_rows(self._chunk, theta)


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
