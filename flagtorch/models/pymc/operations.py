"""PyTensor's operations in torch, for one draw.

PyTensor's own torch backend lacks the triangular solves and the scans that PyMC's densities use,
and writes in place, which vmap refuses. A rule here gets the operation and its inputs, of which
those that no variable reaches are NumPy arrays.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pytensor.tensor.subtensor import indices_from_subtensor
from torch import Tensor, special
from torch.nn.functional import softplus

Rule = Callable[..., Any]


def _chain(function: Callable[[Tensor, Tensor], Tensor]) -> Rule:
    return lambda *parts: functools.reduce(function, parts)


def _log1mexp(x: Tensor) -> Tensor:
    near = x > -math.log(2)
    small, large = x.where(near, -1.0), x.where(~near, -1.0)
    return torch.where(near, (-small.expm1()).log(), (-large.exp()).log1p())


# By the name of the scalar operation.
ELEMENTWISE: dict[str, Rule] = {
    **{
        name: getattr(torch, name.lower())
        for name in """Abs ArcCos ArcCosh ArcSin ArcSinh ArcTan ArcTan2 ArcTanh Ceil Cos Cosh EQ Erf
        Erfc Erfinv Exp Exp2 Expm1 Floor GE GT IsInf IsNan LE LT Log Log10 Log1p Log2 Neg Pow
        Reciprocal Sigmoid Sign Sin Sinh Sqrt Sub Tan Tanh Trunc""".split()
    },
    **{"Add": _chain(operator.add), "Mul": _chain(operator.mul), "TrueDiv": operator.truediv},
    **{"AND": _chain(operator.and_), "OR": _chain(operator.or_), "Invert": operator.invert},
    **{"IntDiv": operator.floordiv, "Mod": operator.mod, "NEQ": operator.ne, "Sqr": torch.square},
    **{"Maximum": _chain(torch.maximum), "Minimum": _chain(torch.minimum)},
    **{"GammaLn": torch.lgamma, "Psi": torch.digamma, "Erfcx": special.erfcx, "I0": special.i0},
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda shaped, value: torch.broadcast_tensors(shaped, value)[1],
    "Clip": lambda x, low, high: x.maximum(low).minimum(high),
    "Softplus": lambda x: softplus(x, threshold=40),
    "Log1mexp": _log1mexp,
    "Switch": torch.where,
}
REDUCTIONS: dict[str, Rule] = {
    "Add": torch.sum,
    "Mul": lambda x, axes: functools.reduce(torch.prod, sorted(axes, reverse=True), x),
    "Maximum": torch.amax,
    "Minimum": torch.amin,
    "AND": torch.all,
    "OR": torch.any,
}


def _solved(solve: Rule) -> Rule:
    """Extend a solver for matrices to a right-hand side that may be a vector."""
    return lambda op, a, b: (
        solve(op, a, b[..., None])[..., 0] if op.b_ndim == 1 else solve(op, a, b)
    )


def _triangular(op: Any, a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(a, b, upper=not op.lower, unitriangular=op.unit_diagonal)


def _cholesky(op: Any, x: Tensor) -> Tensor:
    factor, faults = torch.linalg.cholesky_ex(x if op.lower else x.mT)
    factor = factor.where(faults[..., None, None] == 0, math.nan)
    return factor if op.lower else factor.mT


def _over(function: Rule) -> Rule:
    return lambda op, x: (
        function(x.flatten(), 0).view(x.shape) if op.axis is None else function(x, op.axis)
    )


def _cumulative(op: Any, x: Tensor) -> Tensor:
    function = torch.cumsum if op.mode == "add" else torch.cumprod
    return function(x.flatten(), 0) if op.axis is None else function(x, op.axis)


def _shuffled(op: Any, x: Tensor) -> Tensor:
    kept = [axis for axis in op.new_order if axis != "x"]
    shape = [1 if axis == "x" else x.shape[axis] for axis in op.new_order]
    return x.permute((*kept, *(axis for axis in range(x.ndim) if axis not in kept))).reshape(shape)


def _product(op: Any, a: Tensor, b: Tensor) -> Tensor:
    kind = torch.promote_types(a.dtype, b.dtype)
    a, b = a.to(kind), b.to(kind)
    # PyTensor makes a column of a vector, which vmap would multiply draw by draw.
    if a.ndim == b.ndim == 2 and b.shape[1] == 1:
        return (a @ b[:, 0])[:, None]
    return (a[0] @ b)[None] if a.ndim == b.ndim == 2 and len(a) == 1 else a @ b


def _checked(op: Any, value: Tensor, *conditions: Tensor) -> Tensor:
    """Return `value` if the conditions hold, and otherwise minus infinity or NaN.

    As in PyMC's own samplers, a parameter that is out of range gives zero density.
    """
    if not value.is_floating_point():
        return value
    failed = -math.inf if type(op).__name__ == "CheckParameterValue" else math.nan
    return value.where(torch.stack([each.bool() for each in conditions]).all(), failed)


# By the name of the operation's class, or of a base class. These get tensors alone.
ON_TENSORS: dict[str, Rule] = {
    **dict.fromkeys(["ScalarFromTensor", "TensorFromScalar", "TypeCastingOp"], lambda op, x: x),
    "DeepCopyOp": lambda op, x: x,
    "CheckAndRaise": _checked,
    "DimShuffle": _shuffled,
    "MakeVector": lambda op, *parts: torch.stack(parts),
    "Softmax": _over(torch.softmax),
    "LogSoftmax": _over(torch.log_softmax),
    "CumOp": _cumulative,
    "ExtractDiag": lambda op, x: x.diagonal(op.offset, op.axis1, op.axis2),
    "IfElse": lambda op, test, *ways: [
        torch.where(test.bool(), a, b) for a, b in zip(ways, ways[op.n_outs :], strict=False)
    ],
}
# These take leading axes as they come, so they serve under Blockwise too.
ON_MATRICES: dict[str, Rule] = {
    "Dot": _product,
    "Cholesky": _cholesky,
    "SolveTriangular": _solved(_triangular),
    "CholeskySolve": _solved(lambda op, a, b: torch.cholesky_solve(b, a, upper=not op.lower)),
    "Solve": _solved(lambda op, a, b: torch.linalg.solve_ex(a, b).result),
    "Det": lambda op, x: torch.linalg.det(x),
    "SLogDet": lambda op, x: list(torch.linalg.slogdet(x)),
    "MatrixInverse": lambda op, x: torch.linalg.inv_ex(x).inverse,
    "PosDefMatrix": lambda op, x: torch.linalg.cholesky_ex(x).info == 0,
}


def _index(op: Any, parts: tuple[Any, ...]) -> tuple[Any, ...]:
    layout = getattr(op, "idx_list", None)
    return tuple(indices_from_subtensor(parts, layout)) if layout else parts


def _places(shape: torch.Size, index: tuple[Any, ...], place: Rule) -> Tensor:
    """Return the position in the flattened array of each element that `index` picks."""
    numbers = np.arange(shape.numel()).reshape(shape)
    if not any(isinstance(part, Tensor) for part in index):
        return place(numbers[index])
    if any(isinstance(part, slice) and (part.step or 1) < 0 for part in index):
        # torch takes no backward slice, so NumPy takes all of them first.
        axes = [part for part in index if part is not None]
        numbers = numbers[tuple(part if isinstance(part, slice) else slice(None) for part in axes)]
        index = tuple(slice(None) if isinstance(part, slice) else part for part in index)
    arrays = (place(part) if isinstance(part, np.ndarray) else part for part in index)
    numbered = (p[None] if isinstance(p, Tensor) and not p.ndim else p for p in arrays)
    found = place(numbers)[tuple(numbered)]  # vmap cannot index by a single number
    lone = all(not part.ndim for part in index if isinstance(part, Tensor | np.ndarray))
    leading = next(i for i, part in enumerate(index) if not isinstance(part, slice))
    return found.squeeze(leading) if lone else found


def _picked(op: Any, place: Rule, x: Any, *parts: Any) -> Tensor:
    x, index = place(x), _index(op, parts)
    plain = [int(part) if isinstance(part, np.integer) else part for part in index]
    if all(isinstance(p, int) or (isinstance(p, slice) and (p.step or 1) > 0) for p in plain):
        return x[tuple(plain)]
    places = _places(x.shape, index, place)
    return x.flatten().gather(0, places.flatten()).view(places.shape)


def _is_mask(part: Any) -> bool:
    return isinstance(part, Tensor) and part.dtype == torch.bool


def _sets_all_alike(op: Any, y: Any, parts: tuple[Any, ...]) -> bool:
    """Whether one value is written under a mask that may vary by draw, as in x[x < 0].set(0)."""
    index = _index(op, parts)
    return len(index) == 1 and _is_mask(index[0]) and math.prod(np.shape(y)) == 1


def changed(op: Any, place: Rule, x: Any, y: Any, *parts: Any) -> Tensor:
    x = place(x)
    if _sets_all_alike(op, y, parts):
        mask, y = parts[0][(..., *[None] * (x.ndim - parts[0].ndim))], place(y).reshape(())
        return torch.where(mask, y.to(x.dtype) if op.set_instead_of_inc else x + y, x)
    places = _places(x.shape, _index(op, parts), place)
    y = place(y).to(x.dtype).expand(places.shape).flatten()
    if op.set_instead_of_inc:
        return x.flatten().scatter(0, places.flatten(), y).view(x.shape)
    if getattr(op, "ignore_duplicates", False):
        y = y + x.flatten().gather(0, places.flatten())
        return x.flatten().scatter(0, places.flatten(), y).view(x.shape)
    return x.flatten().scatter_add(0, places.flatten(), y).view(x.shape)


def _filled(op: Any, place: Rule, x: Any, value: Any) -> Tensor:
    x = place(x)
    diagonal = np.zeros(x.shape, bool)
    np.fill_diagonal(diagonal, True)
    return torch.where(place(diagonal), place(value).to(x.dtype), x)


def _joined(op: Any, place: Rule, *given: Any) -> Tensor:
    """Concatenate arrays. Before PyTensor 3, the axis is an input, here and in `_split`."""
    axis, *parts = (op.axis, *given) if hasattr(op, "axis") else given
    return torch.cat([place(part) for part in parts], int(axis))


def _split(op: Any, place: Rule, x: Any, *given: Any) -> list[Tensor]:
    axis, sizes = (op.axis, *given) if hasattr(op, "axis") else given
    return list(x.split(sizes.tolist(), int(axis)))


# These get a function that makes a tensor of an array, and then the inputs as they are.
ON_MIXED: dict[str, Rule] = {
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], _picked),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], changed),
    "Shape": lambda op, place, x: np.array(x.shape, np.int64),
    "Shape_i": lambda op, place, x: np.array(x.shape[op.i], np.int64),
    "SpecifyShape": lambda op, place, x, *shape: x,
    "Reshape": lambda op, place, x, shape: x.reshape(shape.tolist()),
    "Alloc": lambda op, place, x, *shape: x.expand([int(length) for length in shape]),
    "Join": _joined,
    "Split": _split,
    "FillDiagonal": _filled,
}


def _any_varies(*parts: Any) -> bool:
    return any(isinstance(part, Tensor) for part in parts)


def _selects(op: Any, parts: tuple[Any, ...]) -> bool:
    """Whether an index has a mask, or a slice, that differs among the draws."""
    return any(
        _any_varies(part.start, part.stop, part.step) if isinstance(part, slice) else _is_mask(part)
        for part in _index(op, parts)
    )


# Whether, with these inputs, the shape of a result or of a selection differs among the draws.
RAGGED: dict[str, Rule] = {
    **dict.fromkeys(["Nonzero", "Unique", "ARange"], lambda op, *parts: _any_varies(*parts)),
    **dict.fromkeys(["Alloc", "Reshape", "Repeat"], lambda op, x, *lengths: _any_varies(*lengths)),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor"], lambda op, x, *parts: _selects(op, parts)),
    **dict.fromkeys(
        ["IncSubtensor", "AdvancedIncSubtensor"],
        lambda op, x, y, *parts: _selects(op, parts) and not _sets_all_alike(op, y, parts),
    ),
}
