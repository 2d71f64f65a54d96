"""The tables that Turing's chains are written to."""

import re

from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import Imported, ReadOptions, TableReader
from flagtorch.formats.draws.table import from_columns
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold

_INTERNALS = {"lp", "logjoint", "logprior", "loglikelihood", "log_density", "n_steps", "is_accept"}
_INTERNALS |= {"acceptance_rate", "tree_depth", "numerical_error", "step_size", "nom_step_size"}
_INTERNALS |= {"hamiltonian_energy", "hamiltonian_energy_error", "max_hamiltonian_energy_error"}


def _plain(name: str) -> str:
    """FlexiChains may write its keys as Parameter(mu) and Extra(:logjoint)."""
    return re.sub(r"^(?:FlexiChains\.)?(?:Parameter|Extra)\(:?(.*)\)$", r"\1", name)


def _recognises(table: Table) -> bool:
    names = {fold(_plain(name)) for name in table.names}
    counted = "chain" in names and bool({"iteration", "iter"} & names)
    if "logjoint" in names:
        return counted or len(names & _INTERNALS) > 2
    return {"lp", "iteration", "chain"} <= names


def _read(table: Table, options: ReadOptions) -> Imported:
    columns = Columns(table)
    columns.rename(_plain)
    column = table.require("logjoint" if columns.find("logjoint") is not None else "lp")
    columns.left[column] = "lp__"
    columns.notes.append(f"{table.names[column]!r} is taken as each draw's log density.")
    if (flags := columns.find("numerical_error")) is not None:
        columns.left[flags] = "divergent__"
    columns.drop(_INTERNALS.__contains__, "Turing's own columns")
    return from_columns(columns, options)


TABLE = TableReader(recognises=_recognises, read=_read)
