"""A prior family, a model language, a reader and a move, each added by one line in a list."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchError, Reservoir
from flagtorch.formats.draws import read
from flagtorch.formats.draws.reader import FileReader, Imported
from flagtorch.models import languages
from flagtorch.models.binding import bind
from flagtorch.models.interface import Language, Model
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.numerics.sample import Sample
from flagtorch.priors.fitting import FAMILIES, Fitting
from flagtorch.priors.interface import Candidate, Fits, Options
from flagtorch.priors.kernels import LocalKernel
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.moves.offer import Offer, Role
from flagtorch.sampling.settings import MOVES, SamplingSettings
from flagtorch.stage.plan import Settings
from flagtorch.stage.view import View
from flagtorch.transforms.warp import Warp, grow_warp
from flagtorch.variables.draws import Draws
from flagtorch.variables.layout import Layout, Variable
from flagtorch.verdict import fidelity
from tests.helpers import assert_moments, location_model, size_of, staged, tensor


class Laplace(Candidate):
    """Independent Laplace distributions, which no mixture over anchors is."""

    name, complexity = "laplace", 0.5

    def __init__(self, draws):
        self.warp, self.regions = Warp(), Gaussians.single(draws.points, draws.weights)
        self.loc = self.regions.means[0]
        self.scale = draws.weights @ (draws.points - self.loc).abs()

    def log_prob(self, points):
        return -((points - self.loc).abs() / self.scale + (2 * self.scale).log()).sum(1)

    def sample(self, count, rng):
        ratio = rng.uniform(count, len(self.loc)) / rng.uniform(count, len(self.loc))
        return self.loc + self.scale * ratio.log()

    def refitted(self, draws, chosen):
        return Laplace(draws)


WITH_LAPLACE = Settings(
    families=(*FAMILIES, lambda split: Fits([split.score(Laplace(split.train))]))
)


@pytest.fixture
def laplace_draws():
    return Reservoir.from_draws({"x": torch.distributions.Laplace(0, 1).sample((20_000, 1))})


def check_laplace_update(prior, power):
    data = {"y": tensor([4.0]), "noise": 1.0}
    result = staged(WITH_LAPLACE, prior, location_model, data, power=power, num_draws=8000)
    assert result.report.settings["kernel"] == "laplace"
    grid = torch.linspace(-10, 14, 2401).double()
    likelihood = torch.distributions.Normal(grid, 1).log_prob(data["y"])
    mass = (power * likelihood - grid.abs()).exp() / 2 * 0.01
    evidence, mass = mass.sum().log(), mass / mass.sum()
    assert_moments(result["x"], mass @ grid, mass @ (grid - mass @ grid) ** 2, size_of(result))
    # The fitted scale is off by 1 / sqrt(draws), which moves the log prior at x = 3 twice as far.
    assert abs(result.report.log_evidence - evidence) < 4.5 * 2 / size_of(result) ** 0.5
    assert result.report.verdict == "ok" and 0 < result.report.checks["half_shift"] < 0.05
    return result


@pytest.mark.parametrize("power", [1.0, 0.5])
def test_a_prior_family(laplace_draws, power):
    check_laplace_update(laplace_draws, power)


def test_a_family_fails_without_its_correction(laplace_draws, monkeypatch):
    monkeypatch.setattr(Laplace, "correction", None)
    monkeypatch.setattr(fidelity, "LEAST_GAP", 1.0)  # or the real draws would stand in for it
    with pytest.raises(AssertionError, match="standard errors"):
        check_laplace_update(laplace_draws, 1.0)


def test_a_family_is_used_where_it_wins_and_no_kernel_is_asked_for(laplace_draws, standard):
    draws = Draws.from_rows(laplace_draws["x"].double(), None, None, ["x"])
    fitting = Fitting.of(draws, Options(kernel=LocalKernel()), WITH_LAPLACE.families)
    tail = fitting.prior(fitting.rank(Random(0))).log_prob(tensor([[20.0]]))
    assert tail == pytest.approx(-20.7, rel=0.04)
    for prior, kernel in ((standard, LocalKernel()), (laplace_draws, LocalKernel(0.5))):
        data = {"y": torch.ones(prior.shapes["x"]), "noise": 1.0}
        result = staged(WITH_LAPLACE, prior, location_model, data, kernel=kernel, num_draws=2000)
        assert result.report.settings["kernel"] == "local"


@dataclass
class NormalMean:
    """A language of one model, which runs in NumPy: y ~ Normal(x, noise)."""

    noise: float


class NormalMeanModel(Model):
    differentiable = True

    def __init__(self, binding):
        self.y, self.noise = np.asarray(binding.data["y"]), binding.model.noise
        real = torch.distributions.constraints.real
        self.layout = Layout([Variable.continuous("x", self.y.shape, real, inherited=True)])

    def evaluate(self, position):
        squares = np.square((position.numpy() - self.y) / self.noise).sum(1)
        return torch.from_numpy(np.stack([0 * squares, -squares / 2], 1))

    def gradient(self, position, power):
        slope = power * (self.y - position.numpy()) / self.noise**2
        return self.evaluate(position), torch.from_numpy(slope)

    def complete(self, theta, rng):
        return theta

    def constrain(self, position):
        return {"x": position}

    def unconstrain(self, values):
        return values["x"].double()


@pytest.fixture
def language(monkeypatch):
    added = Language(
        name="a NormalMean",
        recognises=lambda model, data: isinstance(model, NormalMean),
        bind=NormalMeanModel,
        arguments=lambda model: {"y": True},
    )
    monkeypatch.setattr(languages, "LANGUAGES", [added, *languages.LANGUAGES])


def test_a_model_language(language, standard, tmp_path):
    (tmp_path / "d.csv").write_text("y,note\n1,a\n-2,b\n")
    model = NormalMean(1.0)
    data = flagtorch.read_data(tmp_path / "d.csv", model)
    result = flagtorch.update(standard, model, data, num_draws=4000, seed=0)
    assert_moments(result["x"], [0.5, -1], 0.5, size_of(result))
    with pytest.raises(FlagtorchError, match="a NormalMean cannot simulate"):
        flagtorch.predict(result, model, data)
    with pytest.raises(FlagtorchError, match="pooled under a NormalMean"):
        flagtorch.rehearse(model, [data, data])
    with pytest.raises(FlagtorchError, match=r"a Pyro model or .* or a NormalMean"):
        flagtorch.update(standard, "a model")


def test_a_models_own_gradient_passes_the_warp_the_power_and_the_correction(language, standard):
    raw = Random(0).normal(4000, 2)
    sample = Sample.even(torch.stack([raw[:, 0], raw[:, 1] * raw[:, 0].exp()], 1), 4000)
    warp = grow_warp(sample, sample)
    problem = bind(NormalMean(0.7), {"y": [1.0, -2.0]}, standard, power=0.6)
    view, rows = View.of(problem).seen_through(warp, lambda x: x.sin().sum(1)), raw[:5]
    terms, gradient = view.gradient(rows, 0.3)
    steps = 1e-6 * torch.eye(2).double()
    slopes = [(view.evaluate(rows + step) - view.evaluate(rows - step))[:, 1] for step in steps]
    assert warp and torch.allclose(terms, view.evaluate(rows))
    assert torch.allclose(gradient, 0.3 * torch.stack(slopes, 1) / 2e-6, atol=1e-6)


def test_a_reader(monkeypatch, tmp_path):
    added = FileReader(
        recognises=lambda file: file.start.startswith(b"toy "),
        read=lambda path, options: Imported({"x": np.array(path.read_text().split()[1:], float)}),
        suffixes=(".toy",),
    )
    monkeypatch.setattr(read, "READERS", [added, *read.READERS])
    for name, text in {"a.toy": "toy 1 2", "b.toy": "toy 3"}.items():
        (tmp_path / name).write_text(text)
    found = flagtorch.read_draws(tmp_path)
    assert found["x"].tolist() == [1, 2, 3] and found.chains.tolist() == [0, 0, 1]


class NearlyExactMove(IndependentMove):
    name = "nearly exact"
    proposal = Gaussians(tensor([1]), tensor([[1.0, -1.0]]), 0.6 * torch.eye(2).double()[None])

    def draw(self, count, target, rng):
        columns = self.proposal.sample(count, rng)
        return columns, target.prior.components.assign(columns, rng)

    def log_ratio(self, columns, anchor, target):
        return target.prior.log_prob(columns) - self.proposal.log_prob(columns)


def test_a_move(standard):
    added = Offer(role=Role.INDEPENDENT, build=lambda _: [NearlyExactMove()], enough=lambda _: 0.7)
    settings = Settings(sampling=SamplingSettings(moves=(added, *MOVES)))
    data, kernel = {"y": tensor([2.0, -2.0]), "noise": 1.0}, flagtorch.ShrinkageKernel(1.0)
    result = staged(settings, standard, location_model, data, kernel=kernel, num_draws=4000)
    assert result.report.settings["moves"] == "nearly exact"
    assert_moments(result["x"], [1, -1], 0.5, size_of(result))
