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
from flagtorch.synthetic.likelihood import OpenLikelihood
from flagtorch.variables.labelling import Labelling, Plates
from flagtorch.variables.layout import Layout, Variable

Data = Mapping[str, Any]

POINTS = 16  # observations that `pointwise` gives, unless asked for more


@dataclass(frozen=True, kw_only=True)
class Binding:
    """A user's model, a holder's data, and the roles of the latent variables."""

    model: Any
    data: Data | None
    device: torch.device
    inherited: Mapping[str, Tensor] | None  # the reservoir's draws; None in a first stage
    labelling: Labelling  # its `match` gives those draws in the model's shape, and the new elements
    supports: Mapping[str, str] = field(default_factory=dict)  # as the reservoir stores them
    local: Sequence[str] = ()
    new: Sequence[str] = ()
    # New variables that the inherited ones' prior may depend on, since it replaces an old prior.
    new_parents: Collection[str] = ()
    sampled: Collection[str] = ()  # local variables that must not be summed out
    integrate: bool = True  # whether continuous local variables may be integrated out
    # The power of the likelihood given the local variables; `Problem` applies it. At 0 only the
    # prior is wanted, so the data are not checked.
    power: float = 1.0
    ledger: Ledger = field(default_factory=Ledger.unlimited)  # whose budget pays for set-up too


class NotIntegrable(Exception):
    """Raised if the hidden variables must be sampled after all. The stage then begins again."""


class Factor(NamedTuple):
    """Names one array of terms of the log density."""

    site: str
    part: Literal["prior", "jacobian", "likelihood"]


class Observed(NamedTuple):
    plates: Plates
    factor: bool  # a term of the density, with no distribution
    fixed_support: bool = False  # whether no latent value can rule a datum out


class Model(ABC):
    """A model bound to a holder's data.

    Positions are float64 matrices, one row a draw, with the columns of `layout`. Only these
    tensors cross the interface, so the model itself may run in any library.
    """

    layout: Layout
    plates: Collection[str] = ()  # the model's own names for axes
    # For each shared variable, the nonlinear functions that it goes through, where those are known.
    links: Mapping[str, str] = MappingProxyType({})
    notices: Sequence[str] = ()  # of likely mistakes; at power 0, only in a parameter's meaning
    design = Design()  # what a formula takes from the holder's rows
    own_locals: Sequence[str] = ()  # variables that the model itself marks as local
    # Local variables that are summed or integrated out of the likelihood. They have no columns.
    hidden: Mapping[str, Variable] = MappingProxyType({})
    # Of a `whole` model: its observed sites in the order of `opened`, the axes of its deterministic
    # ones where it names them, and its own labels for any axes.
    observed: Mapping[str, Observed] = MappingProxyType({})
    coords: Mapping[str, Sequence[Any]] = MappingProxyType({})
    counts_calls = False  # whether it charges the budget itself; otherwise each row costs one call

    @abstractmethod
    def evaluate(self, position: Tensor) -> Tensor:
        """Return [n, 2]: the log prior of the variables not inherited, and the log likelihood.

        The first is a density over the unconstrained columns, so it includes their log Jacobian
        determinant. It covers the `new` elements of an inherited variable too.
        """

    @abstractmethod
    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        """Append prior draws of the other variables, from `rng` or torch's global generator."""

    @abstractmethod
    def constrain(self, position: Tensor) -> dict[str, Tensor]: ...

    @abstractmethod
    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        """Invert `constrain`. The columns of variables that `values` lacks are arbitrary."""

    def deterministic(self, position: Tensor) -> Tensor:
        """Return `evaluate`, which may be a random unbiased estimate, with its noise held fixed."""
        return self.evaluate(position)

    def draw_hidden(self, position: Tensor, rng: Random) -> dict[str, Tensor]:
        """Draw the `hidden` variables from their posterior given each row."""
        return {}

    @property
    def unbatched(self) -> str:
        """Return why the model runs one draw at a time, if the user could mend that, or else ""."""
        return ""

    @property
    def chunk(self) -> int:
        """Return the number of rows that fill the device, or 0 if that is not known."""
        return 0

    @property
    def differentiable(self) -> bool:
        """Whether `gradient` may be called."""
        return False

    def gradient(self, position: Tensor, power: Tensor | float) -> tuple[Tensor, Tensor]:
        """Return `evaluate`, and the gradient of log prior + `power` * log likelihood."""
        raise NotImplementedError

    def own_prior(self, position: Tensor) -> Tensor | None:
        """Return [n, 2, width]: the model's log prior of each column, and each one's log Jacobian.

        It covers inherited variables too, and torch can differentiate it. Columns with a joint term
        share it evenly. The result is None if the model cannot give its prior separately.
        """
        return None

    def pointwise(self, position: Tensor, most: int = POINTS) -> Tensor:
        """Return the log likelihoods of a few single observations, or no columns if it cannot."""
        return position[:, :0]

    @property
    def whole(self) -> "Model":
        """Return the model that has columns for the `hidden` variables too."""
        return self

    @property
    def deterministic_sites(self) -> Mapping[str, Plates]:
        """Return their names, each with its plates if known. Only a `whole` model has any."""
        return {}

    def deterministic_values(self, position: Tensor) -> dict[str, Tensor]:
        return {}

    def opened(self) -> OpenLikelihood | None:
        """Return the likelihood as a function of the data too, or None if it cannot be."""
        return None

    def verify(self, position: Tensor) -> None:  # noqa: B027
        """Check any fast evaluation against the plain one, at a few of these rows."""

    def speed_up(self, position: Tensor, evaluations: int) -> None:  # noqa: B027
        """Make the model faster near these rows, if `evaluations` more will repay the work."""

    def start(self, position: Tensor) -> None:  # noqa: B027
        """Let any workers begin on rows that `evaluate` will be asked for."""

    def stranded(self, position: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the rows and log likelihoods of an interrupted run's calls that are still unused.

        Return None if there are none, or if they include a row of `position`.
        """
        return None


class Factored(Protocol):
    """A `Model` in torch that gives its terms one by one, so that locals can be summed out."""

    layout: Layout
    probes: Tensor  # a few rows

    def factors(self, raw: Mapping[str, Tensor], single: bool = False) -> dict[Factor, Tensor]:
        """Return the terms of `evaluate` at one draw's unconstrained values. vmap can batch this.

        `single` asks for single precision.
        """

    def without(self, names: Collection[str]) -> Model:
        """Return the model without these variables, for the others' prior and transforms only.

        That prior and those transforms must not depend on the variables left out.
        """

    def constrain(self, position: Tensor) -> dict[str, Tensor]: ...

    def complete(self, theta: Tensor, rng: Random) -> Tensor: ...

    def opened(self) -> OpenLikelihood | None: ...

    def verify(self, position: Tensor) -> None: ...


class SiteAxis(NamedTuple):
    """One axis of a latent variable."""

    length: int
    plate: str | None = None
    argument: str | None = None  # the model's argument whose values index this axis


class Pooled(NamedTuple):
    """One model of several holders, as `fit` takes it."""

    model: Any
    data: Data
    local: list[str]  # the local variables' new names, holder by holder


@dataclass(frozen=True, kw_only=True)
class Language:
    """A way to write a model, such as Pyro. The features that it lacks are left at None.

    Asking for a missing `predict` or `pool` raises an error that names the language.
    """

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
