"""Draws that were written with too few digits."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, LogLikelihood, Reservoir
from flagtorch.variables.rounded import unrounded
from tests.helpers import assert_moments, location_model, tensor

ROUNDINGS = {
    "decimals": lambda x: x.round(decimals=0),
    "digits": lambda x: tensor([float(f"{value:.3g}") for value in x]),
    "halves": lambda x: (2 * x).round() / 2,
    "bfloat16": lambda x: x.bfloat16().double(),
}


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def spread(draws, kind="real", **options):
    return unrounded(Reservoir.from_draws(draws, **options), dict.fromkeys(draws, kind))


@pytest.mark.parametrize("way", ROUNDINGS)
def test_spreading_restores_the_moments_and_a_correlation(way):
    x, noise = 123.4 + randn(20_000), randn(20_000)
    written = ROUNDINGS[way](x)
    found, rounded = spread({"x": written, "y": x + noise})
    assert rounded and torch.equal(found["y"], x + noise)
    assert (found["x"] - written).abs().max() <= 0.5 and len(found["x"].unique()) > 19_900
    assert_moments(torch.stack([found["x"], found["y"] - found["x"]], 1), [123.4, 0], 1, 20_000)
    with pytest.raises(AssertionError):  # an even spread would be too wide
        assert_moments(x.round() + torch.rand(20_000) - 0.5, 123.4, 1, 20_000)


def test_precise_draws_and_weighted_grids_are_left_alone():
    x, grid = randn(2000, 3), torch.linspace(-4, 4, 101).double()
    for draws in (x, x.float(), x.round(decimals=3), x.repeat_interleave(4, 0)):
        assert not spread({"x": draws})[1]
    assert not spread({"x": grid}, weights=(-(grid**2) / 2).exp())[1]


@given(st.sampled_from([0.5, 1.0, 2.0, 300.0, -1e6]), st.floats(-12, 0), st.booleans())
def test_narrow_draws_near_a_round_number_are_not_rounded(centre, power, single):
    x = centre * (1 + 10 ** max(power, -4 if single else -12) * randn(500))
    assert not spread({"x": x.float() if single else x})[1]


def test_one_draw_is_too_few_and_no_more():
    prior = flagtorch.read_draws({"x": randn(1, 1)})
    with pytest.raises(FlagtorchError, match="Too few draws"):
        flagtorch.update(prior, location_model, {"y": tensor([0]), "noise": 1.0})


@pytest.mark.parametrize("decimals", [1, 2, 3])
def test_a_scale_that_was_rounded_to_zero_stays_positive(decimals):
    found = spread({"tau": randn(8000).abs().round(decimals=decimals)}, "positive")[0]
    assert found["tau"].min() > 0


def test_a_rounded_file_is_noticed_and_gives_the_posterior(tmp_path):
    draws = np.random.default_rng(0).normal([123.4, 0], [1, 1], (4000, 2))
    np.savetxt(tmp_path / "draws.csv", draws, "%.3g", ",", header="mu,b", comments="")
    with pytest.warns(FlagtorchWarning, match="draws of 'mu' are rounded"):
        prior = flagtorch.read_draws(tmp_path / "draws.csv")
    model = LogLikelihood(lambda mu, b: -0.5 * ((mu - 124.4) / 0.5) ** 2)
    result = flagtorch.update(prior, model, {}, seed=0)
    assert result.report.verdict == "ok" and "rounded" in result.report.settings
    assert_moments(result["mu"], 124.2, 0.2, 2000)


def test_counts_beside_precise_draws_get_no_notice():
    read = flagtorch.read_draws({"x": randn(500), "count": torch.poisson(torch.ones(500))})
    assert list(read) == ["x", "count"]


def test_draws_that_have_lost_their_spread_are_refused():
    prior = Reservoir.from_draws({"x": torch.stack([randn(2000), (0.3 * randn(2000)).round()], 1)})
    with pytest.raises(FlagtorchError, match=r"rounded so coarsely.*6 significant digits"):
        flagtorch.update(prior, location_model, {"y": tensor([0, 0]), "noise": 1.0})


def test_the_log_densities_of_rounded_draws_are_dropped_for_that_reason():
    x = randn(2000, 1)
    prior = Reservoir.from_draws({"x": (2 * x).round() / 2}, log_density=-(x[:, 0] ** 2) / 2)
    with pytest.warns(FlagtorchWarning, match="not used: the draws are rounded"):
        flagtorch.update(prior, location_model, {"y": tensor([0]), "noise": 1.0}, seed=0)


def test_rounded_parts_are_combined():
    parts = [Reservoir.from_draws({"x": (mean + randn(4000, 1)).round()}) for mean in (-0.6, 1.0)]
    result = flagtorch.combine(parts, location_model, {"y": tensor([0]), "noise": 1.0}, seed=0)
    assert_moments(result["x"], 0.4 / 1.99, 1 / 1.99, 2000)
