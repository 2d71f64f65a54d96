"""Approximate nearest-neighbour search in torch, in a few large operations of fixed shapes.

Splits at the median, as in a k-d tree, cut the points into cells of equal size. Each cell's points
are compared with those of the cells whose centres are nearest to its own.
"""

import torch
from torch import Tensor

CELL_SIZE = 256  # points, at most
PROBES = 16  # cells that are searched for each, its own included
MOST_DISTANCES = 2**27  # at a time


def exact_search(points: Tensor, count: int) -> Tensor:
    """Return the indices of each point's `count` nearest, itself included."""
    norms = points.square().sum(1)
    parts = points.split(max(1, MOST_DISTANCES // 2 // len(points)))
    distances = (torch.addmm(norms, part, points.T, alpha=-2) for part in parts)
    return torch.cat([d.topk(count, largest=False).indices.int() for d in distances])


def cell_search(points: Tensor, count: int) -> Tensor:
    """Return the indices of each point's approximate `count` nearest, itself included."""
    cells = _cells(points, max(CELL_SIZE, count))
    if len(cells) <= PROBES:
        return exact_search(points, count)
    members = points[cells % len(points)]
    centres = members.mean(1)
    # Among copies a cell need not be the nearest to itself, so it is put first by hand.
    own, near = (
        torch.arange(len(cells), device=points.device)[:, None],
        exact_search(centres, PROBES),
    )
    near = torch.cat([own, near[:, 1:].where(near[:, 1:] != own, near[:, :1])], 1)
    found, size = [], max(1, MOST_DISTANCES // (PROBES * cells.shape[1] ** 2))
    for rows, centre, probed in zip(
        *(part.split(size) for part in (members, centres, near)), strict=True
    ):
        options, origin = cells[probed].flatten(1), centre[:, None]  # it keeps float32 precise
        others = members[probed].flatten(1, 2) - origin
        norms = others.square().sum(2).masked_fill(options >= len(points), torch.inf)
        distances = torch.baddbmm(norms[:, None], rows - origin, others.mT, alpha=-2)
        nearest = distances.topk(count, largest=False).indices
        found.append(options.int().gather(1, nearest.flatten(1)).view(-1, count))
    return torch.cat(found)[cells.flatten().argsort()[: len(points)]]


def _cells(points: Tensor, most: int) -> Tensor:
    """Return the indices of each cell's points, as a row.

    The few indices from len(points) on are padding. They stand for copies of the first points.
    """
    levels = ((len(points) - 1) // most).bit_length()
    cells = torch.arange(-(-len(points) >> levels) << levels, device=points.device)[None]
    for _ in range(levels):
        members = points[cells % len(points)]
        widest = members.var(1).argmax(1)[:, None, None].expand(*cells.shape, 1)
        order = members.gather(2, widest)[..., 0].argsort(dim=1, stable=True)
        cells = cells.gather(1, order).view(2 * len(cells), -1)
    return cells
