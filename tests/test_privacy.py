"""`disclosure` finds the rows that draws give away, and not those that they never saw."""

import json
from dataclasses import replace

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from experiments.cases import randn
from experiments.privacy_cases import SHAPES
from flagtorch import FlagtorchError, Reservoir
from flagtorch.federation import protocol, signing
from flagtorch.federation.holder import Holder
from flagtorch.federation.protocol import FAILURES
from flagtorch.federation.study import Settings, Study
from flagtorch.model_file import source_digest
from flagtorch.numerics.random import Random
from flagtorch.privacy import nearness, search
from flagtorch.privacy.binding import task_for, with_fewer_rows
from flagtorch.privacy.relay import after_prior
from flagtorch.stage.binding import bound_problem
from flagtorch.stage.request import Request
from tests.federation.test_study import ADDRESS
from tests.helpers import command, location_model

pytestmark = [
    pytest.mark.usefixtures("doubles"),
    pytest.mark.filterwarnings("ignore::flagtorch.FlagtorchWarning"),
]
SIZES = torch.tensor([1, 9, 2, 12, 1, 6, 3])
GROUP = torch.arange(len(SIZES)).repeat_interleave(SIZES)
COUNTS = """import pyro, pyro.distributions as dist
def model(g, y):
    with pyro.plate("groups", int(g.max()) + 1):
        rate = pyro.sample("rate", dist.Gamma(2.0, 0.1))
    pyro.sample("y", dist.Poisson(rate[g]).to_event(1), obs=y)
"""
exec(COUNTS, scope := {})
counts = scope["model"]


def share_near(real, learned):
    return float(nearness.beyond_chance(nearness.chances(real, learned, Random(0))).double().mean())


def copies(rows, noise):
    return rows.repeat(4, 1) + noise * rows.std(0) * randn(4 * len(rows), rows.shape[1])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("features", [1, 4, 30])
def test_copies_of_other_rows_expose_none_of_these(shape, features):
    for _ in range(3):
        old, unseen = SHAPES[shape](300, features).chunk(2)
        assert share_near(unseen, copies(old, 0.02)) <= 0.02


