"""Build a Bambi model's PyMC model, with parameters that mean the same as the reservoir's."""

import copy
import re
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from flagtorch.models.design import Design, Factor, Use, inherited_reference
from flagtorch.reservoir import Reservoir

# Calls in a formula whose values depend on the rows at hand, beside formulae's stateful transforms.
_SUMMARY = re.compile(r"\b(?:mean|median|std|max|min|quantile)\(|\bbinary\([^,]*\)")


class Built(NamedTuple):
    model: Any
    design: Design
    shifts: dict[str, Any]  # what to subtract from each intercept that is sampled at the means
    notices: list[str]


def built(model: Any, prior: Reservoir | None, prior_only: bool) -> Built:
    """Build the PyMC model, with its intercepts and factors coded as in the reservoir `prior`.

    Bambi samples an intercept at the predictors' means, and reports one at zero. An inherited
    intercept is the reported one, so the predictors are then not centred. Factors are coded against
    the reservoir's reference levels.
    """
    held, notices = prior.names if prior else (), list(_row_dependence(model))
    references: dict[str, str | None] = {}
    for factor in (factors := _factors(model)):
        references[factor.name], assumed = factor.reference, None
        if prior and not prior_only:
            references[factor.name], assumed = inherited_reference(factor, prior)
            notices += [assumed] if assumed else []
        elif prior and factor.treatment and factor.reference in factor.labels_in(prior):
            references[factor.name] = None
    changed = {f.name: references[f.name] for f in factors if references[f.name] != f.reference}
    model = _with_references(model, changed)
    centres = dict(_centres(model))
    model.center_predictors &= not any(name in held for name in centres)
    groups = [_name(term) for term in _terms(model) if _is_grouped(term)]
    model.noncentered &= not any(n in held and f"{n}_offset" not in held for n in groups)
    model.build()
    own = model.backend.model
    shifts = {
        intercept: sum(
            pt.tensordot(mean, own[slope].reshape((len(mean), *own[intercept].shape)), 1)
            for slope, mean in means.items()
        )
        for intercept, means in centres.items()
        if model.center_predictors
    }
    design = Design(
        factors=factors,
        references={name: level for name, level in references.items() if level is not None},
        centres=centres,
        centred=bool(shifts),
        scaled_priors=_scaled_priors(model),
    )
    return Built(own, design, shifts, notices)


def _name(term: Any) -> str:
    return term.alias or term.name


def _parameters(model: Any) -> dict[str, Any]:
    """Return the parameters of the outcome's distribution, whose name changed in Bambi 0.21."""
    return model.parameters if hasattr(model, "parameters") else model.components


def _regressions(model: Any) -> list[Any]:
    return [part for part in _parameters(model).values() if hasattr(part, "terms")]


def _response(model: Any) -> Any:
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def _terms(model: Any) -> list[Any]:
    return [t for part in _regressions(model) for t in part.terms.values()]


def _is_grouped(term: Any) -> bool:
    return hasattr(term.term, "expr")


def _components(term: Any) -> list[Any]:
    """Return the columns and calls that a term multiplies. For (x|g) they are those of x."""
    return getattr(term.term.expr if _is_grouped(term) else term.term, "components", [])


def _is_contrasted(component: Any) -> bool:
    return getattr(component, "contrast_matrix", None) is not None and not component.spans_intercept


def _is_stateful(call: Any) -> bool:
    inner = [*getattr(call, "args", ()), *getattr(call, "kwargs", {}).values()]
    return getattr(call, "stateful_transform", None) is not None or any(map(_is_stateful, inner))


def _row_dependence(model: Any) -> Iterator[str]:
    """Yield a notice for each part of the formula whose meaning depends on the holder's rows."""
    for term in (*_terms(model), response := _response(model)):
        calls = [part for part in _components(term) if hasattr(part, "call")]
        if calls := [c for c in calls if _is_stateful(c.call) or _SUMMARY.search(c.name)]:
            function = re.search(r"[\w.]*\(", calls[0].name)
            yield (
                f"The formula's {function[0] if function else '('}) in {_name(term)!r} is worked "
                "out from this holder's rows, so the coefficients would mean something else at the "
                "next. Make that column yourself, with fixed constants."
            )
    if response.categorical and len(response.levels or ()) == 1:
        yield (
            f"These rows have one level of {response.name!r}, so Bambi takes {response.success!r} "
            "for success, which may be failure at another holder. Code the outcome as 0 and 1."
        )


