import io
import json
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd
import pytest
import torch

import flagtorch
from experiments import cases, datasets
from flagtorch import Reservoir
from flagtorch.cli.demo import write_template
from flagtorch.federation.folders import free_port
from tests.helpers import assert_moments, command, worth, write_heart


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_template(tmp_path, 0)
    monkeypatch.chdir(tmp_path)
    Reservoir.from_draws({"beta": torch.randn(3000, 3)}).save("prior.safetensors")
    return tmp_path


@pytest.mark.slow
def test_demo_and_its_template(tmp_path, capsys, monkeypatch):
    assert command("demo", tmp_path) == 0
    printed = capsys.readouterr().out
    assert float(printed.split("pooled fit: ")[1].split()[0]) < 0.06
    assert (tmp_path / "clinics" / "last_year.csv").exists()
    monkeypatch.chdir(tmp_path)
    for line in printed.splitlines()[-3:]:
        assert command(*line.split()[1:]) == 0
    (tmp_path / "model.py").write_text("# mine")
    assert command("demo", tmp_path) == 1 and (tmp_path / "model.py").read_text() == "# mine"


@pytest.mark.slow
def test_heart_study_as_four_commands(shared, tmp_path, monkeypatch):
    write_heart(shared, tmp_path)
    monkeypatch.chdir(tmp_path)
    previous = []
    for name in datasets.HOSPITALS:
        words = ["update", *previous] if previous else ["fit"]
        words += ["model.py:model", f"{name}.csv", "--holder", name, "-o", f"{name}.safetensors"]
        assert command(*words, "--seed", 0) == 0
        previous = words[-1:]
    result = Reservoir.load(tmp_path / previous[0])
    assert flagtorch.marginal_w1(result, cases.build("heart", shared).truth) < 0.06
    assert result.report.verdict == "ok"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("prior.safetensors model.py:nothing east.csv", "has no 'nothing'"),
        ("prior.safetensors absent.py east.csv", "Cannot read absent.py"),
        ("absent.safetensors model.py east.csv", "Cannot read absent.safetensors"),
        ("prior.safetensors model.py east.csv --columns X=age,dose", "shape (3,) in the reservoir"),
        ("prior.safetensors model.py east.csv --device cuda:99", "not available"),
        ("prior.safetensors model.py east.csv --kernel ordinary", "needs --bandwidth"),
        ("prior.safetensors model.py east.csv --rename beta", "NAME=VALUE"),
        ("prior.safetensors model.py east.csv -o prior.safetensors", "also an input"),
    ],
)
def test_errors_touch_no_output(folder, capsys, words, message):
    (folder / "out").write_text("old")
    assert command("update", "-o", "out", *words.split()) == 1
    printed = capsys.readouterr().err
    assert message in printed and "Traceback" not in printed
    assert (folder / "out").read_text() == "old"


def test_columns_in_another_order_are_refused(folder, capsys):
    assert command("fit", "model.py", "north.csv", "-o", "one", "--num-draws", 1000) == 0
    assert (
        command(
            "update", "one", "model.py", "east.csv", "-o", "two", "--columns", "X=dose,age,smoker"
        )
        == 1
    )
    assert "another order" in capsys.readouterr().err


def test_the_papers_options_and_strict(folder, capsys):
    pd.DataFrame(0.2 * torch.randn(60, 3) + 3, columns=["b[1]", "b[2]", "b[3]"]).to_csv("few.csv")
    words = "few.csv model.py east.csv -o out --rename b=beta --num-draws 1000 --kernel shrinkage"
    words += " --bandwidth 0.3 --refresh 0.2 --warmup 5 --neighbors 4 --embedding pca:2 --strict"
    assert command("update", *words.split()) == 4
    assert "verdict: unreliable" in capsys.readouterr().out
    assert command("summary", "out", "--json") == 0
    settings = json.loads(capsys.readouterr().out)["history"][0]["settings"]
    assert (settings["sampler"], settings["bandwidth"], settings["neighbors"]) == ("graph", 0.3, 4)


@pytest.mark.slow
def test_importing_loads_nothing_heavy():
    code = (
        "import sys, flagtorch.cli; flagtorch.cli.build_parser();"
        "assert 'torch' not in sys.modules;"
        "flagtorch.update; flagtorch.read_draws;"
        "assert not {'lightning', 'flwr', 'arviz', 'matplotlib', 'faiss'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_public_name_exists():
    assert all(getattr(flagtorch, name) for name in flagtorch.__all__)


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text(relayed, tmp_path, capsys):
    hostile = "<script>alert(1)</script> $\\frac$ \x1b[2J"
    last = replace(relayed.report, holder=hostile, verdict="doubtful", reasons=(hostile,))
    named = replace(relayed, history=(relayed.history[0], last)).rename({"x": hostile})
    named.save(tmp_path / "r")
    assert command("report", tmp_path / "r", "-o", tmp_path / "r.html", "--title", hostile) == 0
    page, card = Tags((tmp_path / "r.html").read_text()), Tags(named._repr_html_())
    assert "script" not in page.tags | card.tags and hostile in page.text and hostile in card.text
    assert len(page.sources) == 2 and all(source.startswith("data:") for source in page.sources)
    order = [
        page.text.index(title) for title in ("Verdict: doubtful", "Summary", "Path over", "History")
    ]
    assert order == sorted(order)
    assert command("summary", tmp_path / "r") == 0 and "\x1b" not in capsys.readouterr().out


@pytest.mark.slow
def test_two_processes_give_the_same_posterior(folder):
    words = [
        "update",
        "prior.safetensors",
        "model.py",
        "south.csv",
        "--seed",
        "1",
        "--num-draws",
        "3000",
        "-o",
    ]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    torchrun += ["--master-addr", "127.0.0.1", "--master-port", str(free_port())]
    subprocess.run([*torchrun, "-m", "flagtorch", *words, "two"], check=True, timeout=200)
    assert command(*words, "one") == 0
    one, two = Reservoir.load("one"), Reservoir.load("two")
    assert_moments(two["beta"], one["beta"].mean(0), one["beta"].var(0), worth(one.report) / 2)


def test_output_that_lacks_a_labels_letters(tmp_path, monkeypatch):
    """As a pipe or a file has it on Windows."""
    flagtorch.Reservoir.from_draws({"θ": torch.randn(100)}).save(tmp_path / "a.safetensors")
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert command("summary", tmp_path / "a.safetensors") == 0
    out.seek(0)
    assert "\\u03b8" in out.read()
