"""Updates of networks, Gaussian processes and series, beside a release and one Gaussian.

Each run has a process of its own, on one thread. `--release` names a folder that holds another
version's `flagtorch` package.
"""

import importlib
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch

import flagtorch
from experiments import common, online_laplace, synthetic_cases
from experiments.imported import CHILD
from experiments.synthetic_cases import CASES, Case, in_chunks

METHODS = ("auto", "densities", "release", "gaussian", "laplace")


def reservoirs(case: Case, densities: bool) -> list[flagtorch.Reservoir]:
    return [
        flagtorch.Reservoir.from_draws(
            old.draws,
            chains=old.chains,
            log_density=old.log_density if densities else None,
            **case.labels,
        )
        for old in case.old
    ]


def result_of(method: str, case: Case, seed: int) -> tuple[flagtorch.Reservoir, float]:
    """Return the last reservoir, and the seconds of the slowest stage."""
    model = case.model() if isinstance(case.model, type) else case.model
    result, *others = parts = reservoirs(case, method == "densities")
    if others:
        return common.timed(flagtorch.combine, parts, model, case.holders[0], seed=seed)
    options = case.options | {"seed": seed}
    options |= {"kernel": flagtorch.ShrinkageKernel(1.0)} if method == "gaussian" else {}
    times = []
    for data in case.holders:
        result, seconds = common.timed(flagtorch.update, result, model, data, **options)
        times.append(seconds)
    return result, max(times)


def classified(chances: torch.Tensor, case: Case) -> dict[str, float]:
    """Compare mean predictions with the pooled ones: accuracy in points, and total variation."""
    pooled = case.truth.mean(0)
    right = [100 * float((p.argmax(1) == case.answers).double().mean()) for p in (chances, pooled)]
    variation = float((chances - pooled).abs().sum(1).mean() / 2)
    return {"accuracy": right[0], "pooled": right[1], "variation": variation}


def errors(values: dict[str, torch.Tensor], case: Case) -> dict[str, float]:
    found = in_chunks(case.quantity, values)
    if case.answers is not None:
        return classified(found.mean(0), case)
    each = [flagtorch.marginal_w1(*pair) for pair in zip(found.T, case.truth.T, strict=True)]
    floor = flagtorch.marginal_w1(*case.truth.chunk(2)) / 2
    return {"error": statistics.mean(each), "worst": max(each), "floor": floor}


def child(method: str, path: str, seed: str, target: str) -> None:
    importlib.import_module("numpyro")  # as its users have
    warnings.simplefilter("ignore", flagtorch.FlagtorchWarning)
    case = torch.load(path, weights_only=False)  # written by `run`, on this machine
    result, seconds = result_of(method, case, int(seed))
    report = result.report
    row = {"seconds": seconds, "gigabytes": common.peak_gigabytes(), "refit": case.refit_seconds}
    row |= {"verdict": report.verdict, "estimate": report.estimated_error}
    print(report, file=sys.stderr)
    torch.save(row | {"prior": report.settings["kernel"]} | errors(result.draws, case), target)


def run(method: str, name: str, seed: int, args: Any) -> dict[str, Any]:
    if not (path := args.out / f"{name}-{seed}.pt").exists():
        torch.save(synthetic_cases.build(name, args.data, seed), path)
    case = torch.load(path, weights_only=False)
    if method == "laplace" and case.first:
        return errors(online_laplace.last_mode([case.first, *case.holders], seed), case)
    if method == "laplace" or (method == "densities" and case.old[0].log_density is None):
        return {}
    package = args.release if method == "release" else Path(flagtorch.__file__).parents[1]
    code = CHILD.replace("experiments.imported", "experiments.synthetic")
    with tempfile.TemporaryDirectory() as folder:
        words = map(str, [package, method, path, seed, target := Path(folder) / "row"])
        try:
            subprocess.run(
                [sys.executable, "-c", code, *words],
                check=True,
                timeout=args.patience,
                env=os.environ | {"OMP_NUM_THREADS": "1"},
            )
        except subprocess.TimeoutExpired:
            return {"verdict": f"no answer in {args.patience:.0f} s"}
        return torch.load(target)


def summary(runs: list[dict[str, Any]], figure: str) -> Any:
    found = [row[figure] for row in runs if row.get(figure) is not None]
    if not found or isinstance(found[0], str):
        return ", ".join(found)
    return float(statistics.median(found))


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("synthetic", __doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--patience", type=float, default=3000, help="seconds for one run")
    args = parser.parse_args(argv)
    results, rows = common.Results(args), dict[tuple[str, str], list[dict[str, Any]]]()
    methods = [method for method in args.methods if method != "release" or args.release]
    names, methods, seeds = (
        (["level"], ["gaussian"], 1) if args.quick else (args.cases, methods, args.seeds)
    )
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        for seed in range(args.seed, args.seed + seeds):
            for name, method in ((name, method) for name in names for method in methods):
                key = f"{name} {method} {seed}"
                row = results.get(key, lambda: run(method, name, seed, args))  # noqa: B023
                rows.setdefault((name, method), []).append(row)
                print(key, row, flush=True)
    finally:
        torch.set_default_dtype(before)
    figures = list(dict.fromkeys(key for runs in rows.values() for row in runs for key in row))
    table = ([*key, *(summary(runs, figure) for figure in figures)] for key, runs in rows.items())
    common.print_table(["case", "method", *figures], table)


if __name__ == "__main__":
    main()
