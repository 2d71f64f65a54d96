"""How the verdict relates to the true error, over generated problems with known answers.

The thresholds were fixed on seeds 0 to 2 with `--fixing`, which leaves two kinds of problem out.
Any other seed is a fresh set.
"""

import statistics
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import torch

import flagtorch
from experiments import common, problems
from experiments.problems import splits

Row = dict[str, Any]
VERDICTS = ("ok", "doubtful", "unreliable", "refused")
BANDS = ("under 0.05", "0.05 to 0.25", "over 0.25")


def errors(values: dict[str, torch.Tensor], problem: problems.Problem | splits.Split) -> Row:
    """`error` is the worst of the mean, a third of the worst parameter's, and the likelihood's."""
    ours, exact = (
        torch.cat([draws[name].reshape(len(draws[name]), -1) for name in problem.truth], 1)
        for draws in (values, problem.truth)
    )
    each = [flagtorch.marginal_w1(a, b) for a, b in zip(ours.T, exact.T, strict=True)]
    fit = flagtorch.marginal_w1(*map(problem.log_likelihood, (values, problem.truth)))
    mean, worst = statistics.mean(each), max(each)
    return {"mean": mean, "worst": worst, "likelihood": fit, "error": max(mean, worst / 3, fit)}


def relayed(problem: problems.Problem, seed: int) -> flagtorch.Reservoir:
    reservoir = flagtorch.Reservoir.from_draws(
        problem.draws, chains=problem.chains, log_density=problem.log_density
    )
    for data in problem.holders:
        reservoir = flagtorch.update(reservoir, problem.model, data, seed=seed)
    return reservoir


def combined(split: splits.Split, seed: int) -> flagtorch.Reservoir:
    densities = split.log_densities or [None] * len(split.parts)
    parts = [
        flagtorch.Reservoir.from_draws(draws, log_density=values)
        for draws, values in zip(split.parts, densities, strict=True)
    ]
    parent = split.parent and flagtorch.Reservoir.from_draws(split.parent)
    return flagtorch.combine(parts, split.model, split.data, parent=parent, seed=seed)


def solve(number: int, seed: int, in_parts: bool = False) -> Row:
    source: Any = splits if in_parts else problems
    problem = source.generate(number, seed)
    draws = flagtorch.Reservoir(problem.parts[0] if in_parts else problem.draws)
    row = {"kind": source.kind_of(number), "draws": len(draws), "dim": len(draws.labels)}
    try:
        result, seconds = common.timed(combined if in_parts else relayed, problem, seed)
    except flagtorch.FlagtorchError as error:
        return row | {"verdict": "refused", "error": None, "reasons": [str(error)]}
    row |= errors(dict(result.draws), problem)
    return row | {
        "verdict": result.report.verdict,
        "reasons": result.report.reasons,
        "estimated_error": result.report.estimated_error,
        "stages": len(result.history),
        "prior": result.history[0].as_part.get("fit") or result.history[0].settings["prior"],
        "checks": [
            stage.checks for stage in (result.history[-1:] if in_parts else result.history[:5])
        ],
        "seconds": seconds,
    }


def band(error: float | None) -> str:
    if error is None or error > 0.25:
        return BANDS[2]
    return BANDS[error >= 0.05]


def within_two(rows: list[Row]) -> str:
    """A refusal has no estimate, and counts as a miss."""
    near = sum(
        bool(row["error"]) and 0.5 <= row["estimated_error"] / row["mean"] <= 2 for row in rows
    )
    return f"{near / len(rows):.0%}"


def print_tables(rows: list[Row]) -> None:
    counts = Counter((band(row["error"]), row["verdict"]) for row in rows)
    common.print_table(
        ["true error", *VERDICTS], ([b, *(counts[b, v] for v in VERDICTS)] for b in BANDS)
    )

    def line(name: str, own: list[Row]) -> list[Any]:
        accurate = [row["verdict"] != "ok" for row in own if band(row["error"]) == BANDS[0]]
        worst = max((row["error"] for row in own if row["verdict"] == "ok"), default=0.0)
        return [
            name,
            len(own),
            f"{worst:.2f}",
            f"{sum(accurate)} of {len(accurate)}",
            within_two(own),
        ]

    kinds = dict.fromkeys(row["kind"] for row in rows)
    lines = [line(kind, [row for row in rows if row["kind"] == kind]) for kind in kinds]
    header = ["kind", "problems", 'worst "ok"', "accurate and doubted", "estimate within 2"]
    common.print_table(header, [*lines, line("all", rows)])


def draw(rows: list[Row], path: Path) -> None:
    canvas, ((axis,),) = common.figure(1, 1, 5.6, 5)
    ends = torch.tensor([0.002, 10]).numpy()
    axis.fill_between(ends, ends / 2, ends * 2, color="0.9", label="within a factor of 2")
    for verdict, colour in zip(VERDICTS, (common.TEAL, "#e0a030", common.RED), strict=False):
        own = [row for row in rows if row["verdict"] == verdict]
        x, y = ([min(row[key], ends[1]) for row in own] for key in ("mean", "estimated_error"))
        axis.scatter(x, y, s=7, color=colour, linewidths=0, label=verdict, clip_on=False)
    axis.set(xscale="log", yscale="log", xlim=ends, ylim=ends, ylabel="estimated_error")
    axis.set_xlabel("true mean marginal error, in posterior standard deviations")
    axis.legend(frameon=False, loc="upper left", markerscale=2)
    canvas.savefig(path)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("verdicts", __doc__)
    parser.add_argument("--problems", type=int, default=240)
    parser.add_argument("--fixing", action="store_true", help="leave the held-out kinds out")
    parser.add_argument("--combine", action="store_true", help="studies in parts, for combine")
    args = parser.parse_args(argv)
    results, before = common.Results(args), torch.get_default_dtype()
    numbers = range(2 if args.quick else args.problems)
    numbers = [n for n in numbers if not (args.fixing and problems.kind_of(n) in problems.HELD_OUT)]
    torch.set_default_dtype(torch.float64)
    try:
        key = "split" if args.combine else "problem"
        rows = [
            results.get(f"{key} {n}", partial(solve, n, args.seed, args.combine)) for n in numbers
        ]
    finally:
        torch.set_default_dtype(before)
    print_tables(rows)
    draw(rows, args.out / "estimated-error.png")


if __name__ == "__main__":
    main()
