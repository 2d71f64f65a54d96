"""The density that chains follow beside the kernel mixture: fitted factors times a likelihood.

An update has one fitted factor, its prior, and the holder's model. A combination has a factor for
each part, and no model.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.sampling.state import Density, with_leading
from flagtorch.transforms.base import Composed

LogDensity = Callable[[Tensor], Tensor]
Starts = Callable[[int, Random], Tensor]

# The chains add a start's log density to the rest. Below this, the sum would be rounding error.
LEAST_START = -1e12


class Likelihood(Density, Protocol):
    """A holder's model, over unconstrained columns."""

    def evaluate(
        self, position: Tensor, deterministic: bool = False, counted: Tensor | None = None
    ) -> Tensor:
        """A NaN in a row that is not `counted` is no fault of the model."""


class Region(Protocol):
    def allow(self, points: Tensor) -> Tensor: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Product:
    """A `Density` whose leading `fitted` columns are seen through a warp.

    The factors are functions of those columns before the warp. They have an untempered term, which
    `starts` draws from, and a term that is tempered along with the likelihood.
    """

    labels: Sequence[str]
    fitted: int
    device: torch.device
    likelihood: Likelihood | None = None
    factors: Callable[[Tensor], Tensor] | None = None  # [n, 2]
    starts: Starts | None = None
    warp: Composed = Composed()  # noqa: RUF009
    walls: tuple[Region, ...] = ()  # beyond which the tempered term is zero

    def within(self, *walls: Region | None) -> Self:
        return replace(self, walls=(*self.walls, *filter(None, walls)))

    def seen_through(self, warp: Composed, correction: LogDensity | None = None) -> Self:
        """Warp it for a mixture. `correction` is the log ratio of the prior to that mixture."""
        return replace(self, warp=warp, factors=correction and _as_term(correction, 1))

    def under(self, log_prior: LogDensity, starts: Starts | None = None) -> Self:
        """Give it a prior that no mixture stands for."""
        return replace(self, factors=_as_term(log_prior, 0), starts=starts)

    def bridged(self, log_start: LogDensity, starts: Starts, log_end: LogDensity) -> Self:
        """Let tempering lead from a density that is easy to sample to the one that is wanted."""

        def factors(theta: Tensor) -> Tensor:
            start = log_start(theta)
            rest = linalg.map_rows(log_end, theta) - start
            return torch.stack([start, rest.where(start > LEAST_START, -math.inf)], 1)

        return replace(self, factors=factors, starts=starts)

    @property
    def continuous(self) -> int:
        return self.likelihood.continuous if self.likelihood else self.fitted

    @property
    def discrete_bounds(self) -> Tensor:
        if self.likelihood:
            return self.likelihood.discrete_bounds
        return torch.zeros(2, 0, dtype=torch.float64, device=self.device)

    @property
    def differentiable(self) -> bool:
        return self.likelihood.differentiable if self.likelihood else True

    def unconstrained(self, position: Tensor) -> Tensor:
        """Undo the warp."""
        if not self.warp:
            return position
        return with_leading(position, self.warp.inv(position[:, : self.fitted]))

    def _allowed(self, raw: Tensor) -> Tensor | None:
        """Mark the rows within the walls. Undoing a heavy tail's warp can overflow, too."""
        masks = [walls.allow(raw) for walls in self.walls]
        masks += [raw.sum(1).isfinite()] if self.warp else []
        return torch.stack(masks).all(0) if masks else None

    def _joined(self, of_model: Tensor, raw: Tensor, allowed: Tensor | None) -> Tensor:
        terms = of_model + self.factors(raw[:, : self.fitted]) if self.factors else of_model
        if allowed is None:
            return terms
        return torch.stack([terms[:, 0], terms[:, 1].where(allowed, -math.inf)], 1)

    def evaluate(self, position: Tensor, deterministic: bool = False) -> Tensor:
        allowed = self._allowed(raw := self.unconstrained(position))
        model = self.likelihood
        terms = model.evaluate(raw, deterministic, allowed) if model else raw.new_zeros(len(raw), 2)
        if self.factors is None and allowed is None:
            return terms
        return self._joined(terms, raw, allowed).nan_to_num(-math.inf, -math.inf, -math.inf)

    def gradient(self, position: Tensor, temperature: Tensor | float) -> tuple[Tensor, Tensor]:
        """The model gives its own gradient. Autograd adds the factors', and undoes the warp."""
        model = self.likelihood
        if model and not (self.factors or self.warp or self.walls):
            return model.gradient(position, temperature)

        def both(rows: Tensor) -> Tensor:
            with torch.enable_grad():
                raw = self.unconstrained(rows := rows.detach().requires_grad_())
                terms, slope = (
                    model.gradient(raw.detach(), temperature)
                    if model
                    else (raw.new_zeros(len(raw), 2), torch.zeros_like(raw))
                )
                terms = self._joined(terms, raw, self._allowed(raw.detach()))
                total = (raw * slope).sum() + (terms[:, 0] + temperature * terms[:, 1]).sum()
                return torch.cat([terms.detach(), *torch.autograd.grad(total, rows)], 1)

        size = linalg.chunk_rows(position.shape[1], position.device)
        result = linalg.map_chunks(both, position, size)
        return result[:, :2].nan_to_num(-math.inf, -math.inf, -math.inf), result[:, 2:]

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        if self.starts is not None:
            theta = self.starts(len(theta), rng)
        if self.likelihood is None or len(self.labels) == self.fitted:
            return theta
        return with_leading(self.likelihood.complete(self.unconstrained(theta), rng), theta)


def _as_term(log_density: LogDensity, place: int) -> Callable[[Tensor], Tensor]:
    return lambda theta: torch.nn.functional.pad(log_density(theta)[:, None], (place, 1 - place))
