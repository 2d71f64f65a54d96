"""The first rows: inputs like the holder's own, with outcomes that the draws predict."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.synthetic.columns import UNCHANGED, Column, Role
from flagtorch.synthetic.likelihood import OpenLikelihood, Template
from flagtorch.synthetic.recentring import recentred
from flagtorch.synthetic.rows import Learned, Rows

JITTER = 0.5  # of the inputs, in their standard deviations
ROWS_AN_INDEX = 2  # for each value of an index, so that an outcome can lie between two others
PREDICTING_DRAWS, SIMULATING_STEPS = 8, 120
STEP_RANGE = (-3.0, 1.0)  # of the base-10 logarithm of a proposal's step, in the outcomes' scale
MOST_CLASSES, EVENNESS, BALANCING_STEPS = 100, 1 / 3, 50  # see `_classes`
ROUNDING = 0.01  # the most that single precision may change the log likelihood by, for unit weights


def first_rows(
    template: Template,
    columns: Sequence[Column],
    count: int,
    points: Tensor,
    simulated: bool,
    rng: Random,
) -> Rows | None:
    """Make about `count` rows, or return None if none has a finite likelihood at `points`.

    Unless the outcomes are `simulated`, they are the holder's own, which is enough for a test.
    """
    pages, theta = page_count(template, columns, count), points[:PREDICTING_DRAWS]
    arrays = {column.place: _first_values(column, pages, rng) for column in columns}
    position = template.positions(theta, template.fillers[None], pages)
    used = _of_old_groups(template, columns, arrays, theta[:1], rng)
    if simulated:
        given = template.likelihood.given_locals(position.expand(-1, pages, -1), rng)
        arrays |= simulated_outcomes(*given, columns, arrays, rng, EVENNESS)
        if given[0] is template.likelihood and (
            moved := recentred(template, columns, arrays, used, points)
        ):
            arrays |= moved | simulated_outcomes(*given, columns, arrays | moved, rng, EVENNESS)
    learned, fixed = [], {}
    for column in columns:
        values = arrays[column.place]
        if column.learned is None:
            fixed[column.place] = values
        else:
            start = column.free(values)
            learned.append(
                Learned(column, start, column.moments(start)[1] * column.learned + 0 * start)
            )
    rows = Rows(template=template, learned=learned, fixed=fixed, used=used)
    numbers = rows.first_numbers(1.0)
    exact = rows.terms(points, numbers)
    rows = replace(rows, used=used & exact.isfinite().all(0))
    if not rows.count:
        return None
    single = replace(rows, dtype=torch.float32)
    with suppress(RuntimeError, TypeError):  # the model may insist on double precision
        error = (single.terms(points, numbers) - exact).where(rows.used, 0.0).sum((1, 2)).std()
        return single if error < ROUNDING else rows
    return rows


def page_count(template: Template, columns: Sequence[Column], count: int) -> int:
    """Count the pages that hold so many rows, and enough for every group and time."""
    turns, terms = len(template.places), template.likelihood.observations
    pages = max(round(count / terms / turns), 1)
    for column in (column for column in columns if column.role is Role.INDEX):
        values = column.bounds.high - column.bounds.low + 1
        pages = max(pages, math.ceil(ROWS_AN_INDEX * values / column.values.numel()))
    return pages * turns


def _first_values(column: Column, pages: int, rng: Random) -> Tensor:
    values = column.values.expand(pages, *column.values.shape).clone()
    if column.role is Role.INDEX:
        every = torch.arange(column.bounds.low, column.bounds.high + 1, device=rng.device)
        return _spread(every, values, rng)
    if column.role is Role.OUTCOME or column.learned is None:
        return values
    free = column.free(values)
    noise = JITTER * column.moments(free)[1] * rng.normal(*free.shape)
    return column.bounded(free + noise).where(column.learned, values)


def _spread(choices: Tensor, like: Tensor, rng: Random) -> Tensor:
    """Fill an array with the choices in a random order, each as often as any other."""
    return choices[rng.permutation(like.numel()) % len(choices)].view_as(like).to(like.dtype)


def _terms(likelihood: OpenLikelihood, position: Tensor, arrays: dict[int, Tensor]) -> Tensor:
    return likelihood.terms(position, {place: v[None] for place, v in arrays.items()})


def _of_old_groups(
    template: Template,
    columns: Sequence[Column],
    arrays: dict[int, Tensor],
    theta: Tensor,
    rng: Random,
) -> Tensor:
    """Point the indices in `arrays` at what the reservoir holds. Return a mask of such terms.

    A term that depends on new groups cannot stand for an old row. If all terms depend on columns
    that are not inherited, as on a holder's own intercept, all are kept.
    """
    fillers, pages = template.fillers, len(next(iter(arrays.values())))
    moved = fillers + (torch.arange(len(fillers), device=rng.device) < template.continuous)
    position = template.positions(theta.expand(2, -1), torch.stack([fillers, moved]), pages)

    def inherited() -> Tensor:
        before, after = _terms(template.likelihood, position, arrays)
        same = before.isclose(after, UNCHANGED, 0)
        return same if same.any() else ~same

    if (used := inherited()).all():
        return used
    sites = used.split([math.prod(shape) for shape in template.likelihood.shapes], 1)
    for column in (column for column in columns if column.role is Role.INDEX):
        values = arrays[column.place]
        own = [values.flatten(1)[site] for site in sites if site.numel() == values.numel()]
        if own and len(choices := torch.cat(own).unique()):
            arrays[column.place] = _spread(choices, values, rng)
    return inherited()


def simulated_outcomes(
    likelihood: OpenLikelihood,
    position: Tensor,
    columns: Sequence[Column],
    arrays: dict[int, Tensor],
    rng: Random,
    evenness: float = 1.0,
) -> dict[int, Tensor]:
    """Draw each outcome by Metropolis's rule, under its mean log likelihood over a few draws.

    That needs only the density, so it serves every language. Steps of many sizes are mixed.
    Outcomes that share one term, as in a multivariate normal, stay as the holder has them.
    One of a few classes is drawn directly, with the classes' shares raised to `evenness`.
    """
    shapes, arrays = likelihood.shapes, dict(arrays)
    outcomes = [
        column
        for column in columns
        if column.role is Role.OUTCOME and column.values.shape == shapes[column.place]
    ]

    def log_densities(values: dict[int, Tensor]) -> list[Tensor]:
        terms = _terms(likelihood, position, values).mean(0).nan_to_num(*[-math.inf] * 3)
        sites = terms.split([math.prod(shape) for shape in shapes], 1)
        return [site.view(-1, *shape) for site, shape in zip(sites, shapes, strict=True)]

    few = [c for c in outcomes if c.bounds.discrete and c.bounds.high - c.bounds.low < MOST_CLASSES]
    walked, heights = [c for c in outcomes if c not in few], log_densities(arrays)
    for _ in range(SIMULATING_STEPS if walked else 0):
        proposed = {c.place: _proposed(c, arrays[c.place], rng) for c in walked}
        found = log_densities(arrays | proposed)
        for place, values in proposed.items():
            taken = rng.uniform(*values.shape).log() < found[place] - heights[place]
            arrays[place] = values.where(taken, arrays[place])
            heights[place] = found[place].where(taken, heights[place])
    for column in few:
        (low, high, _), place = column.bounds, column.place
        each = (torch.full_like(arrays[place], k) for k in range(int(low), int(high) + 1))
        table = torch.stack([log_densities(arrays | {place: own})[place] for own in each], -1)
        arrays[place] = (low + _classes(table, evenness, rng)).to(arrays[place].dtype)
    return {column.place: arrays[column.place] for column in outcomes}


def _classes(log_densities: Tensor, evenness: float, rng: Random) -> Tensor:
    """Draw each row's class from [..., classes], with the classes' shares raised to `evenness`.

    A class is never relearned, and inputs like this holder's may seldom suggest one that the old
    holders had many of. Sinkhorn's scaling gives it the rows that suggest it most.
    """
    table = log_densities.flatten(0, -2).double().clamp(min=torch.finfo(torch.float32).min)
    wanted = (evenness * (table := table.log_softmax(1)).logsumexp(0)).log_softmax(0)
    for _ in range(BALANCING_STEPS * (evenness != 1)):
        table = (table.log_softmax(0) + wanted).log_softmax(1)
    gumbel = -(-rng.uniform(*table.shape).log()).log()
    return (table + gumbel).argmax(1).view(log_densities.shape[:-1])


def _proposed(column: Column, values: Tensor, rng: Random) -> Tensor:
    """Take a symmetric step. One that would leave the bounds is not taken."""
    low, high, discrete = column.bounds
    scale = column.moments(column.values[None].double())[1]
    sizes = 10 ** (STEP_RANGE[0] + (STEP_RANGE[1] - STEP_RANGE[0]) * rng.uniform(*values.shape))
    step = scale * sizes * rng.normal(*values.shape)
    moved = values + (step.sign() * step.abs().ceil() if discrete else step).to(values.dtype)
    inside = (moved >= low) & (moved <= high) if discrete else (moved > low) & (moved < high)
    return moved.where(inside, values)
