"""The error of a relay with no options, beside the paper's recipe and what people use today.

Error is the marginal W1 to an independent pooled posterior, in its standard deviations.
"""

import statistics
from typing import Any

import torch

import flagtorch
from experiments import cases, common
from flagtorch import GraphSampler, KnnGraph, RandomProjection, Reservoir, ShrinkageKernel
from flagtorch.models.binding import bind
from flagtorch.models.languages import pool
from flagtorch.numerics.random import Random

METHODS = ("auto", "paper", "gaussian", "marginals", "resampling", "pooled")


def shuffled(prior: Reservoir, case: cases.Case, data: Any) -> Reservoir:
    """Every unconstrained coordinate in an order of its own, which cuts all dependence."""
    problem = bind(case.model, data, prior, local=case.local)
    rows = problem.unconstrain(prior.draws)
    rows = torch.stack([column[torch.randperm(len(rows))] for column in rows.T], 1)
    values = problem.constrain(problem.complete(rows, Random(0)))
    return Reservoir.from_draws({name: values[name] for name in prior})


def resampled(prior: Reservoir, case: cases.Case, data: Any, seed: int) -> Reservoir:
    """Weigh the draws by the likelihood, with local variables from their prior, and resample."""
    problem, rng = (
        bind(case.model, data, prior, local=case.local),
        Random(seed),
    )
    log_weights = problem.evaluate(problem.complete(problem.unconstrain(prior.draws), rng))[:, 1]
    index = rng.resample(log_weights.softmax(0), len(prior))
    return Reservoir.from_draws({name: prior[name][index] for name in prior})


def step(method: str, prior: Reservoir, case: cases.Case, data: Any, seed: int) -> Reservoir:
    if method == "resampling":
        return resampled(prior, case, data, seed)
    options: dict[str, Any] = {} if method == "auto" else {"kernel": ShrinkageKernel(1.0)}
    if method == "paper":
        options["kernel"] = ShrinkageKernel(0.22)
        options["graph"] = KnnGraph(32, embedding=RandomProjection(5))
        options["sampler"] = GraphSampler(refresh=0.05, chains=1024, warmup=30)
    if method == "marginals":
        prior = shuffled(prior, case, data)
    return flagtorch.update(
        prior, case.model, data, local=case.local, num_draws=len(prior), seed=seed, **options
    )


def run(method: str, first: Reservoir, case: cases.Case, seed: int) -> dict[str, Any]:
    def relay() -> Reservoir:
        if method == "pooled":
            model, data, local = pool(case.model, case.holders, case.local)
            return flagtorch.fit(model, data, local=local, num_draws=len(first), seed=seed)
        reservoir = first
        for data in case.holders[1:]:
            reservoir = step(method, reservoir, case, data, seed)
        return reservoir

    torch.manual_seed(seed)
    try:
        result, seconds = common.timed(relay)
    except flagtorch.FlagtorchError as error:
        return {"error": None, "verdict": "refused", "reason": str(error)}
    verdict = result.report.verdict if result.report else None
    return {
        "error": flagtorch.marginal_w1(result, case.truth),
        "verdict": verdict,
        "seconds": seconds,
    }


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("accuracy", __doc__)
    parser.add_argument("--cases", nargs="+", choices=list(cases.CASES), default=list(cases.CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--draws", type=int, default=100_000)
    args = parser.parse_args(argv)
    results = common.Results(args, "draws")
    names, count, draws = (
        (["eight_schools"], 1, 2000) if args.quick else (args.cases, args.seeds, args.draws)
    )
    seeds = range(args.seed, args.seed + count)
    for seed in seeds:
        for name in names:
            if methods := [m for m in args.methods if f"{name} {m} {seed}" not in results.values]:
                case, path = cases.build(name, args.data), args.out / f"{name}-{seed}.safetensors"
                if not path.exists():
                    flagtorch.fit(
                        case.model, case.holders[0], local=case.local, num_draws=draws, seed=seed
                    ).save(path)
            for method in methods:
                results.put(
                    f"{name} {method} {seed}", row := run(method, Reservoir.load(path), case, seed)
                )
                print(name, method, seed, row, flush=True)

    def cell(name: str, method: str) -> str:
        errors = [results.values[f"{name} {method} {seed}"]["error"] for seed in seeds]
        return "refused" if None in errors else f"{statistics.median(errors):.3f}"

    def verdicts(name: str) -> str:
        return ", ".join(
            sorted({results.values[f"{name} auto {seed}"]["verdict"] for seed in seeds})
        )

    shown = "auto" in args.methods
    rows = ([n, *(cell(n, m) for m in args.methods), verdicts(n) if shown else ""] for n in names)
    common.print_table(["case", *args.methods, "auto's verdicts"], rows)


if __name__ == "__main__":
    main()
