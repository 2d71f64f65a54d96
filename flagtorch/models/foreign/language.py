"""Make a `Language` from a module, imported at first use, whose `load` returns a `Program`."""

import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from types import CodeType, ModuleType
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.exclusion import exclusive
from flagtorch.models import data as holder_data
from flagtorch.models.foreign import binding as binder
from flagtorch.models.foreign.indexing import site_axes
from flagtorch.models.interface import Binding, Data, Language, Model, SiteAxis
from flagtorch.reservoir import Reservoir
from flagtorch.variables.labelling import Labelling

CPU = torch.device("cpu")
LIBRARIES = {"pyro": "pyro", "numpyro": "numpyro", "pymc": "pymc", "bambi": "pymc"}


def _library_of_object(model: Any) -> str | None:
    """Return the library of a `pymc.Model` or a `bambi.Model`, or None for anything else."""
    homes = [kind.__module__ for kind in type(model).__mro__ if kind.__name__ == "Model"]
    return next((LIBRARIES[top] for h in homes if (top := h.split(".")[0]) in LIBRARIES), None)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _mentioned(model: Any) -> set[str]:
    """Return the libraries that a function's own code names or imports."""
    if not inspect.isfunction(model):
        return set()
    names = set(_names(model.__code__))
    modules = [own for name in names if isinstance(own := model.__globals__.get(name), ModuleType)]
    tops = {name.split(".")[0] for name in names | {module.__name__ for module in modules}}
    return {LIBRARIES[top] for top in tops if top in LIBRARIES}


class _Reached(BaseException):
    """The model has called a library's `sample` or `plate`."""


class _PyroTrap(Messenger):
    def _process_message(self, msg: Any) -> None:
        raise _Reached("pyro")


def _numpyro_trap() -> Any:
    def process_message(self: Any, msg: Any) -> None:
        raise _Reached("numpyro")

    # ArviZ 1 leaves a lazy module here, whose `primitives` would be run twice if imported by name.
    base = sys.modules["numpyro"].primitives.Messenger
    return type("Trap", (base,), {"process_message": process_message})()


def _library_by_trial(model: Callable[..., Any], data: Any) -> str | None:
    """Find a function's library by running it to its first site, or until it returns a model."""
    try:
        with exclusive(), ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            stack.enter_context(_PyroTrap())
            if "numpyro" in sys.modules:
                stack.enter_context(_numpyro_trap())
            given = holder_data.as_arrays(holder_data.by_name(model, data))
            return _library_of_object(holder_data.run(model, given))
    except _Reached as reached:
        return reached.args[0]
    except Exception:
        return None


def library_of(model: Any, data: Data | None) -> str | None:
    if (found := _library_of_object(model)) or not callable(model):
        return found
    if len(mentioned := _mentioned(model)) == 1:
        return mentioned.pop()
    loaded = "numpyro" in sys.modules or "pymc" in sys.modules
    return _library_by_trial(model, data) if loaded else None


def foreign_language(name: str, library: str) -> Language:
    def module() -> Any:
        try:
            return importlib.import_module(f"flagtorch.models.{library}.language")
        except ImportError as error:
            raise FlagtorchError(
                f"This is {name}, and importing what it needs failed: {error}. Install flagtorch "
                f"with its {library} extra."
            ) from error

    def bind(binding: Binding) -> Model:
        given = binding.model, binding.data, binding.labelling, binding.device
        return binder.bind(module().load(*given, prior_only=not binding.power), binding)

    def predict(
        model: Any, data: Data | None, draws: Reservoir, labelling: Labelling
    ) -> dict[str, Tensor]:
        return binder.predict(module().load(model, data, labelling, draws.device), draws, labelling)

    def axes(model: Any, data: Data) -> dict[str, list[SiteAxis]]:
        unlabelled = Labelling(None, None, None)
        return site_axes(lambda other: module().load(model, other, unlabelled, CPU), data)

    def arguments(model: Any) -> dict[str, bool] | None:
        own = _library_of_object(model)
        return module().arguments(model) if own else holder_data.argument_names(model)

    return Language(
        name=name,
        recognises=lambda model, data: library_of(model, data) == library,
        bind=bind,
        arguments=arguments,
        predict=predict,
        axes=axes,
    )
