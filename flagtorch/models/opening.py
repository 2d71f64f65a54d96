"""Give a model that runs in torch other rows than it was given, without its knowing.

The model still gets the holder's own arrays, so that whatever it reads from them, such as a number
of groups, stays true. Each has a stand-in, and so has each array of rows that is computed from
them. The stand-ins take their places only where they meet a latent variable.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from flagtorch.batching.batched import forgiving, ways_to_batch, without_loop_warnings
from flagtorch.models.data import map_tensors, tensors
from flagtorch.synthetic.likelihood import Bounds, Lookup, OpenLikelihood, row_counts
from flagtorch.variables.layout import Layout

# Each site's terms, given a draw's unconstrained values and those of the observed sites.
Run = Callable[[Mapping[str, Tensor], Sequence[Tensor], torch.dtype], Sequence[Tensor]]

FEW_PAGES = 2
_FROM_OUTSIDE = {"as_tensor", "tensor", "asarray", "arange", "linspace"}


def lookups_of(function: str, args: Any) -> Iterator[tuple[int, Any]]:
    """Yield the axes of `args[0]` that a torch function picks from, each with its index."""
    if function == "index_select" and args[2:]:
        yield args[1], args[2]
    elif function == "__getitem__":
        key = [k for k in (args[1] if isinstance(args[1], tuple) else [args[1]]) if k is not None]
        for place, index in enumerate(key):
            yield place - len(key) * any(k is ... for k in key[:place]), index


class _StandIns(TorchFunctionMode):
    """Numbers the arrays of rows as the model first uses them, and puts `given` in their places."""

    def __init__(
        self,
        latent: Sequence[Tensor],
        counts: Collection[int],
        first: int,
        given: Mapping[int, Tensor],
    ) -> None:
        super().__init__()
        self.counts, self.first, self.given = counts, first, given
        # By id. The tensors are held, so that no id is used twice.
        self.latent = {id(tensor): tensor for tensor in latent}
        self.seen: dict[int, Tensor] = {}
        self.stand_ins: dict[int, Tensor] = {}
        self.slices: dict[tuple[int, range], Tensor] = {}
        self.arrays: list[Tensor] = []
        self.lookups: list[Lookup] = []

    def _meet(self, tensor: Tensor) -> None:
        if id(tensor) in self.latent or id(tensor) in self.seen:
            return
        self.seen[id(tensor)] = tensor
        if any(length in self.counts for length in tensor.shape):
            if (other := self.given.get(self.first + len(self.arrays))) is not None:
                self.stand_ins[id(tensor)] = other
            self.arrays.append(tensor)

    def _as_index(self, args: Any) -> tuple[Any, Any]:
        """Rewrite a slice that takes the rows from a longer axis, so that it picks by an index."""
        key = list(args[1]) if isinstance(args[1], tuple) else [args[1]]
        if not all(k is None or k is ... or isinstance(k, int | slice) for k in key):
            return args
        places = [place for place, k in enumerate(key) if k is not None]
        for place, (axis, part) in zip(places, lookups_of("__getitem__", args), strict=True):
            if isinstance(part, slice) and not any(isinstance(k, int) for k in key):
                length = args[0].shape[axis]
                taken = range(*part.indices(length))
                if len(taken) in self.counts and len(taken) < length:
                    if (length, taken) not in self.slices:
                        self.slices[length, taken] = torch.tensor(taken, device=args[0].device)
                    key[place] = self.slices[length, taken]
                    return args[0], tuple(key)
        return args

    def _note_lookups(self, name: str, args: Any) -> None:
        picks = [(0, args[0], args[1])] if name == "embedding" else []
        picks += [(axis, index, args[0]) for axis, index in lookups_of(name, args)]
        for axis, index, table in picks:
            if isinstance(index, Tensor) and id(index) in self.seen and index.dtype != torch.bool:
                self.lookups.append(Lookup(index, table.shape[axis]))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        args = self._as_index(args) if name == "__getitem__" else args
        used = list(tensors((args, kwargs)))
        for tensor in used:
            self._meet(tensor)
        self._note_lookups(name, args)

        def with_stand_ins() -> Any:
            others, named = map_tensors(
                lambda t: self.stand_ins.get(id(t), t), (tuple(args), kwargs)
            )
            return func(*others, **named)

        if any(id(tensor) in self.latent for tensor in used):
            result = with_stand_ins()
            written = args[0] if name == "__setitem__" else None
            self.latent |= {id(tensor): tensor for tensor in tensors((result, written))}
            return result
        result = func(*args, **kwargs)
        if used or name not in _FROM_OUTSIDE:
            fresh = [tensor for tensor in tensors(result) if id(tensor) not in self.seen]
            self.seen |= {id(tensor): tensor for tensor in fresh}
            if fresh and any(id(tensor) in self.stand_ins for tensor in used):
                # What cannot be batched, such as `unique`, stays as the holder's own rows give it.
                with suppress(RuntimeError):
                    self._pair(result, with_stand_ins())
        return result

    def _pair(self, result: Any, others: Any) -> None:
        """Keep the stand-ins of results that have rows. A mean of the rows stays the holder's."""
        for own, other in zip(tensors(result), tensors(others), strict=True):
            if own.ndim and any(own.numel() % count == 0 for count in self.counts):
                if any(length % count == 0 for length in own.shape for count in self.counts):
                    self.stand_ins[id(own)] = other


