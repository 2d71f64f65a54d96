"""Made-up arguments for a model that was given no data, since only its prior is wanted."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, product

import torch
from torch import Tensor

Shapes = Mapping[str, tuple[int, ...]]

ROWS = 3
MOST_TRIALS = 60


def guesses(arguments: Sequence[str], lengths: Iterable[int]) -> Iterator[Shapes]:
    """Yield candidate shapes for the model's arguments, the simplest first.

    All arguments are first taken to be vectors. Then more and more of them are matrices, whose
    widths come from `lengths`, the lengths of the variables' axes. A length of 0 stands for the
    number of rows, which is free.
    """
    lengths = sorted(set(lengths))
    yield dict.fromkeys(arguments, (0,))
    yield from (dict.fromkeys(arguments, (length,)) for length in lengths)
    each = [(0,), *((0, length) for length in lengths)]
    every = sorted(
        islice(product(each, repeat=len(arguments)), 1, 10**4), key=lambda s: len(sum(s, ()))
    )
    yield from (dict(zip(arguments, shapes, strict=True)) for shapes in every[:MOST_TRIALS])


def blank(shapes: Shapes, value: int) -> dict[str, Tensor]:
    """Return arguments of these shapes, filled with the whole number `value`.

    Whole numbers serve as indices too. A larger `value` also gives more rows.
    """
    return {
        name: torch.full([length or ROWS + value for length in shape], value, device="cpu")
        for name, shape in shapes.items()
    }
