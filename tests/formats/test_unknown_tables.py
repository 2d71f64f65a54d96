"""A table of no known tool is looked at before it is taken for draws."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flagtorch import FlagtorchError, Reservoir, read_draws
from tests.helpers import command

RNG = np.random.default_rng(0)
Z, COUNT = RNG.normal(size=(600, 3)), np.arange(600)
DRAWS = pd.DataFrame({"a": 5 + Z[:, 0], "b": Z[:, 0] + Z[:, 1], "s": np.exp(Z[:, 2] / 4)})
LOGS = -(Z**2).sum(1) / 2 - 80


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(source, **options):
    """The draws, and the notices but for those of convergence."""
    if isinstance(source, pd.DataFrame):
        source = source.to_csv(index=False)
    Path("table.csv").write_text(source)
    with warnings.catch_warnings(record=True, action="always") as heard:
        found = read_draws("table.csv", **options)
    return found, [text for each in heard if "imported chains" not in (text := str(each.message))]


def are_the_draws(found):
    return found.names == ("a", "b", "s") and np.allclose(found.matrix(), DRAWS)


@given(st.integers(0, 10**6), st.sampled_from([30, 200, 2000]), st.integers(1, 12))
def test_draws_of_any_shape_get_no_notice(tmp_path_factory, seed, count, width):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(count, width))
    for row in range(1, count):
        z[row] = 0.6 * z[row - 1] + 0.8 * z[row]
    shapes = [
        lambda x: 100 + x,
        lambda x: np.exp(x / 2),
        lambda x: 1.0 * (x > 0),
        lambda x: np.round(2 * x),
        lambda x: x * (x > 0),
        lambda x: x + z[:, 0] ** 2,
        lambda x: x * np.exp(z[:, 0] / 2),
    ]
    frame = pd.DataFrame({f"x{i}": shapes[rng.integers(7)](x) for i, x in enumerate(z.T)})
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(read_draws(frame).matrix(), frame)


@pytest.mark.parametrize(
    ("counters", "chains"),
    [
        ({"Step": 1000 + 10 * COUNT}, None),
        ({"time": COUNT / 4}, None),
        ({"gen": COUNT % 200}, COUNT // 200),
        ({"run": COUNT // 150}, COUNT // 150),
        ({"step": COUNT // 6, "walker": COUNT % 6}, COUNT % 6),
    ],
)
def test_a_counter_under_any_name(counters, chains):
    found, notes = read(DRAWS.assign(**counters))
    assert are_the_draws(found) and len(notes) == 1 and "--select" in notes[0]
    assert found.chains is None if chains is None else found.chains.tolist() == chains.tolist()
    assert read(DRAWS.assign(**counters), variables=["a", *counters])[0].names == ("a", *counters)


@pytest.mark.parametrize(
    "columns",
    [
        {"lnprob": LOGS},
        {"lp": LOGS},
        {"Posterior": LOGS, "Prior": RNG.normal(size=600)},
        {"neg_log_post": -LOGS},
        {"deviance": -2 * LOGS},
        {"logLik": LOGS - Z[:, 0], "logPrior": Z[:, 0]},
    ],
)
def test_a_log_density_by_its_name(columns):
    found, notes = read(DRAWS.assign(**columns))
    assert are_the_draws(found) and np.allclose(found.log_density, LOGS)
    assert len(notes) == 1 and "--log-density none" in notes[0]
    found, notes = read(DRAWS.assign(**columns), log_density=False)
    assert found.names == (*DRAWS, *columns) and found.log_density is None and not notes


@pytest.mark.parametrize("values", [LOGS, -2 * LOGS])
def test_a_log_density_by_its_values_is_named_with_its_option(values, capsys):
    found, notes = read(DRAWS.assign(score=values))
    assert "score" in found.names and len(notes) == 1 and "--log-density score" in notes[0]
    found, notes = read(DRAWS.assign(score=values), log_density="score")
    assert are_the_draws(found) and np.allclose(found.log_density, values) and not notes
    assert command("export", "table.csv", "--log-density", "score", "-o", "out.safetensors") == 0
    assert are_the_draws(Reservoir.load("out.safetensors"))


def test_a_parameter_with_a_densitys_name_stays():
    found, notes = read(DRAWS.assign(post=RNG.normal(size=600), energy=Z[:, 0]))
    assert found.names == (*DRAWS, "post", "energy") and not notes


@pytest.mark.parametrize("name", ["logweight", "log_weight", "logwt", "log.wt", "lnw"])
def test_a_log_weight_that_may_be_a_coefficient_asks(name):
    with pytest.raises(FlagtorchError, match="or a parameter"):
        read(DRAWS.assign(**{name: RNG.normal(0.75, 0.1, 600)}))
    assert read(DRAWS.assign(**{name: LOGS}))[0].weights is not None


@pytest.mark.parametrize("decay", [0.5, 10, 30])
def test_a_burn_in_is_named_with_a_count_that_removes_it(decay):
    table = DRAWS.assign(a=DRAWS.a + 12 * np.exp(-COUNT / decay))
    (note,) = read(table)[1]
    count = int(note.split("--burn-in ")[1].split()[0])
    found, notes = read(table, burn_in=count)
    assert "'a'" in note and not notes and abs(found["a"].mean() - DRAWS.a.mean()) < 0.15


def test_sorted_rows_and_negative_iterations_are_named():
    assert "sorted by 'b'" in read(DRAWS.sort_values("b"))[1][0]
    assert "--burn-in 50" in read(DRAWS.assign(iteration=COUNT - 50))[1][0]


def grid():
    a, s = (v.ravel() for v in np.meshgrid(np.linspace(-3, 5, 40), np.geomspace(0.05, 20, 60)))
    return pd.DataFrame({"a": a, "s": s}), -((a - 1) ** 2) / 2 + np.log(s) - s


def test_a_grid_is_weighted_by_its_density_and_its_cells():
    table, logs = grid()
    found, notes = read(table.assign(logpost=logs).sample(frac=1, random_state=0))
    assert "regular grid over 'a', 's'" in notes[-1]
    assert found.marginals()["a"][:2] == pytest.approx([1, 1], abs=0.01)
    assert found.marginals()["s"][:2] == pytest.approx([2, 2**0.5], abs=0.01)
    line = pd.DataFrame({"n": COUNT[:80], "f": -((COUNT[:80] - 30) ** 2) / 50})
    assert "not draws, yet they get equal weights" in read(line)[1][0]
    assert read(line, log_density="f")[0].marginals()["n"][:2] == pytest.approx([30, 5], abs=0.01)


def stacked(*tables):
    return pd.concat([pd.DataFrame(table, columns=DRAWS.columns) for table in tables])


SUMMARIES = stacked(DRAWS, [DRAWS.mean(), DRAWS.std()])


@pytest.mark.parametrize(
    ("table", "why"),
    [
        (SUMMARIES, "summaries"),
        (stacked(DRAWS, 3 * Z[:2]).assign(**{"": [*COUNT, "median", "97.5%"]}), "summaries"),
        (stacked(DRAWS, 3 * Z[:2]).assign(iteration=[*COUNT, -1e9, -1e9 - 1]), "their numbers"),
        (stacked(DRAWS, np.zeros((90, 3))), "never filled"),
        (stacked(DRAWS[:9], np.full((1, 3), -999), DRAWS[9:]), "missing values"),
        (stacked(3 * Z[:50], DRAWS).assign(warmup=np.arange(650) < 50), "warm-up"),
    ],
)
def test_rows_that_are_no_draws_are_left_out(table, why):
    found, notes = read(table)
    assert are_the_draws(found) and len(notes) == 1 and why in notes[0]


@pytest.mark.parametrize("head", ["", "# stan_version_major = 2\n"])
@pytest.mark.parametrize("ending", ["-1.5,0.25", "-1.5,0.25,3.1,0.0", "-1.5,0.25,3.1,1.2345678e-0"])
def test_a_last_line_that_is_cut_short_is_left_out(head, ending):
    table = pd.concat([pd.DataFrame({"lp__": LOGS}), DRAWS], axis=1)
    text = head + table.to_csv(index=False, float_format="%.8f")
    found, notes = read(text + ending)
    assert are_the_draws(found) and len(notes) == 1 and "cut short" in notes[0]
    found, notes = read(text.rstrip())
    assert are_the_draws(found) and not notes


def test_a_grid_with_other_columns_other_names_or_a_corner_cut_off():
    a, b = (v.ravel() for v in np.meshgrid(*[np.linspace(0, 1, 30)] * 2))
    logs = -((a - 0.3) ** 2 + (b - 0.6) ** 2) / 0.02
    weight = np.exp(logs) / np.exp(logs).sum()
    for columns, names in (
        ({"a": a, "b": b, "s": (a + b).round(6), "weight": weight}, ("a", "b", "s")),
        ({"X": np.arange(900) + 1, "a": a, "b": b, "weight": weight}, ("a", "b")),
        ({"a": a, "w": b, "logpost": logs}, ("a", "w")),
        ({"a": a, "logL": b, "weight": weight}, ("a", "logL")),
    ):
        for rows in (a < 2, a + b < 1.6):
            table = pd.DataFrame(columns)[rows]
            found = read(table.assign(X=np.arange(rows.sum()) + 1) if "X" in table else table)[0]
            assert found.names == names
            assert found.marginals()["a"][:2] == pytest.approx([0.3, 0.1], abs=0.003)


ORDINARY = {
    "one parameter beside row numbers": ({"X": COUNT + 1, "energy": DRAWS.a}, ["energy"]),
    "rounded to the same whole number": (
        {n: (120 + 0.3 * Z[:, i]).round(1) for i, n in enumerate("pq")},
        "pq",
    ),
    "a binary parameter": ({"a": DRAWS.a, "warmup": 1 * (Z[:, 1] > 0)}, ["a", "warmup"]),
    "BEAST's names": ({"iteration": COUNT, "joint": Z[:, 0], "prior": Z[:, 1]}, ["joint", "prior"]),
    "NONMEM's names": ({"iteration": COUNT, "theta1": Z[:, 0], "obj": Z[:, 1]}, ["theta1", "obj"]),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_draws_that_resemble_something_else_stay_whole(case):
    table, names = pd.DataFrame(ORDINARY[case][0]), list(ORDINARY[case][1])
    found = read("Table No. 2: draws\n" + table.to_csv(index=False))[0]
    assert list(found.names) == names and np.allclose(found.matrix(), table[names])
    assert found.weights is None


def test_a_long_table_keeps_a_last_element_that_is_zero():
    rows = [
        pd.DataFrame({"Iteration": COUNT, "Chain": 1, "Parameter": f"b[{k}]", "value": values})
        for k, values in ((1, Z[:, 0]), (2, 0.0))
    ]
    assert np.allclose(read(pd.concat(rows))[0]["b"], np.c_[Z[:, 0], 0 * COUNT])


def test_a_table_of_warm_up_alone_is_refused():
    with pytest.raises(FlagtorchError, match="marks every row as warm-up"):
        read(DRAWS.assign(tune=1))
