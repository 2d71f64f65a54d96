"""Take one problem's rows to another's, where both were bound to the same draws."""

from collections.abc import Mapping

import torch
from torch import Tensor

from flagtorch.models.problem import ROUNDING, Problem
from flagtorch.reservoir import Reservoir

Places = Mapping[str, Tensor]


def places_of(problem: Problem, draws: Reservoir) -> dict[str, Tensor]:
    """Find each element of the draws among the flattened values of `problem.constrain`."""
    matches = problem.labelling.matches
    return {
        name: matches[name].places(shape).to(draws.device)
        if name in matches
        else torch.arange(draws[name][0].numel(), device=draws.device).view(shape)
        for name, shape in draws.shapes.items()
        if name in problem.kinds
    }


class Translation:
    """A map that torch can differentiate, by way of the variables' own values.

    The two may differ in their language, their transforms, and the groups that they have. `places`
    is as from `places_of`, with a first axis of the sets of elements that are translated together.
    """

    def __init__(self, other: Problem, places: Places) -> None:
        variables = other.model.layout.variables
        self.other = other
        self.places = {n: p for n, p in places.items() if n in variables and variables[n].inherited}
        self.bounded = [name for name in self.places if other.kinds[name] != "real"]

    def __call__(self, values: Mapping[str, Tensor], sets: slice) -> tuple[Tensor, Tensor]:
        """Return the other's rows, [draws * sets, columns], and which lie within its supports."""
        other, model = self.other, self.other.model
        given = other.labelling.split(
            {
                name: values[name].reshape(len(values[name]), -1)[:, places[sets]].flatten(0, 1)
                for name, places in self.places.items()
            }
        )
        own = model.unconstrain({name: given[name] for name in self.places})
        rows = torch.cat([other.carried.unconstrain(given, own), own], 1)
        inside = rows[:, : other.inherited].isfinite().all(1)
        back = model.constrain(own.detach()) if self.bounded else {}
        for name in self.bounded:  # an inverse transform may clamp
            same = back[name].isclose(given[name].detach(), ROUNDING, 0.0)
            if (new := model.layout.variables[name].new) is not None:
                same = same | new
            inside = inside & same.reshape(len(rows), -1).all(1)
        return rows.nan_to_num(0.0, 0.0, 0.0), inside
