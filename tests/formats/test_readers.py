"""Each tool's own layout, and what is never guessed."""

import gzip
import json
import sys
import types
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st

from flagtorch import FlagtorchError, FlagtorchWarning, Reservoir, read_draws
from flagtorch.formats import compression
from flagtorch.formats.draws import cmdstan
from flagtorch.formats.export import export
from tests.helpers import assert_moments

pytestmark = pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
RNG = np.random.default_rng(0)
POINTS = RNG.normal([1, -2], 1, (60, 2))
WEIGHTS, LOGL = RNG.dirichlet(np.ones(60)), RNG.normal(size=60)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def means(reservoir):
    return reservoir.summary()["mean"].to_dict()


def save(name, *columns, header=""):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(name, np.column_stack(columns), header=header, comments="")


def cobaya(temperature=1):
    header = "#  weight  minuslogpost  a  b  minuslogprior  minuslogprior__0  chi2  chi2__x"
    counts, ones = WEIGHTS * np.exp(LOGL / temperature - LOGL), np.ones(60)
    chi2 = -2 * (LOGL + 1)
    save("run.1.txt", counts, -LOGL / temperature, POINTS, ones, ones, chi2, chi2, header=header)
    return "run"


def polychord():
    save("out/run.txt", WEIGHTS, -2 * LOGL, POINTS)
    save("out/run_equal_weights.txt", np.ones(5), -2 * LOGL[:5], POINTS[:5])
    Path("out/run.paramnames").write_text("a  a_1\nb*  b_1\n")
    return "out"


def multinest(ending=".txt"):
    save("out/1-.txt", WEIGHTS, -2 * LOGL, POINTS)
    save("out/1-post_equal_weights.dat", POINTS, LOGL)
    Path("out/1-params.json").write_text('["a", "b"]')
    return f"out/1-{ending}"


def ultranest():
    save("out/chains/weighted_post.txt", WEIGHTS, LOGL, POINTS, header="weight logl a b")
    save("out/chains/equal_weighted_post.txt", POINTS[:5], header="a b")
    return "out"


def dynesty():
    np.savez("d.npz", samples=POINTS, logwt=np.log(WEIGHTS) - 9, logl=LOGL, logz=LOGL, nlive=5)
    return "d.npz"


def bilby(kind):
    posterior = {"a": POINTS[:, 0], "b": POINTS[:, 1], "fixed": np.ones(60)}
    posterior |= {"log_likelihood": LOGL + 2, "log_prior": np.full(60, -2.0)}
    content = {"__dataframe__": True, "content": {n: v.tolist() for n, v in posterior.items()}}
    text = json.dumps({"label": "r", "outdir": ".", "posterior": content})
    Path("r_result.json.gz").write_bytes(gzip.compress(text.encode()))
    with h5py.File("r_result.hdf5", "w") as root:
        root.update(
            {f"posterior/{n}": v for n, v in posterior.items()} | {"search_parameter_keys": 0}
        )
    result = types.SimpleNamespace(posterior=pd.DataFrame(posterior), search_parameter_keys=[])
    return {"json": "r_result.json.gz", "folder": ".", "object": result}[kind]


def emcee():
    with h5py.File("e.h5", "w") as root:
        run = root.create_group("mcmc")
        run.attrs.update(nwalkers=4, iteration=15)
        for name, values in (("chain", POINTS), ("log_prob", LOGL)):
            steps = values.reshape(4, 15, *values.shape[1:]).swapaxes(0, 1)
            run[name] = np.concatenate([steps, 0 * steps])  # room for steps that never came
    return "e.h5"


