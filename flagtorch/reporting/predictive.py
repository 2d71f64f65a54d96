"""The picture of a posterior predictive check."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from flagtorch.reporting.figures import POSTERIOR, Plot, short

MOST_SITES = 6
MOST_COUNTED = 30  # whole numbers over a wider range are shown as a distribution function
POINTS = 200


def _counts(axis: Any, seen: np.ndarray, simulated: np.ndarray, values: np.ndarray) -> None:
    """Draw how often each value occurs."""
    counts = np.stack([(simulated == value).sum(1) for value in values], 1)
    low, high = np.quantile(counts, [0.05, 0.95], axis=0)
    axis.bar(values, high - low, 0.6, low, color=POSTERIOR, alpha=0.35)
    axis.plot(values, [(seen == value).sum() for value in values], "ko", markersize=4)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.set_ylabel("observations", fontsize=8)
    axis.use_sticky_edges = False


def _shares(axis: Any, seen: np.ndarray, simulated: np.ndarray, grid: np.ndarray) -> None:
    """Draw the empirical distribution function."""

    def below(values: np.ndarray) -> np.ndarray:
        return np.sort(values).searchsorted(grid, "right") / len(values)

    low, high = np.quantile([below(row) for row in simulated], [0.05, 0.95], axis=0)
    axis.fill_between(grid, low, high, color=POSTERIOR, alpha=0.35, linewidth=0)
    axis.plot(grid, below(seen), "k", linewidth=1.2)
    axis.set_ylabel("share at or below", fontsize=8)


def plot_predictive_check(sites: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Plot:
    """Draw each site's observed values against 90% of its simulated data sets, draws first."""
    shown = list(sites.items())[:MOST_SITES]
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure = Plot((max(3.6 * columns, 5.5), 2.8 * rows + 0.5), dpi=120, layout="constrained")
    for number, (name, (seen, simulated)) in enumerate(shown, 1):
        axis = figure.add_subplot(rows, columns, number)
        axis.set_title(short(name, 28), parse_math=False, fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
        present = np.isfinite(seen := seen.astype(float))
        seen, simulated = seen[present], simulated[:, present].astype(float)
        if not len(seen):
            continue
        ends = np.nanquantile(simulated, [0.005, 0.995], method="nearest")
        low, high = min(seen.min(), ends[0]), max(seen.max(), ends[1])
        if high - low <= MOST_COUNTED and not (simulated % 1).any():
            _counts(axis, seen, simulated, np.arange(low, high + 1))
        else:
            _shares(axis, seen, simulated, np.linspace(low, high, POINTS))
    handles = {
        "observed": Line2D([], [], color="black"),
        "90% of the simulated data sets": Patch(color=POSTERIOR, alpha=0.35),
    }
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=2, frameon=False)
    return figure
