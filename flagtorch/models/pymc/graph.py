"""Run a PyTensor graph on torch's tensors, so that it is batched as a Pyro model is.

What no variable reaches is worked out once, by PyTensor. An operation that torch lacks or cannot
batch is left to PyTensor too.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import Composite
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from torch import Tensor

from flagtorch.models.pymc import operations
from flagtorch.models.pymc.outside import WHOLE, LeftToPyTensor, without_compiler


def _rule(table: dict[str, Any], op: Any) -> Any:
    """Look up an operation in `table` by the name of its class or a base class, or return None.

    Only PyTensor's and PyMC's own classes count, since a user's may have the same name.
    """
    for kind in type(op).__mro__:
        if kind.__name__ in table and kind.__module__.split(".")[0] in ("pytensor", "pymc"):
            return table[kind.__name__]
        if "perform" in vars(kind) or "impl" in vars(kind):
            return None
    return None


def _performed(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a node in PyTensor. A scan is cloned, as its graph would be rewritten in place."""
    node = node.clone(**WHOLE) if isinstance(node.op, Scan) else node
    cells, results = [[value] for value in inputs], [[None] for _ in node.outputs]
    storage = dict(zip([*node.inputs, *node.outputs], [*cells, *results], strict=True))
    with without_compiler(), np.errstate(all="ignore"):
        done = {variable: [True] for variable in storage}
        node.op.make_thunk(node, storage, done, [], impl="py")()
    return [cell[0] for cell in results]


class Graph:
    """A PyTensor graph as a function: in torch given tensors, and in PyTensor given arrays."""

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
            if node.outputs[0] in self.known or (results := self._run(node, values)) is None:
                continue
            fixed = all(variable in self.known for variable in node.inputs)
            for variable, result in zip(node.outputs, results, strict=True):
                if fixed:
                    self._keep(variable, result)
                elif isinstance(result, Tensor):
                    values[variable] = result.to(self._kind(variable.dtype))
                else:
                    values[variable] = result
        for variable in self.outputs:
            if variable not in values and variable not in self.known:
                values[variable] = self._outside([variable], values, True)[variable.index]
        return [values[v] if v in values else self.known[v] for v in self.outputs]

    def _run(self, node: Any, values: dict[Any, Any]) -> list[Any] | None:
        """Return a node's results, or None if their shapes depend on the draw.

        Such a node is left to PyTensor, together with a later node whose shapes are fixed.
        """
        op, waiting = node.op, [v for v in node.inputs if v not in values and v not in self.known]
        given = [values.get(v, self.known.get(v)) for v in node.inputs]
        is_ragged = _rule(operations.RAGGED, op)
        if waiting or (is_ragged and is_ragged(op, *given)):
            changes = _rule(operations.ON_MIXED, op) is operations.changed
            fixed = all(None not in getattr(v.type, "shape", ()) for v in node.outputs)
            if fixed or (changes and node.inputs[0] not in waiting):
                return self._outside(node.outputs, values, True)
            return None
        if isinstance(op, OpFromGraph):
            return self._inner(node)(*given)
        if not any(isinstance(value, Tensor) for value in given):
            if _rule(operations.ON_TENSORS, op) is operations.ON_TENSORS["CheckAndRaise"]:
                if np.asarray(given[0]).dtype.kind == "f":
                    return [self._in_torch(node, given).cpu().numpy()]
            return _performed(node, given)
        with suppress(RuntimeError, TypeError):  # torch or vmap lacks it, for these types
            if (found := self._in_torch(node, given)) is not None:
                return found if isinstance(found, list) else [found]
        return self._outside(node.outputs, values, False)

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
            if (kind := self._kind(node.outputs[0].dtype)) != torch.bool:
                whole = not kind.is_floating_point
                parts[test:] = [
                    p if whole and p.is_floating_point() else p.to(kind) for p in parts[test:]
                ]
            return rule(parts[0].bool(), *parts[1:]) if test else rule(*parts)
        return None

    def _scanned(self, node: Any, given: list[Any]) -> list[Tensor] | None:
        """Unroll a scan in torch, or return None if it is of a kind that cannot be unrolled.

        Its length must be known. Each output's buffer starts with its initial values.
        """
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

    def _outside(self, outputs: Sequence[Any], values: dict[Any, Any], ragged: bool) -> list[Any]:
        """Compute one node's outputs in PyTensor, from the nearest values of fixed shape."""
        nodes = list(toposort(outputs, blockers=[*values, *self.known]))
        inputs = (variable for node in nodes for variable in node.inputs)
        given = {
            v: values.get(v, self.known.get(v)) for v in inputs if v in values or v in self.known
        }
        key = (
            nodes[-1],
            *(
                value.shape if isinstance(value, Tensor) else np.asarray(value).tobytes()
                for variable, value in given.items()
                if variable not in self.known
            ),
        )
        if key not in self.parts:
            self.parts[key] = LeftToPyTensor(nodes, given, ragged)
        return self.parts[key](given, self.dtype)
