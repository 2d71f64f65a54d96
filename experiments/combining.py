"""`combine` against the pooled posterior: its accuracy, a second round on GLOBEM, and its cost."""

import argparse
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import torch

import flagtorch
from experiments import cases, common, datasets, split_cases
from experiments.globem_model import pooled_chains, quadrature_model
from experiments.imported_cases import InPyro
from flagtorch import Reservoir

PARTS = ("accuracy", "globem", "cost")
Row = dict[str, Any]


def accuracy(name: str, by_nuts: bool, seed: int, args: argparse.Namespace) -> Row:
    split = split_cases.build(name, args.data)
    model, numbers = InPyro(split.model), range(len(split.holders))

    def stage(number: int, prior: Reservoir | None = None) -> Reservoir:
        given = split.labelled(number) | {"local": split.local, "seed": 100 * seed + number}
        run = partial(flagtorch.update, prior) if prior else flagtorch.fit
        return run(model, split.holders[number], num_draws=args.draws, **given)

    def error(draws: Any) -> float | None:
        draws = (
            split_cases.columns_of(draws, split.truth) if isinstance(draws, Reservoir) else draws
        )
        return None if draws is None else flagtorch.marginal_w1(draws, split.truth.matrix())

    parts = [split.by_nuts(number, seed) if by_nuts else stage(number) for number in numbers]
    result, seconds = common.timed(
        flagtorch.combine, parts, model, split.holders[0], local=split.local, seed=seed
    )
    relayed = parts[0]
    for number in numbers[1:]:
        relayed = stage(number, relayed)
    torch.manual_seed(seed)
    usual = split_cases.Gaussians(split, parts)
    return {
        "combine": error(result),
        "consensus": error(usual.consensus()),
        "Gaussians": error(usual.product()),
        "relay": error(relayed),
        "seconds": seconds,
        "verdict": result.report.verdict,
        "reasons": result.report.reasons,
        "fits": [stage.as_part["fit"] for stage in result.history[:-1]],
    }


def print_accuracy(results: common.Results, args: argparse.Namespace) -> None:
    table = []
    for by_nuts in (False,) if args.quick else (False, True):
        for name in args.cases:
            if name.startswith(("radon", "saturation,")) and not by_nuts:
                continue
            rows = [
                results.get(
                    f"{name} {by_nuts} {seed}", partial(accuracy, name, by_nuts, seed, args)
                )
                for seed in range(args.seed, args.seed + args.seeds)
            ]
            errors = [[row[key] for row in rows] for key in ("consensus", "Gaussians", "relay")]
            table.append(
                [
                    name,
                    "4,000 by NUTS" if by_nuts else f"{args.draws:,}",
                    ", ".join(f"{row['combine']:.3f}" for row in rows),
                    *("improper" if None in own else statistics.mean(own) for own in errors),
                    ", ".join(dict.fromkeys(row["verdict"] for row in rows)),
                    f"{statistics.mean(row['seconds'] for row in rows):.0f}",
                ]
            )
    header = ["case", "draws", "combine", "consensus", "Gaussians", "relay", "verdict", "seconds"]
    common.print_table(header, table)


def globem(args: argparse.Namespace) -> list[list[Any]]:
    holders = dict(list(datasets.globem(args.data).items())[: 3 if args.quick else None])
    pooled = pooled_chains(list(holders.values()), 2 * args.draws, args.seed).flatten(0, 1)
    given = quadrature_model, next(iter(holders.values()))

    def stages(starts: dict[str, Reservoir]) -> dict[str, Reservoir]:
        return {
            name: (partial(flagtorch.update, starts[name]) if starts else flagtorch.fit)(
                quadrature_model, data, holder=name, num_draws=args.draws, seed=1000 * args.seed + n
            )
            for n, (name, data) in enumerate(holders.items())
        }

    def row(number: int, parts: Any, before: float, **options: Any) -> list[Any]:
        result, seconds = common.timed(flagtorch.combine, parts, *given, seed=args.seed, **options)
        error, report = flagtorch.marginal_w1(result.matrix(), pooled), result.report
        return [number, error, report.estimated_error, report.verdict, before + seconds]

    first = stages({})
    cavities, seconds = common.timed(flagtorch.cavities, first, *given, seed=args.seed)
    return [row(1, first, 0), row(2, stages(cavities), seconds, cavities=cavities)]


def cost(count: int, draws: int, seed: int) -> list[float]:
    """In a process of its own. A regression with five coefficients, from exact draws."""
    torch.manual_seed(seed)
    X = cases.randn(count, 30, 5)
    y = X @ cases.randn(5) + cases.randn(count, 30)
    warm = Reservoir.from_draws(cases.flat_regression_draws(X[0], y[0], 2000))
    flagtorch.combine([warm], cases.regression_model, (X[0], y[0]), num_draws=2000, seed=seed)
    before = common.peak_gigabytes()
    parts = [
        Reservoir.from_draws(cases.flat_regression_draws(a, b, draws))
        for a, b in zip(X, y, strict=True)
    ]
    result, seconds = common.timed(
        flagtorch.combine, parts, cases.regression_model, (X[0], y[0]), seed=seed
    )
    exact = cases.flat_regression_draws(X.flatten(0, 1), y.flatten(), 100_000)
    error = flagtorch.marginal_w1(result, Reservoir.from_draws(exact))
    return [count, seconds, 1000 * (common.peak_gigabytes() - before), error]


def _apart(*arguments: int) -> list[float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(cost, *arguments).result()


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("combining", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--cases", nargs="+", choices=split_cases.SPLITS, default=split_cases.SPLITS
    )
    parser.add_argument("--draws", type=int, default=50_000)
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args(argv)
    if args.quick:
        args.draws, args.seeds, args.cases = 2000, 1, ["curved"]
    results, before = common.Results(args, "draws"), torch.get_default_dtype()
    if "accuracy" in args.parts:
        torch.set_default_dtype(torch.float64)
        try:
            print_accuracy(results, args)
        finally:
            torch.set_default_dtype(before)
    if "globem" in args.parts:
        header = ["round", "error", "estimated", "verdict", "seconds to combine"]
        common.print_table(header, results.get("globem", partial(globem, args)))
    if "cost" in args.parts:
        counts = (2,) if args.quick else (10, 100)
        rows = [results.get(f"cost {n}", partial(_apart, n, args.draws, args.seed)) for n in counts]
        common.print_table(["parts", "seconds", "megabytes", "error"], rows)


if __name__ == "__main__":
    main()
