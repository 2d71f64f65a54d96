"""Run a tape in buffers that are laid out once.

Views are made ahead of time, results are written where they belong, and a buffer is reused as
soon as its contents are dead. A replay then allocates next to nothing and stays in the cache.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from flagtorch.batching.products import product_into
from flagtorch.batching.tape import Operation, Place, Tape, fill
from flagtorch.numerics import devices, memory

aten = torch.ops.aten
SHORT_AXIS = 128  # an innermost axis shorter than this wastes the processor's vector registers
# Relative and absolute, for sums in another order: in single precision, and in double.
SINGLE_TOLERANCES, DOUBLE_TOLERANCES = (2e-6, 1e-3), (1e-9, 1e-9)

_COPIES = {aten.clone.default, aten._to_copy.default}
_ANY_LAYOUT = {aten.mm.default, aten.logsumexp.default, aten.sum.dim_IntList, aten.amax.default}


@cache
def _out_variant(func: Any) -> tuple[Any, list[str]] | None:
    """Return the overload of `func` that writes into given tensors, and its names for them."""
    wanted = [(argument.name, str(argument.type)) for argument in func._schema.arguments]
    for name in func.overloadpacket.overloads():
        other = getattr(func.overloadpacket, name)
        arguments = other._schema.arguments
        outs = [argument.name for argument in arguments if argument.is_out]
        if outs and wanted == [(a.name, str(a.type)) for a in arguments if not a.is_out]:
            return other, outs
    return None


def _is_elementwise(func: Any) -> bool:
    return torch.Tag.pointwise in func.tags or func == aten.log_sigmoid_forward.default


def _outermost_first(strides: tuple[int, ...]) -> list[int]:
    return sorted(range(len(strides)), key=lambda axis: -strides[axis])


def _long_axis_inside(place: Place, batch: int) -> tuple[int, ...]:
    """Return dense strides with the longest axis innermost, unless the recorded ones will do.

    An axis that is longer than the `batch` always goes inside. A product with a matrix of data
    leaves the batch there, and arithmetic on two different layouts is several times slower.
    """
    shape, longest = place.shape, max(place.shape, default=1)
    order = [axis for axis in _outermost_first(place.strides) if shape[axis] > 1]
    enough = longest if longest > max(batch, SHORT_AXIS) else min(SHORT_AXIS, longest // 2)
    if len(order) < 2 or shape[order[-1]] >= enough:
        return place.strides
    order.append(order.pop(order.index(shape.index(longest))))
    strides = [1] * len(shape)
    for position, axis in enumerate(order):
        strides[axis] = math.prod(shape[inner] for inner in order[position + 1 :])
    return tuple(strides)


def _copy_results(call: Callable[[], Any], outs: list[Tensor]) -> None:
    results = call()
    for out, result in zip(outs, [results] if torch.is_tensor(results) else results, strict=True):
        out.copy_(result)


def _writing_into(
    outs: list[Tensor], func: Any, args: list[Any], kwargs: dict[str, Any]
) -> Callable[[], Any]:
    if func in _COPIES:
        return partial(outs[0].copy_, args[0])
    if func in (aten.mm.default, aten.bmm.default):
        return product_into(outs[0], *args)
    if func == aten.log_sigmoid_forward.default and outs[0].is_cpu:
        # Its kernel would copy whatever is not in row-major order, so it is shown that order.
        order = _outermost_first(outs[0].stride())
        args, outs = [args[0].permute(order)], [out.permute(order) for out in outs]
    variant = _out_variant(func)
    if variant and len(variant[1]) == len(outs) == len(func._schema.returns):
        return partial(variant[0].op, *args, **kwargs, **dict(zip(variant[1], outs, strict=True)))
    return partial(_copy_results, partial(func, *args, **kwargs), outs)


class Arena:
    """A replay of `tape` in preallocated buffers. It has no gradients, and is not thread-safe.

    With `reorder`, short axes are moved outward in memory. That raises an error if a tensor that is
    written to has a view that needs the recorded order.
    """

    def __init__(self, tape: Tape, reorder: bool) -> None:
        self.places, self.reorder = tape.places, reorder
        self.buffers: dict[int, Tensor] = {}  # by the number of the recorded storage
        self.spare: dict[tuple[int, torch.device], list[Tensor]] = defaultdict(list)
        self.calls: list[Callable[[], Any]] = []
        self.slots: list[Any] = [None] * len(self.places)
        self.slots[0] = self._tensor(self.places[0])
        self.has_products = any(each.func == aten.bmm.default for each in tape.operations)
        changing = (each for each in tape.operations if each.func._schema.is_mutable)
        self.written = self._storages([index for each in changing for index in each.writes])
        last_use = {
            self.places[index].storage: time
            for time, operation in enumerate(tape.operations)
            for index in (*operation.reads, *operation.writes)
        }
        last_use[self.places[tape.result].storage] = len(tape.operations)
        for time, operation in enumerate(tape.operations):
            used = self._storages([*operation.reads, *operation.writes])
            dying = {storage for storage in used if last_use[storage] == time}
            self._plan(operation, dying)
            for storage in sorted(dying & self.buffers.keys()):
                buffer = self.buffers.pop(storage)
                self.spare[len(buffer), buffer.device].append(buffer)
        self.result = self.slots[tape.result]

    def _storages(self, indices: list[int]) -> set[int]:
        return {self.places[index].storage for index in indices}

    def _plan(self, operation: Operation, dying: set[int]) -> None:
        func, args = operation.func, fill(operation.args, self.slots)
        kwargs = {name: fill(value, self.slots) for name, value in operation.kwargs.items()}
        if torch.Tag.inplace_view in func.tags:
            outs = func(aten.alias(args[0]), *args[1:], **kwargs)
        elif func._schema.is_mutable:
            self.calls.append(partial(func, *args, **kwargs))
            named = dict(zip((a.name for a in func._schema.arguments), args, strict=False)) | kwargs
            outs = [named[a.name] for a in func._schema.arguments if a.is_write]
        elif self._storages(operation.writes) <= self._storages(operation.reads):
            outs = self._view(operation, args, kwargs)
        else:
            outs = [self._result(operation, index, dying) for index in operation.writes]
            self.calls.append(_writing_into(outs, func, args, kwargs))
        outs = [outs] if torch.is_tensor(outs) else outs
        for index, out in zip(operation.writes, outs, strict=True):
            self.slots[index] = out

    def _view(self, operation: Operation, args: list[Any], kwargs: dict[str, Any]) -> Any:
        """Make a view. If it needs the axes in their recorded order, it views such a copy."""
        try:
            return operation.func(*args, **kwargs)
        except RuntimeError:
            place = self.places[operation.reads[0]]
            if place.storage in self.written or len(operation.reads) > 1:
                raise
        copy = args[0].new_empty_strided(place.shape, place.strides)
        self.calls.append(partial(copy.copy_, args[0]))
        return operation.func(copy, *args[1:], **kwargs)

    def _strides(self, operation: Operation, place: Place) -> tuple[int, ...]:
        """Choose a result's layout.

        A batch of products is slow unless the batch is outermost. So where a tape has one, only the
        products are reordered, and elementwise results follow their inputs.
        """
        func, strides = operation.func, _long_axis_inside(place, self.places[0].shape[0])
        if func == aten.bmm.default:
            return strides if strides[1] == 1 < place.shape[1] else place.strides
        if not self.has_products:
            return strides if _is_elementwise(func) or func in _ANY_LAYOUT else place.strides
        inputs = (self.slots[index] for index in operation.reads if _is_elementwise(func))
        whole = (own for own in inputs if own.shape == place.shape and all(own.stride()))
        like = next((own for own in whole if own.stride() != place.strides), None)
        return place.strides if like is None else torch.empty_like(like, device="meta").stride()

    def _result(self, operation: Operation, index: int, dying: set[int]) -> Tensor:
        """Allocate a result. An elementwise one overwrites a dead input of the same layout."""
        place, func = self.places[index], operation.func
        place = place._replace(strides=self._strides(operation, place)) if self.reorder else place
        if torch.Tag.pointwise in func.tags and len(operation.writes) == 1:
            for storage in sorted(dying & self._storages(operation.reads)):
                uses = (i for i in operation.reads if self.places[i].storage == storage)
                if all(Place.of(self.slots[i], 0)[2:] == place[2:] for i in uses):
                    self.buffers[place.storage] = self.buffers.pop(storage)
                    break
        return self._tensor(place)

    def _tensor(self, place: Place) -> Tensor:
        if place.storage not in self.buffers:
            words = -(-place.nbytes // 8)
            spare = self.spare[words, place.device]
            like = torch.empty(0, dtype=torch.float64, device=place.device)
            self.buffers[place.storage] = spare.pop() if spare else memory.empty(like, words)
        storage = self.buffers[place.storage].untyped_storage()
        tensor = torch.empty(0, dtype=place.dtype, device=place.device)
        return tensor.set_(storage, place.offset, place.shape, place.strides)

    def __call__(self, rows: Tensor) -> Tensor:
        self.slots[0].copy_(rows)
        for call in self.calls:
            call()
        return self.result.clone()


def arena_or_tape(tape: Tape, rows: Tensor, expected: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the first arena that gives `expected` up to rounding, or else the tape itself."""
    single = any(place.dtype == torch.float32 for place in tape.places)
    tolerances = SINGLE_TOLERANCES if single else DOUBLE_TOLERANCES
    for reorder in (True, False) if devices.on_host(rows.device) else (False,):
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("error")  # torch only warns when it has to resize a result
            arena = Arena(tape, reorder)
            if torch.allclose(arena(rows), expected, *tolerances, equal_nan=True):
                return arena
    return tape
