"""The .rds files of R's posterior package, and of coda's mcmc.list. No R code is run."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats import compression, extras
from flagtorch.formats.draws.reader import FileReader, ReadOptions
from flagtorch.formats.tables.read import from_frame
from flagtorch.formats.tables.table import Table

_REMEDY = "Save the draws with saveRDS(posterior::as_draws_df(fit), file)."


def _names(array: Any) -> list[str]:
    return [str(name) for name in array[array.dims[-1]].values]


def _frame(value: Any, attributes: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return list(value.items())


def _by_chain(chains: Sequence[Mapping[str, Any]]) -> list[tuple[str, Any]]:
    lengths = [len(next(iter(chain.values()))) for chain in chains]
    joined = [(name, np.concatenate([chain[name] for chain in chains])) for name in chains[0]]
    return [*joined, (".chain", np.repeat(np.arange(len(chains)), lengths))]


def _matrices(names: list[str], chains: Any) -> list[tuple[str, Any]]:
    return _by_chain([dict(zip(names, np.asarray(chain).T, strict=True)) for chain in chains])


def _matrix(value: Any, attributes: Mapping[str, Any]) -> list[tuple[str, Any]]:
    chains = int(attributes.get("nchains", [1])[0])
    return _matrices(_names(value), np.split(value.values, chains))


# From an R class to its named columns.
_CLASSES = {
    "draws_array": lambda value, _: _matrices(_names(value), value.values.swapaxes(0, 1)),
    "draws_matrix": _matrix,
    "draws_list": lambda value, _: _by_chain(list(value.values())),
    "mcmc.list": lambda value, _: _by_chain([dict(chain[:-1]) for chain in value]),
    "mcmc": _matrix,
    "data.frame": _frame,
}


class _Draws(list[tuple[str, Any]]):
    """Named columns, told by their type from an R list that no constructor took."""


def _read(path: Path, options: ReadOptions) -> Table:
    import pandas as pd

    rdata = extras.require("rdata", path)
    constructors = {
        name: lambda value, attributes, convert=convert: _Draws(convert(value, attributes))
        for name, convert in _CLASSES.items()
    }
    constructors["factor"] = rdata.conversion.DEFAULT_CLASS_MAP["factor"]
    content = compression.read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of every class that it has no constructor for
            parsed = rdata.parser.parse_data(content, extension=".rds")
            found = rdata.conversion.convert(parsed, constructors, default_encoding="utf-8")
        if isinstance(found, _Draws):
            return from_frame(pd.DataFrame({str(name): cells for name, cells in found}), path)
    except Exception as error:
        raise FlagtorchError(f"{path} cannot be read as draws ({error!r}). {_REMEDY}") from None
    raise FlagtorchError(f"{path} holds an R object that is not a table of draws. {_REMEDY}")


FILE = FileReader(
    recognises=lambda file: file.start.startswith((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n")),
    read=_read,
    suffixes=(".rds",),
)
