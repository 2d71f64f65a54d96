"""R's .rds and .rda files: of the posterior package, coda, JAGS's wrappers and NIMBLE.

No R code is run, and only the objects that may be draws are converted.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.exclusion import exclusive
from flagtorch.formats import compression, extras
from flagtorch.formats.draws.columns import Columns, is_wanted
from flagtorch.formats.draws.reader import FileReader, Imported, ReadOptions
from flagtorch.formats.draws.table import from_columns
from flagtorch.formats.tables.read import from_frame
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold

_REMEDY = "Save the draws with saveRDS(posterior::as_draws_df(fit), file)."
# Where the fits of R2jags, R2WinBUGS, jagsUI, runjags and NIMBLE keep their draws.
_MEMBERS = ("BUGSoutput", "sims.array", "samples", "mcmc")
WORKSPACES = (".rda", ".rdata")
_WORKSPACE = (b"RDX2\n", b"RDX3\n")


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


def _array(value: Any, attributes: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return _matrices(_names(value), value.values.swapaxes(0, 1))


# From an R class to its named columns.
_CLASSES = {
    "draws_array": _array,
    "draws_matrix": _matrix,
    "draws_list": lambda value, _: _by_chain(list(value.values())),
    "mcmc.list": lambda value, _: _by_chain([dict(chain[:-1]) for chain in value]),
    "mcmc": _matrix,
    "data.frame": _frame,
}


class _Draws(list[tuple[str, Any]]):
    """Named columns, told by their type from an R list that no constructor took."""


def _pairs(pairlist: Any) -> Iterator[tuple[str, Any]]:
    """The named objects of a workspace, or an object's attributes, as rdata parses them."""
    while pairlist is not None and pairlist.info.type.name == "LIST":
        symbol = pairlist.tag.referenced_object or pairlist.tag
        yield symbol.value.value.decode(errors="replace"), pairlist.value[0]
        pairlist = pairlist.value[1]


def _texts(parsed: Any, attribute: str) -> list[str]:
    found = dict(_pairs(parsed.attributes)).get(attribute)
    return [(each.value or b"").decode(errors="replace") for each in found.value] if found else []


def _traces(members: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """jags.samples gives each variable as an array whose last axes are iterations and chains."""
    columns: list[tuple[str, Any]] = []
    for name, parsed in members.items():
        *shape, length, chains = dict(_pairs(parsed.attributes))["dim"].value
        values = np.asarray(parsed.value).reshape(-1, length * chains, order="F")
        places = np.transpose(np.unravel_index(range(len(values)), shape, order="F")) + 1
        headings = [f"{name}[{','.join(map(str, place))}]" for place in places]
        columns += zip([name] if len(values) == 1 else headings, values, strict=True)
    return [*columns, (".chain", np.repeat(np.arange(chains), length))]


def _draws_of(parsed: Any, convert: Any) -> list[tuple[str, Any]] | None:
    if set(_texts(parsed, "class")) & _CLASSES.keys():
        return found if isinstance(found := convert(parsed), _Draws) else None
    if parsed.info.type.name == "VEC":
        names = _texts(parsed, "names") or list(map(str, range(len(parsed.value))))
        members = dict(zip(names, parsed.value, strict=True))
        if inner := [members[name] for name in _MEMBERS if name in members]:
            return _draws_of(inner[0], convert)
        if members and all(_texts(own, "type") == ["trace"] for own in members.values()):
            return _traces(members)
        chains = [_draws_of(own, convert) for own in members.values() if _is_array(own)]
        headings = {tuple(name for name, _ in chain or ()) for chain in chains}
        if len(chains) == len(members) and len(headings) == 1 and all(chains):
            return _by_chain([dict((chain or [])[:-1]) for chain in chains])
    elif _is_array(parsed) and (array := convert(parsed)).dims[-1] in array.coords:
        return {2: _matrix, 3: _array}.get(array.ndim, lambda *_: None)(array, {})
    return None


def _is_array(parsed: Any) -> bool:
    return parsed.info.type.name in ("REAL", "INT") and "dimnames" in dict(
        _pairs(parsed.attributes)
    )


def _chosen(objects: Mapping[str, Any], convert: Any, path: Path, name: str | None) -> Any:
    """The draws among a workspace's objects. A data frame counts only if it is alone, or named."""
    named = {
        own: parsed for own, parsed in objects.items() if name is None or fold(own) == fold(name)
    }
    found = {own: draws for own, parsed in named.items() if (draws := _draws_of(parsed, convert))}
    fits = [
        own
        for own in found
        if ".chain" in dict(found[own])
        and (_texts(named[own], "class") or not _is_array(named[own]))
    ]
    chosen = fits or list(found)
    may_be_data = not fits and len(named) > 1 and not all(_is_array(named[own]) for own in found)
    if may_be_data or (len(chosen) != 1 and (chosen or name)):
        raise FlagtorchError(
            f"{path} holds the objects {listing(fits or objects)}. Name the one with the draws, "
            "with --sheet (sheet=)."
        )
    if chosen and len(named) > 1:
        notice(
            f"Of the objects in {path}, {chosen[0]!r} is read. Pick another with --sheet (sheet=)."
        )
    return found[chosen[0]] if chosen else None


def _without_deviance(table: Table, options: ReadOptions) -> Table | Imported:
    """Chains that are not Stan's have it from BUGS or JAGS."""
    columns, selected = Columns(table), options.only and is_wanted("deviance", options.only)
    of_bugs = None not in map(columns.find, (".chain", "deviance")) and columns.find("lp__") is None
    if selected or not of_bugs:
        return table
    columns.drop(lambda name: name == "deviance", "the deviance that BUGS and JAGS add")
    return from_columns(columns, options)


def _read(path: Path, options: ReadOptions) -> Table | Imported:
    import pandas as pd

    rdata = extras.require("rdata", path)
    constructors = {
        name: lambda value, attributes, convert=convert: _Draws(convert(value, attributes))
        for name, convert in _CLASSES.items()
    }
    constructors["factor"] = rdata.conversion.DEFAULT_CLASS_MAP["factor"]

    def convert(parsed: Any) -> Any:
        with exclusive(), warnings.catch_warnings(action="ignore"):  # of each unknown class
            return rdata.conversion.convert(parsed, constructors, default_encoding="utf-8")

    content = compression.read_bytes(path)
    workspace = content.startswith(_WORKSPACE)
    try:
        root = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds").object
        if workspace:
            found = _chosen(dict(_pairs(root)), convert, path, options.table.sheet)
        else:
            found = _draws_of(root, convert)
        if found:
            table = from_frame(pd.DataFrame({str(name): cells for name, cells in found}), path)
            return _without_deviance(table, options)
    except FlagtorchError:
        raise
    except Exception as error:
        raise FlagtorchError(f"{path} cannot be read as draws ({error!r}). {_REMEDY}") from None
    raise FlagtorchError(f"{path} holds an R object that is not a table of draws. {_REMEDY}")


FILE = FileReader(
    recognises=lambda file: file.start.startswith((b"X\n\0\0\0", *_WORKSPACE)),
    read=_read,
    suffixes=(".rds", *WORKSPACES),
)
