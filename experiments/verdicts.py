"""How the verdict relates to the true error, over generated problems with known answers.

The thresholds were fixed on the problems of seeds 0 and 100. Any other seed is a fresh set.
"""

from collections import Counter
from typing import Any

import flagtorch
from experiments import common, problems


def solve(number: int, seed: int) -> dict[str, Any]:
    family, draws, case = problems.generate(number, seed)
    reservoir = flagtorch.Reservoir.from_draws(draws)
    row = {"family": family, "draws": len(reservoir), "dim": len(reservoir.labels)}
    try:
        for data in case.holders:
            reservoir = flagtorch.update(reservoir, case.model, data, seed=seed)
    except flagtorch.FlagtorchError as error:
        return row | {"verdict": "refused", "error": None, "reasons": [str(error)]}
    return row | {
        "verdict": reservoir.report.verdict,
        "reasons": reservoir.report.reasons,
        "error": flagtorch.marginal_w1(reservoir, case.truth),
        "estimated_error": reservoir.report.estimated_error,
        "checks": [stage.checks for stage in reservoir.history],
    }


def band(error: float | None) -> str:
    if error is None or error > 0.25:
        return "over 0.25"
    return "under 0.05" if error < 0.05 else "0.05 to 0.25"


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("verdicts", __doc__)
    parser.add_argument("--problems", type=int, default=240)
    args = parser.parse_args(argv)
    results = common.Results(args)
    count = 2 if args.quick else args.problems
    rows = [results.get(f"problem {n}", lambda n=n: solve(n, args.seed)) for n in range(count)]
    counts = Counter((band(row["error"]), row["verdict"]) for row in rows)
    verdicts = ["ok", "doubtful", "unreliable", "refused"]
    bands = ["under 0.05", "0.05 to 0.25", "over 0.25"]
    common.print_table(
        ["true error", *verdicts], ([b, *(counts[b, v] for v in verdicts)] for b in bands)
    )


if __name__ == "__main__":
    main()
