"""One self-contained HTML page, and a card for notebooks. Templates escape all text."""

import base64
import warnings
from functools import cache
from typing import Any

import jinja2

from flagtorch import __version__
from flagtorch.io import files
from flagtorch.report import MARGINAL_FIGURES
from flagtorch.reservoir import Reservoir

MOST_ROWS = 500
NOTEBOOK_ROWS = 20


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("flagtorch.reporting", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)


def _context(reservoir: Reservoir, rows: int) -> dict[str, Any]:
    marginals = list(reservoir.marginals().items())
    return {
        "reservoir": reservoir,
        "report": reservoir.report,
        "figures": MARGINAL_FIGURES,
        "rows": marginals[:rows],
        "elements": len(marginals),
    }


def notebook_card(reservoir: Reservoir) -> str:
    return _templates().get_template("card.html").render(_context(reservoir, NOTEBOOK_ROWS))


def write_report(
    reservoir: Reservoir,
    path: files.PathLike,
    prior: Reservoir | None = None,
    title: str = "Posterior report",
    notes: tuple[str, ...] = (),
) -> None:
    """The verdict, the summary, prior against posterior, the path over holders, and the history."""
    from flagtorch.reporting import figures

    files.require_writable(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plots = {"posterior": figures.plot_posterior(reservoir, prior)}
        if len(reservoir.history) > 1:
            plots["path"] = figures.plot_path(reservoir)
        images = {
            name: base64.b64encode(plot._repr_png_()).decode() for name, plot in plots.items()
        }
    page = (
        _templates()
        .get_template("page.html")
        .render(
            _context(reservoir, MOST_ROWS),
            title=title,
            notes=notes,
            images=images,
            panels=figures.MOST_PANELS,
            compared=prior is not None or len(reservoir.history) > 1,
            version=__version__,
            fingerprint=reservoir.fingerprint(),
        )
    )
    files.write_bytes(path, page.encode(errors="replace"))
