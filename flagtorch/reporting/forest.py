"""The figures of a meta-analysis: each part beside the combination, and that without each part."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from flagtorch.errors import FlagtorchError
from flagtorch.reporting.figures import POSTERIOR, VERDICT_COLOURS, Plot, chosen_labels, short
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.lineage import in_conflict, last_combination, part_name, parts_of

COLUMNS, MOST_ROWS, MOST_PANELS = 4, 120, 24  # rows of all panels in a column, which fill a page
APART = 0.17  # of a row's height, between an effect alone and shrunken
INK, CONFLICTING = "#3b4048", VERDICT_COLOURS["unreliable"]


def plot_forest(
    reservoir: Reservoir, names: Sequence[str] | None = None, left_out: bool = False
) -> Plot:
    """Draw a forest plot: each part's median and 90% interval, above the combination's.

    A square's area grows with the part's weight, and a part that conflicts with the rest is red. If
    the model draws the parts' effects from a population, each effect is shown both as its part
    alone had it and as the population shrinks it.

    Args:
        reservoir: A result of `combine` or `mix`, or a later update of one. The last combination in
            its history is plotted.
        names: The variables or elements to plot, such as `["beta", "a[north]"]`. The default is all
            that the history records. At most 24 get a panel, those that most parts hold first.
        left_out: Whether each row shows the combination without that part, in place of the part
            itself. A mixture has no such figures.

    Returns:
        A matplotlib `Figure`, which a notebook shows. Save it with its `savefig`.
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
    if left_out and not any(rows):
        raise FlagtorchError("Nothing was left out: these draws mix their parts, or have only one.")
    effects = {}
    if "old_prior" in history[-1].settings and len(parts) > 1:
        if not left_out:
            effects = _own_effects(reservoir, rows, [one for one in labels if held[one] == 1])
        others = [label for label in labels if held[label] > 1 or (left_out and not held[label])]
        labels = [*effects, *others] or labels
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
            if label not in effects:
                _draw_row(axis, own.get(label), place, colour, area)
            elif element := effects[label].get(place):
                _draw_row(axis, own[element], place - APART, colour, 14)
                _draw_row(axis, whole[element], place + APART, POSTERIOR, 14, "D")
        if label not in effects:
            _draw_combined(axis, whole[label], len(parts))
        _tidy(axis, len(parts) - (len(labels) == len(effects)))
        names = [*ticks, "all parts"]
        names = names if number % columns == 0 else [""] * (len(parts) + 1)
        count = len(parts) + (len(labels) > len(effects))
        axis.set_yticks(range(count), names[:count], parse_math=False)
    handles = {
        "median and 90% interval": Line2D([], [], color=INK, marker="s"),
        "of all parts": Patch(color=POSTERIOR),
    }
    if effects:
        handles["shrunken by the population"] = Line2D([], [], color=POSTERIOR, marker="D")
    if len(labels) == len(effects):
        del handles["of all parts"]
    if CONFLICTING in colours:
        handles["conflicts with the rest"] = Line2D([], [], color=CONFLICTING, marker="s")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _own_effects(
    reservoir: Reservoir, rows: Sequence[Mapping[str, Any]], labels: Sequence[str]
) -> dict[str, dict[int, str]]:
    """Gather the elements that one part alone holds into panels, each with the parts' by place."""
    panels: dict[str, dict[int, str]] = {}
    for name in reservoir:
        elements = set(chosen_labels(reservoir, name)).intersection(labels)
        each = [[label for label in own if label in elements] for own in rows]
        for place, own in enumerate(each):
            for number, label in enumerate(own):
                title = f"{name}, element {number}" if max(map(len, each)) > 1 else name
                panels.setdefault(title, {})[place] = label
    return panels


def _draw_row(
    axis: Any,
    row: Sequence[float] | None,
    place: float,
    colour: str,
    area: float,
    marker: str = "s",
) -> None:
    if row is not None:
        axis.hlines(place, row[2], row[4], color=colour, linewidth=1.1)
        axis.scatter(row[3], place, area, colour, marker=marker, linewidths=0)


def _draw_combined(axis: Any, row: Sequence[float], place: int) -> None:
    _, _, low, median, high = row
    axis.axvspan(low, high, color=POSTERIOR, alpha=0.1, linewidth=0, zorder=0)
    axis.axvline(median, color=POSTERIOR, linewidth=0.8, zorder=0)
    heights = [place, place - 0.35, place, place + 0.35]
    axis.fill([low, median, high, median], heights, color=POSTERIOR)


def _tidy(axis: Any, last: int) -> None:
    axis.set_ylim(last + 0.7, -0.7)
    axis.xaxis.set_major_locator(MaxNLocator(4))
    axis.spines[["top", "right", "left"]].set_visible(False)
    axis.tick_params(labelsize=8, left=False)
