"""The parameter logs of MrBayes, BEAST and RevBayes. None of them marks its burn-in."""

import re
from dataclasses import replace

import numpy as np

from flagtorch.formats.draws.columns import Columns, is_wanted
from flagtorch.formats.draws.reader import FileReader, Imported, ReadOptions, TableReader
from flagtorch.formats.draws.table import from_columns
from flagtorch.formats.tables.read import read_table
from flagtorch.formats.tables.table import Table
from flagtorch.reservoir.axes import quoted

COUNTERS = ("gen", "state", "sample", "iteration")
ROUNDING = 1e-4  # relative; RevBayes writes six digits
_MRBAYES_ELEMENT = re.compile(r"(\w+)\((.+)\)(\{.*\})?")  # pi(A), or r(A<->C){1,2} in a partition
# The density and its terms, such as BEAST's treeLikelihood.gene.
_DENSITIES = re.compile(r"lnl|lnpr|posterior|joint|prior|(.*\.)?(\w*tree|trait)?likelihood(\..*)?")


def _recognises(table: Table) -> bool:
    """By its first column, a counter, and by densities that add up."""
    columns = Columns(table)
    names, values = [name for name in columns.left.values() if name], columns.numeric()
    if not names or names[0] not in COUNTERS or columns.find(names[0]) not in values:
        return False
    if {"gen", "lnl"} <= {*names} or any("treelikelihood" in name for name in names):
        return True
    places = columns.find("posterior", "joint"), columns.find("likelihood"), columns.find("prior")
    terms = [values[place] for place in places if place in values]
    if len(terms) < len(places):
        return False
    gap = np.nan_to_num(abs(terms[0] - terms[1] - terms[2]))
    return bool(np.median(gap) <= ROUNDING * (1 + np.nanmedian(abs(terms[0]))))


def _heading(name: str) -> str:
    found = _MRBAYES_ELEMENT.fullmatch(name)
    return f"{found[1]}{found[3] or ''}[{quoted(found[2])}]" if found else name


def _read(table: Table, options: ReadOptions) -> Imported:
    columns = Columns(table)
    if mrbayes := columns.find("lnl") is not None:
        columns.rename(_heading)
    del columns.left[next(column for column, name in columns.left.items() if name)]
    if (replicate := columns.find("replicate_id")) is not None:
        columns.left[replicate] = ".chain"
    if (density := columns.find(*["lnl"] if mrbayes else ["posterior", "joint"])) is not None:
        if (prior := columns.take("lnpr")) is not None:
            table.columns[density] = table.numbers(density) + prior
        if not (options.only and is_wanted(table.names[density], options.only)):
            columns.left[density] = "lp__"
    columns.drop(
        lambda name: _DENSITIES.fullmatch(name) and not is_wanted(name, options.only or ()),
        "terms of the log density",
    )
    found = from_columns(columns, options)
    chains = np.zeros(len(columns.table), int) if found.chains is None else found.chains
    return replace(found, chains=chains, has_burn_in=True, has_constants=True)


# The table's reader knows them in any file. This one finds them in a folder.
FILE = FileReader(
    recognises=lambda file: file.has_line(
        rf"({'|'.join(COUNTERS)})\t(\w+\t)?(lnl|posterior|joint)\t"
    ),
    read=lambda path, options: read_table(path, options.table),
    suffixes=(".p", ".log"),
)
TABLE = TableReader(recognises=_recognises, read=_read)
