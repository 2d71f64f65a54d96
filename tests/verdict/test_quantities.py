"""Derived quantities: their errors, their chances, and what stays with the holder."""

import json
import math
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, LogLikelihood, Reservoir, VerdictWarning
from flagtorch.reservoir.report import Quantity
from flagtorch.reservoir.store import stage_fields, stage_from
from flagtorch.verdict import quantities
from tests.helpers import command, location_model, offset_model, tensor

DATA = {"y": tensor([1.0, 0.0]), "noise": 1.0}
NAMED = {
    "gap": lambda draws: draws["x"][:, 0] - draws["x"][:, 1],
    "positive": lambda draws: draws["x"] > 0,
}


def old(count=2000, dim=2):
    return Reservoir.from_draws({"x": torch.randn(count, dim).double()})


def updated(prior, model=location_model, data=DATA, **options):
    return flagtorch.update(prior, model, data, **{"num_draws": 4000, "seed": 0} | options)


def test_named_quantities_are_those_of_the_draws_and_change_none():
    prior = old()

    def spoiling(draws):
        return draws["x"].zero_()[:, 0] + torch.randn(len(draws["x"]))

    result = updated(prior, quantities=NAMED | {"spoiling": spoiling})
    gap, positive = (result.report.quantities[name] for name in NAMED)
    assert torch.equal(result["x"], updated(prior)["x"])
    assert gap.mean == pytest.approx([float(NAMED["gap"](result).mean())])
    assert positive.mean == (result["x"] > 0).double().mean(0).tolist()
    assert 0.015 < gap.error < 0.06
    text = str(result.report)
    assert f"estimated error {gap.error:.3f} sd" in text and "90% interval" in text
    assert "at worst" in text


def test_the_error_of_a_contrast_is_its_own():
    """The new data pin a sum of ten parameters, and leave a difference to the old draws."""
    named = {"sum": lambda v: v["x"].sum(1), "difference": NAMED["gap"]}
    model = LogLikelihood(lambda x: -0.5 * (x.sum(1) / 0.1) ** 2)
    found = updated(old(600, 10), model, {}, quantities=named, num_draws=20_000).report.quantities
    assert found["sum"].error < 0.02 and 0.03 < found["difference"].error < 0.1


@pytest.mark.slow
def test_intervals_cover_the_true_chance_only_with_the_old_draws_noise():
    exact, covered, plain = stats.norm.sf(1.0, 0.5, 0.5**0.5), 0, 0
    for seed in range(40):
        event = {"event": lambda draws: draws["x"][:, 0] > 1}
        with warnings.catch_warnings(action="ignore", category=VerdictWarning):
            report = updated(old(400), quantities=event, num_draws=10_000, seed=seed).report
        found = report.quantities["event"]
        covered += found.intervals[0][0] < exact < found.intervals[0][1]
        plain += abs(found.mean[0] - exact) < 1.645 * math.sqrt(exact * (1 - exact) / 10_000)
    assert covered >= 31 and plain <= 20  # at 90%, under 31 has a chance of 0.005


@pytest.mark.parametrize("hits", [0, 1, 30, 500, 1000])
def test_an_interval_is_wilsons(hits):
    values, rest = torch.arange(1000) < hits, quantities.NOISE / math.sqrt(1000)
    (found,) = quantities.described(values, torch.zeros(1), 0.0, rest).intervals
    exact = stats.binomtest(hits, 1000).proportion_ci(0.9, "wilson")
    assert found == pytest.approx([exact.low, exact.high], abs=1e-4)


def test_a_chance_near_one_keeps_its_digits():
    near = Quantity(error=0.01, mean=[0.99985], sd=[0.01], intervals=[[0.99912, 0.99998]])
    assert "chance 0.99985 (90% interval 0.99912 to 0.99998)" in str(near)


def test_the_report_says_how_far_out_the_tails_hold():
    weak = {"y": tensor([0.0]), "noise": 30.0}
    few, many = (updated(old(n, 1), data=weak, num_draws=20_000).report for n in (1000, 10_000))
    assert 0.007 < few.checks["least_tail"] < 0.03
    assert many.checks["least_tail"] < few.checks["least_tail"] / 4
    assert f"tail probabilities down to {few.checks['least_tail']:.2g}" in str(few)


