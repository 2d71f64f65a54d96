"""The figures of a meta-analysis: each part beside the combination, and that without each part."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from flagtorch.errors import FlagtorchError
from flagtorch.reporting.figures import POSTERIOR, VERDICT_COLOURS, Plot, chosen_labels, short
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.lineage import in_conflict, last_combination, part_name, parts_of

COLUMNS, MOST_ROWS, MOST_PANELS = 4, 120, 24  # rows of all panels in a column, which fill a page
INK, CONFLICTING = "#3b4048", VERDICT_COLOURS["unreliable"]


def plot_forest(
    reservoir: Reservoir, names: Sequence[str] | None = None, left_out: bool = False
) -> Plot:
    """Each part's median and 90% interval above the combination's. A square's area is its weight.

    With `left_out`, each row is the combination without that part.
    """
    history = last_combination(reservoir.history)
    if not (parts := parts_of(history)):
        raise FlagtorchError("These draws combine no parts. Make them with combine.")
    whole = history[-1].marginals
    rows = [part[-1].left_out if left_out else part[-1].marginals for part in parts]
    held = {label: sum(label in part[-1].marginals for part in parts) for label in whole}
    labels = [label for label in chosen_labels(reservoir, names) if label in whole]
    if not (labels := sorted(labels, key=lambda label: -held[label])):
        raise FlagtorchError("The history has no figures for those elements. Choose earlier ones.")
    labels = labels[: min(MOST_PANELS, COLUMNS * max(1, MOST_ROWS // (len(parts) + 4)))]
    columns = min(len(labels), 3 if len(labels) in (5, 6, 9) else COLUMNS)
    lines = math.ceil(len(labels) / columns)
    size = max(2.4 * columns + 1.2, 6.5), lines * (0.21 * len(parts) + 0.95) + 0.5
    figure = Plot(size, dpi=120, layout="constrained")
    ticks = [("without " * left_out) + short(part_name(p, n), 22) for n, p in enumerate(parts, 1)]
    colours = [CONFLICTING if in_conflict(part[-1], len(parts)) else INK for part in parts]
    weights = [part[-1].as_part["weight"] for part in parts]
    areas = [14 if left_out else 6 + 50 * weight / (max(weights) or 1) for weight in weights]
    for number, label in enumerate(labels):
        axis = figure.add_subplot(lines, columns, number + 1)
        axis.set_title(short(label, 28), parse_math=False, fontsize=10)
        for place, (own, colour, area) in enumerate(zip(rows, colours, areas, strict=True)):
            if label in own:
                axis.hlines(place, own[label][2], own[label][4], color=colour, linewidth=1.1)
                axis.scatter(own[label][3], place, area, colour, marker="s", linewidths=0)
        _draw_combined(axis, whole[label], len(parts))
        names = [*ticks, "all parts"] if number % columns == 0 else [""] * (len(parts) + 1)
        axis.set_yticks(range(len(parts) + 1), names, parse_math=False)
    handles = {
        "median and 90% interval": Line2D([], [], color=INK, marker="s"),
        "of all parts": Patch(color=POSTERIOR),
    }
    if CONFLICTING in colours:
        handles["conflicts with the rest"] = Line2D([], [], color=CONFLICTING, marker="s")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _draw_combined(axis: Any, row: Sequence[float], place: int) -> None:
    _, _, low, median, high = row
    axis.axvspan(low, high, color=POSTERIOR, alpha=0.1, linewidth=0, zorder=0)
    axis.axvline(median, color=POSTERIOR, linewidth=0.8, zorder=0)
    heights = [place, place - 0.35, place, place + 0.35]
    axis.fill([low, median, high, median], heights, color=POSTERIOR)
    axis.set_ylim(place + 0.7, -0.7)
    axis.xaxis.set_major_locator(MaxNLocator(4))
    axis.spines[["top", "right", "left"]].set_visible(False)
    axis.tick_params(labelsize=8, left=False)
