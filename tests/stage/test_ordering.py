"""Mixtures whose labels switch, against a grid over every order."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments.cases import randn
from flagtorch.models.binding import bind
from flagtorch.models.relabelling import Symmetry
from tests.helpers import assert_moments, size_of, tensor

# Two clusters nearly merge, so some of the mass lies at the wall between two orders.
FIRST = tensor([-4.2, -3.5, -4.6, -3.9, 2.1, 3.0, 3.8, 2.6, 4.4, 3.3])
SECOND = tensor([-4.4, -3.1, 1.9, 4.1, 2.8])


def mixture(y, centres=(0.0, 0.0, 0.0)):
    mu = pyro.sample("mu", dist.Normal(torch.tensor(centres), 2.0).to_event(1))
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.Categorical(torch.ones(3)), infer={"enumerate": "parallel"})
        pyro.sample("y", dist.Normal(mu[z], 1.0), obs=y)


def assert_on_grid(result, y):
    """The sorted means, and the means as they are. Returns the log evidence."""
    mu = torch.cartesian_prod(*[torch.arange(-8, 8, 0.2)] * 3).double()
    joint = dist.Normal(0.0, 2.0).log_prob(mu).sum(1)
    joint += sum((dist.Normal(mu, 1.0).log_prob(value).exp().mean(1)).log() for value in y)
    for form in (lambda x: x.sort(1).values, lambda x: x):
        mean = joint.softmax(0) @ form(mu)
        variance = joint.softmax(0) @ (form(mu) - mean).square()
        assert_moments(form(result["mu"]), mean, variance, size_of(result))
    return float(joint.logsumexp(0) + 3 * tensor(0.2).log())


def first_stage(**data):
    return flagtorch.fit(mixture, {"y": FIRST} | data, keep_local=True, num_draws=6000, seed=0)


@pytest.mark.slow
def test_a_relay_works_on_one_order_and_returns_them_all():
    first = first_stage()
    evidence = assert_on_grid(first, FIRST)
    assert first.report.log_evidence == pytest.approx(evidence, abs=0.1)
    assert (first["mu"].gather(1, first.local_draws["z"][:, :4]) < 0).double().mean() > 0.99
    both = flagtorch.update(first, mixture, {"y": SECOND}, num_draws=4000, seed=0)
    whole = assert_on_grid(both, torch.cat([FIRST, SECOND]))
    assert both.report.log_evidence == pytest.approx(whole - evidence, abs=0.1)
    assert [stage.settings["components"] for stage in both.history] == [3, 3]


@pytest.mark.slow
def test_draws_left_in_one_order_are_caught(monkeypatch):
    monkeypatch.setattr(Symmetry, "shuffled", lambda self, rows, rng: rows)
    with pytest.raises(AssertionError, match="off by"):
        assert_on_grid(first_stage(), FIRST)


def test_a_prior_that_tells_the_components_apart_a_little_is_no_symmetry():
    problem = bind(mixture, {"y": FIRST, "centres": (0.0, 0.0, 0.1)})
    assert Symmetry.find(problem, 3 * randn(8, 3)) is None


def test_rows_are_matched_to_the_order_of_a_pivot():
    rows = tensor([-3, 0, 3])[torch.tensor([[1, 0, 2], [2, 0, 1], [0, 1, 2]])]
    symmetry = Symmetry.find(bind(mixture, {"y": FIRST}), rows)
    assert symmetry.matched(rows, rows[0] + 0.1 * randn(8, 3)).equal(rows[:1].expand(3, -1))


@pytest.mark.parametrize(("means", "modes"), [((-3, 0, 3), 6), ((-3, 3, 3), 3), ((0, 0, 0), 1)])
def test_components_that_trade_places_make_no_separate_modes(means, modes):
    orders = torch.rand(8, 3).argsort(1)
    chains = tensor(means)[orders][:, None] + 0.2 * randn(8, 20, 3)
    symmetry = Symmetry(bind(mixture, {"y": FIRST}), 3)
    assert tensor(symmetry.log_modes(chains)).exp().item() == pytest.approx(modes)
