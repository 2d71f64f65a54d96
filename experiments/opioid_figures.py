"""The paper's figures for the opioid study."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from scipy.stats import gaussian_kde
from torch import Tensor

import flagtorch
from experiments.common import BLACK, RED, TEAL, figure


def contour_data(*samples: Tensor) -> list[Any]:
    return [s[:: max(1, len(s) // 1500), :2].numpy().round(4).tolist() for s in samples]


def contours(path: Path, samples: dict[int, list[Any]]) -> None:
    canvas, axes = figure(1, len(samples), max(4 * len(samples), 8), 4)
    for (dim, parts), axis in zip(samples.items(), axes.flat, strict=True):
        ohio, transferred, alone = (np.array(part).T for part in parts)
        axis.scatter(*ohio, s=3, color="c", alpha=0.4)
        for points, colour, style in ((transferred, BLACK, "solid"), (alone, RED, "dashed")):
            grid = np.meshgrid(*(np.linspace(c.min(), c.max(), 60) for c in points))
            heights = gaussian_kde(points, 0.45)(np.stack(grid).reshape(2, -1)).reshape(60, 60)
            axis.contour(
                *grid,
                heights,
                heights.max() * np.array([0.1, 0.35, 0.7]),
                colors=colour,
                linestyles=style,
            )
        axis.set(title=f"d = {dim}", xlabel=r"$\beta_1$", ylabel=r"$\beta_2$")
    handles = [
        Line2D([], [], color="c", marker=".", ls=""),
        Line2D([], [], color=BLACK),
        Line2D([], [], color=RED, ls="--"),
    ]
    canvas.legend(
        handles,
        ["Ohio", "New York with Ohio's prior", "New York alone"],
        loc="outside upper center",
        ncols=3,
    )
    canvas.savefig(path)


def mixing(path: Path, chains: dict[str, Tensor]) -> None:
    """Trace, autocorrelation and Gelman-Rubin plots of the first two coefficients."""
    canvas, axes = figure(3, 2 * len(chains), 13, 7)
    panels = [(name, values[:, :, j], j + 1) for name, values in chains.items() for j in (0, 1)]
    for (name, values, number), (trace, memory, shrink) in zip(panels, axes.T, strict=True):
        trace.plot(values.T, linewidth=0.4)
        trace.set(title=rf"{name}, $\beta_{number}$", xlabel="iteration")
        memory.plot(flagtorch.autocorrelation(values)[:150, 0], color=TEAL)
        memory.set(xlabel="lag", ylabel="autocorrelation", ylim=(-0.1, 1))
        ends = np.linspace(50, values.shape[1], 40).astype(int)
        shrink.plot(ends, [float(flagtorch.rhat(values[:, :end])) for end in ends], color=TEAL)
        shrink.set(xlabel="last iteration", ylabel="R-hat", ylim=(0.98, 1.6))
    canvas.savefig(path)


def step_times(path: Path, times: dict[str, list[float]]) -> None:
    canvas, axes = figure(1, 1, 5.5, 3.8)
    for name, colour in (("graph", TEAL), ("random walk", RED)):
        axes[0, 0].loglog(times["sizes"], times[name], "o-", color=colour, label=name)
    axes[0, 0].set(xlabel="reservoir size B", ylabel="milliseconds a step, four chains")
    axes[0, 0].legend()
    canvas.savefig(path)
