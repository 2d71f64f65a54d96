"""`inference_data`, and what ArviZ, PyMC and Bambi make of it, against closed forms."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchError, Reservoir
from tests.helpers import assert_moments, command, tensor, write_groups

az = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
GROUP, Y = np.repeat([0, 1], 6), np.array([-2.5, -3.5, -3, -2, -4, -3, 3, 2, 4, 3.5, 2.5, 3])
SITES, DRAWS = ["C", "D"], 4000


def old_sites():
    """Site C is Normal(-3, 0.5), and A is absent from the new rows."""
    draws = {"a": tensor([1, -3]) + 0.5 * torch.randn(20_000, 2)}
    return Reservoir.from_draws(draws, dims={"a": ["site"]}, coords={"site": ["A", "C"]})


def exact(rows):
    """Each site's mean and variance, given a mask of the rows. D's prior is Normal(0, 3)."""
    precision = np.array([4, 1 / 9]) + np.bincount(GROUP[rows], minlength=2)
    return (np.array([-12, 0]) + np.bincount(GROUP[rows], Y[rows], 2)) / precision, 1 / precision


def in_pyro(g, y):
    with pyro.plate("site", 2):
        a = pyro.sample("a", dist.Normal(0.0, 3.0))
    pyro.deterministic("gap", a[1] - a[0])
    with pyro.plate("row", len(y)):
        pyro.sample("y", dist.Normal(pyro.deterministic("fitted", a[g]), 1.0), obs=y)


def in_numpyro(g, y):
    import numpyro

    with numpyro.plate("site", 2):
        a = numpyro.sample("a", numpyro.distributions.Normal(0.0, 3.0))
    numpyro.deterministic("gap", a[1] - a[0])
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", numpyro.distributions.Normal(a[g], 1.0), obs=y)


def in_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"site": SITES, "row": range(len(Y))}) as model:
        a = pm.Normal("a", 0, 3, dims="site")
        pm.Deterministic("gap", a[1] - a[0])
        pm.Normal("y", a[GROUP], 1, observed=Y, dims="row")
    return model


def handed_over(model, data, count=DRAWS, **options):
    result = flagtorch.update(old_sites(), model, data, num_draws=count, **options)
    return result, flagtorch.inference_data(result, model, data, **options)


def flat(array):
    return torch.tensor(array.values).flatten(0, 1)


@pytest.mark.parametrize("language", ["pyro", "numpyro", "pymc"])
def test_every_group_is_right_and_labelled(language):
    if language == "pymc":
        result, found = handed_over(in_pymc(), None)
    else:
        pytest.importorskip(language)
        model = in_pyro if language == "pyro" else in_numpyro
        result, found = handed_over(model, {"g": GROUP, "y": Y}, coords={"site": SITES})
    (mean, variance), posterior = exact(GROUP >= 0), found.posterior
    assert posterior["a"].dims == ("chain", "draw", "site") and list(posterior["site"]) == SITES
    assert_moments(flat(posterior["gap"]), mean[1] - mean[0], variance.sum(), DRAWS / 2)
    assert_moments(
        flat(found.posterior_predictive["y"]), mean[GROUP], 1 + variance[GROUP], DRAWS / 2
    )
    assert found.observed_data["y"].dims == ("row",) and (found.observed_data["y"] == Y).all()

    left_out = [exact(np.arange(len(Y)) != row) for row in range(len(Y))]
    scores = [
        dist.Normal(own[0][g], (1 + own[1][g]) ** 0.5).log_prob(tensor(y))
        for own, g, y in zip(left_out, GROUP, Y, strict=True)
    ]
    loo = az.loo(found)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(float(sum(scores)), abs=0.15)
    table = az.summary(found, var_names="a", round_to="none")
    assert list(table.index) == ["a[C]", "a[D]"] and table["r_hat"].max() < 1.01
    assert 0.6 < float(az.ess(found)["a"].min()) / result.report.effective_size < 1.6


def test_pymc_predicts_from_the_posterior_and_not_from_the_prior():
    pm, model = pytest.importorskip("pymc"), in_pymc()
    found = handed_over(model, None)[1].isel(draw=slice(0, None, 4))
    drawn = pm.sample_posterior_predictive(found, model, progressbar=False, random_seed=0)
    mean, variance = exact(GROUP >= 0)
    assert_moments(flat(drawn.posterior_predictive["y"]), mean[GROUP], 1 + variance[GROUP], 800)


@pytest.mark.slow
def test_bambi_predicts():
    bambi = pytest.importorskip("bambi")
    frame = pd.DataFrame({"y": Y, "x": GROUP + 5.0, "site": np.tile(["p", "q", "r"], 4)})
    model = bambi.Model("y ~ x + site", frame)
    result = flagtorch.fit(model, num_draws=2000, seed=0)
    found = flagtorch.inference_data(result, model)
    ours = found.posterior_predictive["y"].mean(("chain", "draw")).values
    theirs = model.predict(found, data=frame, inplace=False).posterior["mu"]
    assert theirs.mean(("chain", "draw")).values == pytest.approx(ours, abs=0.1)
    least_squares = sum(frame.groupby(by).y.transform("mean") for by in ("x", "site")) - Y.mean()
    assert ours == pytest.approx(least_squares.to_numpy(), abs=0.1)  # the priors are weak


@pytest.mark.slow
def test_compare_and_the_predictive_plot_work():
    def pooled(g, y):
        with pyro.plate("site", 2):
            a = pyro.sample("a", dist.Normal(0.0, 3.0))
        with pyro.plate("row", len(y)):
            pyro.sample("y", dist.Normal(a.mean(), 3.0), obs=y)

    data, options = {"g": GROUP, "y": Y}, {"coords": {"site": SITES}}
    found = {m.__name__: handed_over(m, data, 400, **options)[1] for m in (pooled, in_pyro)}
    assert az.compare(found).index[0] == "in_pyro"
    plot = getattr(az, "plot_ppc", None) or az.plot_ppc_dist
    assert plot(found["in_pyro"].isel(draw=slice(5))) is not None


def test_local_variables_are_drawn_again_or_kept(standard):
    def with_offset(y):
        offset = pyro.sample("offset", dist.Cauchy(0.0, 1.0).expand([5]).to_event(1))
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(x + offset.sum(), 1.0).to_event(1), obs=y)

    def with_effects(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        with pyro.plate("people", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(x[0], 1.0)), 1.0), obs=y)

    y, names = torch.randn(30).double(), {"people": [f"p{number}" for number in range(30)]}
    result = flagtorch.update(standard, with_effects, {"y": y}, local="own", num_draws=1000)
    found = flagtorch.inference_data(result, with_effects, {"y": y}, coords=names)
    mean = (y + y.sum() / 32) / 2
    assert_moments(flat(found.posterior["own"]), mean, torch.full([30], 1 / 2 + 1 / 64), 500)
    assert list(found.log_likelihood["people"]) == names["people"]
    data = {"y": tensor([1, -1])}
    with pytest.raises(FlagtorchError, match="keep_local=True"):
        flagtorch.inference_data(standard, with_offset, data)
    options = {"local": "offset", "keep_local": True, "num_draws": 400}
    kept = flagtorch.update(standard, with_offset, data, **options)
    found = flagtorch.inference_data(kept, with_offset, data)
    assert flat(found.posterior["offset"]).equal(kept.local_draws["offset"])


def test_the_command_writes_netcdf(tmp_path):
    write_groups(tmp_path, rows={"north": 0.5, "south": 1.5})
    given = [tmp_path / "model.py", tmp_path / "rows.csv"]
    words = ["fit", *given, "--num-draws", 800, "-o", tmp_path / "r"]
    assert command(*words, "--inference-data", tmp_path / "a.nc") == 0
    assert command("inference-data", tmp_path / "r", *given, "-o", tmp_path / "b.nc") == 0
    for name in ("a.nc", "b.nc"):
        found = az.from_netcdf(tmp_path / name)
        assert list(found.posterior["sites"]) == ["north", "south"]
        assert found.log_likelihood["y"].shape == (4, 200, 2)
    assert command(*words, "--inference-data", tmp_path / "r") == 1
    assert command("export", tmp_path / "a.nc", "-o", tmp_path / "sent.safetensors") == 1

    write_groups(tmp_path, rows={"south": 9.0})
    words = ["update", tmp_path / "r", *given, "--num-draws", 800, "-o", tmp_path / "s"]
    assert command(*words, "--inference-data", tmp_path / "c.nc") == 0
    found, south = az.from_netcdf(tmp_path / "c.nc"), Reservoir.load(tmp_path / "s")["a"][:, 0]
    assert_moments(flat(found.posterior_predictive["y"]), south.mean(), 1 + south.var(), 800)


def test_predict_ignores_placeholders_of_another_length(standard):
    def model(t, y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(x[0] * t, 1.0), obs=y)

    data = {"t": tensor([1, 2, 3]), "y": torch.zeros(5)}
    assert flagtorch.predict(standard, model, data, num_draws=4)["y"].shape == (4, 3)


def test_an_outcome_with_no_plate_is_simulated_row_by_row(standard):
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.deterministic("residual", pyro.sample("y", dist.Normal(x[0], 1.0), obs=y) - x[0])

    found = flagtorch.inference_data(standard, model, {"y": tensor([1, 2, 3])}, num_draws=400)
    assert_moments(flat(found.posterior_predictive["y"]), [0] * 3, [2] * 3, 400)
    assert_moments(flat(found.posterior["residual"]), [1, 2, 3], [1] * 3, 400)


@pytest.mark.parametrize("language", ["pyro", "numpyro", "pymc"])
def test_predictions_can_be_labelled(language):
    rows, options = [f"r{number}" for number in range(len(Y))], {"labelled": True, "seed": 0}
    if language == "pymc":
        found = flagtorch.predict(old_sites(), in_pymc(), coords={"row": rows}, **options)
    else:
        pytest.importorskip(language)
        model, coords = in_pyro if language == "pyro" else in_numpyro, {"site": SITES, "row": rows}
        found = flagtorch.predict(
            old_sites(), model, {"g": GROUP, "y": Y}, coords=coords, **options
        )
    assert found["y"].dims == ("chain", "draw", "row") and list(found["row"]) == rows
    assert_moments(flat(found["a"].sel(site=["C", "D"])), [-3, 0], [0.25, 9], 1000)
    assert_moments(flat(found["y"].sel(row=["r0", "r11"])), [-3, 0], [1.25, 10], 1000)
    assert language != "pyro" or found["fitted"].dims == ("chain", "draw", "row")


@pytest.mark.parametrize(
    "outcome",
    [
        dist.StudentT(9.0),
        dist.Poisson(3.0),
        dist.Gamma(3.0, 2.0),
        dist.Beta(2.0, 3.0),
        dist.Binomial(7, 0.4),
        dist.NegativeBinomial(4.0, 0.5),
        dist.Laplace(0.0, 1.0),
        dist.Uniform(0.0, 2.0),
        dist.Bernoulli(0.3),
        dist.LogNormal(0.0, 0.3),
        dist.VonMises(0.0, 50.0),
    ],
    ids=lambda outcome: type(outcome).__name__,
)
def test_each_draw_of_a_batch_gets_its_own_noise(standard, outcome):
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample("y", outcome)
        pyro.sample("z", dist.Categorical(torch.tensor([0.25, 0.75])))

    found = flagtorch.predict(standard, model, num_draws=600, seed=0)
    variance = 1 / 50 if isinstance(outcome, dist.VonMises) else outcome.variance
    assert_moments(found["y"], outcome.mean, variance, 200)
    assert found["z"].dtype == torch.long
    assert_moments(found["z"].double(), 0.75, 3 / 16, 400)


@pytest.mark.parametrize("rare", [False, True])
def test_noise_from_numpy_is_not_shared_by_a_batch(standard, rare):
    """The outcome's values seldom differ between two runs, so they would not show the noise."""
    rng = np.random.default_rng(0)
    np.random.seed(0)

    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        chance = float(np.random.rand() < 0.02) if rare else rng.beta(0.02, 0.98)
        pyro.sample("y", dist.Bernoulli(chance))

    found = flagtorch.predict(standard, model, num_draws=2500, seed=0)["y"]
    assert_moments(found, 0.02, 0.02 * 0.98, 2500)


