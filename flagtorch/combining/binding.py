"""Bind the model to the union of the parts, for its prior alone."""

import warnings
from collections.abc import Sequence
from typing import Any

from flagtorch.combining.union import Union
from flagtorch.exclusion import exclusive
from flagtorch.models.binding import bind
from flagtorch.models.blanks import blank, guesses
from flagtorch.models.function import LogLikelihood, without_likelihood
from flagtorch.models.prior_only import bound_for_prior, required_arguments
from flagtorch.models.problem import Problem
from flagtorch.reservoir import Reservoir


def prior_of(
    model: Any, data: Any, union: Union, parts: Sequence[Reservoir], options: dict[str, Any]
) -> Problem:
    """Bind the model to the union of the parts, so that its prior can be evaluated.

    `options` are those of `bind`. With no model, the columns have supports but no prior.
    """
    if model is None or isinstance(model, LogLikelihood):
        data = None
        model, union.example = without_likelihood(
            model, union.example, parts, options["keep"], union.spread
        )
    return bound_for_prior(model, data, union.example, union.mixed, **options)


def needs_data(model: Any) -> bool:
    """Whether the model has no rows of its own."""
    return isinstance(model, LogLikelihood) or bool(required_arguments(model))


@exclusive()
def try_model(model: Any, data: Any) -> None:
    """Bind the model once, without parts, so that a later run starts quickly. This may fail."""
    if not isinstance(model, LogLikelihood):
        data = blank(next(guesses(required_arguments(model), ())), 1) if data is None else data
        with warnings.catch_warnings(action="ignore"):
            bind(model, data, integrate=False, power=0.0)