@pytest.mark.parametrize("shape", ["normal", "correlated", "skewed", "rounded", "heavy"])
@pytest.mark.parametrize("count", [6, 100])
def test_copied_rows_are_found_and_no_others(shape, count):
    rows = SHAPES[shape](count, 8)
    chances = nearness.chances(rows, copies(rows[: count // 2], 0.02), Random(0))
    copied, others = nearness.beyond_chance(chances).double().chunk(2)
    assert copied.mean() > 0.9 and others.mean() <= 0.1


def test_a_persons_covariates_are_found_though_they_repeat_at_each_visit():
    people = randn(120, 6).repeat_interleave(3, 0)
    old, unseen = torch.cat([people, randn(360, 1)], 1).chunk(2)
    assert share_near(old, copies(old, 0.05)) > 0.9 and share_near(unseen, copies(old, 0.05)) == 0


def test_chances_that_are_uniform_seldom_expose_a_row():
    alarms = sum(bool(nearness.beyond_chance(torch.rand(60)).any()) for _ in range(2000))
    assert alarms < 2000 * 5 * nearness.FALSE_ALARM


def exact_rates(y, **labels):
    totals = torch.zeros(len(SIZES)).index_add(0, GROUP, y)
    return Reservoir.from_draws(
        {"rate": dist.Gamma(2 + totals, 0.1 + SIZES).sample([4000])}, **labels
    )


def kinds(found):
    return [finding.kind for finding in found.findings]


def test_groups_of_one_or_two_rows_are_exposed_if_they_made_the_draws():
    y = torch.poisson(torch.full([len(GROUP)], 20.0))
    found = flagtorch.disclosure(exact_rates(y), counts, {"g": GROUP, "y": y})
    assert found.exposed.equal(SIZES[GROUP] <= 2) and found.share == 4 / len(GROUP)
    assert "Keep 'rate' local" in str(found) and "lower bound" in str(found)
    unseen = flagtorch.disclosure(exact_rates(y + 5), counts, {"g": GROUP, "y": y})
    assert unseen.share == 0 and "do not seem to come from these rows" in str(unseen)
    assert found.within(0.5) and not unseen.within(0.5)


def in_pymc(g, y):
    import pymc as pm

    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2.0, 0.1, shape=len(SIZES))[g], observed=y)
    return model


def in_numpyro(g, y):
    import numpyro

    rate = numpyro.sample("rate", numpyro.distributions.Gamma(2.0, 0.1).expand([len(SIZES)]))
    numpyro.sample("y", numpyro.distributions.Poisson(rate[g]), obs=y)


@pytest.mark.parametrize("model", [in_pymc, in_numpyro])
def test_other_languages_expose_the_same_groups(model):
    pytest.importorskip(model.__name__.removeprefix("in_"))
    y = torch.poisson(torch.full([len(GROUP)], 20.0))
    found = flagtorch.disclosure(exact_rates(y), model, {"g": GROUP.numpy(), "y": y.long().numpy()})
    assert found.exposed.equal(SIZES[GROUP] <= 2)


def test_labels_and_variables_that_the_model_lacks_are_named():
    y, names = torch.ones(len(GROUP)), ["Ann\x1b[2J", *"BCDEFG"]
    reservoir = exact_rates(y, dims={"rate": ["groups"]}, coords={"groups": names})
    reservoir = replace(reservoir, draws=reservoir.draws | {"log_lik": randn(4000, 3)})
    found = flagtorch.disclosure(reservoir, counts, {"g": GROUP, "y": y}, coords={"groups": names})
    assert kinds(found) == ["group", "label", "unexamined", "unexamined"]
    assert "Ann" in str(found) and "\x1b" not in str(found) and "log_lik" in str(found)


def test_effects_that_stay_local_expose_nothing():
    def model(g, y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", len(SIZES)):
            effect = pyro.sample("effect", dist.Normal(mean, 0.5))
        pyro.sample("y", dist.Poisson(effect[g].exp()).to_event(1), obs=y)

    data = {"g": GROUP, "y": torch.ones(len(GROUP))}
    found = flagtorch.disclosure(Reservoir.from_draws({"mean": 0.2 * randn(1000)}), model, data)
    assert found.exposed.shape == GROUP.shape and found.share == 0


def test_a_series_exposes_every_count_though_most_steps_enter_many():
    def model(y):
        steps = pyro.sample("steps", dist.Normal(0.0, 0.4).expand([len(y)]).to_event(1))
        pyro.sample("y", dist.Poisson((2 + steps.cumsum(0)).exp()).to_event(1), obs=y)

    data = {"y": torch.tensor([7.0, 9, 14, 11, 6, 8, 5, 9])}
    assert flagtorch.disclosure(flagtorch.fit(model, data, num_draws=4000), model, data).share == 1


def test_what_cannot_be_measured_is_an_error_and_not_a_share_of_zero(standard):
    model = flagtorch.LogLikelihood(lambda x: -x.square().sum(-1))
    with pytest.raises(FlagtorchError, match="does not make them safe"):
        flagtorch.disclosure(standard, model)
    with pytest.raises(FlagtorchError, match="must be a Reservoir"):
        flagtorch.disclosure({"x": standard["x"]}, model)
    other, data = standard.rename({"x": "z"}), {"y": randn(2), "noise": 1.0}
    with pytest.raises(FlagtorchError, match="the reservoir that this holder updated"):
        flagtorch.disclosure(standard, location_model, data, prior=other)

    def loop(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        for number, value in enumerate(y):
            pyro.sample(f"y{number}", dist.Normal(x.sum(), 1.0), obs=value)

    with pytest.raises(FlagtorchError, match="no array of rows"):
        flagtorch.disclosure(standard, loop, {"y": randn(5)})


def test_a_search_that_fails_is_no_reassurance(standard, monkeypatch):
    def model(X, age, y, z):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.factor("y", -(y - X @ x - age * x[0]).square())
        pyro.sample("z", dist.Poisson(x[1].exp()).expand([len(X)]).to_event(1), obs=z)
        pyro.sample("one", dist.Normal(x[0], 1.0), obs=torch.tensor(0.3))

    def failing(*_):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr(search, "fit_synthetic", failing)
    data = {"X": randn(9, 2), "age": torch.arange(20, 29), "y": randn(9), "z": torch.ones(9)}
    found = flagtorch.disclosure(standard, model, data)
    assert kinds(found) == ["unsure", "unexamined", "unexamined"] and not found.within(1.0)


def test_a_group_of_one_is_found_as_a_reference_level_too():
    def model(g, y):
        base = pyro.sample("base", dist.Normal(3.0, 1.0))
        others = pyro.sample("others", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        rates = (base + torch.cat([others.new_zeros(1), others])).exp()
        pyro.sample("y", dist.Poisson(rates[g]).to_event(1), obs=y)

    data = {"g": torch.tensor([1, 1, 1, 0, 2, 2, 2]), "y": torch.arange(15.0, 22.0)}
    assert flagtorch.disclosure(flagtorch.fit(model, data, num_draws=4000), model, data).rows == [3]


def test_the_name_of_a_holders_only_person_is_found_also_in_the_history():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("person", 1):
            effect = pyro.sample("effect", dist.Normal(mean, 1.0))
        pyro.sample("y", dist.Poisson(effect.exp()).expand([len(y)]).to_event(1), obs=y)

    given, names = {"model": model, "data": {"y": torch.ones(5)}}, {"person": ["Bo"]}
    first = flagtorch.fit(**given, coords={"person": ["Ann"]}, num_draws=2000)
    second = flagtorch.update(first, **given, coords=names, num_draws=2000)
    for sent in (second, second.select("mean")):
        found = flagtorch.disclosure(sent, **given, coords=names)
        assert "label" in kinds(found) and "'Bo'" in str(found)


def test_some_of_many_rows_serve_as_the_pattern():
    prior = Reservoir.from_draws({"intercept": randn(500), "beta": randn(500, 16)})
    request = Request(prior=prior, model=with_intercept, data=binary_rows(6000), num_draws=2)
    task = task_for(request, problem := bound_problem(request, prior.device, None))
    assert search.row_count(with_fewer_rows(task, request, problem).columns) == 2000


@pytest.fixture
def files(tmp_path):
    (tmp_path / "model.py").write_text(COUNTS)
    names = [f"person {number}" for number in GROUP.tolist()]
    pd.DataFrame({"g": names, "y": 20}).to_csv(tmp_path / "a.csv", index=False)
    return tmp_path / "model.py", tmp_path / "a.csv"


def test_the_command_lists_the_rows_and_writes_nothing(files, tmp_path, capsys):
    assert (
        command("fit", *files, "-o", out := tmp_path / "out.safetensors", "--num-draws", 4000) == 0
    )
    before, _ = set(tmp_path.iterdir()), capsys.readouterr()
    assert command("disclosure", out, *files, "--json", "--most-exposed", 0.05) == 3
    printed = json.loads(capsys.readouterr().out)
    assert printed["rows"] == (SIZES[GROUP] <= 2).nonzero()[:, 0].tolist()
    assert command("disclosure", out, *files) == 0 and "'person 0'" in capsys.readouterr().out
    assert command("disclosure", out, *files, "--most-exposed", 5) == 1
    assert set(tmp_path.iterdir()) == before


def test_a_holder_with_a_limit_answers_by_a_code_alone(files, tmp_path):
    digest = source_digest(COUNTS.encode(), "model")
    study = Study.create(tmp_path / "study", Settings(digest, ADDRESS, False))
    words = ["holder", "init", tmp_path / "a", *files, "--name", "a", "--address", ADDRESS]
    assert command(*words, "--insecure", "--most-exposed", -1) == 1
    assert command(*words, "--insecure", "--most-exposed", 0.05, "--most-requests", 3) == 0
    assert command("holder", "trust", tmp_path / "a", study.folder / "study.pub") == 0
    holder, path = Holder(tmp_path / "a"), tmp_path / "a" / "holder.json"

    def answer(ticket, **changes):
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))
        request = protocol.Request(ticket, "a", digest, 4000, 0, b"")
        return holder.answer(signing.signed(request, study.folder))

    refusal = answer("1")
    assert refusal.failure == "disclosure" in FAILURES and not refusal.reservoir
    assert not list((tmp_path / "a").glob("reply-*"))
    assert answer("2", most_exposed=0.5).reservoir
    assert answer("3", most_exposed=0.05).failure == "disclosure"  # the kept reply is not sent
    assert answer("4", most_exposed=None).failure == "limit"  # refusals count


def binary_rows(count):
    return {"X": randn(count, 16), "y": (torch.rand(count) < 0.5).double()}


def with_intercept(X, y):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 1.0))
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=intercept + X @ beta).to_event(1), obs=y)


