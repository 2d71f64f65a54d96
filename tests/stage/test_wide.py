"""Models with many columns of their own, against closed forms."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import flagtorch
from experiments.cases import randn
from flagtorch.sampling.settings import SamplingSettings
from flagtorch.stage.plan import Settings
from flagtorch.transforms.affine import LowRank
from flagtorch.transforms.tails import Tails, fit_tails
from tests.helpers import assert_moments, location_model, short_windows, size_of, staged, tensor

pytestmark = pytest.mark.filterwarnings("ignore:.*an element for each observed row")
GROUPS = 110
Y = 0.5 + 1.1 * torch.special.ndtri((torch.arange(GROUPS).double() + 0.5) / GROUPS)


def funnel(y):
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("a", dist.Normal(mu, tau)), 1.0), obs=y)


def assert_funnel(result):
    """Returns the log evidence."""
    mu, tau = torch.cartesian_prod(torch.arange(-0.5, 1.5, 0.01), torch.arange(0.005, 2, 0.01)).T
    joint = dist.Normal(mu, (1 + tau**2).sqrt()).log_prob(Y[:, None]).sum(0)
    joint += dist.Normal(0.0, 1.0).log_prob(mu) + dist.HalfNormal(1.0).log_prob(tau)
    for name, values in {"mu": mu.double(), "tau": tau.double()}.items():
        mean = joint.softmax(0) @ values
        assert_moments(result[name], mean, joint.softmax(0) @ (values - mean) ** 2, size_of(result))
    return float(joint.logsumexp(0) + tensor(1e-4).log())


def settings_of(**changes):
    return Settings(sampling=SamplingSettings(**changes))


WINDOWS, TEMPERING = (settings_of(most_tempering_work=work) for work in (0, math.inf))
LONG_CHAINS = settings_of(most_tempering_work=0, least_proposal_size=1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "move"),
    [(LONG_CHAINS, "hamiltonian"), (WINDOWS, "fitted"), (TEMPERING, "fitted")],
)
def test_a_centred_hierarchy_reaches_the_neck_of_its_funnel(settings, move):
    result = staged(settings, None, funnel, {"y": Y}, num_draws=3200)
    report = result.report
    assert report.log_evidence == pytest.approx(assert_funnel(result), abs=0.3)
    assert report.verdict == "ok" and report.settings["moves"].startswith(f"non-centred {move}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_a_missing_jacobian_is_caught(monkeypatch):
    right = Tails.inverse
    monkeypatch.setattr(Tails, "inverse", lambda self, u: (right(self, u)[0], 0 * u.sum(1)))
    result = staged(LONG_CHAINS, None, funnel, {"y": Y}, num_draws=3200)
    with pytest.raises(AssertionError, match="off by"):
        assert_funnel(result)


@pytest.mark.slow
def test_100_and_101_columns_take_the_same_route():
    routes = []
    for columns in (100, 101):
        y = Y[:columns]
        result = flagtorch.fit(location_model, {"y": y, "noise": 1.0}, num_draws=2048, seed=0)
        assert_moments(result["x"], y * 100 / 101, 100 / 101, size_of(result))
        assert result.report.verdict == "ok"
        routes.append(result.report.settings)
    assert routes[0] == routes[1]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [WINDOWS, LONG_CHAINS])
def test_components_that_a_key_sorts_get_every_order_after_the_windows(settings):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 10.0).expand([3]).to_event(1))
        pyro.factor("y", dist.Normal(mu, 1.0).log_prob(y[:, None]).logsumexp(1).sum())

    y = (tensor([-12.0, 0.0, 12.0])[:, None] + randn(3, 30)).flatten()
    result = staged(settings, None, model, {"y": y}, num_draws=3200)
    precision = 30 + 1 / 100
    means = y.view(3, 30).sum(1) / precision
    assert_moments(result["mu"].sort(1).values, means, 1 / precision, size_of(result))
    assert_moments(result["mu"].argmin(1), 1, 2 / 3, 3200)
    tempered = staged(TEMPERING, None, model, {"y": y}, num_draws=3200).report
    assert result.report.log_evidence == pytest.approx(tempered.log_evidence, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [WINDOWS, LONG_CHAINS])
def test_an_update_with_a_walk_of_local_steps(settings):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        steps = pyro.sample("steps", dist.Normal(0.0, 0.3).expand([len(y)]).to_event(1))
        pyro.sample("y", dist.Normal(mu[0] + steps.cumsum(0), 1.0).to_event(1), obs=y)

    covariance, walk = (
        tensor([[1, 0.8], [0.8, 1]]),
        0.3 * torch.ones(GROUPS, GROUPS).double().tril(),
    )
    draws = randn(20_000, 2) @ torch.linalg.cholesky(covariance).T
    prior = flagtorch.Reservoir.from_draws({"mu": draws})
    result = staged(settings, prior, model, {"y": Y}, local=("steps",), num_draws=3200)
    pull = torch.linalg.solve(walk @ walk.T + torch.eye(GROUPS), torch.ones(GROUPS).double())
    after = (covariance.inverse() + tensor([pull.sum(), 0]).diag()).inverse()
    assert_moments(result["mu"], after[:, 0] * (pull @ Y), after.diag(), size_of(result))
    assert result.report.verdict == "ok"
    assert ("log_evidence_error" in result.report.checks) == (settings is LONG_CHAINS)
    assert result.report.settings["restarts"] >= 0


@given(st.integers(0, 1000), st.floats(0.05, 1.0))
def test_only_a_long_tail_is_shortened_and_by_a_bijection(seed, rate):
    torch.manual_seed(seed)
    gamma = dist.Gamma(tensor(rate), 1.0)
    points = torch.stack([randn(200), gamma.sample((200,)).log()], 1)
    tails = fit_tails(lambda x, _: rate * x[:, 1] - x[:, 1].exp() - x[:, 0] ** 2 / 2, points)
    assert tails.columns.tolist() == [1] and tails.rates[0] > 100 * tails.rates[1]
    rows = tails(points).requires_grad_()
    back, log_volume = tails.inverse(rows)
    assert torch.allclose(back, points)
    assert torch.allclose(torch.autograd.grad(back.sum(), rows)[0].log().sum(1), log_volume)


def test_the_preconditioner_whitens_a_normal_target_from_few_draws():
    factor = torch.eye(6).double() + 3 * torch.outer(*[randn(6)] * 2)
    white = randn(4, 20, 6)
    linear = LowRank.fit(white @ factor, -white @ factor.inverse(), low_rank=True)
    mapped = linear(factor) - linear(0 * factor)
    assert torch.linalg.svdvals(mapped).log().abs().max() < 0.27  # what it may leave alone
    assert torch.allclose(linear.inv(linear(factor)), factor)


@pytest.mark.slow
def test_the_verdict_hears_of_divergences():
    """One column is far narrower on one side, where no step that suits the rest can go."""

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([GROUPS]).to_event(1))
        pyro.factor("cliff", -1e6 * (x[0] - 1).clamp(min=0) ** 2)

    with pytest.warns(flagtorch.VerdictWarning, match="of the chains' steps diverged"):
        report = staged(LONG_CHAINS, None, model, num_draws=3200).report
    assert report.checks["divergent"] > 0.005


def test_the_budget_changes_smoothly_with_the_columns():
    budgets = tensor([SamplingSettings().budgets(100, 4000, d) for d in range(1, 3000)])
    assert budgets[:20].unique().tolist() == [100] and budgets.log().diff(dim=0).abs().max() < 0.05
    assert (budgets[:, 1] <= budgets[:, 0]).all()
    assert SamplingSettings().budgets(100, 20, 100) == (1000, 100)


def test_an_exchangeable_vector_in_one_mode_adds_nothing_to_the_evidence():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([8]).to_event(1))
        pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=torch.ones(8))

    report = staged(WINDOWS, None, model, num_draws=2048).report
    exact = 8 * float(dist.Normal(0.0, 2**0.5).log_prob(tensor(1.0)))
    assert report.log_evidence == pytest.approx(exact, abs=0.1) and "labels" not in report.settings


@pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
def test_the_forecast_does_not_count_towards_a_refusal_for_nans():
    def fn(x, a, s):
        return -(x**2 + a.square().sum(-1) + s**2) / 2 + (s.exp() / s.exp()).log()

    priors = {"a": dist.Normal(torch.zeros(24), 1.0).to_event(1), "s": dist.Normal(0.0, 3000.0)}
    prior, model = (
        flagtorch.Reservoir({"x": randn(2000)}),
        flagtorch.LogLikelihood(fn, priors=priors),
    )
    result = staged(
        Settings(sampling=SamplingSettings(most_tempering_work=200)),
        prior,
        model,
        new=("a", "s"),
        num_draws=2048,
    )
    assert_moments(result["a"], 0, 0.5, size_of(result))


@pytest.mark.parametrize(("cost", "moves"), [(1e-9, "fitted"), (1e9, "hamiltonian")])
def test_the_cheaper_move_runs_and_the_proposal_gives_the_evidence(cost, moves):
    y = torch.linspace(-1, 1, 6).double()
    sampling = SamplingSettings(most_tempering_work=0, proposal_cost=cost, annealing_steps=1)
    data = {"y": y, "noise": 1.0}
    result = staged(Settings(sampling=sampling), None, location_model, data=data, num_draws=4000)
    assert result.report.settings["moves"] == moves
    assert_moments(result["x"], y * 100 / 101, [100 / 101] * 6, 1000)
    exact = dist.Normal(0.0, 101**0.5).log_prob(y).sum()
    assert abs(result.report.log_evidence - exact) < 4.5 / 4096**0.5  # at a relative size of 1/2


def test_draws_beyond_the_allowed_trajectories_lie_along_their_way():
    data, reports = {"y": torch.linspace(-1, 1, 30).double(), "noise": 1.0}, []
    for most in (None, 2000):
        settings = short_windows(8, most_repeats=6, most_trajectories=most)
        result = staged(settings, None, location_model, data, num_draws=8000)
        assert_moments(result["x"], data["y"] / 1.01, 1 / 1.01, 1000)
        reports.append(result.report)
    assert reports[0].likelihood_evaluations - reports[1].likelihood_evaluations > 8000 - 2000
