"""Synthetic rows, against a non-centred random walk whose posterior is known exactly."""

import logging
import subprocess
import sys
from dataclasses import replace
from functools import partial

import lightning
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments import reference
from experiments.cases import randn
from experiments.synthetic_cases import exact_levels, levels
from flagtorch import FlagtorchError, FlagtorchWarning, Reservoir
from flagtorch.numerics.random import Random
from flagtorch.stage import learning
from flagtorch.synthetic import conventions, start
from flagtorch.synthetic.comparison import gap
from tests.helpers import assert_moments, location_model
from tests.manual.test_pages import undocumented

OLD, YEARS, BUMPS, DRAWS = 30, 34, 24, 4000
pytestmark = pytest.mark.usefixtures("doubles")


def walk(year, y):
    values = {
        "step": pyro.sample("step", dist.HalfNormal(1.0)),
        "noise": pyro.sample("noise", dist.HalfNormal(2.0)),
        "first": pyro.sample("first", dist.Normal(10.0, 3.0)),
    }
    with pyro.plate("years", int(year.max()) + 1):
        values["z"] = pyro.sample("z", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(levels(values)[year], values["noise"]).to_event(1), obs=y)


def series():
    """It zigzags, so its noise is surely not zero. The chains visit a funnel's neck too seldom."""
    year = torch.arange(YEARS)
    return 10 + 0.4 * randn(YEARS).cumsum(0) + (-1) ** year + 0.3 * randn(YEARS) - 3 * (year > 17)


def reservoir(draws, **options):
    labels = {"dims": {"z": ["years"]}, "coords": {"years": range(draws["z"].shape[1])}}
    return Reservoir.from_draws(draws, **labels, **options)


def later(y):
    data = {"year": torch.arange(OLD, YEARS), "y": y[OLD:]}
    return {"model": walk, "data": data, "coords": {"years": range(YEARS)}, "seed": 0}


def worst_level(result, y):
    pairs = zip(levels(result).T, levels(exact_levels(y, 40_000).draws).T, strict=True)
    return max(flagtorch.marginal_w1(*pair) for pair in pairs)


# The old draws' noise and the new ones' each move a level by about 1.3 / sqrt(n). This is three
# times their sum in quadrature, for the worst of the levels.
TOLERANCE = 3 * 1.3 * (2 / DRAWS) ** 0.5


@pytest.mark.slow
def test_an_update_learns_rows_unasked_and_nothing_of_them_is_kept(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.DEBUG)
    prior = reservoir(exact_levels((y := series())[:OLD], DRAWS).draws)
    result = flagtorch.update(prior, num_draws=2 * DRAWS, **later(y))
    report = result.report
    assert report.settings["kernel"] == "synthetic rows" and report.verdict == "ok"
    assert worst_level(result, y) < TOLERANCE and not undocumented(result)
    gaussian = flagtorch.update(prior, kernel=flagtorch.ShrinkageKernel(1.0), **later(y))
    assert worst_level(gaussian, y) > 2 * TOLERANCE

    stored = Reservoir.from_bytes(content := result.to_bytes())
    assert stored.names == prior.names and len(content) < 8 * result.matrix().numel() + 20_000
    assert not any(map(str.isdigit, report.settings["prior"].split(", cut at")[0]))
    assert not report.prior_probes and not list(tmp_path.iterdir())
    assert not [record for record in caplog.records if "tensor" in record.getMessage()]


@pytest.mark.slow
def test_a_users_trainer_gives_a_prior_for_update_and_for_pyro(tmp_path):
    old = exact_levels((y := series())[:OLD], DRAWS)
    prior = reservoir(old.draws, log_density=-old.log_density)
    module = flagtorch.synthetic_rows(prior, **later(y))
    trainer = lightning.Trainer(
        max_epochs=40, accelerator="cpu", logger=False, enable_checkpointing=False
    )
    trainer.fit(module)
    assert trainer.current_epoch < 40 and module.pair.weight == pytest.approx(OLD, rel=0.2)
    with pytest.warns(FlagtorchWarning, match="resemble the earlier holders' real rows"):
        trainer.save_checkpoint(tmp_path / "rows.ckpt")

    result = flagtorch.update(prior, kernel=module, num_draws=2 * DRAWS, **later(y))
    assert "log densities" in result.report.settings["prior"]
    assert worst_level(result, y) < TOLERANCE / 2**0.5

    fitted = flagtorch.FittedPrior(prior, kernel=module)
    left = fitted.log_prob(prior.matrix()) - old.log_density
    assert left.std() < 0.1
    drawn = levels(fitted.unpack(fitted.sample([2000])))
    assert flagtorch.marginal_w1(drawn, levels(old.draws)) < TOLERANCE
    with pytest.raises(FlagtorchError, match="never exported"):
        fitted.to_stan(tmp_path / "prior.stan")
    other = reservoir(exact_levels(y[:OLD], DRAWS).draws)
    with pytest.raises(FlagtorchError, match="made for other draws"):
        flagtorch.update(other, kernel=module, **later(y))
    with pytest.raises(FlagtorchError, match="made for other draws"):
        flagtorch.FittedPrior(other, kernel=module)


