"""`mix`, approximate fits, and what a prior is worth in rows."""

import json

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, Reservoir, VerdictWarning, read_draws
from tests.helpers import assert_moments, command, location_model, mixture_posterior, tensor
from tests.manual.test_pages import undocumented

pytestmark = pytest.mark.usefixtures("doubles")
CENTRES = tensor([[0, 0], [1.5, 0.5], [-0.5, 1.5]])


def fits(counts=(1000, 3000, 2000), densities=False):
    parts = []
    for centre, count in zip(CENTRES, counts, strict=True):
        z = torch.randn(count, 2)
        log_density = 9 * torch.randn(()) - z.square().sum(1) / 2 if densities else None
        chains = torch.arange(2).repeat_interleave(count // 2)
        parts.append(Reservoir.from_draws({"x": centre + z}, None, chains, log_density=log_density))
    return parts


@pytest.mark.parametrize("densities", [False, True])
def test_a_mixture_is_updated_as_one(densities):
    weights, data = tensor([0.5, 0.2, 0.3]), {"y": tensor([1, 1]), "noise": 1.0}
    mixed = flagtorch.mix(fits(densities=densities), 10 * weights)
    assert mixed.report.verdict == "ok" and not undocumented(mixed)
    result = flagtorch.update(mixed, location_model, data)
    _, mean, covariance, _ = mixture_posterior(weights, CENTRES, torch.eye(2), data["y"], 1.0)
    assert_moments(result["x"], mean, covariance.diag(), 2500)
    assert result.report.verdict == "ok"
    assert ("a mixture of 3 fits" in result.report.settings["prior"]) == densities
    stored = Reservoir.from_bytes(mixed.to_bytes())
    assert stored.log_density is None and stored.history == mixed.history


def test_each_part_keeps_its_own_checks():
    sound, _, other = fits()
    stuck = Reservoir.from_draws({"x": other["x"] + 2 * other.chains[:, None]}, None, other.chains)
    with pytest.warns(VerdictWarning, match=r"\(stuck\): The imported chains have not converged"):
        assert flagtorch.mix({"sound": sound, "stuck": stuck}).report.verdict == "unreliable"
    assert (
        flagtorch.mix({"sound": sound, "stuck": stuck}, {"stuck": 0, "sound": 1}).report.verdict
        == "ok"
    )


def test_updates_of_one_reservoir_keep_its_history_once(relayed, tmp_path):
    data = [{"y": centre, "noise": 2.0} for centre in CENTRES]
    parts = [
        flagtorch.update(relayed, location_model, d, holder="third", num_draws=2000) for d in data
    ]
    mixed = flagtorch.mix(parts)
    assert [s.holder for s in mixed.history] == ["first", "second", *["third"] * 3, None]
    assert mixed.weights is None and mixed.report.verdict == "ok"
    with pytest.raises(FlagtorchError, match="already"):
        flagtorch.update(mixed, location_model, data[0], holder="third")
    flagtorch.write_report(mixed, tmp_path / "page.html")
    assert "mixture of the parts" in (tmp_path / "page.html").read_text()


def test_rival_models_are_mixed_on_what_they_share_by_label():
    a = Reservoir.from_draws({"x": torch.randn(50, 2) + tensor([0, 9])}, coords={"x": ["u", "v"]})
    draws = {"x": torch.randn(50, 2) + tensor([9, 0]), "more": torch.randn(50)}
    with pytest.warns(FlagtorchWarning, match="Left out 'more'"):
        mixed = flagtorch.mix([a, Reservoir.from_draws(draws, coords={"x": ["v", "u"]})])
    assert mixed.labels == ["x[u]", "x[v]"] and mixed["x"].diff().min() > 2
    with pytest.raises(FlagtorchError, match="different groups of 'x'"):
        flagtorch.mix([a, a.with_labels({"x": ["u", "w"]})])
    for weights in ([1], [1, -1], [0, 0], [1, float("nan")], "ab"):
        with pytest.raises(FlagtorchError, match="Give 2 weights"):
            flagtorch.mix([a, a], weights)


def test_the_command_mixes(tmp_path):
    for number, part in enumerate(fits()):
        part.save(tmp_path / f"{number}.safetensors")
    words = ["mix", *sorted(tmp_path.iterdir()), "--shares", "2,1,1", "-o", tmp_path / "all"]
    assert command(*words) == 0
    mean = Reservoir.load(tmp_path / "all").summary()["mean"].to_numpy()
    assert mean == pytest.approx((tensor([0.5, 0.25, 0.25]) @ CENTRES).numpy(), abs=0.09)


def stan_file(folder, method, scale, settings="", resampled=False, known=True):
    """Draws of Normal(0.2, scale) as an approximation to Normal(0, 1)."""
    x = 0.2 + scale * torch.randn(4000, 2)
    true, own = -x.square().sum(1) / 2, -((x - 0.2) / scale).square().sum(1) / 2
    index = torch.multinomial((true - own).softmax(0), 2000, True) if resampled else slice(None)
    true = true if known else true * torch.nan
    header, columns = {
        "variational": ("lp__,log_p__,log_g__", [0 * own, true, own]),
        "laplace": ("log_p__,log_q__", [true, own]),
        "pathfinder": ("lp_approx__,lp__", [own, true]),
    }[method]
    top = f"# stan_version_major = 2\n# method = {method}\n{settings}{header},x.1,x.2"
    rows = torch.column_stack([*columns, x])[index]
    np.savetxt(path := folder / "output.csv", rows, delimiter=",", header=top, comments="")
    return path


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("variational", {}),
        ("laplace", {}),
        ("pathfinder", {"settings": "#   num_paths = 1\n"}),
        ("pathfinder", {"settings": "#   num_paths = 4\n", "resampled": True}),
    ],
)
def test_a_near_approximation_is_corrected(tmp_path, method, options):
    with pytest.warns(FlagtorchWarning) as caught:
        prior = read_draws(stan_file(tmp_path, method, 1.2, **options))
    assert any("corrected by importance weights" in str(w.message) for w in caught)
    assert prior.weights is None and not undocumented(prior)
    for own in (prior, Reservoir.from_bytes(prior.to_bytes())):
        result = flagtorch.update(own, location_model, {"y": tensor([0, 0]), "noise": 1.0})
        assert_moments(result["x"], [0, 0], [0.5, 0.5], 1000)
        assert result.report.verdict == "ok" and "approximation" in result.history[0].settings


