"""A JAX function of one draw, under `jit` and `vmap`, as a function of torch's tensors.

Its data are arguments of the compiled code, so a model is compiled once for data of one shape.
Double precision is switched on for the calls alone.
"""

import hashlib
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.interpreters.partial_eval import dce_jaxpr_consts
from torch import Tensor

from flagtorch.batching.batched import Batched
from flagtorch.models.foreign.bridge import Outside
from flagtorch.models.torch_tools import flat, unflat
from flagtorch.numerics import devices

MOST_KEPT = 256  # jitted functions
# The rows of a chunk. Each size is compiled, so smaller batches are padded to it.
MOST_ROWS, MOST_GPU_ROWS = 1024, 4096
# Small batches get a chunk SMALLER times smaller, compiled separately, if the largest array of a
# full chunk has at least WORTH_SMALLER elements.
SMALLER, WORTH_SMALLER = 16, 2**16

Shapes = Mapping[str, tuple[int, ...]]

_kept: OrderedDict[Hashable, Any] = OrderedDict()


def _keep(key: Hashable, make: Callable[[], Any]) -> Any:
    _kept[key] = _kept.pop(key, None) or make()
    if len(_kept) > MOST_KEPT:
        _kept.popitem(last=False)
    return _kept[key]


def for_jax(tensor: Tensor) -> Any:
    """Convert a jitted function's argument. On the host, JAX takes a NumPy array fastest."""
    return tensor.numpy() if tensor.is_cpu else jax.dlpack.from_dlpack(tensor.clone())


def _largest(jaxpr: Any) -> int:
    sizes = (math.prod(getattr(v.aval, "shape", ())) for eqn in jaxpr.eqns for v in eqn.outvars)
    given = jax.tree.leaves([list(eqn.params.values()) for eqn in jaxpr.eqns])
    return max([1, *sizes, *(_largest(inner) for inner in given if hasattr(inner, "eqns"))])


