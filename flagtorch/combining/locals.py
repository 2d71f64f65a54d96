"""Use the log densities of draws that have their holder's local variables too."""

import warnings
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from flagtorch.combining.space import Space
from flagtorch.errors import FlagtorchError, FlagtorchWarning
from flagtorch.models.function import LogLikelihood, nothing
from flagtorch.numerics.random import Random
from flagtorch.priors.log_density import LOG_DENSITY
from flagtorch.reservoir import Reservoir
from flagtorch.stage.transfer import FIRST_DRAWS, update
from flagtorch.variables import supports

MOST_ELEMENTS = 40  # with more, a fit to the densities needs a structure that only the model shows
MOST_ERROR = 0.03


def without_locals(
    part: Reservoir, local: Collection[str], space: Space, rng: Random
) -> Reservoir | None:
    """Marginalise a part's local variables through a fit to its log densities.

    The densities depend on the local variables too, so the fit is to the joint posterior. Return
    draws of the shared variables from that fit, many more than the part has; or None if there is no
    good fit.
    """
    shared = [name for name in part if name in space.own.names]
    own = [name for name in part if name in local]
    if part.log_density is None or not own or not shared or 2 * len(part) > FIRST_DRAWS:
        return None
    whole, kinds = part.select(*shared, *own), space.problem.kinds
    if len(whole.labels) > MOST_ELEMENTS:
        return None
    known = {n: supports.infer(kinds[n] if n in shared else None, whole[n]) for n in whole}
    options: dict[str, Any] = {
        "num_draws": FIRST_DRAWS,
        "seed": int(rng.integers(2**62, 1)),
        "device": rng.device,
    }
    with (
        suppress(FlagtorchError),
        warnings.catch_warnings(action="ignore", category=FlagtorchWarning),
    ):
        more = update(
            whole, LogLikelihood(nothing, known, numpy=False), distributed=False, **options
        )
        report = more.history[-1]
        if report.settings["kernel"] == LOG_DENSITY and report.checks["prior_error"] < MOST_ERROR:
            return more.select(*shared)
    return None
