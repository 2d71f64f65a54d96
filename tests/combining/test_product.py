"""The combined posterior, against closed forms."""

import math
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments import imported_cases, verdicts
from flagtorch import LogLikelihood, Reservoir, VerdictWarning, combine
from flagtorch.combining.product import SiteProduct
from flagtorch.combining.sites import Site
from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.priors.fitting import Fitting
from flagtorch.priors.interface import Options
from flagtorch.priors.kernels import LocalKernel
from flagtorch.priors.ratio import Expansion, Ratio
from flagtorch.sampling import product as sampling
from flagtorch.variables.draws import Draws
from tests.combining.conftest import SIZE, YS, exact, exact_part, normal_model, normal_prior
from tests.helpers import assert_groups, assert_like, assert_moments, exact_groups, tensor
from tests.stage.test_devices import Strays

FEW = {"num_draws": 3000, "seed": 0}


def test_the_prior_counts_once(parts, combined, monkeypatch):
    assert combined.report.verdict == "ok"
    assert_moments(combined["x"], *exact(YS, 1.0), SIZE)
    # The evidence of all the data, over that of each holder's alone.
    joint = dist.MultivariateNormal(torch.zeros(3), torch.eye(3) + 1).log_prob(torch.tensor(YS).T)
    alone = dist.Normal(0, math.sqrt(2)).log_prob(torch.tensor(YS))
    assert combined.report.log_evidence == pytest.approx(float(joint.sum() - alone.sum()), abs=0.15)

    undivided = Site.log_factor
    monkeypatch.setattr(Site, "log_factor", lambda s, x, base, *a: undivided(s, x, base, *a) + base)
    with pytest.raises(AssertionError, match="off by"):
        assert_moments(combine(parts, normal_prior, **FEW)["x"], *exact(YS, 1.0), SIZE)


def test_order_data_and_language_do_not_matter(parts, combined):
    backwards = dict(reversed(parts.items()))
    again = combine(backwards, normal_model, (tensor([9.0, 9.0]), 0.1), num_draws=4000, seed=0)
    assert again["x"].allclose(combined["x"])
    assert [stage.holder for stage in again.history] == ["c", "b", "a", None]

    def never(x):
        raise AssertionError("the likelihood was called")

    slow = LogLikelihood(never, priors={"x": dist.Normal(torch.zeros(2), 1.0)}, batched=False)
    assert_moments(combine(parts, slow, **FEW)["x"], *exact(YS, 1.0), SIZE)


def test_the_result_is_stored_and_updated_further(combined):
    stored = Reservoir.from_bytes(combined.to_bytes(), "it")
    assert stored.history == combined.history and stored.report.parts == 3
    later = flagtorch.update(stored, normal_model, (tensor([0.0, 2.0]), 1.0), holder="d", **FEW)
    assert_moments(later["x"], *exact([*YS, [0.0, 2.0]], 1.0), SIZE)
    with pytest.raises(flagtorch.FlagtorchError, match="count twice"):
        flagtorch.update(stored, normal_model, (tensor([0.0, 2.0]), 1.0), holder="B")
    assert not any(
        stage.left_out for stage in stored.rename({"x": "z"}).history if "x[0]" in stage.left_out
    )


def test_parts_are_no_long_relay(combined):
    """Its calibration would leave a second part at odds with the fit that it is divided by."""
    later = flagtorch.update(combined, normal_model, (tensor([0.7, -0.3]), 30.0), **FEW)
    assert "calibrated" not in later.report.settings and later.report.checks["relay_drift"] == 0


@pytest.mark.slow
def test_a_parent_and_a_second_round():
    parent = exact_part([0.0, 0.0], 1e3, 8000)

    def updated(starts):
        given = zip(starts, YS, "abc", strict=True)
        return [
            flagtorch.update(
                start, normal_model, (tensor(y), 1.0), holder=name, num_draws=4000, seed=n
            )
            for n, (start, y, name) in enumerate(given)
        ]

    first = updated([parent] * 3)
    assert_moments(combine(first, parent=parent, **FEW)["x"], *exact(YS, 1.0), SIZE)
    cavities = flagtorch.cavities(first, parent=parent, **FEW)
    assert_moments(cavities[1]["x"], *exact([YS[0], YS[2]], 1.0), SIZE)
    second = updated(cavities)
    result = combine([*second[:2], first[2]], parent=parent, cavities=[*cavities[:2], None], **FEW)
    assert_moments(result["x"], *exact(YS, 1.0), SIZE)
    assert [stage.holder for stage in result.history] == ["a", "b", "c", None]
    assert result.history[0].marginals["x[0]"][0] == pytest.approx(0.5, abs=0.06)  # a's own
    for given, message in (({}, "count twice"), ({"cavities": cavities[::-1]}, "its cavity")):
        with pytest.raises(flagtorch.FlagtorchError, match=message):
            combine(second, parent=parent, **given)


