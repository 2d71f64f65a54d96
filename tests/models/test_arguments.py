import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, LogLikelihood, Reservoir
from flagtorch.models.binding import bind
from flagtorch.numerics.random import Random
from flagtorch.variables import supports
from tests.helpers import assert_moments, size_of, tensor

Y, GAPPED = tensor([1.0, 2.5]), tensor([1.0, math.nan, 2.5])
TABLE = pd.DataFrame({"y": Y.numpy(), "name": ["a", "b"]})
SEEN = ~GAPPED.isnan()


def plain(y, mask=True, x=1.0, kind=dist.Normal, **options):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=mask):
        pyro.sample("y", kind(mu * x, 1.0), obs=y, **options)


FORMS = {
    "table": (lambda df: plain(torch.tensor(df["y"].values)), {"df": TABLE[["y"]]}),
    "table with text": (lambda df: plain(torch.tensor(df.y[df.name < "c"].values)), {"df": TABLE}),
    "lone table": (lambda df: plain(torch.tensor(df["y"].values)), TABLE),
    "table and array": (lambda df, x: plain(x.exp().log() + 0 * len(df.y)), (TABLE, Y.numpy())),
    "array": (lambda y: plain(torch.from_numpy(y)), {"y": Y.float().numpy()}),
    "tuple": (plain, (Y,)),
    "lone tensor": (plain, Y),
    "star": (lambda *args: plain(*args), (Y, True)),
    "star by name": (lambda y, /, *rest: plain(y, *rest), {"y": Y, "rest": (True,)}),
    "handler": (pyro.poutine.scale(plain, 1.0), (Y,)),
    "filled": (lambda y: plain(y.nan_to_num(), ~y.isnan()), {"y": GAPPED}),
    "masked": (lambda y: plain(y, ~y.isnan()), {"y": GAPPED}),
    "picked": (lambda y: plain(y[y == y]), {"y": GAPPED}),
    "given mask": (plain, {"y": GAPPED, "mask": SEEN, "x": GAPPED * 0 + 1}),
    "masked array": (plain, {"y": np.ma.array([1.0, 9, 2.5], mask=~SEEN), "mask": SEEN}),
    "own distribution": (lambda y: plain(y, kind=dist.NanMaskedNormal), {"y": GAPPED}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_data_gives_the_same_density_and_gradient(form):
    problem, mu = bind(*FORMS[form]), tensor([[-1.0], [0.3], [2.0]])
    terms, slope = problem.gradient(mu, 1.0) if problem.differentiable else (None, None)
    assert torch.allclose(terms[:, 1], dist.Normal(mu, 1).log_prob(Y).sum(1))
    assert torch.allclose(slope, Y.sum() - 3 * mu)


def test_missing_values_under_obs_mask_are_local_unasked():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y, obs_mask=~y.isnan())

    result = flagtorch.fit(model, (GAPPED,), num_draws=2000, seed=0)
    assert list(result) == ["mu"]
    assert_moments(result["mu"], 3.5 / 3, 1 / 3, size_of(result))


@pytest.mark.parametrize(
    "model",
    [
        plain,
        lambda y: plain(Y[:1].expand(3), x=(y > 0).double()),
        lambda y: plain(Y[:1].expand(3), x=(y < 2).double()),
        lambda y: plain(torch.ones(3), ~y.isnan().roll(1), y),
    ],
)
def test_nan_that_the_model_does_not_allow_for_is_refused(model):
    with pytest.raises(FlagtorchError, match=r"'y' hold 1 NaN .* index \[1\]"):
        bind(model, {"y": GAPPED})


def test_text_that_the_model_cannot_use_is_named():
    with pytest.raises(FlagtorchError, match="'y' hold text"):
        bind(plain, {"y": np.array(["a", "b"])})


def test_prediction_and_rehearsal_take_a_table():
    model, data = FORMS["table"]
    draws = Reservoir.from_draws({"mu": 5 + 0.01 * Random(0).normal(400)})
    assert flagtorch.predict(draws, model, data, seed=0)["y"].mean() == pytest.approx(5, abs=0.1)
    result = flagtorch.rehearse(model, data, holders=2, num_draws=2000, seed=0).relayed
    assert_moments(result["mu"], 3.5 / 3, 1 / 3, size_of(result))


def test_a_plain_function_takes_a_table_with_gaps():
    def fn(mu, df):
        return -0.5 * np.nansum((mu[:, None] - df["y"].values) ** 2, 1)

    model = LogLikelihood(fn, priors={"mu": dist.Normal(0.0, 1.0)})
    with pytest.warns(FlagtorchWarning, match="taken to allow"):
        data = {"df": pd.DataFrame({"y": GAPPED.numpy()})}
        result = flagtorch.fit(model, data, num_draws=2000, seed=0)
    assert_moments(result["mu"], 3.5 / 3, 1 / 3, size_of(result))


def test_bounds_that_differ_by_element():
    rng = Random(0)
    draws = torch.cat([rng.uniform(4000, 2) * tensor([1, 10]), 2 + rng.uniform(4000, 1).log()], 1)
    model = LogLikelihood(lambda p: -p[:, 0], {"p": ([0, 0, None], np.array([1, 10, 2]))})
    result = flagtorch.update(Reservoir.from_draws({"p": draws}), model, num_draws=3000, seed=0)
    mean, variance = 1 - 1 / (math.e - 1), 1 - math.e / (math.e - 1) ** 2
    assert_moments(result["p"], [mean, 5, 1], [variance, 100 / 12, 1], size_of(result))


ENDS = st.sampled_from([(None, None), (-2.0, None), (-math.inf, 3.0), (1.0, 1.5), (0.0, 40.0)])


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(ENDS, min_size=1, max_size=4))
def test_a_box_is_a_bijection_with_its_jacobian(ends):
    support = supports.parse("p", tuple(map(list, zip(*ends, strict=True))), (len(ends),))
    transform, raw = supports.bijection("p", support), Random(0).normal(5, len(ends))
    value = transform(raw.requires_grad_())
    (slope,) = torch.autograd.grad(value.sum(), raw)
    assert support.check(value).all() and torch.allclose(transform.inv(value), raw)
    assert torch.allclose(transform.log_abs_det_jacobian(raw, value), slope.abs().log())


@pytest.mark.parametrize(
    ("bounds", "message"),
    [(([0, 0, 0], 1), "do not fit"), ([(0, 1), (2, 9)], "do not fit"), ((1, [2, 0]), "not below")],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(FlagtorchError, match=message):
        supports.parse("p", bounds, (2,))
