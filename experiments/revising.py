"""Another old prior, a population, a power prior, rows taken back, mixtures and approximations.

The verdict's use here was settled on seed 0 of `--parts problems`. Any other seed is a fresh set.
"""

from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import flagtorch
from experiments import common, verdicts
from experiments.cases import randn
from experiments.imported_cases import InPyro
from experiments.nuts import nuts
from experiments.problems import revisions

# The placebo arms of eight trials in ankylosing spondylitis (Baeten and others, The Lancet, 2013).
RESPONDERS, PATIENTS = (23, 12, 19, 9, 39, 6, 9, 10), (107, 44, 51, 39, 139, 20, 78, 35)
PARTS = ("arms", "hundred", "discount", "problems")


def one_arm(responders: Tensor, patients: Tensor) -> None:
    theta = pyro.sample("theta", dist.Normal(0.0, 10.0))
    pyro.sample("responders", dist.Binomial(patients, logits=theta), obs=responders)


def new_patient(y: Tensor) -> None:
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 2.0)), pyro.sample("tau", dist.HalfNormal(1.0))
    pyro.sample("y", dist.Bernoulli(logits=pyro.sample("theta", dist.Normal(mu, tau))), obs=y)


def new_rate(values: Any) -> Tensor:
    return (values["mu"] + values["tau"] * randn(10, len(values["mu"]))).sigmoid().flatten()


def against_grid(
    result: flagtorch.Reservoir, responders: Tensor, patients: Tensor
) -> dict[str, Any]:
    truth = revisions.exact_arms(responders, patients, 200_000)[0]
    rates = new_rate(result)
    return {
        "spread": float(result["tau"].mean()),
        "its sd": float(result["tau"].std()),
        "its error": flagtorch.marginal_w1(result["tau"], truth["tau"]),
        "new rate": float(rates.mean()),
        "sd": float(rates.std()),
        "error": flagtorch.marginal_w1(rates, new_rate(truth)),
        "verdict": result.history[-1].verdict,
    }


def arms(seed: int) -> dict[str, Any]:
    responders, patients = torch.tensor([RESPONDERS, PATIENTS]).double()
    parts = [
        flagtorch.fit(one_arm, arm, seed=100 * seed + number)
        for number, arm in enumerate(zip(responders, patients, strict=True))
    ]
    model = partial(revisions.arms_model, len(parts))
    result, seconds = common.timed(flagtorch.combine, parts, model, old_prior=one_arm, seed=seed)
    worth = flagtorch.prior_sample_size(
        result.select("mu", "tau"), new_patient, {"y": torch.tensor(0.0)}, seed=seed
    )
    return against_grid(result, responders, patients) | {"worth": float(worth), "seconds": seconds}


def hundred(seed: int) -> dict[str, Any]:
    """Generated arms, each as 4,000 exact draws with their log densities."""
    patients = torch.randint(20, 150, (100,)).double()
    responders = dist.Binomial(patients, logits=-1 + 0.4 * randn(100)).sample()
    parts = [
        revisions.arm_alone(*arm, 4000, True) for arm in zip(responders, patients, strict=True)
    ]
    options = {"old_prior": {"theta": dist.Normal(0.0, 3.0)}, "seed": seed}
    model = partial(revisions.arms_model, len(parts))
    result, seconds = common.timed(flagtorch.combine, parts, model, **options)
    return against_grid(result, responders, patients) | {"seconds": seconds}


def logistic(sample: Any, distributions: Any, xp: Any, X: Any, y: Any, weights: Any = None) -> None:
    beta = sample("beta", distributions.Normal(0.0, 2.5).expand([5]).to_event(1))
    outcome = distributions.Bernoulli(logits=X @ beta)
    if weights is None:
        sample("y", outcome.to_event(1), obs=y)
    else:
        sample("y", distributions.Unit(outcome.log_prob(y) @ weights), obs=xp.empty(0))


def discount(seed: int) -> dict[str, Any]:
    """200 old rows and 50 new. The reference is NUTS on all of them, with the old ones weighted."""
    X = torch.cat([torch.ones(250, 1), randn(250, 4)], 1)
    y = torch.bernoulli((X @ torch.tensor([-0.5, 1, -1, 0.5, 0])).sigmoid())
    old, row = nuts(logistic, {"X": X[:200], "y": y[:200]}, 4000, seed), {}
    for power in (0.5, 0.2):
        weights = torch.cat([torch.full([200], power), torch.ones(50)])
        truth = nuts(logistic, {"X": X, "y": y, "weights": weights}, 40_000, seed).draws["beta"]
        for name, densities in ((f"{power}", old.log_density), (f"{power}, no densities", None)):
            prior = flagtorch.Reservoir.from_draws(
                old.draws, None, old.chains, log_density=densities
            )
            data = {"X": X[200:], "y": y[200:]}
            result = flagtorch.update(prior, InPyro(logistic), data, discount=power, seed=seed)
            row[name] = f"{flagtorch.marginal_w1(result, truth):.3f}, {result.history[-1].verdict}"
    return row


def solve(number: int, seed: int) -> verdicts.Row:
    problem: Any = revisions.generate(number, seed)
    row, named = {"kind": revisions.kind_of(number)}, verdicts.reported(problem)
    return row | verdicts.judged(partial(problem.run, seed=seed), problem, problem.before, named)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("revising", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=3, help="of the arms and the discounts")
    parser.add_argument("--problems", type=int, default=100)
    args = parser.parse_args(argv)
    results, before = common.Results(args), torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        for part, seeds in ((arms, args.seeds), (hundred, 1), (discount, args.seeds)):
            if part.__name__ not in args.parts or args.quick:
                continue
            rows = []
            for seed in range(args.seed, args.seed + seeds):
                torch.manual_seed(seed)
                rows.append(results.get(f"{part.__name__} {seed}", partial(part, seed)))
            common.print_table(list(rows[0]), (list(row.values()) for row in rows))
        if "problems" in args.parts:
            numbers = range(2 if args.quick else args.problems)
            verdicts.print_tables(
                [results.get(f"problem {n}", partial(solve, n, args.seed)) for n in numbers]
            )
    finally:
        torch.set_default_dtype(before)


if __name__ == "__main__":
    main()