def sites_model(g, y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("sites", int(g.max()) + 1):
        a = pyro.sample("a", dist.Normal(mu, 1.0))
    offset = pyro.sample("offset", dist.Normal(0.0, 1e-3))
    pyro.sample("y", dist.Normal(a[g] + offset, 1.0).to_event(1), obs=y)


def group_part(rows, seed):
    torch.manual_seed(seed)
    draws = dist.MultivariateNormal(*exact_groups(list(rows), rows)).sample((6000,))
    return Reservoir.from_draws(
        {"mu": draws[:, 0], "a": draws[:, 1:]}, coords={"sites": list(rows)}
    )


def test_different_groups_and_a_local_with_no_data():
    rows = {"n": -2.0, "e": 0.5}, {"w": 3.0, "n": -1.0}, {"e": 1.0, "w": 2.0, "s": 0.0}
    parts = [group_part(own, n) for n, own in enumerate(rows)]
    with Strays(Path(flagtorch.__file__).parent) as strays:
        result = combine(parts, sites_model, **FEW)
    assert not strays.lines  # every tensor names its device
    assert result.names == ("mu", "a") and result.coords == {"sites": ["e", "n", "s", "w"]}
    assert_groups(result, *rows)
    assert set(result.history[0].marginals) == {"mu", "a[n]", "a[e]"}


@pytest.mark.slow
def test_weak_parts_under_a_funnel(doubles):
    """A mixture misses the funnel's neck in every part, and the misses add up."""
    y, noise = 0.5 + 2 * torch.randn(6, 3), torch.full((3,), 2.0)
    parts = [Reservoir.from_draws(imported_cases.exact_groups(own, noise, 6000)) for own in y]
    result = combine(
        parts, imported_cases.InPyro(imported_cases.groups), {"y": y[0], "noise": noise}, **FEW
    )
    assert_like(result, imported_cases.exact_groups(y.mean(0), noise / 6**0.5, 20_000), 6000 / 12)


@pytest.mark.slow
def test_a_deep_funnel_of_many_groups(doubles):
    y, noise = 1 + torch.randn(2, 20), torch.ones(20)
    parts = [Reservoir.from_draws(imported_cases.exact_groups(own, noise, 2500)) for own in y]
    model = imported_cases.InPyro(imported_cases.groups)
    result = combine(parts, model, {"y": y[0], "noise": noise}, **FEW)
    truth = imported_cases.exact_groups(y.mean(0), noise / 2**0.5, 20_000)
    assert_like(result, truth, 2500 / 4)
    logs = truth["tau"].log()
    assert_moments(result["tau"].log(), logs.mean(), logs.var(), 2500 / 8)
    assert min(stage.as_part["p_value"] for stage in result.history[:2]) > 0.01  # they agree


def test_chains_cannot_gain_by_rounding():
    """Far out, the start and the rest cancel, and would leave a log density of 0."""
    start = BroadMixture.fit(torch.randn(400, 2).double(), 1)
    bare = sampling.Product(labels=["x", "x"], fitted=2, device=torch.device("cpu"))
    bridge = bare.bridged(start.log_prob, start.sample, lambda x: x.new_full((len(x),), -50.0))
    near, far = bridge.evaluate(tensor([[1.0, 1.0], [1e30, 0.0]])).sum(1)
    assert near == pytest.approx(-50) and far <= -50


def test_log_densities_that_cover_a_local_variable():
    def model(y):
        x, own = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("x", "own"))
        pyro.sample("y", dist.Normal(x + own, 1.0), obs=y)

    def part(y):
        exact = dist.MultivariateNormal(
            tensor([y, y]) / 3, precision_matrix=torch.eye(2).double() + 1
        )
        draws = exact.sample((400,))
        return Reservoir.from_draws(
            {"x": draws[:, 0], "own": draws[:, 1]}, log_density=exact.log_prob(draws)
        )

    torch.manual_seed(0)
    result = combine([part(2.0), part(1.0)], model, (tensor(0.0),), local="own", **FEW)
    assert result.names == ("x",) and "own" not in result.to_bytes().decode("latin1").split('"')
    assert "log densities" in result.history[0].as_part["fit"]
    assert_moments(result["x"], 0.75, 0.5, 2500)  # which 400 draws alone could not give


