"""What synthetic rows need of a model: its likelihood as a function of its data, too."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics.random import Random


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    discrete: bool = False


class Lookup(NamedTuple):
    """An array by which the model picks from an axis of that length."""

    values: Tensor
    length: int


class OpenLikelihood(ABC):
    """A model's log likelihood terms, with other values in the place of the holder's arrays.

    The other values have the holder's own shapes, so the model need not allow for more or fewer
    rows. One set of them is a *page*, and many pages are evaluated together.
    """

    # First each observed site's value. Then every array that has an axis as long as one of theirs,
    # and an index in the place of each slice that takes so many elements from a longer axis.
    arrays: Sequence[Tensor]
    outcomes: Sequence[Bounds]  # of each observed site, as far as the language tells
    shapes: Sequence[tuple[int, ...]]  # of each site's terms
    lookups: Sequence[Lookup]
    frozen: Collection[int] = ()  # the places of arrays that must stay as the holder has them

    @abstractmethod
    def terms(self, position: Tensor, arrays: Mapping[int, Tensor]) -> Tensor:
        """Return every site's terms side by side, as [draws, pages, terms].

        `position` is [draws, pages or 1, the model's columns], and sets the precision. `arrays`
        are [draws or 1, pages, ...], by their places in `self.arrays`; the others stay as they
        are. Torch can differentiate the result by both.
        """

    @property
    def observations(self) -> int:
        """Count those of a page. A term has several if local variables are integrated out of it."""
        return sum(map(math.prod, self.shapes))

    @property
    def cost(self) -> int:
        """Count the observations that are evaluated for one page."""
        return self.observations

    def given_locals(self, position: Tensor, rng: Random) -> tuple["OpenLikelihood", Tensor]:
        """Draw each page's integrated variables from their prior, and add them to `position`.

        Return that with the likelihood given them, which has a term for each observation.
        """
        return self, position


def row_counts(shapes: Sequence[Sequence[int]], observed: Sequence[Any]) -> set[int]:
    """Return the lengths that an axis of rows may have, given the sites' terms and values."""
    lengths = {n for shape in (*shapes, *(own.shape[:1] for own in observed)) for n in shape}
    return lengths - {0, 1} or lengths - {0}


@dataclass(frozen=True, kw_only=True, eq=False)
class Template:
    """A holder's model and data, as a pattern for rows that other holders may have had."""

    likelihood: OpenLikelihood
    # [turns, the model's columns]: where each lies among the inherited columns and then `fillers`.
    # In successive turns, groups that the model lacks take the places of its own.
    places: Tensor
    fillers: Tensor  # typical values of the columns that are not inherited
    continuous: int  # so many of those, which come first, may be learned

    def positions(self, theta: Tensor, fillers: Tensor, pages: int) -> Tensor:
        """Arrange inherited columns as the model takes them: [draws, pages or 1, its columns].

        `fillers` is [draws or 1, columns].
        """
        whole = (
            torch.cat([theta, fillers.expand(len(theta), -1)], 1) if len(self.fillers) else theta
        )
        if self._in_order:
            return whole[:, None]
        turns = len(self.places)
        places = self.places.repeat(pages // turns if turns > 1 else 1, 1)
        return whole.index_select(1, places.flatten()).view(len(theta), *places.shape)

    @cached_property
    def _in_order(self) -> bool:
        """Whether the model takes just the inherited columns, as they are."""
        in_order = torch.arange(self.places.shape[1], device=self.places.device)[None]
        return not len(self.fillers) and self.places.equal(in_order)
