"""One self-contained HTML page. Templates escape all text."""

import base64
import warnings
from collections.abc import Sequence
from typing import Any

from flagtorch import files
from flagtorch.exclusion import exclusive
from flagtorch.reporting import figures
from flagtorch.reporting.forest import plot_forest
from flagtorch.reservoir import Reservoir, card, lineage
from flagtorch.reservoir.report import Report
from flagtorch.version import __version__

MOST_ROWS = 500


def _part_row(whole: Report, stages: Sequence[Report], number: int) -> dict[str, Any]:
    """With the element that moves most without the part, in the combination's deviations."""
    last = stages[-1]
    moves = [
        ((row[3] - own[3]) / own[1], label)
        for label, row in last.left_out.items()
        if (own := whole.marginals.get(label)) and own[1] > 0
    ]
    return last.as_part | {
        "name": lineage.part_name(stages, number),
        "conflicting": lineage.in_conflict(last, whole.parts),
        "move": max(moves, key=lambda move: abs(move[0]), default=None),
        "approximate": last.as_part["left_out_by"] == lineage.FIRST_ORDER,
    }


def write_report(
    reservoir: Reservoir,
    path: files.PathLike,
    prior: Reservoir | None = None,
    title: str = "Posterior report",
    notes: tuple[str, ...] = (),
) -> None:
    """The verdict, the summary, any parts, prior against posterior, the path, and the history."""
    files.require_writable(path)
    combination = lineage.last_combination(reservoir.history)
    parts, relayed = lineage.parts_of(combination), len(lineage.main_line(reservoir.history)) > 1
    with exclusive(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plots = {"posterior": figures.plot_posterior(reservoir, prior)}
        if relayed:
            plots["path"] = figures.plot_path(reservoir)
        if parts and combination[-1].marginals:
            plots["forest"] = plot_forest(reservoir)
        if any(part[-1].left_out for part in parts):
            plots["left_out"] = plot_forest(reservoir, left_out=True)
        images = {
            name: base64.b64encode(plot._repr_png_()).decode() for name, plot in plots.items()
        }
    page = card.render(
        __package__,
        "page.html",
        reservoir,
        MOST_ROWS,
        title=title,
        notes=notes,
        images=images,
        panels=figures.MOST_PANELS,
        compared=prior is not None or relayed,
        parts=[_part_row(combination[-1], p, n) for n, p in enumerate(parts, 1)],
        combination=combination[-1] if parts else None,
        mixed=bool(parts) and combination[-1].settings.get("kernel") == lineage.MIXTURE,
        updated=len(combination) < len(reservoir.history),
        version=__version__,
        fingerprint=reservoir.fingerprint(),
    )
    files.write_bytes(path, page.encode(errors="replace"))
