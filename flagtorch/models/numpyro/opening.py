"""A NumPyro model's likelihood, as a function of its data too."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from flagtorch.models.data import as_arrays
from flagtorch.models.foreign.bridge import Outside
from flagtorch.models.numpyro.compiled import for_jax
from flagtorch.models.torch_tools import flat, unflat
from flagtorch.synthetic.likelihood import Bounds, Lookup, OpenLikelihood, row_counts
from flagtorch.variables.layout import Layout

# Each site's terms, given a draw's unconstrained values and those of the observed sites.
Run = Callable[[Mapping[str, Any], Sequence[Any]], Sequence[Any]]


class _Trace:
    """The model's computation in one precision, with its slices of rows cut out of it.

    Each such slice's result is then an input, which is picked from the slice's operand by an index.
    """

    def __init__(
        self, run: Run, columns: Mapping[str, np.ndarray], observed: Sequence[np.ndarray]
    ) -> None:
        self.columns, self.observed = columns, [jnp.asarray(values.copy()) for values in observed]
        raw = [jnp.zeros(own.shape) for own in columns.values()]
        traced = jax.make_jaxpr(lambda raw, seen: run(dict(zip(columns, raw, strict=True)), seen))
        closed = traced(raw, self.observed)
        self.whole, self.constants = closed.jaxpr, [jnp.asarray(own) for own in closed.consts]
        self.shapes = [tuple(variable.aval.shape) for variable in self.whole.outvars]
        counts = row_counts(self.shapes, observed)
        self.of_rows = [i for i, own in enumerate(self.constants) if counts & set(own.shape)]
        self.slices = [
            (eqn, axis, taken)
            for eqn in self.whole.eqns
            if eqn.primitive.name == "slice" and len(cuts := _cuts(eqn)) == 1
            for axis, taken in cuts
            if len(taken) in counts
        ]
        self.indices = list(
            dict.fromkeys((e.invars[0].aval.shape[a], t) for e, a, t in self.slices)
        )
        self.arrays = [
            *self.observed,
            *(self.constants[place] for place in self.of_rows),
            *(jnp.asarray(np.array(taken)) for _, taken in self.indices),
        ]

    def _part(self, **changes: Any) -> Any:
        return self.whole.replace(debug_info=self.whole.debug_info.with_unknown_names(), **changes)

    def _raw(self, row: Any) -> list[Any]:
        return [row[own.flatten()].reshape(own.shape) for own in self.columns.values()]

    def terms(self, row: Any, given: Mapping[int, Any]) -> Any:
        arrays = [jnp.asarray(given.get(i, own), own.dtype) for i, own in enumerate(self.arrays)]
        sites, constants = len(self.observed), list(self.constants)
        for place, values in zip(self.of_rows, arrays[sites:], strict=False):
            constants[place] = values
        inputs, indices = [*self._raw(row), *arrays[:sites]], arrays[sites + len(self.of_rows) :]
        operands = self._part(outvars=[eqn.invars[0] for eqn, *_ in self.slices])
        for (_, axis, taken), table in zip(
            self.slices, jax.core.eval_jaxpr(operands, constants, *inputs), strict=True
        ):
            index = indices[self.indices.index((table.shape[axis], taken))]
            inputs.append(jnp.take(table, index, axis, mode="clip"))
        cut = [eqn for eqn, *_ in self.slices]
        rest = self._part(
            invars=[*self.whole.invars, *(eqn.outvars[0] for eqn in cut)],
            eqns=[eqn for eqn in self.whole.eqns if not any(eqn is other for other in cut)],
        )
        return jnp.concatenate([t.ravel() for t in jax.core.eval_jaxpr(rest, constants, *inputs)])

    def lookups(self, row: Any) -> list[tuple[np.ndarray, int]]:
        picks = [eqn for eqn in self.whole.eqns if eqn.primitive.name == "gather"]
        part = self._part(outvars=[pick.invars[1] for pick in picks])
        found = jax.jit(partial(jax.core.eval_jaxpr, part))(
            self.constants, *self._raw(row), *self.observed
        )
        return [(np.array(taken), length) for length, taken in self.indices] + [
            (np.array(index)[..., place], pick.invars[0].aval.shape[axis])
            for pick, index in zip(picks, found, strict=True)
            for place, axis in enumerate(pick.params["dimension_numbers"].start_index_map)
        ]


def _cuts(eqn: Any) -> list[tuple[int, range]]:
    """Return the axes that a slice shortens, each with the elements that it takes."""
    shape, given = eqn.invars[0].aval.shape, eqn.params
    steps = given["strides"] or [1] * len(shape)
    each = map(range, given["start_indices"], given["limit_indices"], steps)
    return [(axis, taken) for axis, taken in enumerate(each) if len(taken) < shape[axis]]


class JaxLikelihood(OpenLikelihood):
    """Opens the likelihood that `run` computes. `example` is a row of `layout`."""

    def __init__(
        self,
        run: Run,
        layout: Layout,
        example: Tensor,
        observed: Sequence[np.ndarray],
        outcomes: Sequence[Bounds],
    ) -> None:
        columns = layout.split(torch.arange(layout.width, device=example.device), raw=True)
        self.traced = partial(_Trace, run, as_arrays(columns), observed)
        self.outcomes, self.device = outcomes, example.device
        self.traces: dict[torch.dtype, _Trace] = {}
        self.operators: dict[tuple, Outside] = {}
        with jax.enable_x64(True):
            trace = self._trace(torch.float64)
            self.shapes, self.arrays = trace.shapes, [self._tensor(own) for own in trace.arrays]
            found = trace.lookups(example.cpu().numpy())
        self.lookups = [Lookup(self._tensor(index), length) for index, length in found]

    def _tensor(self, values: Any) -> Tensor:
        tensor = torch.tensor(np.array(values), device=self.device)
        if tensor.dtype == torch.bool:
            return tensor
        return tensor.double() if tensor.is_floating_point() else tensor.long()

    def _trace(self, dtype: torch.dtype) -> _Trace:
        if dtype not in self.traces:
            self.traces[dtype] = self.traced()
        return self.traces[dtype]

    def terms(self, position: Tensor, arrays: Mapping[int, Tensor]) -> Tensor:
        """Pack all the arguments into one row, for one operator that a tape can record."""
        parts = [position, *arrays.values()]
        key: Any = position.dtype, tuple(arrays), *(tuple(part.shape) for part in parts)
        if key not in self.operators:
            self.operators[key] = self._operator(*key)
        found = self.operators[key](flat(parts, position.dtype)[None])
        return found.view(len(position), -1, sum(map(math.prod, self.shapes)))

    def _operator(self, dtype: torch.dtype, places: Sequence[int], *shapes: Any) -> Outside:
        shared_rows, shared_arrays = shapes[0][1] == 1, shapes[1][0] == 1

        def terms(packed: Any) -> Any:
            position, *arrays = unflat(packed, shapes)
            given = {p: a[0] if shared_arrays else a for p, a in zip(places, arrays, strict=True)}
            pages = jax.vmap(self._trace(dtype).terms, (None if shared_rows else 0, 0))
            draws = jax.vmap(pages, (0, None if shared_arrays else 0))
            return draws(position[:, 0] if shared_rows else position, given).ravel()

        def gradient(both: Any) -> Any:
            packed, slope = jnp.split(both, [sum(map(math.prod, shapes))])
            return jax.vjp(terms, packed)[1](slope)[0]

        def on_tensors(function: Any, rows: Tensor) -> Tensor:
            shared = rows.is_cuda and jax.default_backend() == "gpu"
            with jax.enable_x64(dtype == torch.float64):
                self._trace(dtype)
                packed = for_jax((rows if shared else rows.cpu())[0])
                return torch.from_dlpack(function(packed))[None]

        return Outside(*(partial(on_tensors, jax.jit(f)) for f in (terms, gradient)))
