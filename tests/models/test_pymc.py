import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import torch
from pytensor.graph.op import Op

import flagtorch
from flagtorch import FlagtorchError, Reservoir
from flagtorch.models.binding import bind
from flagtorch.models.pymc import operations
from flagtorch.models.pymc.graph import Graph
from flagtorch.models.pymc.outside import without_compiler
from flagtorch.numerics.random import Random
from tests.helpers import assert_groups, assert_moments, exact_groups, size_of

rng = np.random.default_rng(0)
X, Y, y = rng.normal(size=(12, 3)), rng.normal(size=(12, 3)), rng.normal(size=12)
counts, g = rng.poisson(2, 12), np.arange(12) % 3
ordered = pm.distributions.transforms.ordered
OLD = pm.__version__.startswith("5.")  # where LKJCorr is a vector of correlations


@pytest.fixture(autouse=True)
def _no_compiler():
    with without_compiler():
        yield


def regressions():
    linear = X @ pm.Laplace("b", 0, 1, shape=3) + pm.ZeroSumNormal("a", shape=3)[g]
    pm.Bernoulli("logit", logit_p=linear, observed=y > 0)
    pm.Bernoulli("probit", pm.math.invprobit(linear), observed=y > 0)
    pm.NegativeBinomial("n", mu=pt.exp(linear), alpha=pm.InverseGamma("k", 3, 3), observed=counts)
    cuts = pm.Normal("cuts", [-1, 1], transform=ordered)
    pm.OrderedLogistic("level", eta=linear, cutpoints=cuts, observed=g, compute_p=False)


def matrices():
    factor = pm.LKJCholeskyCov("L", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3))[0]
    pm.MvNormal("first", pm.Dirichlet("w", np.ones(3)), chol=factor, observed=Y)
    matrix = pm.LKJCorr("R", n=3, eta=2, **({"return_matrix": True} if OLD else {}))
    pm.MvNormal("second", 0, **{"cov" if OLD else "chol": matrix}, observed=Y)


def bounds():
    reach = pm.Uniform("reach", 3, 10)
    shape = pm.Uniform("shape", 1, reach)
    pm.Uniform("inside", -reach, reach, observed=y)
    pm.Truncated("cut", pm.Gamma.dist(2, shape), upper=5, observed=abs(y))  # torch has no gammainc
    pm.Censored("floor", pm.Normal.dist(shape), lower=-1, upper=None, observed=np.maximum(y, -1))
    pm.Potential("pull", -(pt.stack([shape, reach]).cumsum()[::-1][0] ** 4) / 1e3)


def series():
    rate = pm.Beta("rate", 2, 2)
    path = pytensor.scan(
        lambda x, before, last, r: r * last - 0.2 * before + x,
        sequences=[pt.as_tensor(X[:, 0])],
        outputs_info=[{"initial": pt.stack([rate, 1.0]), "taps": [-2, -1]}],
        non_sequences=[rate],
        return_updates=False,
    )
    walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=2)
    pm.NormalMixture("y", [0.3, 0.7], pt.stack([path, walk[g]], 1), 1, observed=y)


def selections():
    line = pm.Normal("a") * X[:, 0] + (edge := pm.Normal("edge"))
    pm.Normal("step", line * (1 - (edge < X[:, 1])), observed=y)
    pm.Normal("clipped", line[line < 0].set(0), observed=y)
    pm.Potential("ragged", -(line[line > 0] ** 2).sum())


def named_axes():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"site": list("abc"), "term": ["p", "q"], "row": range(12)})
    spread = pmd.HalfStudentT("spread", 4, 1, dims="site")
    b = pmd.Normal("b", 0, spread, dims=("site", "term"))  # which is drawn term by site
    share = pmd.Dirichlet("share", pmd.as_xtensor(np.ones(2), dims=("term",)), core_dims="term")
    level = pmd.ZeroSumNormal("level", core_dims="site") + pmd.Uniform("shift", -1, 2)
    place, x = pmd.Data("g", g, dims="row"), pmd.Data("x", X[:, :2], dims=("row", "term"))
    mean = pmd.Deterministic("mean", (b.isel(site=place) * share * x).sum("term"))
    noise = pmd.TruncatedNormal("noise", 1, 1, lower=0.5)
    pmd.Normal("y", mean + level.isel(site=place), noise, observed=pmd.Data("v", y, dims="row"))
    pmd.Potential("pull", -(level**2))


