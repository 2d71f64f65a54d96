"""Revise what the old draws stand for: another prior, less weight, or rows taken out.

With q the fit to the draws, p the model's prior and a the discount, the stage's prior is

    p(theta) * (q(theta) / (old prior(theta) * replaced rows' likelihood(theta)))^a.

The chains take q as they always do. The rest is one more factor beside the new likelihood.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing, require_positive
from flagtorch.models.centring import Centring
from flagtorch.models.old_prior import ZERO_AT_DRAWS, OldPrior, described
from flagtorch.models.own_prior import STEP, OwnPrior
from flagtorch.models.problem import Problem
from flagtorch.models.replaced import Replaced
from flagtorch.priors.interface import ModelPrior, Prior
from flagtorch.reservoir.report import Report
from flagtorch.verdict import checks
from flagtorch.verdict.checks import Doubt
from flagtorch.verdict.doubts import edge_doubt

# By which the log divisor may lie below its least at the draws. A floor there keeps the posterior
# proper, ten standard deviations out.
MARGIN = 50.0


@dataclass(frozen=True, kw_only=True)
class Revision:
    """The arguments of `update` by these names."""

    old_prior: Any = None
    discount: float = 1.0
    replaces: Any = None

    def __post_init__(self) -> None:
        require_positive("discount", self.discount, most=1)

    def __bool__(self) -> bool:
        return bool(self.settings)

    @property
    def changes_prior(self) -> bool:
        return self.old_prior is not None or self.discount != 1

    def doubt(self, history: Sequence[Report]) -> Doubt:
        """Replaced rows are taken out whole, which is too much if a stage gave them less weight."""
        weighted = any(
            stage.prior_weight is not None
            or any(stage.settings.get(key, 1) != 1 for key in ("power", "widen", "discount"))
            for stage in history
        )
        return Doubt(
            int(weighted and self.replaces is not None),
            "An earlier stage used power, widen, robust or discount, so the rows in replaces may "
            "not count in full, and too much may be taken out. Start from before that stage.",
            lasting=True,
        )

    @property
    def settings(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        found |= {} if self.old_prior is None else {"old_prior": described(self.old_prior)}
        found |= {} if self.discount == 1 else {"discount": float(self.discount)}
        return found | ({} if self.replaces is None else {"replaces": "rows were taken out"})


@dataclass(frozen=True, kw_only=True, eq=False)
class Reviser:
    """The log of that factor, at whole rows of a problem."""

    own: OwnPrior
    centring: Callable[[Tensor], Tensor]
    discount: float
    old: OldPrior | None
    replaced: Replaced | None
    floor: float = -math.inf
    log_fit: Callable[[Tensor], Tensor] | None = None  # of q, once it is chosen

    @classmethod
    def of(
        cls,
        problem: Problem,
        own: OwnPrior,
        discount: float,
        old: OldPrior | None,
        replaced: Replaced | None,
        rows: Tensor,
    ) -> "Reviser":
        """`rows` are the reservoir's draws, with any other columns filled in."""
        centring: Callable[[Tensor], Tensor] = torch.Tensor.contiguous
        if old or discount != 1:
            own.require_stated(rows)
            own.require_exchangeable(rows)
            centring = Centring(problem, [torch.arange(problem.inherited, device=rows.device)])
        if old:
            _require_covered(problem, old, rows)
        lacking = [name for name in own.names if name not in problem.model.layout.variables]
        if lacking and discount != 1:
            raise FlagtorchError(
                f"discount needs the model's prior for every shared variable, and it has none for "
                f"{listing(lacking)}. Add one, or leave that out with Reservoir.select."
            )
        found = cls(own=own, centring=centring, discount=discount, old=old, replaced=replaced)
        if not (divisors := found._divisor(rows)).isfinite().all():
            raise FlagtorchError(ZERO_AT_DRAWS)
        return replace(found, floor=float(divisors.min()) - MARGIN)

    @property
    def differentiable(self) -> bool:
        return self.replaced is None or self.replaced.differentiable

    def _divisor(self, position: Tensor) -> Tensor:
        total = self.old.log_probs(position).sum((1, 2)) if self.old else 0 * position[:, 0]
        return total + self.replaced(position) if self.replaced else total

    def __call__(self, position: Tensor) -> Tensor:
        divisor, a = self._divisor(position), self.discount
        total = -a * divisor.clamp(min=self.floor)
        if self.old or a != 1:
            prior, jacobian = self.own.by_column(self.centring(position)).unbind(1)
            covered = self.old.covered[self.own.variable] if self.old else prior.new_zeros(()) > 0
            total = total + (prior.where(covered, (1 - a) * prior) + (1 - a) * jacobian).sum(1)
        if self.log_fit and a != 1:
            total = total + (a - 1) * self.log_fit(position[:, : len(self.own.variable)])
        return total.where(divisor > -math.inf, -math.inf)

    def under(self, prior: Prior) -> "Reviser":
        return replace(self, log_fit=prior.smooth.log_prob)

    def known(self, of_model: ModelPrior) -> ModelPrior:
        """Return the prior that the draws were made under."""
        return self.old.replacing(of_model, self.own.filled) if self.old else of_model

    def doubts(self, position: Tensor) -> Iterator[Doubt]:
        """Yield the doubts at some of the posterior's draws."""
        yield checks.FLOORED.doubt(
            float((self._divisor(position) < self.floor).double().mean()),
            "Dividing leaves tails that do not fall off where the draws end. Check that old_prior "
            "is the very prior of the draws, and that they count every row in replaces. If so, "
            "the draws cannot reach so far: refit.",
        )
        for divided, what in ((self.old, "old_prior"), (self.replaced, "the rows in replaces")):
            yield edge_doubt(divided.at_edge(position) if divided else 0.0, what)


def _require_covered(problem: Problem, old: OldPrior, rows: Tensor) -> None:
    """The model's prior may depend on new variables only where it replaces the old one."""
    free = torch.arange(problem.width, device=rows.device) >= problem.inherited
    if (tied := old.own.moved_by(rows, free) & ~old.covered[old.own.variable]).any():
        raise FlagtorchError(
            f"The model's prior for {listing(old.own.names_of(tied))} depends on new variables, so "
            "it cannot have been the draws' own. Give that in old_prior too."
        )
    free[problem.continuous :] = False
    before, after = (problem.constrain(own) for own in (rows, rows + STEP * free))
    variables = problem.model.layout.variables
    whole = [name for name, own in variables.items() if own.inherited and own.new is None]
    if moved := [name for name in whole if not before[name].allclose(after[name])]:
        raise FlagtorchError(
            f"The bounds of {listing(moved)} depend on new variables. Give it fixed bounds."
        )
