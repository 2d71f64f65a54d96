"""Properties of the parts that the families are built from."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.densities.noncentred import NonCentredDensity
from flagtorch.numerics.calibration import calibrated, nearly_normal
from flagtorch.numerics.linalg import gradient_of
from flagtorch.numerics.nce import NCE
from flagtorch.numerics.quadrature import gauss_hermite
from flagtorch.numerics.random import Random
from flagtorch.numerics.sparsity import Pattern, is_dense
from flagtorch.priors.pins import least_varying_quadratic, rough_pins
from flagtorch.sampling.alone import bare_target
from flagtorch.sampling.moves.fitted import FittedMove
from flagtorch.sampling.moves.funnel import FunnelMove
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.state import State, Target, step
from flagtorch.transforms.noncentring import fit_noncentring
from flagtorch.variables.draws import Draws
from flagtorch.verdict.fidelity import fidelity
from tests.helpers import assert_moments
from tests.test_sampling import MetaDensity, WithoutHastings, to_meta

seeds = st.integers(0, 10_000)


def draws_of(points):
    return Draws.from_rows(points, None, None, ["x"] * points.shape[1])


@given(seeds, st.integers(1, 6))
def test_calibration_meets_two_moments_far_closer_than_chance(seed, dim):
    rng, count = Random(seed), 8000
    points, known = rng.normal(count, dim), rng.normal(count, dim)
    weights = (0.02 * known[:, 0]).softmax(0)
    rows = calibrated(points, known, weights, rng)
    assert len(rows) == count and (rows.diff() >= 0).all() and len(rows.unique()) > 0.85 * count
    for power in (1, 2):
        gap = (points[rows] ** power).mean(0) - weights @ known**power
        assert gap.abs().max() < 0.4 * power / count**0.5


def test_calibration_keeps_a_real_kurtosis_and_drops_a_chance_one():
    def kurtosis(x):
        z = ((x - x.mean(0)) / x.std(0)).clamp(-4, 4)
        return (z**4 - 6 * z**2 + 3).mean(0)

    def sample(rng):
        z = rng.normal(8000, 2)
        return torch.stack([z[:, 0], (0.15 * z[:, 1]).exp()], 1)

    before, after = [], []
    for rng in map(Random, range(20)):
        points, known = sample(rng), sample(rng)
        rows = calibrated(points, known, known.new_full((8000,), 1 / 8000), rng, True)
        before.append(kurtosis(known))
        after.append(kurtosis(points[rows]))
    before, after = torch.stack(before), torch.stack(after)
    assert after[:, 0].norm() < 0.5 * before[:, 0].norm()
    assert (after - before)[:, 1].norm() < 0.2 * before[:, 1].norm()


@given(seeds)
def test_one_skewed_or_flat_column_is_not_nearly_normal(seed):
    z = Random(seed).normal(20_000, 3)
    assert nearly_normal(5 + 1e-3 * z)
    for column in ((0.2 * z[:, :1]).exp(), z[:, :1].tanh()):
        assert not nearly_normal(torch.cat([z, column], 1))


@given(seeds, st.floats(-1, 1), st.floats(-20, 20))
def test_contrast_finds_a_tilt_and_its_normaliser(seed, slope, constant):
    rng, count = Random(seed), 4000
    points = torch.cat([slope + rng.normal(count), rng.normal(count)])
    contrast = NCE.of(points.new_full((count,), 1 / count), count)
    fit = contrast.fit(torch.full_like(points, constant), points[:, None])
    assert abs(fit.coefficients[1] - slope) < 4.5 * (fit.covariance[0, 0] / count) ** 0.5
    assert abs(fit.coefficients[0] + constant + slope**2 / 2) < 4.5 * (2 / count) ** 0.5


@given(seeds, st.integers(0, 3), st.integers(1, 3))
def test_shared_columns_and_blocks_are_found_in_any_order(seed, shared, size):
    block = torch.arange(12 * size) // size
    links = torch.ones(shared + len(block), shared + len(block), dtype=torch.bool)
    links[shared:, shared:] = block == block[:, None]
    order = Random(seed).permutation(len(links))
    pattern = Pattern.of(links[order][:, order])
    assert sorted(order[pattern.shared].tolist()) == list(range(shared))
    assert pattern.blocks.shape == (12, size)
    members = block[order[pattern.groups[pattern.blocks]] - shared]
    assert (members == members[:, :1]).all()


@given(seeds)
def test_groups_around_a_mean_are_sparse_until_it_is_dropped(seed):
    rng = Random(seed)
    points = rng.normal(4000, 1) + rng.normal(4000, 13) * (torch.arange(13) > 0)
    assert not is_dense(points) and is_dense(points[:, 1:])


@given(seeds, st.integers(3, 12))
def test_a_shell_is_found_and_a_gaussian_has_no_pin(seed, dim):
    rng = Random(seed)
    normal = rng.normal(6000, dim)
    shell = normal / normal.norm(dim=1, keepdim=True) * (1 + 0.01 * rng.normal(6000, 1))
    train, held = draws_of(shell[:4000]), draws_of(shell[4000:])
    for pin in (least_varying_quadratic(train), rough_pins(train, False, 1).refitted(train)):
        assert pin.tightness(held)[0] < 0.05
    wiggles = rough_pins(draws_of(normal[:4000]), True, 2)
    assert wiggles.tightness(draws_of(normal[4000:]))[0].min() > 0.5


@given(seeds, st.integers(30, 5000))
def test_fidelity_passes_chance_and_fails_a_shift(seed, effective):
    rng = Random(seed)
    real = rng.normal(effective).repeat(18)[:512]
    assert fidelity(real, rng.normal(512), effective).passed
    assert not fidelity(real, rng.normal(512) + 2, effective).passed


@pytest.mark.parametrize("seed", range(3))
def test_a_proposal_is_fitted_to_copies_of_a_few_points(seed):
    torch.manual_seed(seed)
    points = torch.randn(3, 5).double()[torch.randint(3, (600,))]
    assert BroadMixture.fit(points, 2).log_prob(points).isfinite().all()


class Funnel:
    """Twenty groups about a mean, with a log scale. Chains start from exact draws."""

    def __init__(self, chains=4000):
        self.rng = Random(0)
        z = self.rng.normal(chains, 22)
        position = torch.cat([z[:, :2], z[:, :1] + (z[:, 1:2] / 2).exp() * z[:, 2:]], 1)
        self.target = bare_target(self.log_density, position)
        anchor = torch.zeros(chains, dtype=torch.long)
        self.state = State(position, anchor, self.target.density.evaluate(position))
        # Fitted to a slightly wrong density, which must cost speed alone.
        self.noncentring = fit_noncentring(
            lambda x: 0.9 * gradient_of(self.log_density, x), 1.05 * position
        )

    def white(self, x):
        return torch.cat([x[:, :2], (x[:, 2:] - x[:, :1]) * (-x[:, 1:2] / 2).exp()], 1)

    def log_density(self, x):
        return -self.white(x).square().sum(1) / 2 - 10 * x[:, 1]

    def check(self, move):
        state, rate = self.state, 0.0
        for _ in range(15):
            state, info = step(move, state, self.target, self.rng)
            rate += info.accepted.double().mean() / 15
        assert rate > 0.1
        assert_moments(self.white(state.position), torch.zeros(22), torch.ones(22), len(state))


@pytest.mark.parametrize("seed", range(3))
def test_non_centring_holds_far_down_a_neck(seed, monkeypatch):
    """Normal groups with one measurement each. The fit sees log scales of -4 and more."""
    rng = Random(seed)
    y = rng.normal(15)

    def exact(shared):
        precision = (-2 * shared[:, 1:]).exp()
        u = rng.normal(len(shared), 15)
        groups = (precision * shared[:, :1] + y) / (precision + 1) + u / (precision + 1).sqrt()
        return torch.cat([shared, groups], 1), u

    def log_density(x):
        return -(((x[:, 2:] - x[:, :1]) / x[:, 1:2].exp()) ** 2 + (x[:, 2:] - y) ** 2).sum(1) / 2

    seen = exact(torch.cat([rng.normal(600, 1), 1 - 5 * rng.uniform(600, 1)], 1))[0]
    deep, u = exact(torch.cat([rng.normal(50, 1), -8 * rng.uniform(50, 1)], 1))

    def miss():
        fitted = fit_noncentring(lambda x: gradient_of(log_density, x), seen)
        found, log_det = fitted.standardised(deep)
        back, again = fitted.placed(deep[:, :2], found)
        assert back.allclose(deep) and again.allclose(-log_det)
        return (found - u).abs().max()

    assert miss() < 0.05
    monkeypatch.setattr("flagtorch.transforms.noncentring.fit_from_curvature", lambda *given: None)
    assert miss() > 5


MOVES = {
    "hamiltonian": lambda f: HamiltonianMove(f.noncentring, 0.6),
    "fitted": lambda f: FittedMove(NonCentredDensity.around(f.noncentring, f.state.position, 2)),
}


@pytest.mark.parametrize("name", MOVES)
def test_non_centred_moves_keep_a_funnel_and_lose_it_without_their_ratio(name):
    funnel = Funnel()
    assert funnel.noncentring.pattern.shared.tolist() == [0, 1]
    funnel.check(move := MOVES[name](funnel))
    with pytest.raises(AssertionError):
        funnel.check(WithoutHastings(move))


ON_META = {
    "funnel": lambda f: FunnelMove(f, f.factor),
    "hamiltonian": lambda f: HamiltonianMove(f, 0.6),
}


@pytest.mark.parametrize("name", ON_META)
def test_a_non_centred_step_reads_nothing_back(name):
    funnel = Funnel(300)
    assert funnel.noncentring.neck is not None
    parts = ON_META[name](funnel.noncentring), funnel.state, funnel.target.prior
    (move, state, prior), density = map(to_meta, parts), MetaDensity()
    density.continuous = 22
    moved, info = step(move, state, Target(prior, density), Random(0, "meta"))
    assert moved.position.is_meta and moved.position.shape == (300, 22) and info.accepted.is_meta


def test_quadrature_has_the_precision_of_its_location():
    loc = torch.tensor(0.3, dtype=torch.float64)
    assert float(gauss_hermite(lambda b: b, loc=loc, scale=2.0)) == pytest.approx(2.3, abs=1e-10)
