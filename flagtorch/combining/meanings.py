"""Check that a parameter means the same in every part, where a formula's coding may differ."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from flagtorch.combining.parts import Part
from flagtorch.combining.product import SiteProduct
from flagtorch.combining.sites import Site
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.centring import Intercept
from flagtorch.models.design import SAME_LEVELS, Factor, recorded_references, sorted_before
from flagtorch.models.interface import Model
from flagtorch.reservoir import Reservoir
from flagtorch.verdict.checks import SHIFT, Doubt
from flagtorch.verdict.sensitivity import POSTERIOR_DRAWS
from flagtorch.verdict.shifts import Points

_REMEDY = f"{SAME_LEVELS} Or let that holder update the others' result, which is put right."


def check_meanings(parts: Sequence[Part], model: Model, parent: Reservoir | None) -> None:
    for text in model.notices:
        notice(text)
    references = {part: recorded_references(part.reservoir.history) for part in parts}
    first: dict[str, tuple[Part, str]] = {}
    for part, own in references.items():
        for name, level in own.items():
            other, expected = first.setdefault(name, (part, level))
            if level != expected:
                raise FlagtorchError(
                    f"The coefficients of {name!r} are relative to {expected!r} in {other.name}, "
                    f"and to {level!r} in {part.name}, so they cannot be combined. {_REMEDY}"
                )
    for factor in model.design.factors:
        _check_labels(factor, {part: own.get(factor.name) for part, own in references.items()})
    held = {name for part in parts for name in part.reservoir} - set(parent or ())
    scaled = [name for name in model.design.scaled_priors if {name, f"{name}_sigma"} & held]
    if scaled:
        notice(
            f"Bambi scales its default priors for {listing(scaled)} by each holder's own rows, and "
            "this model's are divided out of every part. That matters little if the holders' data "
            "are alike in scale. To be exact, fit every part with the same explicit priors."
        )


def _check_labels(factor: Factor, references: dict[Part, str | None]) -> None:
    """Check from the parts' labels that they coded a factor alike.

    This is needed because another tool's draws do not record their reference level.
    """
    labels = {part: own for part in references if (own := factor.labels_in(part.reservoir))}
    every = list(dict.fromkeys(level for own in labels.values() for level in own))
    for part, own in labels.items():
        lacking = [level for level in every if level not in own]
        if references[part] in lacking or (lacking and not factor.treatment):
            level = references[part] if factor.treatment else lacking[0]
            raise FlagtorchError(
                f"The level {level!r} of {factor.name!r} has a coefficient in some parts and none "
                f"in {part.name}, whose coefficients therefore mean something else. {_REMEDY}"
            )
        if references[part] is None and (possible := sorted_before(lacking, own)):
            notice(
                f"{part.name} has no coefficient of {factor.name!r} for {listing(possible)}, and "
                "is taken to have had no such rows. If that was its reference level instead, the "
                f"result is wrong. {_REMEDY}"
            )


def centring_doubts(product: SiteProduct, points: Tensor) -> Iterator[Doubt]:
    """Yield a doubt for each intercept whose prior is at each holder's own predictor means.

    Its level comes from how far the result would move if each part's prior were placed at the means
    that its draws suggest.
    """
    points = points[:: max(1, len(points) // POSTERIOR_DRAWS)]
    for intercept in product.space.centring.intercepts:
        own = [s for s in product.sites if s.base and s.base.own[intercept.columns].all()]
        changes = [_prior_change(product, site, intercept, points) for site in own]
        if changes:
            shift = Points(points).shift([torch.stack(changes).sum(0)], linear=True).worst
            yield Doubt(
                SHIFT.level(shift),
                f"The prior of {intercept.name!r} is at each holder's own means of the predictors. "
                "The parts' seem to differ from this model's, enough to move the posterior by "
                f"{shift:.2f} standard deviations. Fit every part with center_predictors=False, "
                "or with a wider prior for it.",
                lasting=True,
            )


def _prior_change(product: SiteProduct, site: Site, intercept: Intercept, points: Tensor) -> Tensor:
    """Return the model's log prior of the intercept minus the part's own, at `points`."""
    space, centring = product.space, product.space.centring
    draws = space.own.filled(space.rows(site.columns, site.draws.even_points(POSTERIOR_DRAWS)))
    means = centring.means_behind(intercept, draws, site.columns)
    rows = space.own.filled(points)
    theirs = centring.moved(intercept, rows, means)
    change = space.own.by_column(centring(rows)) - space.own.by_column(theirs)
    return change[:, 0, intercept.columns].sum(1)
