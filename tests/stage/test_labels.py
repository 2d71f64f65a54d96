"""Groups that are reordered, absent and new, each against a closed form."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, LogLikelihood, Reservoir
from flagtorch.models import new_groups
from flagtorch.reservoir.axes import Axis
from flagtorch.reservoir.matching import match
from flagtorch.variables.labelling import Labelling
from tests.helpers import assert_groups, assert_moments, exact_groups, size_of, tensor

pytestmark = pytest.mark.filterwarnings("error::flagtorch.FlagtorchWarning")

FIRST = {"north": -2.0, "east": 0.5, "south": 2.0}
SECOND = {"west": 3.0, "south": 1.0, "north": -1.0}
update = partial(flagtorch.update, num_draws=6000, seed=0)


def model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("site", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("a", dist.Normal(mu, 1.0)), 1.0), obs=y)


def holder(rows):
    return {"data": {"y": tensor(list(rows.values()))}, "coords": {"site": list(rows)}}


@pytest.fixture
def first():
    """Exact draws after the first holder, whose axis has another name than the model's."""
    draws = dist.MultivariateNormal(*exact_groups(list(FIRST), FIRST)).sample((8000,))
    variables = {"mu": draws[:, 0], "a": draws[:, 1:]}
    return Reservoir.from_draws(variables, coords={"place": list(FIRST)}, dims={"a": ["place"]})


def test_a_relay_of_reordered_absent_and_new_groups():
    third = {"east": -0.5, "far": 1.0}
    result = flagtorch.fit(model, **holder(FIRST), num_draws=20_000, seed=0)
    for rows in (SECOND, third):
        result = flagtorch.update(
            Reservoir.from_bytes(result.to_bytes()), model, **holder(rows), seed=0
        )
    assert_groups(result, FIRST, SECOND, third)
    assert result.coords == {"site": ["east", "far", "west", "south", "north"]}
    groups = {"kept": ["south", "north"], "absent": ["east"], "new": ["west"]}
    assert result.history[1].groups == {"site": groups}
    assert "site: 1 kept ('east'), 3 absent ('west', 'south', 'north'), 1 new" in str(result.report)


def test_the_check_fails_where_new_groups_have_no_prior(first, monkeypatch):
    honest = new_groups.log_probs
    monkeypatch.setattr(new_groups, "log_probs", lambda *a: (honest(*a)[0], 0.2 * honest(*a)[1]))
    with pytest.raises(AssertionError, match="standard errors"):
        assert_groups(update(first, model, **holder(SECOND)), FIRST, SECOND)


def test_the_check_fails_where_groups_go_by_position(first, monkeypatch):
    monkeypatch.setattr(Labelling, "model_axes", lambda self, name, ndim, plates: (None,) * ndim)
    with warnings.catch_warnings(action="ignore"), pytest.raises(AssertionError):
        assert_groups(update(first, model, **holder(SECOND)), FIRST, SECOND)


def test_an_axis_of_length_one_need_not_be_in_the_model(first):
    coords = {"place": list(FIRST), "term": ["Intercept"]}
    brms = Reservoir.from_draws({"mu": first["mu"], "a": first["a"][:, :, None]}, coords=coords)
    result = update(brms, model, **holder(SECOND))
    assert result.shapes["a"] == (4,) and result.dims == {"a": ["site"]}
    assert_groups(result, FIRST, SECOND)


def test_no_overlap_gets_a_warning_with_both_lists(first):
    rows = {"p": 1.0, "q": 2.0}
    with pytest.warns(FlagtorchWarning, match="do not overlap.*'north', 'east'.*'p', 'q'"):
        assert_groups(update(first, model, **holder(rows)), FIRST, rows)


def test_near_misses_get_a_warning_and_stay_apart(first):
    with pytest.warns(FlagtorchWarning, match="only by case.*'north' and 'North '.*model has"):
        result = update(first, model, **holder({"North ": 1.0, "east": 0.0}), num_draws=1000)
    assert result.report.groups["site"]["new"] == ["North "]
    with pytest.warns(FlagtorchWarning, match="'east', 'East.' of 'site' differ only by case"):
        update(first, model, **holder({"east": 1.0, "East.": 0.0}), num_draws=1000)


def test_a_plate_without_labels_grows_by_position_with_a_warning():
    mu = torch.randn(8000)
    prior = Reservoir.from_draws({"mu": mu, "a": mu[:, None] + torch.randn(8000, 3)})
    with pytest.warns(FlagtorchWarning, match="the first 3 are taken to be the old groups"):
        result = update(prior, model, {"y": tensor([1.0, 2.0, 0.0, 3.0])}, new="a")
    assert_moments(result["mu"], 1.0, 1 / 3, size_of(result))
    with pytest.raises(FlagtorchError, match=r"shape \(3,\) in the reservoir but \(2,\)"):
        update(prior, model, {"y": torch.ones(2)})


