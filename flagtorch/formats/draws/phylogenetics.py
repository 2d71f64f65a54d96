"""The parameter logs of MrBayes, BEAST and RevBayes. None of them marks its burn-in."""

import re
from dataclasses import replace

import numpy as np

from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import FileReader, Imported, ReadOptions, TableReader
from flagtorch.formats.tables.read import read_table
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold
from flagtorch.reservoir.axes import quoted

COUNTERS = ("gen", "state", "sample", "iteration")
_MRBAYES_ELEMENT = re.compile(r"(\w+)\((.+)\)(\{.*\})?")  # pi(A), or r(A<->C){1,2} in a partition
# The density and its terms, such as BEAST's treeLikelihood.gene.
_DENSITIES = re.compile(r"lnl|lnpr|posterior|joint|prior|(.*\.)?(\w*tree|trait)?likelihood(\..*)?")


def _recognises(table: Table) -> bool:
    names = set(map(fold, table.names))
    beast = bool({"posterior", "joint"} & names and {"likelihood", "prior"} & names)
    beast = beast or any("treelikelihood" in name for name in names)
    return {"gen", "lnl"} <= names or (beast and bool(names.intersection(COUNTERS)))


def _heading(name: str) -> str:
    found = _MRBAYES_ELEMENT.fullmatch(name)
    return f"{found[1]}{found[3] or ''}[{quoted(found[2])}]" if found else name


def _read(table: Table, options: ReadOptions) -> Imported:
    columns = Columns(table)
    if mrbayes := columns.find("lnl") is not None:
        columns.rename(_heading)
    columns.take(*COUNTERS)
    chains = columns.take("replicate_id", "chain")
    log_density = columns.take(*["lnl"] if mrbayes else ["posterior", "joint"])
    if log_density is not None and (prior := columns.take("lnpr")) is not None:
        log_density = log_density + prior
    columns.drop(lambda name: not name or _DENSITIES.fullmatch(name))
    columns.drop_constants(options.only)
    chains = np.zeros(len(table), int) if chains is None else chains
    found = columns.imported(options, chains=chains, log_density=log_density)
    return replace(found, has_burn_in=True)


# The table's reader knows them in any file. This one finds them in a folder.
FILE = FileReader(
    recognises=lambda file: file.has_line(
        rf"({'|'.join(COUNTERS)})\t(\w+\t)?(lnl|posterior|joint)\t"
    ),
    read=lambda path, options: read_table(path, options.table),
    suffixes=(".p", ".log"),
)
TABLE = TableReader(recognises=_recognises, read=_read)
