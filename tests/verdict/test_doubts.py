import pytest
import torch

import flagtorch
from experiments import cases
from flagtorch import OrdinaryKernel, Reservoir, ShrinkageKernel, VerdictWarning
from flagtorch.sampling.schedule import drift
from flagtorch.sampling.state import State
from flagtorch.verdict.checks import CHAIN_DRIFT
from flagtorch.verdict.shifts import MOST_SHIFT
from tests.helpers import location_model, tensor


def doubted(prior, y, noise, reason, **options):
    data = {"y": tensor(y), "noise": noise}
    with pytest.warns(VerdictWarning, match=reason):
        result = flagtorch.update(prior, location_model, data, num_draws=4000, seed=0, **options)
    assert result.report.verdict != "ok"
    return result


def test_conflict_is_noticed_and_inherited(standard):
    first = doubted(standard, [9.0, 0.0], 0.5, "the prior and the data conflict", holder="odd")
    second = doubted(first, first["x"].mean(0).tolist(), 1.0, r"Inherited from stage 1 \(odd\)")
    assert second.report.verdict == first.report.verdict


def test_few_anchors(standard):
    doubted(standard, [1.0, 1.0], 0.02, "rests on about", kernel=ShrinkageKernel(0.02))


def test_a_kernel_that_is_too_wide(standard):
    doubted(standard, [1.0, 1.0], 1.0, "under another kernel", kernel=OrdinaryKernel(1.5))


def test_one_gaussian_on_a_curved_prior():
    raw = torch.randn(8000, 2)
    prior = Reservoir.from_draws(
        {"x": torch.stack([raw[:, 0], raw[:, 0] ** 2 + 0.2 * raw[:, 1]], 1)}
    )
    doubted(prior, [1.0, 2.0], 0.7, "under another kernel", kernel=ShrinkageKernel(1.0))


def test_too_few_draws_for_the_dimension():
    result = doubted(
        Reservoir.from_draws({"x": torch.randn(150, 20)}), [0.5] * 20, 1.0, "Too few draws"
    )
    assert any("half of the reservoir" in reason for reason in result.report.reasons)


def test_a_hundred_and_fifty_draws_are_too_few_even_for_one_parameter():
    doubted(Reservoir.from_draws({"x": torch.randn(150, 1)}), [0.5], 1.0, "Too few draws")


def test_halves_that_cannot_be_fitted_give_a_bounded_shift():
    prior = Reservoir.from_draws({"x": torch.randn(40, 20)})
    result = doubted(prior, [0.5] * 20, 1.0, "Too few draws")
    assert 1 < result.report.checks["half_shift"] <= MOST_SHIFT


def test_copies_do_not_pass_for_draws():
    copies = torch.randn(100, 6).repeat(200, 1)[torch.randperm(20_000)]
    result = doubted(Reservoir.from_draws({"x": copies}), [0.5] * 6, 1.0, "Too few draws")
    assert result.report.settings["regions"] == 1
    assert result.report.checks["prior_effective_size"] <= 100.01


def test_autocorrelated_draws_are_enough():
    chains = torch.randn(4, 1000, 3)
    for t in range(1, 1000):
        chains[:, t] = 0.6 * chains[:, t - 1] + 0.8 * chains[:, t]
    prior, y = Reservoir.from_draws({"x": chains.flatten(0, 1)}), tensor([0.5, 0.0, -0.5])
    result = flagtorch.update(prior, location_model, {"y": y, "noise": 1.0}, seed=0)
    assert 500 < result.report.checks["prior_effective_size"] < 2000  # 1,000 in theory
    assert flagtorch.marginal_w1(result, y / 2 + 0.5**0.5 * torch.randn(20_000, 3)) < 0.08
    assert result.report.verdict == "ok"


def test_chains_that_move_together_have_not_arrived():
    def state(shift):
        return State(torch.randn(2000, 3).double() + shift, torch.zeros(2000), torch.randn(2000, 2))

    assert drift(state(0), state(0)) < CHAIN_DRIFT.doubtful < drift(state(0), state(0.4))


@pytest.mark.slow
def test_the_chosen_kernel_follows_a_curve(shared):
    case = cases.build("saturation", shared)
    halves = [
        {k: torch.cat([h[k] for h in part]) for k in "xy"}
        for part in (case.holders[:2], case.holders[2:])
    ]
    first = flagtorch.fit(case.model, halves[0], num_draws=30_000, seed=0)
    chosen = flagtorch.update(first, case.model, halves[1], seed=0)
    with pytest.warns(VerdictWarning):
        gaussian = flagtorch.update(
            first, case.model, halves[1], kernel=ShrinkageKernel(1.0), seed=0
        )
    assert (
        flagtorch.marginal_w1(chosen, case.truth)
        < 0.06
        < flagtorch.marginal_w1(gaussian, case.truth)
    )


def test_rehearsal_with_local_variables():
    X = cases.randn(240, 2)
    data = {"X": X, "y": torch.bernoulli((X @ tensor([1, -1])).sigmoid())}
    found = flagtorch.rehearse(
        cases.heart_model, data, 2, local=["intercept"], num_draws=10_000, seed=0
    )
    assert found.pooled.names == ("beta",) and len(found.relayed.history) == 2
    assert found.error < 0.06 and "pooled mean" in str(found)