def turing():
    frame = pd.DataFrame({"iteration": np.arange(60) % 30 + 501, "chain": np.arange(60) // 30 + 1})
    frame[["b[1]", "b[2]"]] = POINTS
    frame.assign(lp=LOGL, n_steps=3.0, is_accept=1.0, step_size=0.3).to_csv("t.csv", index=False)
    return "t.csv"


RESULT = {"weighted_samples": {"points": POINTS, "weights": WEIGHTS, "logl": LOGL}}
# Each gives the source, the variables, whether it is weighted, and its chains.
TOOLS = {
    "Cobaya": (cobaya, "a b", True, 1),
    "Cobaya, tempered": (lambda: cobaya(2), "a b", True, 1),
    "PolyChord": (polychord, "a b", True, 1),
    "MultiNest": (multinest, "a b", True, 1),
    "MultiNest's root": (lambda: multinest(""), "a b", True, 1),
    "MultiNest, equal weights": (lambda: multinest("post_equal_weights.dat"), "a b", False, 1),
    "UltraNest": (ultranest, "a b", True, 1),
    "UltraNest's result": (lambda: RESULT | {"paramnames": ["a", "b"]}, "a b", True, 1),
    "dynesty": (dynesty, "theta", True, 1),
    **{
        f"bilby's {k}": (lambda k=k: bilby(k), "a b", False, 1)
        for k in ("json", "folder", "object")
    },
    "emcee": (emcee, "theta", False, 4),
    "Turing": (turing, "b", False, 2),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_draws_weights_chains_and_log_density(tool):
    make, names, weighted, chains = TOOLS[tool]
    found = read_draws(make())
    assert found.names == tuple(names.split()) and np.allclose(found.matrix(), POINTS)
    assert np.allclose(found.weights, WEIGHTS) if weighted else found.weights is None
    assert np.allclose(found.log_density, LOGL)
    assert chains == 1 or found.chains.tolist() == np.repeat(range(chains), 60 // chains).tolist()


@pytest.mark.parametrize("tool", ["PolyChord", "MultiNest"])
def test_dead_points_are_weighted_by_their_contours(tool):
    """An exact nested run: a standard normal likelihood under a prior on (-5, 5)."""
    live = [(x, -1e30) for x in RNG.uniform(-5, 5, 400)]
    dead = []
    for _ in range(2400):
        live.sort(key=lambda point: abs(point[0]))
        dead.append(live.pop())
        edge = abs(dead[-1][0])
        live.append((RNG.uniform(-edge, edge), -(edge**2) / 2))
    for name, points, extra in (("dead", dead, 2), ("phys_live", live, 1)):
        x, birth = np.array(points).T
        root, padding = ("r_", 0) if tool == "PolyChord" else ("r-", extra)
        save(f"{root}{name}-birth.txt", x, -(x**2) / 2, birth, np.ones((len(x), padding)))
    found = read_draws(f"{root}dead-birth.txt")
    size = 1 / found.weights.square().sum()
    assert_moments(found["theta"][torch.multinomial(found.weights, 20_000, True)], 0, 1, size / 2)


@pytest.mark.parametrize("name", ["array", "df", "matrix", "list", "mcmc_list"])
def test_what_r_saves(name):
    found, table = read_draws(FIXTURES / f"r/{name}.rds"), pd.read_csv(FIXTURES / "r/df.csv")
    assert found.labels == ["mu", "r_g[b c,Intercept]", "r_g[a,Intercept]"]
    assert np.allclose(found.matrix(), table[found.labels]) and found.dims["r_g"][0] == "g"
    assert np.allclose(found.log_density, table["lp__"])
    assert found.chains.tolist() == (table[".chain"] - 1).tolist()


def test_another_r_object_and_a_missing_library_are_named(monkeypatch):
    with pytest.raises(FlagtorchError, match="as_draws_df"):
        read_draws(FIXTURES / "r/rvars.rds")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(FlagtorchError, match=r"needs rdata.*formats extra"):
        read_draws(FIXTURES / "r/df.rds")


def test_arviz_1_with_labels_and_a_stack_of_it():
    found = read_draws(FIXTURES / "arviz-1.3.nc")
    assert found.coords == {"site": ["north", "east", "south"]}
    assert found.log_density.tolist() == list(range(20))
    with xarray.open_dataset(
        FIXTURES / "arviz-1.3.nc", group="posterior", engine="h5netcdf"
    ) as own:
        shuffled = own.stack(sample=["chain", "draw"]).isel(sample=RNG.permutation(20))
        for source in (
            shuffled,
            shuffled["a"],
            own.to_dataframe(),
            own.to_dataframe().reset_index(),
        ):
            again = read_draws(source)
            assert again.fingerprint() == found.fingerprint() and again.dims == found.dims
            assert torch.equal(again.chains, found.chains)


def test_long_tables_with_several_variables():
    data = xarray.Dataset(
        {
            "mu": (["chain", "draw"], RNG.normal(size=(2, 5))),
            "w": (["chain", "draw", "site", "k"], RNG.normal(size=(2, 5, 3, 2))),
            "a": (["chain", "draw", "site"], RNG.normal(size=(2, 5, 3))),
        },
        coords={"site": ["n", "e, f", "s"]},
    )
    expected, frame = read_draws(data), data.to_dataframe().reset_index()
    frame.sample(frac=1, random_state=0).sort_values(
        "site", key=lambda s: s.map({"n": 0, "e, f": 1, "s": 2})
    ).to_csv("long.csv", index=False)
    parts = [
        data[name].to_dataframe(".value").reset_index().assign(**{".variable": name})
        for name in data
    ]
    pd.concat(parts).to_csv("gathered.csv", index=False, na_rep="NA")
    for name in ("long.csv", "gathered.csv"):
        assert read_draws(name).fingerprint() == expected.fingerprint()
    with pytest.raises(FlagtorchError, match="several rows for a draw"):
        read_draws(frame.iloc[:-1])


@pytest.mark.parametrize(
    ("headings", "labels"),
    [
        (["r_c[LAC QUI PARLE,Intercept]", "r_c[A,Intercept]"], {"c": ["LAC QUI PARLE", "A"]}),
        (["r_c[2,Intercept]", "r_c[1,Intercept]"], {"c": ["2", "1"]}),
        (["b[(Intercept) c:x]", "b[(Intercept) c:y]"], {"c": ["x", "y"]}),
        (["a[7]", "a[3]"], {"a_dim_0": ["7", "3"]}),
    ],
)
def test_labels_in_headings(headings, labels):
    found = read_draws(pd.DataFrame(POINTS, columns=headings))
    assert labels.items() <= found.coords.items() and np.array_equal(found.matrix(), POINTS)


LABELS = st.text(st.sampled_from("ab1 ,[]\"='é"), max_size=4).filter(lambda t: "  " not in t)


@pytest.mark.slow
@given(st.lists(LABELS | st.sampled_from("012"), min_size=1, max_size=3, unique=True))
def test_any_labels_survive_every_export(tmp_path_factory, labels):
    draws = {"a": RNG.normal(size=(4, len(labels), 2)), "site": RNG.normal(size=4)}
    before = Reservoir.from_draws(draws, coords={"site": labels}, dims={"a": ["site"]})
    for suffix in (".csv", ".nc", ".safetensors"):
        export(before, path := tmp_path_factory.mktemp("labels") / f"out{suffix}")
        assert read_draws(path).fingerprint() == before.fingerprint()


def test_the_faults_that_have_a_right_value(faults):
    sites = {"a[north]": -2, "a[east]": 0, "a[south]": 2}
    joined = read_draws(faults / "labels_1.nc", faults / "labels_2.nc").select("a")
    assert means(joined) == pytest.approx(sites, abs=0.02) and joined["a"].std(0).max() < 0.11
    weighted = read_draws(faults / "weights_importance_weight.csv")
    assert means(weighted) == pytest.approx({"mu": 3.02}, abs=0.005)
    assert read_draws(faults / "tidybayes_spread_draws.csv")["mu"].shape == (2000, 3)
    named = read_draws(faults / "named_index.csv")
    assert named.names == ("mu", "lp", "index", "draw", "step_size", "deviance")
    assert read_draws(faults / "savetxt.csv").names == ("a", "b", "c")
    assert means(read_draws(faults / "r2winbugs")) == pytest.approx({"alpha": 0.2, "beta": 1.2})


def test_the_faults_that_are_a_question(faults):
    for name, message in {
        "coef_log_weight.csv": "--weights log_weight.*--weights none",
        "emcee_steps_walkers.npz": "--chain-axis",
        "az_summary.csv": "summary table",
        "nan_first.txt": "no header",
    }.items():
        with pytest.raises(FlagtorchError, match=message):
            read_draws(faults / name)
    plain = read_draws(faults / "coef_log_weight.csv", weights=False)
    assert means(plain)["intercept"] == pytest.approx(1.04, abs=0.005)
    walkers = read_draws(faults / "emcee_steps_walkers.npz", chain_axis=1)
    assert walkers["theta"].shape == (9600, 3) and walkers.chains.max() == 31
    assert read_draws(faults / "emcee_steps_walkers.npz", chain_axis=False).shapes["theta"] == (
        32,
        3,
    )


@pytest.mark.parametrize(
    ("name", "make", "role"),
    [
        ("weight", lambda x: np.exp(x / 5), "weights"),
        ("weight", lambda x: RNG.integers(1, 5, len(x)), "weights"),
        ("weight", lambda x: RNG.random(len(x)), "weights"),
        ("log_weight", lambda x: RNG.normal(-900, 1, len(x)), "weights"),
        ("wt", lambda x: RNG.normal(-3, 1, len(x)), "variable"),
        ("birth_weight", lambda x: RNG.random(len(x)), "variable"),
        ("chain", lambda x: RNG.normal(size=len(x)), "variable"),
        ("index", lambda x: RNG.poisson(3, len(x)), "variable"),
        ("weight", lambda x: RNG.normal(0.8, 0.1, len(x)), "question"),
    ],
)
def test_a_name_alone_decides_nothing(name, make, role):
    draws = {"x": (x := RNG.normal(size=500)), name: make(x)}
    for source in (draws, pd.DataFrame(draws)):
        if role == "question":
            with pytest.raises(FlagtorchError, match="or a parameter"):
                read_draws(source)
        else:
            found = read_draws(source)
            assert (name in found.names) == (found.weights is None) == (role == "variable")


def test_short_sticky_walkers_are_a_question():
    steps = np.random.default_rng(0).normal(size=(200, 16, 3))
    for t in range(1, 200):
        steps[t] = 0.99 * steps[t - 1] + 0.14 * steps[t]
    steps[:, 0] += 30  # one is stuck far away
    with pytest.raises(FlagtorchError, match="--chain-axis"):
        read_draws(steps + np.array([1, 5, -3]))


def test_matrices_are_not_taken_for_chains():
    for w in (
        RNG.normal(size=(400, 2, 3)),
        RNG.normal(np.arange(30).reshape(10, 3), 1, (400, 10, 3)),
    ):
        assert read_draws({"w": w})["w"].shape == w.shape


def test_each_note_is_stated_once_and_burn_in_is_by_chain(shared):
    with warnings.catch_warnings(record=True, action="always") as caught:
        stan = read_draws(shared / "draws/cmdstan-warmup")
        cut = read_draws(shared / "draws/cmdstan-warmup", burn_in=0.25)
    notes = [str(w.message) for w in caught if "imported chains" not in str(w.message)]
    assert notes == ["Dropped 500 draws of warm-up from each chain."] * 2
    assert torch.equal(cut.log_density, stan.log_density.view(2, 100)[:, 25:].flatten())
    with pytest.warns(FlagtorchWarning, match="--burn-in"):
        read_draws(emcee())


@pytest.mark.parametrize("row", ["#N/A,1,2", "-1,2", "-1,,2", "-1,2,3,4", "-1,2,x"])
def test_the_quick_way_through_stans_csv_hides_no_fault(row):
    text = "# stan_version_major = 2\nlp__,a,b\n# Step size\n-1,2,3\n{}\n-2,3,4\n# \n"
    Path("stan.csv").write_text(text.format("-3,1,2"))
    assert read_draws("stan.csv").matrix().tolist() == [[2, 3], [1, 2], [3, 4]]
    Path("stan.csv").write_text(text.format(row))
    if row.startswith("#"):
        assert len(read_draws("stan.csv")) == 3
    else:
        with pytest.raises(FlagtorchError, match="line 5"):
            read_draws("stan.csv")


def test_the_log_density_stays_in_memory():
    found = read_draws(turing())
    assert Reservoir.from_bytes(found.to_bytes()).log_density is None
    assert LOGL[:1].tobytes() not in found.to_bytes() and found.to_dataframe().shape[1] == 3


def test_any_text_file_may_be_compressed(shared):
    for folder in ("coda", "getdist", "cmdstan-warmup"):
        Path(folder).mkdir()
        for path in (shared / "draws" / folder).iterdir():
            Path(folder, f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        assert (
            read_draws(folder).fingerprint() == read_draws(shared / "draws" / folder).fingerprint()
        )


def test_a_file_that_expands_past_the_limit_or_is_cut_short(monkeypatch):
    content = gzip.compress(b"x\n" + b"1\n" * 10**6)
    Path("cut.csv.gz").write_bytes(content[:-20])
    with pytest.raises(FlagtorchError, match="cut short"):
        read_draws("cut.csv.gz")
    Path("big.csv.gz").write_bytes(content)
    monkeypatch.setattr(compression, "MOST_BYTES", 10**6)
    with pytest.raises(FlagtorchError, match="the limit"):
        read_draws("big.csv.gz")


def test_an_empty_list_of_names_is_named():
    root = polychord()
    Path("out/run.paramnames").write_text("")
    with pytest.raises(FlagtorchError, match=r"run\.paramnames is empty"):
        read_draws(root)


@pytest.mark.parametrize(("draws", "width"), [(4321, 3), (450, cmdstan.WIDE)])
def test_a_stan_file_of_several_chunks(draws, width):
    values = RNG.integers(-99, 99, (draws, width)) / 4
    names = ",".join(["lp__", *(f"b.{i}" for i in range(1, width))])
    head, foot = f"# stan_version_major = 2\n{names}", "# Elapsed Time"
    np.savetxt("chain.csv", values, "%g", ",", header=head, footer=foot, comments="")
    found = read_draws("chain.csv")
    assert np.array_equal(found["b"], values[:, 1:])
    assert np.array_equal(found.log_density, values[:, 0])
