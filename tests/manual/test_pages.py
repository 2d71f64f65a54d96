"""The pages that run as they stand. `make manual` runs the others' blocks."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

import flagtorch
from flagtorch.cli import clinics
from tests.helpers import assert_moments, command, tensor
from tests.manual.pages import ROOT, blocks, run


def undocumented(*results):
    known = set(re.findall(r"`(\w+)`", (ROOT / "docs/keys.md").read_text("utf-8")))
    stages = [stage for result in results for stage in result.history]
    return {key for stage in stages for key in (*stage.checks, *stage.settings)} - known


def test_every_link_leads_somewhere():
    def anchors(path):
        titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                name,
                anchor,
            )


def test_the_readmes_first_screen(tmp_path, monkeypatch):
    """Against the exact posterior of both years, which the update never sees together."""
    for name, text in clinics.contents(0).items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    for line in blocks("README.md", "sh")[1].splitlines()[1:]:
        assert command(*line.split()[1:]) == 0
    both = flagtorch.Reservoir.load("both.safetensors")
    assert both.report.verdict == "ok" and both.report.groups["clinic"]["new"] == [
        "harbour",
        "hill",
    ]
    assert not undocumented(both)

    noise, levels = clinics.NOISE / clinics.ROWS**0.5, clinics.LEVELS
    before = np.random.default_rng(0).normal([levels[name] for name in clinics.LAST_YEAR], noise)
    now = pd.read_csv("this_year.csv").groupby("clinic").days.mean()
    names, y = np.array([*clinics.LAST_YEAR, *now.index]), tensor([*before, *now])
    spread, same = (
        (torch.arange(2000.0).double() + 0.5) / 200,
        torch.tensor(names == names[:, None]),
    )
    covariance = 100 + spread[:, None, None] ** 2 * same + noise**2 * torch.eye(len(y))
    logs = torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y) - spread**2 / 8
    mean = logs.softmax(0) @ spread
    assert_moments(both["spread"], mean, logs.softmax(0) @ (spread - mean) ** 2, 4000)


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run("README.md")
    both = scope["both"]
    assert both.report.verdict == "ok" and both.names == ("beta",)
    beta = both["beta"].numpy()
    assert (abs(beta.mean(0) - scope["effects"]) < 3 * beta.std(0)).all()


@pytest.mark.slow
def test_combining(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run("docs/combining.md")
    rows = torch.cat([site["y"] for site in scope["sites"].values()])
    for result in (scope["whole"], scope["again"]):
        assert_moments(result["mean"], rows.sum() / (len(rows) + 1), 1 / (len(rows) + 1), 1500)
    assert not undocumented(scope["again"], *scope["cavities"].values())


@pytest.mark.slow
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(flagtorch.VerdictWarning, match="the prior and the data conflict") as heard:
        scope = run("docs/tutorial.md")
    assert sum(issubclass(each.category, flagtorch.FlagtorchWarning) for each in heard) == 1
    assert [stage.verdict for stage in scope["both"].history] == ["ok", "ok"]
    assert {"posterior.png", "path.png", "report.html"} <= {p.name for p in tmp_path.iterdir()}


@pytest.mark.slow
def test_the_trial(tmp_path, monkeypatch):
    """The spread is a grid's, and the worth is RBesT's."""
    monkeypatch.chdir(tmp_path)
    scope = run("docs/trial.md")
    assert_moments(scope["population"]["tau"], 0.379, 0.211**2, 5000)
    assert float(scope["worth"]) == pytest.approx(38, abs=4)
    assert scope["result"].report.verdict == "ok"
    for result in (scope["result"], scope["cautious"]):
        assert result.report.quantities["benefit"].mean[0] > 0.95


@pytest.mark.slow
def test_the_series(tmp_path, monkeypatch):
    """Against Kalman filters on a grid of the two scales."""
    monkeypatch.chdir(tmp_path)
    scope = run("docs/series.md")
    z = torch.cartesian_prod(*[torch.linspace(-5, 5, 120).double()] * 2)
    step, noise = (tensor([-1, -0.5]) + z / 2).exp().T
    mean, variance, logs = 0 * step, 9.0, -z.square().sum(1) / 2
    for y in scope["series"]:
        variance = variance + step**2
        total = variance + noise**2
        logs = logs - ((y - mean) ** 2 / total + total.log()) / 2
        mean, variance = mean + variance / total * (y - mean), variance * noise**2 / total
    weights, last = logs.softmax(0), scope["prior"]
    assert last.names == ("step", "noise", "before") and last.report.verdict == "ok"
    for draws, own, spread in (
        (last["step"], step, 0),
        (last["noise"], noise, 0),
        (last["before"], mean, variance),
        (scope["forecast"], mean, variance + 4 * step**2 + noise**2),
    ):
        centre = weights @ own
        assert_moments(draws, centre, weights @ (spread + (own - centre) ** 2), 2000)
