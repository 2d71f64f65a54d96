"""Stan and brms on an exported prior. Needs the stan extra, and R with brms for that part.

With --quick it is a test, which fails if a density differs or an error is over 0.06.
"""

import json
import os
import re
import subprocess
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import flagtorch
from experiments import cases, common
from flagtorch import Reservoir, cli
from flagtorch.variables import supports

MOST_ERROR = 0.06
CHAINS, STARTS = 4, 200  # the chains start at the best of so many of the reservoir's draws
PROGRAMS = {
    "heart": """data { int N; int S; matrix[N, 6] X; array[N] int site; array[N] int y; NUMBERS }
parameters { vector[6] beta; vector[S] intercept; }
model {
  target += flagtorch_prior(beta, flagtorch_numbers);
  intercept ~ normal(0, 2.5);
  y ~ bernoulli_logit(intercept[site] + X * beta);
}""",
    "saturation": """data { int N; vector[N] x; vector[N] y; NUMBERS }
parameters { real a; real k; }
model {
  target += flagtorch_prior(a, k, flagtorch_numbers);
  y ~ normal(a * (1 - exp(-k * x)), 0.25);
}""",
}
SPLITS = {"heart": (1, 3), "saturation": (1, 3, 5)}  # holders whose data made the draws
BRMS = """
options(warn = -1)
if (dir.exists("/usr/include/boost")) rstan::rstan_options(boost_lib = "/usr/include")
library(brms)
own <- prior(normal(0, 5), class = b) + prior(normal(0, 1), class = sd) +
  prior(normal(0, 2), class = sigma)
draw <- function(fit, name) write.csv(as_draws_df(fit), name, row.names = FALSE)
run <- function(...) brm(..., refresh = 0, seed = 1)
if (commandArgs(TRUE) == "first") {
  formula <- log_radon ~ 0 + Intercept + floor + (1 | county)
  first <- run(formula, read.csv("first.csv"), prior = own)
  draw(first, "draws.csv")
  all <- rbind(read.csv("first.csv"), read.csv("second.csv"))
  draw(update(first, newdata = all, iter = 11000, warmup = 1000, refresh = 0), "pooled.csv")
} else {
  source("prior.R")
  rows <- read.csv("second.csv")
  p <- flagtorch_brms(log_radon ~ floor + (1 | county), rows, gaussian())
  fit <- run(p$formula, rows, prior = p$prior, stanvars = p$stanvars, iter = 11000, warmup = 1000)
  draw(fit, "both.csv")
}
"""
SHAPES = {
    "real": ((2, 3), "real"),
    "rate": ((), "positive"),
    "between": ((3,), ([-1, None, 2], [1, 0, None])),
    "shares": ((2, 3), "simplex"),
    "cuts": ((3,), "ordered_vector"),
    "steps": ((2,), "positive_ordered_vector"),
    "levels": ((3,), "zero_sum"),
    "factor": ((4, 4), "corr_cholesky"),
    "correlation": ((3, 3), "corr_matrix"),
    "root": ((3, 3), "lower_cholesky"),
    'cov"); } ': ((2, 2), "positive_definite"),
}


def every_support(count: int = 6000) -> flagtorch.FittedPrior:
    """A prior over a variable of each kind, with a funnel and two modes."""
    torch.manual_seed(0)
    scale, side, draws = 0.4 * cases.randn(count, 1), cases.randn(count, 1).sign(), {}
    for name, (shape, given) in SHAPES.items():
        transform = supports.bijection(name, supports.parse(name, given, shape))
        raw = 0.3 * cases.randn(count, *transform.inverse_shape(shape))
        raw = (raw.view(count, -1) * scale.exp() + 0.5 * side).view_as(raw)
        draws[name] = transform(scale[:, 0] if name == "rate" else raw)
    stated = {name: given for name, (_, given) in SHAPES.items()}
    kernel = flagtorch.LocalKernel(regions=2, warp=True)
    return flagtorch.FittedPrior(Reservoir.from_draws(draws), kernel, stated)


def built(prior: flagtorch.FittedPrior, folder: Path, program: str, data: dict[str, Any]) -> Any:
    import stan

    functions, numbers, _ = (path.read_text() for path in prior.to_stan(folder / "prior.stan"))
    data = data | json.loads(numbers)
    declared = f"vector[{len(data['flagtorch_numbers'])}] flagtorch_numbers;"
    code = f"functions {{\n{functions}}}\n{program.replace('NUMBERS', declared)}"
    return quietly(stan.build, code, data, random_seed=1)


def quietly(work: Any, *args: Any, **kwargs: Any) -> Any:
    with open(os.devnull, "w") as sink, redirect_stdout(sink), redirect_stderr(sink):
        return work(*args, **kwargs)


def density_gap(folder: Path) -> float:
    """The most by which Stan's log density differs from flagtorch's, at some of the draws."""
    prior = every_support()
    kinds = ["real", "vector[{}]", "matrix[{}, {}]"]
    names = [f"v{place}" for place in range(len(SHAPES))]
    shapes = prior.reservoir.shapes.values()
    declared = [f"{kinds[len(s)].format(*s)} {n};" for n, s in zip(names, shapes, strict=True)]
    call = f"target += flagtorch_prior({', '.join(names)}, flagtorch_numbers);"
    program = f"data {{ NUMBERS }} parameters {{ {' '.join(declared)} }} model {{ {call} }}"
    model, some = (
        built(prior, folder, program, {}),
        {n: v[:20] for n, v in prior.reservoir.draws.items()},
    )
    by_column = [(v.mT if v.ndim > 2 else v).reshape(20, -1) for v in some.values()]
    found = torch.from_numpy(np.array(list(map(model.log_prob, torch.cat(by_column, 1).tolist()))))
    return float((found - prior.exported.log_prob(some)).abs().max())


