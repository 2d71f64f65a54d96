"""A model whose independent local elements are summed or integrated out, one by one.

A sum is exact. An integral is an unbiased estimate, by a lattice rule that is shifted afresh at
each call, around a Gaussian fit to the element. A chain keeps the estimate that it accepted, so it
follows the exact posterior whatever the fit (Andrieu and Roberts, "The Pseudo-Marginal Approach for
Efficient Monte Carlo Computations", 2009).
"""

import math
from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.batching.batched import Batched
from flagtorch.batching.precision import keeps_precision
from flagtorch.models.interface import POINTS, Model, NotIntegrable
from flagtorch.models.summing.elements import Elements
from flagtorch.models.summing.integrals import Integrals
from flagtorch.models.summing.opening import IntegratedLikelihood
from flagtorch.models.torch_tools import autograd
from flagtorch.numerics import linalg
from flagtorch.numerics.laplace import LaplaceFit
from flagtorch.numerics.lattice import Rule
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.synthetic.likelihood import OpenLikelihood

# Rules are tried in this order. One node is exact where the elements are normal.
NODES = (1, 4, 6, 8, 13, 21, 34, 55, 89, 144)
SHAPES = ((1.0, 0.0), (1.3, 0.0), (1.6, 0.0), (2.0, 0.0), (2.2, 0.4), (3.0, 0.8))
# By the number of continuous slots: the rule used while tempering, and the reference rule.
FIRST_RULES = (Rule(1), Rule(4, 2.0), Rule(13, 1.6), Rule(21, 1.3), Rule(34, 1.3))
FINE_RULES = (Rule(1), Rule(377, 2.5, 1.0), Rule(987, 2.0, 0.4), Rule(987, 1.8), Rule(987, 1.6))
# Limits on the standard deviation of the log estimate. At the first, for all elements together,
# about 9 in 10 good proposals are accepted. The second, for one, bounds the error of `draw_hidden`.
MOST_NOISE, MOST_ELEMENT_NOISE = 0.2, 0.02
TRIAL_ROWS, TRIAL_SHIFTS = 8, 4  # the rows and the random shifts at which a rule is tested
START_ROWS = 64  # rows searched for the first starting point of the Laplace fits
NEWTON_STEPS = (10, 40)  # at most: in an evaluation, and to find a starting point
ROWS_A_SHIFT = 64  # chains that share their shifts, which cost more to make than to use
MOST_IMPOSSIBLE = 2e-3  # of plausible nodes may have zero density; more means a truncation
LEAST_CHUNK = 512  # rows, so that the few whose fits need more steps fill a batch


