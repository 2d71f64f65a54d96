"""One update from the draws that people bring, beside a release, one Gaussian and reweighting.

Each run has a process of its own, so that its time and memory are its own. `--release` names a
folder that holds another version's `flagtorch` package.
"""

import statistics
import subprocess
import sys
import tempfile
import warnings
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import torch

import flagtorch
from experiments import common, imported_cases
from experiments.cases import blocks
from experiments.imported_cases import STARTS, Start, Values, log_probs

METHODS = ("auto", "bare", "release", "gaussian", "reweighting")
RADON_MODEL = """import pyro
import pyro.distributions as dist


def model(log_radon, floor, county):
    a, b = (pyro.sample(name, dist.Normal(0.0, 5.0)) for name in ("b_Intercept", "b_floor"))
    sd = pyro.sample("sd_county__Intercept", dist.HalfNormal(1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
    with pyro.plate("county", len(county.unique())):
        r = pyro.sample("r_county", dist.Normal(0.0, sd))
    pyro.sample("y", dist.Normal(a + b * floor + r[county], sigma).to_event(1), obs=log_radon)
"""
CHILD = """import sys
sys.path[:0] = sys.argv[1:2]
import flagtorch
del sys.path[0]
from experiments.imported import child
child(*sys.argv[2:])
"""


def radon_as_it_is(root: Path, known: int, seed: int) -> tuple[Values, Any]:
    """By the command, from brms's file and the new rows."""
    from flagtorch.cli import main as command

    files = root / "brms-radon"
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        (model := Path(folder) / "model.py").write_text(RADON_MODEL)
        words = [files / "draws.csv.gz", model, files / "new.csv", "-o", f"{folder}/out"]
        command(["update", *map(str, words), f"--seed={seed}"])
        result = flagtorch.Reservoir.load(f"{folder}/out")
    order = [result.coords["county"].index(str(c)) for c in imported_cases.radon_counties(root)]
    effects = result["r_county"][:, order]
    values = dict(result.draws) | {"r_county": effects[:, :known], "r_new": effects[:, known:]}
    return values, result.report


def reweighted(start: Start) -> Values:
    """Any new groups are drawn from their prior."""
    draws = dict(start.old.draws)
    for name in start.options.get("new", ()):
        spread = start.quantity(draws)[:, None]
        draws[name] = spread * torch.randn(len(spread), start.truth[name].shape[1])
    terms = log_probs(start.model, start.data, draws)
    weights = sum(values for name, values in terms.items() if name not in draws).softmax(0)
    index = torch.multinomial(weights, 50_000, replacement=True)
    return {name: values[index] for name, values in draws.items()}


def update(method: str, start: Start, root: Path, seed: int) -> tuple[Values, Any]:
    if method == "reweighting":
        return reweighted(start), None
    if method == "auto" and start.model is imported_cases.radon_model:
        return radon_as_it_is(root, start.data["old"], seed)
    given = {"log_density": start.old.log_density} if method == "auto" else {}
    result = flagtorch.Reservoir.from_draws(start.old.draws, chains=start.old.chains, **given)
    kernel = flagtorch.ShrinkageKernel(1.0) if method == "gaussian" else None
    for data in blocks(start.updates, **start.data) if start.updates > 1 else [start.data]:
        result = flagtorch.update(
            result, start.model, data, kernel=kernel, seed=seed, **start.options
        )
    return dict(result.draws), result.report


def errors(values: Values, start: Start) -> dict[str, float | None]:
    """Marginal W1 in standard deviations: mean, worst, pooled log likelihood, and the quantity."""

    def columns(draws: Values) -> torch.Tensor:
        return torch.cat([draws[name].reshape(len(draws[name]), -1) for name in start.truth], 1)

    def fit(draws: Values) -> torch.Tensor:
        terms = log_probs(start.model, start.pooled, draws)
        return sum(term for name, term in terms.items() if name not in draws)

    def compared(function: Any) -> float:
        return flagtorch.marginal_w1(function(values), function(start.truth))

    pairs = zip(columns(values).T, columns(start.truth).T, strict=True)
    each = [flagtorch.marginal_w1(ours, theirs) for ours, theirs in pairs]
    return {
        "error": statistics.mean(each),
        "worst": max(each),
        "likelihood": compared(fit),
        "quantity": compared(start.quantity) if start.quantity else None,
    }


def child(method: str, path: str, root: str, seed: str, target: str) -> None:
    warnings.simplefilter("ignore", flagtorch.FlagtorchWarning)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(int(seed))
    start = torch.load(path, weights_only=False, mmap=True)  # written by `run`, on this machine
    (values, report), seconds = common.timed(update, method, start, Path(root), int(seed))
    row = {"seconds": seconds, "gigabytes": common.peak_gigabytes()}
    if report:
        row |= {"verdict": report.verdict, "prior": report.settings["kernel"]}
    torch.save(row | errors(values, start), target)


def run(method: str, name: str, seed: int, args: Any) -> dict[str, Any]:
    if not (path := args.out / f"{name}-{seed}.pt").exists():
        torch.save(imported_cases.build(name, args.data, seed), path)
    if method == "bare" and torch.load(path, weights_only=False, mmap=True).old.log_density is None:
        return {}
    package = args.release if method == "release" else Path(flagtorch.__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        words = [package, method, path, args.data, seed, target := Path(folder) / "row"]
        subprocess.run([sys.executable, "-c", CHILD, *map(str, words)], check=True)
        return torch.load(target)


def print_tables(rows: dict[tuple[str, str], list[dict[str, Any]]]) -> None:
    names, methods = (list(dict.fromkeys(part)) for part in zip(*rows, strict=True))

    def median(name: str, method: str, figure: str) -> str:
        found = [row.get(figure) for row in rows[name, method]]
        digits = 1 if figure in ("seconds", "gigabytes") else 3
        return "" if None in found else f"{statistics.median(found):.{digits}f}"

    for figure in ("error", "worst", "likelihood", "quantity", "seconds", "gigabytes"):
        table = [[name, *(median(name, method, figure) for method in methods)] for name in names]
        common.print_table([figure, *methods], (row for row in table if row[1]))
    for figure in ("verdict", "prior"):
        seen = {key: ", ".join(row.get(figure, "") for row in runs) for key, runs in rows.items()}
        judged = [method for method in methods if method != "reweighting"]
        common.print_table([figure, *judged], ([n, *(seen[n, m] for m in judged)] for n in names))


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("imported", __doc__)
    parser.add_argument("--cases", nargs="+", choices=list(STARTS), default=list(STARTS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--release", type=Path)
    args = parser.parse_args(argv)
    results, rows = common.Results(args), {}
    methods = [method for method in args.methods if method != "release" or args.release]
    names, methods, seeds = (
        (["two_modes"], methods[:1], 1) if args.quick else (args.cases, methods, args.seeds)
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
    print_tables(rows)


if __name__ == "__main__":
    main()
