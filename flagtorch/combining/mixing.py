"""`mix`: pool fits to imputed data sets, or of rival models."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flagtorch.combining import record
from flagtorch.combining.parts import Parts, listed
from flagtorch.combining.union import Union
from flagtorch.errors import FlagtorchError, VerdictWarning, listing, notice
from flagtorch.numerics import linalg
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.lineage import MIXTURE
from flagtorch.reservoir.report import Report
from flagtorch.stage.judgement import Findings
from flagtorch.verdict import imports


def mix(reservoirs: Parts, weights: Any = None) -> Reservoir:
    """Return the mixture of several posteriors, such as the fits to imputed data sets.

    The draws are pooled, and nothing is sampled. Each posterior is checked for convergence alone,
    so that their disagreement is not taken for unconverged chains. If all have log densities, the
    mixture keeps those, whatever their constants.

    Args:
        reservoirs: The posteriors, as a list or as a dict by name. Only the variables that all of
            them hold are kept.
        weights: Each posterior's share, such as a rival model's probability, in a list or in a dict
            by name. They are scaled to sum to 1. The default is equal shares, whatever the numbers
            of draws.

    Returns:
        The draws of every posterior whose share is above 0, with `weights` unless all the draws
            count equally.
    """
    names, given = listed(reservoirs)
    shares = _shares(weights, names)
    kept = [each for each in zip(names, given, shares, strict=True) if each[2] > 0]
    names, given, shares = (list(column) for column in zip(*kept, strict=True))
    parts = _on_common_variables([part.to(given[0].device) for part in given])
    result = _joined(parts, shares)
    common = _common_history(parts)
    owns = [
        part.history[len(common) :] or (stage,)
        for part, stage in zip(parts, _imported(parts, names, shares), strict=True)
    ]
    stages = [_as_part(*each) for each in zip(parts, owns, names, shares, strict=True)]
    errors = [own[-1].checks.get("prior_error", 0.0) for own in owns]
    sizes = np.array([max(own[-1].effective_size, 1) for own in owns])
    found = Findings(
        log_evidence=0.0,
        effective_size=float(1 / np.dot(np.square(shares), 1 / sizes)),
        rhat=max(own[-1].rhat for own in stages),
        error=float(np.dot(shares, errors)),
        doubts=[],
        settings={"kernel": MIXTURE, "prior": f"the mixture of {len(parts)} reservoir(s)"},
        checks={},
    )
    result = record.recorded(result, common, None, stages, found, {})
    if result.report and result.report.verdict != "ok":
        notice(result.report.verdict_text(), VerdictWarning)
    return result


def _shares(weights: Any, names: Sequence[str | None]) -> list[float]:
    if isinstance(weights, Mapping) or (hasattr(weights, "to_dict") and None not in names):
        if set(weights.keys()) != set(names):
            raise FlagtorchError(
                f"The weights are for {listing(weights.keys())}. Give the reservoirs as a dict "
                "with those names, or the weights as a list."
            )
        weights = [weights[name] for name in names]
    try:
        values = np.array([1.0] * len(names) if weights is None else [*map(float, weights)])
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) != len(names) or not (values >= 0).all() or not 0 < values.sum() < np.inf:
        raise FlagtorchError(
            f"Give {len(names)} weights, one for each reservoir: finite, at least 0, and not all 0."
        )
    return (values / values.sum()).tolist()


def _on_common_variables(parts: list[Reservoir]) -> list[Reservoir]:
    every = list(dict.fromkeys(name for part in parts for name in part))
    common = [name for name in every if all(name in part.draws for part in parts)]
    if not common:
        raise FlagtorchError(
            f"The reservoirs have no variable in common, among {listing(every)}. Rename them."
        )
    if dropped := [name for name in every if name not in common]:
        notice(f"Left out {listing(dropped)}, which some of the reservoirs lack.")
    return [part.select(*common) for part in parts]


def _joined(parts: Sequence[Reservoir], shares: Sequence[float]) -> Reservoir:
    """Interleave the draws, so that any run of rows has every part's, each in its own order."""
    union = Union(parts)
    for text in union.keep(parts[0].names):
        notice(text)
    for name in (n for part in parts for n, held in union.held(part).items() if not held.all()):
        raise FlagtorchError(
            f"The reservoirs hold different groups of {name!r}. Give each the same, or leave it "
            "out with Reservoir.select."
        )
    device = parts[0].device
    index = [torch.arange(len(part), device=device) for part in parts]
    by_chain = (
        i if p.chains is None else p.chains.argsort(stable=True)
        for i, p in zip(index, parts, strict=True)
    )
    order = torch.cat([(own.argsort() + 0.5) / len(own) for own in by_chain]).argsort(stable=True)

    def rows(each: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(each))[order]

    spread = [union.spread(part) for part in parts]
    even = [torch.full_like(own, 1 / len(own), dtype=torch.float64) for own in index]
    weights = rows(
        [
            s * (w if p.weights is None else p.weights)
            for s, w, p in zip(shares, even, parts, strict=True)
        ]
    )
    densities = [part.log_density for part in parts if part.log_density is not None]
    known = len(densities) == len(parts)
    if densities and not known:
        notice("Some of the reservoirs have no log densities, so the others' are left out too.")
    components, count = [], 0
    for part, own in zip(parts, index, strict=True):
        components.append(count + (0 * own if part.components is None else part.components))
        count = int(components[-1].max()) + 1
    return replace(
        union.example,
        draws={name: rows([own[name] for own in spread]) for name in parts[0]},
        weights=None if linalg.effective_count(weights) > len(weights) - 1e-6 else weights,
        log_density=rows(densities) if known else None,
        components=rows(components) if known else None,
        imported=any(part.imported for part in parts),
    )


def _common_history(parts: Sequence[Reservoir]) -> tuple[Report, ...]:
    """Return the stages of a reservoir that they all updated, which the history has once."""
    rows = zip(*(part.history[:-1] for part in parts), strict=False)
    return tuple(row[0] for row in takewhile(lambda row: all(s == row[0] for s in row), rows))


def _imported(
    parts: Sequence[Reservoir], names: Sequence[str | None], shares: Sequence[float]
) -> Iterator[Report]:
    """Yield a stage for each part, which serves if it has no history."""
    found = [imports.convergence(part, part.names) for part in parts]
    doubts = imports.mixed_doubts(parts, found, shares)
    for part, name, chains, own in zip(parts, names, found, doubts, strict=True):
        size = len(part) if part.weights is None else linalg.effective_count(part.weights)
        yield imports.as_stage(
            part, name, min(size, chains.bulk.value) if chains else size, chains, own
        )


def _as_part(
    part: Reservoir, stages: Sequence[Report], name: str | None, share: float
) -> list[Report]:
    """The errors of the parts' last stages do not add up, so the mixture's stage has their mean."""
    last = replace(
        stages[-1],
        holder=stages[-1].holder or name,
        marginals=part.recorded_marginals(),
        checks=stages[-1].checks | {"prior_error": 0.0},
    )
    # Nor do those of their earlier stages, which together count as one part's would.
    stages = [
        replace(s, checks=s.checks | {"prior_error": share**0.5 * s.checks.get("prior_error", 0.0)})
        for s in (*stages[:-1], last)
    ]
    figures = {"weight": share, "conflict": 0.0, "freedom": 0, "p_value": 1.0, "draws_beyond": 0.0}
    texts = {"fingerprint": part.fingerprint(), "fit": "", "left_out_by": ""}
    return record.as_part(stages, figures | texts, {})
