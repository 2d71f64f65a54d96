"""What a stage asks of a model, whichever language it is written in."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from flagtorch.calls.ledger import Ledger
from flagtorch.models.design import Design
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.variables.labelling import Labelling
from flagtorch.variables.layout import Layout, Variable

Data = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Binding:
    """A user's model, a holder's data, and the roles of the latent variables."""

    model: Any
    data: Data | None
    device: torch.device
    inherited: Mapping[str, Tensor] | None  # the reservoir's draws; None in a first stage
    labelling: Labelling  # whose `match` gives them in the model's shape, and the new elements
    supports: Mapping[str, str] = field(default_factory=dict)  # as the reservoir stores them
    local: Sequence[str] = ()
    new: Sequence[str] = ()
    sampled: Collection[str] = ()  # local variables that must not be summed out
    integrate: bool = True  # whether continuous ones may be
    # Of the likelihood given the local variables; `Problem` applies it. At 0 only the prior is
    # wanted, so the data are not checked.
    power: float = 1.0
    ledger: Ledger = field(default_factory=Ledger.unlimited)  # whose budget pays for set-up too


class NotIntegrable(Exception):
    """The hidden variables turn out to need columns after all. The stage then begins again."""


class Factor(NamedTuple):
    """Names one array of terms of the log density."""

    site: str
    part: Literal["prior", "jacobian", "likelihood"]


class Model(ABC):
    """A model bound to a holder's data.

    Positions are float64 matrices, one row a draw, with the columns of `layout`. Only these
    tensors cross the interface, so the model itself may run in any library.
    """

    layout: Layout
    plates: Collection[str] = ()  # the model's own names for axes
    # For each shared variable, the nonlinear functions that it goes through, where those are known.
    links: Mapping[str, str] = MappingProxyType({})
    notices: Sequence[str] = ()  # of likely mistakes; at power 0, only of a parameter's meaning
    design = Design()  # what a formula takes from the holder's rows
    own_locals: Sequence[str] = ()  # variables that the model itself marks as local
    # Local variables that are summed or integrated out of the likelihood. They have no columns.
    hidden: Mapping[str, Variable] = MappingProxyType({})
    counts_calls = False  # whether it pays the budget itself; otherwise each row costs one call

    @abstractmethod
    def evaluate(self, position: Tensor) -> Tensor:
        """[n, 2]: the log prior of the variables not inherited, and the log likelihood.

        The first is a density over the unconstrained columns, so it has their Jacobian. It covers
        the `new` elements of an inherited variable too.
        """

    @abstractmethod
    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        """Append prior draws of the other variables, from `rng` or torch's global generator."""

    @abstractmethod
    def constrain(self, position: Tensor) -> dict[str, Tensor]: ...

    @abstractmethod
    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        """The inverse of `constrain`. The columns of variables left out are arbitrary."""

    def deterministic(self, position: Tensor) -> Tensor:
        """`evaluate`, which may be a random and unbiased estimate, with its noise held fixed."""
        return self.evaluate(position)

    def draw_hidden(self, position: Tensor, rng: Random) -> dict[str, Tensor]:
        """A draw of the `hidden` variables given each row and the data."""
        return {}

    @property
    def unbatched(self) -> str:
        """Why the model runs one draw at a time, where the user could mend that."""
        return ""

    @property
    def differentiable(self) -> bool:
        """Whether `gradient` may be called."""
        return False

    def gradient(self, position: Tensor, power: Tensor | float) -> tuple[Tensor, Tensor]:
        """`evaluate`, and the gradient of log prior + `power` * log likelihood."""
        raise NotImplementedError

    def own_prior(self, position: Tensor) -> Tensor | None:
        """[n, 2, width]: the model's log prior of each column, and each one's log Jacobian.

        It covers inherited variables too, and torch can differentiate it. Columns that are tied
        together share their term evenly. None if the model cannot say.
        """
        return None

    def pointwise(self, position: Tensor) -> Tensor:
        """[n, a few]: some single observations' log likelihoods, if the model tells them apart."""
        return position[:, :0]

    def verify(self, position: Tensor) -> None:  # noqa: B027
        """Check any fast path against the plain one at a few of these rows."""

    def speed_up(self, position: Tensor, evaluations: int) -> None:  # noqa: B027
        """Prepare for that many more evaluations near these rows."""

    def start(self, position: Tensor) -> None:  # noqa: B027
        """Let any workers begin on rows that `evaluate` will be asked for."""

    def stranded(self, position: Tensor) -> tuple[Tensor, Tensor] | None:
        """An earlier run's rows and log likelihoods, if it did not go on with these."""
        return None


class Factored(Protocol):
    """A `Model` in torch that tells its terms apart, so that local variables can be summed out."""

    layout: Layout
    probes: Tensor  # a few rows

    def factors(self, raw: Mapping[str, Tensor], single: bool = False) -> dict[Factor, Tensor]:
        """The terms of `evaluate` at one draw's unconstrained values, in a form that vmap takes."""

    def without(self, names: Collection[str]) -> Model:
        """For the prior and the transforms of the other variables, which must not need these."""

    def constrain(self, position: Tensor) -> dict[str, Tensor]: ...

    def verify(self, position: Tensor) -> None: ...


class SiteAxis(NamedTuple):
    """One axis of a latent variable."""

    length: int
    plate: str | None = None
    argument: str | None = None  # the one whose values pick elements along it


class Pooled(NamedTuple):
    """One model of several holders, as `fit` takes it."""

    model: Any
    data: Data
    local: list[str]  # the local variables' new names, holder by holder


@dataclass(frozen=True, kw_only=True)
class Language:
    """A way to write a model. What is left at None is refused by name."""

    name: str  # as it reads in a message: "a Pyro model"
    # Gets the model, and its data where they are known. It must import no optional library.
    recognises: Callable[[Any, Data | None], bool]
    bind: Callable[[Binding], Model]
    # The data's names, each with whether it is required. A result of None takes every column.
    arguments: Callable[[Any], dict[str, bool] | None]
    # Simulates every other site, given draws of some latent ones.
    predict: Callable[[Any, Data | None, Reservoir, Labelling], dict[str, Tensor]] | None = None
    # Each latent variable's axes, by which a table's columns find what they label.
    axes: Callable[[Any, Data], dict[str, list[SiteAxis]]] | None = None
    # Gets the model, each holder's data, and the local variables.
    pool: Callable[[Any, Sequence[Data], Collection[str]], Pooled] | None = None