def test_labels_on_one_side_go_by_position_with_a_warning(first):
    rows = dict(zip(FIRST, (1.0, 0.0, -1.0), strict=True))
    with pytest.warns(FlagtorchWarning, match="model gives no labels for 'site'"):
        assert_groups(update(first, model, holder(rows)["data"]), FIRST, rows)
    with pytest.warns(FlagtorchWarning, match="an element for each observed row"):
        plain = flagtorch.fit(model, holder(FIRST)["data"], num_draws=4000, seed=0)
    with pytest.warns(FlagtorchWarning, match="'a' has no labels in the reservoir"):
        result = update(plain, model, **holder(rows))
    assert result.history[0].marginals["a[south]"] == plain.report.marginals["a[2]"]
    with pytest.raises(FlagtorchError, match="numbers in another order"):
        update(plain, model, holder(rows)["data"], coords={"site": [3, 1, 2]})


@pytest.mark.parametrize("as_function", [False, True])
def test_positive_groups_keep_their_support_and_a_new_one_has_its_jacobian(as_function):
    def rates(y):
        with pyro.plate("ward", len(y)):
            pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=y)

    function = LogLikelihood(
        lambda rate, y: (y * rate.log() - rate).sum(1), priors={"rate": dist.Gamma(2.0, 1.0)}
    )
    draws = {"rate": dist.Gamma(tensor([3, 9]), 2).sample((20_000,))}
    prior = Reservoir.from_draws(draws, coords={"ward": [7, 12]})
    data, coords = {"y": tensor([0, 4])}, {"ward": ["30", 12.0]}
    result = update(prior, function if as_function else rates, data, coords=coords)
    shape, rate = tensor([2, 13, 3]), tensor([2, 3, 2])
    assert result.labels == ["rate[30]", "rate[12]", "rate[7]"]
    assert_moments(result["rate"], shape / rate, shape / rate**2, size_of(result))


def test_one_prior_serves_every_label_of_a_function():
    function = LogLikelihood(
        lambda a, y: -(a - y).square().sum(1) / 2, priors={"a": dist.Normal(0, 1)}
    )
    result = flagtorch.fit(function, **holder(FIRST), dims={"a": "site"}, num_draws=4000, seed=0)
    assert_moments(result["a"], [-1, 0.25, 1], 0.5, size_of(result))
    assert result.coords == {"site": list(FIRST)}


def test_a_new_covariate_under_a_joint_normal_prior():
    def regression(y):
        covariance = 0.4 * torch.eye(len(y)) + 0.6
        beta = pyro.sample("beta", dist.MultivariateNormal(torch.ones(len(y)), covariance))
        pyro.sample("y", dist.Normal(beta, 1).to_event(1), obs=y)

    old = torch.randn(8000, 2) * 0.5 + tensor([2.0, -1.0])
    prior = Reservoir.from_draws({"beta": old}, coords={"beta": ["age", "dose"]})
    y, labels = tensor([0.0, 3.0, 1.0]), {"term": ["dose", "sex", "age"]}
    result = update(prior, regression, {"y": y}, coords=labels, dims={"beta": "term"})
    # Given the other two, sex is normal about 1 + 0.375 (dose + age - 2), with variance 0.55.
    mix = tensor([[1, 0, 0], [0.375, 1, 0.375], [0, 0, 1]])
    mean, covariance = tensor([-1, 0.625, 2]), mix @ tensor([0.25, 0.55, 0.25]).diag() @ mix.T
    gain = covariance @ (covariance + torch.eye(3)).inverse()
    assert_moments(result["beta"], mean + gain @ (y - mean), gain.diag(), size_of(result))
    evidence = dist.MultivariateNormal(mean, covariance + torch.eye(3)).log_prob(y)
    assert abs(result.report.log_evidence - evidence) < 0.1


def test_simplexes_by_group_with_their_classes_reordered():
    def classes(counts):
        with pyro.plate("ward", len(counts)):
            p = pyro.sample("p", dist.Dirichlet(torch.ones(3)))
            pyro.factor("y", (counts * p.log()).sum(-1))

    old = tensor([[8, 4, 2], [3, 3, 9]])
    coords, dims = {"ward": ["A", "B"], "class": list("xyz")}, {"p": ["ward", "class"]}
    prior = Reservoir.from_draws(
        {"p": dist.Dirichlet(old).sample((20_000,))}, coords=coords, dims=dims
    )
    data, coords = (
        {"counts": tensor([[1, 2, 3], [0, 5, 1]])},
        {"ward": "C B".split(), "class": "z x y".split()},
    )
    result = update(prior, classes, data, coords=coords, dims={"p": ["class"]})
    exact = dist.Dirichlet(tensor([[2, 3, 4], [9, 8, 4], [2, 8, 4]]))
    assert_moments(result["p"], exact.mean, exact.variance, size_of(result))
    with pytest.raises(FlagtorchError, match="tied together by its support"):
        update(prior, classes, data, coords={"ward": ["A", "B"], "class": list("xyw")}, dims=dims)


