"""Record a tensor function once, and replay only the operations that depend on its input.

Replaying skips Pyro's handlers, the distributions' constructors and vmap, and whatever depends
on the data alone is kept as a constant. What a loop works out again and again is done once. A model
is recorded once for each batch size, and building a torch.fx graph for each would slow a whole
update. docs/speed.md has the figures.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from flagtorch.batching.rewrites import rewritten

_EXPAND, _SLICE = torch.ops.aten.expand.default, torch.ops.aten.slice.Tensor
_RESHAPES = {torch.ops.aten.view.default, _EXPAND}
SMALL_CONSTANT = 64  # elements; up to here constants are told apart by value, as a loop makes them


@dataclass(frozen=True)
class _Slot:
    index: int


class Place(NamedTuple):
    """The memory layout of a recorded tensor. Views of one another have the same `storage`."""

    storage: int
    nbytes: int
    dtype: torch.dtype
    device: torch.device
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def of(cls, tensor: Tensor, storage: int) -> "Place":
        return cls(
            storage=storage,
            nbytes=tensor.untyped_storage().nbytes(),
            dtype=tensor.dtype,
            device=tensor.device,
            offset=int(tensor.storage_offset()),
            shape=tuple(tensor.shape),
            strides=tensor.stride(),
        )


@dataclass
class Operation:
    func: Any
    args: list[Any]  # with a _Slot for each tensor that depends on the input
    kwargs: dict[str, Any]
    reads: list[int]
    writes: list[int]
    frees: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.varying = [i for i, arg in enumerate(self.args) if _varies(arg)]
        self.varying_names = [name for name, arg in self.kwargs.items() if _varies(arg)]


def _varies(value: Any) -> bool:
    return isinstance(value, _Slot) or (isinstance(value, list) and any(map(_varies, value)))


def fill(value: Any, slots: list[Any]) -> Any:
    if isinstance(value, _Slot):
        return slots[value.index]
    return [fill(item, slots) for item in value] if isinstance(value, list) else value


def _same_view(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and a.stride() == b.stride()


class Tape:
    """A replay of `fn` for inputs shaped like `rows`.

    `width` is the number of elements for each row in its largest tensor. `recorded_width` counts
    also the tensors that `fn` makes and its result does not need.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], rows: Tensor) -> None:
        rows = rows.detach().clone(memory_format=torch.contiguous_format)
        try:
            with torch.no_grad(), _Recorder(rows, reuse=True) as recorder:
                result = fn(rows)
        except _ReusedAndChanged:
            with torch.no_grad(), _Recorder(rows, reuse=False) as recorder:
                result = fn(rows)
        self.result, self.places = recorder.slot_of[id(result)], recorder.places
        needed, self.operations = {self.result}, []
        for operation in reversed(recorder.operations):
            if operation.func._schema.is_mutable or needed.intersection(operation.writes):
                operation.frees = [index for index in set(operation.reads) if index not in needed]
                needed.update(operation.reads)
                self.operations.append(operation)
        self.operations.reverse()
        self.width = max(recorder.tensors[index].numel() for index in needed) // len(rows)
        self.recorded_width = max(tensor.numel() for tensor in recorder.tensors) // len(rows)

    def __call__(self, rows: Tensor) -> Tensor:
        slots: list[Any] = [rows] + [None] * len(self.places)
        for operation in self.operations:
            args, kwargs = operation.args.copy(), operation.kwargs.copy()
            for place in operation.varying:
                args[place] = fill(args[place], slots)
            for name in operation.varying_names:
                kwargs[name] = fill(kwargs[name], slots)
            result = operation.func(*args, **kwargs)
            if isinstance(result, Tensor):
                slots[operation.writes[0]] = result
            else:
                for index, item in zip(operation.writes, result, strict=True):
                    slots[index] = item
            for index in operation.frees:
                slots[index] = None
        return slots[self.result]


class _ReusedAndChanged(BaseException):
    """Raised when a result that was reused is written to. No handler in the model may catch it."""


