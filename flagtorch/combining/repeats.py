"""Refuse parts that hold some of the same draws, as a thinned copy or a single chain does."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, permutations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from flagtorch.combining.parts import Part
from flagtorch.errors import FlagtorchError
from flagtorch.variables.draws import Draws

SEARCHED_COLUMNS, QUERIES, NEIGHBORS = 3, 2000, 5
# A twin is a draw's copy in another part. These are limits on the distance to it, divided by the
# distance to the last of NEIGHBORS. By chance, at most NEIGHBORS * limit of the draws are so close.
RATIOS = (1e-2, 1e-3, 1e-4)
BEYOND_CHANCE = 6  # a count must exceed chance by so many times (its standard deviation + 1)
ALIKE = 0.05  # in standard deviations: the most that rounding leaves between twins, in any column
SAME_MOMENTS = 1e-5
DISTINCT = 0.99  # the share of distinct values under which draws may be rounded
RUN, STRIDES = 40, np.array([*range(1, 21), 25, 40, 50, 100])  # rows to match; thinnings to try

Held = Sequence[tuple[Tensor, Draws]]  # each part's columns, and its draws in those


def require_other_draws(
    parts: Sequence[Part], held: Held, parent: tuple[Tensor, Draws] | None
) -> None:
    """Raise if two parts, or a part and the parent, hold some of the same draws.

    Two results of flagtorch are compared only by their moments. Their histories tell them apart,
    and one seed can give them similar draws.
    """
    pairs = list(_with_same_moments(held))
    if not all(staged := [bool(part.stages) for part in parts]):
        every, staged = [*held, *([parent] if parent else [])], [*staged, True]
        twins = (*_with_twins(every), *_with_common_runs(every))
        pairs += [(i, j) for i, j in twins if not (staged[i] and staged[j])]
    for pair in pairs:
        numbers = sorted(parts[place].number for place in pair if place < len(parts))
        who = "parts {} and {}" if len(numbers) == 2 else "the parent and part {}"
        raise FlagtorchError(
            f"Data would count twice: {who.format(*numbers)} hold the same draws, all or some of "
            "them, but for rounding or their order. Leave one out. If they are chains of one run, "
            "read them together as one part."
        )


def _with_common_runs(held: Held) -> Iterator[tuple[int, int]]:
    """Yield the pairs (i, j) in which j's first rows recur in i, in order but perhaps thinned.

    Rounded draws coincide by chance, so a rounded copy shows only by the order of its rows.
    """
    series = [draws.points[:, 0].cpu().numpy() for _, draws in held]
    units = [np.median(np.diff(np.unique(own))) for own in series]
    rounded = [len(np.unique(own)) < DISTINCT * len(own) for own in series]
    for i, j in permutations(range(len(held)), 2):
        whole, run = series[i], series[j][:RUN]
        if not (rounded[i] or rounded[j]) or held[i][0][0] != held[j][0][0]:
            continue
        near = max(units[k] for k in (i, j) if rounded[k]) / 2
        if len(np.unique(run)) < RUN / 4 or run.std() < 4 * near:
            continue
        starts = np.flatnonzero(abs(whole - run[0]) <= near)
        rows = starts.repeat(len(STRIDES))
        strides = np.tile(STRIDES, len(starts))
        for value in run[1:]:
            rows = rows + strides
            same = (rows < len(whole)) & (abs(whole.take(rows, mode="clip") - value) <= near)
            rows, strides = rows[same], strides[same]
        if len(rows):
            yield i, j


def _with_same_moments(held: Held) -> Iterator[tuple[int, int]]:
    """Yield the pairs with the same columns, means and standard deviations.

    This finds a whole copy, even among draws so coarsely rounded that all have twins.
    """
    moments = [(c.tolist(), torch.stack(torch.std_mean(d.points, 0))) for c, d in held]
    for (i, a), (j, b) in combinations(enumerate(moments), 2):
        if a[0] == b[0] and ((a[1] - b[1]).abs() < SAME_MOMENTS * a[1][0]).all():
            yield i, j


def _with_twins(held: Held) -> Iterator[tuple[int, int]]:
    columns = [own.tolist() for own, _ in held]
    common = sorted(set.intersection(*map(set, columns)))
    for key in dict.fromkeys(tuple(common or own) for own in columns):
        places = [i for i, own in enumerate(columns) if set(key) <= set(own)]
        if len(places) > 1:
            samples = [held[i][1].points.cpu().numpy() for i in places]
            indices = [np.searchsorted(columns[i], key) for i in places]
            yield from ((places[i], places[j]) for i, j in _twins_among(samples, indices))


def _twins_among(samples: list[np.ndarray], columns: list[np.ndarray]) -> Iterator[tuple[int, int]]:
    """Yield the pairs of samples that have more nearly identical draws than chance allows."""
    scale = samples[0][:QUERIES, columns[0]].std(0) + np.finfo(float).tiny
    searched, rows, units = [], [], []
    for sample, own in zip(samples, columns, strict=True):
        points = sample[:, own[:SEARCHED_COLUMNS]] / scale[:SEARCHED_COLUMNS]
        rows.append(np.unique(points @ np.sqrt([2, 3, 5])[: points.shape[1]], return_index=True)[1])
        searched.append(points[rows[-1]])
        # Rounded draws meet by chance, so two count as no nearer than the unit of their rounding.
        units.append(min(np.diff(np.unique(column)).min(initial=1.0) for column in points.T))
    owner = np.repeat(np.arange(len(samples)), [len(own) for own in rows])
    row, tree = np.concatenate(rows), KDTree(np.concatenate(searched), balanced_tree=False)
    for i, points in enumerate(searched if len(row) > NEIGHBORS else ()):
        asked = np.unique(np.linspace(0, len(points) - 1, QUERIES).astype(int))
        distance, index = tree.query(points[asked], NEIGHBORS + 1)
        unit = np.minimum(units[i], np.take(units, owner[index]))
        ratio = (distance + unit) / np.maximum(distance[:, -1:], unit)
        counts = Counter[tuple[int, float]]()
        for query, near in zip(*np.nonzero((ratio < RATIOS[0]) & (owner[index] != i)), strict=True):
            j, twin = int(owner[index[query, near]]), row[index[query, near]]
            gap = samples[i][rows[i][asked[query]], columns[i]] - samples[j][twin, columns[j]]
            if (abs(gap) <= ALIKE * scale).all():
                counts.update((j, limit) for limit in RATIOS if ratio[query, near] < limit)
        for (j, limit), count in counts.items():
            chance = NEIGHBORS * limit * len(asked)
            if count > chance + BEYOND_CHANCE * (chance**0.5 + 1):
                yield i, j
