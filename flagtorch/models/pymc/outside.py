"""The parts of a graph that torch cannot batch, left to PyTensor itself."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import torch
from pytensor.gradient import NullTypeGradError
from pytensor.graph import vectorize_graph
from pytensor.graph.utils import MethodNotDefined
from torch import Tensor

from flagtorch.models.foreign.bridge import Outside
from flagtorch.models.torch_tools import flat, unflat

# PyTensor 3 has no test values, and never changes an inner graph.
OLD = pytensor.__version__.startswith("2.")
NO_TEST_VALUES = {"compute_test_value": "off"} if OLD else {}
WHOLE = {"clone_inner_graph": True} if OLD else {}


def without_compiler() -> Any:
    """Return a context without PyTensor's C compiler, which takes a second for each operation."""
    # PyTensor looks for BLAS once. Without a compiler it would find none, for the user's runs too.
    with warnings.catch_warnings(action="ignore"):
        _ = pytensor.config.blas__ldflags
    return pytensor.config.change_flags(cxx="", **NO_TEST_VALUES)


class LeftToPyTensor:
    """The outputs of the last of some nodes, as a function of torch's tensors.

    `given` has the nodes' inputs, of which the tensors differ among draws. The draws are vectorised
    unless the nodes are `ragged`, with a shape among them that depends on the values.
    """

    def __init__(self, nodes: Sequence[Any], given: Mapping[Any, Any], ragged: bool) -> None:
        self.varying = [v for v, value in given.items() if isinstance(value, Tensor)]
        self.shapes, self.ragged = [tuple(given[v].shape) for v in self.varying], ragged
        copies = {
            v: v.type() if isinstance(value, Tensor) else v.type.make_constant(value)
            for v, value in given.items()
        }
        for node in nodes:
            self.outputs = node.clone_with_new_inputs(
                [copies[v] for v in node.inputs], **WHOLE
            ).outputs
            copies |= dict(zip(node.outputs, self.outputs, strict=True))
        self.inputs = [copies[v] for v in self.varying]
        self.results: list[tuple[int, ...]] = []  # their shapes, known after the first call
        self.compiled = cache(self._compiled)
        self.function = Outside(self._forward, self._backward)

    def __call__(self, given: Mapping[Any, Any], dtype: torch.dtype) -> list[Tensor]:
        return unflat(self.function(flat((given[v] for v in self.varying), dtype)), self.results)

    def _compiled(self, backward: bool) -> Callable[..., list[np.ndarray]]:
        inputs, outputs = self.inputs, self.outputs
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
        if not self.ragged:
            many = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
            inputs, outputs = many, vectorize_graph(outputs, dict(zip(inputs, many, strict=True)))
        options = {"on_unused_input": "ignore", "allow_input_downcast": True}
        return pytensor.function(inputs, outputs, mode="FAST_COMPILE", **options)

    def _call(self, backward: bool, rows: Tensor, shapes: Iterable[Sequence[int]]) -> list[Any]:
        with without_compiler(), np.errstate(all="ignore"):
            function, arrays = self.compiled(backward), unflat(rows.cpu().numpy(), shapes)
            if not self.ragged:
                return function(*arrays)
            each = [function(*draw) for draw in zip(*arrays, strict=True)]
        return [np.stack(results) for results in zip(*each, strict=True)]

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