def _factors(model: Any) -> list[Factor]:
    """Return each factor that has fewer coefficients than levels, the response included."""
    uses: dict[str, list[Use]] = {}
    components = {}
    for term in _terms(model):
        labelled = [
            part
            for part in _components(term)
            if getattr(part, "contrast_matrix", None) is not None or np.shape(part.value)[1:] > (1,)
        ]
        names = [_name(term), *[f"{_name(term)}_offset"] * _is_grouped(term)]
        for place, part in enumerate(labelled):
            if _is_contrasted(part):
                components[part.name] = part
                own = (Use(n, int(_is_grouped(term)), place, len(labelled)) for n in names)
                uses.setdefault(part.name, []).extend(own)
    factors = [
        Factor(
            name=name,
            levels=list(map(str, part.levels)),
            labels=list(part.contrast_matrix.labels),
            uses=uses[name],
            treatment=bool(np.isin(part.contrast_matrix.matrix, (0, 1)).all()),
        )
        for name, part in components.items()
    ]
    return [*factors, *_response_factor(model)]


def _response_factor(model: Any) -> list[Factor]:
    """Return the response as a factor if it is categorical or ordinal, in a list.

    A categorical outcome labels the last axis of every coefficient, and an ordinal one sets the
    meaning of the thresholds.
    """
    response = _response(model)
    levels = list(map(str, response.levels or ()))
    if labels := next(iter(response.coords.values()), None):
        uses = [Use(_name(term), -1) for term in _terms(model)]
    elif "threshold" in _parameters(model):
        labels, uses = range(len(levels) - 1), [Use(_name(_parameters(model)["threshold"]), 0)]
    else:
        return []
    labels = list(map(str, labels))
    return [Factor(name=response.name, levels=levels, labels=labels, uses=uses, treatment=False)]


def _with_references(model: Any, references: Mapping[str, str | None]) -> Any:
    """Copy the model so that every level of those factors but the reference has a coefficient."""
    model, parts = copy.copy(model), _parameters(model)
    held = next(name for name, value in vars(model).items() if value is parts)
    setattr(model, held, {name: copy.copy(part) for name, part in parts.items()})
    for part in _regressions(model):
        part.terms = {name: _recoded(term, references) for name, term in part.terms.items()}
    return model


def _recoded(term: Any, references: Mapping[str, str | None]) -> Any:
    from formulae.categorical import ContrastMatrix
    from formulae.utils import get_interaction_matrix

    if not any(part.name in references and _is_contrasted(part) for part in _components(term)):
        return term
    term = copy.copy(term)
    term.term = inner = copy.copy(term.term)
    if _is_grouped(term):
        term.term.expr = inner = copy.copy(inner.expr)
    before, inner.components = inner.levels, list(map(copy.copy, inner.components))
    for part in inner.components:
        if part.name in references and _is_contrasted(part):
            part.set_data(spans_intercept=True)
            every = part.contrast_matrix
            kept = [i for i, label in enumerate(every.labels) if label != references[part.name]]
            labels = [every.labels[i] for i in kept]
            part.contrast_matrix = ContrastMatrix(every.matrix[:, kept], labels)
            part.value = part.value[:, kept]
    inner.data = reduce(get_interaction_matrix, [part.value for part in inner.components])
    if not _is_grouped(term):
        term.data = np.squeeze(inner.data)
    term.prior = _by_level(term.prior, before, inner.levels)
    return term


def _by_level(prior: Any, before: list[str], after: list[str]) -> Any:
    """Rearrange a prior's arguments from the levels `before` to the levels `after`.

    A level that had no argument gets the mean of the others'.
    """
    if hasattr(prior, "args"):
        prior = copy.copy(prior)
        prior.args = {key: _by_level(value, before, after) for key, value in prior.args.items()}
        return prior
    if np.shape(prior)[:1] != (len(before),):
        return prior
    rows: dict[str, Any] = dict(zip(before, np.asarray(prior), strict=True))
    return np.stack([rows[level] if level in rows else np.mean(prior, 0) for level in after])


def _centres(model: Any) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    for part in _regressions(model):
        if model.center_predictors and part.intercept_term and part.common_terms:
            slopes = part.common_terms.values()
            means = {_name(term): np.atleast_1d(term.data.mean(0)) for term in slopes}
            yield _name(part.intercept_term), means


def _scaled_priors(model: Any) -> list[str]:
    """Return the terms of the mean whose priors Bambi scales by the spread of the holder's rows.

    Its default prior for the noise is scaled too, but is not listed.
    """
    if not model.auto_scale:
        return []
    terms = _parameters(model)[model.family.likelihood.parent].terms.values()
    return [_name(t) for t in terms if getattr(getattr(t, "prior", None), "auto_scale", False)]
