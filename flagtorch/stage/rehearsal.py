"""Run a relay on data that are all at hand, and compare it with the pooled fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from flagtorch.diagnostics import marginal_w1
from flagtorch.errors import FlagtorchError, listing, printable, require_count
from flagtorch.exclusion import exclusive
from flagtorch.models.data import Kept, prepare
from flagtorch.models.languages import pool
from flagtorch.models.table_labels import with_table_labels
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir, digits
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.stage.transfer import ModelLike, Names, as_names, fit, update
from flagtorch.variables.table_data import Origin, TableData

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Rehearsal:
    relayed: Reservoir
    pooled: Reservoir

    @property
    def error(self) -> float:
        """Return the mean marginal 1-Wasserstein distance, in pooled standard deviations."""
        return marginal_w1(self.relayed, self.pooled)

    def table(self) -> "pd.DataFrame":
        relayed, pooled = (r.summary()[["mean", "sd"]] for r in (self.relayed, self.pooled))
        return relayed.add_prefix("relayed ").join(pooled.add_prefix("pooled "))

    def __str__(self) -> str:
        table = self.table().rename(index=printable)
        table = table.apply(
            lambda row: row.map(partial(digits.number, step=row["pooled sd"] / 10)), axis=1
        )
        lines = [
            table.to_string(),
            f"error against the pooled fit: {self.error:.3f} standard deviations",
        ]
        for name, report in (("relay", self.relayed.report), ("pooled", self.pooled.report)):
            if report and (name == "relay" or report.verdict != "ok"):
                lines.append(f"{name} {report.verdict_text()}")
        return "\n".join(lines)


@exclusive()
def rehearse(
    model: ModelLike,
    data: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    holders: int = 4,
    *,
    local: Names = (),
    shuffle: bool = False,
    num_draws: int | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
    **options: Any,
) -> Rehearsal:
    """Try a relay on data that are all at hand, and compare it with one fit to all of them.

    The data are divided among pretended holders. The first runs `fit`, and each later one runs
    `update` on the result so far.

    Args:
        model: The model of every holder. Only a Pyro model may have `local` variables or a list of
            data.
        data: The model's arguments as a dict, or a list with one such dict for each holder. In a
            single dict the longest arrays are split by row, an integer `N` or `n` that counts those
            rows is adjusted, and every holder gets the other values whole.
        holders: Into how many nearly equal parts a single dict is split, at least 2. It is ignored
            for a list.
        local: The names of latent variables that each holder has for itself, in the pooled fit too.
        shuffle: Whether to shuffle the rows before they are split. Otherwise each holder gets
            consecutive rows.
        num_draws: How many draws each stage and the pooled fit make. The default is 50,000.
        seed: The same seed gives the same draws. The default is a fresh random seed.
        device: Where to compute, "cpu" or "cuda". The default is the GPU if the data are on one,
            and otherwise the CPU. See `update`.
        coords: The labels along each named axis, by which groups are matched. See `update`.
        dims: For a variable, the names of its axes that are not plates, as in `{"beta": ["term"]}`.
        **options: Further arguments for each `update`, such as `kernel`. The first stage and the
            pooled fit do not get them.

    Returns:
        An object that prints the comparison, and has these members.

            - `relayed` is the `Reservoir` after the last holder.
            - `pooled` is the `Reservoir` of the fit to all the data.
            - `error` is `marginal_w1(relayed, pooled)`, in pooled standard deviations.
            - `table()` gives a pandas table of each element's mean and standard deviation in both.
    """
    parts = split_rows(data, holders, shuffle, seed) if isinstance(data, Mapping) else list(data)
    common: dict[str, Any] = {"num_draws": num_draws, "seed": seed, "device": device}
    common |= {"coords": coords, "dims": dims}
    local = as_names(local)
    if isinstance(data, Mapping) and not local:
        pooled = fit(model, data, **common)
    else:
        pooled = _pooled(model, data, parts, local, common)
    relayed = fit(model, parts[0], local=local, holder="part 1", **common)
    for number, part in enumerate(parts[1:], 2):
        relayed = update(
            relayed, model, part, local=local, holder=f"part {number}", **common, **options
        )
    return Rehearsal(relayed, pooled)


def split_rows(
    data: Mapping[str, Any], holders: int, shuffle: bool, seed: int | None
) -> list[dict[str, Any]]:
    """Split the longest arrays by row among the holders. Every holder gets all other values."""
    require_count("holders", holders, least=2)
    values = prepare(data, torch.device("cpu"), Kept.ARRAYS)
    lengths = {n: len(v) for n, v in values.items() if getattr(v, "ndim", 0)}
    count = max(lengths.values(), default=0)
    if count < holders:
        raise FlagtorchError(f"{count} row(s) cannot be split among {holders} holders. Use fewer.")
    order = Random(seed or 0).permutation(count) if shuffle else torch.arange(count)
    rowwise = [name for name, length in lengths.items() if length == count]
    # Stan-style data carry the number of rows as an argument.
    counters = [n for n in ("N", "n") if isinstance(values.get(n), int) and values[n] == count]
    parts = []
    for rows in order.tensor_split(holders):
        part = values | {n: getattr(values[n], "iloc", values[n])[rows.numpy()] for n in rowwise}
        part |= dict.fromkeys(counters, len(rows))
        parts.append(data.of_rows(part, rows.numpy()) if isinstance(data, TableData) else part)
    return parts


def _pooled(
    model: ModelLike,
    data: Any,
    parts: Sequence[Mapping[str, Any]],
    local: Sequence[str],
    options: dict[str, Any],
) -> Reservoir:
    """Fit one model to all the holders' data, with labels coded as in the whole table.

    If the data are a list, the first holder's codes are used.
    """
    first = data if isinstance(data, Mapping) else parts[0]
    _, coords, dims = with_table_labels(model, first, None, options["coords"], options["dims"])
    holders = [_recoded(part, first) for part in parts]
    # Shared variables take their shapes from the first holder, so it must have the largest code.
    holders.sort(key=lambda part: [-int(part[name].max()) for name in _found(first)])
    pooled = pool(model, holders, local)
    renamed = dict(zip(local, pooled.local, strict=False))  # the first holder's come first
    dims = {renamed.get(name, name): own for name, own in (dims or {}).items()}
    options = options | {"coords": coords, "dims": dims}
    return fit(pooled.model, pooled.data, local=pooled.local, **options)


def _found(data: Mapping[str, Any]) -> dict[str, list[str]]:
    levels = data.levels if isinstance(data, TableData) else {}
    return {name: own.labels for name, own in levels.items() if own.origin is Origin.FOUND}


def _recoded(part: Mapping[str, Any], whole: Mapping[str, Any]) -> dict[str, Any]:
    values = dict(part)
    for name, labels in _found(part).items():
        places = {label: place for place, label in enumerate(_found(whole).get(name, ()))}
        if missing := [label for label in labels if label not in places]:
            raise FlagtorchError(
                f"The first holder lacks the labels {listing(missing)}, so the holders cannot be "
                "pooled. Rehearse on one table, or list the levels with categories=."
            )
        values[name] = torch.tensor([places[label] for label in labels])[part[name]]
    return values