class Traced:
    """A JAX trace of `function`, which takes arrays of `shapes` by name and returns a dict."""

    def __init__(
        self,
        function: Callable[[dict[str, Any]], Mapping[Any, Any]],
        shapes: Shapes,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.shapes, self.dtype, self.results = shapes, dtype, dict[Any, Any]()
        shared = device.type == "cuda" and jax.default_backend() == "gpu"
        self.device = device if shared else torch.device("cpu")

        def of_row(row: Any) -> list[Any]:
            found = function(dict(zip(shapes, unflat(row, shapes.values()), strict=True)))
            arrays = [jnp.asarray(each) for each in found.values()]
            self.results = {key: jax.typeof(each) for key, each in zip(found, arrays, strict=True)}
            return arrays

        with self.precision():
            width = sum(map(math.prod, shapes.values()))
            self.row = jax.ShapeDtypeStruct((width,), jnp.result_type(float))
            closed = jax.make_jaxpr(of_row)(self.row)
            home = jax.devices("gpu")[device.index or 0] if shared else jax.devices("cpu")[0]
            self.jaxpr, self.constants = closed.jaxpr, jax.device_put(closed.consts, home)
        self.work = _largest(self.jaxpr)

    def precision(self) -> Any:
        return jax.enable_x64(self.dtype == torch.float64)

    @cached_property
    def identity(self) -> Hashable:
        """A cache key that is equal for traces of the same code.

        A trace with a callback gets a unique key, since its code does not show what that does.
        """
        whole = jax.jit(partial(jax.core.eval_jaxpr, self.jaxpr))
        with self.precision():
            text = whole.lower(self.constants, self.row).as_text()
        used = str([variable.aval for variable in self.jaxpr.constvars])
        return object() if "callback" in text else hashlib.sha256((used + text).encode()).digest()

    def bad_index(self, inputs: Mapping[str, Tensor]) -> tuple[int, int] | None:
        """Return an index that is out of range and its axis's length, or None. Loops are skipped.

        checkify would do, but it objects to what JAX's own functions index on purpose.
        """
        plain = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS  # as x[index] has it
        picks = [
            e for e in self.jaxpr.eqns if e.primitive.name == "gather" and e.params["mode"] == plain
        ]
        if not picks:
            return None
        jitted = self._intermediates("indices", [pick.invars[1] for pick in picks])
        with self.precision():
            row = flat((inputs[name] for name in self.shapes), self.dtype).cpu().numpy()
            found = map(np.asarray, jitted(self.constants, row))
        for pick, index in zip(picks, found, strict=True):
            for place, axis in enumerate(pick.params["dimension_numbers"].start_index_map):
                own, length = index[..., place], pick.invars[0].aval.shape[axis]
                if len(outside := own[(own < 0) | (own >= length)]):
                    return int(outside[0]), length
        return None

    def constants_behind(self, key: Any) -> list[np.ndarray]:
        """Return the data behind the result `key`, and any differences and quotients of those."""
        used = dce_jaxpr_consts(self.jaxpr, [own == key for own in self.results])[1]
        found = [constant for constant, own in zip(self.constants, used, strict=True) if own]
        behind = {v for v, own in zip(self.jaxpr.constvars, used, strict=True) if own}
        rescaled = []
        for eqn in self.jaxpr.eqns:
            given = [v for v in eqn.invars if not hasattr(v, "val")]  # literals have one
            if given and all(v in behind for v in given):
                behind.update(eqn.outvars)
                if eqn.primitive.name in ("sub", "div") and len(given) == 2:
                    rescaled += eqn.outvars
        if rescaled:
            with self.precision():
                row = np.zeros(self.row.shape, self.row.dtype)
                found += self._intermediates(key, rescaled)(self.constants, row)
        return list(map(np.asarray, found))

    def _intermediates(self, name: Hashable, variables: list[Any]) -> Any:
        """Compile a function of the constants and a row that returns these traced variables."""
        info = self.jaxpr.debug_info.with_unknown_names()
        part = self.jaxpr.replace(outvars=variables, debug_info=info)
        return _keep((self.identity, name), lambda: jax.jit(partial(jax.core.eval_jaxpr, part)))

    def function(self, keys: Sequence[Any]) -> Callable[[Mapping[str, Tensor]], list[Tensor]]:
        """Return a torch function of one draw for `keys`, which supports vmap and autograd."""
        outside = Outside(Chunks(self, keys, False), Chunks(self, keys, True))
        shapes = [self.results[key].shape for key in keys]
        return lambda inputs: unflat(
            outside(flat((inputs[name] for name in self.shapes), self.dtype)), shapes
        )


def _jitted(jaxpr: Any, places: tuple[int, ...], backward: bool) -> Any:
    def results(constants: list[Any], row: Any) -> Any:
        found = jax.core.eval_jaxpr(jaxpr, constants, row)
        return jnp.concatenate([jnp.ravel(found[place]).astype(row.dtype) for place in places])

    def gradient(constants: list[Any], both: Any) -> Any:
        row, slope = jnp.split(both, [jaxpr.invars[0].aval.size])
        return jax.vjp(lambda own: results(constants, own), row)[1](slope)[0]

    return jax.jit(jax.vmap(gradient if backward else results, (None, 0)))


class Chunks:
    """Evaluates some results of `traced`, or their gradient if `backward`, in chunks of rows."""

    def __init__(self, traced: Traced, keys: Sequence[Any], backward: bool) -> None:
        self.traced, self.backward = traced, backward
        order = {key: place for place, key in enumerate(traced.results)}
        self.places = tuple(order[key] for key in keys)

    @cached_property
    def jitted(self) -> Any:
        key = self.traced.identity, self.places, self.backward
        return _keep(key, lambda: _jitted(self.traced.jaxpr, *key[1:]))

    def __call__(self, rows: Tensor) -> Tensor:
        rows, count = rows.to(self.traced.device, self.traced.dtype), len(rows)
        most = MOST_ROWS if devices.on_host(rows.device) else MOST_GPU_ROWS
        size = min(Batched.rows_for(self.traced.work, rows, rows.element_size()), most)
        if count <= size // 4 and size * self.traced.work >= WORTH_SMALLER:
            size = max(size // SMALLER, 1)
        rows = torch.cat([rows, rows[:1].expand(-count % size, -1)])
        try:
            with self.traced.precision():
                parts = map(for_jax, rows.split(size))
                found = [self.jitted(self.traced.constants, part) for part in parts]
        except (ValueError, NotImplementedError, TypeError) as error:
            if self.backward:
                raise RuntimeError(f"JAX gives no gradient: {error}") from error
            raise
        return torch.cat([torch.from_dlpack(part) for part in found])[:count]
