"""Find the few columns of a density that all others hang on, from its gradient alone."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg

STEP = 0.05  # standard deviations; large beside the rounding of single precision
# Times 1 / sqrt(d). Ignoring all partial correlations below it moves no column by more than this.
WEAK_LINK = 0.1
LARGEST_BLOCK = 6  # columns of one group, such as a varying intercept and slopes
MOST_SHARED, LEAST_BLOCKS = 32, 3
POINTS_A_COLUMN = 3  # for a covariance that is worth inverting
DENSE_ENERGY = 0.03  # the sum of a column's squared partial correlations with its unlinked peers


@dataclass(frozen=True, kw_only=True)
class Pattern:
    """Given the shared columns, the others fall into small independent blocks."""

    shared: Tensor
    groups: Tensor
    blocks: Tensor  # [blocks, largest]: places in `groups`, padded with -1

    @classmethod
    def of_any_size(cls, links: Tensor, shared: Tensor | None = None) -> "Pattern | None":
        """Also find a hierarchy of so few groups that it would pass for a single block."""
        found = cls.of(links, shared)
        if len(links) > 2 * LARGEST_BLOCK or (found and len(found.blocks) >= LEAST_BLOCKS):
            return found
        single = cls.of(links, shared, largest=1)
        return single if single and len(single.blocks) >= LEAST_BLOCKS else found

    @classmethod
    def of(
        cls, links: Tensor, shared: Tensor | None = None, largest: int = LARGEST_BLOCK
    ) -> "Pattern | None":
        """From a symmetric mask of linked columns, and a mask of those known to be shared."""
        from scipy.sparse.csgraph import connected_components

        links = links.clone().fill_diagonal_(False)
        shared = torch.zeros_like(links[0]) if shared is None else shared.clone()
        degrees = links[:, ~shared].sum(1)
        while (degrees := degrees.masked_fill(shared, 0)).max() >= largest:
            if shared.sum() >= MOST_SHARED:
                return None
            shared[column := int(degrees.argmax())] = True
            degrees = degrees - links[column].long()
        groups = (~shared).nonzero()[:, 0]
        if len(groups) <= shared.sum():
            return None
        found = connected_components(links[groups][:, groups].cpu().numpy(), directed=False)[1]
        block, order = torch.as_tensor(found, device=links.device).long().sort(stable=True)
        sizes = torch.bincount(block)
        if sizes.max() > LARGEST_BLOCK:
            return None
        blocks = groups.new_full((len(sizes), int(sizes.max())), -1)
        place = torch.arange(len(block), device=links.device) - (sizes.cumsum(0) - sizes)[block]
        blocks[block, place] = order
        return cls(shared=shared.nonzero()[:, 0], groups=groups, blocks=blocks)

    def by_column(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """A matrix for each block, as each group column's row: its places, and its entries."""
        real = self.blocks >= 0
        order = self.blocks[real].argsort()
        places = self.blocks[:, None, :].expand_as(matrices)[real][order]
        return places.clamp(min=0), matrices[real][order] * (places >= 0)


def curvature(gradient: Callable[[Tensor], Tensor], point: Tensor, deviation: Tensor) -> Tensor:
    """Minus the Hessian at a point, by differences of the gradient."""
    steps = STEP * deviation
    found = gradient(torch.cat([point[None], point + steps.diag()]))
    matrix = ((found[0] - found[1:]) / steps[:, None]).nan_to_num(0.0, 0.0, 0.0)
    return (matrix + matrix.T) / 2


def links_of(precision: Tensor, deviation: Tensor) -> Tensor:
    """Which pairs have a partial correlation that counts. A flat column goes by `deviation`."""
    scale = torch.maximum(precision.diag().abs().sqrt(), 1 / deviation)
    return precision.abs() > WEAK_LINK / len(scale) ** 0.5 * scale * scale[:, None]


def is_dense(points: Tensor) -> bool:
    """Whether even the least linked half of the columns are linked to each other, beyond noise.

    A quick look, by the partial correlations in two halves of the points. A median skips blocks.
    """
    if len(points) < 2 * POINTS_A_COLUMN * (dim := points.shape[1]):
        return False
    first, second = (linalg.cholesky(linalg.moments(half)[1]) for half in points.chunk(2))
    rows = [torch.nn.functional.normalize(linalg.invert_lower(f), dim=0) for f in (first, second)]
    first, second = (row.T @ row for row in rows)
    loose = (first * second).sum(1).argsort()[: dim // 2 + 1]
    i, j = loose[torch.triu_indices(len(loose), len(loose), 1, device=points.device)]
    both, noise = (
        float(((first + sign * second)[i, j] / 2).square().median()) / linalg.CHI_SQUARE_MEDIAN
        for sign in (1, -1)
    )
    return both - noise > max(noise, DENSE_ENERGY / dim)
