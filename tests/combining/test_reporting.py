"""Each part's conflict and absence, the page, and the command."""

import inspect
from dataclasses import replace

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import flagtorch
from flagtorch import Reservoir
from flagtorch.combining import steps
from flagtorch.combining.record import as_part
from flagtorch.combining.settings import CombiningSettings
from flagtorch.reservoir.lineage import main_line, parts_of
from tests.combining.conftest import SIZE, YS, exact, normal_prior
from tests.helpers import assert_moments, command, write_sites


def test_weight_and_conflict(combined):
    for place, stage in enumerate(combined.history[:3]):
        mean, variance = exact(YS[:place] + YS[place + 1 :], 1.0)
        deleted = ((torch.tensor(YS[place]) - mean).square() / (1 + variance)).sum()
        assert stage.as_part["conflict"] == pytest.approx(float(deleted), abs=0.25)
        assert stage.as_part["freedom"] == 2
        assert stage.as_part["weight"] == pytest.approx(1 / 4, abs=0.03)


@pytest.mark.parametrize("way", ["reweighting", "chains", "first order"])
def test_each_part_left_out(parts, combined, way):
    if way != "reweighting":
        reruns = 8 * (way == "chains")
        settings = CombiningSettings(removal_share=1.0, first_order_share=0.9, most_reruns=reruns)
        options = {"num_draws": 4000, "seed": 0, "settings": settings}
        with steps._combined(parts, normal_prior, None, None, None, **options) as combination:
            combined = combination.result()
    stage, (mean, variance) = combined.history[1], exact([YS[0], YS[2]], 1.0)
    assert stage.as_part["left_out_by"] == way
    found = torch.tensor([row[:2] for row in stage.left_out.values()])
    # Without the part the means move by 0.17 and 0.24, and the deviations by 0.08.
    assert found[:, 0].tolist() == pytest.approx(mean.tolist(), abs=0.07)
    assert found[:, 1].tolist() == pytest.approx(variance.sqrt().tolist(), abs=0.045)


def test_the_command_and_its_page(parts, tmp_path, capsys):
    lines = "import pyro\nimport pyro.distributions as dist\n" + inspect.getsource(normal_prior)
    (tmp_path / "model.py").write_text(lines)
    paths = [tmp_path / f"{name}.csv" for name in parts]
    for path, part in zip(paths, parts.values(), strict=True):
        pd.DataFrame(part["x"].numpy(), columns=["x.1", "x.2"]).assign(y_rep=1).to_csv(
            path, index=False
        )
    model, out = f"{tmp_path / 'model.py'}:normal_prior", tmp_path / "all.safetensors"
    words = ["combine", f"<b>$a$={paths[0]}", *paths[1:], "--model", model, "--num-draws", 3000]
    assert command(*words, "-o", paths[1]) == 1 and "also an input" in capsys.readouterr().err
    assert command(*words, "-o", out, "--seed", 0, "--strict") == 0
    assert "combining <b>$a$, b, c" in capsys.readouterr().out
    assert_moments(Reservoir.load(out)["x"], *exact(YS, 1.0), SIZE)
    assert command("report", out, "-o", tmp_path / "page.html") == 0
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;$a$" in page and "<b>$a$" not in page
    assert "With each part left out" in page and "Path over the holders" not in page
    ticks = flagtorch.plot_forest(Reservoir.load(out), left_out=True).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks][1:] == ["without b", "without c", "all parts"]


def test_a_second_round_by_files(tmp_path):
    write_sites(tmp_path, {"a": 0.5, "b": 1.5})
    model, few = tmp_path / "model.py", ["--num-draws", 2000, "--seed"]
    first, second = ([tmp_path / f"{n}{r}.safetensors" for n in "ab"] for r in (1, 2))
    for seed, (name, out) in enumerate(zip("ab", first, strict=True)):
        assert command("fit", model, tmp_path / f"{name}.csv", "-o", out, *few, seed) == 0
    words, folder = (
        ["--model", model, "-o", tmp_path / "all.safetensors", *few, 0],
        tmp_path / "out",
    )
    assert command("combine", *first, *words, "--write-cavities", folder) == 0
    assert command("combine", *first, *words, "--cavities", folder) == 1
    for seed, (name, out) in enumerate(zip("ab", second, strict=True)):
        cavity = folder / f"{name}1.safetensors"
        assert (
            command("update", cavity, model, tmp_path / f"{name}.csv", "-o", out, *few, seed) == 0
        )
    assert command("combine", *second, *words) == 1
    assert command("combine", *second, *words, "--cavities", folder) == 0
    assert_moments(Reservoir.load(tmp_path / "all.safetensors")["x"], 2 / 3, 1 / 3, 500)


@given(st.recursive(st.integers(1, 3), lambda inner: st.lists(inner, min_size=1, max_size=3)))
def test_a_history_gives_back_its_parts(combined, tree):
    """A number is a relay of so many stages, and a list a combination."""
    plain = replace(combined.report, parts=0)

    def stages(tree):
        if isinstance(tree, int):
            return [plain] * tree
        parts = [as_part(stages(part), {}, {}) for part in tree]
        return [*(stage for part in parts for stage in part), replace(plain, parts=len(tree))]

    history = stages(tree)
    lengths = [] if isinstance(tree, int) else [len(stages(part)) for part in tree]
    assert list(map(len, parts_of(history))) == lengths
    assert len(main_line([*history, plain])) == 1 + (1 if lengths else tree)
