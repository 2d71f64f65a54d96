"""The paper's GLOBEM figures. The marginals are those of the first method that was run."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from experiments.common import BLACK, TEAL, figure
from experiments.datasets import GLOBEM_LABELS

Rows = list[dict[str, Any]]
EVOLVING = ("sleep duration", "significant places", "circadian routine", "unlock count")


def draw_all(
    out: Path, runs: dict[str, Rows], pooled: Rows, shown: list[int], grid: np.ndarray
) -> None:
    def curve(axis: Any, rows: Rows, stage: int, column: int, **style: Any) -> None:
        heights = gaussian_filter1d(rows[stage - 1]["histograms"][column], 2)
        seen = heights > 0.004 * heights.max()
        axis.plot(((grid[1:] + grid[:-1]) / 2)[seen], heights[seen], **style)
        axis.set_title(GLOBEM_LABELS[column], fontsize=10)

    fidelity(out, runs, pooled)
    method, rows = next(iter(runs.items()))
    for stage in shown:
        canvas, axes = figure(3, 6, 14, 6.5)
        for column, axis in enumerate(axes.flat):
            curve(axis, pooled, stage, column, color=BLACK, label="pooled")
            curve(axis, rows, stage, column, color=TEAL, label=f"relay ({method})")
        canvas.legend(
            *axes[0, 0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=2,
            title=f"after {stage} participants",
        )
        canvas.savefig(out / f"marginals-{stage}.png")
    canvas, axes = figure(2, 2, 9, 6)
    for name, axis in zip(EVOLVING, axes.flat, strict=True):
        for number, stage in enumerate(shown):
            column, colour = GLOBEM_LABELS.index(name), f"C{number}"
            curve(axis, rows, stage, column, color=colour, label=f"stage {stage}")
            curve(axis, pooled, stage, column, color=colour, linestyle="--")
    canvas.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        title=f"relay ({method}) solid, pooled dashed",
    )
    canvas.savefig(out / "evolution.png")


def fidelity(out: Path, runs: dict[str, Rows], pooled: Rows) -> None:
    canvas, axes = figure(1, 3, 12, 3.6)
    titles = {
        "marginal": "standardised marginal W1",
        "sliced": "whitened sliced W1",
        "mpsrf": "MPSRF",
    }
    for (key, title), axis in zip(titles.items(), axes.flat, strict=True):
        for method, rows in (runs | {"pooled": pooled} if key == "mpsrf" else runs).items():
            axis.plot(range(1, len(rows) + 1), [row[key] for row in rows], label=method)
        for boundary in range(10, len(pooled), 10):
            axis.axvline(boundary + 0.5, color="grey", linestyle=":", linewidth=1)
        axis.set(title=title, xlabel="stage", ylim=(None if key == "mpsrf" else 0, None))
        axis.ticklabel_format(axis="y", useOffset=False)
    canvas.legend(*axes[0, 2].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    canvas.savefig(out / "fidelity.png")
