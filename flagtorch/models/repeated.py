"""Repeat some of a model's variables for several groups, under one prior and shared parents."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.models.emulated import PriorAlone
from flagtorch.models.interface import Binding, Language, Model
from flagtorch.numerics.random import Random
from flagtorch.reservoir.axes import collect
from flagtorch.variables.labelling import Labelling
from flagtorch.variables.layout import Layout


@dataclass(frozen=True)
class Repeated:
    """A model of one group. In the draws, each of `names` has a first axis of groups."""

    model: Any
    language: Language  # of that model
    names: tuple[str, ...]


class RepeatedModel(PriorAlone):
    """The prior alone. The groups are further rows of one batch."""

    def __init__(self, binding: Binding) -> None:
        spec, labelling = binding.model, binding.labelling
        assert binding.inherited is not None and labelling.prior is not None
        self.names, self.count = spec.names, binding.inherited[spec.names[0]].shape[1]
        draws = {n: v[:, 0] if n in spec.names else v for n, v in binding.inherited.items()}
        axes = {name: labelling.prior.axes(name)[name in spec.names :] for name in draws}
        inner = Labelling(replace(labelling.prior, draws=draws, **collect(axes)), None, None)
        one = replace(binding, model=spec.model, inherited=draws, labelling=inner)
        super().__init__(real := spec.language.bind(one), ())
        if not all(a.is_identity for found in inner.matches.values() for a in found.along):
            raise FlagtorchError("The parts' labels differ from the model's. Give both one order.")
        self.layout = Layout(
            [
                replace(
                    own,
                    shape=(self.count, *own.shape),
                    raw_shape=(self.count, *own.raw_shape),
                    plates=(),
                )
                if own.name in spec.names
                else own
                for own in map(real.layout.variables.__getitem__, real.layout.declared)
            ]
        )
        index = torch.arange(self.layout.width, device=binding.device)
        raw = self._folded(self.layout.split(index[None], raw=True))
        self.columns = real.layout.join(raw, self.count).long().flatten()  # of each group's row
        places = torch.arange(len(self.columns), device=index.device)
        self.places = index.scatter_reduce(0, self.columns, places, "amin", include_self=False)

    def _folded(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: own.flatten(0, 1) if name in self.names else own.repeat_interleave(self.count, 0)
            for name, own in values.items()
        }

    def _rows(self, position: Tensor) -> Tensor:
        return position.index_select(1, self.columns).view(len(position) * self.count, -1)

    def _unfolded(self, rows: Tensor) -> Tensor:
        wide = rows.unflatten(0, (-1, self.count)).movedim(1, -2).flatten(-2)
        return wide.index_select(-1, self.places)

    def own_prior(self, position: Tensor) -> Tensor | None:
        terms = self.real.own_prior(self._rows(position))
        return None if terms is None else self._unfolded(terms)

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        rows = self._rows(torch.nn.functional.pad(theta, (0, self.layout.width - theta.shape[1])))
        return self._unfolded(self.real.complete(rows[:, : self.real.layout.inherited], rng))

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        return {
            name: own.unflatten(0, (-1, self.count)) if name in self.names else own[:: self.count]
            for name, own in self.real.constrain(self._rows(position)).items()
        }

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        return self._unfolded(self.real.unconstrain(self._folded(values)))


def _bind(binding: Binding) -> Model:
    return RepeatedModel(binding)


REPEATED = Language(
    name="",  # users never make one
    recognises=lambda model, data: isinstance(model, Repeated),
    bind=_bind,
    arguments=lambda spec: spec.language.arguments(spec.model),
)