@pytest.mark.slow
@pytest.mark.parametrize("write", [regressions, matrices, bounds, series, selections, named_axes])
def test_the_density_and_its_gradient_are_pymcs_own(write):
    with pm.Model() as model:
        write()
    bound = bind(model, None).model
    rows = 0.3 * torch.randn(3, bound.layout.width).double()
    terms, slopes = bound.gradient(rows, 1.0)
    density = model.compile_logp(mode="FAST_COMPILE")

    def pymcs(row):
        parts = bound.layout.split(row, raw=True).items()
        return float(density({model.rvs_to_values[model[n]].name: v.numpy() for n, v in parts}))

    step = 1e-6 * torch.randn_like(rows[0])
    for row, both, slope in zip(rows, terms, slopes, strict=True):
        assert float(both.sum()) == pytest.approx(pymcs(row))
        assert float(slope @ step) == pytest.approx(
            (pymcs(row + step) - pymcs(row - step)) / 2, 1e-4
        )
    assert torch.allclose(bound.unconstrain(bound.constrain(rows)), rows)
    bound.verify(rows)


@pytest.mark.parametrize(
    "write",
    [
        lambda x, k: x[k],
        lambda x, k: x[1:, k],
        lambda x, k: x[pt.stack([k, 0]), ::-1],
        lambda x, k: x[None, [2, 0, 0]][:, :, k],
        lambda x, k: x[np.eye(3, dtype=bool)],
        lambda x, k: x[[0, 0, 2], 1:].inc(x[0, :2]),
        lambda x, k: x[k].set(x[:, 0].max()),
        lambda x, k: pt.sort(x, 1).prod(0) + pt.repeat(x[0, :1], 3),
        lambda x, k: pt.linalg.solve(x, x[0]) + pt.linalg.inv(x) @ x[1],
        lambda x, k: pt.special.softmax(x, None) + pt.einsum("ij,kj->ik", x, x),
        lambda x, k: 1 - (x < 0) + (x > 1) * (x < 2) - (x > 0).sum(0) + abs(x > 0),
        lambda x, k: x[x < 0].set(0) + x[x[0] < 0].inc(k),
        lambda x, k: x[x < 0].set(x[x < 0] ** 2) + x[x > 0].sum() + x[: k + 1].mean(),
        lambda x, k: pt.arange(k + 1).sum() * x + pt.unique(pt.round(x)).size,
        lambda x, k: (x > 0).dot(x < 1) + pt.argmax(x > 0),
        lambda x, k: pt.clip(x, -0.5, k) + pt.log1mexp(-abs(x)) + pt.round(x) + x % 0.3,
    ],
)
def test_each_draw_of_a_batch_gets_what_pytensor_gives(write):
    x, k = pt.matrix(shape=(3, 3)), pt.lscalar()
    graph, xs, ks = Graph([x, k], [write(x, k)]), torch.randn(4, 3, 3).double(), torch.arange(4) % 3
    own = pytensor.function([x, k], write(x, k), mode="FAST_COMPILE", on_unused_input="ignore")
    expected = np.stack([own(a.numpy(), int(b)) for a, b in zip(xs, ks, strict=True)])
    assert np.allclose(torch.func.vmap(graph)(xs, ks)[0], expected)


def test_a_wrong_translation_is_an_error(monkeypatch):
    monkeypatch.setitem(operations.ELEMENTWISE, "Tanh", torch.sin)
    with pm.Model() as model:
        pm.Normal("y", pt.tanh(pm.Normal("x")), observed=y)
    with pytest.raises(FlagtorchError, match="'y' disagrees with PyMC's own"):
        flagtorch.fit(model, num_draws=100)


