"""NONMEM, CosmoSIS, phylogenetic logs, anesthetic, Turing and R's workspaces."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

from flagtorch import FlagtorchError, FlagtorchWarning, read_draws

pytestmark = pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")

R = Path(__file__).parents[1] / "fixtures" / "r"
RNG = np.random.default_rng(0)
POINTS, WEIGHTS = RNG.normal([1, -2], 1, (60, 2)), RNG.dirichlet(np.ones(60))
LOGS, COUNT = -((POINTS - [1, -2]) ** 2).sum(1) / 2, np.arange(60)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(*columns):
    """Bars stand for the separator."""
    table = np.column_stack(np.broadcast_arrays(*columns))
    return "".join("|".join(f"{value:.17g}" for value in row) + "\n" for row in table)


def nonmem():
    header = "ITERATION|THETA1|OMEGA(1,1)|OMEGA(2,1)|"
    steps = rows(COUNT[:5], 9.0, 9.0, 0, 7.0)
    warm_up, summaries = rows(COUNT[:9] - 9, 5.5, 5.5, 0, 7.0), rows([-1e9, -1e9 - 1], 8, 8, 0, 7)
    return (
        f"TABLE NO.     1: Iterative Two Stage: Problem=1\n{header}OBJ\n{steps}"
        f"TABLE NO.     2: MCMC Bayesian Analysis: Problem=1\n{header}MCMCOBJ\n"
        f"{warm_up}{rows(COUNT + 1, *POINTS.T, 0, LOGS)}{summaries}"
        f"TABLE NO.     3: Importance Sampling: Problem=1\n{header}OBJ\n{steps}"
    )


def cosmosis(sampler, names, *columns, before="", after=""):
    comments = f"#sampler={sampler}\n#n_varied=2\n#walkers=4\n## a b c d\n## x = 1, 2, 3\n"
    return f"#p--a|p--b|{names}\n{comments}{before}{rows(*POINTS.T, *columns)}{after}"


def multinest(after="#nsample=60\n#log_z=-3.5\n"):
    earlier = rows(*POINTS.T + 9, 0, LOGS, LOGS, WEIGHTS)
    own = 0, LOGS, LOGS, WEIGHTS
    return cosmosis("multinest", "prior|like|post|weight", *own, before=earlier, after=after)


COSMOSIS = ["p--a", "p--b"]
# Each has the text, the elements, whether it is weighted, its chains, and whether it has densities.
TEXTS = {
    "NONMEM": (nonmem(), ["THETA1", "OMEGA(1,1)"], False, 1, False),
    "CosmoSIS, emcee": (cosmosis("emcee", "prior|post", 0, LOGS), COSMOSIS, False, 4, True),
    "CosmoSIS, MultiNest": (multinest(), COSMOSIS, True, 1, True),
    "CosmoSIS, importance": (
        cosmosis("importance", "old_weight|log_weight|post", WEIGHTS**2, -np.log(WEIGHTS), LOGS),
        COSMOSIS,
        True,
        1,
        True,
    ),
    "MrBayes": (
        "[ID: 12]\nGen|LnL|LnPr|r(A<->C){1}|r(A<->G){1}\n"
        + rows(500 * COUNT, LOGS - COUNT, COUNT, *POINTS.T),
        ["r{1}[A<->C]", "r{1}[A<->G]"],
        False,
        1,
        True,
    ),
    "BEAST": (
        "# BEAST v1.10.4\n# Generated [seed=1]\nstate|joint|prior|likelihood|kappa|clock.rate|"
        "treeLikelihood.gene\n" + rows(100 * COUNT, LOGS, 1, LOGS - 1, *POINTS.T, LOGS - 1),
        ["kappa", "clock.rate"],
        False,
        1,
        True,
    ),
    "RevBayes": (
        "Iteration|Replicate_ID|Posterior|Likelihood|Prior|er[1]|er[2]\n"
        + rows(COUNT // 2, COUNT % 2, LOGS, LOGS - 1, 1, *POINTS.T),
        ["er[0]", "er[1]"],
        False,
        2,
        True,
    ),
    "anesthetic": (
        "||a|b|logL\nlabels||$a$|$b$|$L$\n|weights|||\n" + rows(COUNT, WEIGHTS, *POINTS.T, LOGS),
        ["a", "b"],
        True,
        1,
        True,
    ),
    "anesthetic, nested": (
        "|weights|0|1|logL|logL_birth|nlive\n" + rows(COUNT, WEIGHTS, *POINTS.T, LOGS, -np.inf, 9),
        ["theta[0]", "theta[1]"],
        True,
        1,
        True,
    ),
    "Turing": (
        "iter|chain|b[1]|b[2]|logprior|logjoint|n_steps\n"
        + rows(COUNT % 30 + 1, COUNT // 30 + 1, *POINTS.T, 1, LOGS, 3),
        ["b[0]", "b[1]"],
        False,
        2,
        True,
    ),
}
FORMS = {
    "tabs": lambda text: text.replace("|", "\t"),
    "commas and CRLF": lambda text: text.replace("|", ",").replace("\n", "\r\n"),
    "semicolons and CR": lambda text: text.replace("|", ";").replace("\n", "\r"),
    "decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d{4}|5)", ",", text).replace("|", ";"),
    "blank rows": lambda text: "\n" + text.replace("|", "\t").replace("\n", "\n\n"),
    "a mark and no last line end": lambda text: "\ufeff" + text.replace("|", "\t").rstrip(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("tool", TEXTS)
def test_each_tool_however_its_file_was_saved(tool, form):
    text, labels, weighted, chains, densities = TEXTS[tool]
    Path("out.txt").write_bytes(FORMS[form](text).encode())
    found = read_draws("out.txt")
    assert found.labels == labels and np.allclose(found.matrix(), POINTS)
    assert np.allclose(found.weights, WEIGHTS) if weighted else found.weights is None
    assert np.allclose(found.log_density, LOGS) if densities else found.log_density is None
    assert chains == (1 if found.chains is None else found.chains.max() + 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nonmem().replace("MCMCOBJ", "OBJ"), "no table of draws.*METHOD=BAYES"),
        (nonmem().partition("\n1|1.1")[0] + "\n", "ends during warm-up"),
        ("ITERATION|THETA1|OBJ\n" + rows(COUNT, *POINTS.T), "an optimiser's steps"),
        (multinest(after=""), "multinest has not finished"),
        (cosmosis("maxlike", "prior|post", 0, LOGS), "sampler 'maxlike', whose rows are not known"),
    ],
)
def test_output_that_holds_no_draws_is_refused(text, message):
    Path("out.txt").write_text(FORMS["tabs"](text))
    with pytest.raises(FlagtorchError, match=message):
        read_draws("out.txt")


def test_a_folder_of_mrbayes_runs():
    for name in ("d.run1.p", "d.run2.p"):
        Path(name).write_text(FORMS["tabs"](TEXTS["MrBayes"][0]))
    Path("console.log").write_text("Analysis completed\n")
    with pytest.warns(FlagtorchWarning, match="does not mark its burn-in"):
        assert read_draws(".").chains.tolist() == [0] * 60 + [1] * 60


def test_the_faults_of_these_tools(faults):
    def figures(reservoir, label):
        return reservoir.marginals()[label][:2]

    found = read_draws(faults / "nonmem.ext")
    assert len(found) == 100 and len(found.names) == 20
    assert figures(found, "THETA1") == pytest.approx([28.032, 0.385], abs=5e-4)
    grid = read_draws(faults / "cosmosis_grid.txt")
    assert grid.names == ("p--a",) and figures(grid, "p--a") == pytest.approx([0.3, 0.05], abs=5e-4)
    with pytest.warns(FlagtorchWarning, match="as a burn-in does.*--burn-in 20"):
        found = read_draws(faults / "mrbayes.p")
    assert found.shapes == {"TL": (), "pi": (4,)} and found.log_density[0] == -816
    found = read_draws(faults / "anesthetic.csv")
    assert found.names == ("a",) and figures(found, "a")[0] == pytest.approx(0.055, abs=5e-4)
    found = read_draws(faults / "turing_flexichains.csv")
    assert found.names == ("mu",) and figures(found, "mu")[0] == pytest.approx(2.008, abs=5e-4)
    assert found.divergences == 6 and found.log_density[0] == -0.00790404


@pytest.mark.parametrize("name", ["coda", "r2jags", "rjags", "nimble"])
def test_a_workspace_of_r(name):
    found, table = read_draws(R / f"{name}.rda"), pd.read_csv(R / "workspaces.csv")
    assert found.shapes == {"b": (2,), "sigma": ()} and found.chains.tolist() == [0] * 10 + [1] * 10
    assert np.allclose(found.matrix(), table.iloc[:, :3])


def test_a_workspace_with_two_fits_asks_which():
    with pytest.raises(FlagtorchError, match=r"'nimble', 'samples'.*--sheet"):
        read_draws(R / "two_fits.rda")
    assert len(read_draws(R / "two_fits.rda", sheet="nimble")) == 20


def test_rstanarms_new_level_is_no_group():
    names = [f"b[(Intercept) site:{level}]" for level in ("a", "b", "_NEW_site")]
    with pytest.warns(FlagtorchWarning, match="a group that it has not seen"):
        found = read_draws(pd.DataFrame(np.c_[POINTS, LOGS], columns=names))
    assert found.coords == {"site": ["a", "b"]}


def test_nutpies_log_density():
    dims = ("chain", "draw")
    posterior = xarray.Dataset({"x": (dims, POINTS[:, 0].reshape(2, 30))})
    statistics = xarray.Dataset({"logp": (dims, LOGS.reshape(2, 30))})
    tree = xarray.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})
    with warnings.catch_warnings(action="ignore"):
        assert np.array_equal(read_draws(tree).log_density, LOGS)


def test_a_grid_keeps_every_point_or_names_the_one_that_is_missing():
    head = "#p--a\tprior\tpost\n#sampler=grid\n#n_varied=1\n"
    body = "".join(f"{x / 10:g}\t0\t{-x / 100 - 1.1 * (x < 20):g}\n" for x in range(1, 21))
    Path("grid.txt").write_text(head + body.replace(".", ","))
    assert len(read_draws("grid.txt")) == 20
    Path("grid.txt").write_text(head + body.replace("0.3\t", "NA\t"))
    with pytest.raises(FlagtorchError, match=r"line 6.*missing"):
        read_draws("grid.txt")


def test_a_log_keeps_its_weights_and_what_is_fixed_in_one_run_alone():
    head = "Iteration|Posterior|Likelihood|Prior|state|jump|importance_weight\n"
    for name, jump in (("a.log", 0), ("b.log", 1 * (POINTS[:, 1] > -2))):
        body = rows(COUNT, LOGS, LOGS - 1, 1, POINTS[:, 0], jump, WEIGHTS)
        Path(name).write_text((head + body).replace("|", "\t"))
    found = read_draws("a.log", "b.log")
    assert found.names == ("state", "jump") and np.allclose(
        found.weights, np.r_[WEIGHTS, WEIGHTS] / 2
    )
    assert read_draws("a.log", variables=["Prior", "state"]).names == ("Prior", "state")


def test_weights_can_be_switched_off_or_named_in_any_tools_table():
    Path("run.csv").write_text(TEXTS["anesthetic"][0].replace("|", ","))
    assert read_draws("run.csv", weights=False).weights is None
    found = read_draws("run.csv", log_density="b")
    assert found.names == ("a",) and np.allclose(found.log_density, POINTS[:, 1])


def test_a_cosmosis_grid_with_a_long_header():
    names = "|".join(f"DATA_VECTOR--2PT_THEORY_{j}" for j in range(300))
    x = np.linspace(0, 1, 50)
    body = rows(x, *[x] * 300, -((x - 0.3) ** 2) / 0.005)
    Path("grid.txt").write_text(
        f"#p--a|{names}|post\n#sampler=grid\n#n_varied=1\n{body}".replace("|", "\t")
    )
    assert read_draws("grid.txt").marginals()["p--a"][0] == pytest.approx(0.3, abs=0.001)


def test_the_data_in_a_workspace_are_not_taken_for_draws():
    rdata = pytest.importorskip("rdata", minversion="1.0")  # which can write
    data = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1]})
    rdata.write_rda("data.RData", {"rows": data, "fit": {"mu": POINTS[:, 0]}})
    with pytest.raises(FlagtorchError, match="Name the one with the draws"):
        read_draws("data.RData")
    pd.DataFrame({"mu": POINTS[:, 0]}).to_csv("chain.csv", index=False)
    assert read_draws(".").names == ("mu",)
