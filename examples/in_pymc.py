"""PyMC's own draws as the prior of a PyMC model. Needs the pymc extra."""

import numpy as np
import pymc as pm

import flagtorch

rng = np.random.default_rng(0)


def study(rows):
    X = rng.normal(size=(rows, 2))
    y = rng.normal(X @ [0.5, -1.0], 0.7)
    with pm.Model(coords={"term": ["age", "dose"]}) as model:
        beta = pm.Normal("beta", 0, 2, dims="term")
        pm.Normal("y", X @ beta, pm.HalfNormal("sigma", 2), observed=y)
    return model


idata = pm.sample(model=study(30), chains=4, cores=1, random_seed=0, progressbar=False)
result = flagtorch.update(flagtorch.read_draws(idata), study(60), holder="second study", seed=0)
print(result.report, result.summary(), sep="\n")

# To stay with PyMC's own sampler, put the result into the next model as its prior.
prior, X = flagtorch.FittedPrior(result), rng.normal(size=(20, 2))
with pm.Model():
    shared = prior.to_pymc()
    pm.Normal("y", X @ shared["beta"], shared["sigma"], observed=rng.normal(X @ [0.5, -1.0], 0.7))
    idata = pm.sample(chains=2, cores=1, random_seed=0, progressbar=False)
print(prior.exported, idata.posterior["beta"].mean(["chain", "draw"]).to_series(), sep="\n")
