"""Whether another sampler's chains have converged."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from flagtorch.diagnostics.convergence import Ranked, plain_rhat
from flagtorch.errors import notice
from flagtorch.numerics.random import Random, locate
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.provenance import IMPORTED
from flagtorch.reservoir.report import Report
from flagtorch.verdict import checks
from flagtorch.verdict.checks import Doubt
from flagtorch.verdict.doubts import MOST_RHAT, NOISE

# Disagreement is R-hat^2 - 1, less its value for converged chains of this total effective size.
SOUND_SIZE = 400
ERROR_OF_DISAGREEMENT = 0.45  # the error per unit of its square root, on generated problems
LEAST_LENGTH = 8
MOST_DRAWS, DRAWS_A_CHAIN = 8000, 200  # chains are thinned to whichever of these leaves more
MOST_COLUMNS = 48  # ranks need a sort, so only the columns of largest plain R-hat get them
SCREENED_ELEMENTS = 2**21  # at a time

RUN_LONGER = "Run the sampler longer or reparameterise its model, and drop any warm-up (burn_in)."

Figure = TypeVar("Figure", float, Tensor)


class Worst(NamedTuple):
    value: float
    name: str


class Convergence(NamedTuple):
    rhat: Worst
    bulk: Worst
    tail: Worst
    chains: int
    error: float  # that their disagreement implies in a typical parameter, in its deviations

    def figures(self) -> dict[str, float]:
        names = ("prior_rhat", "prior_bulk_size", "prior_tail_size")
        return {name: worst.value for name, worst in zip(names, self[:3], strict=True)}


def _rows(reservoir: Reservoir, chains: Tensor) -> Tensor | None:
    """Return row indices, [chains, draws], evenly spaced over each chain; None if all are short.

    Weighted draws need not be in order of time, so they are resampled and shuffled.
    """
    weights = reservoir.weights
    members = chains.argsort(stable=True).split(chains.bincount().tolist())
    members = tuple(rows for rows in members if len(rows) >= LEAST_LENGTH)
    if not members:
        return None
    length = min(*map(len, members), max(MOST_DRAWS // len(members), DRAWS_A_CHAIN))
    grid = (torch.arange(length, device=chains.device).double() + 0.5) / length
    if weights is None:
        return torch.stack([rows[(grid * len(rows)).long()] for rows in members])
    grid = grid[Random(0, chains.device).permutation(length)]
    return torch.stack([rows[locate(weights[rows].cumsum(0), grid)] for rows in members])


def convergence(reservoir: Reservoir, names: Sequence[str]) -> Convergence | None:
    """Return the worst R-hat and effective sizes of the named variables in imported chains.

    Return None if the chains are unknown or too short, or a stage has judged the draws already.
    """
    if reservoir.history or reservoir.chains is None:
        return None
    if (rows := _rows(reservoir, reservoir.chains)) is None:
        return None
    columns, scores, owners = [], [], []
    for name in names:
        flat = reservoir[name].reshape(len(reservoir), -1)
        for part in flat.split(max(1, SCREENED_ELEMENTS // rows.numel()), 1):
            score = plain_rhat(values := part[rows].double())
            varies = values.amax((0, 1)) > values.amin((0, 1))
            worst = score.nan_to_num(0.0).argsort(descending=True)
            worst = worst[varies[worst]][:MOST_COLUMNS]
            columns.append(values[:, :, worst])
            scores.append(score[worst])
            owners += [name] * len(worst)
    if not owners:
        return None
    chosen = torch.cat(scores).argsort(descending=True)[:MOST_COLUMNS]
    ranked = Ranked(torch.cat(columns, 2)[:, :, chosen])

    def least(figures: Tensor, sign: int = 1) -> Worst:
        place = (sign * figures).nan_to_num(math.inf, math.inf, -math.inf).argmin()
        return Worst(float(figures[place].nan_to_num(rows.numel())), owners[int(chosen[place])])

    bulk, tail = least(ranked.bulk_size()), least(ranked.tail_size())
    rhats = ranked.rhat().clamp(max=MOST_RHAT)
    excess = _disagreement(rhats.nan_to_num(1.0), len(rows)).clamp(0, 1).sqrt()
    error = ERROR_OF_DISAGREEMENT * float(excess.mean())
    return Convergence(least(rhats, -1), bulk, tail, len(rows), error)


def _disagreement(rhat: Figure, chains: int) -> Figure:
    return rhat**2 - 1 - 2 * chains / SOUND_SIZE


def import_doubts(reservoir: Reservoir, found: Convergence | None) -> Iterator[Doubt]:
    if found is not None:
        apart = checks.IMPORTED_DISAGREEMENT.doubt(
            _disagreement(found.rhat.value, found.chains),
            f"The imported chains have not converged: R-hat is {found.rhat.value:.3g} for "
            f"{found.rhat.name!r}. {RUN_LONGER}",
        )
        yield apart
        size, kind = min((found.bulk, "bulk"), (found.tail, "tail"))
        yield checks.IMPORTED_SIZE.doubt(
            size.value,
            f"The imported chains have a {kind} effective size of only {size.value:,.0f} for "
            f"{size.name!r}. {RUN_LONGER}",
            # The effective size of chains that stay apart does not grow with their length.
            draws=0.0 if apart.level else len(reservoir) * SOUND_SIZE / max(size.value, 1),
        )
    yield checks.DIVERGENT.doubt(
        reservoir.divergences / len(reservoir), _divergence_text(reservoir)
    )


def as_stage(
    reservoir: Reservoir,
    holder: str | None,
    size: float,
    chains: Convergence | None,
    doubts: Sequence[Doubt] | None = None,
) -> Report:
    """Return a stage for another tool's draws, which are worth `size`."""
    doubts = list(import_doubts(reservoir, chains) if doubts is None else doubts)
    verdict, reasons = checks.verdict_of(doubts)
    error = chains.error if chains else 0.0
    return Report(
        holder=holder,
        verdict=verdict,
        reasons=reasons,
        num_draws=len(reservoir),
        effective_size=size,
        rhat=chains.rhat.value if chains else 1.0,
        estimated_error=math.hypot(error, NOISE / math.sqrt(size)),
        log_evidence=0.0,
        likelihood_evaluations=0,
        settings={"kernel": IMPORTED},
        checks=(chains.figures() if chains else {}) | checks.own_figures(doubts, error),
        marginals={},
    )


