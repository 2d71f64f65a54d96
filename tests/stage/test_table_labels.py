"""A table's columns as labels, through the command."""

import pandas as pd
import pytest
import torch

import flagtorch
from flagtorch import Reservoir
from flagtorch.model_file import load_model
from tests.helpers import (
    GROUP_MODEL,
    assert_groups,
    assert_moments,
    command,
    size_of,
    tensor,
    write_groups,
)

FIRST = {"north": -2.0, "east": 0.5, "south": 2.0}
SECOND = {"west, far": 3.0, "south": 1.0, "north": -1.0}
FLAGS = ("--num-draws", 6000, "--seed", 0)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(words):
    assert command(*words.split(), *FLAGS) == 0
    return Reservoir.load(words.split()[-1])


def test_a_text_column_gives_the_labels_and_the_index(tmp_path, capsys):
    write_groups(tmp_path, one=FIRST, two=SECOND)
    run("fit model.py one.csv -o 1")
    assert_groups(run("update 1 model.py two.csv -o 2"), FIRST, SECOND)
    assert "a[east]" in (printed := capsys.readouterr().out) and "1 absent ('east')" in printed
    assert command("report", "2") == 0
    assert "1 new (&#39;west, far&#39;)" in (tmp_path / "report.html").read_text()


def test_numbers_are_labels_once_the_reservoir_has_them_so(tmp_path):
    first, second = {"2": -2.0, "1": 0.5, "3": 2.0}, {"3": 1.0, "20500": 3.0}
    write_groups(tmp_path, one=first, two=second)
    run("fit model.py one.csv --labels g -o 1")
    assert command("export", "1", "-o", "1.csv") == 0
    assert_groups(run("update 1.csv model.py two.csv -o 2"), first, second)


def test_numbers_that_the_model_shifts_or_counts_from_0_stay_positions(tmp_path, capsys):
    prior = Reservoir.from_draws({"a": torch.randn(4000, 3)}, coords={"a": [1, 2, 3]})
    prior.save("prior")
    for base in (0, 1):
        write_groups(tmp_path, data={base: -4.0, base + 1: 0.0, base + 2: 2.0})
        text = GROUP_MODEL.replace("int(g.max()) + 1", "3").replace(
            "a[g]", "a[g - 1]" if base else "a[g]"
        )
        (tmp_path / "model.py").write_text(
            text.replace('pyro.sample("mu", dist.Normal(0.0, 1.0))', "0")
        )
        result = run("update prior model.py data.csv -o out")
        assert_moments(result["a"], [-2, 0, 1], 0.5, size_of(result))
        assert "gives no labels" in capsys.readouterr().err


def test_declared_levels_in_another_order_meet_their_own_draws(faults, tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyro, pyro.distributions as dist\n"
        'CATEGORIES = {"site": ["east", "north", "south"]}\n'
        "def model(site, y):\n"
        "    a = pyro.sample('a', dist.Normal(0, 5).expand([3]).to_event(1))\n"
        "    pyro.sample('y', dist.Normal(a[site], 100).to_event(1), obs=y)\n"
    )
    result = run(f"update {faults}/labelled_sites.csv model.py {faults}/new.csv -o 1")
    expected = {"a[north]": -2, "a[east]": 0, "a[south]": 2}
    assert result.summary()["mean"].to_dict() == pytest.approx(expected, abs=0.02)
    again = run(f"update 1 model.py {faults}/new.csv --categories site=south,east,north -o 2")
    assert again.summary()["mean"].to_dict() == pytest.approx(expected, abs=0.02)


