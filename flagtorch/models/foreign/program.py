"""The interface through which a model of another library, with its data, is evaluated."""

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
from flagtorch.models.interface import Observed
from flagtorch.synthetic.likelihood import OpenLikelihood
from flagtorch.variables import supports
from flagtorch.variables.labelling import Plates
from flagtorch.variables.layout import Layout, Variable

Values = Mapping[str, Tensor]
RowFunction = Callable[[Values], Sequence[Tensor]]


class Key(NamedTuple):
    """Names one array that a program can compute. Log densities have a term for each event.

    "raw", the unconstrained value, is a function of all latent sites' constrained values. Every
    other part is a function of their unconstrained values. "total" is the sum of "likelihood". Only
    a `normal` site has "mean" and "covariance", and only a `cancelled` one has "cancel". A
    deterministic site has "derived" alone, which is never asked for together with another part.
    """

    site: str
    part: Literal[
        "value",
        "raw",
        "prior",
        "cancel",
        "jacobian",
        "mean",
        "covariance",
        "likelihood",
        "total",
        "derived",
    ]


@dataclass(frozen=True, kw_only=True)
class Site:
    """A latent site. Its `variable` is described as not inherited, and with no new groups."""

    variable: Variable
    family: str  # the name of its distribution
    transformed: bool
    # How its prior can be sampled; "roughly" if the sampler's density differs from the site's.
    drawn: Literal["exactly", "roughly", "never"] = "exactly"
    normal: bool = False  # whether its prior is multivariate normal along its last axis
    walled: bool = False  # whether its prior may be zero where the transform reaches
    # Whether a mask removes some terms of its prior. It is then drawn from the unmasked prior, and
    # the part "cancel" subtracts those terms again.
    cancelled: bool = False
    own_local: bool = False  # whether the model marks it as this holder's
    refusal: FlagtorchError | None = None  # why it cannot be sampled, although it can be predicted


class Program(ABC):
    """A model of another library, with its data. Latent sites are listed parents first."""

    latent: dict[str, Site]
    observed: dict[str, Observed]
    derived: Sequence[str] = ()  # deterministic sites
    derived_plates: Mapping[str, Plates] = MappingProxyType({})
    coords: Mapping[str, Sequence[Any]] = MappingProxyType({})  # the model's own labels
    plates: Collection[str] = ()
    notices: Sequence[str] = ()
    design = Design()
    device: torch.device
    compiled_work = 0  # the elements per draw that compiled code computes outside torch

    @abstractmethod
    def function(self, keys: Sequence[Key], dtype: torch.dtype = torch.float64) -> RowFunction:
        """Return a function that computes `keys` at one draw, and supports vmap and autograd."""

    @abstractmethod
    def draw(
        self, given: Values, wanted: Sequence[str], count: int, seed: int
    ) -> dict[str, Tensor]:
        """Draw the `wanted` sites, given `count` draws of some latent ones.

        The other latent sites are drawn from their priors.
        """

    @abstractmethod
    def check(self, raw: Values) -> None:
        """Raise if anything is amiss at this draw from the posterior."""

    def check_indices(self, raw: Values) -> None:  # noqa: B027
        """Raise if an index is out of range, for a library that would not raise by itself."""

    @abstractmethod
    def constants(self, site: str) -> Iterable[np.ndarray]:
        """Return the arrays of data from which an observed site's density is computed."""

    @abstractmethod
    def opened(self, layout: Layout, example: Tensor) -> OpenLikelihood:
        """Return the likelihood as a function of the data too. `example` is a row of `layout`."""

    def at(self, keys: Sequence[Key], inputs: Values) -> Sequence[Tensor]:
        """Evaluate `keys` at a few draws, which lie along the first axis of `inputs`."""
        return torch.func.vmap(self.function(keys))(dict(inputs)) if keys else []


def continuous(
    name: str,
    shapes: tuple[Sequence[int], Sequence[int]],
    support: Any,
    event_dim: int,
    plates: Plates,
) -> Variable:
    """Describe a continuous variable, from its constrained and unconstrained `shapes`.

    `support` is as `supports.parse` takes it, or None if it depends on other variables or has no
    name.
    """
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
