"""Parts under their own priors: shards, and separate fits that a population joins."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments.problems import revisions
from flagtorch import FlagtorchError, FlagtorchWarning, Reservoir
from tests.helpers import assert_moments, command, tensor
from tests.manual.test_pages import undocumented

pytestmark = pytest.mark.usefixtures("doubles")
DRAWS, WIDE, NOISE = 4000, 5.0, 0.6
SEEN = {"north": 0.2, "south": 1.4, "east": 2.1, "west": 0.9}
SIZE = DRAWS / 2  # each part's draws and the result's add their noise


def alone(y, scale=WIDE, densities=False):
    variance = 1 / (NOISE**-2 + scale**-2)
    exact = dist.Normal(variance * tensor(y) / NOISE**2, variance**0.5)
    draws = exact.sample([DRAWS])
    log_density = exact.log_prob(draws).reshape(DRAWS, -1).sum(1) if densities else None
    return Reservoir.from_draws({"theta": draws}, log_density=log_density)


def exact_population(values):
    """mu ~ Normal(0, 2) and theta ~ Normal(mu, 1). The mean and variance of mu, then each theta."""
    y = tensor(values)
    prior = torch.full([len(y) + 1] * 2, 4.0) + torch.diag(tensor([0] + [1] * len(y)))
    seen = tensor([0] + [NOISE**-2] * len(y))
    covariance = (prior.inverse() + seen.diag()).inverse()
    return covariance @ (seen * torch.cat([y[:1], y])), covariance.diag()


def plated(count=4):
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    with pyro.plate("site", count):
        return pyro.sample("theta", dist.Normal(mu, 1.0))


def of_one_site(y):
    theta = pyro.sample("theta", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 2.0)), 1.0))
    pyro.sample("y", dist.Normal(theta, NOISE), obs=y)


def in_numpyro():
    import numpyro

    mu = numpyro.sample("mu", numpyro.distributions.Normal(0.0, 2.0))
    with numpyro.plate("site", 4):
        numpyro.sample("theta", numpyro.distributions.Normal(mu, 1.0))


def in_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"site": list(SEEN)}) as model:
        pm.Normal("theta", pm.Normal("mu", 0, 2), 1, dims="site")
    return model


def assert_population(result, axis="site"):
    mean, variance = exact_population([SEEN[label] for label in result.coords[axis]])
    assert_moments(result.select("mu", "theta").matrix(), mean, variance, SIZE)
    assert result.report.verdict == "ok" and not undocumented(result)


@pytest.mark.parametrize("language", ["pyro", "numpyro", "pymc"])
def test_separate_fits_give_their_population(language):
    if language == "numpyro":
        pytest.importorskip("numpyro")
    model = {"pyro": lambda: plated, "numpyro": lambda: in_numpyro, "pymc": in_pymc}[language]()
    parts = {name: alone(y) for name, y in SEEN.items()}
    assert_population(flagtorch.combine(parts, model, old_prior={"theta": dist.Normal(0.0, WIDE)}))


def test_the_model_of_one_site_serves_and_each_part_may_have_its_own_prior():
    scales = dict(zip(SEEN, (1.5, 5.0, 2.0, 3.0), strict=True))
    parts = {name: alone(y, scales[name]) for name, y in SEEN.items()}
    old = {name: {"theta": dist.Normal(0.0, scale)} for name, scale in scales.items()}
    with pytest.warns(FlagtorchWarning, match="Each part is taken to have its own 'theta'"):
        result = flagtorch.combine(parts, of_one_site, old_prior=old)
    assert_population(result, "part")


def test_a_new_label_borrows_from_the_population_and_the_forest_shows_shrinkage(tmp_path):
    labelled = {
        name: Reservoir.from_draws(
            {"theta": alone(y)["theta"][:, None]}, dims={"theta": ["site"]}, coords={"site": [name]}
        )
        for name, y in SEEN.items()
    }
    population = flagtorch.combine(labelled, plated, old_prior={"theta": dist.Normal(0.0, WIDE)})
    assert_population(population)

    def new_site(y):
        pyro.sample("y", dist.Normal(plated(1)[0], NOISE), obs=y)

    result = flagtorch.update(population, new_site, {"y": tensor(3.0)}, coords={"site": ["new"]})
    mean, variance = exact_population([(SEEN | {"new": 3.0})[n] for n in result.coords["site"]])
    assert_moments(result.select("mu", "theta").matrix(), mean, variance, SIZE)
    (axis,) = flagtorch.plot_forest(population).axes
    assert axis.get_title() == "theta" and len(axis.collections) == 4 * len(SEEN)
    flagtorch.write_report(population, tmp_path / "page.html")
    assert "its own prior" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("with_plate", [True, False])
def test_vectors_of_effects(with_plate):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
        effects = dist.Normal(mu, 1.0).to_event(1)
        if not with_plate:
            return pyro.sample("theta", effects)
        with pyro.plate("site", 4):
            return pyro.sample("theta", effects)

    parts = {name: alone([y, -y], densities=True) for name, y in SEEN.items()}
    old, local = {"theta": dist.Normal(0.0, WIDE)}, () if with_plate else "theta"
    result = flagtorch.combine(parts, model, old_prior=old, local=local, num_draws=DRAWS)
    mean, variance = exact_population([SEEN[label] for label in next(iter(result.coords.values()))])
    draws = torch.cat([result["mu"][:, None], result["theta"]], 1)
    assert_moments(draws, torch.stack([mean, -mean], 1), torch.stack([variance] * 2, 1), SIZE)


def test_the_neck_of_a_small_populations_funnel_is_reached():
    responders, patients = tensor([13, 17, 3, 5, 11]), tensor([137, 109, 12, 32, 73])
    parts = [
        revisions.arm_alone(*arm, DRAWS, True) for arm in zip(responders, patients, strict=True)
    ]
    old = {"theta": dist.Normal(0.0, 3.0)}
    result = flagtorch.combine(parts, lambda: revisions.arms_model(5), old_prior=old)
    exact = (revisions.exact_arms(responders, patients, 100_000)[0]["tau"] < 0.05).double().mean()
    assert abs((result["tau"] < 0.05).double().mean() - exact) < 4.5 * (exact / SIZE).sqrt()


def test_shards_under_a_split_prior():
    def model(scale=0.5):
        pyro.sample("theta", dist.Normal(0.0, scale))

    parts = [alone(y, 1.0, densities=True) for y in SEEN.values()]
    result = flagtorch.combine(parts, model, old_prior=lambda: model(1.0))
    precision = 4 + 4 / NOISE**2
    assert_moments(result["theta"], sum(SEEN.values()) / NOISE**2 / precision, 1 / precision, SIZE)
    assert result.report.settings["old_prior"] == "that of another model"


def test_what_cannot_be_combined_is_refused():
    def non_centred():
        mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
        with pyro.plate("site", 4):
            pyro.deterministic("theta", mu + pyro.sample("z", dist.Normal(0.0, 1.0)))

    parts = {name: alone(y) for name, y in SEEN.items()}
    with pytest.raises(FlagtorchError, match="Sample it from the population directly"):
        flagtorch.combine(parts, non_centred, old_prior="flat")
    with pytest.raises(FlagtorchError, match="'nort', which is none"):
        flagtorch.combine(parts, plated, old_prior={"south": "flat", "nort": "flat"})
    with pytest.raises(FlagtorchError, match="combine them first"):
        flagtorch.combine(parts, plated, old_prior="flat", parent=alone(0.0))
    with pytest.raises(FlagtorchError, match="depends on variables or groups that a part lacks"):
        flagtorch.combine(parts, plated, old_prior={"south": "flat"})


def test_the_command_makes_a_population(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyro\nimport pyro.distributions as dist\n"
        "WIDE = {'theta': dist.Normal(0.0, 5.0)}\n"
        "def model():\n"
        "    mu = pyro.sample('mu', dist.Normal(0.0, 2.0))\n"
        "    with pyro.plate('site', 4):\n"
        "        pyro.sample('theta', dist.Normal(mu, 1.0))\n"
    )
    for name, y in SEEN.items():
        draws = alone(y, 1e6 if name == "east" else WIDE)["theta"]
        np.savetxt(tmp_path / f"{name}.csv", draws, header="theta", comments="")
    words = ["combine", *(tmp_path / f"{name}.csv" for name in SEEN), "--seed", 0]
    words += ["--old-prior", f"{tmp_path}/model.py:WIDE", "--old-prior", "east=flat"]
    assert command(*words, "--model", tmp_path / "model.py", "-o", tmp_path / "all") == 0
    assert_population(Reservoir.load(tmp_path / "all"))