def bumps(x, y):
    """Each weight is seen only near its own place, through a scale that they share."""
    weights = pyro.sample("z", dist.Normal(0.0, 1.0).expand([BUMPS]).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    pyro.sample("y", dist.Normal(basis(x) @ (scale * weights), 0.2).to_event(1), obs=y)


def basis(x):
    return (-0.5 * (x[:, None] - torch.arange(BUMPS).double()).square()).exp()


def exact_bumps(x, y, count):
    scales = (0.5 * torch.linspace(-6, 6, 2001)).exp()[:, None, None]
    covariances = scales**2 * (basis(x) @ basis(x).T) + 0.04 * torch.eye(len(x))
    heights = dist.MultivariateNormal(0 * y, covariances).log_prob(y)
    index = torch.multinomial((heights - 2 * scales.flatten().log() ** 2).softmax(0), count, True)
    design = scales[index] * basis(x) / 0.2
    precision = design.mT @ design + torch.eye(BUMPS)
    mean = torch.linalg.solve(precision, design.mT @ (y / 0.2))
    weights = dist.MultivariateNormal(mean, precision_matrix=precision).sample()
    return {"z": weights, "scale": scales[index].flatten()}


def curve(values):
    return values["scale"][:, None] * values["z"] @ basis(torch.arange(BUMPS)).T


def sampled_curve(count):
    x = (BUMPS - 1) * torch.rand(count)
    return x, 2 * x.sin() + 0.2 * randn(count)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
@pytest.mark.parametrize("start", [BUMPS + 2.0, 99.0])
def test_rows_that_start_far_from_any_real_input_are_right_or_doubted(start):
    x, y = sampled_curve(30)
    prior = Reservoir.from_draws(exact_bumps(x, y, DRAWS))
    far = {"x": start + 0.1 * randn(10), "y": 0.2 * randn(10)}
    module = flagtorch.synthetic_rows(prior, bumps, far, seed=0)
    result = flagtorch.update(prior, bumps, far, kernel=module, num_draws=DRAWS, seed=0)
    truth = exact_bumps(torch.cat([x, far["x"]]), torch.cat([y, far["y"]]), 20_000)
    right = flagtorch.marginal_w1(curve(result), curve(truth)) < TOLERANCE
    assert right or result.report.verdict == "unreliable"


@pytest.mark.slow
def test_each_parts_rows_are_its_likelihood_in_a_combination():
    x, y = sampled_curve(40)
    parts = [Reservoir.from_draws(exact_bumps(x[i::2], y[i::2], DRAWS)) for i in range(2)]
    data = {"x": (BUMPS - 1) * torch.rand(32), "y": randn(32)}
    result = flagtorch.combine(parts, bumps, data, num_draws=DRAWS, seed=0)
    fits = [stage.as_part["fit"] for stage in result.history if stage.as_part]
    assert len(fits) == 2 and all("synthetic rows" in fit for fit in fits)
    truth = curve(exact_bumps(x, y, 20_000))
    assert flagtorch.marginal_w1(curve(result), truth) < TOLERANCE
    assert flagtorch.marginal_w1(curve(parts[0]), truth) > 3 * TOLERANCE


def studies(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("studies", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(mean, spread)), 0.2), obs=y)


