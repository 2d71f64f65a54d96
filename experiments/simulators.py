"""Slow simulators under a cap, beside reweighting and PyVBMC. Needs the benchmarks extra."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

import flagtorch
from experiments import common
from experiments.simulator_cases import CASES, Case

PRIOR_DRAWS, SEEDS = 20_000, 3
SLEEP, WORKERS, POOLED = 0.05, 8, ("waves, d = 4", "ridges, d = 4")


def calls_for(case: Case, quick: bool) -> int:
    return 100 if quick else 1000 if case.dim <= 4 else 5000


def update(case: Case, fn: Any, calls: int, seed: int, pool: Any = None) -> flagtorch.Reservoir:
    prior = flagtorch.Reservoir.from_draws({"theta": case.prior_draws(PRIOR_DRAWS, seed)})
    model = flagtorch.LogLikelihood(fn, batched=False, pool=pool)
    return flagtorch.update(prior, model, max_evaluations=calls, seed=seed)


def reweighted(case: Case, calls: int, seed: int) -> np.ndarray:
    theta = case.prior_draws(calls, seed)
    weights = softmax(case.log_likelihood(theta))
    return np.random.default_rng(seed).choice(theta, PRIOR_DRAWS, p=weights)


def accuracy(name: str, args: argparse.Namespace) -> list[Any]:
    """The errors are the largest of the seeds', and the seconds their mean."""
    case = CASES[name]()
    calls, seeds = calls_for(case, args.quick), range(args.seed, args.seed + SEEDS)
    error = partial(flagtorch.marginal_w1, reference=case.reference())
    runs = [common.timed(update, case, case.one_draw, calls, seed) for seed in seeds]
    verdicts = " or ".join(sorted({result.report.verdict for result, _ in runs}))
    ours = max(error(result["theta"]) for result, _ in runs)
    plain = max(error(reweighted(case, calls, seed)) for seed in seeds)
    return [name, f"{calls:,}", ours, verdicts, np.mean([seconds for _, seconds in runs]), plain]


def against_pyvbmc(name: str, args: argparse.Namespace) -> list[Any]:
    """It gets the exact prior and the same cap, and stops when it holds its fit to be stable.

    So flagtorch is run again with only as many calls as it made.
    """
    from pyvbmc import VBMC

    case = CASES[name]()
    one, error = np.ones((1, case.dim)), partial(flagtorch.marginal_w1, reference=case.reference())
    search = VBMC(
        lambda theta: case.one_draw(theta.ravel()) + float(case.log_prior(theta.reshape(1, -1))[0]),
        0 * one,
        *(bound * one for bound in (-np.inf, np.inf, -1.0, 1.0)),
        options={"max_fun_evals": calls_for(case, args.quick), "display": "off"},
        seed=args.seed,
    )
    (posterior, found), seconds = common.timed(search.optimize)
    calls = int(found["func_count"])
    ours = update(case, case.one_draw, calls, args.seed)
    theirs = error(posterior.sample(PRIOR_DRAWS)[0])
    return [name, calls, theirs, seconds, error(ours["theta"]), ours.report.verdict]


def speed_up(name: str, args: argparse.Namespace) -> list[Any]:
    case, seconds = CASES[name](), []

    def slow(theta: np.ndarray) -> float:
        time.sleep(SLEEP)
        return case.one_draw(theta)

    for workers in (1, WORKERS):
        with ThreadPoolExecutor(workers) as pool:
            start = time.perf_counter()
            update(case, slow, calls_for(case, args.quick), args.seed, pool)
            seconds.append(time.perf_counter() - start)
    return [name, *seconds, seconds[0] / seconds[1]]


PARTS = {
    "accuracy": (accuracy, CASES, ["calls", "error", "verdict", "seconds", "reweighting"]),
    "pool": (speed_up, POOLED, ["seconds on one worker", f"on {WORKERS}", "ratio"]),
    "pyvbmc": (against_pyvbmc, CASES, ["calls", "its error", "seconds", "ours", "verdict"]),
}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("simulators", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    results = common.Results(args)
    for part in args.parts:
        work, names, header = PARTS[part]
        names = list(names)[: 1 if args.quick else None]
        rows = [results.get(f"{part} {name}", partial(work, name, args)) for name in names]
        common.print_table(["simulator", *header], rows)


if __name__ == "__main__":
    main()
