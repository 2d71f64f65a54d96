"""A reservoir as bytes. docs/format.md is the specification."""

import json
import math
from dataclasses import MISSING, asdict, fields, replace
from typing import Any, TypeVar

import torch

from flagtorch import container
from flagtorch.errors import FlagtorchError
from flagtorch.reservoir.contents import Contents
from flagtorch.reservoir.lineage import PART_FIGURES, PART_TEXTS
from flagtorch.reservoir.report import GROUP_KINDS, MARGINAL_FIGURES, VERDICTS, Report

C = TypeVar("C", bound=Contents)

# A reader that ignored labels would match by position, so labelled files have a higher version.
PLAIN_VERSION, FORMAT_VERSION = 1, 2
# Release 0.1.0 refuses a stage with any other field, so others are stored beside the history.
FIRST_FIELDS = (
    *("holder", "verdict", "reasons", "num_draws", "effective_size", "rhat", "estimated_error"),
    *("log_evidence", "likelihood_evaluations", "settings", "checks", "marginals", "parent"),
    "prior_weight",
)


def stage_fields(stage: Report) -> dict[str, Any]:
    """Return a stage's fields by name, including any that only a later flagtorch knows."""
    values = asdict(stage)
    extra = values.pop("extra")
    del values["quantities"]
    return values | {name: value for name, value in extra.items() if name not in values}


def to_bytes(reservoir: Contents) -> bytes:
    tensors = {f"draws/{name}": values for name, values in reservoir.draws.items()}
    for name, values in (("weights", reservoir.weights), ("chains", reservoir.chains)):
        if values is not None:
            tensors[name] = values
    stages = [stage_fields(stage) for stage in reservoir.history]
    record = {
        "names": reservoir.names,
        "supports": dict(reservoir.supports),
        "imported": reservoir.imported,
        "history": [{name: stage.pop(name) for name in FIRST_FIELDS} for stage in stages],
    }
    defaults = _defaults()
    added = [{n: v for n, v in stage.items() if (n, v) not in defaults} for stage in stages]
    if any(added):
        record["history_additions"] = added
    if reservoir.divergences:
        record["divergences"] = reservoir.divergences
    if reservoir.dims:
        record |= {"coords": dict(reservoir.coords), "dims": dict(reservoir.dims)}
    version = FORMAT_VERSION if reservoir.dims else PLAIN_VERSION
    return container.pack("reservoir", version, record, tensors)


def _defaults() -> list[tuple[str, Any]]:
    return [
        (f.name, f.default if f.default_factory is MISSING else f.default_factory())
        for f in fields(Report)
    ]


def from_bytes(kind: type[C], content: bytes, source: object) -> C:
    """Read a reservoir from a file's content, and validate all of it.

    The checksum shows only that the file is as its writer left it, not that it is valid.
    """
    record, tensors = container.unpack(content, "reservoir", FORMAT_VERSION, source)
    try:
        draws = {name: tensors.pop(f"draws/{name}") for name in record["names"]}
        weights, chains = tensors.pop("weights", None), tensors.pop("chains", None)
        supports = record["supports"]
        _expect(not tensors, "stray tensors")
        _expect(all(n in draws and isinstance(k, str) for n, k in supports.items()), "supports")
        labels = {key: record[key] for key in ("coords", "dims") if key in record}
        checked = kind.from_draws(draws, weights, chains, **labels)
        _expect(all(getattr(checked, key) == value for key, value in labels.items()), "labels")
        if checked.weights is not None and weights is not None:
            # Normalising again could change the last bit, and with it the fingerprint.
            _expect(weights.dtype == torch.float64 and weights.allclose(checked.weights), "weights")
        additions = record.get("history_additions", [{}] * len(record["history"]))
        stages = zip(record["history"], additions, strict=True)
        history = tuple(stage_from(added | first) for first, added in stages)
        imported, divergences = bool(record["imported"]), count_of(record.get("divergences", 0))
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError) as error:
        raise FlagtorchError(
            f"{source} is not a valid reservoir ({error}). {container.RESEND}"
        ) from None
    return replace(
        checked,
        weights=weights,
        history=history,
        supports=supports,
        imported=imported,
        divergences=divergences,
    )


def _expect(condition: bool, what: str) -> None:
    if not condition:
        raise ValueError(f"bad {what}")


def count_of(value: Any) -> int:
    _expect(isinstance(value, int) and 0 <= value < 2**53, "count")
    return int(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def stage_from(entry: dict[str, Any]) -> Report:
    """Build and validate a `Report` from its stored fields.

    A field that the file lacks takes its default; one that `Report` lacks is kept in `extra`.
    """
    known = {field.name for field in fields(Report)} - {"extra", "quantities"}
    extra = {name: value for name, value in entry.items() if name not in known}
    json.dumps(extra, allow_nan=False)  # or it could not be saved again
    values = {name: value for name, value in entry.items() if name in known}
    stage = replace(Report(**values, extra=extra), reasons=tuple(entry["reasons"]))
    figures = [stage.num_draws, stage.effective_size, stage.rhat, stage.estimated_error]
    figures += [stage.log_evidence, stage.likelihood_evaluations, stage.prior_weight or 0]
    figures += [
        *(stage.settings.get(key, 1) for key in ("widen", "discount")),
        *stage.checks.values(),
    ]
    rows = [*stage.marginals.values(), *stage.left_out.values()]
    figures += [value for row in rows for value in row] + [count_of(stage.parts)]
    _expect(isinstance(stage.prior_probes, list), "prior_probes")
    figures += stage.prior_probes
    texts = [stage.holder or "", stage.parent or "", *stage.reasons]
    lists = [found[kind] for found in stage.groups.values() for kind in GROUP_KINDS]
    _expect(all(isinstance(labels, list) for labels in lists), "groups")
    texts += [label for labels in lists for label in labels]
    if stage.as_part:
        figures += [count_of(stage.as_part["stages"]), *(stage.as_part[n] for n in PART_FIGURES)]
        texts += [stage.as_part[name] for name in PART_TEXTS]
    _expect(stage.verdict in VERDICTS, "verdict")
    _expect(all(map(_is_number, figures)), "figures in the history")
    _expect(all(isinstance(text, str) for text in texts), "text in the history")
    _expect(all(len(row) == len(MARGINAL_FIGURES) for row in rows), "marginals")
    _expect(not any(isinstance(v, list | dict) for v in stage.settings.values()), "settings")
    return stage
