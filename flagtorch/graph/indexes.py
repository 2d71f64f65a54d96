"""FAISS's searches on the CPU. They import no torch, so they can run in a process without it."""

import io
import subprocess
import sys
from typing import Any

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.graph.cells import cellwise_search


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


SEARCHES = {"exact": _exact, "ivf": cellwise_search, "hnsw": _hnsw}


def search_here(array: np.ndarray, count: int, index: str) -> np.ndarray:
    import faiss

    return SEARCHES[index](faiss, array, count)


def search_apart(array: np.ndarray, count: int, index: str) -> np.ndarray:
    command = [sys.executable, "-P", "-m", __name__, index, str(count), str(array.shape[1])]
    done = subprocess.run(command, input=array.tobytes(), capture_output=True)
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise FlagtorchError(
            f"FAISS failed ({last or done.returncode}). KnnGraph(index='torch') does without it."
        )
    return np.load(io.BytesIO(done.stdout))


if __name__ == "__main__":
    given = np.frombuffer(sys.stdin.buffer.read(), np.float32).reshape(-1, int(sys.argv[3]))
    np.save(found := io.BytesIO(), search_here(given, int(sys.argv[2]), sys.argv[1]))
    sys.stdout.buffer.write(found.getbuffer())