def mixed_doubts(
    reservoirs: Sequence[Reservoir], found: Sequence[Convergence | None], shares: Sequence[float]
) -> list[list[Doubt]]:
    """Return the doubts about each of the runs in a mixture.

    Among many sound runs, one will just fail a check by chance. So a run's chains are merely
    doubtful only if that check fails on average too.
    """
    known = [(own, share) for own, share in zip(found, shares, strict=True) if own]
    mean = sum(share * _disagreement(own.rhat.value, own.chains) for own, share in known)
    inverse = sum(share / max(min(own.bulk, own.tail).value, 1) for own, share in known)
    sound = (
        not checks.IMPORTED_DISAGREEMENT.level(mean) and inverse * checks.IMPORTED_SIZE.doubtful < 1
    )
    return [
        [d for d in import_doubts(*pair) if d.level > 1 or d.lasting or not sound]
        for pair in zip(reservoirs, found, strict=True)
    ]


def notice_import(reservoir: Reservoir) -> None:
    """Give notice of any doubts about draws as they are read, and of even a few divergences."""
    doubts = import_doubts(reservoir, convergence(reservoir, reservoir.names))
    texts = [doubt.reason for doubt in doubts if doubt.level]
    texts += [_divergence_text(reservoir)] if reservoir.divergences else []
    for text in dict.fromkeys(texts):
        notice(text)


def _divergence_text(reservoir: Reservoir) -> str:
    return (
        f"{reservoir.divergences:,} of the {len(reservoir):,} imported draws followed a "
        "divergence, so the sampler may have missed a region. Sample again with a smaller step "
        "(adapt_delta, target_accept), or reparameterise its model."
    )
