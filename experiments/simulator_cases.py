"""Made-up simulators with a known prior, and their posteriors by a sampler in plain NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp

Rows = Callable[[np.ndarray], np.ndarray]  # of [draws, parameters]


@dataclass(frozen=True)
class Case:
    """The prior is normal, with unit variances and a correlation between neighbours."""

    dim: int
    log_likelihood: Rows
    correlation: float = 0.4

    @property
    def factor(self) -> np.ndarray:
        lags = np.abs(np.subtract.outer(*[np.arange(self.dim)] * 2))
        return np.linalg.cholesky(self.correlation**lags)

    def prior_draws(self, count: int, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).normal(size=(count, self.dim)) @ self.factor.T

    def log_prior(self, theta: np.ndarray) -> np.ndarray:
        white = np.linalg.solve(self.factor, theta.T)
        constant = np.log(np.diag(self.factor)).sum() + self.dim / 2 * np.log(2 * np.pi)
        return -0.5 * (white**2).sum(0) - constant

    def one_draw(self, theta: np.ndarray) -> float:
        return float(self.log_likelihood(np.asarray(theta)[None])[0])

    def reference(self, chains: int = 20_000, steps: int = 40) -> np.ndarray:
        """Tempering with differential-evolution Metropolis steps (ter Braak, 2006)."""
        rng, theta = np.random.default_rng(1), self.prior_draws(chains, 12345)
        fit, heat = self.log_likelihood(theta), 0.0
        for _ in range(1000):
            rise = 1 - heat
            while 2 * logsumexp(rise * fit) - logsumexp(2 * rise * fit) < np.log(chains / 3):
                if (rise := rise * 0.8) < 1e-12:
                    break
            if rise > 0:
                kept = rng.choice(chains, chains, p=np.exp(rise * fit - logsumexp(rise * fit)))
                theta, fit, heat = theta[kept], fit[kept], heat + rise
            for _ in range(steps if rise else 8 * steps):
                size = np.exp(rng.normal(size=(chains, 1))) * 1.2 / np.sqrt(self.dim)
                new = theta + size * (rng.permutation(theta) - rng.permutation(theta))
                new_fit = self.log_likelihood(new)
                ratio = heat * (new_fit - fit) + self.log_prior(new) - self.log_prior(theta)
                accepted = np.log(rng.random(chains)) < ratio
                theta[accepted], fit[accepted] = new[accepted], new_fit[accepted]
            if not rise:
                return theta
        raise RuntimeError("The reference did not reach the posterior.")


def _misfit(simulate: Rows, observed: np.ndarray, noise: float, theta: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        total = -0.5 * (((simulate(theta) - observed) / noise) ** 2).sum(1)
    return np.nan_to_num(total, nan=-1e300, neginf=-1e300)


def _observed(dim: int, simulate: Rows, noise: float, seed: int) -> Case:
    rng = np.random.default_rng(seed)
    clean = simulate(0.7 * rng.normal(size=(1, dim)))[0]
    return Case(dim, partial(_misfit, simulate, clean + noise * rng.normal(size=len(clean)), noise))


def _integrated(slope: Rows, state: np.ndarray, step: float, steps: int, every: int) -> np.ndarray:
    """By the midpoint rule. `state` has one row a compartment."""
    seen = []
    for number in range(1, steps + 1):
        state = state + step * slope(state + step / 2 * slope(state))
        seen += [state] * (number % every == 0)
    return np.stack(seen, -1)


def _epidemic(theta: np.ndarray) -> np.ndarray:
    """The log of the share who are infectious, by a transmission and a recovery rate."""
    spread, recovery = np.exp(0.3 * theta.T) * [[0.9], [0.3]]

    def slope(logs: np.ndarray) -> np.ndarray:
        return np.stack([-spread * np.exp(logs[1]), spread * np.exp(logs[0]) - recovery])

    return _integrated(slope, np.log([[0.99], [0.01]]) + 0 * spread, 0.5, 40, 5)[1]


def _predators(theta: np.ndarray) -> np.ndarray:
    """Lotka and Volterra's log populations: four rates, then both starts and both crowdings."""
    full = np.pad(theta, ((0, 0), (0, 8 - theta.shape[1]))).T
    birth, eaten, death, fed = np.exp(0.2 * full[:4]) * [[0.8], [0.6], [0.7], [0.5]]
    crowding = 0.03 * np.exp(0.5 * full[6:])

    def slope(logs: np.ndarray) -> np.ndarray:
        prey, hunters = sizes = np.exp(logs)
        return np.stack([birth - eaten * hunters, fed * prey - death]) - crowding * sizes

    logs = _integrated(slope, 0.3 * full[4:6] + [[1.0], [-0.5]], 0.25, 48, 6)
    return np.concatenate(logs, 1)


def _waves(first: np.ndarray, second: np.ndarray, theta: np.ndarray) -> np.ndarray:
    a, b = theta @ first, theta @ second
    return np.tanh(a) + 0.4 * np.sin(1.5 * b) + 0.15 * a * b


def waves(dim: int, noise: float = 0.3, seed: int = 0) -> Case:
    """Twice as many outputs as parameters, each saturating in one direction and waving in one."""
    directions = np.random.default_rng(seed).normal(size=(2, dim, 2 * dim)) / np.sqrt(dim)
    return _observed(dim, partial(_waves, *directions), noise, seed + 1)


def _ridges(theta: np.ndarray) -> np.ndarray:
    return (
        theta[:, 1::2] - 0.6 * theta[:, ::2] ** 2 + 0.3 * np.sin(2 * np.roll(theta, 2, 1)[:, ::2])
    )


def ridges(dim: int, noise: float = 0.25, seed: int = 0) -> Case:
    """Half as many outputs as parameters, so that the posterior is a curved sheet."""
    return _observed(dim, _ridges, noise, seed)


def epidemic(noise: float = 0.2, seed: int = 0) -> Case:
    return _observed(2, _epidemic, noise, seed)


def predators(dim: int, noise: float = 0.2, seed: int = 0) -> Case:
    return _observed(dim, _predators, noise, seed)


CASES = {
    "epidemic, d = 2": epidemic,
    "waves, d = 2": partial(waves, 2),
    "ridges, d = 2": partial(ridges, 2),
    "predators, d = 4": partial(predators, 4),
    "waves, d = 4": partial(waves, 4),
    "ridges, d = 4": partial(ridges, 4),
    "predators, d = 8": partial(predators, 8),
    "waves, d = 8": partial(waves, 8),
    "ridges, d = 8": partial(ridges, 8),
}
