"""Nearest-neighbour search: FAISS where it can run, and torch on a GPU that FAISS cannot use."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flagtorch.graph.in_torch import cell_search, exact_search
from flagtorch.graph.indexes import search_apart, search_here
from flagtorch.numerics import devices

EXACT_UP_TO = 20_000  # points; comparing every pair then takes about a second
GPU_EXACT_UP_TO = 200_000
IVF_UP_TO_DIM = 24  # in more, a point's neighbours are spread over too many cells
GPU_MOST_NEIGHBORS = 2048  # FAISS's own limit


def nearest(points: Tensor, count: int, index: str) -> Tensor:
    """Return each float32 point's approximate `count` nearest, itself included, padded with -1."""
    if index == "torch":
        return exact_search(points, count)
    if not devices.on_host(points.device) and index != "hnsw":
        import faiss

        exact = index == "exact" or (index == "auto" and len(points) <= GPU_EXACT_UP_TO)
        if not faiss.get_num_gpus() or count > GPU_MOST_NEIGHBORS:
            exact = exact or (index == "auto" and points.shape[1] > IVF_UP_TO_DIM)
            return (exact_search if exact else cell_search)(points, count)
        found = _gpu_search(points, count, exact)
    else:
        array = points.cpu().numpy()
        if index == "auto":
            large = "ivf" if points.shape[1] <= IVF_UP_TO_DIM else "hnsw"
            index = "exact" if len(points) <= EXACT_UP_TO else large
        # On macOS FAISS and torch each bring an OpenMP runtime, and one process cannot hold both.
        found = (search_apart if sys.platform == "darwin" else search_here)(array, count, index)
    return torch.from_numpy(found).to(points.device, torch.int32)


def _gpu_search(points: Tensor, count: int, exact: bool) -> np.ndarray:
    import faiss

    array, dim = points.cpu().numpy(), points.shape[1]
    index: Any = faiss.IndexFlatL2(dim)
    if not exact:
        index = faiss.index_factory(dim, f"IVF{int(len(points) ** 0.5)},Flat")
        index.nprobe = 4
    resources = faiss.StandardGpuResources()
    index = faiss.index_cpu_to_gpu(resources, points.device.index, index)
    index.train(array)
    index.add(array)
    return index.search(array, count)[1]