def in_pyro(y):
    x = pyro.sample("x", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
    pyro.deterministic("secret", x[0] * y)
    pyro.deterministic("flag", x[0] > 0)
    pyro.sample("y", dist.Normal(x.sum(), 2.0), obs=y)


def in_numpyro(y):
    import numpyro

    x = numpyro.sample("x", numpyro.distributions.Normal(0.0, 10.0).expand([2]).to_event(1))
    numpyro.deterministic("secret", x[0] * y)
    numpyro.sample("y", numpyro.distributions.Normal(x.sum(), 2.0), obs=y)


def in_pymc(y):
    import pymc as pm

    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=2)
        pm.Deterministic("secret", x[0] * y)
        pm.Normal("y", x.sum(), 2, observed=y)
    return model


@pytest.mark.parametrize("model", [in_pyro, in_numpyro, in_pymc])
def test_deterministic_sites_are_checked_and_never_stored(model, tmp_path):
    pytest.importorskip(model.__name__.removeprefix("in_"))
    named = {"private": lambda draws: draws["secret"][:, 1] / draws["x"][:, 0]}
    result = updated(old(), model, {"y": np.array([0.5, 1.25])}, quantities=named)
    found = result.report.quantities
    assert 0.015 < found["secret"].error < 0.06 and "secret" in str(result.report)
    assert found["private"].mean == pytest.approx([1.25])
    result.save(tmp_path / "out.safetensors")
    stored = (tmp_path / "out.safetensors").read_bytes() + json.dumps(
        stage_fields(result.report)
    ).encode()
    assert b"secret" not in stored and b"private" not in stored
    assert Reservoir.load(tmp_path / "out.safetensors").report == result.report


def test_a_received_file_cannot_put_quantities_into_a_report():
    fields = stage_fields(updated(old()).report) | {"quantities": {"a": 1}}
    assert not stage_from(json.loads(json.dumps(fields))).quantities


@pytest.mark.slow
def test_a_derived_quantity_far_beyond_the_old_draws_is_doubted_without_its_name():
    """The data measure a product of either sign of both factors, so no mean moves."""

    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 10.0).expand([12]).to_event(1))
        product = pyro.deterministic("secret", (x[:6] * x[6:]).sum())
        pyro.sample("y", dist.Normal(product, 0.5), obs=y)

    with pytest.warns(VerdictWarning):
        report = updated(old(2000, 12), model, {"y": 16.0}).report
    assert report.checks["draws_beyond"] < 0.5 and "secret" not in " ".join(report.reasons)
    assert report.quantities["secret"].error > 0.02


@pytest.mark.parametrize("noise", [0.1, 0.3])
def test_a_sum_of_squares_below_all_the_old_draws_is_no_conflict(noise):
    data = {"y": torch.ones(8), "noise": noise}
    named = {"squares": lambda draws: (draws["x"] - 1).square().sum(1)}
    assert updated(old(4000, 8), data=data, quantities=named).report.verdict == "ok"


def test_a_quantity_may_use_local_variables_that_were_integrated_out():
    data = {"y": tensor([1.0] * 4), "noise": 1.0}
    named = {"offset": lambda draws: draws["shifted"] - draws["x"]}
    result = updated(old(4000, 4), offset_model, data, local="shifted", quantities=named)
    assert result.report.quantities["offset"].mean == pytest.approx([1 / 9] * 4, abs=0.06)
    assert not result.local_draws


def test_fit_robust_and_combine_take_quantities():
    parts = [
        flagtorch.fit(location_model, DATA | {"y": y}, num_draws=4000, seed=n, quantities=NAMED)
        for n, y in enumerate(tensor([[1.0, 0.0], [0.5, 0.5]]))
    ]
    both = flagtorch.combine(parts, location_model, DATA, num_draws=4000, seed=0, quantities=NAMED)
    robust = updated(old(), robust=0.5, quantities=NAMED)
    for result in (parts[0], both, robust):
        found = result.report.quantities["gap"]
        assert found.mean == pytest.approx([float(NAMED["gap"](result).mean())])
        assert 0.01 < found.error < 0.1


