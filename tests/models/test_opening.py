"""A model's likelihood on other rows must equal that of the same model bound to those rows."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pymc as pm
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments.cases import randn
from experiments.synthetic_cases import Classifier
from flagtorch.models.binding import bind, inherited_draws
from flagtorch.models.own_prior import model_prior_of
from flagtorch.models.template import task_of
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Options
from flagtorch.synthetic.columns import Role
from flagtorch.synthetic.settings import LearningSettings

ROWS, GROUPS = 7, 4


def in_pyro(X, group, exposure, y):
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    with pyro.plate("group", len(group.unique())):
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
    rate = (X.sin() @ beta + effect[group] + exposure.log()).exp()
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)


def in_numpyro(X, group, exposure, y):
    normal = numpyro.distributions.Normal(0.0, 1.0)
    beta = numpyro.sample("beta", normal.expand([2]).to_event(1))
    with numpyro.plate("group", GROUPS):
        effect = numpyro.sample("effect", normal)
    rate = jnp.exp(jnp.sin(X) @ beta + effect[group] + jnp.log(exposure))
    numpyro.sample("y", numpyro.distributions.Poisson(rate), obs=y)


def in_pymc(X, group, exposure, y):
    with pm.Model() as model:
        beta, effect = pm.Normal("beta", shape=2), pm.Normal("effect", shape=GROUPS)
        rate = pm.math.exp(pm.math.sin(X) @ beta + effect[group] + pm.math.log(exposure))
        pm.Poisson("y", rate, observed=y)
    return model


def counts():
    group = torch.randperm(ROWS) % GROUPS
    y = torch.poisson(torch.full((ROWS,), 2.0)).long()
    return {"X": randn(ROWS, 2), "group": group, "exposure": randn(ROWS).exp(), "y": y}


def task(model, data, draws, labels=None, **options):
    prior = flagtorch.Reservoir.from_draws(draws, **(labels or {}))
    problem = bind(model, data, prior, **options)
    draws = inherited_draws(problem, prior)
    known = Options(kernel=flagtorch.LocalKernel(), known=model_prior_of(problem, draws.points))
    return task_of(problem, draws, known, LearningSettings())


@pytest.mark.parametrize("model", [in_pyro, in_numpyro, in_pymc])
def test_other_rows_give_their_own_likelihood_and_each_array_its_role(model):
    torch.manual_seed(0)
    own, others = counts(), [counts(), counts()]
    beta, effect = 0.3 * randn(99, 2), 0.3 * randn(99, GROUPS)
    found = task(model, own, {"beta": beta, "effect": effect})
    named = {
        name: column
        for name, values in own.items()
        for column in found.columns
        if column.values.shape == values.shape and (column.values == values).all()
    }
    roles = {"X": Role.INPUT, "group": Role.INDEX, "exposure": Role.INPUT, "y": Role.OUTCOME}
    assert {name: column.role for name, column in named.items()} == roles
    assert named["group"].bounds == (0, GROUPS - 1, True) and named["exposure"].bounds.low == 0
    pages = {
        column.place: torch.stack([data[name] for data in others])[None].to(column.values)
        for name, column in named.items()
    }
    terms = found.template.likelihood.terms(found.draws.points[:5, None], pages)
    for page, data in zip(terms.unbind(1), others, strict=True):
        rate = (beta[:5] @ data["X"].sin().T + effect[:5, data["group"]]).exp() * data["exposure"]
        assert torch.allclose(page, dist.Poisson(rate).log_prob(data["y"].double()))


def walk_in_pyro(y):
    with pyro.plate("year", 12):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(z.cumsum(-1)[9:], 1.0).to_event(1), obs=y)


def walk_in_numpyro(y):
    with numpyro.plate("year", 12):
        z = numpyro.sample("z", numpyro.distributions.Normal(0.0, 1.0))
    numpyro.sample("y", numpyro.distributions.Normal(jnp.cumsum(z)[9:], 1.0), obs=y)


def walk_in_pymc(y):
    with pm.Model(coords={"year": range(12)}) as model:
        pm.Normal("y", pm.Normal("z", dims="year").cumsum()[9:], 1.0, observed=y)
    return model


@pytest.mark.parametrize("model", [walk_in_pyro, walk_in_numpyro, walk_in_pymc])
def test_a_slice_reaches_every_old_time_and_no_new_one(model):
    torch.manual_seed(0)
    labels = {"dims": {"z": ["year"]}, "coords": {"year": list(range(9))}}
    found = task(model, {"y": randn(3)}, {"z": randn(99, 9)}, labels, coords={"year": range(12)})
    rows = found.rows(18, Random(0))
    (years,), z = rows.fixed.values(), found.draws.points[:5]
    assert years.unique().tolist() == list(range(9)) and rows.used.all()
    numbers = rows.first_numbers(1.0)
    exact = dist.Normal(z.cumsum(1)[:, years], 1.0).log_prob(rows.arrays(numbers[None])[0])
    assert torch.allclose(rows.terms(z, numbers).double(), exact, atol=1e-4)


def test_pages_reach_the_groups_that_the_holder_lacks():
    def model(group, y):
        with pyro.plate("group", 2):
            effect = pyro.sample("effect", dist.Normal(0.0, 100.0))
        pyro.sample("y", dist.Normal(effect[group], 0.1).to_event(1), obs=y)

    torch.manual_seed(0)
    centres = 10.0 * torch.arange(5)
    labels = {"dims": {"effect": ["group"]}, "coords": {"group": list("abcde")}}
    data, draws = {"group": torch.arange(6) % 2, "y": 20 * randn(6)}, centres + 0.1 * randn(99, 5)
    found = task(model, data, {"effect": draws}, labels, coords={"group": ["c", "new"]})
    rows = found.rows(18, Random(0))
    outcomes = rows.arrays(rows.first_numbers(1.0)[None])[0].flatten()
    distances, nearest = (outcomes[:, None] - centres).abs().min(1)
    assert rows.used.all() and distances.max() < 1 and nearest.unique().tolist() == list(range(5))


def test_a_pyro_module_gets_other_rows_with_every_class():
    torch.manual_seed(0)
    problem = bind(Classifier(), data := {"X": randn(40, 64), "y": torch.arange(40) % 2})
    assert problem.model._exact.tapes is not None
    opened, position = problem.model.opened(), problem.model.probes
    assert opened.outcomes == [(0, 9, True)]
    others = {"X": randn(40, 64), "y": torch.arange(40) % 10}
    place = next(i for i, array in enumerate(opened.arrays) if array.equal(data["X"]))
    pages = {0: others["y"][None, None], place: others["X"][None, None]}
    exact = bind(Classifier(), others).evaluate(position)[:, 1]
    assert torch.allclose(opened.terms(position[:, None], pages).sum((1, 2)), exact)


def test_data_in_a_closure_are_found_and_their_mean_stays_the_holders():
    torch.manual_seed(0)
    x, y = 3 + np.random.default_rng(0).normal(size=ROWS), randn(ROWS)

    def model():
        slope, own = pyro.sample("slope", dist.Normal(0.0, 1.0)), torch.as_tensor(x)
        pyro.sample("y", dist.Normal(slope * (own - own.mean()), 1.0).to_event(1), obs=y)

    found = task(model, None, {"slope": randn(99)})
    outcome, given = found.columns
    slope, other = found.draws.points[:3], randn(ROWS)
    pages = {outcome.place: y[None, None], given.place: other[None, None]}
    terms = found.template.likelihood.terms(slope[:, None], pages)[:, 0]
    assert torch.allclose(terms, dist.Normal(slope * (other - x.mean()), 1.0).log_prob(y))


def test_a_plain_function_has_no_rows():
    model = flagtorch.LogLikelihood(lambda x: -x.square())
    prior = flagtorch.Reservoir.from_draws({"x": randn(99)})
    with pytest.raises(flagtorch.FlagtorchError, match="cannot be learned: the model has no rows"):
        flagtorch.synthetic_rows(prior, model)


def local_in_pyro(group, x, y, other):
    mean, spread = (
        pyro.sample("mean", dist.Normal(0.0, 1.0)),
        pyro.sample("spread", dist.HalfNormal(1.0)),
    )
    with pyro.plate("group", GROUPS):
        effect = pyro.sample("effect", dist.Normal(mean, spread))
    pyro.sample("y", dist.Normal(effect[group] * x, 0.5).to_event(1), obs=y)
    pyro.sample("other", dist.Normal(mean, 1.0).expand([2]).to_event(1), obs=other)


def local_in_numpyro(group, x, y, other):
    d = numpyro.distributions
    mean, spread = numpyro.sample("mean", d.Normal()), numpyro.sample("spread", d.HalfNormal())
    with numpyro.plate("group", GROUPS):
        effect = numpyro.sample("effect", d.Normal())
    numpyro.sample("y", d.Normal((mean + spread * effect[group]) * x, 0.5), obs=y)
    numpyro.sample("other", d.Normal(mean, 1.0).expand([2]), obs=other)


def local_in_pymc(group, x, y, other):
    with pm.Model() as model:
        mean = pm.Normal("mean")
        effect = pm.Normal("effect", mean, pm.HalfNormal("spread"), shape=GROUPS)
        pm.Normal("y", effect[group] * x, 0.5, observed=y)
        pm.Normal("other", mean, 1.0, observed=other)
    return model


@pytest.mark.parametrize("model", [local_in_pyro, local_in_numpyro, local_in_pymc])
def test_local_effects_are_integrated_out_of_other_rows_with_their_gradient(model):
    """One group has no rows, and two rows do not depend on theirs at the holder's own inputs."""
    torch.manual_seed(0)
    group, x = torch.randperm(ROWS) % (GROUPS - 1), randn(ROWS) * (torch.arange(ROWS) > 1)
    data = {"group": group, "x": x, "y": randn(ROWS), "other": randn(2)}
    draws = {"mean": randn(99), "spread": (0.5 * randn(99) - 0.5).exp()}
    found = task(model, data, draws, local=["effect"])
    places = {
        name: column.place
        for name, values in data.items()
        for column in found.columns
        if column.values.equal(values)
    }
    assert places.keys() == {"x", "y", "other"}
    others = {name: randn(3, *data[name].shape) for name in places}
    theta = found.draws.points[:5].clone().requires_grad_()
    pages = {places[name]: values[None] for name, values in others.items()}
    terms = found.template.likelihood.terms(theta[:, None], pages)

    mean, spread, x = theta[:, 0, None, None], theta[:, 1, None, None, None].exp(), others["x"]
    shared = x[:, :, None] * x[:, None] * (group[:, None] == group)
    joint = dist.MultivariateNormal(mean * x, spread**2 * shared + 0.25 * torch.eye(ROWS))
    exact = joint.log_prob(others["y"]) + dist.Normal(mean, 1.0).log_prob(others["other"]).sum(2)
    assert terms.shape == (5, 3, GROUPS - 1 + 2) and torch.allclose(terms.sum(2), exact)
    assert torch.allclose(*(torch.autograd.grad(each.sum(), theta)[0] for each in (terms, exact)))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_levels_that_the_model_takes_from_an_input_stay_the_holders_on_any_number_of_pages(count):
    def model(x, y):
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        level = x.unique(return_inverse=True)[1]
        pyro.sample("y", dist.Normal(effect[level] + effect[0] * x, 1.0).to_event(1), obs=y)

    x, y, others = (torch.arange(ROWS) % 2).double(), randn(ROWS), randn(count, ROWS)
    opened, effect = bind(model, {"x": x, "y": y}).model.opened(), randn(4, 1, 2)
    place = next(i for i, array in enumerate(opened.arrays) if array.equal(x))
    exact = dist.Normal(effect[..., x.long()] + effect[..., :1] * others, 1.0).log_prob(y)
    assert torch.allclose(opened.terms(effect, {place: others[None]}), exact)


def test_a_model_whose_classes_are_summed_out_has_no_rows():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(mean + z, 1.0), obs=y)

    assert "discrete local" in task(model, {"y": randn(ROWS)}, {"mean": randn(99)}, local=["z"])


@pytest.mark.parametrize(("centre", "start"), [(4.0, 0.0), (0.7, 0.7)])
def test_first_rows_that_the_draws_cannot_have_seen_move_to_where_the_old_ones_lay(centre, start):
    def model(x, y):
        a, b = pyro.sample("line", dist.Normal(0.0, 9.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(a + b * x, 1.0).to_event(1), obs=y)

    torch.manual_seed(0)
    x, draws = (
        centre + torch.linspace(-1.5, 1.5, 16),
        {"line": randn(999, 2) * torch.tensor([0.3, 0.7])},
    )
    found = task(model, {"x": x.double(), "y": randn(16)}, draws)
    inputs = found.rows(64, Random(0)).learned[1].start
    # The draws' own centre is where their two coefficients are uncorrelated, to within their noise.
    assert inputs.mean() == pytest.approx(start, abs=0.3) and inputs.std() > 0.8
