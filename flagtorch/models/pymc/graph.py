"""Run a PyTensor graph on torch's tensors, so that it is batched as a Pyro model is.

What no variable reaches is worked out once, by PyTensor. An operation that torch lacks is left to
PyTensor too, vectorised over the draws.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import torch
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import NullTypeGradError
from pytensor.graph import vectorize_graph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.scalar.basic import Composite
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from torch import Tensor

from flagtorch.models.foreign.bridge import Outside, flat, unflat
from flagtorch.models.pymc import operations

# PyTensor 3 has no test values, and never changes an inner graph.
OLD = pytensor.__version__.startswith("2.")
NO_TEST_VALUES = {"compute_test_value": "off"} if OLD else {}
WHOLE = {"clone_inner_graph": True} if OLD else {}


def without_compiler() -> Any:
    """A C compiler would take a second for each operation that is folded or run once."""
    # PyTensor looks for BLAS once. Without a compiler it would find none, for the user's runs too.
    with warnings.catch_warnings(action="ignore"):
        _ = pytensor.config.blas__ldflags
    return pytensor.config.change_flags(cxx="", **NO_TEST_VALUES)


def _rule(table: dict[str, Any], op: Any) -> Any:
    """Of PyTensor's and PyMC's own classes. A user's may have the same name."""
    for kind in type(op).__mro__:
        if kind.__name__ in table and kind.__module__.split(".")[0] in ("pytensor", "pymc"):
            return table[kind.__name__]
        if "perform" in vars(kind) or "impl" in vars(kind):
            return None
    return None


