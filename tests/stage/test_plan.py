"""What a stage plans, as a table."""

from dataclasses import replace

import pytest
import torch

from flagtorch.sampling.initialisers import Initialiser
from flagtorch.sampling.settings import SamplingSettings
from flagtorch.stage.plan import Facts, Family, Settings, measured_plan, plan

FIT, UPDATE = Facts(draws=20_000, own=5), Facts(draws=20_000, reservoir=True)
SHORT, LONG = Initialiser.TEMPERING, Initialiser.WINDOWS
TABLE = [
    (FIT, {}, Family.MODEL, SHORT, "", "order"),
    (FIT, {"discrete": True}, Family.MODEL, SHORT, "", ""),
    (FIT, {"own": 500}, Family.MODEL, LONG, "too long", "order"),
    (FIT, {"own": 60, "distance": 3.0}, Family.MODEL, SHORT, "", "order"),
    (FIT, {"own": 60, "distance": 10.0}, Family.MODEL, LONG, "too long", "order"),
    (FIT, {"own": 15, "distance": 30.0}, Family.MODEL, SHORT, "", "order"),
    (FIT, {"own": 500, "differentiable": False}, Family.MODEL, SHORT, "no gradient", "order"),
    (FIT, {"own": 500, "discrete": True}, Family.MODEL, SHORT, "discrete", ""),
    (FIT, {"own": 500, "set_chains": True}, Family.MODEL, SHORT, "sampler was set", "order"),
    (UPDATE, {}, Family.BEST, SHORT, "", "test cut reweight order"),
    (UPDATE, {"own": 500}, Family.BEST, LONG, "too long", "test cut reweight order"),
    (UPDATE, {"carried": True}, Family.BEST, SHORT, "", "test cut reweight"),
    (UPDATE, {"scarce_calls": True}, Family.BEST, SHORT, "", "test cut reweight"),
    (UPDATE, {"earlier_stages": 4}, Family.BEST, SHORT, "", "test cut reweight order calibrate"),
    (
        UPDATE,
        {"earlier_stages": 4, "draws": 500},
        Family.BEST,
        SHORT,
        "",
        "test cut reweight order",
    ),
    (
        UPDATE,
        {"earlier_stages": 9, "graph": True},
        Family.REGIONS,
        SHORT,
        "anchors",
        "test cut order",
    ),
    (UPDATE, {"set_kernel": True, "own": 500}, Family.REGIONS, SHORT, "was set", "test cut order"),
    (UPDATE, {"widened": True}, Family.REGIONS, SHORT, "widened", ""),
    (UPDATE, {"paper_kernel": True}, Family.PAPER, SHORT, "asked for", "test order"),
]


@pytest.mark.parametrize(("facts", "changes", "family", "initialiser", "why", "steps"), TABLE)
def test_the_plan(facts, changes, family, initialiser, why, steps):
    found = plan(replace(facts, **changes), Settings())
    allowed = {
        "test": found.tested,
        "cut": found.tested and found.cut,
        "reweight": found.may_reweight,
        "order": found.may_order,
        "calibrate": found.may_calibrate,
    }
    assert (found.family, found.initialiser) == (family, initialiser) and why in str(found)
    assert [step for step in allowed if allowed[step]] == steps.split()


def test_the_settings_move_its_limits_and_its_text_has_no_size_of_the_problem():
    found = plan(replace(FIT, own=37), Settings(sampling=SamplingSettings(most_tempering_work=10)))
    assert found.initialiser is LONG and "37" not in str(found)


def test_the_likelihood_is_evaluated_only_where_the_plan_depends_on_it():
    def initialiser(own, log_likelihood):
        return measured_plan(replace(FIT, own=own), Settings(), log_likelihood).initialiser

    assert (initialiser(5, pytest.fail), initialiser(500, pytest.fail)) == (SHORT, LONG)
    weak = torch.linspace(-3, 0, 256, dtype=torch.float64)
    assert (initialiser(60, lambda: weak), initialiser(60, lambda: 1e4 * weak)) == (SHORT, LONG)
    assert initialiser(60, lambda: weak - torch.inf) is LONG


def test_a_report_says_what_was_planned_and_how_the_rivals_scored(relayed):
    first, second = (stage.settings for stage in relayed.history)
    assert first["plan"].startswith(Family.MODEL.value) and "rivals" not in first
    assert second["plan"].startswith(Family.BEST.value) and "region(s): 0.000" in second["rivals"]
