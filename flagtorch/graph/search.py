"""Nearest-neighbour search: FAISS where it can run, and torch on a GPU that FAISS cannot use."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

EXACT_UP_TO = 20_000
IVF_UP_TO_DIM = 24
CELL_SIZE = 256
GPU_MOST_NEIGHBORS = 2048


def nearest(points: Tensor, count: int, index: str) -> Tensor:
    """About the `count` nearest of each float32 point, itself included; -1 for a gap."""
    if index == "torch":
        return _torch_search(points, count)
    import faiss  # late: on macOS its OpenMP runtime must load after torch's

    if points.is_cuda and index in ("auto", "exact"):
        if not faiss.get_num_gpus() or count > GPU_MOST_NEIGHBORS:
            return _torch_search(points, count)
        found = _gpu_search(faiss, points, count, index == "exact")
    else:
        array = points.cpu().numpy()
        if index == "auto":
            large = "ivf" if points.shape[1] <= IVF_UP_TO_DIM else "hnsw"
            index = "exact" if len(points) <= EXACT_UP_TO else large
        found = {"exact": _exact, "ivf": _ivf, "hnsw": _hnsw}[index](faiss, array, count)
    return torch.from_numpy(found).to(points.device, torch.int32)


def _torch_search(points: Tensor, count: int) -> Tensor:
    norms = points.square().sum(1)
    parts = points.split(max(1, 2**26 // len(points)))
    distances = (torch.addmm(norms, part, points.T, alpha=-2) for part in parts)
    return torch.cat([d.topk(count, largest=False).indices.int() for d in distances])


def _gpu_search(faiss: Any, points: Tensor, count: int, exact: bool) -> np.ndarray:
    array, dim = points.cpu().numpy(), points.shape[1]
    index = faiss.IndexFlatL2(dim)
    if not exact and len(points) > 10 * EXACT_UP_TO:
        index = faiss.index_factory(dim, f"IVF{int(len(points) ** 0.5)},Flat")
        index.nprobe = 4
    resources = faiss.StandardGpuResources()
    index = faiss.index_cpu_to_gpu(resources, points.device.index, index)
    index.train(array)
    index.add(array)
    return index.search(array, count)[1]


def _exact(faiss: Any, array: np.ndarray, count: int) -> np.ndarray:
    return faiss.knn(array, array, count)[1]


def _hnsw(faiss: Any, array: np.ndarray, count: int) -> np.ndarray:
    index = faiss.IndexHNSWFlat(array.shape[1], 16)
    index.hnsw.efSearch = max(count, 32)
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)  # threads would insert in an order that no seed fixes
    try:
        index.add(array)
    finally:
        faiss.omp_set_num_threads(threads)
    return index.search(array, count)[1]


def _ivf(faiss: Any, array: np.ndarray, count: int) -> np.ndarray:
    """An inverted file whose lists are searched a whole cell at a time.

    FAISS trains and assigns the cells. A cell's points are then compared, in one product, with
    each other and with the points to which it is the second nearest. FAISS's own scan keeps a
    heap for each query, which takes ten times as long when every point is one.
    """
    size, dim = array.shape
    cells = max(2, min(size // max(CELL_SIZE, 4 * count), 4 * int(size**0.5)))
    means = faiss.Kmeans(
        dim, cells, niter=3, seed=1, min_points_per_centroid=1, max_points_per_centroid=24
    )
    means.train(array)
    centroids = means.centroids
    members = _grouped(means.index.search(array, 1)[1][:, 0], cells)
    adjoining = means.index.search(centroids, min(24, cells))[1]
    second = np.empty(size, np.int32)
    for cell, (rows, others) in enumerate(zip(members, adjoining, strict=True)):
        others = others[others != cell]
        second[rows] = others[_distances(array[rows], centroids[others]).argmin(1)]
    found = np.full((size, count), -1, np.int32)
    for rows, halo in zip(members, _grouped(second, cells), strict=True):
        # Only a cell of many copies is this large, and any part of it serves as well.
        for part in np.array_split(rows, len(rows) // (4 * CELL_SIZE + count) + 1):
            options = np.concatenate([part, halo[: 4 * CELL_SIZE + count]])
            nearest_few = _smallest(_distances(array[part], array[options]), count)
            found[part, : nearest_few.shape[1]] = options[nearest_few]
    return found


def _grouped(labels: np.ndarray, groups: int) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable").astype(np.int32)
    return np.split(order, np.bincount(labels, minlength=groups).cumsum()[:-1])


def _distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Squared, as one product, about a nearby origin that keeps float32 precise."""
    rows, others = rows - others[:1], others - others[:1]
    left = np.column_stack([-2 * rows, np.square(rows).sum(1), np.ones_like(rows[:, 0])])
    right = np.column_stack([others, np.ones_like(others[:, 0]), np.square(others).sum(1)])
    return left @ right.T


def _smallest(distances: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's smallest, in order.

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
