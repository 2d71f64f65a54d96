"""Sample a log density on its own, from points that are already close to it."""

from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.product import LogDensity, Product
from flagtorch.sampling.schedule import LOOSELY_MIXED, decorrelate
from flagtorch.sampling.state import State, Target
from flagtorch.sampling.tuning import Tuner

EVALUATIONS = 200  # a chain, at most


def bare_target(log_density: LogDensity, like: Tensor) -> Target:
    labels = [f"column {number}" for number in range(like.shape[1])]
    density = Product(labels=labels, fitted=len(labels), device=like.device).under(log_density)
    return Target(KernelMixture.empty(like.device), density).at(0.0)


def moved_on(log_density: LogDensity, points: Tensor, rng: Random) -> Tensor:
    """Run a chain from each point, until it has mostly forgotten it."""
    target, anchor = bare_target(log_density, points), points.new_zeros(len(points)).long()
    state = State(points, anchor, target.density.evaluate(points))
    schedule = Tuner(rng).tune(state, target)
    most = round(EVALUATIONS / schedule.cost)
    return decorrelate(state, schedule, target, rng, LOOSELY_MIXED / 3, most)[0].position
