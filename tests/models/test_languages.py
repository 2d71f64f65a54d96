"""What PyMC and NumPyro models have in common with Pyro's."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import flagtorch
from experiments import language_cases
from flagtorch import FlagtorchError, FlagtorchWarning, Reservoir
from flagtorch.federation.coordinator import Coordinator
from flagtorch.federation.holder import Holder
from flagtorch.federation.study import Settings, Study
from flagtorch.model_file import source_digest
from flagtorch.models.binding import bind
from flagtorch.models.foreign.model import ForeignModel
from flagtorch.models.languages import language_of
from flagtorch.models.summing.integrated import IntegratedModel
from tests.federation.test_study import ADDRESS, Loop
from tests.helpers import (
    assert_groups,
    assert_moments,
    command,
    exact_groups,
    size_of,
    write_groups,
)

DRAWS = 4000
both = pytest.mark.parametrize("language", ["NumPyro", "PyMC"])

SOURCES = {
    "NumPyro": """import numpyro
import numpyro.distributions as dist


def model(g, y):
    mu = numpyro.sample("mu", dist.Normal(0.0, 1.0))
    with numpyro.plate("sites", int(g.max()) + 1):
        a = numpyro.sample("a", dist.Normal(mu, 1.0))
    numpyro.deterministic("twice", 2 * mu)
    numpyro.sample("y", dist.Normal(a[g], 1.0), obs=y)
""",
    "PyMC": """import pymc as pm


def model(g, y):
    with pm.Model(coords={"sites": range(g.max() + 1)}) as model:
        mu = pm.Normal("mu", 0, 1)
        a = pm.Normal("a", mu, 1, dims="sites")
        pm.Deterministic("twice", 2 * mu)
        pm.Normal("y", a[g], 1, observed=y)
    return model
""",
}
OLD, NEW = {"x": 1.0, "y": -0.5, "z": 2.0}, {"z": 1.5, "w": -1.0, "x": 0.0}


def group_model(language):
    exec(SOURCES[language], scope := {})
    return scope["model"]


def old_groups():
    draws = torch.distributions.MultivariateNormal(*exact_groups([*OLD], OLD)).sample([20_000])
    return Reservoir.from_draws({"mu": draws[:, 0], "a": draws[:, 1:]}, coords={"a": [*OLD]})


def assert_relay(name, language):
    suite = language_cases.build(name)
    options = {"local": suite.local, "num_draws": DRAWS}
    model, (first, second) = suite.model(language), suite.holders
    result = flagtorch.fit(model, first, coords=suite.coords[0], **options)
    result = flagtorch.update(result, model, second, coords=suite.coords[1], **options)
    truth = suite.truth()
    for variable, draws in suite.compared(result).items():
        exact = truth[variable]
        assert_moments(draws, exact.mean(0), exact.var(0), size_of(result))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, language",
    [("constrained", "PyMC"), ("simplex", "PyMC"), ("hierarchy", "NumPyro"), ("mixture", "PyMC")],
)
def test_a_relay_reaches_the_pooled_posterior(name, language):
    assert_relay(name, language)


def test_a_relay_that_counts_the_jacobian_twice_is_caught(monkeypatch):
    right = ForeignModel._factors

    def broken(*args):
        found = right(*args).items()
        return {key: 2 * terms if key.part == "jacobian" else terms for key, terms in found}

    monkeypatch.setattr(ForeignModel, "_factors", broken)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_relay("simplex", "PyMC")


@pytest.mark.slow
@both
def test_local_effects_are_integrated_out_exactly(language):
    suite = language_cases.build("effects")
    data = suite.holders[0]
    model = bind(suite.model(language), data, local=["effect"]).model
    assert isinstance(model, IntegratedModel)
    rows = 0.5 * torch.randn(5, 2).double()
    covariance = (2 * rows[:, 1, None, None, None]).exp() + torch.eye(2)
    pairs = torch.distributions.MultivariateNormal(rows[:, :1, None].expand(5, 1, 2), covariance)
    exact = pairs.log_prob(torch.tensor(data["y"]).view(-1, 2)).sum(1)
    model.speed_up(rows, 1)
    assert torch.allclose(model.evaluate(rows)[:, 1], exact, atol=1e-3)


@both
def test_terms_and_gradients_are_those_of_the_same_model_in_pyro(language):
    suite, rows = language_cases.build("hierarchy"), torch.randn(40, 7).double()
    labels = {"group": list("abcdef")}
    prior = Reservoir.from_draws(
        {"mu": rows[:, 0], "tau": rows[:, 1].exp(), "effect": torch.randn(40, 6)},
        coords=labels,
        dims={"effect": ["group"]},
    )
    own, pyro = (
        bind(suite.model(each), suite.holders[1], prior, coords=suite.coords[1]).model
        for each in (language, "Pyro")
    )
    assert own.differentiable
    for found, expected in zip(own.gradient(rows, 0.7), pyro.gradient(rows, 0.7), strict=True):
        assert torch.allclose(found, expected)
    assert torch.allclose(own.own_prior(rows), pyro.own_prior(rows))
    assert torch.allclose(own.pointwise(rows), pyro.pointwise(rows))


@both
def test_the_command_matches_a_tables_groups_by_label(language, tmp_path):
    (tmp_path / "model.py").write_text(SOURCES[language])
    pd.DataFrame(NEW.items(), columns=["g", "y"]).to_csv(tmp_path / "new.csv", index=False)
    old_groups().save(tmp_path / "old.safetensors")
    files = [tmp_path / name for name in ("old.safetensors", "model.py", "new.csv")]
    assert command("update", *files, "--num-draws", DRAWS, "-o", tmp_path / "new.safetensors") == 0
    assert_groups(Reservoir.load(tmp_path / "new.safetensors"), OLD, NEW)


@pytest.mark.slow
def test_holders_of_a_study_run_a_model_in_pymc(tmp_path):
    write_groups(tmp_path, old=OLD, new=NEW)
    (model := tmp_path / "model.py").write_bytes(source := SOURCES["PyMC"].encode())
    settings = Settings(source_digest(source, "model"), ADDRESS, False, num_draws=DRAWS, seed=0)
    study, holders = Study.create(tmp_path / "study", settings), {}
    for name in ("old", "new"):
        table = tmp_path / f"{name}.csv"
        holders[name] = Holder.create(tmp_path / name, name, str(model), table, ADDRESS, None)
        study.add(name, None)
    Coordinator(study, Loop(holders)).run()
    assert_groups(study.result(), OLD, NEW)


@pytest.mark.slow
@both
def test_prediction_draws_new_groups_and_new_data(language):
    data = {"g": np.array([0, 1]), "y": np.zeros(2)}
    coords, prior = {"sites": ["z", "w"]}, old_groups()
    drawn = flagtorch.predict(prior, group_model(language), data, coords=coords, num_draws=2000)
    mean, covariance = exact_groups([*OLD, "w"], OLD)
    assert set(drawn) == {"a", "twice", "y"}
    assert_moments(drawn["y"], mean[3:], covariance.diag()[3:] + 1, 1500)
    assert_moments(drawn["twice"], 2 * mean[0], 4 * covariance[0, 0], 1500)


def test_one_relay_mixes_languages_and_a_new_parameter():
    import pymc as pm
    import pyro
    import pyro.distributions as dist

    def last(y):
        pyro.sample("y", dist.Normal(pyro.sample("shift", dist.Normal(0.0, 9.0)), 1.0), obs=y)

    with pm.Model() as middle:
        pm.Normal("y", pm.Flat("x") + pm.Normal("shift", 0, 1), 1, observed=2.0)
    result = Reservoir.from_draws({"x": torch.randn(20_000)})
    result = flagtorch.update(result, middle, new="shift", num_draws=DRAWS)
    result = flagtorch.update(result, last, {"y": torch.tensor(-1.0)}, num_draws=DRAWS)
    covariance = torch.tensor([[2.0, 1.0], [1.0, 3.0]]).inverse()
    mean = covariance @ torch.tensor([2.0, 1.0])
    assert_moments(result.select("x", "shift").matrix(), mean, covariance.diag(), size_of(result))


@pytest.mark.parametrize("language", language_cases.LANGUAGES)
def test_a_function_that_hides_its_library_is_recognised_by_a_trial(language):
    suite = language_cases.build("simplex")
    hidden = partial(suite.model(language))
    assert language_of(hidden, suite.holders[0]).name == f"a {language} model"


@pytest.mark.slow
def test_a_numpyro_that_is_loaded_lazily_is_not_loaded_twice():
    """ArviZ 1 leaves it so."""
    code = """import functools, importlib.util, sys
