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
    """Combine the posteriors of holders who worked in parallel: prior * product of (part / prior).

    Args:
        reservoirs: Each holder's posterior, in any order. A dict names the parts.
        model: Gives the prior that they all began from. Its likelihood is not used.
        data: The model's arguments. They only set its shapes, and are not counted.
        parent: The reservoir that they all updated, which is then the common prior. `model` is
            needed too only for new variables or groups that several parts hold.
        cavities: In a second round, what each part's holder updated; see `cavities`.
        local: Variables that the parts hold, but that are each holder's own.
        num_draws: By default as many as the smallest part has, and at least 20,000.
        sampler, seed, device, coords, dims, quantities: As in `update`.
        old_prior: The prior that the parts were fitted under, if not the model's. It is as in
            `update`, or a dict of those by part. The model may then draw each part's own effect
            from a population, whose parameters no part holds.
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
    """Return for each part its cavity, the combination of all the others.

    Arguments are as in `combine`, and a dict of parts gives a dict. Each holder updates its cavity
    with its data. `combine(those, ..., cavities=these)` then has every holder's draws just where
    the posterior lies.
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
