"""Pyro models and plain functions, batched and checked."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, LogLikelihood, Reservoir
from flagtorch.batching.arena import Arena
from flagtorch.batching.batched import REPLAYS_BEFORE_ARENA
from flagtorch.models.binding import bind
from flagtorch.numerics.random import Random
from tests.helpers import assert_moments, size_of, tensor

ROWS = 300
LIKELIHOODS = {
    "normal": lambda e, s: dist.Normal(e, s),
    "normal, a scale a row": lambda e, s: dist.Normal(e, s * e.sigmoid()),
    "bernoulli": lambda e, s: dist.Bernoulli(logits=e),
    "bernoulli by probs": lambda e, s: dist.Bernoulli(e.sigmoid()),
    "binomial": lambda e, s: dist.Binomial(7, logits=e),
    "beta-binomial": lambda e, s: dist.BetaBinomial(e.exp(), s, 7),
    "poisson": lambda e, s: dist.Poisson(e.exp()),
    "negative binomial": lambda e, s: dist.NegativeBinomial(s, logits=e),
    "gamma-poisson": lambda e, s: dist.GammaPoisson(s, e.exp()),
    "zero-inflated": lambda e, s: dist.ZeroInflatedPoisson(e.exp(), gate=s.sigmoid()),
    "student": lambda e, s: dist.StudentT(4, e, s),
    "log-normal": lambda e, s: dist.LogNormal(e, s),
    "gamma": lambda e, s: dist.Gamma(s + 1, e.exp()),
    "beta": lambda e, s: dist.Beta(s + 1, e.exp() + 1),
    "weibull": lambda e, s: dist.Weibull(e.exp(), s + 1),
    "categorical": lambda e, s: dist.Categorical(logits=torch.stack([e, -e, 0 * e], -1)),
    "multinomial": lambda e, s: dist.Multinomial(5, logits=torch.stack([e, -e, 0 * e], -1)),
    "ordinal": lambda e, s: dist.OrderedLogistic(e, torch.stack([-s, s])),
    "multivariate": lambda e, s: dist.MultivariateNormal(torch.stack([e, e], -1), s * torch.eye(2)),
}


def bound(model, data=None):
    return bind(model, data).model


def assert_gradient_is_replayed(batched, earlier, position):
    """The replay, with its hand-written slopes, gives what autograd gives on Pyro's own terms."""
    for _ in range(REPLAYS_BEFORE_ARENA):
        batched.gradient(earlier, 1.0)
    assert [type(way) for way in batched._gradient.replays.values()] == [Arena]
    for row, terms, slope in zip(position, *batched.gradient(position, 0.3), strict=True):
        with torch.enable_grad():
            plain = batched._terms_row(batched.program, True, row := row.clone().requires_grad_())
            expected = torch.autograd.grad(plain[0] + 0.3 * plain[1], row)[0]
        assert torch.allclose(terms, plain) and torch.allclose(slope, expected, atol=1e-6)


