"""What earlier stages leave: it survives every export, adds up, and fades with later data."""

import warnings

import pandas as pd
import pytest
import torch

import flagtorch
from experiments import problems, verdicts
from flagtorch import FlagtorchError, FlagtorchWarning, Reservoir, VerdictWarning, read_draws
from flagtorch.formats.export import export
from tests.helpers import location_model, tensor


def through_file(name):
    def route(reservoir, folder):
        export(reservoir, folder / name)
        return folder / name

    return route


def through_pandas(reservoir, folder):
    export(reservoir, folder / "a.csv")
    pd.read_csv(folder / "a.csv").iloc[::2].to_csv(folder / "b.csv", index=False)
    return folder / "b.csv"


ROUTES = {
    "netcdf": through_file("a.nc"),
    "csv": through_file("a.csv"),
    "csv, thinned in pandas": through_pandas,
    "arviz": lambda reservoir, folder: reservoir.to_arviz(),
    "data frame": lambda reservoir, folder: reservoir.to_dataframe(),
}


def update(prior, noise, **options):
    data = {"y": prior["x"].mean(0), "noise": noise}
    return flagtorch.update(prior, location_model, data, seed=0, **options)


@pytest.mark.parametrize("route", ROUTES)
def test_an_export_keeps_the_verdict_and_the_holders(spoilt, route, tmp_path):
    back = read_draws(ROUTES[route](spoilt, tmp_path))
    assert back.labels == spoilt.labels
    stages = [[(s.holder, s.verdict) for s in each.history] for each in (back, spoilt)]
    assert stages[0] == stages[1]
    assert back.report.estimated_error == pytest.approx(spoilt.report.estimated_error)
    with pytest.raises(FlagtorchError, match="already"):
        update(back, 3.0, holder="a")
    with pytest.warns(VerdictWarning, match="Inherited from stage 2"):
        assert update(back, 3.0).report.verdict == "unreliable"


def test_other_tools_read_the_csv(spoilt, tmp_path):
    export(spoilt, tmp_path / "a.csv")
    frame = pd.read_csv(tmp_path / "a.csv", comment="#")
    assert len(frame) == len(spoilt) and all(map(pd.api.types.is_numeric_dtype, frame.dtypes))
    assert frame["x[1]"].mean() == pytest.approx(float(spoilt["x"][:, 1].mean()))


def test_a_heading_that_r_has_rewritten_keeps_the_verdict(spoilt, tmp_path):
    export(spoilt, tmp_path / "a.csv")
    frame = pd.read_csv(tmp_path / "a.csv")
    frame.columns = [*frame.columns[:-1], frame.columns.str.replace(r"\W", ".", regex=True)[-1]]
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(FlagtorchWarning, match="lost its holders"):
        assert read_draws(tmp_path / "a.csv").report.verdict == "unreliable"


def test_a_damaged_history_is_refused(spoilt):
    frame = spoilt.to_dataframe()
    frame.attrs["flagtorch"] = frame.attrs["flagtorch"][:-20]
    with pytest.raises(FlagtorchError, match="damaged history"):
        read_draws(frame)


def test_errors_that_add_up_become_unreliable():
    result, found = Reservoir.from_draws({"x": torch.randn(170, 2)}), []
    with warnings.catch_warnings(action="ignore", category=VerdictWarning):
        while "unreliable" not in found and len(found) < 20:
            data = {"y": tensor([0, 0]), "noise": 30.0}
            seed = len(found)
            result = flagtorch.update(result, location_model, data, num_draws=170, seed=seed)
            found.append(result.report.verdict)
    assert found[0] == "doubtful" and found[-1] == "unreliable"
    assert result.report.own_verdict == "doubtful" and "add up" in result.report.reasons[0]


def test_a_doubt_fades_as_later_data_take_over():
    with pytest.warns(VerdictWarning, match="Too few draws"):
        first = update(Reservoir.from_draws({"x": torch.randn(120, 2)}), 3.0, num_draws=4000)
    with pytest.warns(VerdictWarning, match="Inherited from stage 1"):
        weak = update(first, 10.0)
    strong = update(first, 0.05)
    assert weak.report.estimated_error == pytest.approx(first.report.estimated_error, rel=0.2)
    assert strong.report.verdict == "ok" and strong.report.estimated_error < 0.04
    assert strong.report.settings["faded"] == "stage 1 was doubtful"
    assert strong.history[0].verdict == "doubtful"
    y, variance = first["x"].mean(0), 1 / (1 + 3.0**-2 + 0.05**-2)
    exact = y * variance / 0.05**2 + variance**0.5 * torch.randn(50_000, 2)
    assert flagtorch.marginal_w1(strong, exact) < 0.05


@pytest.mark.usefixtures("doubles")
def test_a_made_up_tail_counts_for_more_as_a_relay_moves_into_it():
    """Regions spill 0.4% of the first posterior off a ridge. Two more holders make that a fifth."""
    problem = problems.generate(41, 5)
    verdicts.reported(problem)
    with warnings.catch_warnings(action="ignore", category=VerdictWarning):
        result = verdicts.relayed(problem, problem.old(problem.count), seed=4)
    error = flagtorch.marginal_w1(result, problem.truth["x"])
    assert error < 0.1 or result.report.verdict != "ok"
