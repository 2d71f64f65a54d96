"""Posteriors that pin a function of the parameters: learned, or else reweighted."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments.cases import randn, vector
from flagtorch import Reservoir, VerdictWarning, marginal_w1
from flagtorch.priors.fitting import FAMILIES
from flagtorch.priors.pinned import fit_pinned
from flagtorch.stage.plan import Settings
from flagtorch.synthetic.settings import LearningSettings
from tests.helpers import assert_like, staged, worth

pytestmark = pytest.mark.usefixtures("doubles")
DRAWS, WANTED, OLD_NOISE = 8000, 4000, 0.08
SHAPES = {
    "product": lambda x: x[..., 0] * x[..., 1] + x[..., 2] * x[..., 3] - x[..., 4] * x[..., 5],
    "wave": lambda x: 1.2 * (x[..., :5].sum(-1) * 0.8).sin(),
}


class Sheet:
    """The last of seven parameters follows a function of the others, so draws are exact."""

    def __init__(self, shape, noise):
        self.height, self.noise = SHAPES[shape], noise
        self.prior = Reservoir.from_draws({"x": self.exact(0.0, OLD_NOISE, DRAWS)})
        precision = OLD_NOISE**-2 + noise**-2
        self.truth = {"x": self.exact(1 / noise / precision, precision**-0.5, 100_000)}

    def pinned(self, x):
        return x[..., 6] - self.height(x)

    def exact(self, mean, noise, count):
        """Under standard normal priors, given that the pinned function is mean +- noise."""
        x, variance = randn(20 * count, 6), 1 + noise**2
        weights = (-((self.height(x) + mean) ** 2) / (2 * variance)).exp()
        x = x[torch.rand(len(x)) < weights][:count]
        last = (self.height(x) + mean) / variance + noise / variance**0.5 * randn(count)
        return torch.cat([x, last[:, None]], 1)

    def model(self):
        x = pyro.sample("x", vector(dist.Normal(0.0, 1.0), 7))
        pyro.sample("y", dist.Normal(self.pinned(x), self.noise), obs=torch.tensor(self.noise))

    def update(self, **options):
        return flagtorch.update(self.prior, self.model, num_draws=WANTED, seed=0, **options)

    def check(self, result):
        assert_like(result, self.truth, min(worth(result.report), DRAWS) / 3)
        assert marginal_w1(*(self.pinned(v["x"]) for v in (result, self.truth))) < 0.15


# Nor synthetic rows, which can hold these shapes too.
WITHOUT_PINS = Settings(
    families=tuple(f for f in FAMILIES if f is not fit_pinned),
    learning=LearningSettings(most_terms=0),
)


@pytest.mark.slow
def test_a_quadratic_is_pinned():
    result = (sheet := Sheet("product", 1.0)).update()
    assert result.report.settings["kernel"] == "pinned" and result.report.verdict == "ok"
    sheet.check(result)


@pytest.mark.slow
def test_a_wave_is_learned_in_a_latent_space():
    result = (sheet := Sheet("wave", 1.0)).update()
    assert "learned in a latent space" in result.report.settings["prior"]
    assert result.report.verdict == "ok"
    sheet.check(result)


def test_one_gaussian_loses_it():
    sheet = Sheet("product", 1.0)
    with pytest.raises(AssertionError):
        sheet.check(sheet.update(kernel=flagtorch.LocalKernel(1.0, 1, warp=False)))


@pytest.mark.slow
def test_where_no_prior_passes_the_real_draws_are_reweighted(tmp_path):
    sheet = Sheet("product", 0.1)
    result = staged(WITHOUT_PINS, sheet.prior, sheet.model, num_draws=WANTED)
    report = result.report
    assert report.settings["kernel"] == "reweighting" and report.checks["likelihood_gap"] > 0.15
    assert report.verdict == "ok" and report.effective_size <= WANTED
    sheet.check(result)
    normal = dist.Normal(0.0, (OLD_NOISE**2 + 0.1**2) ** 0.5)
    assert abs(report.log_evidence - normal.log_prob(torch.tensor(0.1))) < 4.5 / DRAWS**0.5
    result.save(tmp_path / "r.safetensors")
    loaded = Reservoir.load(tmp_path / "r.safetensors")
    assert loaded.weights is None and loaded.log_density is None
    ordinary = flagtorch.update(Reservoir.from_draws({"x": randn(2000, 7)}), sheet.model, seed=0)
    assert ordinary.report.settings.keys() <= report.settings.keys()
    assert ordinary.report.checks.keys() <= report.checks.keys()


def test_too_few_weights_are_not_ok():
    sheet = Sheet("product", 0.1)

    def model():
        x = pyro.sample("x", vector(dist.Normal(0.0, 1.0), 7))
        pyro.sample("y", dist.Normal(sheet.pinned(x), 0.01), obs=torch.tensor(0.24))

    with pytest.warns(VerdictWarning, match="reweighted draws are worth only|No fitted prior"):
        result = staged(WITHOUT_PINS, sheet.prior, model, num_draws=1000)
    assert result.report.verdict != "ok" and result.report.estimated_error > 0.05
