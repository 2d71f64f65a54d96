"""Local variables that are summed or integrated out, against sums and grids in plain torch."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import config_enumerate

import flagtorch
from experiments import latent_cases
from flagtorch import FlagtorchWarning
from flagtorch.models.binding import bind
from flagtorch.models.pyro.elimination import Elimination
from flagtorch.models.summing.integrals import Integrals
from flagtorch.numerics.lattice import Rule
from tests.helpers import SIGMAS, assert_moments, size_of, tensor

ENUMERATE = {"enumerate": "parallel"}
Y = tensor([-0.4, 2.5, 0.3, 3.1, 1.2, 2.2])
MU = torch.linspace(-6, 9, 1501).double()


def on_grid(log_density, values):
    weights = log_density.flatten().softmax(0)
    mean = weights @ values.flatten()
    return mean, weights @ (values.flatten() - mean).square()


def mixture(y, infer):
    mu = pyro.sample("mu", dist.Normal(1.0, 1.5))
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.Bernoulli(0.3), infer=infer)
        pyro.sample("y", dist.Normal(z * mu, 1.0), obs=y)


def mixture_answer():
    """The moments of mu, the chance of each label, and the log evidence."""
    on = math.log(0.3) + dist.Normal(MU[:, None], 1.0).log_prob(Y)
    either = on.logaddexp(math.log(0.7) + dist.Normal(0.0, 1.0).log_prob(Y))
    joint = either.sum(1) + dist.Normal(1.0, 1.5).log_prob(MU)
    evidence = float(joint.logsumexp(0) + (MU[1] - MU[0]).log())
    return on_grid(joint, MU), joint.softmax(0) @ (on - either).exp(), evidence


def fitted_mixture():
    data = {"y": Y, "infer": ENUMERATE}
    return flagtorch.fit(mixture, data, keep_local=True, num_draws=4000, seed=0)


def test_labels_are_summed_out_and_drawn_afterwards():
    result, (moments, chances, evidence) = fitted_mixture(), mixture_answer()
    assert_moments(result["mu"], *moments, size_of(result))
    errors = (result.local_draws["z"].double().mean(0) - chances) / (chances * (1 - chances)).sqrt()
    assert errors.abs().max() * size_of(result) ** 0.5 < SIGMAS
    assert result.report.log_evidence == pytest.approx(evidence, abs=0.05)
    assert result.report.verdict == "ok" and list(result.names) == ["mu"]


def test_a_maximum_in_place_of_the_sum_is_caught(monkeypatch):
    right = Elimination.sumproduct

    def sharpened(self, terms, dims):
        sharp = [term * 50 for term in terms]
        for old, new in zip(terms, sharp, strict=True):
            new._pyro_dims = old._pyro_dims
        result = (total := right(self, sharp, dims)) / 50
        result._pyro_dims = total._pyro_dims
        return result

    monkeypatch.setattr(Elimination, "sumproduct", sharpened)
    result = fitted_mixture()
    with pytest.raises(AssertionError, match="off by"):
        assert_moments(result["mu"], *mixture_answer()[0], size_of(result))


def chain(y, states):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    moves, x = (1 + 3 * torch.eye(states)) / (states + 3), 0
    for t in pyro.markov(range(len(y))):
        x = pyro.sample(f"x_{t}", dist.Categorical(moves[x]))
        pyro.sample(f"y_{t}", dist.Normal(mu * x, 1.0), obs=y[t])


@pytest.mark.slow
@given(st.integers(2, 3), st.integers(1, 4), st.floats(-2, 2))
def test_a_markov_chain_is_the_sum_over_its_paths(states, steps, mu):
    moves, y, paths = (1 + 3 * torch.eye(states).double()) / (states + 3), Y[:steps], []
    for path in map(torch.tensor, itertools.product(range(states), repeat=steps)):
        before = torch.cat([path[:1] * 0, path[:-1]])
        paths += [
            (moves[before, path].log() + dist.Normal(mu * path.double(), 1.0).log_prob(y)).sum()
        ]
    problem = bind(config_enumerate(chain), {"y": y, "states": states})
    assert problem.width == 1 and not problem.model.unbatched
    found = problem.evaluate(tensor([[mu]]))[0, 1]
    assert float(found) == pytest.approx(float(torch.stack(paths).logsumexp(0)), abs=1e-8)


CASES = {
    "marked": latent_cases.normal_mixture,
    "unasked": lambda: latent_cases.poisson_mixture(30),
    "markov": lambda: latent_cases.hidden_markov(12),
    "DiscreteHMM": lambda: latent_cases.hidden_markov(12, as_distribution=True),
    "normal effects": lambda: latent_cases.normal_locals(30),
}


@pytest.mark.parametrize("name", CASES)
def test_the_batched_density_is_the_one_summed_by_hand(name):
    case = CASES[name]()
    ours, hand = bind(case.model, case.data, local=case.local), bind(case.summed_in_pyro, case.data)
    rows = 0.7 * torch.randn(6, hand.width).double()
    ours.model.speed_up(rows, 1)  # chooses the rule for an integral
    assert ours.labels == hand.labels and not ours.model.unbatched
    assert torch.allclose(ours.evaluate(rows), hand.evaluate(rows), atol=1e-4)
    slopes = [problem.gradient(rows, 1.0)[1] for problem in (ours, hand)]
    assert torch.allclose(*slopes, rtol=0.05, atol=0.1)  # an integral's only serves to propose


def test_a_topic_model_never_holds_a_table_for_every_word():
    words = latent_cases.corpus(8, 30)
    problem = bind(latent_cases.topic_model, {"words": words}, local=["shares"])
    rows = torch.randn(3, problem.width).double()
    values = problem.constrain(rows)
    chances = (values["shares"] @ values["topic_words"]).mT
    expected = chances.gather(1, words.expand(3, -1, -1)).log().sum((1, 2))
    assert torch.allclose(problem.evaluate(rows)[:, 1], expected)
    assert problem.model._exact.width == latent_cases.TOPICS * words.numel()


def test_labels_that_depend_on_each_other_are_not_summed_one_by_one():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(1.0, 1.5))
        with pyro.plate("coins", 3):
            z = pyro.sample("z", dist.Bernoulli(0.3), infer=ENUMERATE)
        pyro.sample("y", dist.Normal(mu + z.sum(), 0.5), obs=y)

    result, heads = flagtorch.fit(model, {"y": Y[3]}, num_draws=4000, seed=0), torch.arange(4.0)
    each = dist.Binomial(3, 0.3).log_prob(heads) + dist.Normal(MU[:, None] + heads, 0.5).log_prob(
        Y[3]
    )
    moments = on_grid(each.logsumexp(1) + dist.Normal(1.0, 1.5).log_prob(MU), MU)
    assert_moments(result["mu"], *moments, size_of(result))


def test_the_notice_names_the_line_that_cannot_be_batched():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mu if mu > 0 else 2 * mu, 1.0), obs=y)

    line = model.__code__.co_firstlineno + 2
    with pytest.warns(FlagtorchWarning, match=f"line {line} of test_summing.py branches") as seen:
        bind(model, {"y": Y[0]})
    assert seen[0].filename == __file__


COUNTS = tensor([0, 1, 0, 3, 7, 0, 2, 1, 12, 0, 4, 1])


def counts_model(y):
    log_tau = pyro.sample("log_tau", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        u = pyro.sample("u", dist.Normal(0.0, log_tau.exp()))
        pyro.sample("y", dist.Poisson(u.exp()), obs=y)


def counts_answer(prior):
    """The moments of log_tau and of each u."""
    log_tau, u = torch.linspace(-3, 3, 301).double(), torch.linspace(-30, 8, 1901).double()
    fit = dist.Poisson(u.exp()[:, None]).log_prob(COUNTS)
    each = dist.Normal(0.0, log_tau.exp()[:, None]).log_prob(u)[..., None] + fit
    joint = each.logsumexp(1).sum(1) + prior.log_prob(log_tau)
    weights = torch.einsum("t,tun->nu", joint.softmax(0), each.softmax(1))
    return on_grid(joint, log_tau), (weights @ u, weights @ u.square() - (weights @ u).square())


def updated_counts():
    prior = flagtorch.Reservoir.from_draws({"log_tau": 0.6 * torch.randn(20_000)})
    options = {"local": "u", "keep_local": True, "num_draws": 6000, "seed": 0}
    return flagtorch.update(prior, counts_model, {"y": COUNTS}, **options)


def test_effects_that_are_far_from_normal_are_integrated_exactly():
    assert list(bind(counts_model, {"y": COUNTS}, local=["u"]).model.hidden) == ["u"]
    result, (shared, effects) = updated_counts(), counts_answer(dist.Normal(0.0, 0.6))
    assert_moments(result["log_tau"], *shared, size_of(result))
    assert_moments(result.local_draws["u"], *effects, size_of(result))
    assert result.report.verdict == "ok"


def test_the_mode_in_place_of_the_integral_is_caught(monkeypatch):
    right = Integrals.nodes
    monkeypatch.setattr(
        Integrals, "nodes", lambda self, fits, rule, rng: right(self, fits, Rule(1, 1e-3), rng)
    )
    result = updated_counts()
    with pytest.raises(AssertionError, match="off by"):
        assert_moments(
            result.local_draws["u"], *counts_answer(dist.Normal(0.0, 0.6))[1], size_of(result)
        )


def test_a_scale_below_rounding_gets_no_likelihood_of_its_own_making():
    case = latent_cases.normal_locals(30)
    ours, hand = bind(case.model, case.data, local=case.local), bind(case.summed_in_pyro, case.data)
    rows = torch.cartesian_prod(tensor([0.3, 1.0, 1.1]), torch.arange(-120.0, 0).double())
    ours.model.speed_up(tensor([[1.0, -6.0]]), 0)
    assert (ours.evaluate(rows)[:, 1] < hand.evaluate(rows)[:, 1] + 2).all()


def test_effects_that_depend_on_their_neighbours_are_sampled():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            u = pyro.sample("u", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(mu + u.cumsum(0), 1.0), obs=y)

    result = flagtorch.fit(model, {"y": Y}, local="u", num_draws=4000, seed=0)
    steps = torch.ones(6, 6).double().tril()
    pull = torch.linalg.solve(steps @ steps.T + torch.eye(6), torch.ones(6).double())
    variance = 1 / (1 + pull.sum())
    assert_moments(result["mu"], variance * pull @ Y, variance, size_of(result))
