"""Watch the tensor operations of one step, for any that a CUDA graph cannot hold.

This rests on a private interface of torch, so it is imported only where a failure is caught.
"""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_FROM_HOST = {aten.lift_fresh, aten.lift_fresh_copy}
# The other solvers check for errors or allocate on the host, in some version or for some shape.
_PLAIN_ALGEBRA = {aten.linalg_vector_norm, aten.linalg_solve_triangular}


def tensors_in(value: Any) -> Iterator[Tensor]:
    """Yield the tensors in any nesting of tuples and lists."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from tensors_in(item)


def reads_back(func: Any, args: tuple[Any, ...]) -> bool:
    """Whether the host must wait for the operation, to learn a value or its result's shape."""
    if func.overloadpacket in _INDEXING:
        return any(index.dtype == torch.bool for index in tensors_in(args[1]))
    return not {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}.isdisjoint(
        func.tags
    )


def uncompiled() -> AbstractContextManager[Any]:
    """Run compiled functions plainly. The compiler would trace a watch, and then give them up."""
    compiles = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if compiles else nullcontext()


class Watch(TorchDispatchMode):
    """Notes the first `obstacle`, counts the `random` operations, and keeps the `constants`.

    Those are the tensors that the step used and did not make. A graph knows only their addresses.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.obstacle, self.random = device, "", 0
        self.constants: dict[int, Tensor] = {}
        self._made: set[int] = set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes seconds

    def _obstacle(
        self, func: Any, args: tuple[Any, ...], given: list[Tensor], made: list[Tensor]
    ) -> str:
        name = func.overloadpacket.__name__
        solves = any(word in name for word in ("linalg", "cholesky", "solve"))
        if func.namespace != "aten":
            return "part of the model runs outside torch"
        if reads_back(func, args) or (solves and func.overloadpacket not in _PLAIN_ALGEBRA):
            return f"{name} waits for the device"
        if not all(tensor.untyped_storage().resizable() for tensor in given):
            return "a tensor comes from outside torch"
        # A tensor with no axes on the host is passed as a number, unless it is being copied.
        numbers = torch.Tag.pointwise in func.tags
        placed = [*made, *(tensor for tensor in given if tensor.ndim or not numbers)]
        if func.overloadpacket in _FROM_HOST or any(t.device != self.device for t in placed):
            return f"{name} uses the host's memory"
        return ""

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        given = list(tensors_in([args, list((kwargs or {}).values())]))
        for tensor in given:
            if tensor.layout == torch.strided:
                if (storage := tensor.untyped_storage()._cdata) not in self._made:
                    self.constants[storage] = tensor
        result = func(*args, **(kwargs or {}))
        made = list(tensors_in(result))
        if any(tensor.layout != torch.strided for tensor in (*given, *made)):
            self.obstacle = self.obstacle or "the model has a sparse tensor"
        else:
            self._made.update(tensor.untyped_storage()._cdata for tensor in made)
            self.obstacle = self.obstacle or self._obstacle(func, args, given, made)
        self.random += torch.Tag.nondeterministic_seeded in func.tags
        return result
