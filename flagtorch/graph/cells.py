"""Approximate nearest-neighbour search by an inverted file, a whole k-means cell at a time.

FAISS trains and assigns the cells. A cell's points are then compared, in one matrix product, with
each other and with the points whose second nearest cell it is. FAISS's own scan keeps a heap for
each query, which is slower when every point is a query.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

CELL_SIZE = 256  # points; a cell's distances then fit the cache
ADJOINING_CELLS = 24  # among which a point's second nearest is nearly always found
MOST_CELLS_A_LEVEL = 128  # assigning points to more costs more than a further level does


def cellwise_search(faiss: Any, array: np.ndarray, count: int) -> np.ndarray:
    """Return each point's approximate `count` nearest, itself included, padded with -1."""
    # Each thread takes whole cells, whose products are too small for BLAS to split again.
    threads = faiss.omp_get_max_threads()
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        members, halos = _members_and_halos(faiss, array, max(CELL_SIZE, 4 * count))
        found = np.full((len(array), count), -1, np.int32)

        def search(rows: np.ndarray, halo: np.ndarray) -> None:
            # Only a cell of many copies is this large, and any part of it serves as well.
            most = 4 * CELL_SIZE + count
            for part in np.array_split(rows, len(rows) // most + 1) if len(rows) else ():
                options = np.concatenate([part, halo[:most]])
                points = array.take(options, 0)
                nearest_few = _smallest(_distances(points[: len(part)], points), count)
                found[part, : nearest_few.shape[1]] = options.take(nearest_few)

        list(pool.map(search, members, halos))
    return found


def _members_and_halos(faiss: Any, array: np.ndarray, size: int) -> list[list[np.ndarray]]:
    """Return, for each cell, the points to which it is the nearest, and the second nearest."""
    cells = _cells(faiss, array, np.arange(len(array), dtype=np.int32), size)
    if len(cells) == 1:
        return [cells, [cells[0][:0]]]
    centroids = np.stack([array.take(rows, 0).mean(0) for rows in cells])
    adjoining = faiss.knn(centroids, centroids, min(ADJOINING_CELLS, len(cells)))[1]
    nearest = np.empty((2, len(array)), np.int32)
    for rows, others in zip(cells, adjoining, strict=True):
        distances = _distances(array.take(rows, 0), centroids[others])
        for labels in nearest:
            best = distances.argmin(1)
            labels[rows], distances[np.arange(len(rows)), best] = others[best], np.inf
    return [_grouped(labels, len(cells)) for labels in nearest]


def _cells(faiss: Any, array: np.ndarray, rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Cluster `rows` into cells of about `size`; recursively if they are many, in time n log n."""
    if (wanted := round(len(rows) / size)) < 2:
        return [rows]
    final = wanted <= MOST_CELLS_A_LEVEL
    cells = wanted if final else min(int(wanted**0.5), MOST_CELLS_A_LEVEL)
    points = array.take(rows, 0)
    points -= points[0]  # a nearby origin keeps float32 precise
    means = faiss.Kmeans(
        array.shape[1],
        cells,
        niter=4,
        seed=1,
        min_points_per_centroid=1,
        max_points_per_centroid=32,
    )
    means.train(points)
    groups = _grouped(means.index.search(points, 1)[1][:, 0], cells)
    parts = [rows[group] for group in groups if len(group)]
    if final or len(parts) == 1:
        return parts
    return [cell for part in parts for cell in _cells(faiss, array, part, size)]


def _grouped(labels: np.ndarray, groups: int) -> list[np.ndarray]:
    """Return the indices of each group's members.

    With the index in its low bits a label needs only a plain sort, which NumPy vectorises.
    """
    keys = np.sort(labels.astype(np.int64) << 32 | np.arange(len(labels)))
    return np.split(keys & (2**32 - 1), np.bincount(labels, minlength=groups).cumsum()[:-1])


def _distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return squared distances by one product, about a nearby origin that keeps float32 precise."""
    dim = rows.shape[1]
    left, right = (np.ones((dim + 2, len(points)), np.float32) for points in (rows, others))
    for padded, points, slot in ((left, rows, dim), (right, others, dim + 1)):
        centred = np.subtract(points.T, others[0, :, None], out=padded[:dim])
        np.square(centred).sum(0, out=padded[slot])
    left[:dim] *= -2
    return left.T @ right


def _smallest(distances: np.ndarray, count: int) -> np.ndarray:
    """Return the columns of each row's `count` smallest distances, in order.

    With the column in its low bits, a distance sorts as a plain integer, which NumPy vectorises.
    """
    columns = distances.shape[1]
    low = (1 << columns.bit_length()) - 1
    keys = distances.view(np.int32)
    keys &= ~low
    keys |= np.arange(columns, dtype=np.int32)
    if columns > count:
        keys.partition(count - 1)
    return np.sort(keys[:, :count]) & low
