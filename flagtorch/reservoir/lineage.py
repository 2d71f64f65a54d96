"""Read a history: a flat list of stages, in which a combination follows those of all its parts."""

from collections.abc import Sequence

from flagtorch.errors import printable
from flagtorch.reservoir.report import Report

# The keys of `Report.as_part`, beside "stages". docs/format.md describes each.
PART_FIGURES = ("weight", "conflict", "freedom", "p_value", "draws_beyond")
PART_TEXTS = ("fingerprint", "fit", "left_out_by")
FIRST_ORDER = "first order"  # a way to leave a part out, which is only approximate
WITHOUT = "without"  # in a cavity's settings: the fingerprint of the part that it leaves out
MIXTURE = "mixture"  # the kernel of a stage that mixed its parts
CONFLICT = 0.01  # a conflict is reported if its Bonferroni-corrected p-value is under this


def parts_of(history: Sequence[Report]) -> list[Sequence[Report]]:
    """Return the stages of each part that the last stage combined; empty if it combined nothing."""
    parts, end = list[Sequence[Report]](), len(history) - 1
    for _ in range(history[-1].parts if history else 0):
        count = history[end - 1].as_part.get("stages", 0) if end else 0
        if not 0 < count <= end:
            return []
        parts.append(history[end - count : end])
        end -= count
    return parts[::-1]


def main_line(history: Sequence[Report]) -> list[Report]:
    """Return the stages that each began from the one before. A combination stands for its parts."""
    line = []
    while history:
        line.append(history[-1])
        history = history[: -1 - sum(map(len, parts_of(history)))]
    return line[::-1]


def last_combination(history: Sequence[Report]) -> Sequence[Report]:
    """Return the history up to and including the latest stage that combined parts."""
    return history[: max((n for n, stage in enumerate(history, 1) if stage.parts), default=0)]


def coding_of(history: Sequence[Report]) -> dict[str, str]:
    """Map the digest of each recorded set of columns or levels to the digest of its order."""
    entries = (str(stage.settings.get("coding", "")).split() for stage in history)
    return dict(entry.partition(":")[::2] for own in entries for entry in own)


def part_name(stages: Sequence[Report], number: int) -> str:
    return " + ".join(stage.holder for stage in stages if stage.holder) or f"part {number}"


def in_conflict(stage: Report, parts: int) -> bool:
    return bool(stage.as_part["p_value"] * parts < CONFLICT)


def conflict_lines(history: Sequence[Report]) -> list[str]:
    parts = parts_of(history)
    return [
        printable(
            f"{part_name(part, n)} conflicts with the rest (p = {part[-1].as_part['p_value']:.1g})"
        )
        for n, part in enumerate(parts, 1)
        if in_conflict(part[-1], len(parts))
    ]
