"""Priors fitted to the draws' log densities, against a conjugate regression."""

from types import SimpleNamespace

import pytest
import torch

import flagtorch
from experiments import reference
from experiments.cases import randn
from experiments.imported_cases import conjugate_regression, exact_regression, log_probs
from flagtorch import FlagtorchWarning, LogLikelihood, Reservoir
from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.priors.agreement import adjustment_of
from flagtorch.priors.log_density import Regressed
from flagtorch.variables.draws import Draws
from tests.helpers import assert_like, location_model, tensor, worth

pytestmark = pytest.mark.usefixtures("doubles")


class Study:
    """1,000 exact draws given 12 rows. The 60 new rows lie far enough off to magnify any noise."""

    def __init__(self):
        X = randn(72, 4)
        y = X @ tensor([1, -0.5, 0.3, 0]) + randn(72)
        old, self.new = {"X": X[:12], "y": y[:12]}, {"X": X[12:], "y": y[12:]}
        self.draws = exact_regression(1000, **old)
        self.truth = exact_regression(200_000, X, y)
        terms = log_probs(conjugate_regression, old, self.draws)
        self.likelihood, self.joint = terms["y"], sum(terms.values())
        self.jacobian = self.draws["variance"].log()

    def update(self, log_density, **options):
        prior = Reservoir.from_draws(self.draws, log_density=log_density)
        return flagtorch.update(prior, conjugate_regression, self.new, seed=0, **options)


@pytest.fixture
def study(doubles):
    return Study()


READINGS = {
    "Jacobian included": lambda s: s.joint + s.jacobian + 1e6,
    "Jacobian added": lambda s: s.joint,
    "prior and Jacobian added": lambda s: s.likelihood,
    "other coordinates": lambda s: s.joint - 3 * s.jacobian,
    "sign reversed, Jacobian included": lambda s: -s.joint - s.jacobian,
    "sign reversed, Jacobian added": lambda s: -s.joint,
}


@pytest.mark.slow
@pytest.mark.parametrize("reading", READINGS)
def test_the_noise_of_the_draws_is_gone(study, reading):
    result = study.update(READINGS[reading](study))
    assert result.report.settings["kernel"] == "log density"
    assert reading in result.report.settings["prior"] and result.report.verdict == "ok"
    assert_like(result, study.truth, worth(result.report))
    assert result.log_density is None


@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_the_draws_alone_fail_that(study):
    result = study.update(None)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_like(result, study.truth, worth(result.report))