def test_a_black_box_runs_without_a_gradient():
    class Square(Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray((inputs[0] - 1) ** 2)

    with pm.Model() as model:
        pm.Potential("fit", -Square()(pm.Normal("x")) / 2)
    bound, rows = bind(model, None).model, torch.randn(9, 1).double()
    assert not bound.differentiable
    assert torch.allclose(bound.evaluate(rows)[:, 1], -((rows[:, 0] - 1) ** 2) / 2)


@pytest.mark.parametrize("power", [1.0, 0.5])
def test_an_ordered_prior_is_cut_and_not_sorted(power):
    with pm.Model() as model:
        x = pm.Normal("x", [0.5, 0.0], transform=ordered)
        pm.Normal("y", x, 1, observed=[0.0, 1.0])
    result = flagtorch.fit(model, num_draws=4000, power=power)
    exact = rng.normal([0.5, power], (1 + power) ** 0.5, (200_000, 2)) / (1 + power)
    exact = exact[exact[:, 0] < exact[:, 1]]
    assert result.supports == {"x": "ordered_vector"}
    assert_moments(result["x"], exact.mean(0), exact.var(0), size_of(result))


def test_a_flat_prior_is_sampled_with_a_notice():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x"), 1, observed=y + 40)
    with pytest.warns(flagtorch.FlagtorchWarning, match="'x' cannot be drawn from"):
        result = flagtorch.fit(model, num_draws=4000)
    assert_moments(result["x"], y.mean() + 40, 1 / len(y), size_of(result))


@pytest.mark.skipif(not OLD, reason="a Cholesky factor has no such values")
def test_an_inherited_variable_keeps_the_support_that_only_its_density_sets():
    with pm.Model() as model:
        pm.Normal("y", pm.LKJCorr("r", n=3, eta=1), observed=y[:3])
        pm.Normal("z", pm.HalfNormal("s", default_transform=None), observed=0.0)
    prior = Reservoir.from_draws({"r": 0.2 * torch.rand(50, 3), "s": torch.rand(50)})
    problem = bind(model, None, prior)
    rows = torch.tensor([[0.0, 0, 0, -1], [3, 3, -3, -1]]).double()
    assert problem.kinds["s"] == "positive"
    assert problem.evaluate(rows)[:, 1].isfinite().tolist() == [True, False]


@pytest.mark.skipif(OLD, reason="LKJCorr is a vector of correlations")
def test_a_correlations_factor_is_stored_with_its_support():
    with pm.Model() as model:
        pm.MvNormal("y", 0, chol=pm.LKJCorr("factor", n=3, eta=2), observed=Y)
    assert bind(model, None).kinds["factor"] == "corr_cholesky"


def test_new_data_go_into_containers_and_leave_the_model_as_it_was():
    old, new = {"x": 1.0, "y": -0.5}, {"w": -1.0, "x": 0.0, "v": 2.0}
    with pm.Model(coords={"site": [*old], "row": [0, 0]}) as model:
        a = pm.Normal("a", pm.Normal("mu"), dims="site")
        place, value = pm.Data("g", [0, 1], dims="row"), pm.Data("v", [*old.values()], dims="row")
        pm.Normal("y", a[place], observed=value, dims="row")
    first = flagtorch.fit(model, num_draws=4000)
    data = {"g": [0, 1, 2], "v": [*new.values()]}
    result = flagtorch.update(first, model, data, coords={"site": [*new]}, num_draws=4000)
    assert_groups(result, old, new)
    assert set(result.coords) == {"site"}
    assert value.get_value().tolist() == [*old.values()] and model.dim_lengths["site"].eval() == 2
    with pytest.raises(FlagtorchError, match="'g' holds whole numbers"):
        bind(model, data | {"g": [0, 0.5, 1]})
    with pytest.raises(FlagtorchError, match=r"have 'y', and the model's pm\.Data are 'g', 'v'"):
        bind(model, {"y": [1.0]})


def test_named_axes_take_new_data_and_new_groups():
    import pymc.dims as pmd

    old, new = {"x": 1.0, "y": -0.5}, {"w": -1.0, "x": 0.0, "v": 2.0}
    with pm.Model(coords={"site": [*old], "row": [0, 1]}) as model:
        a = pmd.Normal("a", pmd.Normal("mu"), dims="site")
        place, value = pmd.Data("g", [0, 1], dims="row"), pmd.Data("v", [*old.values()], dims="row")
        pmd.Normal("y", pmd.Deterministic("mean", a.isel(site=place)), observed=value)
    first = flagtorch.fit(model, num_draws=4000)
    data, coords = {"g": [0, 1, 2], "v": [*new.values()]}, {"site": [*new]}
    result = flagtorch.update(first, model, data, coords=coords, num_draws=4000)
    assert_groups(result, old, new)
    drawn = flagtorch.predict(result, model, data, coords=coords, num_draws=500)
    assert_moments(drawn["y"] - drawn["mean"], 0.0, 1.0, 500)
    assert value.get_value().tolist() == [*old.values()] and model.free_RVs == [model["mu"], a]


def test_new_groups_of_a_joint_normal_are_conditioned_on_the_old():
    mean, covariance = exact_groups(["x", "w"])
    with pm.Model(coords={"site": ["x", "w"]}) as model:
        a = pm.MvNormal("a", mean[1:].numpy(), covariance[1:, 1:].numpy(), dims="site")
        pm.Normal("y", a, observed=[0.0, 0.0])
    prior = Reservoir.from_draws({"a": torch.randn(50, 1)}, coords={"a": ["x"]})
    bound = bind(model, None, prior).model
    rows = bound.complete(torch.full((2000, 1), 3.0).double(), Random(0))
    assert_moments(rows[:, 1], 1.5, 1.5, 2000)
    exact = torch.distributions.Normal(1.5, 1.5**0.5).log_prob(rows[:, 1])
    assert torch.allclose(bound.evaluate(rows)[:, 0], exact)


def test_missing_values_are_local_and_a_seed_repeats():
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        pm.Normal("y", pm.Normal("x"), observed=np.array([1.0, np.nan, 2.0]))
    result, again = (flagtorch.fit(model, num_draws=4000, seed=1) for _ in range(2))
    assert result.names == ("x",) and result["x"].equal(again["x"])
    assert_moments(result["x"], 1.0, 1 / 3, size_of(result))


def test_data_that_some_local_values_rule_out_are_taken():
    with pm.Model() as model:
        present = pm.Bernoulli("present", pm.Beta("share", 1, 9), shape=12)
        pm.Bernoulli("seen", 0.5 * present, observed=np.ones(12))
    bound = bind(model, None, local=["present"]).model
    assert float(bound.evaluate(torch.zeros(1, 1).double())[0, 1]) == pytest.approx(
        12 * np.log(0.25)
    )


def test_a_prior_is_drawn_given_the_observed_values_that_it_depends_on():
    with pm.Model() as model:
        pm.Normal("z", pm.Normal("y", pm.Normal("x"), observed=5.0), 0.1)
    rows = bind(model, None).model.complete(torch.zeros(500, 0).double(), Random(0))
    assert_moments(rows[:, 1], 5.0, 0.01, 500)


def test_missing_parts_of_a_joint_normal():
    covariance = [[1.0, 0.8], [0.8, 1.0]]
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        mean = pm.Normal("x", shape=2)
        pm.MvNormal("y", mean, covariance, observed=np.array([[2.0, np.nan]]))
    result = flagtorch.fit(model, num_draws=4000)
    assert_moments(result["x"], [1.0, 0.0], [0.5, 1.0], size_of(result))


SPEND, WEEKS = rng.gamma(2, 3, 40), np.arange(1.0, 41)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "by"),
    [
        (lambda x, t: x / x.max(), "maximum"),
        (lambda x, t: (own := pm.Data("x", x)) / own.max(), "maximum"),
        (lambda x, t: (x - x.min()) / np.ptp(x), "maximum"),
        (lambda x, t: t / t.max(), "maximum"),
        (lambda x, t: x / x.std(ddof=1), "standard deviation"),
        (lambda x, t: pt.as_tensor(x) - pt.mean(x), "mean"),
        (lambda x, t: x / 10, None),
        (lambda x, t: np.linspace(0, 2, 40) - 1, None),
        (lambda x, t: np.sin(2 * np.pi * t / 52), None),
        (lambda x, t: np.minimum(x / 8, 1), None),
        (lambda x, t: 1.0 * (x == x.max()), None),
    ],
)
def test_data_that_are_scaled_by_their_own_rows_are_noticed(column, by):
    def model(x, t):
        with pm.Model() as built:
            pm.Normal("unrelated")
            pm.Normal("y", pm.Normal("b") * column(x, t), observed=x / 7)
        return built

    for power in (1.0, 0.0):  # as in an update, and in a combination
        notices = bind(model, {"x": SPEND, "t": WEEKS}, power=power).model.notices
        assert len(notices) == bool(by)
        assert not by or f"own {by}. That differs among holders, so 'b' would" in notices[0]


