"""What commands print."""

from flagtorch.errors import printable
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.lineage import MIXTURE, conflict_lines, parts_of
from flagtorch.reservoir.report import VERDICTS


def print_summary(reservoir: Reservoir) -> None:
    holders = [printable(s.holder or "unnamed") for s in reservoir.history if not s.parts]
    verb = "combining" if parts_of(reservoir.history) else "after"
    if reservoir.report and reservoir.report.settings.get("kernel") == MIXTURE:
        verb = "mixing"
    origin = f"{verb} {', '.join(holders)}" if holders else "made elsewhere, so with no verdict"
    print(f"{len(reservoir):,} draws, {origin}")
    if reservoir.report:
        print(reservoir.report, *conflict_lines(reservoir.history), sep="\n")
    print(reservoir.summary().to_string())


def exit_code(reservoir: Reservoir, strict: bool) -> int:
    level = VERDICTS.index(reservoir.report.verdict) if reservoir.report else 0
    return 2 + level if strict and level else 0
