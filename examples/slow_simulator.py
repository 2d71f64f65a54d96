"""An epidemic simulator that takes 20 ms a call, under a cap of 400 calls on 8 workers."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import flagtorch


def simulate(contact, recovery):
    """The infected share of a population, week by week."""
    time.sleep(0.02)
    susceptible, infected, weeks = 0.99, 0.01, []
    for _ in range(56):
        new = contact * susceptible * infected
        susceptible, infected = susceptible - new, infected + new - recovery * infected
        weeks.append(infected)
    return np.array(weeks[6::7])


def log_likelihood(contact, recovery, seen):
    return -0.5 * np.sum(((seen - simulate(contact, recovery)) / 0.02) ** 2)


rng = np.random.default_rng(0)
last_year = np.exp(rng.multivariate_normal([-1.2, -2.2], [[0.02, 0.01], [0.01, 0.03]], 4000))
prior = flagtorch.Reservoir.from_draws({"contact": last_year[:, 0], "recovery": last_year[:, 1]})
data = {"seen": rng.normal(simulate(0.32, 0.1), 0.02)}
positive = dict.fromkeys(prior.names, "positive")

with ThreadPoolExecutor(8) as pool:  # a simulator that computes in Python needs processes
    model = flagtorch.LogLikelihood(log_likelihood, positive, batched=False, pool=pool)
    result = flagtorch.update(prior, model, data, max_evaluations=400, seed=0)
print(result.report, result.summary(), sep="\n")