def test_a_potential_without_data_is_noticed():
    with pm.Model() as model:
        pm.Potential("again", -((x := pm.Normal("x")) ** 2))
        pm.Normal("y", x, observed=y)
    notices = bind(model, None, Reservoir.from_draws({"x": torch.randn(50)})).model.notices
    assert "'again' does not depend on the data" in notices[0]


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda x: pm.Normal("y", (x * y)[pm.Data("g", [12])], observed=[0.0]), "IndexError"),
        (lambda x: None, "observes nothing"),
        (lambda x: pm.Poisson("y", pt.exp(x), observed=[1, -1]), r"first at index \[1\]"),
        (
            lambda x: pm.Normal("y", x, observed=pm.Minibatch(y, batch_size=2), total_size=12),
            "'y' is observed in minibatches",
        ),
        (
            lambda x: pm.Simulator("y", lambda rng, x, size: rng.normal(x, 1, size), x, observed=y),
            "'y' is random",
        ),
        (lambda x: pm.Normal("y", x + pm.Normal.dist(), observed=y), "Random variables"),
    ],
)
def test_what_cannot_be_supported_is_refused_by_name(write, message):
    with pm.Model() as model:
        write(pm.Normal("x"))
    with pytest.raises(FlagtorchError, match=message):
        bind(model, None)
