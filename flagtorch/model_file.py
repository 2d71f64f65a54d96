"""A model named as model.py:model, with the declarations that its file makes."""

import hashlib
import json
import sys
import types
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from flagtorch import files
from flagtorch.errors import FlagtorchError, listing
from flagtorch.formats.tables.holder_data import read_data
from flagtorch.formats.text import fold
from flagtorch.handover.tree import as_tree
from flagtorch.privacy.result import Disclosure
from flagtorch.privacy.steps import disclosure
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Dims
from flagtorch.reservoir.lineage import coding_of
from flagtorch.stage.named import Functions, checked
from flagtorch.stage.sample_size import SampleSize, prior_sample_size
from flagtorch.stage.transfer import as_names, fit, update
from flagtorch.variables.table_data import Origin, TableData


@dataclass(frozen=True)
class ModelFile:
    """LOCAL, COLUMNS, CATEGORIES, LABELS, DIMS and QUANTITIES in the file serve every holder."""

    model: Any
    local: tuple[str, ...]
    columns: Mapping[str, str | Sequence[str]]
    categories: Mapping[str, Sequence[Any]]
    labels: tuple[str, ...] = ()
    dims: Dims = field(default_factory=dict)
    quantities: Functions = field(default_factory=dict)

    def overridden(
        self,
        local: Sequence[str] = (),
        columns: Any = (),
        categories: Any = (),
        labels: Sequence[str] = (),
        dims: Any = (),
    ) -> "ModelFile":
        return replace(
            self,
            local=tuple(dict.fromkeys([*self.local, *local])),
            columns={**self.columns, **dict(columns)},
            categories={**self.categories, **dict(categories)},
            labels=(*self.labels, *labels),
            dims={**self.dims, **dict(dims)},
        )

    def _coding(self) -> list[tuple[str, str, str]]:
        """Each list of columns or levels: its name, a digest of its members, one of their order."""
        lists = [*self.columns.items(), *self.categories.items()]
        folded = [(fold(n), list(map(fold, v))) for n, v in lists if not isinstance(v, str)]
        return [(name, _digest([name, sorted(items)]), _digest(items)) for name, items in folded]

    def _matched_by_label(self, prior: Reservoir, data: Mapping[str, Any]) -> set[str]:
        """The lists whose order cannot matter, since all that they could order has labels."""
        plain = {
            length
            for name, shape in prior.shapes.items()
            for length, axis in zip(shape, prior.axes(name), strict=True)
            if axis is None
        }
        levels = list(data.levels.values()) if isinstance(data, TableData) else []
        terms = [label for own in levels if own.origin is Origin.MATRIX for label in own.labels]
        return {
            fold(own.column)
            for own in levels
            if any(set(own.labels) <= set(labels) for labels in prior.coords.values())
            if (own.origin is Origin.MATRIX and len(own.labels) not in plain)
            or (own.origin is Origin.DECLARED and own.column + own.labels[-1] not in terms)
        }

    def _check_coding(self, prior: Reservoir, data: Mapping[str, Any]) -> None:
        """The same columns or levels in another order would silently swap coefficients."""
        orders, free = coding_of(prior.history), self._matched_by_label(prior, data)
        for name, members, order in self._coding():
            if name not in free and orders.get(members, order) != order:
                raise FlagtorchError(
                    "An earlier holder listed the same columns or category levels in another "
                    "order, so the coefficients would not match. Use their order; COLUMNS and "
                    "CATEGORIES in the model's file give it to every holder."
                )

    def read(self, path: files.PathLike, **options: Any) -> dict[str, Any]:
        options |= {"columns": self.columns, "categories": self.categories, "labels": self.labels}
        return read_data(path, self.model, text_as_labels=True, **options)

    def prior_for_parts(self, data: Mapping[str, Any] | None) -> dict[str, Any]:
        """The arguments by which `combine` and `cavities` know this model."""
        return {"model": self.model, "data": data} | self._options

    @property
    def _options(self) -> dict[str, Any]:
        return {"local": self.local, "dims": self.dims, "quantities": self.quantities}

    def disclosure(
        self, reservoir: Reservoir, data: Mapping[str, Any], **options: Any
    ) -> Disclosure:
        self._check_coding(reservoir, data)
        return disclosure(reservoir, self.model, data, dims=self.dims, **options)

    def sample_size(
        self, reservoir: Reservoir, data: Mapping[str, Any], **options: Any
    ) -> SampleSize:
        self._check_coding(reservoir, data)
        return prior_sample_size(reservoir, self.model, data, dims=self.dims, **options)

    def inference_tree(
        self, reservoir: Reservoir, data: Any, num_draws: int | None, seed: int | None
    ) -> Any:
        self._check_coding(reservoir, data or {})
        return as_tree(reservoir, self.model, data, None, self.dims, num_draws, seed)

    def for_page(self, reservoir: Reservoir, data: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return the arguments of `write_report`. Without data it gets the quantities alone."""
        if data is None:
            return {"quantities": self.quantities}
        self._check_coding(reservoir, data)
        return {"model": self.model, "data": data, "dims": self.dims, "quantities": self.quantities}

    def advance(
        self, prior: Reservoir | None, data: Mapping[str, Any] | None, **options: Any
    ) -> Reservoir:
        """`update`, or `fit` with no prior. The coding is checked, and noted in the history."""
        options |= self._options
        if prior is None:
            result = fit(self.model, data, **options)
        else:
            self._check_coding(prior, data or options.get("replaces") or {})
            result = update(prior, self.model, data, **options)
        *earlier, last = result.history
        coding = " ".join(f"{members}:{order}" for _, members, order in self._coding())
        settings = last.settings | {"coding": coding}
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
    return ModelFile(
        model=getattr(module, name),
        local=as_names(getattr(module, "LOCAL", ())),
        columns=getattr(module, "COLUMNS", {}),
        categories=getattr(module, "CATEGORIES", {}),
        labels=as_names(getattr(module, "LABELS", ())),
        dims=getattr(module, "DIMS", {}),
        quantities=checked(getattr(module, "QUANTITIES", None)),
    )
