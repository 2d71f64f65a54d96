"""The blocks that test_pages.py leaves out. They take minutes: `make manual`."""

import gzip
import importlib.util
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import Reservoir
from flagtorch.cli import clinics, demo
from flagtorch.federation import launch
from flagtorch.federation.folders import free_port
from tests.helpers import assert_moments, command, exact_groups, tensor
from tests.manual.pages import ROOT, blocks, run, shell
from tests.manual.test_pages import undocumented


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(page, *numbers):
    """Run the page's Python blocks in order, or those that are numbered."""
    return run(f"docs/{page}.md", *numbers)


def commands(page, number=0):
    return shell(blocks(f"docs/{page}.md", "sh")[number])


def normals(count=4000, **shapes):
    return Reservoir.from_draws({n: torch.randn(count, *s).double() for n, s in shapes.items()})


def sites():
    """The demo's model, with its sites' data, and one of them as data.csv."""
    demo.write_template(Path(), 0)
    shutil.copy("west.csv", "data.csv")


def test_no_block_is_passed_over():
    """Add a test here for a new block, and count it."""
    found = {
        page.stem: count
        for page in ROOT.glob("docs/*.md")
        if (count := len(blocks(page, "(?:python|sh|stan|r)")))
    }
    assert found == {
        **{"combining": 3, "continual": 4, "embeddings": 1, "exporting": 6, "federation": 3},
        **{"files": 2, "gpu": 2, "install": 4, "labels": 2, "languages": 3, "locals": 3},
        **{"method": 1, "models": 2, "privacy": 2, "quantities": 1, "results": 4, "revising": 6},
        **{"saving": 10, "series": 4, "simulators": 2, "speed": 1, "synthetic": 1, "trial": 5},
        **{"tutorial": 7, "verdict": 1},
    }


def test_the_readme():
    install, example = blocks("README.md", "sh")
    assert "verdict: ok" in shell(install.splitlines()[-1]) + shell(example)
    assert Path("demo/clinics/report.html").exists()


@pytest.mark.parametrize(
    ("page", "size"), [("method", 300), ("embeddings", 300), ("synthetic", 1000)]
)
def test_the_parts_of_the_method(page, size):
    scope = python(page)
    X, y = (values.double() / 3 for values in scope["data"].values())
    covariance = (torch.eye(6) + X.T @ X).inverse()
    assert_moments(scope["result"]["beta"], covariance @ X.T @ y, covariance.diag(), size)
    assert not undocumented(scope["result"])


def test_privacy():
    sites()
    assert command("fit", "model.py", "data.csv", "-o", "draws.safetensors") == 0
    assert "lower bound" in commands("privacy")
    assert list(python("privacy")["found"].rows) == [60]


def test_quantities():
    result, b = python("quantities")["posterior"], torch.linspace(-2, 3, 1000).double()[:, None]
    logs = dist.Normal(tensor([0, 0.3]), 0.3).log_prob(b)
    first, second = (logs + dist.Binomial(40, logits=b).log_prob(tensor([18, 27]))).softmax(0).T
    chance = float(first.cumsum(0) @ second)
    assert result.report.quantities["b[1] > b[0]"].mean == pytest.approx([chance], abs=0.015)
    assert not undocumented(result)


def test_revising():
    page = run("docs/revising.md")
    assert_moments(page["sceptical"]["mean"], 12.5 / 29, 1 / 29, 3000)
    assert_moments(page["corrected"]["mean"], (12.5 - 4.1 + 1.4) / 29, 1 / 29, 2000)
    assert float(page["worth"]) == pytest.approx(25, rel=0.1)
    for number, fit in enumerate(page["fits"], 1):
        fit.save(f"imputed-{number}.safetensors")
    commands("revising")
    assert_moments(Reservoir.load("pooled.safetensors")["mean"], 0.8 / 6, 1 / 6 + 1 / 16, 20_000)


def test_continual_learning():
    page = run("docs/continual.md")
    last, pooled, gaussian = map(
        page["curves"], (page["relay"][-1], page["pooled"], page["gaussian"])
    )
    assert page["relay"][-1].report.settings["kernel"] == "synthetic rows"
    # Four sets of draws, each worth a thousand or more, add noise of 1.3 / sqrt(1000) each.
    assert (
        flagtorch.marginal_w1(last, pooled)
        < 2 * 2 * 1.3 / 1000**0.5
        < flagtorch.marginal_w1(gaussian, pooled)
    )


