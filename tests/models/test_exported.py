"""The prior in other samplers' languages. `make stan` runs it under Stan and brms themselves."""

import json
import re

import jax
import numpy as np
import numpyro
import pymc as pm
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from experiments.exported import every_support
from flagtorch import FittedPrior, FlagtorchError, FlagtorchWarning, Reservoir, ShrinkageKernel
from flagtorch.models.foreign import symbolic
from flagtorch.models.pymc.outside import without_compiler
from flagtorch.models.stan.export import identifiers
from flagtorch.variables import supports
from tests.helpers import assert_moments, command

pytestmark = pytest.mark.filterwarnings("ignore:The exported prior is")


@pytest.fixture(scope="module")
def prior():
    return every_support(2000)


def in_pymc(prior, x):
    with pm.Model() as model, without_compiler():
        outputs = model.replace_rvs_by_values([*prior.to_pymc().values()])
        function = model.compile_fn([model.logp(), *outputs], mode="FAST_COMPILE")
        return function({"shared": x})


def in_numpyro(prior, x):
    def run(x):
        density, trace = numpyro.infer.util.log_density(prior.to_numpyro, (), {}, {"shared": x})
        return density, *(trace[name]["value"] for name in prior.reservoir.names)

    with jax.enable_x64(True):
        return jax.jit(run)(x)


@pytest.mark.slow
@pytest.mark.parametrize("language", [in_pymc, in_numpyro])
def test_the_density_of_every_support_is_flagtorchs_own(prior, language):
    exported = prior.exported
    assert exported.fit.warp and len(exported.fit.regions) == 2
    mixture = symbolic.standardised(exported)
    x = 0.5 * np.random.default_rng(0).normal(size=len(mixture.centre))
    density, *values = (torch.tensor(np.array(each)) for each in language(prior, x))
    warped = torch.tensor(mixture.centre + mixture.spread @ x)[None]
    expected = exported.static.constrain(exported.fit.warp.inv(warped))
    for value, own in zip(values, expected.values(), strict=True):
        assert torch.allclose(value, own[0])
    stretch = np.linalg.slogdet(mixture.spread)[1]
    assert float(density) - stretch == pytest.approx(float(exported.fit.regions.log_prob(warped)))


def test_pymc_draws_the_reservoirs_distribution_with_its_labels():
    exact = torch.distributions.Gamma(torch.tensor([3.0, 9.0]), 2.0)
    draws = {"rate": exact.sample([20_000])}
    prior = FittedPrior(
        Reservoir.from_draws(draws, coords={"rate": ["a", "b"]}), supports={"rate": "positive"}
    )
    with pm.Model() as model, without_compiler():
        drawn = pm.draw(prior.to_pymc()["rate"], 2000, random_seed=0, mode="FAST_COMPILE")
    assert_moments(torch.tensor(drawn), exact.mean, exact.variance, 1800)
    (axis,) = model.named_vars_to_dims["rate"]
    assert model.coords[axis] == ("a", "b")
    with pm.Model(coords={axis: ["b", "a"]}), pytest.raises(FlagtorchError, match="in that order"):
        prior.to_pymc()
    with pytest.raises(FlagtorchError, match="inside 'with pm"):
        prior.to_pymc()


def test_the_loss_is_that_against_a_fit_to_log_densities(standard):
    exact = torch.distributions.Normal(torch.zeros(20).double(), 1.0)
    x = exact.sample([500])
    assert FittedPrior(standard).exported.loss == 0
    reservoir = Reservoir.from_draws({"x": x}, log_density=exact.log_prob(x).sum(1))
    with pytest.warns(FlagtorchWarning, match="own choice, the log density family"):
        loss = FittedPrior(reservoir).exported.loss
    # A Gaussian's 230 numbers from 375 draws cost about 230 / (2 * 375), scored on 125 draws.
    assert loss == pytest.approx(0.33, abs=0.25)


def test_the_command_writes_three_files_in_which_names_stay_names(tmp_path, capsys):
    names = ['a"); system("x', "b\n} model { //", "target"]
    draws = {name: torch.rand(500, 2) for name in names}
    labels = {"axis": ["*/ x\n", 'y")---"']}
    stored = Reservoir.from_draws(draws, coords=labels, dims={names[0]: ["axis"]})
    stored.save(tmp_path / "r.safetensors")
    words = "export", tmp_path / "r.safetensors", "-o", tmp_path / "prior.stan"
    assert command(*words, "--supports", "target=-1,") == 0
    printed = capsys.readouterr()
    assert "held-out loss" in printed.out and "The draws suggest the supports" in printed.err
    stan, numbers, r = ((tmp_path / f"prior.{end}").read_text() for end in ("stan", "json", "R"))
    assert f"vector[{len(json.loads(numbers)['flagtorch_numbers'])}] flagtorch_numbers" in stan
    assert "vector<lower=-1>[2] p3_target;" in stan
    assert not any(text in stan + r for text in ("system(", "model {", "*/", 'y")'))
    (tmp_path / "prior.R").write_text("my own analysis")
    assert command(*words) == 1
    assert (tmp_path / "prior.R").read_text() == "my own analysis"


@pytest.mark.slow
@given(st.lists(st.text(), max_size=5))
def test_any_names_become_distinct_identifiers(names):
    found = identifiers(names)
    assert len(set(found)) == len(names)
    assert all(re.fullmatch(r"p\d+(_[A-Za-z0-9]+)*", name) for name in found)


def test_what_cannot_be_exported_is_refused(standard, tmp_path):
    with pytest.raises(FlagtorchError, match="kernel at each draw"):
        FittedPrior(standard, ShrinkageKernel(0.3)).to_stan(tmp_path / "prior.stan")
    bounded = Reservoir({"x": torch.rand(500) + 2}, supports={"x": "bounded"})
    with pytest.raises(FlagtorchError, match="'x' has bounds that a reservoir does not store"):
        FittedPrior(bounded).to_stan(tmp_path / "prior.stan")
    assert not list(tmp_path.iterdir())


@given(st.integers(2, 6), st.integers(0, 99))
def test_a_zero_sum_vector_keeps_lengths(size, seed):
    raw = torch.randn(3, size - 1, generator=torch.Generator().manual_seed(seed)).double()
    transform = supports.bijection("x", supports.NAMED["zero_sum"])
    value = transform(raw)
    assert value.sum(1).abs().max() < 1e-12 and torch.allclose(value.norm(dim=1), raw.norm(dim=1))
    assert torch.allclose(transform.inv(value), raw)