def assert_matches_pyro(model, data):
    """The likelihood term equals Pyro's own trace at every one of several prior draws."""
    batched = bound(model, data)
    earlier, position = batched.complete(torch.zeros(10, 0, dtype=torch.float64), Random(0)).chunk(
        2
    )
    if batched._terms.tapes is not None:
        replayed = batched.evaluate(position)
        for _ in range(REPLAYS_BEFORE_ARENA):
            batched.evaluate(earlier)
        assert any(isinstance(way, Arena) for way in batched._terms.quickest.values())
        assert torch.allclose(batched.evaluate(position), replayed, rtol=1e-10)
        if batched.differentiable:
            assert_gradient_is_replayed(batched, earlier, position)
    values = batched.constrain(position)
    for row, value in enumerate(batched.evaluate(position)[:, 1]):
        given = {name: draws[row] for name, draws in values.items()}
        with batched.program.context():
            trace = poutine.trace(poutine.condition(model, given)).get_trace(**data)
            expected = trace.log_prob_sum(lambda name, site: name not in values)
        assert torch.isclose(value, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::flagtorch.FlagtorchWarning")
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_common_likelihoods_are_batched(name):
    def model(X, y):
        beta = pyro.sample("beta", dist.Normal(0, 0.5).expand([2]).to_event(1))
        scale = pyro.sample("scale", dist.LogNormal(0, 0.3))
        with pyro.plate("rows", ROWS):
            return pyro.sample("y", LIKELIHOODS[name](X @ beta, scale), obs=y)

    y = model(X := torch.randn(ROWS, 2), None)
    assert_matches_pyro(model, {"X": X.double(), "y": y.double() if y.is_floating_point() else y})


@pytest.mark.filterwarnings("error::flagtorch.FlagtorchWarning")
def test_indexing_factor_scale_mask_deterministic_and_closures():
    mixing = torch.randn(3, 3)  # float32, and not an argument

    def model(group, y):
        tau = pyro.sample("tau", dist.HalfNormal(1))
        with pyro.plate("groups", 3):
            effect = pyro.sample("effect", dist.Normal(0, tau))
        mean = pyro.deterministic("mean", (mixing @ effect)[group] + effect[0] + effect.sum())
        pyro.factor("penalty", -effect.abs().sum())
        with pyro.plate("rows", len(y)), poutine.scale(scale=0.4), poutine.mask(mask=group > 0):
            pyro.sample("y", dist.Normal(mean, 1), obs=y)

    assert_matches_pyro(model, {"group": torch.arange(9) % 3, "y": torch.randn(9).double()})


@pytest.mark.filterwarnings("error::flagtorch.FlagtorchWarning")
def test_a_recursion_that_writes_into_a_buffer():
    def model(y):
        rho, path = pyro.sample("rho", dist.Uniform(0, 1)), torch.ones(len(y))
        for t in range(1, len(y)):
            path[t] = rho * path[t - 1] + y[t - 1]
        pyro.sample("y", dist.Normal(path, 1).to_event(1), obs=y)

    assert_matches_pyro(model, {"y": torch.randn(6).double()})


def test_poisson_at_rates_of_zero_and_infinity():
    def model(y):
        rate = pyro.sample("x", dist.Normal(0, 1)).exp()
        pyro.sample("y", dist.Poisson(rate).expand([2]).to_event(1), obs=y)

    extremes = tensor([[-1e4], [1e4]])
    none, some = (bound(model, {"y": tensor([0, n])}).evaluate(extremes)[:, 1] for n in (0, 3))
    assert none.tolist() == [0, -torch.inf] and some.tolist() == [-torch.inf, -torch.inf]


def test_a_python_branch_falls_back_with_a_notice():
    def model(y):
        x = pyro.sample("x", dist.Normal(0, 1))
        pyro.sample("y", dist.Normal(x if x > 0 else 2 * x, 1), obs=y)

    with pytest.warns(FlagtorchWarning, match="one draw at a time"):
        assert_matches_pyro(model, {"y": tensor(0.5)})


PRIORS = {
    "positive": lambda: dist.Gamma(2.0, 3.0),
    "bounded": lambda: dist.Uniform(2.0, 5.0),
    "simplex": lambda: dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])),
    "ordered": lambda: dist.TransformedDistribution(
        dist.Normal(torch.zeros(3), 0.5).to_event(1), dist.transforms.OrderedTransform()
    ),
    "correlation": lambda: dist.LKJCholesky(3, 2.0),
    "covariance": lambda: dist.Wishart(torch.tensor(6.0), torch.eye(2)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("name", PRIORS)
def test_supports_and_jacobians(name):
    """With no information, a first stage gives back the prior, and an update keeps it."""

    def model():
        pyro.factor("nothing", 0 * pyro.sample("v", PRIORS[name]()).sum())

    exact = PRIORS[name]().sample((100_000,))
    if name == "correlation":  # torch's sampler misses its own density; a scaled Wishart is exact
        rows = torch.nn.functional.normalize(torch.randn(100_000, 3, 6), dim=2)
        exact = torch.linalg.cholesky(rows @ rows.mT)
    exact = exact.reshape(100_000, -1)
    first = flagtorch.fit(model, num_draws=6000, seed=0)
    second = flagtorch.update(first, model, num_draws=6000, seed=0)
    varies = exact.std(0) > 1e-6
    for result in (first, second):
        assert PRIORS[name]().support.check(result["v"]).all()
        assert_moments(
            result.matrix()[:, varies], exact.mean(0)[varies], exact.var(0)[varies], size_of(result)
        )


def test_supports_that_depend_on_other_variables():
    def model(y):
        top = pyro.sample("top", dist.Uniform(0, 2))
        pyro.sample("under", dist.Uniform(0, top))
        pyro.sample("y", dist.Uniform(0, top), obs=y)

    result = flagtorch.fit(model, {"y": tensor(1.0)}, num_draws=8000, seed=0)
    assert (result["under"] < result["top"]).all() and (result["top"] > 1).all()
    mean = 1 / np.log(2)  # the density is 1 / top on (1, 2)
    assert_moments(result["top"], mean, 1.5 / np.log(2) - mean**2, size_of(result))


def _param(x):
    return x + pyro.param("weight", torch.zeros(()))


def _subsampled(x):
    with pyro.plate("minibatch", 10, subsample_size=3):
        return x


def _masked(x):
    with poutine.mask(mask=False):
        return x + pyro.sample("unmoored", dist.Normal(0, 1))


REFUSED = {
    "weight": _param,
    "minibatch": _subsampled,
    "unmoored": _masked,
    "coin": lambda x: x + pyro.sample("coin", dist.Bernoulli(0.5)),
    "flat": lambda x: pyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ())),
    "axis": lambda x: pyro.sample("axis", dist.ProjectedNormal(torch.ones(3)))[0],
    "y": lambda x: x + torch.randn(()),
}


