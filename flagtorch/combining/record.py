"""Record a combination as a reservoir. Its history has every part's stages, and then its own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from flagtorch.combining.influence import LeftOut
from flagtorch.combining.parts import Part
from flagtorch.combining.sites import Site
from flagtorch.combining.space import Space
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.contents import MARGINAL_DRAWS
from flagtorch.reservoir.lineage import parts_of
from flagtorch.reservoir.report import Report
from flagtorch.stage.judgement import Findings
from flagtorch.stage.record import in_relay, with_quantities
from flagtorch.verdict import imports
from flagtorch.verdict.checks import own_figures, verdict_of
from flagtorch.verdict.doubts import NOISE
from flagtorch.verdict.relay import repeatable_reasons

Marginals = dict[str, list[float]]
LEFT_OUT_ELEMENTS = 24  # as many as a figure shows


def marginals_of(space: Space, points: Tensor, weights: Tensor | None = None) -> Marginals:
    """Return the marginals of the recorded elements that vary. Those a part lacks are constant."""
    rows = replace(space.reservoir(points), weights=weights).recorded_marginals()
    return {label: row for label, row in rows.items() if row[2] < row[4]}


def stages_of(space: Space, part: Part, site: Site, others: Sequence[Part]) -> list[Report]:
    """Return the reports of a part's stages. The last has its marginals, named as in the result."""
    points = space.rows(site.columns, site.draws.even_points(MARGINAL_DRAWS))
    marginals = marginals_of(space, points)
    stages = list(part.stages)
    if not stages:
        names = [name for name in part.reservoir if name in space.own.names]
        chains = imports.convergence(part.reservoir, names)
        stages = [imports.as_stage(part.reservoir, part.given_name, site.draws.effective, chains)]
    if part.second:  # a second round's draws and inherited doubts are those of the whole posterior
        stages, marginals = list(map(_alone, stages)), _first_round(part, others)
    return [*stages[:-1], replace(stages[-1], marginals=marginals)]


def _alone(stage: Report) -> Report:
    return replace(
        stage,
        verdict=stage.own_verdict,
        reasons=tuple(repeatable_reasons(stage)),
        settings=stage.settings | {"round": 2},
        checks=stage.checks | {"prior_error": 0.0},
    )


def _first_round(part: Part, others: Sequence[Part]) -> Marginals:
    """Return a part's first-round marginals, as the other holders' cavities record them."""
    for other in others:
        for stages in parts_of(other.start.history) if other.second and other.start else ():
            if part.holders and [stage.holder for stage in stages if stage.holder] == part.holders:
                return stages[-1].marginals
    return {}


def most_shared(parts: Sequence[Marginals], whole: Marginals) -> list[str]:
    counts = {label: sum(label in part for part in parts) for label in whole}
    return sorted(counts, key=lambda label: -counts[label])[:LEFT_OUT_ELEMENTS]


def left_out_marginals(space: Space, found: LeftOut, labels: Sequence[str]) -> Marginals:
    """Return the marginals of `labels` under the posterior without one part.

    If only a power of the part's factor was removed, they are extrapolated linearly to power 1.
    """
    rows = marginals_of(space, found.points, found.weights)
    rows = {label: rows[label] for label in labels if label in rows}
    if found.power == 1:
        return rows
    before = marginals_of(space, found.points)

    def extended(old: list[float], new: list[float]) -> list[float]:
        mean, deviation, *levels = (
            a + (b - a) / found.power for a, b in zip(old, new, strict=True)
        )
        return [mean, abs(deviation), *sorted(levels)]

    return {label: extended(before[label], row) for label, row in rows.items()}


def as_part(
    stages: Sequence[Report], figures: Mapping[str, Any], left_out: Marginals
) -> list[Report]:
    last = replace(stages[-1], as_part={"stages": len(stages), **figures}, left_out=left_out)
    return [*stages[:-1], last]


def of_product(
    result: Reservoir,
    parent: Reservoir | None,
    parts: Sequence[Sequence[Report]],
    found: Findings,
    named: Mapping[str, Tensor],
) -> Reservoir:
    over = "their parent" if parent else "the model's prior"
    settings = {"kernel": "product", "prior": f"the product of {len(parts)} part(s), over {over}"}
    found = replace(found, settings=found.settings | settings)
    earlier, fingerprint = (parent.history, parent.fingerprint()) if parent else ((), None)
    return recorded(result, earlier, fingerprint, parts, found, named)


def recorded(
    result: Reservoir,
    earlier: Sequence[Report],
    parent: str | None,
    parts: Sequence[Sequence[Report]],
    found: Findings,
    named: Mapping[str, Tensor],
) -> Reservoir:
    history = (*earlier, *(stage for part in parts for stage in part))
    verdict, reasons = verdict_of(found.doubts)
    alone = Report(
        holder=None,
        verdict=verdict,
        reasons=reasons,
        num_draws=len(result),
        effective_size=found.effective_size,
        rhat=found.rhat,
        estimated_error=math.hypot(found.error, NOISE / math.sqrt(max(found.effective_size, 1))),
        log_evidence=found.log_evidence,
        likelihood_evaluations=0,
        settings=found.settings | {"bandwidth": 1.0},
        checks=found.checks | own_figures(found.doubts, found.error),
        marginals=result.recorded_marginals(),
        parent=parent,
        parts=len(parts),
    )
    report = with_quantities(in_relay(alone, found.doubts, history), found, named)
    return replace(result, history=(*history, report))
