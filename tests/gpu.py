"""Run stages on the CPU by the code path that a GPU takes, and count what a GPU would wait for."""

from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import wraps

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import flagtorch
from flagtorch.batching import cuda
from flagtorch.batching.watch import reads_back, tensors_in, uncompiled
from flagtorch.numerics import devices


class Graph(TorchDispatchMode):
    """Behaves as a CUDA graph does: it repeats the kernels on the same memory, and no Python."""

    replaying = False

    def __init__(self, work, device):
        super().__init__()
        self.kernels = []
        work()
        with uncompiled(), self:
            work()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert not reads_back(func, args), f"{func} would spoil a capture"
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.kernels.append((func, args, kwargs or {}, result))
        return result

    def __call__(self):
        Graph.replaying = True
        for func, args, kwargs, result in self.kernels:
            fresh = func(*args, **kwargs)
            if not func._schema.is_mutable:
                for old, new in zip(tensors_in(result), tensors_in(fresh), strict=True):
                    old.data.copy_(new)
        Graph.replaying = False

    def close(self):
        self.kernels = None


def as_on_a_gpu(patch):
    patch.setattr(devices, "on_host", lambda device: False)
    patch.setattr(cuda, "waits", lambda: nullcontext([]))
    patch.setattr(cuda, "Graph", Graph)


def move_stages(patch, device):
    """Run each stage that names no device on this one, and bring its result back."""

    def moved(stage):
        def run(*args, **options):
            if options.get("device") is not None:
                return stage(*args, **options)
            return stage(*args, **options | {"device": device}).to("cpu")

        return wraps(stage)(run)

    for name in ("fit", "update", "combine"):
        patch.setattr(flagtorch, name, moved(getattr(flagtorch, name)))


class _Operations(TorchDispatchMode):
    def __init__(self, seen):
        super().__init__()
        self.seen = seen

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not Graph.replaying:
            self.seen["operations"] += not func.is_view
            self.seen["reads"] += reads_back(func, args)
        return func(*args, **(kwargs or {}))


class _Lists(TorchFunctionMode):
    def __init__(self, seen):
        super().__init__()
        self.seen = seen

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.seen["reads"] += func in (torch.Tensor.tolist, torch.Tensor.numpy)
        return func(*args, **(kwargs or {}))


@contextmanager
def counted():
    """Count the "operations" that Python launches, without views, and the host's "reads"."""
    with _Operations(seen := Counter()), _Lists(seen):
        yield seen