def test_a_matrixs_columns_label_its_coefficients(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyro, pyro.distributions as dist\n"
        'DIMS = {"beta": ["X"]}\n'
        "def model(X, y):\n"
        "    beta = pyro.sample('beta', dist.Normal(0, 1).expand([X.shape[1]]).to_event(1))\n"
        "    pyro.sample('y', dist.Normal(X @ beta, 1).to_event(1), obs=y)\n"
    )
    (tmp_path / "d.csv").write_text("age,dose,sex,y\n1,0,0,3\n0,1,0,-3\n0,0,1,1\n")
    run("fit model.py d.csv --columns X=age,dose -o 1")
    result = run("update 1 model.py d.csv --columns X=sex,dose,age -o 2")
    assert result.labels == ["beta[sex]", "beta[dose]", "beta[age]"]
    assert_moments(result["beta"], [0.5, -2, 2], tensor([1 / 2, 1 / 3, 1 / 3]), size_of(result))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("a[g]", "mu * g", "indexes no variable"),
        ("int(g.max()) + 1", "5", "has 3 label(s), but 'a' has 5"),
        ("a[g]", "a[g] + pyro.util.torch.ones(3)[g]", "indexes no variable"),
        ("a[g]", "a[g] + undefined", "NameError"),
        ("", "", "'a' has no labels in the reservoir"),
    ],
)
def test_codes_never_act_as_numbers_or_positions(tmp_path, capsys, old, new, message):
    write_groups(tmp_path, one=FIRST)
    (tmp_path / "model.py").write_text(GROUP_MODEL.replace(old, new))
    Reservoir.from_draws({"mu": torch.randn(500), "a": torch.randn(500, 3)}).save("prior")
    assert command("update", "prior", "model.py", "one.csv", "-o", "out") == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("local", [[], ["shift"]])
def test_a_rehearsal_codes_each_part_for_itself(tmp_path, local):
    shifted = "a[g] + pyro.sample('shift', dist.Normal(0.0, 0.3))" if local else "a[g]"
    (tmp_path / "model.py").write_text(GROUP_MODEL.replace("a[g]", shifted))
    (tmp_path / "d.csv").write_text("g,y\nb,-2\na,0\nc,3\nb,-1\n")
    spec = load_model("model.py")
    found = flagtorch.rehearse(
        spec.model, spec.read("d.csv"), 2, local=local, num_draws=6000, seed=0
    )
    assert found.relayed.report.groups["sites"] == {"kept": ["b"], "absent": ["a"], "new": ["c"]}
    assert found.error < 0.06


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_brms_draws_and_new_data_as_they_are(shared, tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyro, pyro.distributions as dist\n"
        "def model(log_radon, floor, county):\n"
        "    a, b = (pyro.sample(n, dist.Normal(0, 5)) for n in ('b_Intercept', 'b_floor'))\n"
        "    sd = pyro.sample('sd_county__Intercept', dist.HalfNormal(1))\n"
        "    sigma = pyro.sample('sigma', dist.HalfNormal(2))\n"
        "    with pyro.plate('county', len(county.unique())):\n"
        "        r = pyro.sample('r_county', dist.Normal(0, sd))\n"
        "    with pyro.plate('rows', len(floor)):\n"
        "        pyro.sample('y', dist.Normal(a + b * floor + r[county], sigma), obs=log_radon)\n"
    )
    radon = shared / "brms-radon"
    words = ["update", radon / "draws.csv.gz", "model.py", radon / "new.csv", "-o", "out"]
    assert command(*words, "--num-draws", 2000, "--seed", 0) == 0
    result = Reservoir.load("out")
    assert sorted(map(int, result.coords["county"])) == list(range(1, 86))
    assert [len(part) for part in result.report.groups["county"].values()] == [69, 8, 8]
    # Each county's effect must follow its own residuals, shrunk by about their number.
    rows = pd.concat(pd.read_csv(radon / name) for name in ("old.csv", "new.csv"))
    residuals = (rows.log_radon - 1.46 + 0.69 * rows.floor).groupby(rows.county)
    expected = (residuals.sum() / (residuals.count() + 5)).rename("r_county[{}]".format)
    assert result.summary()["mean"][expected.index].corr(expected) > 0.98