def exact_studies(y, count):
    def log_density(points):
        mean, spread = points[:, :1], points[:, 1:]
        fit = dist.Normal(mean, (spread**2 + 0.04).sqrt()).log_prob(y).sum(1)
        return fit - (mean**2 / 18 + spread**2 / 8)[:, 0]

    axes = [torch.linspace(-4, 4, 801), torch.linspace(0.004, 6.004, 751)]
    return dict(zip(("mean", "spread"), reference.grid(log_density, axes, count, 0).T, strict=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_studies_that_differ_far_more_than_the_old_ones_get_synthetic_groups():
    old, new = torch.linspace(-0.5, 0.5, 6), torch.linspace(-2.5, 3.5, 8)
    prior = Reservoir.from_draws(exact_studies(old, DRAWS))
    truth = exact_studies(torch.cat([old, new]), 40_000)
    update = partial(flagtorch.update, prior, studies, {"y": new}, local=["effect"], seed=0)
    result = update(num_draws=DRAWS)
    assert result.report.settings["kernel"] == "synthetic rows"
    assert flagtorch.marginal_w1(result, truth) < TOLERANCE
    assert flagtorch.marginal_w1(update(kernel=flagtorch.ShrinkageKernel(1.0)), truth) > TOLERANCE


def test_a_jacobian_that_the_log_densities_lack_is_found_from_the_draws():
    old = exact_levels((y := series())[:OLD], DRAWS)
    task = flagtorch.synthetic_rows(reservoir(old.draws), **later(y)).pair.task
    more, rng = exact_levels(y[:OLD], 40_000).draws, Random(0)
    scales = torch.stack([more["step"].log(), more["noise"].log(), more["first"]], 1)
    points = torch.cat([scales, more["z"]], 1)
    pools = [
        points[rng.resample(weights, 4096)[rng.permutation(4096)]].view(64, 64, -1)
        for weights in (torch.ones(len(points)), more["noise"])
    ]
    assert conventions.lacking(task, pools[0]) is None
    assert torch.allclose(conventions.lacking(task, pools[1]), -old.draws["noise"].log())


@pytest.mark.parametrize(("shift", "scale"), [(0.0, 1.0), (0.3, 1.0), (0.0, 1.4)])
def test_the_gap_finds_one_changed_function_among_many_and_no_noise(shift, scale):
    chains = randn(64, 64, 200)
    chains[..., 7] = shift + scale * chains[..., 7]
    found = gap(randn(4000, 200), 4000, chains).worst
    assert found == 0 if (shift, scale) == (0, 1) else 0.1 < found < 0.4


def test_rows_go_with_no_graph():
    prior = reservoir(exact_levels((y := series())[:OLD], 500).draws)
    module = flagtorch.synthetic_rows(prior, **later(y))
    with pytest.raises(FlagtorchError, match="no anchors"):
        flagtorch.update(prior, kernel=module, graph=flagtorch.KnnGraph(), **later(y))


def test_a_part_that_began_from_rows_is_doubted_if_they_cannot_be_learned_again(standard):
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(x, 2.0).to_event(1), obs=y)

    parts = [flagtorch.update(standard, model, {"y": randn(2)}, num_draws=4000) for _ in range(2)]
    report = replace(parts[0].report, settings={"kernel": "synthetic rows"}, prior_probes=[])
    parts[0] = replace(parts[0], history=(report,))
    with pytest.warns(flagtorch.VerdictWarning, match="could not be learned again"):
        flagtorch.combine(parts, parent=standard, num_draws=4000)


def test_an_ordinary_update_from_scarce_draws_learns_no_rows():
    code = """import sys, torch, flagtorch
from experiments.cases import logistic_model, randn
torch.manual_seed(0)
prior = flagtorch.Reservoir.from_draws({"beta": 0.08 * randn(1000, 30)})
data = {"X": randn(300, 30), "y": (randn(300) > 0).double()}
flagtorch.update(prior, logistic_model, data, num_draws=2000, seed=0)
assert "lightning" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_model_that_fails_on_other_rows_keeps_its_other_prior(monkeypatch):
    def failing(*_):
        raise torch.linalg.LinAlgError("a holder's secret")

    monkeypatch.setattr(learning, "fit_synthetic", failing)
    prior = reservoir(exact_levels((y := series())[:OLD], DRAWS).draws)
    settings = flagtorch.update(prior, num_draws=2000, **later(y)).report.settings
    assert settings["kernel"] != "synthetic rows"
    assert settings["synthetic_rows"].endswith("fails on other rows, with a _LinAlgError")


def test_predictions_embed_the_anchors_of_a_graph(standard):
    graph, data = (
        flagtorch.KnnGraph(8, embedding=flagtorch.Predictions(2)),
        {"y": torch.ones(2), "noise": 1.0},
    )
    result = flagtorch.update(standard, location_model, data, graph=graph, num_draws=4000, seed=0)
    assert result.report.settings["embedded"]
    assert_moments(result["x"], 0.5, 0.5, 1000)


def test_rows_are_found_when_they_are_as_many_as_the_parameters():
    x, y = sampled_curve(BUMPS + 1)
    module = flagtorch.synthetic_rows(Reservoir.from_draws(exact_bumps(x, y, 500)), bumps, (x, y))
    assert [
        column.values.equal(own)
        for column, own in zip(module.pair.task.columns, (y, x), strict=True)
    ] == [True, True]


def test_a_class_that_the_inputs_seldom_suggest_gets_more_than_its_share_of_rows():
    logits = randn(4, 2000, 3) + torch.tensor([0.0, 0.0, -4.0])
    natural = logits.softmax(-1).mean((0, 1))
    for evenness in (1.0, start.EVENNESS):
        drawn = start._classes(logits, evenness, Random(1, logits.device))
        wanted = natural**evenness / (natural**evenness).sum()
        assert (drawn.flatten().bincount() / 8000 - wanted).abs().max() < 4 * 0.5 / 8000**0.5
    assert logits[..., 2][drawn == 2].mean() > logits[..., 2].mean() + 0.3
