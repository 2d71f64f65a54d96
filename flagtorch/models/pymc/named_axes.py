"""A model of `pymc.dims` as a plain PyMC model, by PyTensor's own lowering of named axes."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions import transforms
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import FunctionGraph, clone_replace, rewrite_graph
from pytensor.graph.traversal import ancestors

from flagtorch.errors import FlagtorchError


def _is_named(variable: Any) -> bool:
    return type(variable.type).__name__ == "XTensorType"


def _values(variable: Any) -> Any:
    return variable.values if _is_named(variable) else variable


def lowered(model: Any) -> Any:
    """Return an equivalent model without named axes, or the model itself if it has none."""
    if not isinstance(model, pm.Model):
        return model
    seen = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    named = [*model.basic_RVs, *model.potentials, *model.deterministics]
    every = list(ancestors([*named, *seen, *model.data_vars]))
    if not any(map(_is_named, every)):
        return model
    from pytensor.xtensor import as_xtensor  # whose import warns that it is experimental

    held = [v for v in every if _is_named(v) and isinstance(v, SharedVariable)]
    data = {v: pytensor.shared(v.get_value(), v.name, shape=v.type.shape) for v in held}
    plain = {v: as_xtensor(own, dims=v.dims) for v, own in data.items()}
    graph = FunctionGraph(outputs=clone_replace([*named, *seen], plain), clone=False)
    for place in range(len(model.basic_RVs)):
        _draw_in_order(graph, graph.outputs[place], named[place].name)
    outputs = [_values(output) for output in graph.outputs]
    outputs = rewrite_graph(outputs, include=("lower_xtensor",), clone=False)
    outputs = _with_plain_generators(outputs)
    new = dict(zip(named, outputs, strict=False))
    observed = dict(zip(model.observed_RVs, outputs[len(named) :], strict=True))

    result = pm.Model(model=None)
    for axis, labels in model.coords.items():
        result.add_coord(axis, labels, length=model.dim_lengths[axis])
    for held in model.data_vars:
        result.data_vars.append(own := data.get(held, held))
        result.add_named_variable(own, model.named_vars_to_dims.get(held.name))
    for old, variable in new.items():
        if old not in model.basic_RVs:
            variable = variable.copy()  # since two names may have become one node
        variable.name = old.name
        if old in observed:
            result.observed_RVs.append(variable)
            result.create_value_var(
                variable, transform=None, default_transform=None, value_var=observed[old]
            )
        elif old in model.free_RVs:
            result.free_RVs.append(variable)
            own = _transform(old, model.rvs_to_transforms[old], variable)
            result.create_value_var(variable, transform=None, default_transform=own)
        else:
            (result.potentials if old in model.potentials else result.deterministics).append(
                variable
            )
        result.add_named_variable(variable, model.named_vars_to_dims.get(old.name))
    return result


def _with_plain_generators(outputs: list[Any]) -> list[Any]:
    """Replace the random generators of named axes by plain ones.

    PyTensor 3 leaves such a generator behind a cast, where PyMC never advances it.
    """
    graph = FunctionGraph(outputs=outputs, clone=False)
    for cast in [node for node in graph.toposort() if type(node.op).__name__ == "XRNGToRNG"]:
        graph.replace(
            cast.outputs[0], pytensor.shared(np.random.default_rng(0)), import_missing=True
        )
    return list(graph.outputs)


def _draw_in_order(graph: FunctionGraph, rv: Any, name: str) -> None:
    """Replace a transposed random variable by one that is drawn with its axes in the final order.

    pymc.dims may draw a variable with its axes in another order, and then transpose it. The result
    has no distribution of its own, so a parameter is broadcast to the right order instead.
    """
    from pytensor.xtensor.shape import Broadcast, Transpose

    if not isinstance(rv.owner.op, Transpose):
        return
    node = rv.owner.inputs[0].owner
    op, count = node.op, len(node.op.extra_dims)
    rng, lengths, parameters = node.inputs[0], node.inputs[1 : 1 + count], node.inputs[1 + count :]
    core = op.core_dims[1]
    if rv.dims[len(rv.dims) - len(core) :] != tuple(core):
        raise FlagtorchError(
            f"The elements of {name!r} are tied together along {', '.join(core)}, which must come "
            "last among its dims. Reorder them."
        )
    first = parameters[0].expand_dims(dict(zip(op.extra_dims, lengths, strict=True)))
    others = {dim for dims in op.core_dims[0] for dim in dims}
    first = Broadcast(tuple(others))(first, *parameters[1:], return_list=True)[0]
    first = first.transpose(*rv.dims[: len(rv.dims) - len(core)], ...)
    again = type(op)(**op._props_dict() | {"extra_dims": ()})
    graph.replace(rv, again.make_node(rng, first, *parameters[1:]).outputs[1], import_missing=True)


def _transform(rv: Any, transform: Any, plain: Any) -> Any:
    """Return plain PyMC's transform for the same support as a transform of pymc.dims."""
    if transform is None or not _is_named(rv):
        return transform
    kind = type(transform).__name__
    same = {"LogTransform": transforms.log, "LogOddsTransform": transforms.logodds}
    if kind in same:
        return same[kind]
    if kind == "SimplexTransform" and rv.dims[-1] == transform.core_dim:
        return transforms.simplex
    if kind == "ZeroSumTransform" and set(rv.dims[-len(transform.dims) :]) == set(transform.dims):
        return transforms.ZeroSumTransform(tuple(range(-len(transform.dims), 0)))
    if kind == "IntervalTransform":
        from pytensor.xtensor import as_xtensor
        from pytensor.xtensor.rewriting.utils import lower_aligned

        ends = [lower_aligned(as_xtensor(e), rv.dims) for e in (transform.lower, transform.upper)]
        ends = rewrite_graph(ends, include=("lower_xtensor",), clone=False)
        return transforms.Interval(bounds_fn=lambda *inputs: ends)
    raise FlagtorchError(
        f"{rv.name!r} has the transform {kind} of pymc.dims, which has no plain counterpart. Use "
        "pymc's own distribution, with dims=."
    )
