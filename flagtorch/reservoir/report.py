"""The record of one stage. It travels with the reservoir, so it holds summary figures only."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from flagtorch.errors import listing, printable
from flagtorch.reservoir import digits

VERDICTS = ("ok", "doubtful", "unreliable")
INHERITED = "Inherited from"
GROUP_KINDS = ("kept", "absent", "new")
MARGINAL_FIGURES = ("mean", "sd", "5%", "50%", "95%")
SHOWN = ("old_prior", "discount", "replaces", "approximation")  # settings, where they are present
SHOWN_SITES, SHOWN_ELEMENTS = 12, 6


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """What a report says of a derived quantity. Only one that the user named has the lists.

    Attributes:
        error: The estimated error of its worst element, in posterior standard deviations.
        mean: Each element's posterior mean. For a Boolean that is its chance.
        sd: Each element's standard deviation.
        intervals: For each element of a Boolean, an interval of 90% for its chance.
        quantiles: The 5%, 50% and 95% quantiles of each of the first 200 elements.
    """

    error: float
    mean: list[float] = field(default_factory=list)
    sd: list[float] = field(default_factory=list)
    intervals: list[list[float]] = field(default_factory=list)
    quantiles: list[list[float]] = field(default_factory=list)

    def chances(self) -> list[str]:
        """Return each element of a Boolean as its chance and that chance's interval, in words."""
        return list(map(_chance, self.mean, self.intervals))

    def __str__(self) -> str:
        each = self.chances() or [
            f"{digits.number(mean, sd, 4)} (sd {sd:.3g})"
            for mean, sd in zip(self.mean, self.sd, strict=True)
        ]
        more = [f"{len(each) - SHOWN_ELEMENTS:,} more"] * (len(each) > SHOWN_ELEMENTS)
        values = ", ".join(each[:SHOWN_ELEMENTS] + more)
        return f"{values}{'; ' * bool(values)}estimated error {self.error:.3f} sd"


def _verdict(level: float) -> str:
    return VERDICTS[min(max(int(level), 0), len(VERDICTS) - 1)]


def _chance(chance: float, interval: list[float]) -> str:
    """Give two digits of the interval's width, however near to 0 or 1 it lies."""
    low, high = interval
    places = 1 - math.floor(math.log10(max(high - low, 1e-9)))
    return f"chance {chance:.{places}f} (90% interval {low:.{places}f} to {high:.{places}f})"


@dataclass(frozen=True)
class Report:
    """docs/format.md describes each field. A new one needs a default, and is stored unasked."""

    holder: str | None
    verdict: str
    reasons: tuple[str, ...]
    num_draws: int
    effective_size: float
    rhat: float
    estimated_error: float
    log_evidence: float
    likelihood_evaluations: int
    settings: dict[str, Any]
    checks: dict[str, float]
    marginals: dict[str, list[float]] = field(repr=False)
    parent: str | None = field(default=None, repr=False)
    prior_weight: float | None = None
    # For each axis that was matched by label: its "kept", "absent" and "new" labels.
    groups: dict[str, dict[str, list[str]]] = field(default_factory=dict, repr=False)
    parts: int = 0  # how many this stage combined; their stages stand just before it
    # On the last stage of each of those: its figures in the combination, and the result without it.
    as_part: dict[str, Any] = field(default_factory=dict, repr=False)
    left_out: dict[str, list[float]] = field(default_factory=dict, repr=False)
    # The log density of the fitted prior at some of the parent's draws, by which it is confirmed.
    prior_probes: list[float] = field(default_factory=list, repr=False)
    # Fields that a later flagtorch wrote. They are kept, so that saving loses nothing.
    extra: dict[str, Any] = field(default_factory=dict, repr=False, compare=False, kw_only=True)
    # These may depend on the holder's rows, so they are in memory only.
    quantities: dict[str, Quantity] = field(
        default_factory=dict, repr=False, compare=False, kw_only=True
    )

    @property
    def own_reasons(self) -> list[str]:
        return [reason for reason in self.reasons if not reason.startswith(INHERITED)]

    @property
    def own_verdict(self) -> str:
        """On this stage alone, without what it inherited."""
        if "own_level" in self.checks:
            return _verdict(self.checks["own_level"])
        return self.verdict if self.own_reasons or not self.reasons else VERDICTS[0]

    def with_elements(self, name_of: Callable[[str], str | None]) -> "Report":
        """With each element under a new name, or left out where that is None."""

        def renamed(rows: dict[str, list[float]]) -> dict[str, list[float]]:
            return {new: row for old, row in rows.items() if (new := name_of(old)) is not None}

        return replace(self, marginals=renamed(self.marginals), left_out=renamed(self.left_out))

    def verdict_text(self) -> str:
        reasons = (f"\n  - {printable(text)}" for text in self.reasons)
        return f"verdict: {self.verdict}{self._origins()}{''.join(reasons)}"

    def _origins(self) -> str:
        """Tell the imported chains' faults from this stage's own."""
        if not self.checks.get("imported_level"):
            return ""
        old, own = (_verdict(self.checks.get(k, 0)) for k in ("imported_level", "stage_level"))
        return f" (the imported chains: {old}; this stage's own work: {own})"

    def quantity_lines(self) -> list[str]:
        """For each named quantity, and for the deterministic sites with the largest errors."""
        ranked = sorted(self.quantities.items(), key=lambda pair: -pair[1].error)
        sites = [name for name, quantity in ranked if not quantity.mean]
        left = set(sites[SHOWN_SITES:])
        lines = [f"  {name}: {own}" for name, own in self.quantities.items() if name not in left]
        lines += [f"  and {len(left):,} more, with smaller errors"] * bool(left)
        title = [
            f"quantities, at worst {own.error:.3f} sd off ({name}):" for name, own in ranked[:1]
        ]
        return title + lines

    def group_lines(self, most: int = 8) -> list[str]:
        """For each axis, how many groups were kept, absent and new, with the first few of each."""

        def part(kind: str, labels: list[str]) -> str:
            return f"{len(labels):,} {kind}" + (f" ({listing(labels, most)})" if labels else "")

        return [
            f"{axis}: " + ", ".join(part(kind, found[kind]) for kind in GROUP_KINDS)
            for axis, found in self.groups.items()
        ]

    def __str__(self) -> str:
        lines = [self.verdict_text()]
        lines.append(
            f"effective size {self.effective_size:,.0f} of {self.num_draws:,} draws, "
            f"estimated error {self.estimated_error:.3f} sd, log evidence {self.log_evidence:.2f}"
        )
        if tail := self.checks.get("least_tail"):
            lines.append(f"the draws vouch for tail probabilities down to {tail:.2g}")
        lines += map(printable, self.quantity_lines())
        if self.prior_weight is not None:
            lines.append(f"weight of the model's own prior after the data: {self.prior_weight:.3f}")
        lines += [
            printable(f"{key}: {self.settings[key]}") for key in SHOWN if key in self.settings
        ]
        if "surrogate" in self.settings:
            lines.append(printable(f"likelihood: {self.settings['surrogate']}"))
        if failed := self.checks.get("failed_calls"):
            lines.append(f"{failed:,.0f} of {self.likelihood_evaluations:,} calls failed")
        if "faded" in self.settings:
            lines.append(printable(f"outweighed by later data: {self.settings['faded']}"))
        lines += map(printable, self.group_lines())
        return "\n".join(lines)
