"""Check that the parts began from one prior, and that no data would count twice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from flagtorch.errors import FlagtorchError
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.lineage import WITHOUT, coding_of, part_name
from flagtorch.reservoir.provenance import IMPORTED, is_sketch
from flagtorch.reservoir.report import Report
from flagtorch.stage.transfer import require_reservoir

Parts = Sequence[Reservoir] | Mapping[str, Reservoir]

Cavities = Sequence[Reservoir | None] | Mapping[str, Reservoir | None]


@dataclass(frozen=True, kw_only=True, eq=False)
class Part:
    reservoir: Reservoir
    start: Reservoir | None  # what its holder updated; None for the model's own prior
    second: bool  # whether that was a cavity
    number: int  # in the user's order, from 1
    given_name: str | None
    fingerprint: str

    @cached_property
    def stages(self) -> tuple[Report, ...]:
        """The stages that the part has run since `start`. Another tool's draws have none.

        If they were approximate or mixed, all their stages are their own.
        """
        history, before = self.reservoir.history, self.start.history if self.start else ()
        firsts = {(own[0].num_draws, own[0].effective_size) for own in (history, before) if own}
        foreign = len(firsts) > 1 and history[0].settings.get("kernel") == IMPORTED
        stages = history if foreign else history[len(before) :]
        if self.given_name and stages and not any(stage.holder for stage in stages):
            return (*stages[:-1], replace(stages[-1], holder=self.given_name))
        return stages

    @property
    def name(self) -> str:
        return self.given_name or part_name(self.stages, self.number)

    @property
    def holders(self) -> list[str]:
        names = [stage.holder for stage in self.stages] or [self.given_name]
        return [name for name in names if name]


def checked_parts(parts: Parts, parent: Reservoir | None, cavities: Cavities | None) -> list[Part]:
    """Check the parts, and return them sorted by fingerprint, so that their order is irrelevant."""
    names, reservoirs = listed(parts)
    if isinstance(cavities, Mapping):
        cavities = [cavities.get(name or "") for name in names]
    starts = [None] * len(names) if cavities is None else list(cavities)
    if len(starts) != len(names):
        raise FlagtorchError(
            f"There are {len(names)} parts and {len(starts)} cavities. Give the one that each "
            "part's holder updated, in the same order; or None for a part of the first round."
        )
    for what, value in (("parent", parent), *(("A cavity", start) for start in starts)):
        if value is not None:
            require_reservoir(what, value)
    found = [
        Part(
            reservoir=reservoir,
            start=start or parent,
            second=start is not None,
            number=number,
            given_name=name,
            fingerprint=reservoir.fingerprint(),
        )
        for number, (name, reservoir, start) in enumerate(
            zip(names, reservoirs, starts, strict=True), 1
        )
    ]
    prints = {id(start): start.fingerprint() for start in {p.start for p in found} if start}
    _require_distinct(found, parent)
    _require_same_coding(found)
    for part in found:
        _require_descent(part, prints.get(id(part.start)))
    return sorted(found, key=lambda part: part.fingerprint)


def listed(parts: Any) -> tuple[list[str | None], list[Reservoir]]:
    if isinstance(parts, Reservoir | str) or not hasattr(parts, "__iter__"):
        raise FlagtorchError("Give the parts as a list of reservoirs, or a dict of them by holder.")
    reservoirs = list(parts.values() if isinstance(parts, Mapping) else parts)
    names = list(parts) if isinstance(parts, Mapping) else [None] * len(reservoirs)
    if not reservoirs:
        raise FlagtorchError("There are no parts to combine. Give each holder's reservoir.")
    for name, reservoir in zip(names, reservoirs, strict=True):
        require_reservoir("Each part", reservoir)
        if isinstance(parts, Mapping) and not (isinstance(name, str) and name.strip()):
            raise FlagtorchError(f"A part's key must be its holder's name, not {name!r}.")
    return names, reservoirs


def _marks(stages: Sequence[Report]) -> list[tuple[str, Any]]:
    """Return (description, key) pairs by which data that appear twice can be recognised.

    A key is a holder's name, a stage's evidence and effective size, or a part's fingerprint.
    """
    marks: list[tuple[str, Any]] = []
    for stage in stages:
        if stage.holder:
            marks.append((f"the holder {stage.holder!r}", stage.holder.strip().casefold()))
        if stage.log_evidence:  # to the digits that a CSV export keeps
            figures = tuple(f"{v:.7g}" for v in (stage.log_evidence, stage.effective_size))
            marks.append(("the same earlier stage", figures))
        if stage.as_part:
            marks.append(("the same draws", stage.as_part["fingerprint"]))
    # A cavity that was updated has the data of the part that it left out.
    left_out = (stage.settings.get(WITHOUT) for stage in stages[:-1])
    return marks + [("the same draws", fingerprint) for fingerprint in left_out if fingerprint]


def _require_distinct(parts: list[Part], parent: Reservoir | None) -> None:
    seen: dict[Any, str] = {}
    if parent is not None:
        keys = [parent.fingerprint(), *(key for _, key in _marks(parent.history))]
        seen = dict.fromkeys(keys, "the parent")
    for part in parts:
        marks = [("the same draws", part.fingerprint), *_marks(part.stages)]
        marks += [(f"the holder {n!r}", n.strip().casefold()) for n in part.holders]
        name = f"part {part.number}" + (f" ({part.name})" if part.holders else "")
        for what, key in marks:
            if key in seen:
                raise FlagtorchError(
                    f"Data would count twice: {seen[key]} and {name} both hold {what}. Leave one "
                    "out. If the parts all updated one reservoir, give it as parent= (--parent). "
                    "If they are of a second round, give their cavities. If two holders only share "
                    "a name or a seed, give one another."
                )
        seen |= {key: name for _, key in marks}


def _require_same_coding(parts: list[Part]) -> None:
    """Raise if two parts listed the same columns or levels in different orders.

    That would swap coefficients, unless all their axes have labels to be matched by.
    """

    def labelled(reservoir: Reservoir) -> dict[str, Any] | None:
        axes = {name: reservoir.axes(name) for name in reservoir}
        whole = all(all(own) for own in axes.values())
        return {n: [set(a.labels) for a in own if a] for n, own in axes.items()} if whole else None

    seen: dict[str, tuple[str, Part]] = {}
    for part in parts:
        for members, order in coding_of(part.stages[-1:]).items():
            first, other = seen.setdefault(members, (order, part))
            if first != order and not (labelled(part.reservoir) or 0) == labelled(other.reservoir):
                raise FlagtorchError(
                    f"{other.name} and {part.name} listed the same columns or category levels in "
                    "different orders, so their coefficients would not match. COLUMNS and "
                    "CATEGORIES in the model's file give every holder one order."
                )


def _require_descent(part: Part, start: str | None) -> None:
    """Raise unless the part began from `start`, a fingerprint, and without widen or robust.

    None stands for the model's prior. Another tool's draws cannot show where they began, and are
    taken on trust.
    """
    history, name = part.reservoir.history, f"Part {part.number} ({part.name})"
    if not history:
        return
    first = part.stages[0] if part.stages else None
    if first is None or (first.parent != start and not is_sketch(first)):
        if start is None:
            raise FlagtorchError(
                f"{name} updated other draws, and so did not begin from the model's prior. If all "
                "the parts updated that reservoir, give it as parent= (--parent). Parts with "
                "different parents cannot be combined: combine the parents, then update the result."
            )
        raise FlagtorchError(
            f"{name} does not descend from {'its cavity' if part.second else 'the parent'}, and "
            "parts with different parents cannot be combined. Give the very reservoir that it "
            "updated, with the same variables and labels."
        )
    changed = first.settings.keys() & {"old_prior", "discount"}
    if changed or first.settings.get("widen", 1) != 1 or first.prior_weight is not None:
        raise FlagtorchError(
            f"{name} was made with old_prior, discount, widen or robust, so its prior is not the "
            "common one. Update again without them."
        )
