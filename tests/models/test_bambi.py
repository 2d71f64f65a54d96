"""A Bambi model's parameters mean the same at every holder, or the user hears of it."""

import warnings

import bambi
import numpy as np
import pandas as pd
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, Reservoir, VerdictWarning
from flagtorch.combining.space import Space
from flagtorch.models.binding import bind
from flagtorch.models.pymc.outside import without_compiler
from tests.helpers import assert_moments, size_of, worth

rng = np.random.default_rng(0)
X, y, g = rng.normal(size=(12, 3)), rng.normal(size=12), np.arange(12) % 3
EFFECTS = {"A": 0.0, "B": 0.4, "C": 1.0, "D": -0.5}


@pytest.fixture(autouse=True)
def _no_compiler():
    with without_compiler():
        yield


def normal(sigma):
    return bambi.Prior("Normal", mu=0, sigma=sigma)


def test_bambis_intercept_is_the_one_that_it_reports():
    table = pd.DataFrame({"x": X[:, 0] + 3, "y": y})
    priors = {name: bambi.Prior("Normal", mu=0, sigma=1) for name in ("Intercept", "x")}
    first, second = (
        bambi.Model("y ~ x", part, priors=priors | {"sigma": 1.0})
        for part in (table[:6], table[6:])
    )
    result = flagtorch.update(flagtorch.fit(first, num_draws=4000), second, num_draws=4000)
    design, centred = np.c_[np.ones(12), table.x], np.array([[1, table.x[:6].mean()], [0, 1]])
    covariance = np.linalg.inv(centred.T @ centred + design.T @ design)
    draws = result.select("Intercept", "x").matrix()
    assert_moments(draws, covariance @ design.T @ y, covariance.diagonal().copy(), size_of(result))
    assert second.center_predictors and not second.built


@pytest.mark.slow
def test_what_bambi_works_out_from_the_rows_is_noticed():
    model = bambi.Model("y ~ scale(x)", pd.DataFrame({"x": X[:, 0], "y": y}))
    assert "scale()" in bind(model, None).model.notices[0]
    model = bambi.Model("y ~ x + (1|g)", pd.DataFrame({"x": X[:, 0], "y": y, "g": g}))
    model.build()
    assert "centres or scales" in bind(model.backend.model, None).model.notices[0]
    assert not bind(model, None).model.notices
    names = ("Intercept", "x", "sigma", "1|g_sigma")
    draws = {name: torch.rand(50) for name in names} | {"1|g": torch.randn(50, 2)}
    prior = Reservoir.from_draws(draws, coords={"1|g": ["2", "7"]})
    assert bind(model, None, prior).model.layout.variables["1|g"].new.tolist() == [
        True,
        True,
        False,
    ]


def trial(arms, seed=0):
    own, arm = np.random.default_rng(seed), np.repeat(list(arms), 20)
    noise, x = own.normal(size=(2, len(arm)))
    return pd.DataFrame({"arm": arm, "x": x, "y": [EFFECTS[level] for level in arm] + noise})


def by_arm(table):
    priors = {"Intercept": normal(3), "arm": normal(3), "sigma": 1.0}
    return bambi.Model("y ~ arm", table, priors=priors, center_predictors=False)


def exact(tables, labels):
    table = pd.concat(tables)
    design = np.c_[np.ones(len(table)), table.arm.to_numpy()[:, None] == np.array(list(labels))]
    covariance = np.linalg.inv(design.T @ design + np.eye(1 + len(labels)) / 9)
    return covariance @ design.T @ table.y.to_numpy(), covariance


def imported(table):
    """Exact draws, labelled as Bambi labels them."""
    labels = sorted(set(table.arm))[1:]
    b = np.random.default_rng(len(table)).multivariate_normal(*exact([table], labels), 4000)
    draws = {"Intercept": b[:, 0], "arm": b[:, 1:]}
    return Reservoir.from_draws(draws, dims={"arm": ["arm_dim"]}, coords={"arm_dim": labels})


def assert_pooled(result, *tables):
    mean, covariance = exact(tables, result.coords["arm_dim"])
    draws = result.select("Intercept", "arm").matrix()
    assert_moments(draws, mean, covariance.diagonal().copy(), size_of(result))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::flagtorch.FlagtorchWarning")
