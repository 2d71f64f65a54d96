import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import torch
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import potential_energy

import flagtorch
from flagtorch import FlagtorchError, Reservoir
from flagtorch.models.binding import bind
from flagtorch.models.numpyro import masks, sites
from tests.helpers import assert_moments, size_of

y = np.random.default_rng(0).normal(size=(6, 3))


def supports(y):
    reach = numpyro.sample("reach", dist.Uniform(3.0, 9.0))
    shift = numpyro.sample("shift", dist.Uniform(0.0, reach))
    space = dist.ImproperUniform(dist.constraints.corr_cholesky, (), (3, 3))
    factor = numpyro.sample("factor", space)
    cuts = numpyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
    level = numpyro.sample("level", dist.ZeroSumNormal(1.0, (3,)))
    with numpyro.plate("rows", len(y)), numpyro.handlers.scale(scale=0.5):
        with numpyro.handlers.mask(mask=y[:, 0] > 0):
            fn = dist.MultivariateNormal(cuts + level + shift, scale_tril=factor)
            numpyro.sample("y", fn, obs=y)
    numpyro.factor("pull", -(cuts**2).sum())


def series(y):
    def step(last, row):
        state = numpyro.sample("state", dist.LogNormal(0.5 * last, 1.0))
        numpyro.sample("y", dist.Normal(state, 1.0).expand([3]).to_event(1), obs=row)
        return state, None

    with numpyro.handlers.reparam(config={"start": LocScaleReparam(0)}):
        start = numpyro.sample("start", dist.Normal(1.0, 0.1))
    scan(step, start, y)


def indexed_by_a_variable(y):
    """NumPy's arrays cannot be, and JAX's give `int` a value only outside of a trace."""
    x = numpyro.sample("x", dist.Normal(0.0, 1.0).expand([int(y.max())]))
    numpyro.factor("y", y[(x[0] > 0).astype(int)].sum() * x.sum())


@pytest.mark.slow
@pytest.mark.parametrize("model", [supports, series, indexed_by_a_variable])
def test_the_density_is_numpyros_own_in_double_precision(model):
    bound = bind(model, {"y": y}).model
    rows = 0.3 * torch.randn(2, bound.layout.width).double()
    terms = bound.evaluate(rows)
    assert not jax.config.jax_enable_x64 and jnp.ones(1).dtype == jnp.float32
    with jax.enable_x64(True):

        def energy(raw):
            with jax.ensure_compile_time_eval():
                return potential_energy(model, (jnp.asarray(y),), {}, raw)

        raw = {name: part.numpy() for name, part in bound.layout.split(rows, raw=True).items()}
        expected = -np.array(jax.jit(jax.vmap(energy))(raw))
    assert np.allclose(terms.sum(1), expected, 1e-12)
    assert torch.allclose(bound.unconstrain(bound.constrain(rows)), rows)


def test_prediction_draws_each_step_of_a_scan_afresh():
    prior = Reservoir.from_draws({"state": torch.rand(50, 6), "start_decentered": torch.randn(50)})
    drawn = flagtorch.predict(prior, series, {"y": y}, num_draws=1000)["y"]
    noise = drawn - drawn.mean(2, keepdim=True)
    assert_moments(noise.mean(1), 0.0, 2 / 3 / 6, 1000)


def test_compiled_code_is_reused_for_the_same_model_alone():
    noise = [1.0]

    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), noise[0]), obs=y)

    prior, rows = Reservoir.from_draws({"x": torch.randn(9)}), torch.zeros(1, 1).double()
    for noise[0], data in ((1.0, y[0]), (1.0, y[1]), (2.0, y[1])):
        exact = torch.distributions.Normal(0.0, noise[0]).log_prob(torch.tensor(data)).sum()
        found = bind(model, {"y": data}, prior).model.evaluate(rows)[0, 1]
        assert float(found) == pytest.approx(float(exact))


def test_enumerated_and_missing_values_are_local_without_being_listed():
    def model(y, seen):
        x = numpyro.sample("x", dist.Normal())
        with numpyro.plate("rows", len(y)):
            z = numpyro.sample(
                "z", dist.Categorical(np.ones(2) / 2), infer={"enumerate": "parallel"}
            )
            numpyro.sample("y", dist.Normal(x + z), obs=y, obs_mask=seen)

    data = {"y": np.array([0.0, np.nan, 1.0]), "seen": np.array([True, False, True])}
    bound = bind(model, data).model
    assert set(bound.own_locals) == {"z", "y_unobserved"}
    assert bound.evaluate(torch.zeros(1, bound.layout.width).double()).isfinite().all()


GRID = np.linspace(-8, 8, 4001)


