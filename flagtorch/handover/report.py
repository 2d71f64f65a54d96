"""`write_report`: the page, with what the holder's own model and rows can add to it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from flagtorch import files, runtime
from flagtorch.errors import FlagtorchError, notice
from flagtorch.handover import groups
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.reservoir.report import Quantity
from flagtorch.stage.named import Functions, Values, checked, value_of
from flagtorch.stage.transfer import ModelLike, require_reservoir
from flagtorch.verdict.quantities import moments

SIMULATED_SETS = 1000


def write_report(
    reservoir: Reservoir,
    path: files.PathLike,
    prior: Reservoir | None = None,
    title: str = "Posterior report",
    notes: tuple[str, ...] = (),
    *,
    model: ModelLike | None = None,
    data: Any = None,
    quantities: Functions | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
    seed: int | None = None,
) -> None:
    """Write one HTML page with the verdict, the summary, the figures and the history.

    The page has no scripts and needs no other file.

    Args:
        reservoir: The result to describe.
        path: The file to write.
        prior: The draws that were updated, to plot beside the result. Without them the prior is
            drawn as the interval that the history records.
        title: The page's heading.
        notes: Sentences to print under the verdict.
        model: The model of this holder's stage. It adds a posterior predictive check, which shows
            the distribution of the holder's outcomes.
        data: The data of that stage.
        quantities: Functions of the draws by name, as in `update`, to list on the page. By default
            the page lists those that the stage was given, unless the result has since been saved
            and loaded. Pass `{}` to list none.
        coords: The labels along each named axis, as that stage was given them. See `update`.
        dims: For a variable, the names of its axes that are not plates. See `update`.
        seed: The same seed gives the same simulated data. The default is a fresh random seed.
    """
    from flagtorch.reporting.page import page_of  # matplotlib is slow to load

    require_reservoir("reservoir", reservoir)
    files.require_writable(path)
    if model is None and data is not None:
        raise FlagtorchError("A predictive check needs the model too. Pass model= (--model).")
    stage = reservoir.report.quantities if reservoir.report else {}
    named = {name: own for name, own in stage.items() if own.mean and quantities is None}
    functions, outcomes, sites = checked(quantities), {}, {}
    if model is not None:
        count = None if functions else min(SIMULATED_SETS, len(reservoir))
        found = groups.of(reservoir, model, data, coords, dims, count, seed)
        outcomes, sites = (
            _outcomes(found.groups),
            {**found.groups["posterior"], **found.draws.draws},
        )
    elif functions:
        rng = Random(runtime.resolve_seed(seed), reservoir.device)
        draws = groups.in_chains(reservoir, 0, len(reservoir), rng)[0]
        sites = {**draws.local_draws, **draws.draws}
    named |= {name: _described(name, function, sites) for name, function in functions.items()}
    page = page_of(reservoir, prior, title, notes, named, outcomes)
    files.write_bytes(path, page.encode(errors="replace"))


def _described(name: str, function: Callable[..., Any], sites: Mapping[str, Tensor]) -> Quantity:
    like = next(iter(sites.values()))
    return moments(value_of(name, function, lambda: Values(sites, (), sites.__getitem__), like))


def _outcomes(found: groups.Groups) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each observed site's values and their simulations, without those that are masked."""
    outcomes = {}
    for name, seen in found.get("observed_data", {}).items():
        step = max(len(found["log_likelihood"][name]) // SIMULATED_SETS, 1)
        simulated = found["posterior_predictive"][name][::step]
        counted = (found["log_likelihood"][name][::step] != 0).any(0)
        counted = counted.reshape(*counted.shape, *[1] * (simulated.ndim - 1 - counted.ndim))
        counted = counted.expand(simulated.shape[1:])
        own = seen.expand(counted.shape)[counted], simulated[:, counted]
        outcomes[name] = own[0].cpu().numpy(), own[1].cpu().numpy()
    if not outcomes:
        notice("The model has no outcomes to simulate, so the page has no predictive check.")
    return outcomes
