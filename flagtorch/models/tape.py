"""Record a tensor function once, and replay only the operations that depend on its input.

Replaying skips Pyro's handlers, the distributions' constructors and vmap, and whatever depends
on the data alone is kept as a constant. `make_fx` does the first of these, at thirty times the
cost a recorded operation.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only


class _Recorder(TorchDispatchMode):
    def __init__(self, source: Tensor) -> None:
        super().__init__()
        self.graph, self.constants = fx.Graph(), torch.nn.Module()
        # Each entry holds its tensor, so that no id is used twice.
        self.live = {id(source): (source, self.graph.placeholder("rows"))}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes seconds

    def node(self, tensor: Tensor) -> fx.Node:
        if id(tensor) in self.live:
            return self.live[id(tensor)][1]
        name = f"constant{len(self.constants._buffers)}"
        self.constants.register_buffer(name, tensor.detach())
        return self.graph.get_attr(name)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if not any(id(leaf) in self.live for leaf in tree_leaves((args, kwargs))):
            return func(*args, **kwargs)
        if func._schema.is_mutable and isinstance(args[0], Tensor) and id(args[0]) not in self.live:
            # A constant that is about to be written to needs a fresh copy at each replay.
            copy = self.graph.call_function(
                torch.ops.aten.clone.default, (self.node(args[0].clone()),)
            )
            self.live[id(args[0])] = args[0], copy
        node = self.graph.call_function(func, *tree_map_only(Tensor, self.node, (args, kwargs)))
        result = func(*args, **kwargs)
        if isinstance(result, Tensor):
            self.live[id(result)] = result, node
        elif isinstance(result, tuple | list):
            for index, item in enumerate(result):
                self.live[id(item)] = (
                    item,
                    self.graph.call_function(operator.getitem, (node, index)),
                )
        else:
            raise RuntimeError(f"{func} reads a value back, so it cannot be replayed")
        return result


def record(fn: Callable[[Tensor], Tensor], rows: Tensor) -> tuple[fx.GraphModule, int]:
    """A replay of `fn` for inputs shaped like `rows`, and the most elements it holds for a row."""
    rows = rows.detach().clone(memory_format=torch.contiguous_format)
    with torch.no_grad(), _Recorder(rows) as recorder:
        result = fn(rows)
    recorder.graph.output(recorder.node(result))
    replay = fx.GraphModule(recorder.constants, recorder.graph)
    replay.graph.eliminate_dead_code()
    replay.recompile()
    used = set(replay.graph.nodes)
    sizes = [tensor.numel() for tensor, node in recorder.live.values() if node in used]
    return replay, max(sizes, default=1) // len(rows)
