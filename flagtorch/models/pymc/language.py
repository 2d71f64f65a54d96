"""From a PyMC model, a Bambi model or a function that builds one, to a `Program`."""

from typing import Any

import numpy as np
import pymc as pm
import torch
from pytensor.compile.sharedvalue import SharedVariable

from flagtorch.errors import FlagtorchError, listing
from flagtorch.exclusion import exclusive
from flagtorch.models import data as holder_data
from flagtorch.models import refusals
from flagtorch.models.design import Design
from flagtorch.models.foreign.program import Program
from flagtorch.models.interface import Data
from flagtorch.models.pymc import formulas
from flagtorch.models.pymc.named_axes import lowered
from flagtorch.models.pymc.outside import without_compiler
from flagtorch.models.pymc.program import PyMCProgram
from flagtorch.variables.labelling import Labelling


def load(
    model: Any,
    data: Data | None,
    labelling: Labelling,
    device: torch.device,
    prior_only: bool = False,
) -> Program:
    """Build the `Program` of a PyMC or Bambi model, or of a function that returns one.

    A function gets the data as its arguments, and a model gets them as its `pm.Data`.
    """
    with without_compiler():
        if not isinstance(model, pm.Model) and callable(model):
            model, data = _built(model, data), None
        found = formulas.Built(model, Design(), {}, [])
        if not isinstance(model, pm.Model):
            found = formulas.built(model, labelling.prior, prior_only)
        _check(found.model)
        model = lowered(found.model)
        values = _shared_values(model, holder_data.as_arrays(data), labelling)
        program = PyMCProgram(model, values, device, found.shifts)
    lengths = {axis: values.get(length) for axis, length in model.dim_lengths.items()}
    program.coords = {
        axis: labels
        for axis, labels in model.coords.items()
        if labels is not None and lengths[axis] in (None, len(labels))
    }
    program.notices, program.design = found.notices, found.design
    return program


def _containers(model: Any) -> dict[str, Any]:
    return {v.name: v for v in getattr(model, "data_vars", ()) if isinstance(v, SharedVariable)}


@exclusive()
def arguments(model: Any) -> dict[str, bool]:
    """Map each `pm.Data` to whether it is required, as it is if it has a value per observed row."""
    with without_compiler():
        model = lowered(model)
    if not (containers := _containers(model)):
        raise FlagtorchError(
            "This model holds its own data, so it cannot take a file's. Put them in pm.Data, or "
            "write a function of the columns that returns the model."
        )
    with without_compiler():
        rows = {model.rvs_to_values[rv].eval().shape[:1] for rv in model.observed_RVs} - {()}
    return {name: held.get_value().shape[:1] in rows for name, held in containers.items()}


def _built(function: Any, data: Data | None) -> Any:
    arrays = holder_data.as_arrays(given := holder_data.by_name(function, data))
    holder_data.check_arguments(function, arrays)
    try:
        try:
            model = holder_data.run(function, arrays)
        except Exception:
            model = holder_data.run(function, holder_data.as_arrays(given, holder_data.Kept.ARRAYS))
    except Exception as error:
        raise refusals.failure(error) from error
    if not isinstance(model, pm.Model) and not hasattr(model, "formula"):
        raise FlagtorchError(
            f"A function that builds a PyMC model must return it, not {model!r}. Write "
            "'with pm.Model() as model:', and end with 'return model'."
        )
    return model


def _check(model: Any) -> None:
    for rv in model.basic_RVs:
        if getattr(model, "rvs_to_total_sizes", {}).get(rv) or "Minibatch" in str(rv.owner.op):
            raise FlagtorchError(
                f"{rv.name!r} is observed in minibatches, which makes the likelihood random and "
                "the posterior wrong. Remove pm.Minibatch and total_size."
            )


def _shared_values(model: Any, data: Data, labelling: Labelling) -> dict[Any, np.ndarray]:
    """Return the values that `pm.set_data` would give the containers and their axes' lengths."""
    containers, values = _containers(model), {}
    if stray := [name for name in data if name not in containers]:
        raise FlagtorchError(
            f"The data have {listing(stray)}, and the model's pm.Data are {listing(containers)}. "
            "Leave data out if the model holds them already."
        )
    lengths = {axis: len(own.labels) for axis, own in labelling.coords.items() if data}
    for name, given in data.items():
        held, array = containers[name], np.asarray(given)
        if array.dtype.kind not in "biuf" or array.ndim != held.ndim:
            raise FlagtorchError(f"The data {name!r} must be numbers with {held.ndim} axes.")
        with np.errstate(invalid="ignore"):
            values[held] = array.astype(held.dtype)
        if "float" not in held.dtype and not np.array_equal(values[held], array):
            raise FlagtorchError(
                f"The model's {name!r} holds whole numbers ({held.dtype}), and these data are not. "
                "Make its pm.Data of floats, or drop the missing values."
            )
        lengths |= dict(zip(model.named_vars_to_dims.get(name, ()), array.shape, strict=False))
    return values | {
        length: np.array(lengths[axis])
        for axis, length in model.dim_lengths.items()
        if axis in lengths and isinstance(length, SharedVariable)
    }