@pytest.mark.parametrize("site", REFUSED)
def test_what_cannot_be_sampled_is_refused_by_name(site):
    def model():
        mean = REFUSED[site](pyro.sample("x", dist.Normal(0, 1)))
        pyro.sample("y", dist.Normal(mean, 1), obs=torch.tensor(0.0))

    with pytest.raises(FlagtorchError, match=f"'{site}'"):
        flagtorch.fit(model)
    assert not list(pyro.get_param_store())


def test_a_shared_variable_under_a_local_one_is_refused():
    def model():
        x = pyro.sample("x", dist.Normal(pyro.sample("u", dist.Normal(0, 1)), 1))
        pyro.sample("y", dist.Normal(x, 1), obs=torch.tensor(0.0))

    with pytest.raises(FlagtorchError, match="shared 'x' depends on 'u'"):
        flagtorch.update(Reservoir.from_draws({"x": torch.randn(500)}), model, local=["u"])


@pytest.mark.parametrize(
    "fn",
    [
        lambda rate, y: y.sum() * rate.log() - len(y) * rate,
        lambda rate, y: (y * np.log(rate[:, None]) - rate[:, None]).astype(float).sum(axis=1),
        lambda values, y: y.sum() * values["rate"].log() - len(y) * values["rate"],
    ],
    ids=["torch", "numpy", "dict"],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_plain_functions(fn):
    model, data = LogLikelihood(fn, priors={"rate": dist.Gamma(2.0, 1.0)}), {"y": [3.0, 1.0]}
    first = flagtorch.fit(model, data, num_draws=8000, seed=0)
    second = flagtorch.update(
        first, LogLikelihood(fn, {"rate": "positive"}), data, num_draws=8000, seed=0
    )
    assert_moments(second["rate"], 10 / 5, 10 / 25, size_of(second))


@pytest.mark.parametrize(
    ("fn", "message"),
    [(lambda x: x.sum(), "one value a draw"), (lambda x: (x - x.mean(0))[:, 0], "other draws")],
)
def test_a_function_that_mixes_draws_is_refused(standard, fn, message):
    with pytest.raises(FlagtorchError, match=message):
        flagtorch.update(standard, LogLikelihood(fn))


def test_gauss_hermite_integrates_a_normal_effect():
    scale, y = tensor([0.5, 1.0]), tensor([0.3, -1.0])
    found = flagtorch.gauss_hermite(lambda b: dist.Normal(b, 1).log_prob(y), scale, loc=0.2)
    assert torch.allclose(found, dist.Normal(0.2, (1 + scale**2).sqrt()).log_prob(y), atol=1e-7)
