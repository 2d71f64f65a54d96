"""A portable prior inside a PyMC model."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.foreign import symbolic
from flagtorch.models.portable import Portable
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import label_text


def sample(prior: Portable, reservoir: Reservoir, name: str) -> dict[str, Any]:
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise FlagtorchError(
            "to_pymc adds variables to a model. Call it inside 'with pm.Model():'."
        )
    for axis, labels in reservoir.coords.items():
        if model.coords.get(axis) is None:
            model.add_coord(axis, labels)
        elif tuple(map(label_text, model.coords[axis])) != tuple(labels):
            raise FlagtorchError(
                f"The model labels {axis!r} otherwise than the prior, which has {listing(labels)}. "
                "Give it those, in that order. For groups that differ, use flagtorch.update."
            )
    mixture = symbolic.standardised(prior)
    if len(mixture.weights) == 1:
        x = pm.Normal(name, shape=len(mixture.centre))
    else:
        x = pm.Mixture(name, mixture.weights, pm.MvNormal.dist(mixture.means, chol=mixture.factors))
    found = {}
    for variable, value in symbolic.variables(pt, prior, mixture, x).items():
        dims = reservoir.dims.get(variable)
        found[variable] = pm.Deterministic(
            variable, value, dims=dims if dims and all(dims) else None
        )
    return found
