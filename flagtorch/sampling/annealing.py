"""Estimate the evidence of chains that were not tempered.

Annealing from a standard normal to the posterior errs low, and annealing back errs high (Grosse,
Ghahramani and Adams, "Sandwiching the Marginal Likelihood Using Bidirectional Monte Carlo", 2015).
"""

import math

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import LOG_SQRT_2PI
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.sampling.leapfrog import Point, trajectories
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.state import State, Target, accepts, by_chain

STEPS = 3  # of a trajectory


def log_evidence(
    move: HamiltonianMove, state: State, target: Target, temperatures: int, rng: Random
) -> tuple[float, float]:
    """Return the middle of the two estimates, and its error. The move has one step size."""
    z, count = move.point(state, target).z, len(state)
    potential = move.potential(State.join([state, state]), target)
    point = potential.at(torch.cat([rng.normal(*z.shape), z]))
    beta = torch.arange(2, device=rng.device).double().repeat_interleave(count)
    increment, work = (1 - 2 * beta) / temperatures, torch.zeros_like(beta)

    def log_normal(at: Point) -> Tensor:
        return -0.5 * linalg.squared_norm(at.z) - z.shape[1] * LOG_SQRT_2PI

    def annealed(at: Point) -> Tensor:
        return log_normal(at) + beta * (at.log_density - log_normal(at))

    for _ in range(temperatures):
        work, beta = work + increment * (point.log_density - log_normal(point)), beta + increment
        [(end, fall, _)] = trajectories(potential, point, move.size, [STEPS], rng, beta[:, None])
        point = by_chain(accepts(fall + annealed(end) - annealed(point), rng), end, point)
    there, back = map(Weights, work.nan_to_num(-math.inf, neginf=-math.inf).view(2, count))
    high, low = -back.log_mean, there.log_mean
    if not math.isfinite(low):  # only a bound is left
        return high, abs(high)
    return (low + high) / 2, math.hypot(high - low, there.log_mean_error, back.log_mean_error) / 2