@pytest.mark.parametrize(
    ("method", "scale", "options", "why"),
    [
        ("variational", 0.25, {}, "too far from the posterior"),
        ("pathfinder", 0.25, {"resampled": True}, "too far from the posterior"),
        ("pathfinder", 1.2, {"known": False}, "lacks the posterior's log densities"),
        ("laplace", 1.2, {"settings": "#   jacobian = 0\n"}, "lack the Jacobian"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(Dropped|draws are from)")
def test_any_other_is_doubted_for_good(tmp_path, method, scale, options, why):
    prior = Reservoir.from_bytes(
        read_draws(stan_file(tmp_path, method, scale, **options)).to_bytes()
    )
    with pytest.warns(VerdictWarning, match=why):
        flagtorch.update(
            prior, location_model, {"y": tensor([0, 0]), "noise": 0.02}, num_draws=2000
        )


def test_a_table_from_r_is_known_by_its_columns(tmp_path):
    text = stan_file(tmp_path, "pathfinder", 1.2).read_text().splitlines()[2:]
    (tmp_path / "plain.csv").write_text("\n".join(text))
    with pytest.warns(FlagtorchWarning, match="from an approximation, corrected"):
        prior = read_draws(tmp_path / "plain.csv")
    assert prior.names == ("x",) and prior["x"].mean(0).abs().max() < 0.09


def proportion(y):
    pyro.sample(
        "y",
        dist.Bernoulli(pyro.sample("p", dist.Beta(1.0, 1.0))).expand([len(y)]).to_event(1),
        obs=y,
    )


def in_numpyro(y):
    import numpyro

    p = numpyro.sample("p", numpyro.distributions.Beta(1.0, 1.0))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", numpyro.distributions.Bernoulli(p), obs=y)


@pytest.mark.parametrize("language", ["pyro", "numpyro", "pymc"])
def test_a_beta_prior_is_worth_the_sum_of_its_parameters(language):
    model, data = proportion, {"y": tensor([0, 1, 0])}
    if language == "numpyro":
        model = pytest.importorskip("numpyro") and in_numpyro
    if language == "pymc":
        with (pm := pytest.importorskip("pymc")).Model() as model:
            pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=[0, 1, 0])
        data = None
    prior = Reservoir.from_draws({"p": dist.Beta(6.0, 18.0).sample([20_000])})
    size = flagtorch.prior_sample_size(prior, model, data)
    assert float(size) == size["p"] == pytest.approx(24, rel=0.06)  # a variance's noise is 1%


def test_a_regression_is_worth_its_rows_in_every_parameter():
    def model(X, y):
        beta = pyro.sample("beta", dist.Normal(0.0, 100.0).expand([3]).to_event(1))
        sigma = pyro.sample("sigma", dist.HalfNormal(100.0))
        pyro.sample("y", dist.Normal(X @ beta, sigma).to_event(1), obs=y)

    X = torch.randn(200, 3) + torch.randn(200, 1)
    sigma = (200 / dist.Chi2(200.0).sample([20_000])).sqrt()
    unit = dist.MultivariateNormal(torch.zeros(3), precision_matrix=X.T @ X).sample([20_000])
    prior = Reservoir.from_draws({"beta": 1 + sigma[:, None] * unit, "sigma": sigma})
    size = flagtorch.prior_sample_size(prior, model, {"X": X, "y": torch.randn(200)})
    assert size == pytest.approx(dict.fromkeys(prior.labels, 200), rel=0.06)
    with pytest.raises(FlagtorchError, match="cannot tell the parameters apart"):
        flagtorch.prior_sample_size(prior, model, {"X": X[:2], "y": torch.randn(2)})
    with pytest.raises(FlagtorchError, match="needs rows that can be simulated"):
        flagtorch.prior_sample_size(prior, flagtorch.LogLikelihood(lambda sigma: -sigma))


def test_the_command_gives_a_new_groups_worth(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import pyro\nimport pyro.distributions as dist\n"
        "def model(y):\n"
        "    own = pyro.sample('own', dist.Normal(pyro.sample('mu', dist.Normal(0.0, 9.0)), 0.3))\n"
        "    pyro.sample('y', dist.Normal(own, 2.0).expand([len(y)]).to_event(1), obs=y)\n"
    )
    (tmp_path / "rows.csv").write_text("y\n0.5\n1.5\n")
    Reservoir.from_draws({"mu": 0.4 * torch.randn(20_000)}).save(tmp_path / "old")
    words = [tmp_path / name for name in ("old", "model.py", "rows.csv")]
    assert command("prior-sample-size", *words, "--json", "--seed", 0) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["parameters"] == {"own": pytest.approx(4 / 0.25, rel=0.06)}


@pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")
def test_an_approximate_part_is_taken_to_descend_from_a_parent(tmp_path):
    parent = flagtorch.fit(location_model, {"y": tensor([0, 0]), "noise": 3.0}, num_draws=4000)
    result = flagtorch.combine([read_draws(stan_file(tmp_path, "laplace", 1.2))], parent=parent)
    assert_moments(result["x"], [0, 0], [1, 1], 1500)
    assert "approximation" in result.history[1].settings
