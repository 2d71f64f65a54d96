"""A reservoir as bytes and as a file. docs/format.md is the specification."""

import math
from dataclasses import asdict, fields, replace
from typing import Any

import torch

from flagtorch.errors import FlagtorchError
from flagtorch.io import container, files
from flagtorch.report import MARGINAL_FIGURES, VERDICTS, Report
from flagtorch.reservoir import Reservoir

FORMAT_VERSION = 1


def to_bytes(reservoir: Reservoir) -> bytes:
    tensors = {f"draws/{name}": values for name, values in reservoir.draws.items()}
    for name, values in (("weights", reservoir.weights), ("chains", reservoir.chains)):
        if values is not None:
            tensors[name] = values
    record = {
        "names": reservoir.names,
        "supports": dict(reservoir.supports),
        "imported": reservoir.imported,
        "history": [asdict(stage) for stage in reservoir.history],
    }
    return container.pack("reservoir", FORMAT_VERSION, record, tensors)


def from_bytes(content: bytes, source: object) -> Reservoir:
    """A checksum shows only that the file is as its writer left it, so all is checked again."""
    record, tensors = container.unpack(content, "reservoir", FORMAT_VERSION, source)
    try:
        draws = {name: tensors.pop(f"draws/{name}") for name in record["names"]}
        weights, chains = tensors.pop("weights", None), tensors.pop("chains", None)
        supports = record["supports"]
        _expect(not tensors, "stray tensors")
        _expect(all(n in draws and isinstance(k, str) for n, k in supports.items()), "supports")
        checked = Reservoir.from_draws(draws, weights, chains)
        if checked.weights is not None and weights is not None:
            # Normalising again could change the last bit, and with it the fingerprint.
            _expect(weights.dtype == torch.float64 and weights.allclose(checked.weights), "weights")
        history = tuple(_stage(entry) for entry in record["history"])
        imported = bool(record["imported"])
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError) as error:
        raise FlagtorchError(
            f"{source} is not a valid reservoir ({error}). {container.RESEND}"
        ) from None
    return replace(checked, weights=weights, history=history, supports=supports, imported=imported)


def save(reservoir: Reservoir, path: files.PathLike) -> None:
    files.write_bytes(path, to_bytes(reservoir))


def load(path: files.PathLike) -> Reservoir:
    return from_bytes(files.read_bytes(path), path)


def _expect(condition: bool, what: str) -> None:
    if not condition:
        raise ValueError(f"bad {what}")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _stage(entry: dict[str, Any]) -> Report:
    _expect(set(entry) == {field.name for field in fields(Report)}, "fields in the history")
    stage = replace(Report(**entry), reasons=tuple(entry["reasons"]))
    figures = [stage.num_draws, stage.effective_size, stage.rhat, stage.estimated_error]
    figures += [stage.log_evidence, stage.likelihood_evaluations, stage.prior_weight or 0]
    figures += [stage.settings.get("widen", 1), *stage.checks.values()]
    figures += [value for row in stage.marginals.values() for value in row]
    texts = [stage.holder or "", stage.parent or "", *stage.reasons]
    _expect(stage.verdict in VERDICTS, "verdict")
    _expect(all(map(_is_number, figures)), "figures in the history")
    _expect(all(isinstance(text, str) for text in texts), "text in the history")
    _expect(all(len(row) == len(MARGINAL_FIGURES) for row in stage.marginals.values()), "marginals")
    _expect(not any(isinstance(v, list | dict) for v in stage.settings.values()), "settings")
    return stage
