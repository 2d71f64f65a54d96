"""A combination from top to bottom: check, fit each part, sample, judge, record."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from flagtorch import runtime
from flagtorch.combining import influence, record
from flagtorch.combining.bases import Base, Predecessor, base_of, mask_of, require_priors
from flagtorch.combining.judgement import judged
from flagtorch.combining.locals import without_locals
from flagtorch.combining.meanings import centring_doubts, check_meanings
from flagtorch.combining.old_priors import old_priors
from flagtorch.combining.parts import Part
from flagtorch.combining.population import with_population
from flagtorch.combining.product import SiteProduct
from flagtorch.combining.repeats import require_other_draws
from flagtorch.combining.settings import CombiningSettings
from flagtorch.combining.sites import Site
from flagtorch.combining.space import Space
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.prior_only import NeedsData
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.priors.synthetic import SYNTHETIC, Synthetic
from flagtorch.progress import phase, progress
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.reservoir.lineage import WITHOUT
from flagtorch.reservoir.report import Report
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.stage.named import Functions
from flagtorch.stage.revision import Revision
from flagtorch.variables.draws import Draws
from flagtorch.verdict.checks import Doubt
from flagtorch.verdict.misuse import notice_other_links


@dataclass(frozen=True, kw_only=True)
class Order:
    """The arguments of `combine`, with the parts checked."""

    parts: Sequence[Part]
    model: Any
    data: Any
    parent: Reservoir | None
    local: Sequence[str]
    coords: Coords | None
    dims: Dims | None
    num_draws: int
    sampler: AutoSampler
    settings: CombiningSettings
    quantities: Functions
    old_prior: Any = None


class Combination:
    def __init__(self, order: Order, rng: Random) -> None:
        unheld = None
        if order.old_prior is not None:
            parts, model, local, unheld = with_population(
                order.parts, order.model, order.data, order.local, rng
            )
            order = replace(order, parts=parts, model=model, local=local)
        self.order, self.rng = order, rng
        self.parts = [replace(p, reservoir=self._shared(p.reservoir)) for p in order.parts]
        reservoirs = [part.reservoir for part in self.parts]
        carried = [n for reservoir in reservoirs if not reservoir.imported for n in reservoir]
        carried += [n for n in order.parent or () if any(n in r.draws for r in reservoirs)]
        starts = {order.parent, *(part.start for part in self.parts)}
        kept = [*dict.fromkeys(carried)], [start.to(rng.device) for start in starts if start]
        try:
            space = Space(
                reservoirs, order.model, order.data, order.coords, order.dims, *kept, unheld
            )
        except NeedsData:
            if order.parent is None:
                raise
            space = Space(reservoirs, None, None, None, None, *kept)  # the parent may suffice
        self.space = space
        rows = sum(map(len, reservoirs)) + order.num_draws
        size = 8 * 3 * rows * (len(reservoirs[0].labels) + 4)  # the draws, and working copies
        runtime.require_memory(size, rng.device, "Lower num_draws, or combine a few at a time.")
        notice_other_links([reservoir.history for reservoir in reservoirs])
        check_meanings(self.parts, space.problem.model, order.parent)
        self.quantities = space.quantities(order.quantities, order.local)
        self.redrawn: set[Part] = set()
        phase("fitting the parts")
        self.product = self._fitted()
        self.sites = dict(zip(self.parts, self.product.sites, strict=True))
        phase("running the chains")
        self.points, chains = self.product.sample(order.num_draws, order.sampler, rng)
        names = {site: part.name for part, site in self.sites.items()}
        names |= {self.product.parent: "the parent"} if self.product.parent else {}
        phase("judging the result")
        self.findings, self.beyond = judged(
            self.product, self.points, chains, names, self.quantities, rng
        )
        doubts = [*self.findings.doubts, *centring_doubts(self.product, self.points)]
        doubts += map(self._unlearned, self.parts)
        settings = self.findings.settings | Revision(old_prior=order.old_prior).settings
        self.findings = replace(self.findings, doubts=doubts, settings=settings)
        self.stages = {
            part: record.stages_of(space, part, self.sites[part], self.parts)
            for part in sorted(self.parts, key=lambda part: part.number)
        }

    def _unlearned(self, part: Part) -> Doubt:
        """Doubt a part whose prior was synthetic rows, if another had to be divided out."""
        base, used = self.sites[part].base, part.stages and part.stages[0].settings.get("kernel")
        return Doubt(
            int(used == SYNTHETIC and not (base and isinstance(base.fit, Synthetic))),
            f"Part {part.number} ({part.name}) began from synthetic rows, which could not be "
            "learned again. Give combine the model, and data that look like the holders'.",
            lasting=True,
        )

    def _shared(self, reservoir: Reservoir) -> Reservoir:
        """Drop the local variables, which another tool's file has too."""
        names = [name for name in reservoir if name not in self.order.local]
        if not names:
            raise FlagtorchError(f"A part holds only {listing(reservoir)}, which is local.")
        return reservoir.select(*names).to(self.rng.device)

    def _held(self, part: Part) -> tuple[Tensor, Draws]:
        try:
            return self.space.draws_of(part.reservoir)
        except FlagtorchError as error:
            raise FlagtorchError(f"In part {part.number} ({part.name}): {error}") from None

    def _as_written(self, part: Reservoir, held: tuple[Tensor, Draws]) -> tuple[Tensor, Draws]:
        """A rounded copy of another part shows only in the digits that it was written with."""
        columns, draws = held
        if draws.rounded:
            with suppress(FlagtorchError):  # as when a scale was rounded to zero
                return columns, draws.moved(self.space.points_of(part))
        return held

    def _fitted(self) -> SiteProduct:
        space, rng, parent = self.space, self.rng, self.order.parent
        learning = self.order.settings.learning
        start = Predecessor(space, self._shared(parent), learning, rng) if parent else None
        inherited = mask_of(start.columns if start else space.own.variable[:0], space.width)
        held = [self._held(part) for part in self.parts]
        written = list(map(self._as_written, (part.reservoir for part in self.parts), held))
        before = self._as_written(start.reservoir, (start.columns, start.draws)) if start else None
        require_other_draws(self.parts, written, before)
        for place, (part, given) in enumerate(zip(self.parts, self.order.parts, strict=True)):
            if more := without_locals(given.reservoir, self.order.local, space, rng):
                held[place] = space.draws_of(more)
                self.redrawn.add(part)
        bases, shared = [], dict[Any, Base]()
        olds = old_priors(self.order.old_prior, self.parts, space, self.order.data)
        for part, (columns, _) in zip(self.parts, held, strict=True):
            own = (
                Predecessor(space, self._shared(part.start), learning, rng)
                if part.second and part.start
                else start
            )
            base = base_of(space, part, columns, own, olds.get(part))
            key = id(base.fit), base.old, base.discrepancy, base.smooth, tuple(base.own.tolist())
            bases.append(shared.setdefault(key, base))
        masks = torch.stack([mask_of(columns, space.width) for columns, _ in held])
        require_priors(space, bases, Base(own=~inherited))
        space.check(masks, torch.stack([base.own for base in bases]))
        if (flat := space.flat & ~inherited).any():
            notice(f"{listing(space.names(flat))} has no prior in priors=, so it is taken as flat.")
        sites = []
        with progress("fitting the parts", total=len(held)) as bar:
            for (columns, draws), base in zip(held, bases, strict=True):
                sites.append(
                    Site.of(space, columns, draws, base, rng).learned(space, learning, rng)
                )
                bar.update()
        if any(site.by_rows for site in sites):  # the parts share a model, and so its shapes
            sites = [
                site if site.by_rows or site.exact else site.learned(space, learning, rng, True)
                for site in sites
            ]
        common = Site.of(space, start.columns, start.draws, None, rng) if start else None
        if start and common:
            used = next((b.fit for b in bases if isinstance(b.fit, Synthetic)), None)
            common = (
                replace(common, fit=used)
                if used and used is start.rows
                else common.learned(space, learning, rng)
            )
        first = SiteProduct(space=space, sites=sites, parent=common, settings=self.order.settings)
        undecided = not all(site.exact for site in first.factors) and not first.by_rows
        pilot = (
            first.particles(rng)
            if undecided and space.width <= self.order.settings.pilot_columns
            else None
        )
        sites = [site.final(pilot, rng) for site in sites]
        return replace(first, sites=sites, parent=common and common.final(pilot, rng))

    def _figures(self, part: Part, left_out_by: str = "") -> dict[str, Any]:
        site = self.sites[part]
        assert site.prior is not None
        fit = site.prior.settings["prior"]
        fit += ", on new draws from a fit to its log densities" * (part in self.redrawn)
        fit += "; rounded draws are spread, and any log densities dropped" * site.draws.rounded
        fit += "".join(f"; log densities {text}" for text in site.fitting.scores.remarks.values())
        figures = influence.conflict(self.product, site, self.points)._asdict()
        figures |= {"draws_beyond": self.beyond[site], "fingerprint": part.fingerprint}
        return figures | {"fit": fit, "left_out_by": left_out_by}

    def result(self) -> Reservoir:
        space, result = self.space, self.space.reservoir(self.points)
        each = [stages[-1].marginals for stages in self.stages.values()]
        labels = record.most_shared(each, result.recorded_marginals())
        removals, parts = influence.Removals(self.product, self.points, self.rng), {}
        for part, site in self.sites.items():
            found = removals.without(site) if len(self.sites) > 1 else None
            left_out = record.left_out_marginals(space, found, labels) if found else {}
            figures = self._figures(part, found.by if found else "")
            parts[part] = record.as_part(self.stages[part], figures, left_out)
        named = (
            self.quantities.named(space.own.filled(self.points))
            if self.quantities.functions
            else {}
        )
        stages = [parts[part] for part in self.stages]
        return record.of_product(result, self.order.parent, stages, self.findings, named)

    def cavities(self) -> list[Reservoir]:
        """Return for each part the combination of all the others."""
        stages = {p: record.as_part(s, self._figures(p), {}) for p, s in self.stages.items()}
        found = {part: self._cavity(part, stages) for part in self.parts}
        return [found[part] for part in self.stages]

    def _cavity(self, part: Part, stages: dict[Part, list[Report]]) -> Reservoir:
        site, found, count = self.sites[part], self.findings, self.order.num_draws
        others = self.product.without(site)
        weights = Weights(-self.product.log_site(site, self.points))
        if (kept := weights.relative_size) > self.order.settings.cavity_share and others.held.all():
            points = self.points[self.rng.resample(weights.normalised, count)]
            evidence = found.log_evidence + weights.log_mean
            found = replace(
                found, effective_size=kept * found.effective_size, log_evidence=evidence
            )
        else:
            points, chains = others.sample(count, self.order.sampler, self.rng)
            found = replace(
                found, effective_size=chains.effective_size, log_evidence=chains.log_evidence
            )
        result = self.space.reservoir(points, others.held)
        rest = [own for other, own in stages.items() if other is not part]
        found = replace(found, settings=found.settings | {WITHOUT: part.fingerprint}, quantities={})
        return record.of_product(result, self.order.parent, rest, found, {})
