"""CosmoSIS's text output. Its comments name the sampler, which decides what the rows are."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws import grids
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import File, FileReader, Imported, ReadOptions
from flagtorch.formats.draws.weights import as_log_weights
from flagtorch.formats.tables.read import from_text
from flagtorch.formats.tables.table import table_text

CHAINS = ("metropolis", "pymc")
ENSEMBLES = ("emcee", "zeus", "kombine")  # whose walkers take turns
GRIDS = ("grid", "snake")
REWRITING = ("multinest", "polychord", "pmc")  # only whose last `nsample` rows are the result
WEIGHTS = ("weight", "log_weight", "old_weight", "old_log_weight")
OWN = ("prior", "like", "post", "old_post", "component", "distance", *WEIGHTS, "")

_COMMENT = re.compile(r'^[ \t"]*#.*$', re.M)
_SETTING = re.compile(r'^[ \t"]*#(\w+)=(\w+)', re.M)
_HEADER = r'#[\s"]*[^\s#=]+--[^\s=]'


def _columns(path: Path, options: ReadOptions) -> tuple[Columns, dict[str, str]]:
    text = table_text(path, options.table)
    settings = {key.lower(): value.lower() for key, value in _SETTING.findall(text)}
    if (header := re.search(_HEADER, text)) is None:
        raise FlagtorchError(f"{path} lacks CosmoSIS's first line, which names the columns.")
    text = _COMMENT.sub("", text[: header.start()] + text[header.start() + 1 :])
    return Columns(from_text(text, path, options.table)), settings


def _failed_as_zero(log_weights: np.ndarray) -> np.ndarray:
    """A point at which the pipeline failed has no weight."""
    return np.where(np.isnan(log_weights), -np.inf, log_weights)


def _read(path: Path, options: ReadOptions) -> Imported:
    columns, settings = _columns(path, options)
    sampler = settings.get("sampler", "")
    if sampler in REWRITING:
        if not settings.get("nsample", "").isdecimal():
            raise FlagtorchError(
                f"{path} does not end with #nsample, so {sampler} has not finished, and its rows "
                "are not one sample. Wait for the run to end."
            )
        columns.keep_rows(slice(-int(settings["nsample"]), None))
    table, count = columns.table, len(columns.table)
    own = {name: values for name in OWN[:-1] if (values := columns.take(name)) is not None}
    columns.drop(OWN.__contains__)
    log_density = own.get("post", own.get("like"))
    logs = [
        as_log_weights(n, _failed_as_zero(own[n]) if "log" in n else np.nan_to_num(own[n]), path)
        for n in WEIGHTS
        if n in own
    ]
    if logs:
        return grids.with_weight(columns, np.sum(logs, 0), log_density, options)
    if sampler in GRIDS and log_density is not None:
        varied = list(columns.left)[: int(settings.get("n_varied", len(columns.left)))]
        log_weights = _failed_as_zero(log_density) + grids.log_volumes(map(table.numbers, varied))
        columns.notes.append("The rows are the points of a grid, so each is weighted by exp(post).")
        return grids.with_weight(columns, log_weights, log_density, options)
    if sampler == "apriori" and {"post", "prior"} <= own.keys():
        columns.notes.append("The rows are draws from the prior, weighted by their likelihood.")
        return grids.with_weight(
            columns, _failed_as_zero(own["post"] - own["prior"]), log_density, options
        )
    if sampler not in (*CHAINS, *ENSEMBLES):
        raise FlagtorchError(
            f"{path} is from CosmoSIS's sampler {sampler or 'unknown'!r}, whose rows are not known "
            "to be draws. Give the whole output of a chain, a nested sampler or a grid."
        )
    walkers = settings.get("walkers", "1") if sampler in ENSEMBLES else "1"
    chains = np.arange(count) % (int(walkers) if walkers.isdecimal() else 1)
    found = columns.imported(options, chains=chains, log_density=log_density)
    return replace(found, has_burn_in=True)


def _recognises(file: File) -> bool:
    """A header with a data vector is longer than the part of the file that is looked at."""
    one_line = len(file.start.strip().splitlines()) == 1
    return file.has_line(_HEADER) and (one_line or file.has_line(r"#(sampler|n_varied)="))


FILE = FileReader(
    recognises=_recognises,
    read=_read,
    suffixes=(".txt",),
)