def test_a_model_may_change_its_values_in_place():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        mean += 1
        pyro.deterministic("shifted", mean)

    draws = Reservoir.from_draws({"mean": torch.ones(50)})
    assert (flagtorch.predict(draws, model, num_draws=50)["shifted"] == 2).all()


def test_labels_of_another_length_are_refused():
    data, coords = {"g": GROUP, "y": Y}, {"site": SITES, "row": ["a", "b"]}
    with pytest.raises(FlagtorchError, match="2 label"):
        flagtorch.predict(old_sites(), in_pyro, data, coords=coords, labelled=True)


@pytest.mark.slow
def test_bambi_predicts_with_group_effects():
    """The spread and the noise are all but known, so the effects have a closed form."""
    bambi = pytest.importorskip("bambi")
    frame = pd.DataFrame({"y": Y, "site": np.array(SITES)[GROUP]})
    near_one = bambi.Prior("LogNormal", mu=0, sigma=0.001)
    priors = {"1|site": bambi.Prior("Normal", mu=0, sigma=near_one), "sigma": near_one}
    priors["Intercept"] = bambi.Prior("Normal", mu=0, sigma=1)
    model = bambi.Model("y ~ 1 + (1|site)", frame, priors=priors)
    found = flagtorch.inference_data(flagtorch.fit(model, num_draws=4000, seed=0), model)
    covariance = np.linalg.inv(np.linalg.inv(1 + np.eye(2)) + 6 * np.eye(2))
    mean, variance = covariance @ np.bincount(GROUP, Y), covariance.diagonal()
    theirs = model.predict(found, data=frame.iloc[::-1], inplace=False)
    mu = (theirs.predictions if hasattr(theirs, "predictions") else theirs.posterior)["mu"]
    assert_moments(flat(mu), mean[GROUP[::-1]], variance[GROUP[::-1]], 1500)
