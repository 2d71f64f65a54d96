"""NumPyro's own draws as the prior of a NumPyro model. Needs the numpyro extra."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import flagtorch


def observe(x, y, beta, shape):
    with numpyro.plate("rows", len(y)):
        mean = jax.numpy.exp(beta[0] + beta[1] * x)
        numpyro.sample("y", dist.NegativeBinomial2(mean, shape), obs=y)


def model(x, y):
    beta = numpyro.sample("beta", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    observe(x, y, beta, numpyro.sample("shape", dist.LogNormal(1.0, 1.0)))


def study(rows):
    x = rng.normal(size=rows)
    return {"x": x, "y": rng.poisson(np.exp(1 + 0.5 * x) * rng.gamma(3, 1 / 3, rows))}


rng = np.random.default_rng(0)
mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
mcmc.run(jax.random.key(0), **study(40), extra_fields=["potential_energy"])
result = flagtorch.update(flagtorch.read_draws(mcmc), model, study(80), seed=0)
print(result.report, result.summary(), sep="\n")

# To stay with NumPyro's own sampler, put the result into the next model as its prior.
prior = flagtorch.FittedPrior(result)
third = NUTS(lambda x, y: observe(x, y, **prior.to_numpyro()))
mcmc = MCMC(third, num_warmup=500, num_samples=1000, progress_bar=False)
mcmc.run(jax.random.key(1), **study(40))
print(prior.exported, mcmc.get_samples()["beta"].mean(0), sep="\n")
