"""Another old prior, a discount and rows taken back, against closed forms and grids."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import flagtorch
from experiments import reference
from flagtorch import FlagtorchError, FlagtorchWarning, LogLikelihood, Reservoir, VerdictWarning
from tests.helpers import assert_like, assert_moments, command, size_of, tensor
from tests.manual.test_pages import undocumented

DRAWS = 4000
pytestmark = pytest.mark.usefixtures("doubles")
OLD, NEW = tensor([3, 5, 2, 4, 6, 4]), tensor([1, 2])


def counts(y, shape=6.0, rate=4.0):
    value = pyro.sample("rate", dist.Gamma(shape, rate))
    pyro.sample("y", dist.Poisson(value).expand([len(y)]).to_event(1), obs=y)


def in_numpyro(y, shape=6.0, rate=4.0):
    import numpyro

    value = numpyro.sample("rate", numpyro.distributions.Gamma(shape, rate))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", numpyro.distributions.Poisson(value), obs=y)


def in_pymc(shape=6.0, rate=4.0):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        y = pm.Data("y", np.ones(2, int))
        pm.Poisson("seen", pm.Gamma("rate", shape, rate), observed=y, shape=y.shape)
    return model


def old_draws(shape=6.0, rate=4.0, densities=False):
    exact = dist.Gamma(shape + OLD.sum(), rate + len(OLD))
    draws = exact.sample([DRAWS])
    return Reservoir.from_draws(
        {"rate": draws}, log_density=exact.log_prob(draws) if densities else None
    )


def assert_gamma(result, shape, rate, share=1.0):
    """`share` of the old draws count, where the result reaches into their tails."""
    assert result.report.verdict == "ok" and not undocumented(result)
    assert_moments(result["rate"], shape / rate, shape / rate**2, share * size_of(result))


def language(name, *prior):
    if name == "pymc":
        return in_pymc(*prior)
    if name == "numpyro":
        pytest.importorskip("numpyro")
    return lambda y: (counts if name == "pyro" else in_numpyro)(y, *prior)


@pytest.mark.parametrize("name", ["pyro", "numpyro", "pymc"])
def test_all_three_together_in_each_language(name):
    """The old prior goes, the first two old rows go, and the other four count by half."""
    result = flagtorch.update(
        old_draws(1.0, 0.5, densities=True),
        language(name),
        {"y": NEW.long()},
        old_prior=language(name, 1.0, 0.5),
        replaces={"y": OLD[:2].long()},
        discount=0.5,
    )
    assert_gamma(result, 6 + OLD[2:].sum() / 2 + NEW.sum(), 4 + 2 + 2)
    stored = Reservoir.from_bytes(result.to_bytes()).report
    assert stored.settings["discount"] == 0.5 and "old_prior: that of another model" in str(stored)
    assert "replaces: rows were taken out" in str(stored)


def gamma_of(library):
    if library == "torch":
        return torch.distributions.Gamma(1.0, 0.5)
    if library == "numpyro":
        return pytest.importorskip("numpyro.distributions").Gamma(1.0, 0.5)
    return pytest.importorskip("pymc").Gamma.dist(1.0, 0.5)


@pytest.mark.parametrize("library", ["torch", "numpyro", "pymc"])
def test_an_old_prior_may_be_any_librarys_distribution(library):
    prior, old = old_draws(1.0, 0.5), {"rate": gamma_of(library)}
    result = flagtorch.update(prior, lambda y: counts(y, 6.0, 1.5), {"y": NEW * 2}, old_prior=old)
    assert_gamma(result, 6 + OLD.sum() + 2 * NEW.sum(), 1.5 + 8)


def test_a_flat_prior_is_flat_in_the_variables_own_values_and_needs_no_data():
    prior = old_draws(1.0, 0.0)
    result = flagtorch.update(prior, lambda y: counts(y, 6.0, 2.0), old_prior="flat")
    assert_gamma(result, 6 + OLD.sum(), 2 + len(OLD))
    with pytest.raises(AssertionError, match="means are off"):  # as it would be, if flat in the log
        assert_gamma(result, 7 + OLD.sum(), 2 + len(OLD))
    with pytest.raises(FlagtorchError, match="do not fit the model's arguments"):
        flagtorch.update(prior, counts)


@settings(max_examples=4)
@given(st.floats(0.3, 1), st.floats(0.5, 3), st.integers(0, 4))
def test_normal_algebra_holds_for_any_revision(discount, old_scale, removed):
    torch.manual_seed(0)
    y = torch.randn(8, 2) + 1

    def log_likelihood(x, y):
        return -(x[:, None] - y).square().sum((1, 2)) / 2

    exact = dist.Normal(y[:6].sum(0) / (precision := old_scale**-2 + 6), precision**-0.5)
    x = exact.sample([1000])
    result = flagtorch.update(
        Reservoir.from_draws({"x": x}, log_density=exact.log_prob(x).sum(1)),
        LogLikelihood(log_likelihood, priors={"x": dist.Normal(torch.zeros(2), 1.0)}),
        {"y": y[6:]},
        old_prior={"x": dist.Normal(0.0, old_scale)},
        discount=discount,
        replaces={"y": y[:removed]} if removed else None,
        num_draws=4000,
        seed=0,
    )
    precision = 1 + discount * (6 - removed) + 2
    mean = (discount * y[removed:6].sum(0) + y[6:].sum(0)) / precision
    assert_moments(result["x"], mean, torch.full([2], 1 / precision), 2000)


def normal_mean(prior):
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("m", prior), 1.0), obs=y)

    return model


def test_the_new_prior_may_be_a_hierarchy():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
        pyro.sample("x", dist.Normal(mu, 1.0).expand([3]).to_event(1))

    y = tensor([0.5, 1.0, 2.5])
    prior = Reservoir.from_draws({"x": y + 0.5 * torch.randn(DRAWS, 3)})
    with pytest.raises(FlagtorchError, match="give old_prior and name 'mu' in new"):
        flagtorch.update(prior, model, old_prior="flat")
    result = flagtorch.update(prior, model, old_prior="flat", new="mu")
    variance = 1 / (1 / 4 + 3 / 1.25)
    assert_moments(result["mu"], variance * y.sum() / 1.25, variance, size_of(result))


@pytest.mark.parametrize("library", ["pyro", "numpyro"])
def test_a_prior_that_was_split_by_a_scale_is_divided_out_as_it_counted(library):
    def old():
        tools = pytest.importorskip(library)
        scale = tools.poutine.scale if library == "pyro" else tools.handlers.scale
        with scale(scale=0.25):
            tools.sample("m", tools.distributions.Normal(0.0, 0.5))

    prior = Reservoir.from_draws({"m": 1 + 0.5 * torch.randn(DRAWS)})  # 3 rows' worth, and 4 / 4
    result = flagtorch.update(prior, normal_mean(dist.Normal(0.0, 1.0)), old_prior=old)
    assert_moments(result["m"], 1, 0.25, size_of(result))


def test_a_pymc_models_own_rows_count():
    result = flagtorch.update(old_draws(densities=True), in_pymc(), discount=0.5)
    assert_gamma(result, 6 + OLD.sum() / 2 + 2, 4 + 3 + 2)


def test_with_no_data_a_function_serves_and_no_group_is_made_up():
    def groups(y):
        with pyro.plate("site", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    function = LogLikelihood(
        lambda x, y: -(x - y).square().sum(1), priors={"x": dist.Normal(0.0, 1.0)}
    )
    prior = Reservoir.from_draws({"x": 0.5 * torch.randn(DRAWS, 3)})
    for model in (groups, function):
        result = flagtorch.update(prior, model, old_prior="flat")
        assert_moments(result["x"], [0] * 3, [0.2] * 3, size_of(result))
    with pytest.raises(FlagtorchError, match="observes nothing"):
        flagtorch.update(
            prior,
            lambda n: pyro.sample("x", dist.Normal(0.0, 1.0).expand([n]).to_event(1)),
            {"n": 3},
            discount=0.5,
        )


def test_rows_that_counted_less_or_set_a_wall_are_doubted_on_leaving():
    halved = flagtorch.fit(counts, {"y": OLD}, power=0.5, num_draws=DRAWS)
    with pytest.warns(VerdictWarning, match="may not count in full"):
        flagtorch.update(halved, counts, {"y": NEW}, replaces={"y": OLD[:1]})

    def below(top, y):
        return (-len(y) * top.abs().log()).where(top > y.max(), -torch.inf)

    prior = Reservoir.from_draws({"top": dist.Pareto(1.0, 9.0).sample([DRAWS])})
    with pytest.warns(VerdictWarning, match="bound of the rows in replaces"):
        flagtorch.update(
            prior, LogLikelihood(below), {"y": tensor([0.5])}, replaces={"y": tensor([1])}
        )


def test_a_narrower_support_drops_the_draws_outside_it():
    prior = Reservoir.from_draws({"m": 0.3 + 0.5 * torch.randn(DRAWS)})
    with pytest.warns(FlagtorchWarning, match="rules out 1,0"):
        result = flagtorch.update(
            prior, normal_mean(dist.Exponential(1.0)), {"y": tensor(0.5)}, old_prior="flat"
        )
    exact = reference.grid(
        lambda m: (-2 * (m - 0.3) ** 2 - m - (m - 0.5) ** 2 / 2)[:, 0],
        [(torch.arange(4000) + 0.5) / 1000],
        100_000,
        0,
    )
    assert_like(result, {"m": exact}, size_of(result))
    assert result.report.parent == prior.fingerprint()


def test_a_wider_support_is_doubted_where_the_old_bound_matters():
    draws = dist.Beta(1.0, 3.0).sample([DRAWS])
    options = {"data": {"y": tensor(0.0)}, "old_prior": {"m": dist.Uniform(0.0, 1.0)}}
    model = normal_mean(dist.Normal(0.0, 1.0))
    with pytest.warns(VerdictWarning, match="presses against a bound of old_prior"):
        flagtorch.update(Reservoir.from_draws({"m": draws}), model, **options)
    inside = Reservoir.from_draws({"m": 0.5 + 0.05 * torch.randn(DRAWS)})
    assert flagtorch.update(inside, model, **options).report.verdict == "ok"
    with pytest.raises(FlagtorchError, match=r"In old_prior: .* outside its support"):
        flagtorch.update(Reservoir.from_draws({"m": draws + 0.5}), model, **options)


def test_running_totals_replace_a_holders_earlier_rows():
    def model(y, weeks):
        rate = pyro.sample("rate", dist.Gamma(6.0, 4.0))
        pyro.sample("y", dist.Poisson(rate * weeks).expand([len(y)]).to_event(1), obs=y)

    before, now = {"y": OLD, "weeks": 1.0}, {"y": OLD + OLD.flip(0), "weeks": 2.0}
    first = flagtorch.fit(model, before, holder="shop", num_draws=DRAWS)
    with pytest.raises(FlagtorchError, match="give those as replaces"):
        flagtorch.update(first, model, now, holder="shop")
    result = flagtorch.update(first, model, now, replaces=before, holder="shop")
    assert_gamma(result, 6 + 2 * OLD.sum(), 4 + 2 * len(OLD))


def walk(y, first, length):
    day = torch.arange(int(length))
    covariance = 1 + 0.05**2 * torch.minimum(day[:, None], day)
    level = pyro.sample("level", dist.MultivariateNormal(0.0 * day, covariance))
    pyro.sample("y", dist.Normal(level[first : first + len(y)], 0.15).to_event(1), obs=y)


def exact_walk(y):
    day = torch.arange(len(y))
    precision = (1 + 0.05**2 * torch.minimum(day[:, None], day)).inverse()
    precision = (precision + precision.T) / 2 + torch.eye(len(y)) / 0.15**2
    return dist.MultivariateNormal(precision.inverse() @ y / 0.15**2, precision_matrix=precision)


@pytest.mark.parametrize("by_old_labels", [False, True])
def test_a_window_moves_on(by_old_labels):
    y, days = 0.05 * torch.randn(13).cumsum(0) + 0.15 * torch.randn(13), list("abcdefghijklm")
    labels = {"dims": {"level": ["day"]}, "coords": {"day": days[:10]}}
    prior = Reservoir.from_draws({"level": exact_walk(y[:10]).sample([DRAWS])}, **labels)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = flagtorch.update(
            prior,
            walk,
            {"y": y[3:], "first": 0, "length": 10},
            replaces={"y": y[3:10], "first": 3 * by_old_labels, "length": 10},
            **labels | {"coords": {"day": days[3:]}},
        )
    assert by_old_labels == any("reservoir's own labels" in str(w.message) for w in caught)
    exact, order = exact_walk(y), [days.index(day) for day in result.coords["day"]]
    assert_moments(result["level"], exact.mean[order], exact.variance[order], size_of(result))


def test_rows_with_integrated_effects_can_be_taken_out():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("people", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(mu, 1.0)), 1.0), obs=y)

    y = torch.randn(40) + 1
    precision = 1 / 9 + 15
    prior = Reservoir.from_draws(
        {"mu": (y[:30].sum() / 2 + precision**0.5 * torch.randn(DRAWS)) / precision}
    )
    result = flagtorch.update(prior, model, {"y": y[30:]}, replaces={"y": y[:10]}, local="own")
    assert_moments(result["mu"], y[10:].sum() / 2 / precision, 1 / precision, size_of(result) / 2)


def test_taking_out_more_than_the_draws_hold_is_doubted():
    with pytest.warns(VerdictWarning, match="reaches beyond|do not fall off"):
        result = flagtorch.update(
            old_draws(), counts, replaces={"y": OLD.repeat(3)}, num_draws=2000
        )
    assert result.report.verdict == "unreliable"


def test_a_deep_discount_of_bare_draws_is_doubted():
    prior = Reservoir.from_draws({"m": 0.1 * torch.randn(DRAWS)})
    with pytest.warns(VerdictWarning, match="reaches beyond the reservoir's draws"):
        flagtorch.update(prior, normal_mean(dist.Normal(0.0, 10.0)), discount=0.02, num_draws=4000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 0}, "discount must be"),
        ({"discount": 1.5}, "at most 1"),
        ({"discount": 0.5, "robust": 0.1}, "no data first"),
        ({"discount": 0.5, "kernel": flagtorch.ShrinkageKernel(0.5)}, "smooth fit"),
        ({"old_prior": "flat", "widen": 2.0}, "neither widen"),
        ({"old_prior": "wide"}, "Give 'flat', or a distribution"),
        ({"old_prior": dist.Gamma(1.0, 1.0)}, "a dict that has a distribution"),
        ({"old_prior": {"rat": "flat"}}, "names 'rat'"),
        ({"old_prior": normal_mean(dist.Normal(0.0, 1.0))}, "In old_prior: .*none of the"),
        ({"old_prior": {"rate": dist.Gamma(torch.ones(3), 1.0)}}, r"has shape \(3,\)"),
        ({"replaces": {"x": OLD}}, "In replaces: The data do not fit"),
        ({"replaces": {"y": -OLD}}, "In replaces"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(FlagtorchError, match=message):
        flagtorch.update(old_draws(), counts, {"y": NEW}, **options)


def test_an_old_prior_must_not_depend_on_what_the_draws_lack():
    def old():
        pyro.sample("rate", dist.Gamma(2.0, pyro.sample("scale", dist.Exponential(1.0))))

    with pytest.raises(FlagtorchError, match=r"In old_prior: .* depends on 'scale'"):
        flagtorch.update(old_draws(), counts, {"y": NEW}, old_prior=old)


@pytest.mark.parametrize(
    ("prior", "message"),
    [(dist.Normal(1.0, 0.3), "more spread out in 'm'"), (dist.Laplace(1.0, 1.0), "another prior")],
)
def test_log_densities_give_another_prior_away(prior, message):
    exact = dist.Normal(1.2, 0.5)
    draws = exact.sample([DRAWS])
    old = Reservoir.from_draws({"m": draws}, log_density=exact.log_prob(draws))
    with pytest.warns(FlagtorchWarning, match=message):
        flagtorch.update(old, normal_mean(prior), {"y": tensor(1.0)}, num_draws=2000)


def test_log_densities_under_the_models_prior_raise_no_notice():
    with warnings.catch_warnings(action="error", category=FlagtorchWarning):
        result = flagtorch.update(old_draws(densities=True), counts, {"y": NEW * 2})
    assert_gamma(result, 6 + OLD.sum() + 2 * NEW.sum(), 4 + 8)


def test_the_command_revises(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import pyro\nimport pyro.distributions as dist\n"
        "OLD = {'rate': dist.Gamma(1.0, 0.5)}\n"
        "def model(y):\n"
        "    rate = pyro.sample('rate', dist.Gamma(6.0, 2.0))\n"
        "    pyro.sample('y', dist.Poisson(rate).expand([len(y)]).to_event(1), obs=y)\n"
    )
    (tmp_path / "gone.csv").write_text("y\n3\n5\n")
    old_draws(1.0, 0.5).save(tmp_path / "old.safetensors")
    words = ["update", tmp_path / "old.safetensors", tmp_path / "model.py", "none", "--seed", 0]
    words += ["--old-prior", f"{tmp_path}/model.py:OLD", "--replaces", tmp_path / "gone.csv"]
    assert command(*words, "--discount", 0.9, "-o", tmp_path / "new") == 0
    assert_gamma(Reservoir.load(tmp_path / "new"), 6 + 0.9 * OLD[2:].sum(), 2 + 0.9 * 4, share=0.5)
    assert "discount: 0.9" in capsys.readouterr().out
    assert command(*words, "-o", tmp_path / "gone.csv") == 1
