"""Nearest-neighbour search: FAISS where it can run, and torch on a GPU that FAISS cannot use."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flagtorch.graph.indexes import search_apart, search_here

EXACT_UP_TO = 20_000  # points; comparing every pair then takes about a second
IVF_UP_TO_DIM = 24  # in more, a point's neighbours are spread over too many cells
GPU_MOST_NEIGHBORS = 2048  # FAISS's own limit


def nearest(points: Tensor, count: int, index: str) -> Tensor:
    """Return each float32 point's approximate `count` nearest, itself included, padded with -1."""
    if index == "torch":
        return _torch_search(points, count)
    if points.is_cuda and index in ("auto", "exact"):
        import faiss

        if not faiss.get_num_gpus() or count > GPU_MOST_NEIGHBORS:
            return _torch_search(points, count)
        found = _gpu_search(points, count, index == "exact")
    else:
        array = points.cpu().numpy()
        if index == "auto":
            large = "ivf" if points.shape[1] <= IVF_UP_TO_DIM else "hnsw"
            index = "exact" if len(points) <= EXACT_UP_TO else large
        # On macOS FAISS and torch each bring an OpenMP runtime, and one process cannot hold both.
        found = (search_apart if sys.platform == "darwin" else search_here)(array, count, index)
    return torch.from_numpy(found).to(points.device, torch.int32)


def _torch_search(points: Tensor, count: int) -> Tensor:
    norms = points.square().sum(1)
    parts = points.split(max(1, 2**26 // len(points)))
    distances = (torch.addmm(norms, part, points.T, alpha=-2) for part in parts)
    return torch.cat([d.topk(count, largest=False).indices.int() for d in distances])


def _gpu_search(points: Tensor, count: int, exact: bool) -> np.ndarray:
    import faiss

    array, dim = points.cpu().numpy(), points.shape[1]
    index: Any = faiss.IndexFlatL2(dim)
    if not exact and len(points) > 10 * EXACT_UP_TO:
        index = faiss.index_factory(dim, f"IVF{int(len(points) ** 0.5)},Flat")
        index.nprobe = 4
    resources = faiss.StandardGpuResources()
    index = faiss.index_cpu_to_gpu(resources, points.device.index, index)
    index.train(array)
    index.add(array)
    return index.search(array, count)[1]
