"""Generated updates, from easy to hopeless, each with an exact answer."""

import random
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from experiments.nuts import Sampled
from experiments.problems import directions, imports, latent, shapes, smooth
from experiments.problems.parts import Problem, location_model, log_uniform

__all__ = ["HELD_OUT", "KINDS", "Problem", "generate", "location_model"]

_QUICK: list[Callable[[int], Problem]] = [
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
    imports.rounded,
    directions.contrast,
    directions.oblique_wall,
    directions.rare_component,
]
# These often need synthetic rows, and then take a minute each.
KINDS = [*_QUICK * 3, latent.random_walk, latent.horseshoe, latent.network]
HELD_OUT = ("heavy_tail", "wrong_density")  # no threshold was fixed on these


def kind_of(number: int) -> str:
    return KINDS[number % len(KINDS)].__name__


def generate(number: int, seed: int) -> Problem:
    """A third of the reservoirs without chains come from a sticky one, which repeats its draws."""
    random.seed(f"{seed} {number}")
    torch.manual_seed(random.getrandbits(32))
    problem = KINDS[number % len(KINDS)](int(log_uniform(150, 40_000)))
    if random.random() > 1 / 3:
        return problem
    return replace(problem, old=partial(_sticky, problem.old, random.choice([0.25, 0.5])))


def _sticky(old: Callable[[int], Sampled], acceptance: float, count: int) -> Sampled:
    found = old(count)
    if found.chains is not None:
        return found
    fresh = torch.rand(count) < acceptance
    fresh[0] = True
    index, density = fresh.cumsum(0) - 1, found.log_density
    draws = {name: values[index] for name, values in found.draws.items()}
    return Sampled(draws, None if density is None else density[index])
