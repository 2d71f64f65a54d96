"""What a stage's run comes to: named draws in order of kinship, and the figures beside them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from flagtorch.diagnostics import verdict
from flagtorch.numerics import linalg, memory
from flagtorch.numerics.random import Random
from flagtorch.sampling.record import Record


@dataclass(frozen=True)
class Outcome:
    values: dict[str, Tensor]  # every latent variable, local ones too
    chains: Tensor | None
    log_evidence: float
    effective_size: float
    rhat: float
    error: float
    evaluations: int
    doubts: list[verdict.Doubt]
    settings: dict[str, Any]
    checks: dict[str, float]
    prior_weight: float | None = None


def kin_together(record: Record, count: int, by_anchor: bool) -> Tensor:
    """The first `count` draws, counted sweep by sweep, with relatives side by side.

    That is where the next holder looks for them. They share an anchor, or else a chain.
    """
    if by_anchor:
        return memory.stable_order(record.anchor[record.index.flatten()[:count]])
    draws = torch.arange(record.index.numel(), device=record.index.device).view_as(record.index).T
    return draws[draws < count]


def gather(
    constrain: Callable[[Tensor], dict[str, Tensor]], position: Tensor, index: Tensor
) -> dict[str, Tensor]:
    """Named values of the rows at `index`, without a second copy of the whole run."""
    values: dict[str, Tensor] = {}
    size = max(linalg.chunk_rows(position.shape[1], position.device), 4096)
    for first in range(0, len(index), size):
        for name, part in constrain(position.index_select(0, index[first : first + size])).items():
            if name not in values:
                values[name] = memory.empty(part, len(index), *part.shape[1:])
            values[name][first : first + size] = part
    return values


def blend(inherited: Outcome, own: Outcome, weight: float, rng: Random) -> Outcome:
    """The posterior under (1 - weight) * reservoir + weight * the model's prior.

    It is the mixture of the two posteriors, with each prior weight multiplied by its evidence.
    """
    terms = torch.tensor(
        [math.log1p(-weight) + inherited.log_evidence, math.log(weight) + own.log_evidence],
        dtype=torch.float64,
        device=rng.device,
    )
    after = float(terms.softmax(0)[1])
    count = len(next(iter(own.values.values())))
    from_own = rng.permutation(count) < round(after * count)
    values = {
        name: torch.where(from_own.view(-1, *[1] * (draws.ndim - 1)), own.values[name], draws)
        for name, draws in inherited.values.items()
    }
    parts = [(inherited, 1 - after), (own, after)]
    weighty = [part for part, share in parts if share > 0.01]
    return Outcome(
        values,
        None,
        float(terms.logsumexp(0)),
        sum(share * part.effective_size for part, share in parts),
        max(part.rhat for part in weighty),
        sum(share * part.error for part, share in parts),
        inherited.evaluations + own.evaluations,
        [doubt for part in weighty for doubt in part.doubts],
        inherited.settings | {"robust": weight},
        inherited.checks,
        after,
    )
