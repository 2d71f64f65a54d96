"""The anchor graph and its searches."""

import os
import sys
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flagtorch import FlagtorchError, KnnGraph
from flagtorch.graph import cells, search
from flagtorch.graph.search import nearest
from flagtorch.numerics.random import Random
from flagtorch.sampling.neighbors import Neighbors

seeds = st.integers(0, 10**6)


@given(
    seeds,
    st.integers(2, 60),
    st.integers(1, 70),
    st.booleans(),
    st.sampled_from(["exact", "torch", "ivf", "hnsw"]),
)
def test_graph_proposals_are_distributions(seed, size, neighbors, symmetric, index):
    rng = Random(seed)
    points = rng.normal(size, 2)[rng.integers(size, size)] + 1e7  # repeated, and far from zero
    table = KnnGraph(neighbors, index=index).table(points)
    graph, anchors = Neighbors.from_table(table, symmetric), torch.arange(size)
    forward, backward = (
        p.view(size, size) for p in graph.probabilities(*torch.cartesian_prod(anchors, anchors).T)
    )
    assert torch.allclose(forward.sum(1), (graph.degree > 0).double())
    assert torch.equal(forward, backward.T) and not forward.diag().any()
    assert (forward[anchors, graph.sample(anchors, rng)] > 0)[graph.degree > 0].all()


@pytest.mark.parametrize(("index", "least"), [("torch", 0.99), ("ivf", 0.6), ("hnsw", 0.95)])
def test_searches_find_the_neighbours(index, least):
    points = torch.randn(6000, 3).double() * 1e-3 + 1e6
    exact, found = (KnnGraph(8, index=name).table(points) for name in ("exact", index))
    assert (found[:, :, None] == exact[:, None, :]).any(2).double().mean() > least


@pytest.mark.parametrize("index", ["exact", "ivf", "hnsw"])
def test_on_macos_faiss_and_torch_never_share_a_process(index, monkeypatch, tmp_path):
    points, graph = torch.randn(1500, 3).double(), KnnGraph(8, index=index)
    wanted = graph.table(points)
    monkeypatch.setattr(search, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "faiss", None)  # so that importing it here fails
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    (tmp_path / "torch.py").write_text("raise ImportError('torch beside FAISS')")
    assert graph.table(points).equal(wanted)
    (tmp_path / "faiss.py").write_text("raise ImportError('no such build')")
    with pytest.raises(FlagtorchError, match=r"no such build.*index='torch'"):
        graph.table(points)


@pytest.mark.parametrize("copies", [0, 5000])
def test_cells_of_several_levels_find_the_neighbours(monkeypatch, copies):
    monkeypatch.setattr(cells, "MOST_CELLS_A_LEVEL", 3)
    points = torch.cat([torch.randn(6000, 3), torch.ones(copies, 3)]).double()
    exact, found = (KnnGraph(8, index=name).table(points) for name in ("exact", "ivf"))
    reach = (points[exact[:, -1]] - points).norm(dim=1)
    near = (points[found] - points[:, None]).norm(dim=2) <= reach[:, None] + 1e-6
    assert (found >= 0).all() and near[:6000].double().mean() > 0.8


def test_gaps_anywhere_in_a_table_are_never_proposed():
    table = torch.tensor([[-1, 2, -1, 1], [-1, -1, -1, -1], [0, 1, 3, -1], [2, -1, 0, 1]])
    graph, anchor = Neighbors.from_table(table, False), torch.arange(4).repeat(200)
    pairs = set(zip(anchor.tolist(), graph.sample(anchor, Random(0)).tolist(), strict=True))
    assert pairs == {(a, b) for a, row in enumerate(table.tolist()) for b in row if b >= 0} | {
        (1, 1)
    }


@pytest.mark.parametrize(("size", "dim", "count"), [(9001, 4, 9), (5000, 1, 300), (700, 3, 5)])
def test_a_gpu_without_faiss_searches_cells_in_torch(on_gpu_path, size, dim, count):
    points = torch.randn(size, dim)
    found, exact = (nearest(points, count, index).long() for index in ("ivf", "exact"))
    assert found.min() >= 0 and found.max() < size and (found.sort().values.diff() > 0).all()
    assert (found == torch.arange(size)[:, None]).any(1).all()
    shared = (torch.cat([found, exact], 1).sort().values.diff() == 0).sum()
    assert shared > 0.95 * found.numel()


def test_cells_of_copies_give_distinct_neighbours(on_gpu_path):
    points = torch.randn(3, 2).repeat(3000, 1)
    table = KnnGraph(8, index="ivf").table(points.double()).long()
    assert (table.sort().values.diff() > 0).all() and (table != torch.arange(9000)[:, None]).all()
    assert (points[table] == points[:, None]).all(2).double().mean() > 0.99
