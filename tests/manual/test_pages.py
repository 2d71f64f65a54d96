"""The manual's Python, run as a reader would."""

import re
from pathlib import Path

import pytest
import torch

import flagtorch
from tests.helpers import assert_moments

ROOT = Path(__file__).parents[1]


def run(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    exec("\n".join(blocks), scope := {})
    return scope


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run("README.md")
    both = scope["both"]
    assert both.report.verdict == "ok" and both.names == ("beta",)
    beta = both["beta"].numpy()
    assert (abs(beta.mean(0) - scope["effects"]) < 3 * beta.std(0)).all()


def test_combining(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run("docs/combining.md")
    rows = torch.cat([site["y"] for site in scope["sites"].values()])
    for result in (scope["whole"], scope["again"]):
        assert_moments(result["mean"], rows.sum() / (len(rows) + 1), 1 / (len(rows) + 1), 1500)


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(flagtorch.VerdictWarning, match="the prior and the data conflict") as heard:
        scope = run("docs/tutorial.md")
    assert sum(issubclass(each.category, flagtorch.FlagtorchWarning) for each in heard) == 1
    assert [stage.verdict for stage in scope["both"].history] == ["ok", "ok"]
    assert {"posterior.png", "path.png", "report.html"} <= {p.name for p in tmp_path.iterdir()}
