"""A model joined to a reservoir: the density that the samplers see, and its columns' names."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from flagtorch.calls.budget import Budget
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.interface import Model
from flagtorch.models.torch_tools import autograd
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.variables.labelling import Labelling
from flagtorch.variables.static import StaticVariables

GibbsUpdate = Callable[[dict[str, Tensor]], Any]
RowFunction = Callable[[Tensor], Tensor]
Distribute = Callable[[RowFunction, Tensor], Tensor]

# More NaNs than this near the posterior are a fault of the model, not an overflow far away.
TOLERATED_NAN_FRACTION = 2e-3
# How far a draw may move on its way to unconstrained space and back: files round to 6 digits.
ROUNDING = 1e-4
SIMPLEX_ROUNDING = 1e-5  # absolute, since the last element takes up the others' errors
LARGEST_RAW = 700  # exp overflows beyond it, so such a draw lies on the edge of its support


class Tilt(Protocol):
    """The log of a further factor, at whole rows. It joins the likelihood, without its power."""

    @property
    def differentiable(self) -> bool: ...

    def __call__(self, position: Tensor) -> Tensor: ...


@dataclass
class EvaluationCount:
    nans: Tensor  # added to in place, so that a replayed graph counts too
    evaluations: int = 0

    @classmethod
    def zero(cls, device: torch.device) -> "EvaluationCount":
        return cls(torch.zeros((), dtype=torch.long, device=device))

    def copy(self) -> "EvaluationCount":
        return EvaluationCount(self.nans.clone(), self.evaluations)


class Problem:
    """The log density of a stage's model, over the columns of both the reservoir and the model.

    The carried variables and groups, which the model lacks, come first, and then the model's own.
    `distribute` spreads the evaluation of a batch over processes.
    """

    def __init__(
        self,
        *,
        model: Model,
        carried: StaticVariables,
        labelling: Labelling,
        data: Any,
        power: float,
        device: torch.device,
        distribute: Distribute | None = None,
        budget: Budget | None = None,
    ) -> None:
        self.model, self.carried, self.power = model, carried, power
        self.labelling, self.distribute, self.budget = labelling, distribute, budget or Budget()
        self.data = data  # as the model gets them, with labels coded
        self.skipped = carried.layout.width
        self.inherited = self.skipped + model.layout.inherited
        self.continuous = self.skipped + model.layout.continuous
        self.width = self.skipped + model.layout.width
        self.labels = carried.layout.labels + model.layout.labels
        variables = carried.layout.variables | model.layout.variables
        self.kinds = {n: variables[n].kind for n in carried.layout.declared + model.layout.declared}
        bounds = [v.bounds for v in model.layout.variables.values() if v.bounds is not None]
        none = torch.zeros(2, 0, dtype=torch.float64, device=device)
        self.discrete_bounds = torch.cat([none, *bounds], 1)
        self.count = EvaluationCount.zero(device)
        self.tilt: Tilt | None = None

    def with_model(self, model: Model, power: float = 1.0) -> "Problem":
        """Return this problem with another model, whose likelihood gets a further `power`."""
        view = copy.copy(self)
        view.model, view.power = model, self.power * power
        view.count = EvaluationCount.zero(self.count.nans.device)
        return view

    def tilted(self, tilt: Tilt) -> "Problem":
        view = copy.copy(self)
        view.tilt = tilt
        return view

    @property
    def differentiable(self) -> bool:
        return self.model.differentiable and (self.tilt is None or self.tilt.differentiable)

    @property
    def evaluations(self) -> int:
        return self.count.evaluations

    def charge(self, evaluations: int) -> None:
        """Count evaluations that a replayed graph makes without this object."""
        self.count.evaluations += evaluations
        self.budget.spend(evaluations)

    @property
    def uncapturable(self) -> str:
        """Return why every evaluation has to go through Python, or else ""."""
        if self.distribute:
            return "the chains are shared among processes"
        if self.tilt:
            return "the old draws are revised"
        counted = self.model.counts_calls or self.budget.cap < math.inf
        return "the likelihood's calls are counted one by one" * counted

    def model_columns(self, position: Tensor) -> Tensor:
        return position[:, self.skipped :]

    def _powered(self, terms: Tensor) -> Tensor:
        return terms if self.power == 1 else torch.stack([terms[:, 0], self.power * terms[:, 1]], 1)

    def _counted(self, fn: RowFunction, position: Tensor) -> Tensor:
        self.count.evaluations += len(position)
        with nullcontext() if self.model.counts_calls else self.budget.covering(len(position)):
            return self.distribute(fn, position) if self.distribute else fn(position)

    def evaluate(
        self, position: Tensor, deterministic: bool = False, counted: Tensor | None = None
    ) -> Tensor:
        """Return the terms of `Model.evaluate` with the power applied, and -inf for NaN or +inf.

        Such a log likelihood at a finite log prior is counted as a fault. The mask `counted` limits
        that count to some rows.
        """
        own = self.model.deterministic if deterministic else self.model.evaluate
        terms = self._powered(self._counted(own, self.model_columns(position)))
        faulty = ~(terms[:, 1] < math.inf) & terms[:, 0].isfinite()
        faulty = faulty if counted is None else faulty & counted
        self.count.nans += faulty.sum()
        if self.tilt:
            terms = terms + pad(linalg.map_rows(self.tilt, position)[:, None], (1, 0))
        return terms.nan_to_num(-math.inf, -math.inf, -math.inf)

    def own_log_likelihood(self, columns: Tensor) -> Tensor:
        """Return the log likelihood at the model's columns, with no power and no truncation.

        It is NaN where the model fails or gives +inf.
        """
        values = self._counted(self.model.evaluate, columns)[:, 1]
        return values.where(values < math.inf, math.nan)

    def gradient(self, position: Tensor, temperature: Tensor | float) -> tuple[Tensor, Tensor]:
        def both(rows: Tensor) -> Tensor:
            terms, slope = self.model.gradient(rows, temperature * self.power)
            return torch.cat(
                [self._powered(terms), slope.new_zeros(len(rows), self.skipped), slope], 1
            )

        size, own = linalg.chunk_rows(self.width, position.device), self.model_columns(position)
        result = self._counted(lambda rows: linalg.map_chunks(both, rows, size), own)
        if tilt := self.tilt:

            def of_tilt(rows: Tensor) -> Tensor:
                return pad(tilt(rows)[:, None], (1, 0))

            result = result + torch.cat(autograd(of_tilt, position, temperature, size), 1)
        return result[:, :2].nan_to_num(-math.inf, -math.inf, -math.inf), result[:, 2:]

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        if self.width == self.inherited:
            return theta
        drawn = self.model.complete(self.model_columns(theta), rng)
        return torch.cat([theta, drawn[:, self.model.layout.inherited :]], 1)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        carried = self.carried.constrain(position[:, : self.skipped])
        return self.labelling.join(carried | self.model.constrain(self.model_columns(position)))

    def unconstrain(self, draws: Mapping[str, Tensor]) -> Tensor:
        """Convert a reservoir's draws to inherited columns. Raise if any is outside its support."""
        draws = self.labelling.split(draws)
        used = {name: draws[name] for name in draws if name in self.model.layout.variables}
        own = self.model.unconstrain(used)
        carried = self.carried.unconstrain(draws, own)
        # A value outside its support does not survive the trip there and back.
        back = self.carried.constrain(carried) | self.model.constrain(own)
        raw = self.model.layout.split(own, raw=True)
        raw |= self.carried.layout.split(carried, raw=True) if self.skipped else {}
        for name, values in draws.items():
            if self.kinds[name] == "real":
                continue
            parts = [values, raw[name], back[name]]
            if (variable := self.model.layout.variables.get(name)) and variable.new is not None:
                parts = [part[:, variable.per_event(~variable.new)] for part in parts]
            if parts[0].numel():
                _require_inside(name, self.kinds[name], *parts)
        own = own[:, : self.model.layout.inherited]
        return torch.cat([carried, own], 1) if self.skipped else own.contiguous()

    def gibbs_sweep(self, updates: Mapping[str, GibbsUpdate], position: Tensor) -> Tensor:
        """Make the user's conditional draws in turn."""
        values = self.model.constrain(self.model_columns(position))
        for name, update in updates.items():
            drawn = torch.as_tensor(update({n: v.clone() for n, v in values.items()}))
            if drawn.shape != values[name].shape or not drawn.isfinite().all():
                raise FlagtorchError(
                    f"The Gibbs update of {name!r} must return finite values of shape "
                    f"{tuple(values[name].shape)}, chains first; it gave {tuple(drawn.shape)}."
                )
            values[name] = drawn.to(values[name])
        free = self.model.unconstrain(values)[:, self.model.layout.inherited :]
        low, high = self.discrete_bounds
        discrete = free[:, self.continuous - self.inherited :]
        if not free.isfinite().all() or ((discrete < low) | (discrete > high)).any():
            raise FlagtorchError(
                f"The Gibbs update of {listing(updates)} left the variable's support."
            )
        return torch.cat([position[:, : self.inherited], free], 1)

    def check_nans(self, since: EvaluationCount) -> float:
        """Raise or warn if the likelihood was too often NaN. `since` is the count before sampling.

        A model that counts its own calls is too costly for its run to be thrown away. For such a
        model, return the fraction of NaNs, which goes to the verdict. Otherwise return 0.
        """
        nans, total = int(self.count.nans - since.nans), self.count.evaluations - since.evaluations
        if self.model.counts_calls:
            return nans / max(total, 1)
        if nans > TOLERATED_NAN_FRACTION * total:
            raise nan_error(nans, total)
        if self.count.nans > TOLERATED_NAN_FRACTION * self.count.evaluations:
            notice(
                f"The likelihood was NaN or infinite at {int(self.count.nans):,} of "
                f"{self.count.evaluations:,} proposals, which were rejected. That is harmless "
                "where extreme values overflow; otherwise check the model's supports."
            )
        return 0.0


def nan_error(nans: int, total: int) -> FlagtorchError:
    return FlagtorchError(
        f"The likelihood is NaN or infinite at {nans:,} of {total:,} plausible draws. Look for a "
        "log, root or scale that can turn negative, and give that variable its support; return "
        "-inf where the likelihood is truly zero."
    )


def _require_inside(name: str, kind: str, values: Tensor, raw: Tensor, back: Tensor) -> None:
    count = len(values)
    spread = values.std(0) if count > 1 else 0.0
    close = (back - values).abs() <= ROUNDING * (values.abs() + spread) + SIMPLEX_ROUNDING * (
        kind == "simplex"
    )
    inside = close.reshape(count, -1).all(1) & raw.reshape(count, -1).abs().lt(LARGEST_RAW).all(1)
    if not inside.all():
        outside = (~inside).nonzero()
        raise FlagtorchError(
            f"{len(outside):,} draw(s) of {name!r} lie outside its support ({kind}) or on its "
            f"edge, first draw {int(outside[0])} (counted from 0). Check that the draws are on "
            "the model's own scale (not logs or variances) and have enough digits, or remove those "
            "draws."
        )
