"""What another library tells of a model with its data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.models.design import Design
from flagtorch.variables import supports
from flagtorch.variables.labelling import Plates
from flagtorch.variables.layout import Variable

Values = Mapping[str, Tensor]
RowFunction = Callable[[Values], Sequence[Tensor]]


class Key(NamedTuple):
    """One array that a program can work out. Densities have a term for each event.

    "total" is the sum of "likelihood". "raw" comes from every latent site's value, and the others
    from every one's unconstrained value. Only a `normal` site has "mean" and "covariance", and
    only a `cancelled` one has "cancel".
    """

    site: str
    part: Literal[
        "value", "raw", "prior", "cancel", "jacobian", "mean", "covariance", "likelihood", "total"
    ]


@dataclass(frozen=True, kw_only=True)
class Site:
    """A latent variable. `variable` is not inherited, and has no new groups."""

    variable: Variable
    family: str  # the name of its distribution
    transformed: bool
    # "roughly" where draws are to be had, but their density is not the site's.
    drawn: Literal["exactly", "roughly", "never"] = "exactly"
    normal: bool = False  # jointly, along its last axis
    walled: bool = False  # whether its prior may be zero where the transform reaches
    # Whether a mask takes some terms of its prior away. It is drawn with them, and they cancel.
    cancelled: bool = False
    own_local: bool = False  # whether the model marks it as this holder's
    refusal: FlagtorchError | None = None  # why it cannot be sampled, although it can be predicted


class Observed(NamedTuple):
    plates: Plates
    factor: bool  # a term of the density, with no distribution
    fixed_support: bool  # whether no latent value can rule a datum out


class Program(ABC):
    """Latent sites are listed parents first."""

    latent: dict[str, Site]
    observed: dict[str, Observed]
    derived: Sequence[str] = ()  # deterministic sites
    coords: Mapping[str, Sequence[Any]] = MappingProxyType({})  # the model's own labels
    plates: Collection[str] = ()
    notices: Sequence[str] = ()
    design = Design()
    device: torch.device
    compiled_work = 0  # elements a draw that torch does not see, and that take a compilation

    @abstractmethod
    def function(self, keys: Sequence[Key], dtype: torch.dtype = torch.float64) -> RowFunction:
        """Of one draw, in a form that `torch.func.vmap` and autograd take."""

    @abstractmethod
    def draw(
        self, given: Values, wanted: Sequence[str], count: int, seed: int
    ) -> dict[str, Tensor]:
        """Any sites, given `count` draws of some latent ones. The others come from their priors."""

    @abstractmethod
    def check(self, raw: Values) -> None:
        """Raise if anything is amiss at this draw from the posterior."""

    def check_indices(self, raw: Values) -> None:  # noqa: B027
        """For a library in which an index that is out of range raises nothing."""

    @abstractmethod
    def constants(self, site: str) -> Iterable[np.ndarray]:
        """The arrays of data that an observed site's density is worked out from."""

    def at(self, keys: Sequence[Key], inputs: Values) -> Sequence[Tensor]:
        """`function` at a few draws."""
        return torch.func.vmap(self.function(keys))(dict(inputs)) if keys else []


def continuous(
    name: str,
    shapes: tuple[Sequence[int], Sequence[int]],
    support: Any,
    event_dim: int,
    plates: Plates,
) -> Variable:
    """From its shape and its unconstrained one. `support` is as `supports.parse` takes it, or None
    if it moves with other variables or has no name."""
    shape, raw_shape = (tuple(map(int, shape)) for shape in shapes)
    known = None if support is None else supports.parse(name, support, shape)
    even = known is not None and not isinstance(known, supports.Box)
    return Variable(
        name=name,
        shape=shape,
        raw_shape=raw_shape,
        kind=supports.kind_of(known) if even else "bounded",
        inherited=False,
        event_dim=event_dim,
        plates=tuple(plates),
        fixed_support=known if even else None,
    )


def discrete(
    name: str, shape: Sequence[int], ends: tuple[Any, Any], plates: Plates, device: torch.device
) -> Variable:
    low, high = (np.array(end, float) for end in ends)  # copies, since JAX's are read-only
    return replace(Variable.discrete(name, shape, (low, high), device), plates=tuple(plates))
