"""How the verdict relates to the true error, over generated problems with known answers.

The thresholds were fixed on seeds 0 to 5, and the manual's figures are of seed 6. `--fixing`
leaves two kinds of problem out. Any other seed is a fresh set.
"""

import random
import re
import statistics
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import flagtorch
from experiments import common, problems
from experiments.nuts import Sampled
from experiments.problems import splits
from experiments.problems.parts import Values, log_uniform

Row = dict[str, Any]
Case = problems.Problem | splits.Split
VERDICTS = ("ok", "doubtful", "unreliable", "refused")
BANDS = ("under 0.05", "0.05 to 0.25", "over 0.25")
MOST_CURE = 4e6  # elements of a reservoir that is brought to cure a doubt


def matrix(values: Values, problem: Case) -> Tensor:
    each = (values[n].log() if n in problem.logged else values[n] for n in problem.truth)
    return torch.cat([own.reshape(len(own), -1) for own in each], 1)


def reported(problem: Case) -> dict[str, Callable[[Values], Tensor]]:
    """A contrast of two parameters, and the event that it exceeds one of its true quantiles."""
    exact = matrix(problem.truth, problem)
    weights = torch.zeros_like(exact[0])
    for sign, column in zip((1, -1), torch.randperm(len(weights)), strict=False):
        weights[column] = sign / exact[:, column].std()
    limit = (exact @ weights).quantile(1 - log_uniform(0.01, 0.5))
    return {
        "contrast": lambda values: matrix(values, problem) @ weights,
        "event": lambda values: matrix(values, problem) @ weights > limit,
    }


def _each(ours: Tensor, exact: Tensor) -> list[float]:
    pairs = zip(ours.reshape(len(ours), -1).T, exact.reshape(len(exact), -1).T, strict=True)
    return [flagtorch.marginal_w1(*pair) for pair in pairs]


def errors(values: Values, problem: Case, old: Values, contrast: Callable[[Values], Tensor]) -> Row:
    """`error` is the worst of the mean, the likelihood's, and shares of the worst others'."""
    ours, exact, before = (matrix(draws, problem) for draws in (values, problem.truth, old))
    shift = torch.linalg.solve(
        before.T.cov().view(len(exact.T), -1), exact.mean(0) - before.mean(0)
    )
    each, along = _each(ours, exact), flagtorch.marginal_w1(ours @ shift, exact @ shift)
    of_contrast, *others = (
        max(_each(function(values), function(problem.truth)))
        for function in (contrast, *problem.derived.values())
    )
    fit = flagtorch.marginal_w1(*map(problem.log_likelihood, (values, problem.truth)))
    row = {"mean": statistics.mean(each), "worst": max(each), "likelihood": fit, "shift": along}
    row |= {"contrast": of_contrast, "derived": max([of_contrast, *others])}
    return row | {"error": max(row["mean"], max(each) / 3, fit, along / 2, row["derived"] / 2)}


def relayed(problem: problems.Problem, old: Sampled, **options: Any) -> flagtorch.Reservoir:
    result = flagtorch.Reservoir.from_draws(
        old.draws, chains=old.chains, log_density=old.log_density
    )
    for data in problem.holders[:-1]:
        result = flagtorch.update(result, problem.model, data, seed=options["seed"])
    return flagtorch.update(result, problem.model, problem.holders[-1], **options)


def combined(split: splits.Split, first: Sampled, **options: Any) -> flagtorch.Reservoir:
    densities = split.log_densities or [None] * len(split.parts)
    parts = [
        flagtorch.Reservoir.from_draws(draws, log_density=values)
        for draws, values in zip(split.parts, densities, strict=True)
    ]
    parent = split.parent and flagtorch.Reservoir.from_draws(split.parent)
    return flagtorch.combine(parts, split.model, split.data, parent=parent, **options)


def solve(number: int, seed: int, in_parts: bool = False, count: int | None = None) -> Row:
    """With `count`, the same problem starts from so many draws."""
    source: Any = splits if in_parts else problems
    problem = source.generate(number, seed)
    named = reported(problem)
    if count:  # or else the new draws would begin with the old ones
        torch.manual_seed(random.getrandbits(32))
    old = Sampled(problem.parts[0]) if in_parts else problem.old(count or problem.count)
    draws, dim = matrix(old.draws, problem).shape
    row = {"kind": source.kind_of(number), "draws": draws, "dim": dim}
    run = partial(combined if in_parts else relayed, problem, old, seed=seed)
    return row | judged(run, problem, old.draws, named)


