"""The digits of a summary, and what a holder's own model and rows add to the report."""

import re

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import flagtorch
from flagtorch import FlagtorchError, Reservoir
from flagtorch.cli import demo
from flagtorch.reporting import page, predictive
from flagtorch.reservoir import digits
from tests.helpers import command, tensor, write_groups

NAMED = {"<gap>": lambda d: d["x"][:, 1] - d["x"][:, 0], "positive": lambda d: d["x"] > 0}


def model(y):
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    pyro.deterministic("total", x.sum())
    with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=y > -99):
        pyro.sample("y", dist.Normal(x[1], 1.0), obs=y)


def cells(text, name):
    row = re.search(rf">{re.escape(name)}</td>(.*?)</tr>", text)[1]
    return re.findall(r">([^<>]+)</td>", row)


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e9, 1e9), st.integers(-5, 8))
def test_printed_quantiles_keep_their_distances(middle, power):
    figures = [middle, 10.0**power, middle - 10.0**power, middle, middle + 10.0**power]
    printed = [float(text) for text in digits.marginal(figures)]
    assert printed == pytest.approx(figures, abs=0.06 * 10.0**power, rel=0)


def test_every_view_tells_the_quantiles_apart(tmp_path, capsys):
    noise = np.random.default_rng(0).normal(size=4000)
    draws = Reservoir.from_draws(
        {"epoch": 2451545 + 1e-5 * noise, "tiny": 1e-9 * noise, "b": noise}
    )
    draws.save(tmp_path / "r")
    assert command("summary", tmp_path / "r") == 0
    flagtorch.write_report(draws, tmp_path / "page.html")
    table, printed = draws.summary(), capsys.readouterr().out
    pages = (tmp_path / "page.html").read_text(), draws._repr_html_(), table._repr_html_()
    for text in (printed, str(table), table.to_string(), *pages):
        words = re.sub(r"<[^>]*>", " ", text).split()
        for name, spread in (("epoch", 1e-5), ("tiny", 1e-9)):
            low, _, high = map(float, words[words.index(name) + 3 :][:3])
            assert (high - low) / spread == pytest.approx(3.29, abs=0.2)
    assert table.loc["b", "mean"] == pytest.approx(noise.mean(), rel=1e-9)
    assert type(table[["mean"]]) is pd.DataFrame
    table["note"] = "edited"
    assert "edited" in str(table)


def test_the_page_lists_the_stages_quantities(standard, tmp_path):
    result = flagtorch.update(standard, model, {"y": tensor([2])}, quantities=NAMED, seed=0)
    flagtorch.write_report(result, path := tmp_path / "page.html")
    *figures, error = cells(text := path.read_text(), "&lt;gap&gt;")
    sd = 1.5**0.5
    assert list(map(float, figures)) == pytest.approx(
        [1, sd, 1 - 1.645 * sd, 1, 1 + 1.645 * sd], abs=0.1
    )
    assert error == f"{result.report.quantities['<gap>'].error:.3f} sd"
    assert float(cells(text, "positive[1]")[0].split()[1]) == pytest.approx(0.921, abs=0.02)
    assert ">total<" not in text and "predictive check" not in text
    flagtorch.write_report(result, path, quantities={})
    assert "gap" not in re.sub(r"base64,[^\"]*", "", path.read_text())


def test_quantities_of_weighted_draws_count_the_weights(tmp_path):
    x = torch.randn(20_000, 2).double()
    draws = Reservoir.from_draws({"x": x}, weights=(x[:, 1] / 2).exp())
    with pytest.warns(flagtorch.FlagtorchWarning, match="resampled"):
        flagtorch.write_report(draws, tmp_path / "page.html", quantities=NAMED, seed=0)
    row = cells((tmp_path / "page.html").read_text(), "&lt;gap&gt;")
    assert float(row[0]) == pytest.approx(0.5, abs=0.06) and row[-1] == "not checked"


