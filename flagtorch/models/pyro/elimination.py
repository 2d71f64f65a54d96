"""Variable elimination on Pyro's packed tensors, whose axes are named by `_pyro_dims`.

Pyro's own ring multiplies small matrices, with functions that vmap refuses. This one adds and takes
`logsumexp`, and keeps what it needs to draw the eliminated variables afterwards.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import torch
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from torch import Tensor

Packed = Any  # a tensor with `_pyro_dims`


def named(tensor: Tensor, dims: str) -> Packed:
    tensor._pyro_dims = dims  # type: ignore[attr-defined]
    return tensor


def _add(a: Packed, b: Packed) -> Packed:
    a, b = packed.broadcast_all(a, b)
    return named(a + b, a._pyro_dims)


def at(term: Packed, indices: Mapping[str, Packed]) -> Packed:
    """Index `term` by `indices`, along each of its axes that they name."""
    for dim in [dim for dim in term._pyro_dims if dim in indices]:
        term = packed.gather(term, indices[dim], dim)
    return term


class Elimination(LogRing):
    """Sums out later variables first, which is the backward algorithm on a chain or a tree."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[tuple[str, Packed]] = []  # a variable, and all the terms that had it

    def sumproduct(self, terms: Iterable[Packed], dims: Iterable[str]) -> Packed:
        dims, buckets = set(dims), defaultdict(list)

        def put(term: Packed) -> None:
            buckets[max(dims.intersection(term._pyro_dims), default="")].append(term)

        def joined(dim: str) -> Packed:
            return reduce(_add, sorted(buckets.pop(dim), key=lambda term: term.numel()))

        for term in terms:
            put(term)
        for dim in sorted(dims, reverse=True):
            if dim in buckets:
                self.steps.append((dim, term := joined(dim)))
                own = term._pyro_dims
                put(named(term.logsumexp(own.index(dim)), own.replace(dim, "")))
        return joined("")

    def total(self, terms: Iterable[tuple[frozenset[str], Packed]], dims: set[str]) -> Tensor:
        """Return the log of the sum over `dims` of the product of terms, each in its plates."""
        tree: OrderedDict[frozenset[str], list[Packed]] = OrderedDict()
        for plates, term in terms:
            tree.setdefault(plates, []).append(term)
        parts = contract_tensor_tree(tree, dims, ring=self).values()
        return reduce(torch.add, [term.sum() for part in parts for term in part])

    def draw(self) -> dict[str, Packed]:
        """After `total`, draw the variables' indices jointly, by the Gumbel-max trick."""
        drawn: dict[str, Packed] = {}
        for dim, term in reversed(self.steps):
            logits = at(term, drawn)
            own, noisy = logits._pyro_dims, logits - (-torch.rand_like(logits).log()).log()
            drawn[dim] = named(noisy.argmax(own.index(dim)), own.replace(dim, ""))
        return drawn
