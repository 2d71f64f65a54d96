from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
import flagtorch.cli
from flagtorch import FlagtorchError, Reservoir, combine
from flagtorch.combining.space import Space
from tests.combining.conftest import exact_part, normal_model, normal_prior
from tests.combining.test_product import group_part, sites_model
from tests.helpers import tensor


@pytest.fixture(scope="module")
def family():
    def stage(start, holder, seed, **options):
        given = {"holder": holder, "num_draws": 500, "seed": seed} | options
        return flagtorch.update(start, normal_model, (tensor([0.0, 1.0]), 2.0), **given)

    root = flagtorch.fit(normal_model, (tensor([1.0, 1.0]), 2.0), num_draws=2000, seed=0)
    other = exact_part([0.0, 0.0], 1.0)
    children = {"a": stage(root, "a", 1), "b": stage(root, "b", 2), "c": stage(other, "c", 3)}
    return children | {"root": root, "other": other, "wide": stage(root, "w", 4, widen=2)}


@pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
def test_nothing_counts_twice_and_parents_agree(family, parts, combined, tmp_path):
    a, b, c, root, other, wide = family.values()
    namesake = replace(b, history=(*b.history[:-1], replace(b.report, holder=" A")))
    a.save(tmp_path / "a.safetensors")
    flagtorch.cli.main(["export", str(tmp_path / "a.safetensors"), "-o", str(tmp_path / "a.csv")])
    rounded = Reservoir.from_draws({"x": other["x"].flip(0).float()})
    for given, parent, message in (
        ([other, other], None, "both hold the same draws"),
        ([other, rounded], None, "but for rounding"),
        ([a, b], None, "the same earlier stage.*parent="),
        ([a, root], None, "count twice"),
        ([flagtorch.read_draws(tmp_path / "a.csv"), root], None, "count twice"),
        ([a, root], root, "the parent and part 2"),
        ([a, namesake], root, "the holder"),
        ([combined, parts["b"]], None, "both hold the same draws"),
        ([a, c], root, "different parents"),
        ([c, root], None, "did not begin from the model's prior"),
        ([a, wide], root, "widen or robust"),
        ([], None, "no parts"),
        (a, None, "a list of reservoirs"),
        (["a.safetensors"], None, "must be a Reservoir"),
    ):
        with pytest.raises(FlagtorchError, match=message):
            combine(given, None if parent else normal_prior, parent=parent)
    with pytest.raises(FlagtorchError, match="Give the model, or"):
        combine([a, b])


def test_a_prior_that_cannot_be_divided_out():
    parts = [group_part({"n": 0.0, "e": 1.0}, 0), group_part({"w": 0.0, "n": 1.0}, 1)]

    def by_covariate(g, y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("a", dist.Normal(mu + torch.arange(2), 1.0).to_event(1))

    def by_data(g, y):
        mu = pyro.sample("mu", dist.Normal(y.double().mean(), 1.0))
        pyro.sample("a", dist.Normal(mu, 1.0).expand([2]).to_event(1))

    bare = [
        Reservoir.from_draws({"mu": p["mu"], "a": p["a"][:, : n + 1]}) for n, p in enumerate(parts)
    ]
    for given, model, message in (
        ([parts[0].select("a"), parts[1]], sites_model, "depends on variables or groups"),
        (parts, by_covariate, "differs among its groups"),
        (parts, by_data, "without its arguments"),
        (bare, sites_model, "label them in every part"),
    ):
        with pytest.raises(FlagtorchError, match=message):
            combine(given, model)
    parent = Reservoir.from_draws({"mu": torch.randn(500)})
    with pytest.raises(FlagtorchError, match="prior that is not known here"):
        combine(parts, parent=parent)


def test_made_up_data_take_the_true_width():
    def model(X):
        pyro.sample("a", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample("b", dist.Normal(0.0, X.shape[1] ** -0.5).expand([X.shape[1]]).to_event(1))

    draws = {"a": torch.randn(99, 2), "b": torch.randn(99, 3)}
    part = Reservoir.from_draws(draws, coords={"b": ["x", "y", "z"]})
    assert Space([part], model, None, None, None, ["a", "b"]).problem.data["X"].shape[1] == 3


def test_made_up_data_fit_a_likelihood_of_fixed_length():
    def model(y):
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y)

    part = Reservoir.from_draws({"x": torch.randn(99, 3)})
    assert Space([part], model, None, None, None, ["x"]).problem.data["y"].shape[-1] in (1, 3)


def test_columns_in_another_order(family):
    def coded(part, order):
        last = replace(part.report, settings=part.report.settings | {"coding": f"x:{order}"})
        return replace(part, history=(*part.history[:-1], last))

    with pytest.raises(FlagtorchError, match="different orders"):
        combine([coded(family["a"], 1), coded(family["b"], 2)], parent=family["root"])


COPIES = {
    "thinned": lambda x: x[::2],
    "less one draw": lambda x: x[1:],
    "one chain": lambda x: x[:1000],
    "rounded and shuffled": lambda x: x[torch.randperm(len(x))[:2000]].round(decimals=6),
    "among other draws": lambda x: torch.cat([x[:500], torch.randn_like(x)]),
}


@pytest.mark.parametrize("copy", COPIES)
def test_a_part_that_repeats_some_of_anothers_draws_is_refused(copy):
    a, b = torch.randn(2, 4000, 2, dtype=torch.float64)
    given = [Reservoir.from_draws({"x": x}) for x in (a, b + 1, COPIES[copy](a))]
    with pytest.raises(FlagtorchError, match="parts 1 and 3 hold the same draws"):
        combine(given, normal_prior)


@pytest.mark.parametrize("rows", [slice(1000), slice(1, None, 5)])
def test_rounded_draws_of_one_parameter_and_the_parents_are_known_again(rows):
    a, b = (100 + torch.randn(2, 4000, dtype=torch.float64) / 2).round(decimals=3)
    whole, other, copy = (Reservoir.from_draws({"x": x}) for x in (a, b, a[rows]))
    with pytest.raises(FlagtorchError, match="parts 1 and 2 hold the same draws"):
        combine([whole, copy], lambda: pyro.sample("x", dist.Normal(100.0, 10.0)))
    with pytest.raises(FlagtorchError, match="the parent and part 2 hold the same draws"):
        combine([other, copy], parent=whole)


@pytest.mark.parametrize("decimals", [2, 3, 15])
def test_other_draws_of_the_same_posterior_are_no_repeats(decimals):
    draws = torch.randn(3, 4000, 2, dtype=torch.float64).round(decimals=decimals)
    result = combine([Reservoir.from_draws({"x": x}) for x in draws], normal_prior, seed=0)
    assert result["x"].var(0) == pytest.approx([1, 1], rel=0.15)  # each part is the prior
