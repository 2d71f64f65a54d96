"""Each study at its quick size."""

import json
from functools import partialmethod
from types import SimpleNamespace

import pytest
import torch

import flagtorch
from experiments import (
    accuracy,
    combining,
    datasets,
    embedding_benchmark,
    globem,
    gpu,
    gpu_speed,
    imported,
    labels,
    opioid,
    privacy,
    revising,
    simulators,
    speed,
    theorems,
    verdicts,
)
from experiments.globem_model import pooled_chains, quadrature_model
from experiments.simulator_cases import Case


def quick(module, out, *flags):
    module.main(["--quick", "--out", str(out), *flags])
    return json.loads((out / "results.json").read_text())


def test_theorems(tmp_path):
    results = quick(theorems, tmp_path)
    assert results["detailed balance"]["largest standardised imbalance"] < 4.5
    assert results["consistency"][1] < results["consistency"][0] / 2
    assert all(map(int.__le__, results["mixing"]["measured"], results["mixing"]["bound"]))


@pytest.mark.slow
def test_privacy(tmp_path):
    assert quick(privacy, tmp_path)["exposure ('regression', 4, 0)"] >= 0.5


@pytest.mark.slow
def test_combining(tmp_path):
    row = quick(combining, tmp_path, "--parts", "accuracy")["curved False 0"]
    assert row["combine"] < row["consensus"] / 2


@pytest.mark.slow
def test_the_gpu_part_tells_a_sound_device_from_a_faulty_one(capsys, monkeypatch):
    gpu.report(args := SimpleNamespace(device="cpu", seed=0, quick=True), required=True)
    assert "True | True" in capsys.readouterr().out

    def noisy(seed, device):
        return flagtorch.Reservoir.from_draws({"x": torch.randn(500)})

    monkeypatch.setattr(gpu, "cases", lambda quick: {"unseeded": noisy})
    with pytest.raises(SystemExit, match="fails on: unseeded"):
        gpu.report(args, required=True)


@pytest.mark.slow
def test_the_speed_tables_are_made_on_a_gpu_path(shared, tmp_path, capsys, on_gpu_path):
    gpu_speed.report(SimpleNamespace(device="cpu", seed=0, quick=True, data=shared), peers=())
    assert "| 1 | " in capsys.readouterr().out  # the paper's step was captured
    row = quick(speed, tmp_path, "--parts", "fits")["fit eight_schools"]
    assert row[-1] == "ok" and row[-2] < 0.06  # 2,000 draws leave an error of about 0.03


@pytest.mark.slow
def test_opioid(tmp_path):
    run = quick(opioid, tmp_path)["d=2 #0"]
    assert run["graph"]["w2"] < 4 * run["floor"]["w2"]
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "contours.png",
        "mixing-2.png",
        "step-time.png",
    }


@pytest.mark.slow
def test_globem_resumes(shared, tmp_path, monkeypatch):
    advance, stages = globem.Study.advance, []

    def interrupted(self, prior, name, *args, **options):
        stages.append(name)
        if len(stages) == 3:
            raise KeyboardInterrupt
        return advance(self, prior, name, *args, **options)

    monkeypatch.setattr(globem.Study, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        quick(globem, tmp_path, "--methods", "paper")
    results = quick(globem, tmp_path, "--methods", "paper")
    assert stages[3] == stages[2]
    assert results["paper 3"]["marginal"] < 0.25
    assert results["local intercept"]["local against quadrature"] < 0.1
    assert (tmp_path / "evolution.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_all_forty_globem_participants(shared):
    holders = datasets.globem(shared)
    assert len(holders) == 40 and sum(h["y"].sum() for h in holders.values()) == 51
    (name, data), *rest = holders.items()
    result = flagtorch.fit(quadrature_model, data, holder=name, num_draws=8000, seed=0)
    for name, data in rest:
        result = flagtorch.update(
            result, quadrature_model, data, holder=name, num_draws=8000, seed=0
        )
    # One Gaussian misses by 0.07, and 40 stages of 8,000 draws add about as much again.
    assert (
        flagtorch.marginal_w1(
            result.matrix(), pooled_chains(list(holders.values()), 8000, 0).flatten(0, 1)
        )
        < 0.2
    )


@pytest.mark.slow
def test_labels(tmp_path):
    assert quick(labels, tmp_path)["in_library 0"][0] < 0.15  # four stages of 1,000 draws


@pytest.mark.slow
def test_imported_draws(shared, tmp_path):
    row = quick(imported, tmp_path)["two_modes auto 0"]
    assert row["prior"] == "log density" and row["error"] < 0.03  # 0.05 without the densities


@pytest.mark.slow
def test_benchmarks_run(shared, tmp_path):
    assert (
        quick(accuracy, tmp_path / "a", "--methods", "auto", "marginals", "resampling")[
            "eight_schools auto 0"
        ]["error"]
        < 0.2
    )
    assert quick(verdicts, tmp_path / "v")["problem 0"]["verdict"] != "refused"
    assert len(quick(embedding_benchmark, tmp_path / "e")["curved, d = 100"]) == 8
    found = quick(speed, tmp_path / "s", "--parts", "likelihood", "checks")
    assert len(found["likelihood"]) == 5
    assert 0 < found["checks"][0][1] < found["checks"][0][2]


def test_revising(tmp_path):
    rows = [row for key, row in quick(revising, tmp_path).items() if key.startswith("problem")]
    assert len(rows) == 2 and all(row["error"] < 0.25 or row["verdict"] != "ok" for row in rows)


def test_simulators(tmp_path, monkeypatch):
    monkeypatch.setattr(simulators, "SEEDS", 1)
    monkeypatch.setattr(Case, "reference", partialmethod(Case.reference, 4000, 4))
    row = quick(simulators, tmp_path, "--parts", "accuracy")["accuracy epidemic, d = 2"]
    assert row[2] < 0.08 < row[-1]  # the reference's own noise is about 0.03