def _joined(holders: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([holder[name] for holder in holders]) for name in holders[0]}


def in_stan(name: str, first: int, draws: int, args: Any) -> list[Any]:
    case, reservoir = cases.build(name, args.data), None
    for holder in case.holders[:first] if case.local else [_joined(case.holders[:first])]:
        stage = partial(flagtorch.update, reservoir) if reservoir else flagtorch.fit
        reservoir = stage(case.model, holder, local=case.local, seed=args.seed)
    rest, some = case.holders[first:], torch.randperm(len(reservoir))[:draws].sort().values
    prior = flagtorch.FittedPrior(
        Reservoir.from_draws({n: reservoir[n][some] for n in reservoir}),
        supports=reservoir.supports,
    )
    data = {n: v.tolist() for n, v in _joined(rest).items()}
    data["N"] = len(data["y"])
    if name == "heart":
        site = [number for number, holder in enumerate(rest, 1) for _ in holder["y"]]
        data |= {"S": len(rest), "site": site, "y": list(map(int, data["y"]))}
    model = built(prior, args.out, PROGRAMS[name], data)
    starts = [
        {n: v[i].tolist() for n, v in prior.reservoir.draws.items()}
        for i in range(0, draws, draws // STARTS)
    ]
    starts = [start | ({"intercept": [0.0] * len(rest)} if case.local else {}) for start in starts]
    starts.sort(key=lambda start: -model.log_prob(np.hstack(list(start.values())).tolist()))
    errors = [_error(model, case, init=starts[:CHAINS], delta=0.99), _error(model, case)]
    return [prior.exported.description, prior.exported.loss, *errors]


def _error(model: Any, case: cases.Case, **options: Any) -> float:
    fit = quietly(model.sample, num_chains=CHAINS, num_samples=10_000, **options)
    found = {n: torch.tensor(fit[n].T).view(-1, *v.shape[1:]) for n, v in case.truth.items()}
    return flagtorch.marginal_w1(*map(Reservoir.from_draws, (found, case.truth)))


def pooled_saturation(args: Any) -> float:
    """Stan on all the rows, with no flagtorch, from its own starting points."""
    import stan

    case, prior = cases.build("saturation", args.data), "a ~ normal(0, 3); k ~ normal(0, 0.5);"
    code = re.sub(r"target.*", prior, PROGRAMS["saturation"].replace("NUMBERS", ""))
    data = {n: v.tolist() for n, v in _joined(case.holders).items()}
    return _error(quietly(stan.build, code, data | {"N": len(data["y"])}, random_seed=1), case)


def in_brms(args: Any) -> float:
    """Radon, with each county at one of two holders. brms makes the draws, and the reference."""
    rows = pd.concat(pd.read_csv(args.data / "brms-radon" / f"{n}.csv") for n in ("old", "new"))
    for own, name in enumerate(("first", "second")):
        rows[rows.county % 2 == own].to_csv(args.out / f"{name}.csv", index=False)
    (args.out / "radon.R").write_text(BRMS)
    run = partial(subprocess.run, cwd=args.out, check=True, stdout=subprocess.DEVNULL)
    run(["Rscript", "radon.R", "first"])
    shared = ["b_Intercept", "b_floor", "sd_county__Intercept", "sigma"]
    words = [args.out / "draws.csv", "--select", ",".join(shared), "-o", args.out / "prior.stan"]
    cli.main(["export", *map(str, words)])
    run(["Rscript", "radon.R", "second"])
    found = (
        flagtorch.read_draws(args.out / f"{n}.csv", variables=shared) for n in ("both", "pooled")
    )
    return flagtorch.marginal_w1(*found)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("exported", __doc__)
    parser.add_argument("--parts", nargs="+", default=["density", "stan", "brms"])
    args = parser.parse_args(argv)
    results, rows, errors = common.Results(args), [], []
    if "density" in args.parts:
        gap = results.get("density", partial(density_gap, args.out))
        print(f"Stan's log density is within {gap:.1e} of flagtorch's, over every kind of support")
        errors.append(0.0 if gap < 1e-4 else np.inf)
    for name, firsts in SPLITS.items() if "stan" in args.parts else ():
        for first in firsts[:1] if args.quick else firsts:
            for draws in (50_000,) if args.quick else (50_000, 4000):
                torch.manual_seed(args.seed)
                work = partial(in_stan, name, first, draws, args)
                rows.append([name, first, draws, *results.get(f"{name} {first} {draws}", work)])
                errors.append(rows[-1][-2])
    if rows:
        common.print_table(
            ["case", "holders in the prior", "draws", "prior", "loss", "error", "Stan's starts"],
            rows,
        )
    if rows and not args.quick:
        error = results.get("pooled", partial(pooled_saturation, args))
        print(f"The pooled saturation curve from Stan's own starts: an error of {error:.3f}")
    if "brms" in args.parts:
        errors.append(results.get("brms", partial(in_brms, args)))
        print(f"brms on radon: an error of {errors[-1]:.3f}")
    if args.quick and not max(errors) <= MOST_ERROR:
        raise SystemExit("A density differs, or an error is too large.")


if __name__ == "__main__":
    main()
