"""The model's own prior times a fitted likelihood, against exact posteriors."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments import imported_cases
from experiments.cases import randn, vector
from experiments.imported_cases import InPyro, exact_groups, groups
from flagtorch import LocalKernel, Reservoir
from tests.helpers import assert_like, worth

pytestmark = [
    pytest.mark.usefixtures("doubles"),
    pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning"),
]
DRAWS, WANTED = 2000, 6000
GAUSSIAN = LocalKernel(1.0, 1, warp=False)


def assert_pooled(result, truth):
    """A few numbers a column are fitted, so the draws count for at least a third."""
    assert_like(result, truth, 1 / (3 / DRAWS + 1 / worth(result.report)))


@pytest.fixture
def start(doubles):
    return imported_cases.hierarchy(100, None, 0, DRAWS)


def updated(start, model=None, **options):
    prior, model = Reservoir.from_draws(start.old.draws), model or start.model
    return flagtorch.update(prior, model, start.data, num_draws=WANTED, seed=0, **options)


def test_a_hierarchy(start):
    result = updated(start)
    assert result.report.settings["prior"] == (
        "the model's prior times a likelihood that is separate for 100 elements of 'theta'"
    )
    assert result.report.verdict == "ok"
    assert_pooled(result, start.truth)


def test_one_gaussian_fails_that(start):
    with pytest.raises(AssertionError, match="standard errors"):
        assert_pooled(updated(start, kernel=GAUSSIAN), start.truth)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [lambda tau: 10.0, lambda tau: 2 * tau])
def test_draws_from_another_prior_keep_their_own(start, spread):
    def other(y, noise):
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        theta = pyro.sample("theta", vector(dist.Normal(mu, spread(tau)), len(y)))
        pyro.sample("y", dist.Normal(theta, noise).to_event(1), obs=y)

    result = updated(start, other)
    assert_like(result, start.truth, DRAWS / 6)


@pytest.mark.slow
def test_absent_groups_follow_the_shared_parameters():
    noise, labels = torch.full((60,), 0.7), [f"g{i}" for i in range(60)]
    y = 1 + 0.5 * randn(60) + noise * randn(2, 60)
    old = exact_groups(y[0], noise, DRAWS)
    prior = Reservoir.from_draws(old, coords={"g": labels}, dims={"theta": ["g"]})
    data, axes = {"y": y[1, 40:], "noise": noise[40:]}, {"dims": {"theta": ["g"]}}
    result = flagtorch.update(
        prior, InPyro(groups), data, coords={"g": labels[40:]}, num_draws=WANTED, seed=0, **axes
    )
    y[0, 40:], noise[40:] = y[:, 40:].mean(0), noise[40:] / 2**0.5
    order = [labels.index(label) for label in result.coords["g"]]
    assert result.report.settings["kernel"] == "model prior"
    assert_pooled(result, exact_groups(y[0, order], noise[order], 30_000))


@pytest.mark.slow
def test_groups_with_an_intercept_and_log_densities():
    """The effects are tied to the intercept, and all to the noise. The reference is on a grid."""
    count, group = 30, torch.arange(30).repeat(6)
    y = 0.5 + 0.8 * randn(count)[group] + randn(len(group))

    def model(group, y):
        a = pyro.sample("a", dist.Normal(0.0, 2.0))
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        u = pyro.sample("u", vector(dist.Normal(0.0, tau), count))
        pyro.sample("y", dist.Normal(a + u[group], 1.0).to_event(1), obs=y)

    def exact(rows, size):
        means, grid = y[:rows].view(-1, count).mean(0), torch.linspace(0.02, 3, 3000)
        within = count / rows
        total = grid**2 + within
        precision = count / total + 1 / 4
        centre = means.sum() / total / precision
        fit = precision * centre**2 - means.square().sum() / total - grid**2
        mass = ((fit - precision.log() - count * total.log()) / 2).softmax(0)
        pick = torch.multinomial(mass, size, replacement=True)
        a, tau = centre[pick] + randn(size) / precision[pick].sqrt(), grid[pick]
        kept = (tau**2 / total[pick])[:, None]
        u = kept * (means - a[:, None]) + (kept * within).sqrt() * randn(size, count)
        return {"a": a, "tau": tau, "u": u}

    old = exact(90, 600)
    terms = imported_cases.log_probs(model, {"group": group[:90], "y": y[:90]}, old)
    prior = Reservoir.from_draws(old, log_density=sum(terms.values()) + old["tau"].log())
    result = flagtorch.update(prior, model, {"group": group[90:], "y": y[90:]}, seed=0)
    assert "separate for 30 elements of 'u', given 'a'" in result.report.settings["prior"]
    assert_like(result, exact(180, 200_000), worth(result.report))


def test_a_likelihood_of_few_directions():
    dim, X = 40, randn(14, 40)
    y = X @ randn(dim) + 2 * randn(14)

    def model(X, y):
        b = pyro.sample("b", vector(dist.Normal(0.0, 1.0), dim))
        pyro.sample("y", dist.Normal(X @ b, 2.0).to_event(1), obs=y)

    def exact(rows, size):
        covariance = (torch.eye(dim) + X[:rows].T @ X[:rows] / 4).inverse()
        noise = randn(size, dim) @ torch.linalg.cholesky(covariance).T
        return {"b": covariance @ X[:rows].T @ y[:rows] / 4 + noise}

    prior, data = Reservoir.from_draws(exact(4, DRAWS)), {"X": X[4:], "y": y[4:]}
    result = flagtorch.update(prior, model, data, num_draws=WANTED, seed=0)
    assert result.report.settings["prior"].endswith("a likelihood of 4 direction(s)")
    assert_pooled(result, exact(14, 100_000))


def test_a_likelihood_of_a_few_directions_leaves_the_others_to_the_models_prior():
    def exact(design, count):
        precision = torch.eye(60) + design.T @ design
        return dist.MultivariateNormal(torch.zeros(60), precision_matrix=precision).sample((count,))

    def model(design):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([60]).to_event(1))
        pyro.sample("y", dist.Normal(design @ x, 1.0).to_event(1), obs=torch.zeros(len(design)))

    old, new = randn(2, 5, 60)
    prior = Reservoir.from_draws({"x": exact(old, DRAWS)})
    result = flagtorch.update(prior, model, (new,), num_draws=WANTED, seed=0)
    assert result.report.settings["kernel"] == "low rank" and result.report.verdict == "ok"
    assert_pooled(result, {"x": exact(torch.cat([old, new]), 50_000)})