@pytest.mark.slow
def test_a_few_rows_are_recovered_from_their_draws_and_unseen_ones_are_not():
    own = binary_rows(4)
    reservoir = flagtorch.fit(with_intercept, own, num_draws=20_000, seed=0)
    found = flagtorch.disclosure(reservoir, with_intercept, own, seed=0)
    assert found.share >= 0.5 and kinds(found)[0] == "near"
    assert flagtorch.disclosure(reservoir, with_intercept, binary_rows(4), seed=0).share == 0


@pytest.mark.slow
def test_a_relay_gives_rows_away_to_whoever_has_its_prior_too():
    intercept, spreads = randn(50_000), torch.linspace(0.2, 1, 16)
    first = Reservoir.from_draws(
        {"intercept": intercept, "beta": 0.3 + spreads * randn(50_000, 16)}
    )
    own = binary_rows(4)
    second = flagtorch.update(first, with_intercept, own, num_draws=20_000, seed=0)
    alone, both = (
        flagtorch.disclosure(second, with_intercept, own, prior=prior, seed=0)
        for prior in (None, first)
    )
    assert "relay" in kinds(alone) and alone.share == 0 and both.share >= 0.5


def test_a_relays_prior_is_matched_to_reordered_absent_and_new_groups():
    y, old, new = torch.full([len(GROUP)], 20.0), list("ABCDEFG"), list("GXBAYDC")
    prior = exact_rates(y, dims={"rate": ["groups"]}, coords={"groups": old})
    given = {"model": counts, "data": {"g": GROUP, "y": y}, "coords": {"groups": new}}
    result = flagtorch.update(prior, num_draws=2000, **given)
    problem = bound_problem(
        request := Request(prior=result, num_draws=2, **given), result.device, None
    )
    task = after_prior(task_for(request, problem), problem, request, prior, Random(0))
    rates = dict(zip(result.coords["groups"], result["rate"].T, strict=True))
    exact = sum(
        dist.Gamma(2 + 20.0 * size, 0.1 + size).log_prob(rates[name]) + rates[name].log()
        for name, size in zip([*old, "X", "Y"], [*SIZES, 0, 0], strict=True)
    )
    assert (task.base(task.draws.points) - exact).std() < 0.2 * exact.std()
