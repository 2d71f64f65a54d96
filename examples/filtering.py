"""A state that moves between stages, beside a drift that does not.

Each stage draws the new state given the old one, and then lets it take the old one's name.
"""

import numpy as np
import pyro
import pyro.distributions as dist

import flagtorch

STEP, NOISE = 0.3, 0.5


def model(y):
    drift = pyro.sample("drift", dist.Normal(0.0, 1.0))
    before = pyro.sample("before", dist.Normal(0.0, 1.0))
    now = pyro.sample("now", dist.Normal(before + drift, STEP))
    pyro.sample("y", dist.Normal(now, NOISE), obs=y)


rng = np.random.default_rng(0)
readings = rng.normal(rng.normal(0.4, STEP, 8).cumsum(), NOISE)
prior = flagtorch.Reservoir.from_draws({n: rng.normal(size=20_000) for n in ("drift", "before")})
mean, covariance, move = np.zeros(2), np.eye(2), np.array([[1.0, 0.0], [1.0, 1.0]])

for week, y in enumerate(readings, 1):
    result = flagtorch.update(prior, model, {"y": y}, new="now", holder=f"week {week}", seed=week)
    prior = result.select("drift", "now").rename({"now": "before"})

    # This model is linear and normal, so the Kalman filter has its exact answer.
    mean, covariance = move @ mean, move @ covariance @ move.T + np.diag([0, STEP**2])
    gain = covariance[1] / (covariance[1, 1] + NOISE**2)
    mean, covariance = mean + gain * (y - mean[1]), covariance - np.outer(gain, covariance[1])
    state = f"{result['now'].mean():.2f} ± {result['now'].std():.2f}"
    print(f"week {week}: {state}; exactly {mean[1]:.2f} ± {covariance[1, 1] ** 0.5:.2f}")

print(prior.report)