def _performed(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """By PyTensor itself, which would rewrite an inner graph in place."""
    node = node.clone(**WHOLE) if isinstance(node.op, Scan) else node
    cells, results = [[value] for value in inputs], [[None] for _ in node.outputs]
    storage = dict(zip([*node.inputs, *node.outputs], [*cells, *results], strict=True))
    with without_compiler(), np.errstate(all="ignore"):
        done = {variable: [True] for variable in storage}
        node.op.make_thunk(node, storage, done, [], impl="py")()
    return [cell[0] for cell in results]


class Graph:
    """A function from `inputs` to `outputs`. Given arrays, it is PyTensor's own evaluation."""

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> None:
        self.inputs, self.outputs, self.dtype, self.device = inputs, outputs, dtype, device
        self.nodes = list(toposort(outputs, blockers=inputs))
        self.known: dict[Any, Any] = {}  # the values that no input reaches
        self.placed: dict[int, Tensor] = {}  # the same as tensors, by their arrays' ids
        self.parts: dict[Any, Any] = {}  # for a node, its inner graph or its function outside
        for variable in (*outputs, *(each for node in self.nodes for each in node.inputs)):
            if isinstance(variable, Constant):
                self._keep(variable, variable.data)

    def _keep(self, variable: Any, value: Any) -> None:
        self.known[variable] = value
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            self.placed[id(value)] = self.place(value)

    def place(self, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value
        if id(value) in self.placed:
            return self.placed[id(value)]
        value = np.require(value, requirements=("C", "W"))
        return torch.as_tensor(value, dtype=self._kind(str(value.dtype)), device=self.device)

    def _kind(self, name: str) -> torch.dtype:
        return torch.bool if name == "bool" else self.dtype if "float" in name else torch.int64

    def __call__(self, *inputs: Any) -> list[Any]:
        values = dict(zip(self.inputs, inputs, strict=True))
        for node in self.nodes:
            if node.outputs[0] in self.known:
                continue
            given = [values[v] if v in values else self.known[v] for v in node.inputs]
            results = self._run(node, given)
            fixed = all(variable in self.known for variable in node.inputs)
            for variable, result in zip(node.outputs, results, strict=True):
                if fixed:
                    self._keep(variable, result)
                else:
                    values[variable] = result
        return [values[v] if v in values else self.known[v] for v in self.outputs]

    def _run(self, node: Any, given: list[Any]) -> list[Any]:
        op = node.op
        if isinstance(op, OpFromGraph):
            return self._inner(node)(*given)
        if not any(isinstance(value, Tensor) for value in given):
            if _rule(operations.ON_TENSORS, op) is operations.ON_TENSORS["CheckAndRaise"]:
                if np.asarray(given[0]).dtype.kind == "f":
                    return [self._in_torch(node, given).cpu().numpy()]
            return _performed(node, given)
        found = self._in_torch(node, given)
        found = self._outside(node, given) if found is None else found
        return [
            each.to(self._kind(variable.dtype)) if isinstance(each, Tensor) else each
            for variable, each in zip(
                node.outputs, found if isinstance(found, list) else [found], strict=True
            )
        ]

    def _inner(self, node: Any) -> "Graph":
        if node not in self.parts:
            op = getattr(node.op, "scalar_op", node.op)
            self.parts[node] = Graph(op.inner_inputs, op.inner_outputs, self.dtype, self.device)
        return self.parts[node]

    def _in_torch(self, node: Any, given: list[Any]) -> Any:
        op = node.op
        if isinstance(op, Scan):
            return self._scanned(node, given)
        if rule := _rule(operations.ON_MIXED, op):
            return rule(op, self.place, *given)
        core = op.core_op if isinstance(op, Blockwise) else op
        if rule := _rule(operations.ON_TENSORS, op) or _rule(operations.ON_MATRICES, core):
            return rule(core, *map(self.place, given))
        if isinstance(op, CAReduce) and (rule := _rule(operations.REDUCTIONS, op.scalar_op)):
            axes = tuple(range(given[0].ndim) if op.axis is None else op.axis)
            return rule(given[0], axes) if axes else given[0]
        scalar = op.scalar_op if isinstance(op, Elemwise) else op
        if isinstance(scalar, Composite):
            return self._inner(node)(*torch.broadcast_tensors(*map(self.place, given)))
        if rule := _rule(operations.ELEMENTWISE, scalar):
            parts, test = [self.place(value) for value in given], rule is torch.where
            if "float" in node.outputs[0].dtype:
                parts[test:] = [part.to(self.dtype) for part in parts[test:]]
            return rule(parts[0].bool(), *parts[1:]) if test else rule(*parts)
        return None

    def _scanned(self, node: Any, given: list[Any]) -> list[Tensor] | None:
        """Unrolled, if its length is known. Each output's buffer starts with its first values."""
        op, info = node.op, node.op.info
        if info.as_while or info.n_mit_mot or info.n_untraced_sit_sot:
            return None
        taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        buffers = [*op.outer_mitsot(given), *op.outer_sitsot(given)]
        lengths = [*map(len, buffers), *map(int, op.outer_nitsot(given))]
        series = [list(b[: -min(own)]) for b, own in zip(buffers, taps, strict=True)]
        series += [[] for _ in range(info.n_nit_sot)]
        for step in range(int(given[0])):
            earlier = [past[tap] for past, own in zip(series, taps, strict=False) for tap in own]
            inputs = [*(s[step] for s in op.outer_seqs(given)), *earlier]
            inputs = [v if isinstance(v, Tensor) else np.asarray(v) for v in inputs]
            results = self._inner(node)(*inputs, *op.outer_non_seqs(given))
            for past, result in zip(series, results, strict=True):
                past.append(result)
        padded = (p[-n:] + p[-1:] * (n - len(p)) for p, n in zip(series, lengths, strict=True))
        return [torch.stack([self.place(value) for value in past]) for past in padded]

    def _outside(self, node: Any, given: list[Any]) -> list[Tensor]:
        shapes = {i: tuple(v.shape) for i, v in enumerate(given) if isinstance(v, Tensor)}
        fixed = [v for i, v in enumerate(given) if i not in shapes]
        key = node, str(shapes), *(np.asarray(value).tobytes() for value in fixed)
        if key not in self.parts:
            self.parts[key] = _LeftToPyTensor(node, given, shapes)
        part = self.parts[key]
        return unflat(part.function(flat((given[i] for i in shapes), self.dtype)), part.results)


class _LeftToPyTensor:
    """One node. `shapes` has those of the inputs that differ among draws, by their places."""

    def __init__(self, node: Any, given: list[Any], shapes: dict[int, tuple[int, ...]]) -> None:
        inputs = [
            variable.type() if i in shapes else variable.type.make_constant(given[i])
            for i, variable in enumerate(node.inputs)
        ]
        self.inputs, self.shapes = [inputs[i] for i in shapes], list(shapes.values())
        self.outputs = node.clone_with_new_inputs(inputs, **WHOLE).outputs
        self.results: list[tuple[int, ...]] = []  # their shapes, known after the first call
        self.compiled = cache(self._compiled)
        self.function = Outside(self._forward, self._backward)

    def _compiled(self, backward: bool) -> Callable[..., list[np.ndarray]]:
        inputs, outputs = self.inputs, self.outputs
        with without_compiler():
            if backward:
                slopes = [output.type() for output in outputs]
                known = dict(zip(outputs, slopes, strict=True))
                try:
                    outputs = pytensor.grad(
                        None, inputs, known_grads=known, disconnected_inputs="ignore"
                    )
                except (NotImplementedError, NullTypeGradError, MethodNotDefined) as error:
                    raise RuntimeError(f"PyTensor gives no gradient: {error}") from None
                inputs = [*inputs, *slopes]
            many = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
            outputs = vectorize_graph(outputs, dict(zip(inputs, many, strict=True)))
            options = {"on_unused_input": "ignore", "allow_input_downcast": True}
            return pytensor.function(many, outputs, mode="FAST_COMPILE", **options)

    def _call(self, backward: bool, rows: Tensor, shapes: Iterable[Sequence[int]]) -> list[Any]:
        with without_compiler(), np.errstate(all="ignore"):
            return self.compiled(backward)(*unflat(rows.cpu().numpy(), shapes))

    def _forward(self, rows: Tensor) -> Tensor:
        results = self._call(False, rows, self.shapes)
        self.results[:] = [result.shape[1:] for result in results]
        return _side_by_side(results, self.results, len(rows))

    def _backward(self, rows: Tensor) -> Tensor:
        slopes = self._call(True, rows, [*self.shapes, *self.results])
        return _side_by_side(slopes, self.shapes, len(rows))


def _side_by_side(parts: list[Any], shapes: list[tuple[int, ...]], count: int) -> Tensor:
    full = (
        np.broadcast_to(part, (count, *shape)).reshape(count, math.prod(shape))
        for part, shape in zip(parts, shapes, strict=True)
    )
    return torch.from_numpy(np.concatenate(list(full), 1, dtype=float))
