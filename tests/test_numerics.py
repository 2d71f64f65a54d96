"""Seeded property tests of the parts."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import flagtorch
from flagtorch.numerics import linalg, memory
from flagtorch.numerics.em import MixtureFitter
from flagtorch.numerics.random import AliasTable, Random
from flagtorch.numerics.sample import Sample
from flagtorch.priors.kernels import Partition
from flagtorch.transforms.warp import _fit_layer, grow_warp
from flagtorch.variables.draws import Draws
from tests.helpers import assert_moments

seeds = st.integers(0, 10**6)


@given(
    st.lists(st.sampled_from([0, 1, 1, 2, 3, 1e-9, 50, 0.37]), min_size=1, max_size=40).filter(any)
)
def test_alias_table_is_exact(values):
    weights = torch.tensor(values, dtype=torch.float64)
    table = AliasTable.build(weights)
    implied = table.keep.index_add(0, table.alias, 1 - table.keep) / len(weights)
    assert torch.allclose(implied, weights / weights.sum(), atol=1e-12)


def test_each_chain_sees_independent_normals_in_a_spread():
    rng = Random(0)
    steps = torch.stack([rng.spread(64, 3)[1] for _ in range(3000)])
    assert_moments(steps[:, 5], 0, 1, 3000)
    assert flagtorch.autocorrelation(steps[None, :, 5])[1].abs().max() < 4.5 / 3000**0.5
    assert steps.mean(1).std() < 0.3 / 64**0.5


@given(seeds, st.integers(0, 300), st.sampled_from([1, 3, 10**6]))
def test_quick_sorts_equal_torchs(seed, size, labels):
    values = Random(seed).integers(labels, size)
    assert torch.equal(memory.stable_order(values), values.argsort(stable=True))
    assert torch.equal(memory.sorted_copy(values), values.sort().values)


@given(seeds, st.integers(1, 400))
def test_quantiles_are_the_same_with_even_weights(seed, size):
    points, levels = Random(seed).normal(size, 2), torch.tensor([0, 0.05, 0.5, 0.95, 1]).double()
    weighted = linalg.quantiles(points, levels, torch.ones(size).double())
    assert torch.equal(linalg.quantiles(points, levels), weighted)


@given(seeds, st.integers(1, 9), st.sampled_from([5, 5000]))
def test_groups_in_order_take_the_right_matrix(seed, groups, size):
    rng = Random(seed)
    matrices, vectors = rng.normal(groups, 4, 3), rng.normal(size, 3)
    group = rng.integers(groups, size).sort().values
    expected = (matrices[group] @ vectors[:, :, None])[:, :, 0]
    assert torch.allclose(linalg.apply_by_group(matrices, group, vectors, ascending=True), expected)


@given(seeds, st.integers(1, 20))
def test_copies_join_the_block_of_their_first_and_mirror_images_do_not(seed, dim):
    rng = Random(seed)
    distinct = rng.normal(150, dim)
    source = rng.integers(300, 700)
    draws = Draws.from_rows(torch.cat([distinct, -distinct])[source], None, None, ["x"] * dim)
    first = (source[:, None] == source).int().argmax(1)
    assert torch.equal(draws.block, first * draws.blocks // 700)
    sums = torch.zeros(draws.blocks, dim).double().index_add_(0, draws.block, draws.points - 1)
    assert torch.allclose(draws._block_sums(torch.ones(dim)), sums / 700)


@given(seeds, st.integers(1, 4), st.floats(0.05, 1), st.sampled_from([1, 2, 4]))
def test_local_kernel_keeps_mean_and_covariance(seed, dim, bandwidth, regions):
    rng = Random(seed)
    points, weights = rng.normal(400, dim).exp() + 1e4, rng.normal(400).softmax(0)
    draws = Draws.from_rows(points, weights, None, ["x"] * dim)
    *_, parts = MixtureFitter(draws).doublings(regions)
    mixture = Partition.of(draws, parts, rng).mixture(bandwidth)
    mean, between = linalg.moments(mixture.centres, weights)
    within = (weights[:, None, None] * (mixture.factors @ mixture.factors.mT)[mixture.region]).sum(
        0
    )
    assert torch.allclose(mean, weights @ points)
    assert torch.allclose(between + within, linalg.moments(points, weights)[1], atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_warp_straightens_a_funnel_and_is_a_bijection(seed):
    rng = Random(seed)
    raw = rng.normal(8000, 4)
    points = torch.cat([raw[:, :1], raw[:, 1:] * raw[:, :1].exp() @ rng.normal(3, 3)], 1) + 5
    warp = grow_warp(Sample.even(points[:6000], 6000), Sample.even(points[6000:], 2000))
    warped, log_det = warp.forward(points)
    assert torch.allclose(warp.inv(warped), points)
    jacobian = torch.autograd.functional.jacobian(lambda x: warp.forward(x[None])[0][0], points[0])
    assert torch.isclose(jacobian.det().abs().log(), log_det[0])
    assert (((warped - warped.mean(0)) / warped.std(0)) ** 4).mean(0).max() < 3.5


def test_warp_finds_the_wide_axis_that_does_not_grow():
    """Among 25 rates of 0.02, one of 0 is lost in the noise of a full matrix at this size."""
    rng = Random(0)
    s, axes = rng.normal(100_000, 1), torch.linalg.qr(rng.normal(25, 25)).Q
    rates, widths = torch.full((25,), 0.02).double(), torch.linspace(1, 0.1, 25).double()
    rates[0] = 0
    points = torch.cat([s, rng.normal(100_000, 25) * widths * (s * rates).exp() @ axes], 1)
    layer = _fit_layer(Sample.even(points, 100_000), 0)
    along = torch.nn.functional.normalize(axes[0] @ layer.basis[1:, 1:], dim=0)
    assert along.square() @ layer.growth[1:] < 0.013