from flagtorch.models.foreign.language import library_of
spec = importlib.util.find_spec("numpyro")
spec.loader = importlib.util.LazyLoader(spec.loader)
sys.modules["numpyro"] = lazy = importlib.util.module_from_spec(spec)
spec.loader.exec_module(lazy)
assert library_of(functools.partial(lambda lib: lib.factor("x", 0.0), lazy), {}) == "numpyro"
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
@both
def test_mistakes_get_the_errors_and_notices_of_pyro(language):
    model, prior = group_model(language), Reservoir.from_draws({"a": torch.randn(50, 2)})
    data = {"g": np.arange(2), "y": np.array([0.0, 1.0])}
    with pytest.raises(FlagtorchError, match="shared 'a' depends on 'mu'"):
        bind(model, data, prior, local=["mu"])
    with pytest.raises(FlagtorchError, match="'mu' is not in the reservoir"):
        bind(model, data, prior)
    with pytest.raises(FlagtorchError, match=r"'y' is zero or NaN at every draw.*index \[1\]"):
        bind(model, data | {"y": np.array([0.0, np.inf])})
    with pytest.raises(FlagtorchError, match="cannot be pooled"):
        flagtorch.rehearse(model, [data, data])
    suite = language_cases.build("mixture")
    with pytest.raises(FlagtorchError, match="'z' is discrete"):
        bind(suite.model(language), suite.holders[0])


def test_a_shared_effect_for_each_row_is_noticed():
    data = {"g": np.arange(3), "y": np.zeros(3)}
    with pytest.warns(FlagtorchWarning, match="'a' has an element for each observed row"):
        flagtorch.fit(group_model("NumPyro"), data, num_draws=100)


def test_a_pyro_stage_loads_neither_library():
    code = """import sys, flagtorch, torch
from tests.helpers import location_model
from flagtorch.models.binding import bind
bind(location_model, {"y": torch.zeros(2), "noise": 1.0}), flagtorch.FittedPrior
print({"pymc", "pytensor", "jax", "numpyro"} & set(sys.modules))"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