class _Recorder(TorchDispatchMode):
    def __init__(self, source: Tensor, reuse: bool) -> None:
        super().__init__()
        self.reuse, self.reused = reuse, set[int]()  # the storages of results that served again
        self.earlier: dict[Any, tuple[int, int]] = {}  # an operation's slot, and its changes then
        self.changes: Counter[int] = Counter()  # how often each storage has been written to
        self.tensors: list[Tensor] = []  # held, so that no id is used twice
        self.places: list[Place] = []
        self.slot_of: dict[int, int] = {}
        self.storages: dict[int, int] = {}
        self.broadcast_from: dict[int, int] = {}  # by slot
        self.operations: list[Operation] = []
        self._store(source)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes seconds

    def _mark(self, value: Any, reads: list[int]) -> Any:
        if isinstance(value, list | tuple):
            return [self._mark(item, reads) for item in value]
        if isinstance(value, Tensor) and id(value) in self.slot_of:
            reads.append(self.slot_of[id(value)])
            return _Slot(reads[-1])
        return value

    def _store(self, tensor: Tensor) -> int:
        self.slot_of[id(tensor)] = len(self.tensors)
        self.tensors.append(tensor)
        storage = self.storages.setdefault(tensor.untyped_storage()._cdata, len(self.storages))
        self.places.append(Place.of(tensor, storage))
        return len(self.tensors) - 1

    def _changes_of(self, slot: int) -> int:
        return self.changes[self.places[slot].storage]

    def _key(self, value: Any) -> Any:
        """Return a key that is equal for arguments that are sure to be equal at every replay."""
        if isinstance(value, _Slot):
            return value, self._changes_of(value.index)
        if isinstance(value, list):
            return tuple(map(self._key, value))
        if not isinstance(value, Tensor):
            return type(value), value
        if value.numel() <= SMALL_CONSTANT and value.is_cpu:
            return value.dtype, value.shape, value.stride(), str(value.tolist())
        return id(value), value._version

    def _again(self, key: Any) -> Tensor | None:
        """Return the same operation's earlier result, unless it has been written to since."""
        slot, changes = self.earlier.get(key, (0, -1))
        if changes != self._changes_of(slot):
            return None
        self.reused.add(self.places[slot].storage)
        self._store(result := torch.ops.aten.alias.default(self.tensors[slot]))
        self.slot_of[id(result)] = slot
        return result

    def _note_writes(self, func: Any, marked: list[Any], named: dict[str, Any]) -> None:
        arguments = func._schema.arguments
        given = dict(zip((argument.name for argument in arguments), marked, strict=False)) | named
        for target in (given[argument.name] for argument in arguments if argument.is_write):
            for slot in target if isinstance(target, list) else [target]:
                if isinstance(slot, _Slot):
                    self.changes[storage := self.places[slot.index].storage] += 1
                    if storage in self.reused:
                        raise _ReusedAndChanged

    def _narrower_broadcast(self, func: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        """Rewrite a slice of a broadcast as a smaller broadcast.

        The slice's gradient would be as large as the whole broadcast.
        """
        slot = self.slot_of.get(id(args[0])) if func == _SLICE and args[1:] else None
        if slot in self.broadcast_from:
            source, axis = self.tensors[self.broadcast_from[slot]], args[1] % args[0].ndim
            if source.ndim == args[0].ndim and source.shape[axis] == 1:
                return _EXPAND, (source, list(func(*args).shape))
        return func, args

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        reads: list[int] = []
        if func == torch.ops.aten.ones_like.default and not args[0].ndim:
            return func(*args, **(kwargs or {}))  # a gradient's seed, which is a constant
        if not kwargs and (faster := rewritten(func, args, lambda t: id(t) in self.slot_of)):
            with self:
                return faster()
        func, args = (func, args) if kwargs else self._narrower_broadcast(func, args)
        marked = self._mark(args, reads)
        named = {name: self._mark(value, reads) for name, value in (kwargs or {}).items()}
        if reads and func._schema.is_mutable and isinstance(marked[0], Tensor):
            # A constant that is about to be written to needs a fresh copy at each replay.
            copy = Operation(
                func=torch.ops.aten.clone.default,
                args=[args[0].clone()],
                kwargs={},
                reads=[],
                writes=[self._store(args[0])],
            )
            self.operations.append(copy)
            marked[0] = self._mark(args[0], reads)
        key = None
        if reads and func._schema.is_mutable:
            self._note_writes(func, marked, named)
        elif reads and self.reuse:
            key = func, self._key([marked, *named, *named.values()])
            if (result := self._again(key)) is not None:
                return result
        result = func(*args, **(kwargs or {}))
        if reads and func in _RESHAPES and _same_view(args[0], result):
            self._store(result)
            self.slot_of[id(result)] = reads[0]
        elif reads:
            results = result if isinstance(result, tuple | list) else [result]
            if not all(isinstance(item, Tensor) for item in results):
                raise RuntimeError(f"{func} reads a value back, so it cannot be replayed")
            writes = [self._store(item) for item in results]
            self.operations.append(
                Operation(func=func, args=marked, kwargs=named, reads=reads, writes=writes)
            )
            if func == _EXPAND:
                self.broadcast_from[writes[0]] = self.broadcast_from.get(reads[0], reads[0])
            if key and isinstance(result, Tensor):
                self.earlier[key] = writes[0], self._changes_of(writes[0])
        return result
