"""Stan's draws, updated by flagtorch, as the prior of the next Stan model. Needs the stan extra."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import stan

import flagtorch

PROGRAM = """functions {{ {functions} }}
data {{ int N; vector[N] x; vector[N] y; {data} }}
parameters {{ real slope; real<lower=0> sigma; }}
model {{ {prior} y ~ normal(slope * x, sigma); }}"""


def model(x, y, N):
    slope, sigma = pyro.sample("slope", dist.Normal(0, 2)), pyro.sample("sigma", dist.HalfNormal(2))
    with pyro.plate("rows", N):
        pyro.sample("y", dist.Normal(slope * x, sigma), obs=y)


def study(rows):
    x = rng.normal(size=rows)
    return {"N": rows, "x": x, "y": rng.normal(0.8 * x, 0.5)}


rng = np.random.default_rng(0)
code = PROGRAM.format(functions="", data="", prior="slope ~ normal(0, 2); sigma ~ normal(0, 2);")
first = stan.build(code, study(15), random_seed=1).sample(num_chains=4)

with tempfile.TemporaryDirectory() as folder:
    first.to_frame().to_csv(draws := Path(folder) / "draws.csv", index=False)
    result = flagtorch.update(flagtorch.read_draws(draws), model, study(30), seed=0)
    print(result.report, result.summary(), sep="\n")
    functions, numbers, _ = flagtorch.FittedPrior(result).to_stan(Path(folder) / "prior.stan")
    data = json.loads(numbers.read_text())
    code = PROGRAM.format(
        functions=functions.read_text(),
        data=f"vector[{len(data['flagtorch_numbers'])}] flagtorch_numbers;",
        prior="target += flagtorch_prior(slope, sigma, flagtorch_numbers);",
    )

third = stan.build(code, study(30) | data, random_seed=1).sample(num_chains=4)
print(third.to_frame()[["slope", "sigma"]].agg(["mean", "std"]))