def test_a_parent_with_both_signs_and_parts_with_one():
    parent = exact_part([0.0, 0.0], 1e3, 20_000, seed=9)
    parts = [exact_part([1.5, 1.5], 0.34, 2000, seed) for seed in (1, 2)]
    parts = [Reservoir.from_draws({"x": part["x"].clamp(min=0.01)}) for part in parts]
    assert_moments(combine(parts, parent=parent, **FEW)["x"], *exact([[1.5, 1.5]] * 2, 0.34), 500)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
def test_walls_that_leave_a_corner_or_nothing():
    def boxes(shift):
        return [Reservoir.from_draws({"x": torch.rand(2000, 3) + low}) for low in (0.0, shift)]

    flat = LogLikelihood(lambda x: x.sum(1))
    corner = combine(boxes(0.96), flat, **FEW)["x"]
    assert 0.96 <= corner.min() < 0.965 and 0.995 < corner.max() <= 1
    with pytest.raises(flagtorch.FlagtorchError, match="do not overlap"):
        combine(boxes(1.1), flat, **FEW)


def test_the_part_with_too_few_draws_is_named(parts):
    few = Reservoir.from_draws({"x": torch.randn(3, 2)})
    with pytest.raises(flagtorch.FlagtorchError, match=r"part 4 \(north\): Too few draws"):
        combine(parts | {"north": few}, normal_prior, **FEW)


@pytest.mark.slow
def test_tails_that_do_not_integrate():
    torch.manual_seed(0)
    wider = [Reservoir.from_draws({"x": 1.5 * torch.randn(2000, 2).double()}) for _ in range(3)]
    with pytest.warns(VerdictWarning, match="may not integrate"):
        assert combine(wider, normal_prior, **FEW).report.verdict == "unreliable"


@pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
def test_a_tail_that_few_draws_reach_is_a_guess():
    wide = Reservoir.from_draws({"x": 0.2 * torch.randn(4000, 2).double()})
    narrow = Reservoir.from_draws({"x": tensor([0.73, 0.0]) + 0.08 * torch.randn(20_000, 2)})
    report = combine([wide, narrow], normal_prior, **FEW).report
    assert 0.5 < report.checks["draws_beyond"] < 10 and "barely overlap" in " ".join(report.reasons)


def test_parts_that_barely_overlap():
    apart = {"low": exact_part([0.0, 0.0], 0.1), "high": exact_part([1.2, 0.0], 0.1, seed=1)}
    with pytest.warns(flagtorch.FlagtorchWarning) as heard:
        assert combine(apart, normal_prior, **FEW).report.verdict != "ok"
    text = " ".join(str(warning.message) for warning in heard)
    assert "barely overlap" in text and "high conflicts with the rest" in text


def test_a_scale_that_acts_on_the_other_parameters():
    """A regression's noise level multiplies its quadratic, which no term in one column shows."""
    torch.manual_seed(0)
    x = torch.randn(20_000, 6).double()

    def log_likelihood(x):
        return -0.15 * x[:, 1:].square().sum(1) * (0.3 * x[:, 0]).exp()

    draws = Draws.from_rows(x, log_likelihood(x).softmax(0), None, list("abcdef"), None)
    options = Options(kernel=LocalKernel(), base=lambda x: -x.square().sum(1) / 2)
    fits = {
        entry.candidate.basis.form: entry.candidate
        for entry in Fitting.of(draws, options).scores.scored
        if isinstance(entry.candidate, Ratio)
    }
    plain, skewed = (
        (fits[form].unbounded(x) - log_likelihood(x)).std()
        for form in (Expansion(), Expansion(skewed=True))
    )
    assert skewed < 0.7 * plain


@pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
def test_a_mode_beyond_a_parts_draws_is_doubted(parts, combined, monkeypatch):
    """A tenth of the result is put where no part has a draw. Its median stays among them."""
    sample = SiteProduct.sample

    def with_a_mode(self, *given):
        points, findings = sample(self, *given)
        return points + 8 * (torch.rand(len(points), 1) < 0.1), findings

    monkeypatch.setattr(SiteProduct, "sample", with_a_mode)
    report = combine(parts, normal_prior, **FEW).report
    assert report.checks["draws_beyond"] > 10 and "barely overlap" in " ".join(report.reasons)
    assert (
        report.checks["stray"] == pytest.approx(0.1, abs=0.03)
        and not combined.report.checks["stray"]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
def test_modes_that_a_few_draws_weigh_are_right_or_doubted():
    """Eight heavy-tailed holders disagree, and one has a single draw beyond the result."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        row = verdicts.solve(61, 6, in_parts=True)
    finally:
        torch.set_default_dtype(before)
    assert row["error"] < 0.1 or "barely overlap" in " ".join(row["reasons"])
