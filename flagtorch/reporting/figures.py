"""Figures of a reservoir. They use no pyplot state; save one with its `savefig`."""

import io
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from flagtorch.errors import FlagtorchError, listing, printable
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.lineage import main_line
from flagtorch.reservoir.matching import match

MOST_PANELS = 24  # fill a page
MOST_NAMED_STAGES = 10  # more names would overlap under a panel
POSTERIOR, PRIOR = "#0f7173", "#8a8f98"
VERDICT_COLOURS = {"ok": POSTERIOR, "doubtful": "#c77700", "unreliable": "#b3261e"}


class Plot(Figure):
    """A matplotlib figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def short(text: str, most: int) -> str:
    text = printable(text)
    return text if len(text) <= most else text[: most - 1] + "…"


def chosen_labels(reservoir: Reservoir, names: Sequence[str] | None) -> list[str]:
    """The elements that `names` (of variables or elements) covers."""
    wanted = [names] if isinstance(names, str) else names
    labels = reservoir.labels
    if wanted is not None:
        owners = [
            name for name, values in reservoir.draws.items() for _ in range(values[0].numel())
        ]
        pairs = zip(labels, owners, strict=True)
        labels = [label for label, owner in pairs if label in wanted or owner in wanted]
        if not labels:
            raise FlagtorchError(
                f"The reservoir holds {listing(reservoir.names)}, not {listing(wanted)}."
            )
    return labels


def _panels(
    reservoir: Reservoir, names: Sequence[str] | None, height: float
) -> tuple[Plot, dict[str, Any]]:
    labels = chosen_labels(reservoir, names)[:MOST_PANELS]
    columns = min(len(labels), 3 if len(labels) in (5, 6, 9) else 4)
    rows = math.ceil(len(labels) / columns)
    figure = Plot((max(2.7 * columns, 5), height * rows + 0.5), dpi=120, layout="constrained")
    axes = {}
    for number, label in enumerate(labels, 1):
        axes[label] = axis = figure.add_subplot(rows, columns, number)
        axis.set_title(short(label, 28), parse_math=False, fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
    return figure, axes


def density_curve(values: Any, weights: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """A smoothed histogram over all but the outermost draws."""
    values = np.asarray(values)
    weights = np.ones(len(values)) if weights is None else np.asarray(weights)
    order = values.argsort()
    low, high = np.interp([0.001, 0.999], weights[order].cumsum() / weights.sum(), values[order])
    heights, edges = np.histogram(values, 160, (low, high), weights=weights, density=True)
    effective = weights.sum() ** 2 / (weights**2).sum()
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(heights, 20 * effective**-0.2)


def _curve(reservoir: Reservoir, label: str) -> tuple[np.ndarray, np.ndarray]:
    step, column = max(1, len(reservoir) // 100_000), reservoir.labels.index(label)
    for values in reservoir.draws.values():
        if column < values[0].numel():
            break
        column -= values[0].numel()
    weights = None if reservoir.weights is None else reservoir.weights[::step].cpu().numpy()
    return density_curve(values[::step].reshape(-1, values[0].numel())[:, column].cpu(), weights)


def _names_in(prior: Reservoir, posterior: Reservoir) -> dict[str, str]:
    """For each of the posterior's elements that the prior has, its name there."""
    names: dict[str, str] = {}
    for name in prior.draws.keys() & posterior.draws.keys():
        old, shape = (prior.shapes[name], prior.axes(name)), posterior.shapes[name]
        with suppress(FlagtorchError):  # another variable of the same name
            found = match(name, *old, shape, posterior.axes(name), may_grow=True)
            names |= {new: before for before, new in found.renamed(name, *old).items()}
    return names


def plot_posterior(
    posterior: Reservoir, prior: Reservoir | None = None, names: Sequence[str] | None = None
) -> Plot:
    """Plot each element's marginal posterior density, with its prior behind it.

    Args:
        posterior: The draws to plot.
        prior: The draws that were updated. Without them the prior is shown as the previous stage's
            median and 90% interval, where the history has those.
        names: The variables or elements to plot, such as `["beta", "a[north]"]`. The default is
            all. Only the first 24 elements get a panel.

    Returns:
        A matplotlib `Figure`, which a notebook shows. Save it with its `savefig`.
    """
    figure, axes = _panels(posterior, names, 1.9)
    line = main_line(posterior.history)
    before = line[-2].marginals if len(line) > 1 else {}
    in_prior = _names_in(prior, posterior) if prior else {}
    handles: dict[str, Any] = {"posterior": Line2D([], [], color=POSTERIOR)}
    for label, axis in axes.items():
        if prior is not None and label in in_prior:
            axis.fill_between(*_curve(prior, in_prior[label]), color=PRIOR, alpha=0.35, linewidth=0)
            handles["prior"] = Patch(color=PRIOR, alpha=0.35)
        elif label in before:
            axis.axvspan(before[label][2], before[label][4], color=PRIOR, alpha=0.2, linewidth=0)
            axis.axvline(before[label][3], color=PRIOR, linewidth=1)
            handles["prior: median and 90% interval"] = Patch(color=PRIOR, alpha=0.2)
        axis.plot(*_curve(posterior, label), color=POSTERIOR)
        axis.set(yticks=[], ylim=(0, None))
        axis.spines["left"].set_visible(False)
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_path(reservoir: Reservoir, names: Sequence[str] | None = None) -> Plot:
    """Plot each element's median and 90% interval after each stage, coloured by its verdict.

    The figures come from the history, which records the first 200 elements. A combination counts as
    one stage.

    Args:
        reservoir: Draws that have a history, such as the result of `update`.
        names: The variables or elements to plot, such as `["beta", "a[north]"]`. The default is
            all. Only the first 24 elements get a panel.

    Returns:
        A matplotlib `Figure`, which a notebook shows. Save it with its `savefig`.
    """
    if not reservoir.history:
        raise FlagtorchError("These draws have no history, so there is no path. Update them first.")
    history = main_line(reservoir.history)
    figure, axes = _panels(reservoir, names, 2.3)
    for label, axis in axes.items():
        stages = [(n, stage) for n, stage in enumerate(history, 1) if label in stage.marginals]
        if stages:
            places = [number for number, _ in stages]
            _, _, low, median, high = np.array([stage.marginals[label] for _, stage in stages]).T
            colours = [VERDICT_COLOURS[stage.verdict] for _, stage in stages]
            axis.plot(places, median, color=PRIOR, linewidth=1, zorder=1)
            axis.vlines(places, low, high, colors=colours, alpha=0.6)
            axis.scatter(places, median, c=colours, s=16)
        axis.set_xlim(0.5, len(history) + 0.5)
        if len(history) <= MOST_NAMED_STAGES:
            holders = [
                short(s.holder or ("combined" if s.parts else str(n)), 12)
                for n, s in enumerate(history, 1)
            ]
            axis.set_xticks(
                range(1, len(history) + 1), holders, rotation=35, ha="right", parse_math=False
            )
        else:
            axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            axis.set_xlabel("stage", fontsize=8)
    seen = [verdict for verdict in VERDICT_COLOURS if any(s.verdict == verdict for s in history)]
    handles = [Line2D([], [], color=VERDICT_COLOURS[verdict], marker="o") for verdict in seen]
    labels = [f"median and 90% interval, verdict {seen[0]}", *seen[1:]]
    figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    return figure
