"""An unchanged Pyro model as batched log densities."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flagtorch.batching.batched import PROBES, Batched, over_rows
from flagtorch.calls.budget import Budget
from flagtorch.models import data as holder_data
from flagtorch.models import new_groups, refusals
from flagtorch.models.batched_model import BatchedModel
from flagtorch.models.interface import POINTS, Factor, Observed
from flagtorch.models.pyro import inspection
from flagtorch.models.pyro.coordinates import Coordinates
from flagtorch.models.pyro.densities import each_log_prob, site_log_prob, some_log_probs
from flagtorch.models.pyro.execution import BoundModel, DeterministicSites, Site, plates_of
from flagtorch.models.pyro.opening import opened
from flagtorch.numerics.random import Random
from flagtorch.synthetic.likelihood import OpenLikelihood
from flagtorch.variables.labelling import Plates
from flagtorch.variables.layout import Layout


class Term(NamedTuple):
    """A site's part in the prior or in the likelihood."""

    site: Site
    likelihood: bool
    scale: Any = 1
    mask: Any = None


class PyroModel(BatchedModel):
    def __init__(self, program: BoundModel, layout: Layout, traces: list[inspection.Sites]) -> None:
        self.program, self.layout, self.traces = program, layout, traces
        self.coordinates = Coordinates(program, layout, traces)
        self.probes = self.coordinates.probes
        self.observed = {
            name: Observed(plates_of(site), 0 in site["fn"].event_shape)
            for name, site in traces[0][1].items()
        }

    def _counted_terms(self, sites: inspection.Sites) -> Iterator[Term]:
        """Yield the terms of the target density: all but the priors of inherited variables."""
        for name, site in sites[0].items():
            if name not in self.layout.variables or not self.layout.variables[name].inherited:
                yield Term(site, False)
                if isinstance(site["scale"], Tensor) or site["scale"] != 1:
                    # Tempering starts from the prior as it is sampled, which is unscaled.
                    yield Term(site, True, site["scale"] - 1, site["mask"])
        for site in sites[1].values():
            yield Term(site, True, site["scale"], site["mask"])

    def _run(
        self, program: BoundModel, raw: Mapping[str, Tensor]
    ) -> tuple[inspection.Sites, dict[Factor, Tensor]]:
        """Run the model inside `program.context`, and return its sites and some extra terms.

        Those terms are the log Jacobian determinants and the log priors of new groups.
        """
        jacobians: dict[str, Tensor] = {}
        sites = self.coordinates.run(program, raw, jacobians)
        extra = {Factor(name, "jacobian"): each for name, each in jacobians.items()}
        for name, variable in self.layout.variables.items():
            if variable.new is not None:
                fn, value = sites[0][name]["fn"], sites[0][name]["value"]
                extra[Factor(name, "prior")] = new_groups.log_probs(fn, value, variable.new)[1]
        return sites, extra

    def _terms_row(self, program: BoundModel, plain: bool, row: Tensor) -> Tensor:
        with program.context():
            sites, extra = self._run(program, self.layout.split(row.to(program.dtype), raw=True))
            sums: tuple[list[Tensor], ...] = [each.sum() for each in extra.values()], []
            for site, likelihood, scale, mask in self._counted_terms(sites):
                sums[likelihood].append(
                    site_log_prob(site["fn"], site["value"], scale, mask, plain)
                )
        return torch.stack([sum(terms, row.new_zeros(())).double() for terms in sums])

    def factors(self, raw: Mapping[str, Tensor], single: bool = False) -> dict[Factor, Tensor]:
        program = self._program_in(torch.float32 if single else torch.float64)
        with program.context():
            sites, factors = self._run(program, raw)
            for site, likelihood, scale, mask in self._counted_terms(sites):
                key = Factor(site["name"], "likelihood" if likelihood else "prior")
                factors[key] = each_log_prob(site["fn"], site["value"], scale, mask, False, True)
        return factors

    def opened(self) -> OpenLikelihood | None:
        return opened(self.coordinates, self._program_in, list(self.traces[0][1].values()))

    def without(self, names: Collection[str]) -> "PyroModel":
        return PyroModel(self.program, self.layout.without(names), self.traces)

    def _batched_terms(self, dtype: torch.dtype) -> Batched:
        if dtype == torch.float32:
            row = partial(self._terms_row, self._in_single_precision, False)
            return Batched(row, self.probes, None, itemsize=4)
        expected = torch.stack([self._terms_row(self.program, True, row) for row in self.probes])
        return Batched(partial(self._terms_row, self.program, False), self.probes, expected)

    def own_prior(self, position: Tensor) -> Tensor | None:
        return self.coordinates.own_prior(position) if self.coordinates.own_prior else None

    def _pointwise_row(self, most: int, row: Tensor) -> Tensor:
        with self.program.context():
            observed = self.coordinates.run(self.program, self.layout.split(row, raw=True))[1]
            sites = list(observed.values())[:: -(-len(observed) // most)]
            most //= len(sites)
            each = [some_log_probs(site["fn"], site["value"], most).double() for site in sites]
            return torch.cat(each).nan_to_num(0.0, math.inf, -math.inf)

    def pointwise(self, position: Tensor, most: int = POINTS) -> Tensor:
        if not self.unbatched:
            with suppress(Exception):  # the plain density may use what vmap refuses
                return over_rows(
                    partial(self._pointwise_row, most), chunk_size=4 * self._exact.rows
                )(position)
        return super().pointwise(position)

    def _deterministic_at(self, row: Tensor) -> dict[str, Tensor]:
        return self._deterministic_run(row).values

    def _deterministic_run(self, row: Tensor) -> DeterministicSites:
        sites = DeterministicSites()
        program = replace(self.program, handler=lambda: sites, budget=Budget())
        with program.context():
            self.coordinates.run(program, self.layout.split(row, raw=True))
        return sites

    @cached_property
    def deterministic_sites(self) -> dict[str, Plates]:
        return dict(self._deterministic_run(self.probes[0]).plates)

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        sizes = (site["value"].numel() for sites in self.traces[0] for site in sites.values())
        return self.coordinates.complete(theta, 4 * Batched.rows_for(max(sizes), theta))

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        return self.coordinates.constrain(position)

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.coordinates.unconstrain(values)

    def verify(self, position: Tensor) -> None:
        rows = position[:: max(1, len(position) // PROBES)][:PROBES]
        plain = torch.stack([self._terms_row(self.program, True, row) for row in rows])
        self._require_agreement(plain, rows, position)
        self._check_sites(rows)

    def _check_sites(self, rows: Tensor) -> None:
        for row in rows:
            with self.program.context():
                sites = self.coordinates.run(self.program, self.layout.split(row, raw=True))
                counted = {term.site["name"]: term.site for term in self._counted_terms(sites)}
                if invalid := inspection.invalid_parameters(counted):
                    raise refusals.out_of_range(invalid)

    def _program_in(self, dtype: torch.dtype) -> BoundModel:
        return self._in_single_precision if dtype == torch.float32 else self.program

    @cached_property
    def _in_single_precision(self) -> BoundModel:
        data = holder_data.in_precision(self.program.data, torch.float32)
        return replace(self.program, data=data, dtype=torch.float32)
