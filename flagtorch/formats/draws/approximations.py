"""Draws from Stan's variational, Laplace or Pathfinder approximation to a posterior.

Such a file has the log density of the approximation and of the posterior at each draw. Their ratio
corrects the draws, if its tail is light enough (Yao and others, "Yes, but Did It Work?", 2018).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import Approximation, Imported, ReadOptions
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.contents import with_rows
from flagtorch.verdict import checks, imports
from flagtorch.verdict.checks import Doubt

METHODS = {"variational": "variational", "laplace": "Laplace", "pathfinder": "Pathfinder"}
OWN_DENSITY = ("log_g__", "log_q__", "lp_approx__")
EVEN = 0.95  # a relative effective size at which the weights' tail is only rounding
REMEDY = "Sample the posterior with NUTS, or try a richer approximation."


def take(
    columns: Columns, options: ReadOptions, settings: Mapping[str, str]
) -> Approximation | None:
    """Recognise an approximation by the `settings` in its header, or else by its columns."""
    own, method = columns.take(*OWN_DENSITY), settings.get("method", "")
    if own is None and method not in METHODS:
        return None
    name = f"Stan's {METHODS[method]} approximation" if method in METHODS else "an approximation"
    true = columns.take("log_p__", "lp__")
    columns.take("lp__")  # beside log_p__, it is all zeros
    if own is None or true is None or not np.isfinite(true).any() or not true.any():
        return Approximation(name, "the file lacks the posterior's log densities")
    if method == "laplace" and settings.get("jacobian") in ("0", "false"):
        return Approximation(name, "its log densities lack the Jacobian")
    ratios = np.nan_to_num(true - own, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    distinct = np.unique(np.stack([ratios, true]), axis=1)[0]
    weights = Weights(torch.from_numpy(distinct))
    k = 0.0 if weights.relative_size > EVEN else weights.pareto_k
    if checks.PARETO_K.level(k):
        figure = f" (Pareto k is {k:.2f})" * math.isfinite(k)
        return Approximation(name, f"it is too far from the posterior to be reweighted{figure}")
    if _is_resampled(settings, len(distinct) / len(ratios)):
        return Approximation(name, pareto_k=k, log_density=true)
    if options.weights is False:
        return Approximation(name, "weights were turned off")
    return Approximation(name, pareto_k=k, log_density=true, log_weights=ratios - ratios.max())


def _is_resampled(settings: Mapping[str, str], distinct: float) -> bool:
    """Pathfinder resamples the draws of several paths by itself, which leaves copies."""
    if settings.get("method") == "pathfinder" and "num_paths" in settings:
        return settings["num_paths"] != "1" and settings.get("psis_resample") not in ("0", "false")
    return settings.get("method") in (None, "pathfinder") and distinct < EVEN


def corrected(found: Imported, approximation: Approximation | None) -> Imported:
    if approximation is None:
        return found
    logs = approximation.log_weights
    if logs is not None:  # several files count alike, whatever their constants
        logs = logs - np.log(np.exp(logs).mean())
    return replace(
        found,
        approximation=approximation,
        log_weights=found.log_weights if logs is None else logs,
        log_density=approximation.log_density,
        chains=None,
        has_burn_in=False,
        notes=[*found.notes, f"The draws are from {_text(approximation)}."],
    )


def _text(found: Approximation) -> str:
    if found.fault:
        return f"{found.name}, which cannot be corrected: {found.fault}"
    return f"{found.name}, corrected by importance weights (Pareto k is {found.pareto_k:.2f})"


def recorded(draws: Reservoir, found: Sequence[Approximation]) -> Reservoir:
    """Begin the history with the worst of the files' approximations, so that its doubt travels.

    Weighted draws are resampled, since the weights would carry the log densities into a saved file.
    """
    worst = max(found, key=lambda each: (bool(each.fault), each.pareto_k))
    doubt = Doubt(bool(worst.fault), f"The draws are from {_text(worst)}. {REMEDY}", lasting=True)
    size = len(draws) if draws.weights is None else linalg.effective_count(draws.weights)
    if draws.weights is not None:
        draws = with_rows(draws, Random(0, draws.device).resample(draws.weights, len(draws)))
        draws = replace(draws, weights=None)
    stage = imports.as_stage(draws, None, size, None, [doubt])
    settings = stage.settings | {"approximation": _text(worst)}
    stage = replace(stage, settings=settings, marginals=draws.recorded_marginals())
    return replace(draws, history=(stage,), chains=None)