class TorchLikelihood(OpenLikelihood):
    """Opens the likelihood that `run` computes. `example` is a row of `layout`."""

    def __init__(
        self,
        run: Run,
        layout: Layout,
        example: Tensor,
        observed: Sequence[Tensor],
        outcomes: Sequence[Bounds],
    ) -> None:
        self.run, self.layout, self.observed, self.outcomes = run, layout, observed, outcomes
        # The dtype is read here: under the mode, even that would number `example` as an array.
        raw, dtype, self.way = layout.split(example, raw=True), example.dtype, 0
        self.shapes = [tuple(terms.shape) for terms in run(raw, observed, dtype)]
        self.counts = row_counts(self.shapes, observed)
        with _StandIns([*raw.values(), *observed], self.counts, len(observed), {}) as found:
            run(raw, observed, dtype)
        self.arrays, self.lookups = [*observed, *found.arrays], found.lookups

    def _page(self, row: Tensor, arrays: Mapping[int, Tensor]) -> Tensor:
        observed = [arrays.get(place, own) for place, own in enumerate(self.observed)]
        observed = [own.to(row.dtype) if own.is_floating_point() else own for own in observed]

        def run(row: Tensor) -> Tensor:
            raw, dtype = self.layout.split(row, raw=True), row.dtype
            with _StandIns([*raw.values(), *observed], self.counts, len(observed), arrays):
                sites = self.run(raw, observed, dtype)
            flat = [terms.flatten() for terms in sites]
            return torch.cat(flat) if flat[1:] else flat[0]

        return forgiving(ways_to_batch(run)[self.way])(row)

    def _pages(self, shared: bool, rows: Tensor, arrays: Mapping[int, Tensor]) -> Tensor:
        """Run a few pages in turn, so that a product with their inputs stays one of matrices."""
        count = len(next(iter(arrays.values())))
        pages, size = (
            torch.func.vmap(self._page, (None if shared else 0, 0)),
            1 if count <= FEW_PAGES else count,
        )
        parts = [
            pages(rows if shared else rows[part], {p: own[part] for p, own in arrays.items()})
            for part in (slice(first, first + size) for first in range(0, count, size))
        ]
        return torch.cat(parts) if parts[1:] else parts[0]

    def terms(self, position: Tensor, arrays: Mapping[int, Tensor]) -> Tensor:
        shared_rows, shared_arrays = position.shape[1] == 1, len(next(iter(arrays.values()))) == 1
        pages = partial(self._pages, shared_rows)
        draws = torch.func.vmap(pages, (0, None if shared_arrays else 0))
        given = {place: values[0] if shared_arrays else values for place, values in arrays.items()}
        first = self.way
        while True:
            try:
                with without_loop_warnings():
                    return draws(position[:, 0] if shared_rows else position, given)
            except RuntimeError:
                self.way += 1
                if self.way == len(ways_to_batch(abs)):
                    self.way = first
                    raise