def test_local_axes_stay_at_home():
    def visits(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("patient", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("u", dist.Normal(mu, 1.0)), 1.0), obs=y)

    options = {"local": "u", "keep_local": True, "coords": {"patient": ["Zebulon", "Quixote"]}}
    result = flagtorch.fit(visits, {"y": torch.ones(2)}, num_draws=1000, seed=0, **options)
    assert not result.coords and b"Zebulon" not in result.to_bytes()
    assert b'\\"format_version\\": 1' in result.to_bytes()


def _pooled_mean(y):
    with pyro.plate("site", len(y)):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(a.mean(), 1.0)), 1.0), obs=y[0])


def _student(y):
    pyro.sample("mu", dist.Normal(0.0, 1.0))
    a = pyro.sample("a", dist.MultivariateStudentT(4.0, torch.zeros(3), torch.eye(3)))
    pyro.sample("y", dist.Normal(a, 1.0).to_event(1), obs=y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coords": {"site": ["a", "b"]}}, "2 label.*'a' has 3"),
        ({"coords": {"site": ["a", "b", "a"]}}, "repeat 'a'"),
        ({"coords": {"sites": list(FIRST)}}, "'sites', which is no axis.*'site'"),
        ({"coords": {"site": set(SECOND)}}, "in the axis's order"),
        ({"dims": {"b": ["site"]}}, "dims names 'b'"),
        ({"dims": {"a": ["site", "term"]}}, "it has 1 axes"),
        ({"model": _pooled_mean}, "'mu' depends on new groups of 'a'"),
        ({"model": _student, "dims": {"a": ["site"]}}, "cannot be conditioned on"),
        ({"model": LogLikelihood(lambda a, y: a @ y), "dims": {"a": "site"}}, "need a prior"),
        ({"robust": 0.1}, "give the model those too"),
    ],
)
def test_refusals(first, options, message):
    with pytest.raises(FlagtorchError, match=message):
        update(first, **{"model": model} | holder(SECOND) | options)


@pytest.mark.slow
def test_prediction_for_old_and_new_groups(first):
    drawn = flagtorch.predict(first, model, **holder(SECOND), num_draws=1500, seed=0)
    mean, covariance = exact_groups([*SECOND, "east"], FIRST)
    assert_moments(drawn["y"], mean[1:4], covariance.diag()[1:4] + 1, 1200)


def test_a_plot_finds_each_groups_prior(first):
    draws = {"a": first["a"][:, [2, 0, 1]]}
    posterior = Reservoir.from_draws(draws, coords={"site": ["south", "north", "far"]})
    prior = Reservoir.from_draws(
        {"a": first["a"][:, :, None]}, coords={"place": list(FIRST), "term": ["Intercept"]}
    )
    panels = flagtorch.plot_posterior(posterior, prior).axes
    assert [(p.get_title(), len(p.collections)) for p in panels] == [
        ("a[south]", 1),
        ("a[north]", 1),
        ("a[far]", 0),
    ]
    for panel in panels[:2]:
        shaded, line = panel.collections[0].get_paths()[0].vertices, panel.lines[0].get_xydata()
        assert shaded.max(0) == pytest.approx(line.max(0))


def test_distances_match_groups_by_label(first):
    flipped = replace(first, draws={"a": first["a"].flip(1)}, coords={"place": list(FIRST)[::-1]})
    assert flagtorch.marginal_w1(first, flipped) == 0


LABELS = st.lists(st.sampled_from("abcdef"), min_size=1, max_size=5, unique=True)


@given(LABELS, LABELS, st.permutations("xyz"), st.booleans())
def test_every_element_follows_its_labels(old, now, terms, transposed):
    def values(rows, columns):
        return torch.tensor([[[100.0 * ord(r) + ord(c) for c in columns] for r in rows]])

    draws, axes = values(old, "xyz"), (Axis("p", tuple(old)), Axis("q", tuple("xyz")))
    if transposed:
        draws, axes = draws.mT, axes[::-1]
    wanted = Axis("site", tuple(now)), Axis("term", tuple(terms))
    found = match("w", tuple(draws.shape[1:]), axes, (len(now), 3), wanted)
    union = found.axes[0].labels
    assert list(union[: len(now)]) == now and sorted(union) == sorted({*old, *now})
    held = np.isin(union, old)
    assert torch.equal(found.in_union(draws)[:, held], values(union, terms)[:, held])
    assert found.new is None or found.new[:, 0].tolist() == [label not in old for label in now]
