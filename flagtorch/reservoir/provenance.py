"""What a reservoir knows besides its draws, as text that other tools' formats can carry.

An attribute holds all of it as JSON. A CSV has no attributes, so a column's heading holds the
main figures of each stage. docs/format.md specifies both.
"""

import json
import math
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import torch

from flagtorch.errors import FlagtorchError, notice
from flagtorch.reservoir.contents import Contents
from flagtorch.reservoir.report import INHERITED, VERDICTS, Report
from flagtorch.reservoir.store import count_of, stage_fields, stage_from

C = TypeVar("C", bound=Contents)

ATTRIBUTE, HEADING = "flagtorch", ".verdict"
PRIVATE = "holds_a_holders_rows"  # an attribute of what `inference_data` makes
FIGURES = ("num_draws", "effective_size", "rhat", "estimated_error", "log_evidence")
NOT_KEPT = "The export did not keep the reasons. Read them in the reservoir that it came from."
# These replace the kernel's name in a sketch: a stage of which only the main figures are known.
EXPORTED, IMPORTED = "not kept by the export", "another tool's draws"
_DAMAGE = (KeyError, TypeError, AttributeError, ValueError, OverflowError, RecursionError)


@dataclass(frozen=True, kw_only=True)
class Provenance:
    history: tuple[Report, ...] = ()
    supports: dict[str, str] = field(default_factory=dict)
    divergences: int = 0
    # The chains' lengths, where the format could not hold them; empty if there were no chains.
    lengths: tuple[int, ...] | None = None

    def restored(self, reservoir: C) -> C:
        """Return `reservoir` with this provenance, except what concerns variables that it lacks."""
        labels, chains = {label: label for label in reservoir.labels}, reservoir.chains
        history = [stage.with_elements(labels.get) for stage in self.history]
        if history and not history[-1].marginals:
            history[-1] = replace(history[-1], marginals=reservoir.recorded_marginals())
        if self.lengths == ():
            chains = None
        elif self.lengths and sum(self.lengths) == len(reservoir):
            chains = torch.repeat_interleave(torch.tensor(self.lengths))
        return replace(
            reservoir,
            history=tuple(history),
            supports={
                name: kind for name, kind in self.supports.items() if name in reservoir.draws
            },
            divergences=max(self.divergences, reservoir.divergences),
            chains=chains,
        )


def as_attribute(reservoir: Contents, lengths: list[int] | None = None) -> str:
    record = {
        "history": [stage_fields(stage) for stage in reservoir.history],
        "supports": dict(reservoir.supports),
        "divergences": reservoir.divergences,
        "lengths": lengths,
    }
    return json.dumps(record)


def from_attributes(attributes: Any, source: object) -> Provenance | None:
    """Read the provenance from a file's attributes, or return None if they have none.

    Files of release 0.1.0 have the verdict alone.
    """
    if PRIVATE in attributes:
        raise FlagtorchError(
            f"{source} was made by inference_data. It has one holder's local variables and groups, "
            "and no history. Use the reservoir that it came from."
        )
    if ATTRIBUTE not in attributes:
        ours = str(attributes.get("inference_library")) == "flagtorch"
        verdict = str(attributes.get("verdict"))
        history = (_sketch(None, verdict, verdict),) if verdict in VERDICTS else ()
        return Provenance(history=history) if ours and history else None
    try:
        record = json.loads(attributes[ATTRIBUTE])
        lengths = record["lengths"]
        return Provenance(
            history=tuple(map(stage_from, record["history"])),
            supports={name: str(kind) for name, kind in record["supports"].items()},
            divergences=count_of(record["divergences"]),
            lengths=None if lengths is None else tuple(map(count_of, lengths)),
        )
    except _DAMAGE as error:
        raise FlagtorchError(
            f"{source} has a damaged history in its attribute {ATTRIBUTE!r} ({error}). Export it "
            "again from the reservoir."
        ) from None


def as_heading(reservoir: Contents) -> str:
    """Return a CSV column heading that holds the verdict and each stage's main figures.

    It has no comma, quote, space or #, so that any reader of tables takes it for one name.
    """
    parts = [f"{HEADING}={reservoir.report.verdict if reservoir.report else 'none'}"]
    for stage in reservoir.history:
        figures = (f"{getattr(stage, name):.7g}" for name in FIGURES)
        words = [quote(stage.holder or "", safe=""), stage.verdict, stage.own_verdict, *figures]
        parts.append("stage=" + ":".join(words))
    return "&".join(parts + [f"divergences={reservoir.divergences}"] * bool(reservoir.divergences))


def from_heading(heading: str, level: float, source: object) -> Provenance:
    """Read the provenance from a heading that `as_heading` wrote.

    If another tool has changed the heading, the verdict comes from `level`, the greatest value in
    that column.
    """
    try:
        (_, verdict), *pairs = (part.split("=") for part in heading.split("&"))
        stages = [value.split(":") for key, value in pairs if key == "stage"]
        history = [_sketch(unquote(name) or None, *rest) for name, *rest in stages]
        if verdict != (history[-1].verdict if history else "none"):
            raise ValueError(verdict)
        divergences = count_of(int(dict(pairs).get("divergences", 0)))
    except _DAMAGE:
        notice(f"{source} has lost its holders from the heading {HEADING!r}; its verdict is kept.")
        verdict = VERDICTS[int(level) if level in (0, 1) else -1]
        return Provenance(history=(_sketch(None, verdict, verdict),))
    if history:  # the last stage's error holds what is left of all the others'
        last = history[-1]
        history[-1] = replace(last, checks=last.checks | {"prior_error": last.estimated_error})
    return Provenance(history=tuple(history), divergences=divergences)


def is_sketch(stage: Report) -> bool:
    return stage.settings.get("kernel") in (EXPORTED, IMPORTED)


def _sketch(holder: str | None, verdict: str, own: str, *figures: str) -> Report:
    """Return a report of a stage of which only these facts are known. Other figures are 0."""
    known = dict(zip(FIGURES, map(float, figures or "0" * len(FIGURES)), strict=True))
    reasons = [NOT_KEPT] if own != "ok" else [f"{INHERITED} earlier stages. {NOT_KEPT}"]
    entry = known | {
        "holder": holder,
        "verdict": verdict,
        "reasons": reasons if verdict != "ok" else [],
        "num_draws": math.floor(known["num_draws"]),
        "likelihood_evaluations": 0,
        "settings": {"kernel": EXPORTED},
        "checks": {"own_level": VERDICTS.index(own), "prior_error": 0.0},
        "marginals": {},
    }
    return stage_from(entry)
