"""A model named as model.py:model, with the declarations that its file makes."""

import hashlib
import json
import sys
import types
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from flagtorch import files
from flagtorch.errors import FlagtorchError, listing
from flagtorch.formats.tables.holder_data import read_data
from flagtorch.formats.text import fold
from flagtorch.reservoir import Reservoir
from flagtorch.stage.transfer import fit, update


@dataclass(frozen=True)
class ModelFile:
    """LOCAL, COLUMNS and CATEGORIES in the file give every holder the same coding."""

    model: Any
    local: tuple[str, ...]
    columns: Mapping[str, str | Sequence[str]]
    categories: Mapping[str, Sequence[Any]]

    def overridden(
        self, local: Sequence[str] = (), columns: Any = (), categories: Any = ()
    ) -> "ModelFile":
        names = tuple(dict.fromkeys([*self.local, *local]))
        return ModelFile(
            model=self.model,
            local=names,
            columns={**self.columns, **dict(columns)},
            categories={**self.categories, **dict(categories)},
        )

    def _coding(self) -> list[str]:
        """For each list of columns or levels, a digest of its members and one of their order."""
        lists = [*self.columns.items(), *self.categories.items()]
        folded = [(fold(n), list(map(fold, v))) for n, v in lists if not isinstance(v, str)]
        return [f"{_digest([name, sorted(items)])}:{_digest(items)}" for name, items in folded]

    def _check_coding(self, prior: Reservoir) -> None:
        """The same columns or levels in another order would silently swap coefficients."""
        earlier = [str(stage.settings.get("coding", "")).split() for stage in prior.history]
        orders = dict(entry.partition(":")[::2] for entries in earlier for entry in entries)
        for members, order in (entry.split(":") for entry in self._coding()):
            if orders.get(members, order) != order:
                raise FlagtorchError(
                    "An earlier holder listed the same columns or category levels in another "
                    "order, so the coefficients would not match. Use their order; COLUMNS and "
                    "CATEGORIES in the model's file give it to every holder."
                )

    def read(self, path: files.PathLike, **options: Any) -> dict[str, Any]:
        return read_data(
            path, self.model, columns=self.columns, categories=self.categories, **options
        )

    def advance(
        self, prior: Reservoir | None, data: Mapping[str, Any], **options: Any
    ) -> Reservoir:
        """`update`, or `fit` with no prior. The coding is checked, and noted in the history."""
        if prior is None:
            result = fit(self.model, data, local=self.local, **options)
        else:
            self._check_coding(prior)
            result = update(prior, self.model, data, local=self.local, **options)
        *earlier, last = result.history
        settings = last.settings | {"coding": " ".join(self._coding())}
        return replace(result, history=(*earlier, replace(last, settings=settings)))


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:8]


def split_reference(reference: str) -> tuple[Path, str]:
    file, colon, name = reference.rpartition(":")
    return (Path(file), name) if colon and name.isidentifier() else (Path(reference), "model")


def source_digest(source: bytes, name: str) -> str:
    """What a holder approves. Line endings do not count."""
    return hashlib.sha256(name.encode() + b"\n" + source.replace(b"\r\n", b"\n")).hexdigest()


def load_model(reference: str, source: bytes | None = None) -> ModelFile:
    """Run the file, or `source` in its place. It may import the modules that lie beside it."""
    path, name = split_reference(reference)
    source = files.read_bytes(path) if source is None else source
    module = types.ModuleType("flagtorch_user_model")
    module.__file__, sys.modules[module.__name__] = str(path), module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except Exception as error:
        raise FlagtorchError(f"{path} failed with {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        defined = [
            n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise FlagtorchError(f"{path} has no {name!r}; it defines {listing(defined)}.")
    local = getattr(module, "LOCAL", ())
    return ModelFile(
        model=getattr(module, name),
        local=(local,) if isinstance(local, str) else tuple(local),
        columns=getattr(module, "COLUMNS", {}),
        categories=getattr(module, "CATEGORIES", {}),
    )