FAULTS = {
    "zeros": (lambda s: 0 * s.joint, "all the same"),
    "other draws'": (lambda s: s.joint.roll(1), "unexplained"),
    "dropped locals": (lambda s: s.joint - randn(1000, 8).square().sum(1) / 2, "unexplained"),
    "tempered": (lambda s: 1.4 * (s.joint + s.jacobian), "no sample"),
    "another model's": (lambda s: s.joint + 2 * s.draws["b"][:, 0], "no sample"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_wrong_densities_are_named_and_change_nothing(study, fault):
    make, why = FAULTS[fault]
    with pytest.warns(FlagtorchWarning, match=f"log densities were not used: .*{why}"):
        result = study.update(make(study), num_draws=2000)
    assert why in result.report.settings["log_density"]
    assert torch.equal(result["b"], study.update(None, num_draws=2000)["b"])


@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_a_kernel_that_is_asked_for_is_used(study):
    result = study.update(study.joint, kernel=flagtorch.ShrinkageKernel(0.5), num_draws=2000)
    assert result.report.settings["kernel"] == "shrinkage"


def test_two_modes_keep_their_weights_under_a_plain_function():
    """The mixture's weights are 0.3 and 0.7, which 1,000 draws tell only to 0.015."""
    normal = torch.distributions.Normal(tensor([-2.0, 2.0]), 0.7)
    old = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(tensor([0.3, 0.7])), normal
    )
    x = old.sample((1000,))
    likelihood = LogLikelihood(lambda values: -((values["x"] + 1) ** 2) / 8)
    prior = Reservoir.from_draws({"x": x}, log_density=old.log_prob(x))
    result = flagtorch.update(prior, likelihood, seed=0)
    grid = torch.linspace(-7, 7, 14_001)
    mass = (old.log_prob(grid) - (grid + 1) ** 2 / 8).softmax(0)
    truth = grid[torch.multinomial(mass, 400_000, replacement=True)]
    assert "radial" in result.report.settings["prior"]
    assert_like(result, {"x": truth}, worth(result.report))


def test_a_fit_that_turns_upward_beyond_the_draws_cannot_draw_the_chains_away():
    """A bounded prior whose log density is convex: the quadratic is exact, and wrong outside."""
    grid = torch.linspace(-1, 1, 200_001)
    x = grid[torch.multinomial((grid**2).softmax(0), 1000)][:, None]
    prior = Reservoir.from_draws({"x": x}, log_density=x[:, 0] ** 2)
    with pytest.warns(FlagtorchWarning, match="log densities were not used"):
        result = flagtorch.update(prior, location_model, {"y": tensor([0.0]), "noise": 3.0}, seed=0)
    assert (result["x"].abs() > 1.2).double().mean() < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_radial_terms_are_doubted_where_the_draws_thin_out(monkeypatch):
    """Their held-out residual is tiny all the same, since few draws lie there."""
    axes = [torch.linspace(-12, 12, 1200)] * 2

    def error_and_report(shoulder, centre, scale):
        def log_prior(x):
            peak = -(x.square() / 2 + 1.5 * (1 + 2 * x.square()).log()).sum(1)
            return peak + shoulder * torch.sigmoid(3 * (x[:, 0] - 2.2))

        def log_likelihood(x):
            return -(((x[:, 0] - centre) / scale) ** 2) / 2 + 0 * x[:, 1]

        x = reference.grid(log_prior, axes, 2000, 0)
        prior = Reservoir.from_draws({"x": x}, log_density=log_prior(x))
        result = flagtorch.update(prior, LogLikelihood(log_likelihood), num_draws=3000, seed=0)
        truth = reference.grid(lambda x: log_prior(x) + log_likelihood(x), axes, 50_000, 1)
        assert "radial" in result.report.settings["prior"]
        return flagtorch.marginal_w1(result["x"], truth), result.report

    error, report = error_and_report(0, 0.5, 1)
    assert error < 0.05 and report.verdict == "ok" and report.checks["half_shift"] < 0.001
    error, report = error_and_report(0, 6.5, 1)
    assert error > 0.25 and report.verdict != "ok" and report.checks["half_shift"] > 0.007
    # A shoulder at the edge of the draws, which the radial terms see only the start of.
    error, report = error_and_report(2, 4, 0.5)
    assert error > 0.5 and report.verdict != "ok" and report.checks["half_shift"] > 0.08
    assert "half of the reservoir" in " ".join(report.reasons)
    monkeypatch.setattr(Regressed, "subset_log_probs", lambda s, d, m, x: [0 * x[:, 0]] * len(m))
    assert error_and_report(0, 6.5, 1)[1].checks["half_shift"] < 0.001
    assert "half of the reservoir" not in " ".join(error_and_report(2, 4, 0.5)[1].reasons)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fit_that_is_wild_far_from_the_draws_keeps_its_sign(sign):
    def fitted(points):
        radius = points.norm(dim=1)
        return sign * (1e7 * (radius > 11) - 0.5 * radius.square())

    draws = Draws.from_rows(torch.randn(1000, 2).double(), None, None, ["x", "x"])
    known = SimpleNamespace(names=["x"], terms=lambda points: points.new_zeros(len(points), 2, 1))
    found = adjustment_of(fitted, BroadMixture.fit(draws.points, 1), known, draws)
    assert found.sign == sign and found.agrees
