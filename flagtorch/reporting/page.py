"""One self-contained HTML page. Templates escape all text."""

import base64
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from flagtorch.exclusion import exclusive
from flagtorch.reporting import figures
from flagtorch.reporting.forest import plot_forest
from flagtorch.reporting.predictive import MOST_SITES, plot_predictive_check
from flagtorch.reservoir import Reservoir, card, digits, lineage
from flagtorch.reservoir.axes import element_names
from flagtorch.reservoir.report import Quantity, Report
from flagtorch.version import __version__

MOST_ROWS, MOST_ELEMENTS = 500, 24  # of the summary, and of one quantity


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


def _quantity_rows(name: str, quantity: Quantity) -> Iterator[dict[str, Any]]:
    """Yield a row for each element: its figures or, for a Boolean, its chance in words."""
    error = "not checked" if math.isnan(quantity.error) else f"{quantity.error:.3f} sd"
    chances = quantity.chances() or [f"chance {mean:.3g}" for mean in quantity.mean]
    names = element_names(name, quantity.shape, (None,) * len(quantity.shape))
    for place, element in enumerate(names[:MOST_ELEMENTS]):
        row = {"name": element, "error": error}
        if quantity.quantiles:
            own = [quantity.mean[place], quantity.sd[place], *quantity.quantiles[place]]
            yield row | {"figures": digits.marginal(own)}
        else:
            yield row | {"chance": chances[place]}


def page_of(
    reservoir: Reservoir,
    prior: Reservoir | None,
    title: str,
    notes: Sequence[str],
    quantities: Mapping[str, Quantity],
    outcomes: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> str:
    """Return the page. `outcomes` has each observed site's values, and simulations of them."""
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
        if outcomes:
            plots["predictive"] = plot_predictive_check(outcomes)
        images = {
            name: base64.b64encode(plot._repr_png_()).decode() for name, plot in plots.items()
        }
    return card.render(
        __package__,
        "page.html",
        reservoir,
        MOST_ROWS,
        title=title,
        notes=notes,
        images=images,
        quantities=[row for pair in quantities.items() for row in _quantity_rows(*pair)],
        longest_quantity=max((len(own.mean) for own in quantities.values()), default=0),
        most_elements=MOST_ELEMENTS,
        outcomes=len(outcomes),
        most_outcomes=MOST_SITES,
        panels=figures.MOST_PANELS,
        compared=prior is not None or relayed,
        parts=[_part_row(combination[-1], p, n) for n, p in enumerate(parts, 1)],
        combination=combination[-1] if parts else None,
        mixed=bool(parts) and combination[-1].settings.get("kernel") == lineage.MIXTURE,
        updated=len(combination) < len(reservoir.history),
        version=__version__,
        fingerprint=reservoir.fingerprint(),
    )
