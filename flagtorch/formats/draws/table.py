"""A table with one row a draw: from R's posterior package, brms, rstanarm, pandas or by hand."""

import re
from dataclasses import replace

import numpy as np

from flagtorch.errors import FlagtorchError, listing
from flagtorch.formats.draws import approximations, densities, grids, long, weights
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.counters import Counters, take_counters, take_unnamed_counters
from flagtorch.formats.draws.reader import (
    FileReader,
    Imported,
    ObjectReader,
    ReadOptions,
    TableReader,
)
from flagtorch.formats.draws.stray_rows import drop_stray_rows
from flagtorch.formats.tables.read import from_frame, read_table
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold
from flagtorch.reservoir.provenance import HEADING, Provenance, from_attributes, from_heading

# ArviZ's sampler statistics. They are reserved only beside its chain, draw and lp.
_STATISTICS = {"diverging", "divergent", "tree_depth", "step_size", "n_steps", "energy"}
_STATISTICS |= {"acceptance_rate", "energy_error", "max_energy_error", "step_size_bar"}
_SUMMARIES = re.compile(
    r"mean|median|estimate|sd|std|stddev|std_dev|mad|est\.error|se_mean|naive.se|time-series se"
    r"|r_?hat|n_eff.*|ess.*|.*_ess|mcse.*|(hdi|eti).*|q?[\d.]+%|q[\d.]+|[lu]-\d+% ci"
)
SUMMARY_COLUMNS = 3  # with such names; two may be parameters called mean and sd


def _refuse_summary(table: Table) -> None:
    found = [name for name in table.names if _SUMMARIES.fullmatch(fold(name))]
    first = table.columns[0]
    named_rows = table.is_text(0) and len(set(first)) == len(first)
    plain = all(fold(name) in ("mean", "median", "sd", "std") for name in found)
    numbered = all(re.fullmatch(r"q\d", fold(name)) for name in found)
    if (len(found) >= SUMMARY_COLUMNS and not plain and not numbered) or (found[1:] and named_rows):
        raise FlagtorchError(
            f"{table.source} is a summary table, with the columns {listing(found)}, and not draws. "
            "It has lost the correlations. Export the draws themselves, one row each."
        )


def _provenance(columns: Columns) -> Provenance | None:
    table = columns.table
    for column, name in columns.left.items():
        if re.match(rf"x?{re.escape(HEADING)}[=.]", name):  # R puts dots for all the marks
            del columns.left[column]
            return from_heading(table.names[column], table.numbers(column).max(), table.source)
    return from_attributes(table.attributes, table.source)


def _has_statistics(columns: Columns, counters: Counters) -> bool:
    return not (counters.chains is None or counters.draws is None or columns.find("lp") is None)


def _divergent(columns: Columns, counters: Counters) -> np.ndarray | None:
    names = ("diverging", "divergent") if _has_statistics(columns, counters) else ()
    column = columns.find("divergent__", *names)
    return None if column is None else columns.table.numbers(column)


def _reserved_log_density(
    columns: Columns, counters: Counters, options: ReadOptions
) -> np.ndarray | None:
    """Under the name that the user, Stan or ArviZ gives it."""
    asked = options.log_density
    own = (
        columns.table.numbers(column := columns.table.require(asked))
        if isinstance(asked, str)
        else None
    )
    if own is not None:
        columns.left.pop(column, None)
    stan = columns.take("lp__", "log-posterior")  # the second is rstanarm's
    columns.drop(lambda name: name.endswith("__"))
    if stan is not None:
        columns.drop(lambda name: name == "lprior", "brms's log prior")
    elif asked is True and _has_statistics(columns, counters):
        columns.notes.append("'lp' is taken as each draw's log density.")
        columns.drop(_STATISTICS.__contains__, "the sampler's statistics")
        return columns.take("lp")
    return stan if own is None else own


def _log_weights(columns: Columns, asked: str | bool) -> np.ndarray | None:
    names, table = columns.table.names, columns.table
    if not isinstance(asked, str) and not any(weights.may_be_weights(n, asked) for n in names):
        return None
    scalars = {
        names[column]: table.numbers(column)
        for column in columns.left
        if table.columns[column].dtype != object
        or (weights.may_be_weights(names[column], asked) and not columns.is_words(column))
    }
    if (found := weights.choose(scalars, asked, table.source)) is None:
        return None
    del columns.left[names.index(found.name)]
    columns.notes += [found.note] if found.note else []
    return found.log_weights


def _read(table: Table, options: ReadOptions) -> Imported:
    _refuse_summary(table)
    return from_columns(Columns(table), options)


def from_columns(columns: Columns, options: ReadOptions) -> Imported:
    """Nothing says that its rows are draws, or its columns parameters, so both are tested."""
    provenance = _provenance(columns)
    if provenance is None:
        drop_stray_rows(columns, options.only)
        if (grid := grids.find(columns)) is not None:
            axes = {column: columns.left.pop(column) for column in grid}  # whatever their names
            take_counters(columns)
            log_weights = _log_weights(columns, options.weights)
            columns.left = dict(sorted((columns.left | axes).items()))
            return grids.imported(columns, grid, log_weights, options)
    counters = take_counters(columns)
    if (wide := long.as_wide(columns, counters)) is not None:
        found = _read(wide.table, options)
        return replace(
            found,
            axes=wide.named(found.axes),
            notes=columns.notes + found.notes,
            provenance=provenance,
        )
    divergent, approximation = (
        _divergent(columns, counters),
        approximations.take(columns, options, {}),
    )
    log_density = _reserved_log_density(columns, counters, options)
    log_weights, chains = _log_weights(columns, options.weights), counters.chains
    if provenance is None:
        chains = take_unnamed_counters(columns, counters, options.only)
        if log_density is None and options.log_density is True and not approximation:
            log_density = densities.take(columns, log_weights, options.only)
    found = columns.imported(
        options, chains=chains, log_weights=log_weights, log_density=log_density
    )
    found = replace(found, divergent=divergent, provenance=provenance, has_burn_in=None)
    return approximations.corrected(found, approximation)


TABLE = TableReader(recognises=lambda table: True, read=_read)
FILE = FileReader(
    recognises=lambda file: True,
    read=lambda path, options: read_table(path, options.table),
    suffixes=(".csv", ".tsv", ".txt", ".xlsx", ".parquet"),
)
OBJECT = ObjectReader(
    recognises=lambda source: hasattr(source, "iloc") and hasattr(source, "columns"),
    read=lambda frame, options: from_frame(frame, "The DataFrame"),
)
