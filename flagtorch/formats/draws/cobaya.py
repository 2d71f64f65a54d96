"""Cobaya's chains, whose header is a comment."""

import re
from dataclasses import replace
from pathlib import Path

from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import Imported, ReadOptions, TableReader, matching
from flagtorch.formats.draws.weights import as_log_weights
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold

ROUNDING = 1e-3  # of a temperature that is worked out from rounded columns


def _read(table: Table, options: ReadOptions) -> Imported:
    columns = Columns(table)
    counts, minus_log = (columns.numbers(table.require(n)) for n in ("weight", "minuslogpost"))
    log_weights, log_density = as_log_weights("weight", counts, table.source), -minus_log
    prior, chi2 = columns.take("minuslogprior"), columns.take("chi2")
    if prior is not None and chi2 is not None and minus_log.std() > 0:
        # A tempered chain stores its tempered density, and the plain prior and likelihood.
        plain = -prior - chi2 / 2
        temperature = float(plain.std() / minus_log.std())
        if abs(temperature - 1) > ROUNDING:
            log_weights, log_density = log_weights + plain - log_density, plain
            columns.notes.append(
                f"The chain ran at temperature {temperature:.3g}, and is reweighted."
            )
    columns.drop(re.compile(r"weight|minuslogpost|(minuslogprior|chi2)__.*").fullmatch)
    found = columns.imported(options, log_weights=log_weights, log_density=log_density)
    return replace(found, has_burn_in=True)


def _chain_files(path: Path) -> list[Path] | None:
    """The chains under an output prefix."""
    return None if path.exists() else matching(path.parent, rf"{re.escape(path.name)}\.\d+\.txt")


TABLE = TableReader(
    recognises=lambda table: {"weight", "minuslogpost"} <= set(map(fold, table.names)),
    read=_read,
    chain_files=_chain_files,
)
