"""Other tools' draws in, and ours out."""

import csv
import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray
from pyro.infer import MCMC, NUTS

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, Reservoir, read_draws
from flagtorch.formats.export import export
from tests.helpers import assert_moments, offset_model

REAL = {
    "cmdstan/logistic_output_*.csv": (400, 4, {"beta[0]": 1.3458, "beta[1]": -0.5243}),
    "cmdstan-warmup/*.csv": (200, 2, {"mu": 4.0995, "tau": 3.5823}),
    "arviz/*.nc": (2000, 4, {"mu": 4.3056, "tau": 3.5183}),
    "coda/CODA*": (10_000, 2, {"alpha": 0.4421, "beta": 3.1059}),
    "coda/CODAindex.txt": (10_000, 2, {"alpha": 0.4421}),
    "coda": (10_000, 2, {"alpha": 0.4421}),
    "getdist/gd_*.txt": (10_000, 2, {"x2": 0.0982}),
    "getdist": (10_000, 2, {"x2": 0.0982}),
    "cobaya": (3266, 2, {"x0": -0.0278, "x1": -0.0070}),
    "cmdstan-with-logs": (200, 2, {}),
    "../brms-radon/draws.csv.gz": (4000, 4, {"b_Intercept": 1.4549, "b_floor": -0.6853}),
    "../brms-radon/draws_df.rds": (400, 4, {}),
    "../brms-radon/draws_array.rds": (400, 4, {}),
    "getdist/gd": (10_000, 2, {"x2": 0.0982}),
}


@pytest.mark.parametrize("pattern", REAL)
def test_real_files(shared, pattern):
    count, chains, means = REAL[pattern]
    found = read_draws(*sorted((shared / "draws").glob(pattern)) or [shared / "draws" / pattern])
    assert len(found) == count and found.chains.max() + 1 == chains
    assert (found.log_density is None) == pattern.startswith("coda")
    assert not any(name.endswith("__") for name in found.names)
    assert found.summary()["mean"][list(means)].to_dict() == pytest.approx(means, abs=6e-5)


def test_stans_order_of_elements(shared):
    path = shared / "draws/cmdstan/multidim_vars.csv"
    found, table = read_draws(path)["y_rep"], pd.read_csv(path, comment="#")
    assert found.shape == (20, 5, 4, 3)
    for i, j, k in np.ndindex(5, 4, 3):
        assert found[:, i, j, k].tolist() == table[f"y_rep.{i + 1}.{j + 1}.{k + 1}"].tolist()


def test_arviz_objects_of_both_generations(shared):
    import arviz

    path = shared / "draws/arviz/non_centered_eight.nc"
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        for source in (tree, arviz.from_netcdf(path), tree["posterior"].to_dataset()):
            found = read_draws(source, variables=["mu", "tau"], rename={"tau": "scale"})
            assert found.names == ("mu", "scale") and found["mu"].mean() == pytest.approx(
                4.3056, abs=1e-4
            )


@pytest.mark.parametrize(
    "header",
    [
        '"",b[2],b[1],.chain,.draw,.log_weight',
        "X,b.2.,b.1.,chain,draw,log_weight",
        ",b[1],b[0],Chain,lp__,logwt",
    ],
)
def test_tables_from_r_and_pandas(tmp_path, header):
    rows = [f"{n + 1},{n + 0.5},{-n},{n // 2},{n},{-1000 - n}" for n in range(4)]
    (tmp_path / "d.csv").write_text("\n".join([header, *rows]))
    found = read_draws(tmp_path / "d.csv")
    assert found.names == ("b",) and found["b"][3].tolist() == [-3, 3.5]
    assert found.chains.tolist() == [0, 0, 1, 1]
    assert torch.allclose(found.weights, (-torch.arange(4.0)).double().softmax(0))


def test_an_unnamed_last_column_shifts_no_name(tmp_path):
    (tmp_path / "d.csv").write_text(".draw,mu,note,\n1,0.5,a,1\n2,0.7,b,2\n")
    with pytest.warns(FlagtorchWarning, match="'note' holds no number"):
        assert read_draws(tmp_path / "d.csv").matrix().tolist() == [[0.5], [0.7]]


