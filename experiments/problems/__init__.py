"""Generated updates, from easy to hopeless, each with an exact answer."""

import random
from collections.abc import Callable
from dataclasses import replace

import torch

from experiments.problems import imports, shapes, smooth
from experiments.problems.parts import Problem, location_model, log_uniform

__all__ = ["HELD_OUT", "KINDS", "Problem", "generate", "location_model"]

KINDS: list[Callable[[int], Problem]] = [
    smooth.gaussian,
    smooth.modes,
    smooth.student,
    smooth.rates,
    smooth.regression,
    smooth.banana,
    smooth.wide,
    smooth.relay,
    shapes.hierarchy,
    shapes.thin,
    shapes.wall,
    shapes.heavy_tail,
    imports.unconverged,
    imports.wrong_density,
]
HELD_OUT = ("heavy_tail", "wrong_density")  # no threshold was fixed on these


def kind_of(number: int) -> str:
    return KINDS[number % len(KINDS)].__name__


def generate(number: int, seed: int) -> Problem:
    """A third of the reservoirs without chains come from a sticky one, which repeats its draws."""
    random.seed(f"{seed} {number}")
    torch.manual_seed(random.getrandbits(32))
    problem = KINDS[number % len(KINDS)](int(log_uniform(150, 40_000)))
    if problem.chains is not None or random.random() > 1 / 3:
        return problem
    fresh = torch.rand(len(next(iter(problem.draws.values())))) < random.choice([0.25, 0.5])
    fresh[0] = True
    index, density = fresh.cumsum(0) - 1, problem.log_density
    return replace(
        problem,
        draws={name: values[index] for name, values in problem.draws.items()},
        log_density=None if density is None else density[index],
    )