def assert_on_grid(result, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = weights @ GRID / weights.sum()
    variance = weights @ (GRID - mean) ** 2 / weights.sum()
    assert_moments(result["x"], mean, variance, size_of(result))


def imputing(known, y):
    """A missing covariate is -1. Its prior is masked, since it comes with the observed site."""
    x = numpyro.sample("x", dist.Normal(0.0, 2.5))
    with numpyro.plate("rows", len(y)):
        z = numpyro.sample(
            "z", dist.Bernoulli(logits=x).mask(False), infer={"enumerate": "parallel"}
        )
        whole = numpyro.sample(
            "whole", dist.Bernoulli(logits=x), obs=jnp.where(known < 0, z, known)
        )
        numpyro.sample("y", dist.Normal(whole), obs=y)


IMPUTED = {"known": np.array([1, 1, 0, 1, *[-1] * 14]), "y": y.flatten() + 0.8}


@pytest.mark.slow
def test_a_masked_discrete_site_has_no_prior():
    known, seen, chance = *IMPUTED.values(), 1 / (1 + np.exp(-GRID[:, None]))
    each = chance * (known != 0) * np.exp(seen - 0.5) + (1 - chance) * (known != 1)
    result = flagtorch.fit(imputing, IMPUTED, num_draws=4000)
    assert_on_grid(result, np.log(each).sum(1) - GRID**2 / 12.5)


@pytest.mark.slow
def test_a_masked_site_that_is_only_named_unobserved_has_no_prior():
    def model(y):
        fn = dist.Normal(0.0, jnp.exp(numpyro.sample("x", dist.Normal())))
        gap = numpyro.sample("y_unobserved", fn.expand([4]).mask(False))
        numpyro.sample("y", fn, obs=jnp.concatenate([y, gap]))

    with pytest.warns(flagtorch.FlagtorchWarning, match="cannot be drawn from"):
        result = flagtorch.fit(model, {"y": y[:, 0]}, num_draws=4000)
    assert_on_grid(result, -(GRID**2) / 2 - 6 * GRID - (y[:, 0] ** 2).sum() / 2 * np.exp(-2 * GRID))


def test_padded_rows_change_neither_the_posterior_nor_the_evidence():
    def model(y, real):
        x = numpyro.sample("x", dist.Normal())
        with numpyro.plate("rows", len(y)), numpyro.handlers.mask(mask=real):
            shift = numpyro.sample("shift", dist.Normal())
            numpyro.sample("y", dist.Normal(x + shift), obs=y)

    data = {"y": np.array([1.0, 9.0, 9.0]), "real": np.array([True, False, False])}
    result = flagtorch.fit(model, data, local=["shift"], num_draws=4000)
    assert_moments(result["x"], 1 / 3, 2 / 3, size_of(result))
    assert result.report.log_evidence == pytest.approx(-np.log(6 * np.pi) / 2 - 1 / 6, abs=0.1)


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (masks.Masks, "unused", lambda self, names: set(names)),
        (sites, "mask_of", lambda site: True),
    ],
)
def test_a_mask_that_is_misread_is_an_error(monkeypatch, owner, name, broken):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(FlagtorchError, match="mask of 'z' disagrees with NumPyro's own"):
        flagtorch.fit(imputing, IMPUTED, num_draws=200)


def test_data_that_jax_scales_are_noticed():
    def model(x):
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("b", dist.Normal()) * (x / jnp.max(x))), obs=x
        )

    notices = bind(model, {"x": np.exp(y.flatten())}).model.notices
    assert "their own maximum. That differs among holders, so 'b'" in notices[0]


def _subsampled(x):
    with numpyro.plate("rows", 6, subsample_size=2) as rows:
        numpyro.sample("y", dist.Normal(x), obs=jnp.asarray(y)[rows, 0])


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda x: numpyro.param("w", 1.0), r"'w' is a numpyro\.param"),
        (
            lambda x: numpyro.sample(
                "y", dist.Normal(jnp.stack([x, -x])[np.arange(1, 3)]), obs=0.0
            ),
            "index out of range",
        ),
        (lambda x: numpyro.prng_key(), "makes the likelihood random"),
        (_subsampled, "'rows' subsamples"),
        (lambda x: numpyro.factor("y", 1.0 if x > 0 else 0.0), "Python branch"),
        (lambda x: numpyro.sample("y", dist.Normal(x * y[:, 0]), obs=y[:, :1]), "meet every other"),
        (lambda x: numpyro.sample("v", dist.ProjectedNormal(jnp.ones(2))), "no unconstrained form"),
        (
            lambda x: numpyro.sample("y", dist.Bernoulli(logits=x), obs=np.array([1, 2])),
            r"first at index \[1\]",
        ),
    ],
)
def test_what_cannot_be_supported_is_refused_by_name(write, message):
    def model():
        write(numpyro.sample("x", dist.Normal()))

    with pytest.raises(FlagtorchError, match=message):
        bind(model, None)


def test_a_chance_above_one_at_the_posterior_is_an_error():
    def model():
        numpyro.sample("y", dist.Bernoulli(numpyro.sample("p", dist.Normal(0.5))), obs=np.ones(3))

    with pytest.raises(FlagtorchError, match="'probs of y' is out of range"):
        bind(model, None).model.verify(torch.full((4, 1), 1.5).double())
