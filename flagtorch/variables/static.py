"""Variables whose supports are fixed, so that no model need run to transform them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from flagtorch.variables import supports
from flagtorch.variables.layout import Layout, Variable


class StaticVariables:
    def __init__(self, variables: list[Variable], constraints: Mapping[str, Any]) -> None:
        self.layout = Layout(variables)
        self.transforms = {
            name: supports.bijection(name, constraints[name]) for name in self.layout.variables
        }

    @classmethod
    def carried(
        cls,
        draws: Mapping[str, Tensor],
        kinds: Mapping[str, str],
        known: Mapping[str, Any] | None = None,
    ) -> "StaticVariables":
        """Describe the reservoir's variables that a model does not use.

        Their supports are inferred, except those that `known` gives.
        """
        found = {name: supports.infer(kinds.get(name), values) for name, values in draws.items()}
        found |= known or {}
        variables = [Variable.continuous(n, v.shape[1:], found[n], True) for n, v in draws.items()]
        return cls(variables, found)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        raw = self.layout.split(position, raw=True) if self.transforms else {}
        return {name: self.transforms[name](values) for name, values in raw.items()}

    def unconstrain(self, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """Return the unconstrained matrix, with zeros for variables that `values` lacks."""
        columns = [like.new_zeros(len(like), 0, dtype=torch.float64)]
        for name, variable in self.layout.variables.items():
            if name in values:
                raw = self.transforms[name].inv(values[name].double())
                columns.append(raw.reshape(len(like), -1))
            else:
                columns.append(columns[0].new_zeros(len(like), variable.width))
        return self.layout.arranged(torch.cat(columns, 1))
