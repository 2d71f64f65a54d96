"""`combine`, and the `cavities` of a second round."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from flagtorch import runtime
from flagtorch.batching.capture import released
from flagtorch.combining.combination import Combination, Order
from flagtorch.combining.parts import Cavities, Parts, checked_parts
from flagtorch.combining.settings import CombiningSettings
from flagtorch.errors import FlagtorchError, VerdictWarning, notice, require_count
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.reservoir.lineage import conflict_lines
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.stage.named import Functions, checked
from flagtorch.stage.transfer import LEAST_DRAWS, ModelLike, Names, as_names


def combine(
    reservoirs: Parts,
    model: ModelLike = None,
    data: Any = None,
    *,
    parent: Reservoir | None = None,
    cavities: Cavities | None = None,
    local: Names = (),
    num_draws: int | None = None,
    sampler: AutoSampler | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
    quantities: Functions | None = None,
    old_prior: Any = None,
) -> Reservoir:
    """Combine posteriors that were fitted separately, each to its own data, into one.

    The target is proportional to `prior * product of (part / prior)`, where a part is a density
    fitted to one holder's draws, and the prior is the one that they all began from. Give that prior
    as `model` or as `parent`. A verdict other than "ok" gives a `VerdictWarning`.

    Args:
        reservoirs: The parts, in any order: a list of reservoirs, or a dict of them by holder.
        model: A model whose prior all the parts began from. Its likelihood is not used.
        data: The model's arguments. They set its shapes, and are not counted as observations.
        parent: The reservoir that all the holders updated, which is then the common prior. `model`
            is then needed only for new variables or groups that several parts hold.
        cavities: In a second round, the reservoir that each part's holder updated, in the same
            order or under the same names as the parts. Give None for a part of the first round. See
            `cavities`.
        local: The names of variables that the parts hold but that are each holder's own, and so are
            not pooled.
        num_draws: How many draws to make. The default is as many as the smallest part has, and at
            least 20,000.
        sampler: An `AutoSampler` with settings of your own. The default is `AutoSampler()`.
        seed: The same seed gives the same draws. The default is a fresh random seed.
        device: Where to compute, "cpu" or "cuda". The default is where the parts are.
        coords: The labels along each named axis, by which groups are matched. See `update`.
        dims: For a variable, the names of its axes that are not plates, as in `{"beta": ["term"]}`.
        quantities: Functions of the draws by name, which the verdict also covers. See `update`.
        old_prior: The prior that the parts were fitted under, if it is not the model's: a model, a
            dict of distributions by variable, "flat", or a dict of those by part. The model may
            then draw each part's own effect from a population, whose parameters no part holds. It
            cannot go with `parent`.

    Returns:
        The combined draws. Its `history` has every part's stages, and then the combination's own.
    """
    options: dict[str, Any] = {
        "local": local,
        "num_draws": num_draws,
        "sampler": sampler,
        "seed": seed,
        "old_prior": old_prior,
    }
    options |= {"device": device, "coords": coords, "dims": dims, "quantities": quantities}
    with _combined(reservoirs, model, data, parent, cavities, **options) as combination:
        result = combination.result()
    for line in conflict_lines(result.history):
        notice(f"{line}. Check its units and coding, or make what differs between holders local.")
    if result.report and result.report.verdict != "ok":
        notice(result.report.verdict_text(), VerdictWarning)
    return result


def cavities(
    reservoirs: Parts,
    model: ModelLike = None,
    data: Any = None,
    *,
    parent: Reservoir | None = None,
    **options: Any,
) -> Any:
    """Return each part's cavity, the combination of all the other parts, for a second round.

    Each holder updates its cavity with its own data. Pass those results to `combine`, with these
    cavities as `cavities=`. Every holder's draws then lie where the pooled posterior does.

    Args:
        reservoirs: The parts of the first round, at least two: a list of reservoirs, or a dict of
            them by holder.
        model: A model whose prior all the parts began from. Its likelihood is not used.
        data: The model's arguments. They set its shapes, and are not counted as observations.
        parent: The reservoir that all the holders updated, which is then the common prior.
        **options: Any of `combine`'s `local`, `num_draws`, `sampler`, `seed`, `device`, `coords`,
            `dims`, `quantities` and `old_prior`.

    Returns:
        One `Reservoir` for each part, in a list in the parts' order, or in a dict if the parts were
            given as a dict.
    """
    with _combined(reservoirs, model, data, parent, None, **options) as combination:
        if len(combination.parts) < 2:
            raise FlagtorchError("A second round needs at least two parts.")
        found = combination.cavities()
    return dict(zip(reservoirs, found, strict=True)) if isinstance(reservoirs, Mapping) else found


@contextmanager
def _combined(
    reservoirs: Parts,
    model: ModelLike,
    data: Any,
    parent: Reservoir | None,
    cavities: Cavities | None,
    *,
    local: Names = (),
    num_draws: int | None = None,
    sampler: AutoSampler | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
    quantities: Functions | None = None,
    old_prior: Any = None,
    settings: CombiningSettings | None = None,
) -> Iterator[Combination]:
    if isinstance(model, Reservoir) or (model is None and parent is None):
        raise FlagtorchError(
            "combine divides by the prior that the parts began from. Give the model, or the "
            "reservoir that they all updated as parent=."
        )
    if old_prior is not None and parent is not None:
        raise FlagtorchError(
            "The parts began from parent, or from old_prior. To change the prior of updates, "
            "combine them first, and then update the result with old_prior."
        )
    parts = checked_parts(reservoirs, parent, cavities)
    if num_draws is None:
        num_draws = max(min(len(part.reservoir) for part in parts), LEAST_DRAWS)
    require_count("num_draws", num_draws, least=2)
    if not isinstance(sampler, AutoSampler | None):
        raise FlagtorchError(f"sampler must be an AutoSampler, not {sampler!r}.")
    order = Order(
        parts=parts,
        model=model,
        data=data,
        parent=parent,
        local=as_names(local),
        coords=coords,
        dims=dims,
        num_draws=num_draws,
        sampler=sampler or AutoSampler(),
        settings=settings or CombiningSettings(),
        quantities=checked(quantities),
        old_prior=old_prior,
    )
    where = runtime.resolve_device(device, parts[0].reservoir.device)
    with runtime.isolated(runtime.resolve_seed(seed), -2, where) as rng, released():
        yield Combination(order, rng)
