"""Doubt new groups that the model ties to one another, when it has none of the old ones.

A series or a field then starts afresh at the new groups, where it should go on from the old.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from flagtorch.errors import listing
from flagtorch.models.interface import Model
from flagtorch.models.own_prior import STEP
from flagtorch.models.problem import Problem
from flagtorch.verdict.checks import Doubt

ROWS, GROUPS = 4096, 8
NESTED = 3  # groups; that two are nested may be an accident of the design
ROUNDING = 1e-7  # relative


def tie_doubts(problem: Problem, rows: Callable[[int], Tensor], scarce: bool) -> Iterator[Doubt]:
    """`rows` gives plausible rows of the problem. With `scarce` calls only the prior is read."""
    model = problem.model
    for name, found in problem.labelling.matches.items():
        for place, along in enumerate(found.along):
            if along.length < 2 or not along.has_absent or (groups := along.groups())["kept"]:
                continue
            row = problem.model_columns(rows(1))[0]
            index = model.layout.split(torch.arange(len(row), device=row.device), raw=True)[name]
            steps = [
                torch.zeros_like(row).index_fill_(0, index.select(place, group).flatten(), STEP)
                for group in sorted({0, 1, *range(along.length)[:: -(-along.length // GROUPS)]})
            ]
            if _tied_by_prior(model, row, *steps[:2]) or (
                not scarce and _accumulated(model, row, steps)
            ):
                yield Doubt(
                    2,
                    f"The model ties the groups of {name!r} together, but has none of the old ones "
                    f"along {along.reported!r}, so the new ones learn nothing from those. Give the "
                    f"model the old groups too, with no rows: {listing(groups['absent'])}.",
                    lasting=True,
                )


def _tied_by_prior(model: Model, row: Tensor, first: Tensor, second: Tensor) -> bool:
    """Say whether the log prior has a mixed difference in two groups."""
    terms = model.own_prior(row + torch.stack([0 * first, first, second, first + second]))
    if terms is None:
        return False
    changes = (terms[1:] - terms[0]).nan_to_num(0.0, 0.0, 0.0).sum((1, 2))
    return bool((changes[2] - changes[1] - changes[0]).abs() > ROUNDING * (1 + changes.abs().max()))


def _accumulated(model: Model, row: Tensor, steps: list[Tensor]) -> bool:
    """Say whether each group reaches all the rows that the next does, and more.

    That is how a non-centred walk or Gaussian process ties its independent innovations.
    """
    before, *after = model.pointwise(row + torch.stack([0 * row, *steps]), ROWS)
    reached = sorted((~own.isclose(before, ROUNDING, 0.0) for own in after), key=torch.sum)
    sizes = {int(rows.sum()) for rows in reached} - {0}
    nested = all((more >= fewer).all() for fewer, more in pairwise(reached))
    return nested and len(sizes) >= min(NESTED, len(steps))