class IntegratedModel(Model):
    def __init__(self, elements: Elements, power: float) -> None:
        self.elements, self.hidden = elements, elements.variables
        self.others = elements.model.without(elements.variables)
        self.layout, self.dim = self.others.layout, elements.continuous.slots
        self.integrals = self.double = Integrals(elements, power, torch.float64)
        self.rule, self.random = FIRST_RULES[self.dim], False
        probes = elements.visible(elements.model.probes)
        self.rng = Random(int(torch.randint(2**62, (), device="cpu")), probes.device)
        shape = self.dim, self.double.size
        unit = torch.eye(self.dim, dtype=probes.dtype, device=probes.device)[:, :, None]
        self.guess = LaplaceFit.at(probes.new_zeros(shape), unit.expand(-1, *shape)).packed()
        self.probes = probes
        if self.dim:
            theta = probes[:, : self.layout.inherited].repeat(START_ROWS // len(probes), 1)
            fits = self._fits(self.others.complete(theta, self.rng), NEWTON_STEPS[1])
            found = self.double.terms(fits, self.rule, 1, self.rng)[:, 1]
            self._start_from(fits[found.nan_to_num(-math.inf).argmax()][None])

    def _fits(self, position: Tensor, most: int = NEWTON_STEPS[0]) -> Tensor:
        return self.integrals.fits(position, self.guess, most)

    def _start_from(self, fits: Tensor) -> None:
        weights = self.integrals.nodes(fits, Rule(NODES[1]), self.rng)[0].amax(2)
        if (~weights.isfinite()).double().mean() > MOST_IMPOSSIBLE:
            raise NotIntegrable
        fit = LaplaceFit.unpacked(median(fits[:, self.layout.width :].double()), self.dim)
        self.guess = LaplaceFit.at(fit.centre, fit.factor).packed()

    def _chunk(self, like: Tensor) -> int:
        rows = Batched.rows_for(self.double.size * self.rule.points * (self.dim + 1), like)
        return max(rows, min(LEAST_CHUNK, 16 * rows))

    def _terms(self, position: Tensor, random: bool) -> Tensor:
        def chunk(rows: Tensor) -> Tensor:
            sets, rng = -(-len(rows) // ROWS_A_SHIFT), self.rng
            sets, rng = (sets, rng) if random else (1, Random(0, rows.device))
            return self.integrals.terms(self._fits(rows), self.rule, sets, rng)

        return linalg.map_chunks(chunk, position, self._chunk(position))

    def evaluate(self, position: Tensor) -> Tensor:
        """Return the log prior and an estimate of the marginal log likelihood.

        The estimate's random shifts are held fixed until a rule has been chosen, since a noisy
        estimate could trap the chains.
        """
        return self._terms(position, self.random)

    def deterministic(self, position: Tensor) -> Tensor:
        return self._terms(position, False)

    def _at_fixed_nodes(self, position: Tensor) -> Tensor:
        """Return the terms with the nodes held fixed, so that they can be differentiated.

        The gradient is then the weighted mean, over the nodes, of that of the joint log density.
        """
        fits = self._fits(position)[:, self.layout.width :]
        rule = max(self.rule, FIRST_RULES[self.dim])
        rows = torch.cat([position.to(fits), fits], 1)
        return self.integrals.terms(rows, rule, 1, Random(0, position.device))

    def gradient(self, position: Tensor, power: Tensor | float) -> tuple[Tensor, Tensor]:
        terms, slope = autograd(self._at_fixed_nodes, position, power, self._chunk(position))
        return self.evaluate(position) if self.random and self.dim else terms, slope

    @cached_property
    def differentiable(self) -> bool:
        try:
            self.gradient(self.probes, 1.0)
        except RuntimeError:
            return False
        return True

    def pointwise(self, position: Tensor, most: int = POINTS) -> Tensor:
        def chunk(rows: Tensor) -> Tensor:
            each = self.integrals.each(self._fits(rows), self.rule, 1, Random(0, rows.device))
            return each[:, :: -(-each.shape[1] // most)]

        return linalg.map_chunks(chunk, position, self._chunk(position))

    def opened(self) -> OpenLikelihood | None:
        """Open it, if the elements are continuous and no part of their prior is a likelihood."""
        elements = self.elements
        split = any(k.part == "likelihood" and k.site in self.hidden for k in elements.owners)
        if elements.ways > 1 or not self.dim or split or not (whole := elements.model.opened()):
            return None
        return IntegratedLikelihood(elements, whole, LaplaceFit.unpacked(self.guess, self.dim))

    def _choose_rule(self, fits: Tensor) -> Rule:
        """Return the cheapest rule that agrees with a far finer and wider reference rule.

        The reference is wide so that it notices a second mode. Raise `NotIntegrable` if none
        agrees.
        """
        exact = self.double.each(fits, FINE_RULES[self.dim], len(fits), self.rng)
        fits, exact = fits.repeat(TRIAL_SHIFTS, 1), exact.repeat(TRIAL_SHIFTS, 1)
        limit = min(MOST_NOISE, MOST_ELEMENT_NOISE * math.sqrt(self.elements.count))

        def error(rule: Rule) -> float:
            misses = self.double.each(fits, rule, len(fits), self.rng) - exact
            return float(misses.square().sum(1).mean().sqrt().nan_to_num(math.inf))

        for points in NODES:
            least, rule = min((error(r), r) for r in (Rule(points, *shape) for shape in SHAPES))
            if least < limit:
                return rule
        raise NotIntegrable

    def speed_up(self, position: Tensor, evaluations: int) -> None:
        rows = position[:: max(1, len(position) // TRIAL_ROWS)][:TRIAL_ROWS]
        self.integrals = self.double
        if self.dim:
            self._start_from(self._fits(rows, NEWTON_STEPS[1]))
        if not evaluations:
            return
        self._require_independence(rows[:2])
        if self.dim:
            self.rule, self.random = self._choose_rule(self._fits(rows)), True
        single = Integrals(self.elements, self.double.power, torch.float32)

        def in_single(rows: Tensor) -> Tensor:
            fits = single.fits(rows, self.guess, NEWTON_STEPS[0])
            return single.terms(fits, self.rule, 1, Random(0, rows.device))

        if keeps_precision(in_single, self.deterministic, position):
            self.integrals = single

    def _require_independence(self, rows: Tensor) -> None:
        draws = [self._slots(rows, self.rng)[0] for _ in range(2)]

        def draw(i: int) -> Tensor:
            draws.reverse()
            return draws[0][i]

        if not self.elements.still_hold(rows, draw):
            raise NotIntegrable

    def _slots(self, position: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        """Draw each element's continuous and discrete slots, by choosing a node by its weight."""
        weights, nodes = self.integrals.nodes(self._fits(position), self.rule, rng)
        weights = weights.flatten(1, 2).transpose(1, 2).nan_to_num(-math.inf)
        index = rng.categorical(weights.flatten(0, 1)).view(len(position), 1, 1, -1)
        continuous = nodes.flatten(2, 3).take_along_dim(index, 2)[:, :, 0]
        discrete = self.elements.combinations[index[:, 0, 0] % self.elements.ways, :, 0]
        return continuous, discrete.transpose(1, 2)

    def _whole(self, position: Tensor, rng: Random) -> Tensor:
        layout = self.elements.model.layout
        raw = self.elements.raw(position, *self._slots(position, rng))
        return layout.arranged(layout.join(raw, len(position)))

    @property
    def whole(self) -> Model:
        assert isinstance(self.elements.model, Model)
        return self.elements.model

    def draw_hidden(self, position: Tensor, rng: Random) -> dict[str, Tensor]:
        parts = position.split(self._chunk(position))
        drawn = [self.elements.model.constrain(self._whole(part, rng)) for part in parts]
        return {name: torch.cat([values[name] for values in drawn]) for name in self.hidden}

    def verify(self, position: Tensor) -> None:
        rows = position[:: max(1, len(position) // TRIAL_ROWS)][:TRIAL_ROWS]
        self._require_independence(rows[:2])
        self.elements.model.verify(self._whole(rows, Random(0, rows.device)))

    def own_prior(self, position: Tensor) -> Tensor | None:
        return self.others.own_prior(position)

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        return self.others.complete(theta, rng)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        return self.others.constrain(position)

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.others.unconstrain(values)
