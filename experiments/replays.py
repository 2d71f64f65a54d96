"""torch's own ways to replay a model, put in the place of flagtorch's tape and arena."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from flagtorch.batching import batched
from flagtorch.batching.tape import Tape

Function = Callable[[Tensor], Tensor]


class Replay:
    """Any function in a tape's place. It gets the tape's chunks, and its single precision."""

    def __init__(self, function: Function, mapped: Function, rows: Tensor) -> None:
        self.function = function
        if len(rows) == batched.PROBES:
            tape = Tape(mapped, rows)
            self.width, self.recorded_width = tape.width, tape.recorded_width
            self.operations = tape.operations

    def __call__(self, rows: Tensor) -> Tensor:
        return self.function(rows)


def traced(mapped: Function, rows: Tensor) -> Function:
    """A graph from make_fx, with dead code dropped and work on the data alone done once."""
    module = make_fx(mapped)(rows.clone())
    graph, known = module.graph, {}
    graph.eliminate_dead_code()
    for node in graph.nodes:
        if node.op == "get_attr":
            known[node] = getattr(module, node.target)
        elif node.op == "call_function" and all(n in known for n in node.all_input_nodes):
            args, kwargs = torch.fx.map_arg((node.args, node.kwargs), known.get)
            known[node] = node.target(*args, **kwargs)
    for number, (node, value) in enumerate(list(known.items())):
        if torch.is_tensor(value) and any(user not in known for user in node.users):
            module.register_buffer(f"constant{number}", value)
            with graph.inserting_before(node):
                node.replace_all_uses_with(graph.get_attr(f"constant{number}"))
    graph.eliminate_dead_code()
    module.recompile()
    return module.forward


def exported(mapped: Function, rows: Tensor) -> Function:
    class Module(torch.nn.Module):
        def forward(self, rows: Tensor) -> Tensor:
            return mapped(rows)

    return torch.export.export(Module(), (rows.clone(),), strict=False).module()


RECORDERS = {"make_fx": traced, "torch.export": exported, "vmap": lambda mapped, rows: mapped}
WAYS = ("tape and arena", "tape", *RECORDERS)


def batching_by(way: str) -> AbstractContextManager[Any]:
    if way == WAYS[0]:
        return nullcontext()
    changes: dict[str, Any] = {"quickest_replay": lambda tape, rows, expected: tape}
    if way in RECORDERS:
        changes["record"] = lambda mapped, rows: Replay(RECORDERS[way](mapped, rows), mapped, rows)
    return mock.patch.multiple(batched, **changes)
