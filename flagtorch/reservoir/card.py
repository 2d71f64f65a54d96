"""A reservoir as HTML in a notebook. Templates escape all text."""

from functools import cache
from typing import Any

from flagtorch.reservoir import digits
from flagtorch.reservoir.contents import Contents
from flagtorch.reservoir.report import MARGINAL_FIGURES

NOTEBOOK_ROWS = 20


@cache
def _templates(package: str) -> Any:
    import jinja2

    loaders = [jinja2.PackageLoader(home, ".") for home in (package, __package__)]
    return jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders), autoescape=True, trim_blocks=True
    )


def render(package: str, template: str, reservoir: Contents, rows: int, **context: Any) -> str:
    """A template of `package`. It may include summary.html, a table of up to `rows` elements."""
    marginals = [(label, digits.marginal(row)) for label, row in reservoir.marginals().items()]
    context |= {"reservoir": reservoir, "report": reservoir.report, "figures": MARGINAL_FIGURES}
    context |= {"rows": marginals[:rows], "elements": len(marginals)}
    return _templates(package).get_template(template).render(context)


def notebook_card(reservoir: Contents) -> str:
    return render(__package__, "card.html", reservoir, NOTEBOOK_ROWS)
