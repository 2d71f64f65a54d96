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
        shape: The shape of one draw's value, whose elements the lists give in order.
    """

    error: float
    mean: list[float] = field(default_factory=list)
    sd: list[float] = field(default_factory=list)
    intervals: list[list[float]] = field(default_factory=list)
    quantiles: list[list[float]] = field(default_factory=list)
    shape: tuple[int, ...] = ()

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
    """The record of one stage: its verdict, its diagnostics and what it chose.

    A reservoir has one for each stage in `history`, and the last as `report`. Print it for a short
    account. Every field but `quantities` is saved with the draws.

    Attributes:
        holder: The name that the stage was given as `holder`, or None.
        verdict: "ok", "doubtful" or "unreliable": whether the result is likely to be the posterior
            of all the data so far. It counts the doubts that remain from earlier stages.
        reasons: The doubts behind a verdict other than "ok", in words.
        num_draws: How many draws the stage made.
        effective_size: The least effective sample size over the parameters. Under a prior of
            synthetic rows, this and `rhat` are taken over the model's predictions instead.
        rhat: The largest R-hat over the parameters. With 64 chains or more it is the nested R-hat.
        estimated_error: An estimate of the distance from a fit to all the data, in posterior
            standard deviations, as `marginal_w1` measures it. It includes what remains of the
            earlier stages' errors.
        log_evidence: The log probability of this holder's data given the earlier holders' data. A
            combination's value makes the sum over the history that of all the data. A mixture's is
            0.
        likelihood_evaluations: At how many draws the stage evaluated the likelihood.
        settings: What the stage chose, such as the kind of prior and the sampler's moves. The
            manual's page "A report's keys" lists the keys.
        checks: The figures behind the verdict, by name. The same page lists them.
        marginals: For each of the first 200 shared elements, its mean, standard deviation and 5%,
            50% and 95% quantiles. A long run is first thinned to about 10,000 draws.
        parent: The fingerprint of the reservoir that the stage started from, or None.
        prior_weight: With `robust`, the weight of the model's own prior after the data, and
            otherwise None.
        groups: For each axis that was matched by label, the labels that were "kept" (in both the
            prior and this holder's model), "absent" (in the prior alone) and "new".
        parts: How many parts the stage combined or mixed, or 0. Their stages stand just before it
            in the history.
        as_part: On the last stage of each such part, the part's figures in the combination. Among
            them are its `weight`, which is its share of the information or of the mixture, and the
            `p_value` of a test for conflict with the other parts.
        left_out: On the last stage of each combined part, the marginals of the combination without
            that part, for the 24 elements that most parts hold.
        prior_probes: The fitted prior's log density at 16 of the parent's draws, less the greatest
            of them. `combine` uses these to confirm that it has fitted the same prior. It may be
            empty.
        extra: Fields that a later version of flagtorch wrote. They are kept, so that saving loses
            nothing.
        quantities: The derived quantities by name. Each has an `error`, the estimated error of its
            worst element in posterior standard deviations. Those that you named in `quantities=`
            also have lists over their elements: `mean`, `sd`, `quantiles` and, for the probability
            of a Boolean, 90% `intervals`. They may depend on the holder's rows, so they are in
            memory only.
    """

    # A new field needs a default, and is then saved with no change to the store.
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
    groups: dict[str, dict[str, list[str]]] = field(default_factory=dict, repr=False)
    parts: int = 0
    as_part: dict[str, Any] = field(default_factory=dict, repr=False)
    left_out: dict[str, list[float]] = field(default_factory=dict, repr=False)
    prior_probes: list[float] = field(default_factory=list, repr=False)
    extra: dict[str, Any] = field(default_factory=dict, repr=False, compare=False, kw_only=True)
    quantities: dict[str, Quantity] = field(
        default_factory=dict, repr=False, compare=False, kw_only=True
    )

    @property
    def own_reasons(self) -> list[str]:
        """The `reasons` that arose in this stage, without those inherited from earlier stages."""
        return [reason for reason in self.reasons if not reason.startswith(INHERITED)]

    @property
    def own_verdict(self) -> str:
        """The verdict on this stage alone, without the doubts inherited from earlier stages."""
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
