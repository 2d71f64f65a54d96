"""One self-contained HTML page. Templates escape all text."""

import base64
import warnings

from flagtorch import files
from flagtorch.reporting import figures
from flagtorch.reservoir import Reservoir, card
from flagtorch.version import __version__

MOST_ROWS = 500


def write_report(
    reservoir: Reservoir,
    path: files.PathLike,
    prior: Reservoir | None = None,
    title: str = "Posterior report",
    notes: tuple[str, ...] = (),
) -> None:
    """The verdict, the summary, prior against posterior, the path over holders, and the history."""
    files.require_writable(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plots = {"posterior": figures.plot_posterior(reservoir, prior)}
        if len(reservoir.history) > 1:
            plots["path"] = figures.plot_path(reservoir)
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
        compared=prior is not None or len(reservoir.history) > 1,
        version=__version__,
        fingerprint=reservoir.fingerprint(),
    )
    files.write_bytes(path, page.encode(errors="replace"))
