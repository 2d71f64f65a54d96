"""The blocks that leave their model or files to the reader. They take minutes: `make manual`."""

import ast
import gzip
import importlib.util
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import Reservoir
from flagtorch.cli import clinics, demo
from flagtorch.federation import launch
from flagtorch.federation.folders import free_port
from tests.helpers import assert_moments, command, exact_groups, location_model, tensor
from tests.manual.pages import ROOT, blocks, run, shell
from tests.manual.test_pages import undocumented

LIBRARIES = {"flagtorch": flagtorch, "np": np, "torch": torch, "pyro": pyro, "dist": dist}
pytestmark = pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(page, number, **given):
    """With its last expression as `value`."""
    *lines, last = ast.parse(blocks(f"docs/{page}.md", "python")[number]).body
    scope = LIBRARIES | given
    if isinstance(last, ast.Expr):
        last = ast.parse(f"value = {ast.unparse(last)}").body[0]
    exec(ast.unparse(ast.Module([*lines, last], [])), scope)
    return scope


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
        **{"combining": 3, "embeddings": 1, "exporting": 6, "federation": 3, "files": 2},
        **{"continual": 4, "gpu": 2, "privacy": 2, "quantities": 1, "synthetic": 1},
        **{"labels": 2, "languages": 1, "locals": 3, "method": 1, "models": 1, "platforms": 1},
        **{"revising": 6, "trial": 5},
        **{"results": 1, "simulators": 2, "speed": 1, "tutorial": 7, "verdict": 1},
    }


def test_the_readme():
    install, example = blocks("README.md", "sh")
    assert "verdict: ok" in shell(install.splitlines()[-1]) + shell(example)
    assert Path("demo/clinics/report.html").exists()


@pytest.mark.parametrize("page", ["method", "embeddings"])
def test_graphs(page):
    data = {"y": torch.ones(6), "noise": 1.0}
    result = python(page, 0, prior=normals(x=[6]), model=location_model, data=data)["value"]
    assert_moments(result["x"], 0.5, 0.5, 300)
    assert not undocumented(result)


def test_synthetic_rows():
    import lightning

    data = {"y": torch.ones(6), "noise": 1.0}
    given = {"prior": normals(x=[6]), "model": location_model, "data": data}
    result = python("synthetic", 0, lightning=lightning, **given)["posterior"]
    assert_moments(result["x"], 0.5, 0.5, 1000)


def test_privacy():
    sites()
    assert command("fit", "model.py", "data.csv", "-o", "draws.safetensors") == 0
    assert "lower bound" in commands("privacy")
    data = {"y": torch.ones(6), "noise": 1.0}
    given = {"reservoir": flagtorch.fit(location_model, data), "model": location_model}
    assert python("privacy", 0, data=data, **given)["found"].share == 1


def test_quantities():
    def model(y):
        b = pyro.sample("b", dist.Normal(0, 1).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(b, 1).to_event(1), obs=y)

    given = {"prior": normals(b=[2]), "model": model, "data": {"y": tensor([0, 2])}}
    result = python("quantities", 0, **given)["posterior"]
    assert result.report.quantities["b[1] > b[0]"].mean == pytest.approx([0.8413], abs=0.025)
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


def test_a_plain_function():
    prior = Reservoir.from_draws({"rate": dist.Gamma(5.0, 1.0).sample((8000,))})
    result = python("models", 0, prior=prior, counts=np.array([3.0, 6.0]))["value"]
    assert_moments(result["rate"], 14 / 3, 14 / 9, 2000)


def test_prediction():
    def model(X, y):
        beta = pyro.sample("beta", dist.Normal(0, 1).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(X @ beta, 1.0).to_event(1), obs=y)

    scope = python("results", 0, result=normals(beta=[2]), model=model, X_new=torch.ones(3, 2))
    assert_moments(scope["simulated"], 0.0, 3.0, 700)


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
    both = python("labels", 0)["both"]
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
    assert python("locals", 0)["result"].local_draws["z"].shape == (50_000, 4)

    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.Normal(mu + z, 1.0), obs=y)

    def class_logits(mu, y):
        return -((y[:, None] - mu[:, None, None] - torch.arange(2)) ** 2) / 2

    y = tensor([0.5])
    given = {"prior": normals(mu=[]), "model": model, "data": {"y": y}, "y": y}
    result = python("locals", 1, class_logits=class_logits, **given)["value"]
    assert_moments(result["mu"], 0.0, 0.5 + 0.25**2, 2000)
    given = {"X": torch.ones(1, 1), "beta": torch.zeros(1), "y": torch.ones(1), "tau": tensor(1.0)}
    trace = pyro.poutine.trace(lambda: python("locals", 2, **given)).get_trace()
    assert float(trace.log_prob_sum().exp()) == pytest.approx(0.5)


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


def test_a_pymc_model():
    import pymc as pm

    with pm.Model(coords={"county": ["a", "b"]}):
        pm.Normal("level", pm.Normal("mean"), pm.HalfNormal("spread"), dims="county")
        idata = pm.sample_prior_predictive(4000, random_seed=0).prior
    given = {"counties": ["b", "c"], "county": np.array([0, 1]), "y": np.array([0.5, 1.0])}
    result = python("languages", 0, pm=pm, idata=idata, **given)["result"]
    assert result.coords["county"] == ["b", "c", "a"]


def test_the_prior_in_pyro_and_pymc():
    import pymc as pm

    draws = {"beta": 1 + 0.1 * torch.randn(4000, 2), "sigma": (0.1 * torch.randn(4000)).exp()}
    scope = python("exporting", 0, reservoir=Reservoir.from_draws(draws))
    X, y = torch.zeros(5, 2), torch.ones(5)
    trace = pyro.poutine.trace(scope["model"]).get_trace(X, y)
    assert trace.log_prob_sum().isfinite()
    idata = python("exporting", 1, pm=pm, prior=scope["prior"], X=X.numpy(), y=y.numpy())["idata"]
    assert float(idata.posterior["beta"].mean()) == pytest.approx(1, abs=0.02)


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


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R with brms")
def test_the_prior_in_brms():
    names = ["b_Intercept", "b_floor", "sd_county__Intercept", "sigma"]
    pd.DataFrame(np.random.normal(1, 0.02, (4000, 4)), columns=names).to_csv(
        "draws.csv", index=False
    )
    commands("exporting", 1)
    before = """library(brms)
    if (dir.exists("/usr/include/boost")) rstan::rstan_options(boost_lib = "/usr/include")
    d <- data.frame(log_radon = rnorm(12, 1.5), floor = 0:1, county = 1:3)
    """
    after = "stopifnot(abs(fixef(fit)[, 1] - 1) < 0.02)"
    Path("run.R").write_text(before + blocks("docs/exporting.md", "r")[0] + after)
    assert subprocess.run(["Rscript", "run.R"]).returncode == 0
