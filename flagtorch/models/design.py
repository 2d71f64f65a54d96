"""What a model's design matrix takes from its holder's own rows, and so may differ elsewhere.

A formula picks each factor's reference level, and centres the predictors, by the rows at hand. The
same name can then stand for different parameters at two holders.
"""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flagtorch.errors import FlagtorchError, listing
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.report import Report

REFERENCES = "references"  # among a report's settings
SEPARATOR = ", "  # between the levels in an interaction's label
SAME_LEVELS = (
    "Make the column an ordered pandas.Categorical with all of the study's levels, the reference "
    "first, at every holder."
)


class Use(NamedTuple):
    """Where a factor's levels stand among a variable's labels."""

    variable: str
    axis: int
    place: int = 0  # among the factors of an interaction
    factors: int = 1


@dataclass(frozen=True, kw_only=True)
class Factor:
    name: str
    levels: Sequence[str]  # this holder's, in the model's order
    labels: Sequence[str]  # the levels that have a coefficient
    uses: Sequence[Use]
    # Whether each coefficient is a contrast with the one reference level. Under any other coding
    # its meaning depends on all the levels.
    treatment: bool

    @property
    def reference(self) -> str | None:
        """The reference level, as a stage records it; None if that is an earlier holder's.

        Under any coding other than treatment contrasts, it is the list of all the levels.
        """
        if not self.treatment:
            return SEPARATOR.join(self.levels)
        return next((level for level in self.levels if level not in self.labels), None)

    def labels_in(self, reservoir: Reservoir) -> list[str]:
        """Return the levels that have a coefficient in `reservoir`; none if it has no labels."""
        found = []
        for use in (use for use in self.uses if use.variable in reservoir.draws):
            axes = reservoir.axes(use.variable)
            if -len(axes) <= use.axis < len(axes) and (axis := axes[use.axis]):
                parts = (label.split(SEPARATOR, use.factors - 1) for label in axis.labels)
                found += [own[use.place] for own in parts if len(own) == use.factors]
        return list(dict.fromkeys(found))


@dataclass(frozen=True, kw_only=True)
class Design:
    factors: Sequence[Factor] = ()
    references: Mapping[str, str] = field(default_factory=dict)  # by factor, where they are known
    # For an intercept whose prior is at the predictors' means: those means, by coefficient.
    centres: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    centred: bool = False  # whether the model subtracts those means itself
    scaled_priors: Sequence[str] = ()  # variables whose prior is scaled by the rows

    def settings(self, shared: Collection[str]) -> dict[str, str]:
        """Return the reference levels for the report, for the factors of shared variables only."""
        names = [f.name for f in self.factors if any(use.variable in shared for use in f.uses)]
        kept = {name: self.references[name] for name in names if name in self.references}
        return {REFERENCES: json.dumps(kept)} if kept else {}


def recorded_references(history: Sequence[Report]) -> dict[str, str]:
    found: dict[str, str] = {}
    for stage in history:
        with suppress(ValueError, TypeError, AttributeError):
            found |= {
                n: str(v) for n, v in json.loads(stage.settings.get(REFERENCES, "{}")).items()
            }
    return found


def sorted_before(levels: Iterable[str], labels: Collection[str]) -> list[str]:
    """Return the `levels` that sort before all `labels`, and so could have been the reference."""

    def before(level: str) -> bool:
        with suppress(ValueError):
            return float(level) < min(map(float, labels))
        return level < min(labels)

    return [level for level in levels if level not in labels and before(level)]


def _sorts_among(factor: Factor, old: Sequence[str]) -> bool:
    """Whether both holders' levels are sorted, and this one's first falls among the labels."""
    in_order = all(
        not sorted_before([after], [before])
        for own in (factor.levels, old)
        for before, after in pairwise(own)
    )
    first = factor.levels[0]
    in_order = in_order and any(level in old for level in factor.levels)
    return in_order and factor.reference == first not in old and not sorted_before([first], old)


class Inherited(NamedTuple):
    reference: str | None  # None if it is none of this holder's levels, and has no known name
    notice: str | None = None  # where it had to be assumed


def inherited_reference(factor: Factor, prior: Reservoir) -> Inherited:
    """Find the reference level under which the reservoir's coefficients of a factor were defined.

    A stage records that level. Another tool's draws show only that it is not among their labels,
    and came before them.
    """
    old, recorded = factor.labels_in(prior), recorded_references(prior.history).get(factor.name)
    if not any(use.variable in prior.draws for use in factor.uses):
        return Inherited(factor.reference)
    if not factor.treatment:
        if recorded not in (None, factor.reference) or (old and set(old) != set(factor.labels)):
            raise FlagtorchError(
                f"The coefficients for {factor.name!r} depend on all of its levels. These rows "
                f"have {listing(factor.levels)}, and the reservoir "
                f"{listing(recorded.split(SEPARATOR) if recorded else old)}. {SAME_LEVELS}"
            )
        return Inherited(factor.reference)
    if recorded is not None or not old:
        return Inherited(factor.reference if recorded is None else recorded)
    if _sorts_among(factor, old):
        return Inherited(
            None,
            f"The reservoir has coefficients of {factor.name!r} for {listing(old)}. "
            f"{factor.reference!r} sorts after one of those, so it is taken to be a new level. If "
            f"it was the reference level instead, the result is wrong. {SAME_LEVELS}",
        )
    first = next((i for i, level in enumerate(factor.levels) if level in old), 0)
    possible = list(dict.fromkeys([*factor.levels[:first], *sorted_before(factor.levels, old)]))
    others = [level for level in possible if level != factor.reference]
    if not others:
        # A reference that the formula names is the same at every holder.
        named = factor.reference not in (factor.levels[0], *old)
        return Inherited(factor.reference if possible or named else None)
    unknown = (
        f"The reservoir has coefficients of {factor.name!r} for {listing(old)}, and does not say "
        "which level they are contrasts with."
    )
    if factor.reference in old:
        raise FlagtorchError(
            f"{unknown} It may be {listing(others)}, while these rows have the reference level "
            f"{factor.reference!r}. {SAME_LEVELS}"
        )
    return Inherited(
        factor.reference,
        f"{unknown} It is taken to be {factor.reference!r}. If it was {listing(others)}, the "
        f"result is wrong. {SAME_LEVELS}",
    )