@pytest.mark.parametrize(
    ("old", "new"), [("ABC", "BC"), ("AB", "CD"), ("ABC", "AC"), ("AB", "ABD")]
)
def test_contrasts_keep_the_reference_level_of_imported_draws(old, new):
    old, new = trial(old), trial(new, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The labels of 'arm_dim' do not overlap")
        result = flagtorch.update(imported(old), model := by_arm(new), num_draws=4000)
    assert_pooled(result, old, new)
    assert model.components["mu"].terms["arm"].levels == sorted(set(new.arm))[1:]


def test_a_first_level_that_sorts_among_the_labels_is_new_and_no_reference():
    old, new = trial("ABD"), trial("CD", 1)
    with pytest.warns(FlagtorchWarning, match="'C' sorts after one of those"):
        assert_pooled(flagtorch.update(imported(old), by_arm(new), num_draws=4000), old, new)


def test_a_predictor_that_its_holder_centred_is_noticed_in_an_update():
    model = bambi.Model("y ~ x", pd.DataFrame({"x": X[:, 0] - X[:, 0].mean(), "y": y}))
    prior = Reservoir.from_draws({name: torch.rand(50) for name in ("Intercept", "x", "sigma")})
    assert "their own mean" in " ".join(bind(model, None, prior).model.notices)


@pytest.mark.slow
def test_a_stage_records_its_reference_level_for_holders_with_an_earlier_one():
    old, new = trial("BC"), trial("ABC", 1)
    first = Reservoir.from_bytes(flagtorch.fit(by_arm(old), num_draws=4000).to_bytes())
    result = flagtorch.update(first, by_arm(new), num_draws=4000)
    assert result.coords["arm_dim"] == ["A", "C"]
    assert result.report.settings["references"] == '{"arm": "B"}'
    assert_pooled(result, old, new)
    drawn = flagtorch.predict(result, by_arm(trial("AC")), num_draws=200)["mu"]
    assert drawn[:, 0].mean() == pytest.approx(new.y[:20].mean(), abs=0.1)
    with pytest.raises(FlagtorchError, match=r"'arm' are relative to '[AB]' in .* and to '[AB]'"):
        flagtorch.combine([first, flagtorch.fit(by_arm(new), num_draws=2000)], by_arm(new))
    with pytest.raises(FlagtorchError, match="level 'B' of 'arm' has a coefficient in some parts"):
        flagtorch.combine([first, imported(new)], by_arm(new))


def test_the_levels_of_a_local_factor_are_not_recorded():
    result = flagtorch.fit(by_arm(trial("AB")), local=["arm"], num_draws=1000)
    assert "references" not in result.report.settings


def test_a_reference_level_that_the_labels_leave_open_is_named():
    notices = bind(by_arm(trial("ABC")), None, imported(trial("BC"))).model.notices
    assert "taken to be 'A'. If it was 'B'" in notices[0]
    table = trial("ABC")
    table["arm"] = pd.Categorical(table.arm, list("CAB"), ordered=True)
    with pytest.raises(FlagtorchError, match="may be 'A', while these rows have the reference"):
        bind(by_arm(table), None, imported(trial("ABC")))
    old, new = trial("ABC"), trial("AC", 1)
    with pytest.warns(FlagtorchWarning, match="no coefficient of 'arm' for 'B'"):
        result = flagtorch.combine([imported(old), imported(new)], by_arm(old), num_draws=4000)
    assert_pooled(result, old, new)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ arm * x", "y ~ C(arm) * sex", "y ~ arm + (arm|site)"])
def test_every_term_of_a_factor_is_coded_as_with_all_the_levels(formula):
    table = trial("ABC").assign(sex=["f", "m"] * 30, site=["p", "q", "r"] * 20)
    problem = bind(bambi.Model(formula, table), None)
    values = problem.constrain(torch.randn(9, problem.width).double())
    axes = {name: own for name, own in problem.labelling.axes.items() if any(own)}
    prior = Reservoir.from_draws(
        values,
        coords={axis.name: axis.labels for own in axes.values() for axis in own},
        dims={name: [axis.name for axis in own] for name, own in axes.items()},
    )
    whole, part = (bind(bambi.Model(formula, rows), None, prior) for rows in (table, table[20:]))
    expected, found = (p.model.program.draw(values, ["mu"], 9, 0)["mu"] for p in (whole, part))
    assert torch.allclose(found, expected[:, 20:])


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ S(arm)", "gaussian"), ("arm ~ x", "categorical")]
)
def test_a_coding_that_needs_all_the_levels_is_refused_without_one(formula, family):
    model = bambi.Model(formula, trial("ABCD"), family=family)
    name, dim = ("S(arm)", "S(arm)_dim") if family == "gaussian" else ("x", "arm_reduced_dim")
    labels = bind(model, None).labelling.axes[name][0].labels
    prior = Reservoir.from_draws({name: torch.randn(9, 3)}, coords={dim: labels})
    with pytest.raises(FlagtorchError, match=r"arm\)?' depend on all of its levels"):
        bind(bambi.Model(formula, trial("BCD"), family=family), None, prior, new=["Intercept"])