def test_models():
    page = python("models")
    for name in ("result", "same"):
        assert_moments(page[name]["rate"], 14 / 3, 14 / 9, 2000)


def test_results():
    page = python("results")
    sums = page["data"]["y"].view(20, 2).sum(0)
    precision = tensor([4 + 20, 1 / 9 + 20])
    mean = (tensor([-4, 0]) + sums) / precision
    for simulated in (page["simulated"], torch.tensor(page["labelled"]["y"].values[0])):
        assert_moments(simulated, mean, 1 + 1 / precision, 700)
    assert list(page["idata"].posterior["clinic"]) == ["north", "south"]
    assert "south - north" in Path("report.html").read_text("utf-8")


def test_files():
    for name in ("fit_1.csv", "fit_2.csv"):
        table = pd.DataFrame(np.random.rand(500, 4), columns=["b.1", "b.2", "sigma", "other"])
        table.to_csv(name, index=False)
    assert python("files", 0)["prior"].shapes == {"beta": (2,), "sigma": ()}
    declared = blocks("docs/files.md", "python")[1]
    Path("model.py").write_text(demo.MODEL + declared)
    Path("a.csv").write_text("age,dose,arm,recovered\n1,2,low,1\n0,1,high,0\n2,0,placebo,1\n")
    assert command("fit", "model.py", "a.csv", "-o", "a.safetensors") == 0
    assert Reservoir.load("a.safetensors").shapes == {"beta": (4,)}


def test_labels():
    both = python("labels")["both"]
    assert both.coords["county"] == ["Becker", "Anoka", "Aitkin"]
    rows = {"Aitkin": 0.3, "Anoka": 1.2}, {"Becker": 2.0, "Anoka": 0.9}
    mean, covariance = exact_groups(both.coords["county"], *rows)
    assert_moments(both.matrix(), mean, covariance.diag(), 4000)
    given = clinics.contents(0)
    Path("model.py").write_text(given["model.py"])
    Path("new.csv").write_text(given["this_year.csv"])
    Path("draws.csv.gz").write_bytes(gzip.compress(given["last_year.csv"].encode()))
    assert "2 new" in commands("labels")


def test_locals():
    page = python("locals")
    assert page["result"].local_draws["z"].shape == (50_000, 4)
    assert_moments(page["by_gibbs"]["mu"], 0.0, 0.5 + 0.25**2, 2000)
    assert_moments(page["by_rule"]["mu"], 0.6, 0.6, 2000)


def test_simulators():
    result = run("docs/simulators.md")["result"]
    assert result.report.likelihood_evaluations <= 300 and not undocumented(result)
    os.remove("calls.jsonl")
    Path("model.py").write_text(
        "import flagtorch\n\ndef fn(x, y):\n    return -((y - x) ** 2).sum() / 2\n\n"
        "model = flagtorch.LogLikelihood(fn, batched=False)\n"
    )
    normals(x=[]).to_dataframe().to_csv("prior.csv", index=False)
    Path("data.csv").write_text("y\n1.5\n0.5\n")
    commands("simulators")
    assert_moments(Reservoir.load("out.safetensors")["x"], 2 / 3, 1 / 3, 1000)


def test_rehearsal():
    sites()
    assert "error against the pooled fit" in commands("verdict")


def test_several_processes():
    sites()
    normals(beta=[3]).save("prior.safetensors")
    assert "verdict: ok" in commands("speed")


def test_combining():
    sites()
    for name, out in (("north", "north.safetensors"), ("east", "east.nc"), ("south", "s.csv")):
        assert command("fit", "model.py", f"{name}.csv", "--num-draws", 8000, "-o", "a") == 0
        Reservoir.load("a").save(out) if name == "north" else command("export", "a", "-o", out)
    table = pd.read_csv("s.csv").iloc[:, :3]
    table[:4000].to_csv("s-1.csv", index=False)
    table[4000:].to_csv("s-2.csv", index=False)
    commands("combining")
    assert Reservoir.load("all.safetensors").report.parts == 3


def test_federation():
    """Its address alone is changed, and the files that people would send are copied."""
    sites()
    shutil.copy("north.csv", "patients.csv")
    address = f"127.0.0.1:{free_port()}"
    create, join, relay = (
        text.replace("coordinator.example.org:8000", address)
        for text in blocks("docs/federation.md", "sh")
    )
    shell(create)
    shutil.copy("study/ca.pem", "ca.pem")
    *approve, start = join.splitlines()
    shell("\n".join(approve))
    shutil.copy("north/key.pub", "key.pub")
    with launch.child("flagtorch", start.split()[1:], Path("north.log").absolute()):
        shell(relay)
    assert "north" in Path("report.html").read_text("utf-8")