def test_the_predictive_check_has_the_right_band(standard, tmp_path, monkeypatch):
    """The draws are standard normal, so one simulated value is Normal(0, 2)."""
    seen, data = {}, {"y": tensor([0.5, -99, 1.5])}

    def plot(sites):
        seen.update(sites)
        return predictive.plot_predictive_check(sites)

    monkeypatch.setattr(page, "plot_predictive_check", plot)
    named = {"twice": lambda draws: 2 * draws["total"]}
    flagtorch.write_report(standard, tmp_path / "p", model=model, data=data, quantities=named)
    observed, simulated = seen["y"]
    assert list(observed) == [0.5, 1.5] and simulated.var(0) == pytest.approx([2, 2], abs=0.35)
    text = (tmp_path / "p").read_text()
    assert "own outcomes" in text and float(cells(text, "twice")[1]) == pytest.approx(8**0.5, 0.06)
    with pytest.raises(FlagtorchError, match="needs the model"):
        flagtorch.write_report(standard, tmp_path / "p", data=data)


def test_the_band_of_counts_is_binomial():
    simulated = np.random.default_rng(0).binomial(1, 0.3, (4000, 100))
    axis = predictive.plot_predictive_check({"y": (np.arange(100) < 40, simulated)}).axes[0]
    ones = axis.patches[1]
    assert (ones.get_y(), ones.get_y() + ones.get_height()) == pytest.approx((23, 38), abs=1)
    assert list(axis.lines[0].get_ydata()) == [60, 40]


def test_the_band_of_a_distribution_function_is_binomial():
    simulated = np.random.default_rng(0).normal(size=(2000, 100))
    axis = predictive.plot_predictive_check({"y": (simulated[0], simulated)}).axes[0]
    corners = axis.collections[0].get_paths()[0].vertices
    middle = corners[np.abs(corners[:, 0]).argsort()[:2], 1]
    assert sorted(middle) == pytest.approx([0.42, 0.58], abs=0.02)


def test_a_stage_writes_the_page_while_it_has_its_local_variables(tmp_path, capsys):
    demo.write_template(tmp_path, 0)
    file, rows, out = tmp_path / "model.py", tmp_path / "north.csv", tmp_path / "page.html"
    named = 'QUANTITIES = {"m": lambda d: d["beta"][:, :, None] + d["intercept"][:, None, None]}'
    file.write_text(f"{file.read_text()}\n{named}\n")
    words = ["fit", file, rows, "--num-draws", 2000, "-o", tmp_path / "r"]
    assert command(*words, "--report", out) == 0
    assert (
        cells(out.read_text(), "m[2,0]")[-1].endswith(" sd") and "own outcomes" in out.read_text()
    )
    assert command(*words, "--report", rows) == 1
    assert command("report", tmp_path / "r", "--model", file, "--data", rows, "-o", out) == 1
    assert "--report to fit or update" in capsys.readouterr().err


def test_the_command_adds_both(tmp_path):
    write_groups(tmp_path, rows={"north": 0.5, "south": 1.5})
    file, rows, out = tmp_path / "model.py", tmp_path / "rows.csv", tmp_path / "page.html"
    file.write_text(file.read_text() + '\nQUANTITIES = {"first": lambda d: d["a"][:, 0]}\n')
    assert command("fit", file, rows, "--num-draws", 800, "-o", tmp_path / "r") == 0
    words, north = ["report", tmp_path / "r", "-o", out], Reservoir.load(tmp_path / "r")["a"][:, 0]
    for more in (["--model", file], ["--model", file, "--data", rows]):
        assert command(*words, *more) == 0
        mean = float(cells(out.read_text(), "first")[0])
        assert mean == pytest.approx(float(north.mean()), abs=1e-3)
        assert ("predictive check" in out.read_text()) == (rows in more)
    assert command(*words, "--data", rows) == 1
    assert command("report", tmp_path / "r", "--model", file, "--data", rows, "-o", rows) == 1
