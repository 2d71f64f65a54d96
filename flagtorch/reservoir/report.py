"""The record of one stage. It travels with the reservoir, so it holds summary figures only."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from flagtorch.errors import listing, printable

VERDICTS = ("ok", "doubtful", "unreliable")
INHERITED = "Inherited from"
GROUP_KINDS = ("kept", "absent", "new")
MARGINAL_FIGURES = ("mean", "sd", "5%", "50%", "95%")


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

    @property
    def own_reasons(self) -> list[str]:
        return [reason for reason in self.reasons if not reason.startswith(INHERITED)]

    @property
    def own_verdict(self) -> str:
        """On this stage alone, without what it inherited."""
        if "own_level" in self.checks:
            return VERDICTS[min(max(int(self.checks["own_level"]), 0), len(VERDICTS) - 1)]
        return self.verdict if self.own_reasons or not self.reasons else VERDICTS[0]

    def with_elements(self, name_of: Callable[[str], str | None]) -> "Report":
        """With each element under a new name, or left out where that is None."""

        def renamed(rows: dict[str, list[float]]) -> dict[str, list[float]]:
            return {new: row for old, row in rows.items() if (new := name_of(old)) is not None}

        return replace(self, marginals=renamed(self.marginals), left_out=renamed(self.left_out))

    def verdict_text(self) -> str:
        reasons = (f"\n  - {printable(text)}" for text in self.reasons)
        return f"verdict: {self.verdict}{''.join(reasons)}"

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
        if self.prior_weight is not None:
            lines.append(f"weight of the model's own prior after the data: {self.prior_weight:.3f}")
        if "surrogate" in self.settings:
            lines.append(printable(f"likelihood: {self.settings['surrogate']}"))
        if failed := self.checks.get("failed_calls"):
            lines.append(f"{failed:,.0f} of {self.likelihood_evaluations:,} calls failed")
        if "faded" in self.settings:
            lines.append(printable(f"outweighed by later data: {self.settings['faded']}"))
        lines += map(printable, self.group_lines())
        return "\n".join(lines)