def test_the_languages():
    page = python("languages")
    for result in (page["result"], page["same"]):
        assert result.coords["county"] == ["Anoka", "Becker", "Aitkin"]
        assert_moments(result["level"], [2.1, 0.4, 1], [0.2, 0.8, 0.25], 1500)
    slope = np.polyfit(page["rows"].dose, page["rows"].y, 1)[0]
    assert float(page["both"]["dose"].mean()) == pytest.approx(slope, abs=0.02)


def test_the_prior_in_pyro_and_pymc():
    page = python("exporting")
    assert float(page["beta"].mean()) == pytest.approx(1, abs=0.05)
    assert float(page["idata"].posterior["beta"].mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("tool", "needs", "numbers"),
    [
        ("stan", "cmdstanpy", [1]),
        ("brms", "flagtorch", [2]),
        ("pymc", "pymc", [3, 4]),
        ("numpyro", "numpyro", [5, 8]),
        ("emcee", "emcee", [6, 7]),
    ],
)
def test_saved_draws_keep_their_densities(tool, needs, numbers):
    """Each tool's draws are updated with four more rows, against a grid on all the rows."""
    pytest.importorskip(needs)
    if tool == "brms":
        in_r(blocks("docs/saving.md", "r")[0])
    page = python("saving", 0, *numbers)
    prior = flagtorch.read_draws("to_send.nc") if tool == "pymc" else page[f"from_{tool}"]
    last = blocks("docs/saving.md", "python")[-1].replace("from_numpyro", "prior")
    exec(last, scope := {"flagtorch": flagtorch, "prior": prior})
    assert scope["result"].report.settings["kernel"] == "log density"
    mu, sigma = torch.cartesian_prod(torch.linspace(0, 5, 300), torch.linspace(0.1, 4, 300)).T
    y = tensor([*page["y"], 2.8, 2.0, 3.1, 2.5])[:, None]
    weights = (dist.Normal(mu, sigma).log_prob(y).sum(0) - mu**2 / 200 - sigma).softmax(0)
    for name, grid in (("mu", mu.double()), ("sigma", sigma.double())):
        mean = weights @ grid
        assert_moments(scope["result"][name], mean, weights @ (grid - mean) ** 2, 4000)


def in_r(code):
    if not shutil.which("Rscript"):
        pytest.skip("needs R with brms")
    boost = 'if (dir.exists("/usr/include/boost")) rstan::rstan_options(boost_lib = "/usr/include")'
    Path("run.R").write_text(f"{boost}\n{code}")
    assert subprocess.run(["Rscript", "run.R"]).returncode == 0


@pytest.mark.skipif(not importlib.util.find_spec("stan"), reason="needs the stan extra")
def test_the_prior_in_stan():
    import stan

    draws = {"beta": 1 + 0.1 * torch.randn(4000, 3), "rho": (0.2 * torch.randn(4000)).tanh()}
    Reservoir.from_draws(draws).to_dataframe().to_csv("draws.csv", index=False)
    commands("exporting")
    (code,), data = blocks("docs/exporting.md", "stan"), json.loads(Path("prior.json").read_text())
    code = code.replace("#include prior.stan", Path("prior.stan").read_text())  # PyStan has none
    code = code.replace("vector[27]", f"vector[{len(data['flagtorch_numbers'])}]")
    fit = stan.build(code, data, random_seed=1).sample(num_chains=1)
    assert_moments(torch.tensor(fit["beta"].T), 1.0, 0.01, 300)


def test_the_prior_in_brms():
    names = ["b_Intercept", "b_floor", "sd_county__Intercept", "sigma"]
    pd.DataFrame(np.random.normal(1, 0.02, (4000, 4)), columns=names).to_csv(
        "draws.csv", index=False
    )
    commands("exporting", 1)
    before = """library(brms)
    d <- data.frame(log_radon = rnorm(12, 1.5), floor = 0:1, county = 1:3)
    """
    after = "stopifnot(abs(fixef(fit)[, 1] - 1) < 0.02)"
    in_r(before + blocks("docs/exporting.md", "r")[0] + after)
