"""The README's example: last year's draws of a multilevel model, and a year with other clinics."""

import numpy as np

MODEL = '''"""Days in hospital. The clinics' levels share a mean and a spread."""

import pyro
import pyro.distributions as dist


def model(clinic, days):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("clinic", int(clinic.max()) + 1):
        level = pyro.sample("level", dist.Normal(mean, spread))
    with pyro.plate("rows", len(days)):
        pyro.sample("days", dist.Normal(level[clinic], 2.0), obs=days)
'''
LEVELS = {"north": 6.0, "south": 8.5, "east": 7.2, "west": 5.4, "harbour": 7.8, "hill": 9.0}
LAST_YEAR, THIS_YEAR = (
    ("north", "south", "east", "west"),
    ("hill", "south", "north", "harbour", "east"),
)
NOISE, ROWS, CHAINS, DRAWS = 2.0, 12, 4, 1000


def _posterior(averages: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Log density, mean, spread and levels. The spread is drawn on a grid, the rest exactly."""
    own, count = NOISE**2 / ROWS, CHAINS * DRAWS

    def of_mean(spread: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weight = 1 / (own + spread**2)
        precision = len(averages) * weight + 1 / 100
        return weight, weight * averages.sum() / precision, precision

    weight, centre, precision = of_mean(grid := (np.arange(20_000) + 0.5) / 2000)
    logs = len(averages) * np.log(weight) - weight * (averages**2).sum() - np.log(precision)
    chances = np.exp((logs + precision * centre**2 - grid**2 / 4) / 2)
    spread = rng.choice(grid, (count, 1), p=chances / chances.sum())
    _, centre, precision = of_mean(spread)
    mean, variance = rng.normal(centre, precision**-0.5), 1 / (1 / own + 1 / spread**2)
    level = rng.normal(variance * (averages / own + mean / spread**2), variance**0.5)
    each = (level - averages) ** 2 / own + ((level - mean) / spread) ** 2 + 2 * np.log(spread)
    density = np.log(spread) - (each.sum(1, keepdims=True) + mean**2 / 100 + spread**2 / 4) / 2
    return np.hstack([density, mean, spread, level])


def contents(seed: int) -> dict[str, str]:
    """The draws are laid out as R's posterior package writes Stan's."""
    rng = np.random.default_rng(seed)
    averages = rng.normal([LEVELS[name] for name in LAST_YEAR], NOISE / ROWS**0.5)
    header = [".chain", "lp__", "mean", "spread", *(f"level[{name}]" for name in LAST_YEAR)]
    draws = [
        ",".join([str(1 + number // DRAWS), *map("{:.6g}".format, row)])
        for number, row in enumerate(_posterior(averages, rng))
    ]
    rows = [
        f"{name},{days:.1f}" for name in THIS_YEAR for days in rng.normal(LEVELS[name], NOISE, ROWS)
    ]
    return {
        "model.py": MODEL,
        "last_year.csv": "\n".join([",".join(header), *draws, ""]),
        "this_year.csv": "\n".join(["clinic,days", *rows, ""]),
    }