def test_an_outcome_of_one_level_is_noticed():
    model = bambi.Model("arm ~ x", trial("B"), family="bernoulli")
    assert "takes 'B' for success" in bind(model, None).model.notices[0]


def centred_posterior(table):
    """Intercept + mean(x) * slope ~ Normal(0, 2.5), as Bambi has it."""
    design, prior = (
        np.c_[np.ones(len(table)), table.x],
        np.array([[0.4, 0.4 * table.x.mean()], [0, 1]]),
    )
    covariance = np.linalg.inv(design.T @ design + prior.T @ prior)
    return covariance @ design.T @ table.y.to_numpy(), covariance


def combined(means, priors):
    own, tables, parts = np.random.default_rng(0), [], []
    for mean in means:
        x = (x := own.normal(size=50)) - x.mean() + mean
        tables.append(pd.DataFrame({"x": x, "y": x / 2 - 2 + own.normal(size=50)}))
        centre, covariance = centred_posterior(tables[-1])
        b = own.multivariate_normal(centre, covariance, 1000)
        logs = -((b - centre) @ np.linalg.inv(covariance) * (b - centre)).sum(1) / 2
        parts.append(Reservoir.from_draws({"Intercept": b[:, 0], "x": b[:, 1]}, log_density=logs))
    model = bambi.Model("y ~ x", tables[0], priors=priors | {"sigma": 1.0})
    return flagtorch.combine(parts, model, num_draws=4000), pd.concat(tables)


@pytest.mark.filterwarnings("error::flagtorch.FlagtorchWarning")
def test_a_combination_divides_by_the_prior_at_the_predictors_means():
    result, table = combined([10] * 4, {"Intercept": normal(2.5), "x": normal(1)})
    mean, covariance = centred_posterior(table)
    assert_moments(result.matrix(), mean, covariance.diagonal().copy(), worth(result.report))


@pytest.mark.slow
def test_parts_whose_own_priors_are_not_the_models_are_named():
    with pytest.warns(VerdictWarning, match="prior of 'Intercept' is at each holder's own means"):
        combined([20, 18, 22, 25], {"Intercept": normal(2.5), "x": normal(1)})
    with pytest.warns(FlagtorchWarning, match="scales its default priors for 'x' by each"):
        combined([0, 0], {"Intercept": normal(2.5)})


@pytest.mark.slow
def test_the_means_behind_a_logistic_part_are_found_in_spite_of_its_weights():
    x = rng.normal(50, 10, 2000)
    table = pd.DataFrame({"x": x, "y": 1 * (rng.logistic(size=2000) < x / 10 - 7.5)})
    part = flagtorch.fit(bambi.Model("y ~ x", table, family="bernoulli"), num_draws=4000)
    space = Space([part], bambi.Model("y ~ x", table, family="bernoulli"), None, None, None, ())
    columns, draws = space.draws_of(part)
    found = space.centring.means_behind(space.centring.intercepts[0], draws.points, columns)
    weighted = -np.polyfit(part["x"], part["Intercept"], 1)[0]
    assert float(found) == pytest.approx(x.mean(), abs=0.7) and weighted > x.mean() + 5
