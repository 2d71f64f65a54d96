"""The common prior times every site, and chains on it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.combining.bases import Base, Priors, mask_of
from flagtorch.combining.settings import CombiningSettings
from flagtorch.combining.sites import Site
from flagtorch.combining.space import Space
from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.errors import FlagtorchError
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.priors.walls import Walls
from flagtorch.sampling import product as sampling
from flagtorch.sampling.initialisers import Initialiser
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.sampling.start import from_prior
from flagtorch.sampling.state import Target
from flagtorch.sampling.tempering import temper
from flagtorch.sampling.tuning import Tuner
from flagtorch.sampling.windows import Hooks
from flagtorch.stage.judgement import Findings, of_run
from flagtorch.stage.plan import DISTANCE_DRAWS, Facts, measured_plan

POOL_DRAWS, POOL_PARTS = 8000, 8
PILOT_EVALUATIONS = 150  # a particle; several times what an easy product takes


@dataclass(frozen=True, kw_only=True)
class SiteProduct:
    """Rows are over the whole union. Columns that no site here holds are constant."""

    space: Space
    sites: list[Site]  # of the parts
    parent: Site | None
    settings: CombiningSettings

    @property
    def factors(self) -> list[Site]:
        return [*self.sites, *([self.parent] if self.parent else [])]

    @cached_property
    def held(self) -> Tensor:
        columns = torch.cat([site.columns for site in self.factors])
        return mask_of(columns, self.space.width) | self.space.unheld

    @cached_property
    def own(self) -> Tensor:
        """The columns whose common prior is the model's."""
        if self.parent is None:
            return self.held
        return self.held & ~mask_of(self.parent.columns, self.space.width)

    @property
    def by_rows(self) -> bool:
        return any(site.by_rows for site in self.factors)

    def without(self, site: Site) -> "SiteProduct":
        return replace(self, sites=[other for other in self.sites if other is not site])

    @cached_property
    def _common(self) -> Base:
        return Base(own=self.own)

    def log_prob(self, points: Tensor, bounded: bool = True) -> Tensor:
        """Parts that share a base evaluate it once."""
        at = Priors(self.space, points, for_all=True)
        bases = {base: base.log_prob(at) for base in self._bases}
        total = self._common.log_prob(at)
        for site in self.factors:
            total = total + site.log_factor(
                points, bases[site.base] if site.base else None, bounded
            )
        return total

    @cached_property
    def _bases(self) -> list[Base]:
        return list(dict.fromkeys(site.base for site in self.factors if site.base))

    def log_site(self, site: Site, points: Tensor) -> Tensor:
        def chunk(rows: Tensor) -> Tensor:
            base = site.base.log_prob(Priors(self.space, rows)) if site.base else None
            return site.log_factor(rows, base)

        return linalg.map_rows(chunk, points)

    def _pool(self, rng: Random) -> Tensor:
        """Draws of every part. What one lacks is filled in from another."""
        pool = self.space.probes[:1].repeat(POOL_DRAWS, 1)
        shares = torch.arange(POOL_DRAWS, device=rng.device).tensor_split(len(self.sites))
        if (unheld := self.space.unheld_points).shape[1]:
            pool[:, self.space.unheld] = unheld[rng.integers(len(unheld), POOL_DRAWS)]
        for site in self.sites:
            pool[:, site.columns] = _some(site, POOL_DRAWS, rng)
        for site, rows in zip(self.sites, shares, strict=True):
            pool[rows[:, None], site.columns] = _some(site, len(rows), rng)
        return pool[rng.permutation(POOL_DRAWS)]

    def _in_every_range(self, rng: Random) -> Tensor:
        """Even draws over the box that all the parts span. Walls may leave no other draw in it."""
        low, high = (torch.full_like(self.space.probes[0], end) for end in (-math.inf, math.inf))
        for site in self.factors:
            low[site.columns] = torch.maximum(low[site.columns], site.draws.points.amin(0))
            high[site.columns] = torch.minimum(high[site.columns], site.draws.points.amax(0))
        if (unheld := self.space.unheld_points).shape[1]:
            low[self.space.unheld], high[self.space.unheld] = unheld.aminmax(dim=0)
        count = POOL_DRAWS // 4 if (low < high).all() else 0
        return low + (high - low) * rng.uniform(count, len(low))

    def _target(self, rng: Random) -> Target:
        """Temper from a density that covers all the parts, so that it covers where they overlap."""
        columns, pool = self.columns, self._pool(rng)
        walls = [Walls(s.walls.normals[columns], s.walls.limits) for s in self.factors if s.walls]
        if walls:
            pool = torch.cat([pool, self._in_every_range(rng)])
            pool = pool[rng.permutation(len(pool))]
            if not torch.stack([w.allow(pool[:, columns]) for w in walls]).all(0).any():
                raise FlagtorchError(
                    "The parts do not overlap: the draws of one stop at a wall, and all of "
                    "another's lie beyond it. Check the holders' units and coding."
                )
        labels = [self.space.labels[column] for column in columns.tolist()]
        density = sampling.Product(labels=labels, fitted=len(labels), device=rng.device)

        def log_prob(own: Tensor) -> Tensor:
            return self.log_prob(self.space.rows(columns, own))

        if self.by_rows:  # no mixture covers such parts, so the chains start from their draws
            density = density.under(
                log_prob, lambda count, rng: pool[rng.integers(len(pool), count)][:, columns]
            )
        else:
            start = BroadMixture.fit(pool[:, columns], POOL_PARTS)
            density = density.bridged(start.log_prob, start.sample, log_prob)
        predictions = self._predictions if all(site.by_rows for site in self.factors) else None
        return Target(
            KernelMixture.empty(rng.device), density.within(*walls), predictions=predictions
        )

    def _predictions(self, own: Tensor) -> Tensor:
        points = self.space.rows(self.columns, own)
        return torch.cat(
            [site.fit.predictions(points[:, site.columns]) for site in self.factors], 1
        )

    @cached_property
    def columns(self) -> Tensor:
        return self.held.nonzero()[:, 0]

    def particles(self, rng: Random) -> Tensor | None:
        """Temper a thousand particles or so. Return None if that is slow; no result needs them."""
        if self.by_rows:
            return None
        count, tuner = self.settings.sampling.particles(len(self.columns)), self._tuner(rng)
        start = temper(self._target(rng), count, tuner, rng, PILOT_EVALUATIONS)
        return self.space.rows(self.columns, start.state.position) if start.arrived else None

    def _tuner(self, rng: Random) -> Tuner:
        settings = self.settings.sampling
        if self.by_rows:
            settings = self.settings.learning.for_model(len(self.columns), False).sampling(settings)
        return Tuner(rng, settings=settings)

    def sample(self, count: int, sampler: AutoSampler, rng: Random) -> tuple[Tensor, Findings]:
        """Return the draws, and what was found of the chains."""
        target, dim = self._target(rng), len(self.columns)
        planned = measured_plan(
            Facts(draws=count, own=dim, set_chains=sampler.chains is not None),
            self.settings,
            lambda: from_prior(target, DISTANCE_DRAWS, rng, least=1).log_likelihood,
        )
        chains = sampler.chain_count(count, rng.device)
        initialiser = Initialiser.WINDOWS if self.by_rows else planned.initialiser
        start = initialiser.start(target, chains, count, dim, Hooks(), self._tuner(rng))
        run = sampler.run(start, target, count, self._tuner(rng), rng)
        points = run.trace.position[run.trace.index.flatten()[run.trace.by_chain(count)]]
        found = of_run(run.described(graph="none"), count, start.arrived)
        return self.space.rows(self.columns, points), found


def _some(site: Site, count: int, rng: Random) -> Tensor:
    return site.draws.points[rng.resample(site.draws.weights, count)[rng.permutation(count)]]