def test_a_combination_leaves_out_a_quantity_of_local_variables():
    options = {"local": "shifted", "num_draws": 2000}
    parts = [flagtorch.fit(offset_model, DATA, seed=seed, **options) for seed in (0, 1)]
    named = NAMED | {"own": lambda draws: draws["shifted"]}
    with pytest.warns(FlagtorchWarning, match="does not cover 'own'. It needs the holders' own"):
        both = flagtorch.combine(parts, offset_model, DATA, quantities=named, seed=0, **options)
    assert list(both.report.quantities) == list(NAMED)


def test_a_random_quantity_has_fresh_noise_at_every_draw():
    seen = []
    named = {"noise": lambda v: seen.append(torch.randn(len(v["x"])).double()) or seen[-1]}
    flagtorch.fit(location_model, DATA, num_draws=12_000, seed=0, quantities=named)
    assert len(torch.cat(seen).unique()) > 11_900


def test_a_site_that_is_written_into_a_buffer_is_checked():
    def model(y):
        x, level = pyro.sample("x", dist.Normal(0.0, 10.0).expand([2]).to_event(1)), torch.zeros(2)
        level[0], level[1] = x[0], x[0] + x[1]
        pyro.sample("y", dist.Normal(pyro.deterministic("level", level), 1.0).to_event(1), obs=y)

    assert "level" in updated(old(), model, {"y": DATA["y"]}).report.quantities


def test_a_functions_own_tensors_may_have_another_precision():
    named = {"gap": lambda draws: draws["x"] @ torch.tensor([1, -1], dtype=torch.float32)}
    assert updated(old(), quantities=named).report.quantities["gap"].mean[0] > 0.4


@pytest.mark.parametrize(
    ("named", "cause"),
    [
        (["x"], "must map names to functions"),
        ({"gap": "x[0]"}, "must map names to functions"),
        ({"gap": lambda v: v["z"]}, "no 'z', only 'x'"),
        ({"gap": lambda v: v["x"][0] - v["x"][1]}, r"it gave the shape \(2,\)"),
        ({"gap": lambda v: v["x"].mean()}, "for each draw"),
        ({"gap": lambda v: v["x"][:, :1] - v["x"][:, 1]}, "changes with the number of draws"),
        ({"gap": lambda v: None}, "'gap' fails"),
        ({"gap": lambda v: 1 / 0}, "ZeroDivisionError"),
    ],
)
def test_a_bad_quantity_is_refused_before_the_work(named, cause):
    calls = []
    model = LogLikelihood(lambda x: calls.append(len(x)) or -x.square().sum(1))
    with pytest.raises(FlagtorchError, match=cause):
        updated(old(), model, {}, quantities=named)
    assert sum(calls) < 100


def test_a_quantity_that_fails_late_costs_no_draws():
    def fragile(draws):
        assert len(draws["x"]) < 100
        return draws["x"]

    named = {"fragile": fragile, "root": lambda draws: draws["x"][:, 0].sqrt()}
    with pytest.warns(FlagtorchWarning) as caught:
        report = updated(old(), quantities=named).report
    text = " ".join(str(warning.message) for warning in caught)
    assert "does not cover 'fragile'" in text and "'root' is NaN" in text
    assert list(report.quantities) == ["root"]


def test_a_model_file_names_quantities(tmp_path, capsys):
    (model := tmp_path / "model.py").write_text(
        "import pyro\nimport pyro.distributions as dist\n"
        "QUANTITIES = {'x > 0': lambda draws: draws['x'] > 0}\n"
        "def model(y):\n"
        "    pyro.sample('y', dist.Normal(pyro.sample('x', dist.Normal(0, 1)), 1), obs=y)\n"
    )
    (data := tmp_path / "data.csv").write_text("y\n1.0\n")
    assert command("fit", model, data, "-o", tmp_path / "out", "--seed", 0) == 0
    assert "x > 0: chance 0.7" in capsys.readouterr().out