def judged(run: Callable[..., flagtorch.Reservoir], problem: Case, old: Values, named: Any) -> Row:
    """Run it with the `named` quantities, and set the verdict beside the true errors."""
    try:
        result, seconds = common.timed(run, quantities=named | problem.derived)
    except flagtorch.FlagtorchError as error:
        return {"verdict": "refused", "error": None, "reasons": [str(error)]}
    row, in_parts = errors(dict(result.draws), problem, old, named["contrast"]), result.report.parts
    report, stages = result.report, result.history[-1:] if in_parts else result.history
    asked = [re.findall(r"About ([\d,]+) draws", reason) for reason in report.reasons]
    return row | {
        "verdict": report.verdict,
        "reasons": report.reasons,
        "estimated_error": report.estimated_error,
        "estimated_contrast": report.quantities["contrast"].error,
        "chance": float(named["event"](problem.truth).double().mean()),
        "interval": report.quantities["event"].intervals[0],
        "asked": max((int(text.replace(",", "")) for own in asked for text in own), default=0),
        "stages": len(result.history),
        "prior": result.history[0].as_part.get("fit") or result.history[0].settings.get("prior"),
        "checks": [stage.checks for stage in stages[:5]],
        "seconds": seconds,
    }


def band(error: float | None) -> str:
    if error is None or error > 0.25:
        return BANDS[2]
    return BANDS[error >= 0.05]


def share(rows: list[Row], holds: Callable[[Row], bool]) -> str:
    """A refusal has no estimate, and counts as a miss."""
    return f"{sum(bool(row['error']) and holds(row) for row in rows) / len(rows):.0%}"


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
            share(own, lambda row: 0.5 <= row["estimated_error"] / row["mean"] <= 2),
            share(own, lambda row: row["interval"][0] <= row["chance"] <= row["interval"][1]),
        ]

    kinds = dict.fromkeys(row["kind"] for row in rows)
    lines = [line(kind, [row for row in rows if row["kind"] == kind]) for kind in kinds]
    header = ["kind", "problems", 'worst "ok"', "accurate and doubted", "estimate within 2"]
    common.print_table([*header, "interval covers"], [*lines, line("all", rows)])


def print_cures(rows: dict[int, Row], again: Callable[[int, int], Row], most: int) -> None:
    """Bring the draws that the first doubts name, where the reservoir stays of a handy size."""
    named = {number: row for number, row in rows.items() if row.get("asked")}
    handy = [
        n for n, row in named.items() if row["asked"] * row["dim"] * row["stages"] <= MOST_CURE
    ]
    after = [again(number, named[number]["asked"]) for number in handy[:most]]
    cured = sum(row["verdict"] == "ok" for row in after)
    header = ["name a number", "of a handy size", "brought", 'then "ok"']
    common.print_table(header, [[len(named), len(handy), len(after), cured]])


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
    parser.add_argument("--cures", type=int, default=100, help="doubts whose draws are brought")
    args = parser.parse_args(argv)
    results, before = common.Results(args), torch.get_default_dtype()
    numbers = range(2 if args.quick else args.problems)
    numbers = [n for n in numbers if not (args.fixing and problems.kind_of(n) in problems.HELD_OUT)]

    def again(number: int, count: int) -> Row:
        return results.get(f"cure {number}", partial(solve, number, args.seed, count=count))

    torch.set_default_dtype(torch.float64)
    try:
        key = "split" if args.combine else "problem"
        rows = {
            n: results.get(f"{key} {n}", partial(solve, n, args.seed, args.combine))
            for n in numbers
        }
        print_tables(list(rows.values()))
        draw(list(rows.values()), args.out / "estimated-error.png")
        if not (args.combine or args.quick):
            print_cures(rows, again, args.cures)
    finally:
        torch.set_default_dtype(before)


if __name__ == "__main__":
    main()
