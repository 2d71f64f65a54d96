"""A portable prior inside a PyMC model."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.foreign import symbolic
from flagtorch.models.portable import Portable
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import label_text
from flagtorch.reservoir.conversions import dims_of


def sample(prior: Portable, reservoir: Reservoir, name: str) -> dict[str, Any]:
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise FlagtorchError(
            "to_pymc adds variables to a model. Call it inside 'with pm.Model():'."
        )
    dims = {variable: dims_of(reservoir, variable) for variable in reservoir}
    for variable, shape in reservoir.shapes.items():
        for own, axis, length in zip(dims[variable], reservoir.axes(variable), shape, strict=True):
            if model.coords.get(own) is None:
                model.add_coord(own, axis.labels if axis else range(length))
            elif axis and tuple(map(label_text, model.coords[own])) != axis.labels:
                raise FlagtorchError(
                    f"The model labels {own!r} otherwise than the prior, which has "
                    f"{listing(axis.labels)}. Give it those, in that order. For groups that "
                    "differ, use flagtorch.update."
                )
    mixture = symbolic.standardised(prior)
    if len(mixture.weights) == 1:
        x = pm.Normal(name, shape=len(mixture.centre))
    else:
        x = pm.Mixture(name, mixture.weights, pm.MvNormal.dist(mixture.means, chol=mixture.factors))
    found = symbolic.variables(pt, prior, mixture, x)
    return {n: pm.Deterministic(n, value, dims=dims[n] or None) for n, value in found.items()}