def test_npz_and_pickles(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 60, 3))
    np.savez(tmp_path / "d.npz", b=values)
    with pytest.warns(FlagtorchWarning, match="2 chain"):
        assert np.array_equal(read_draws(tmp_path / "d.npz")["b"], values.reshape(120, 3))
    np.savez(tmp_path / "objects.npz", b=np.array([{}], dtype=object))
    (tmp_path / "d.csv").write_bytes(pickle.dumps({"b": values}))
    for name in ("objects.npz", "d.csv"):
        with pytest.raises(FlagtorchError, match="never opened"):
            read_draws(tmp_path / name)


def test_chains_that_do_not_belong_together(tmp_path):
    for name, text in {"a": "mu\n1\n2\n", "b": "nu\n1\n2\n"}.items():
        (tmp_path / name).write_text(text)
    for second, message in (("a", "named twice"), ("b", "other variables")):
        with pytest.raises(FlagtorchError, match=message):
            read_draws(tmp_path / "a", tmp_path / second)


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".safetensors"])
def test_exports_read_back(tmp_path, suffix):
    draws = {"=cmd|' x": torch.randn(6).double(), "m": torch.randn(6, 2, 3).double()}
    export(Reservoir.from_draws(draws, chains=[0, 0, 0, 1, 1, 1]), tmp_path / f"out{suffix}")
    found = read_draws(tmp_path / f"out{suffix}")
    assert all(torch.equal(found[name], values) for name, values in draws.items())
    assert found.chains.tolist() == [0, 0, 0, 1, 1, 1]
    if suffix == ".csv":
        assert next(csv.reader((tmp_path / "out.csv").read_text().splitlines()))[0] == "'=cmd|' x"


def test_arviz_gets_weighted_draws_resampled():
    import arviz

    weighted = Reservoir.from_draws({"x": torch.arange(4.0)}, [0, 0, 1, 1])
    with pytest.warns(FlagtorchWarning, match="resampled"):
        assert arviz.extract(weighted.to_arviz(), var_names="x").mean() == 2.5


def test_prediction(relayed):
    drawn = flagtorch.predict(
        relayed, offset_model, {"y": torch.zeros(2), "noise": 1.0}, num_draws=2000, seed=0
    )
    assert set(drawn) == {"shifted", "y"}
    assert_moments(drawn["y"], relayed["x"].mean(0), relayed["x"].var(0) + 1.25, 2000)


@pytest.mark.parametrize("kernel", [None, flagtorch.ShrinkageKernel(0.4)])
def test_fitted_prior_is_a_density_on_the_models_scale(kernel):
    exact = dist.Gamma(3.0, 2.0)
    prior = flagtorch.FittedPrior(Reservoir.from_draws({"rate": exact.sample((8000,))}), kernel)
    grid = torch.linspace(-1, 15, 3201)
    density = prior.log_prob(grid[:, None]).exp()
    assert float(density.sum()) * 0.005 == pytest.approx(1, abs=1e-3)
    assert (density - exact.log_prob(grid.clamp(min=1e-9)).exp()).abs().max() < 0.06
    assert_moments(
        prior.sample((4000,)), 1.5, float((density * (grid - 1.5) ** 2).sum()) * 0.005, 2500
    )


@pytest.mark.slow
def test_fitted_prior_under_nuts_and_back(standard):
    prior = flagtorch.FittedPrior(standard)

    def model():
        x = prior.unpack(pyro.sample("shared", prior))["x"]
        pyro.sample("y", dist.Normal(x, 1).to_event(1), obs=torch.ones(2))

    mcmc = MCMC(NUTS(model), 300, 100, disable_progbar=True)
    mcmc.run()
    found = read_draws(mcmc, rename={"shared": "x"})
    assert_moments(found["x"], 0.5, 0.5, 120)
