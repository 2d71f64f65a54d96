"""A program of another library as batched log densities."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial

import torch
from torch import Tensor

from flagtorch.batching.batched import PROBES, Batched
from flagtorch.models import new_groups
from flagtorch.models.batched_model import BatchedModel, has_gradient
from flagtorch.models.foreign import priors
from flagtorch.models.foreign.program import Key, Values
from flagtorch.models.interface import POINTS, Factor
from flagtorch.numerics.random import Random
from flagtorch.synthetic.likelihood import OpenLikelihood
from flagtorch.variables.labelling import Plates
from flagtorch.variables.layout import Layout

# Compiling again in single precision pays once the likelihood has so many elements to compute.
RECOMPILE_WORK = 3e7

Found = dict[Key, Tensor]


class ForeignModel(BatchedModel):
    """A `Model` that evaluates a `Program`.

    `examples` has a few draws of every latent site. A site that is not in `layout` is held at its
    first example.
    """

    def __init__(self, drawer: priors.Drawer, layout: Layout, examples: Values, power: float):
        self.drawer, self.program, self.layout = drawer, drawer.program, layout
        self.examples, self.power = examples, power
        self.observed, self.coords = self.program.observed, self.program.coords
        raw = {name: part.nan_to_num() for name, part in drawer.raw(examples, PROBES).items()}
        self.probes = layout.arranged(layout.join(raw, PROBES))
        self.first = {name: part[0] for name, part in raw.items()}
        self.sites = {name: self.program.latent[name] for name in layout.variables}
        self.transformed = [name for name, site in self.sites.items() if site.transformed]
        self._functions: dict[tuple, Callable[[Values], Sequence[Tensor]]] = {}

    def without(self, names: Collection[str]) -> "ForeignModel":
        return ForeignModel(self.drawer, self.layout.without(names), self.examples, self.power)

    def opened(self) -> OpenLikelihood:
        return self.program.opened(self.layout, self.probes[0])

    def _run(self, keys: Sequence[Key], inputs: Values, dtype: torch.dtype) -> Found:
        if not (keys := tuple(dict.fromkeys(keys))):  # a model of the prior alone has no terms
            return {}
        if (keys, dtype) not in self._functions:
            self._functions[keys, dtype] = self.program.function(keys, dtype)
        return dict(zip(keys, self._functions[keys, dtype](inputs), strict=True))

    def found(self, keys: Sequence[Key], raw: Values, dtype: torch.dtype = torch.float64) -> Found:
        """Evaluate `keys` at one draw's unconstrained values."""
        return self._run(keys, self.first | dict(raw), dtype)

    def _batched(self, row: Callable[[Tensor], Tensor], probes: Tensor) -> Batched:
        return Batched(row, probes, torch.stack([row(probe) for probe in probes]))

    @cached_property
    def _prior_keys(self) -> list[Key]:
        keys = []
        for name, variable in self.layout.variables.items():
            if not variable.inherited or variable.new is not None:
                keys += priors.keys_of(self.program, name, variable.new is not None)
                keys += [Key(name, "jacobian")] * self.sites[name].transformed
                keys += [Key(name, "cancel")] * self.sites[name].cancelled
            elif self.sites[name].walled:
                keys.append(Key(name, "prior"))
        return keys

    def _factors(self, raw: Values, dtype: torch.dtype, summed: bool) -> dict[Factor, Tensor]:
        seen = [Key(name, "total" if summed else "likelihood") for name in self.program.observed]
        found = self.found([*self._prior_keys, *seen], raw, dtype)
        factors = {Factor(key.site, "likelihood"): found[key] for key in seen}
        for name, variable in self.layout.variables.items():
            prior, jacobian = found.get(Key(name, "prior")), found.get(Key(name, "jacobian"))
            if variable.inherited and self.sites[name].walled and prior is not None:
                # The reservoir replaces the prior, but not the support that it sets.
                inside = torch.zeros_like(prior).where(prior != -math.inf, -math.inf)
                factors[Factor(name, "likelihood")] = inside
            if variable.new is not None:
                fn, value = (
                    priors.distribution(self.program, name, found),
                    found[Key(name, "value")],
                )
                prior = new_groups.log_probs(fn, value, variable.new)[1]
                if jacobian is not None:
                    jacobian = jacobian.where(variable.per_event(variable.new), 0.0)
            elif variable.inherited:
                continue
            if name in self.drawer.stand_ins:
                start = self.drawer.stand_ins[name].log_prob(raw[name].to(dtype))
                parts = [part.flatten() for part in (prior, jacobian, -start) if part is not None]
                factors[Factor(name, "likelihood")] = torch.cat(parts) / (self.power or 1)
                prior, jacobian = start, None
            if self.sites[name].cancelled:
                factors[Factor(name, "likelihood")] = found[Key(name, "cancel")] / (self.power or 1)
            assert prior is not None
            factors[Factor(name, "prior")] = prior
            if jacobian is not None:
                factors[Factor(name, "jacobian")] = jacobian
        return factors

    def factors(self, raw: Values, single: bool = False) -> dict[Factor, Tensor]:
        return self._factors(raw, torch.float32 if single else torch.float64, False)

    def _terms_row(self, dtype: torch.dtype, row: Tensor) -> Tensor:
        sums = [row.new_zeros(()), row.new_zeros(())]
        for key, terms in self._factors(self.layout.split(row, raw=True), dtype, True).items():
            sums[key.part == "likelihood"] = sums[key.part == "likelihood"] + terms.sum()
        return torch.stack(sums)

    def _batched_terms(self, dtype: torch.dtype) -> Batched:
        if dtype == torch.float32:
            return Batched(partial(self._terms_row, dtype), self.probes, None, itemsize=4)
        return self._batched(partial(self._terms_row, dtype), self.probes)

    def _repays_single(self, evaluations: int) -> bool:
        if work := self.program.compiled_work:
            return evaluations * work > RECOMPILE_WORK
        return super()._repays_single(evaluations)

    def own_prior_row(self, row: Tensor) -> Tensor:
        keys = [Key(name, "jacobian") for name in self.transformed]
        for name, variable in self.layout.variables.items():
            keys += priors.keys_of(self.program, name, variable.new is not None)
        found, terms = self.found(keys, self.layout.split(row, raw=True)), []
        for name, variable in self.layout.variables.items():
            fn = priors.distribution(self.program, name, found)
            prior = new_groups.own_log_prob(fn, found[Key(name, "value")], variable.new)
            prior = prior if prior.numel() else row.new_zeros(1)  # another site's term covers it
            jacobian = found.get(Key(name, "jacobian"), row.new_zeros(1))
            terms.append(torch.stack([variable.over_columns(t) for t in (prior, jacobian)]))
        return self.layout.arranged(torch.cat(terms, 1))

    @cached_property
    def _own_prior(self) -> Batched | None:
        batched = self._batched(self.own_prior_row, self.probes)
        return batched if not batched.failure and has_gradient(batched, self.probes) else None

    def own_prior(self, position: Tensor) -> Tensor | None:
        return self._own_prior(position) if self._own_prior else None

    def _pointwise_row(self, most: int, row: Tensor) -> Tensor:
        names = list(self.program.observed)[:: -(-len(self.program.observed) // most)]
        found = self.found([Key(n, "likelihood") for n in names], self.layout.split(row, raw=True))
        most //= len(names)
        each = [terms.flatten()[:: max(1, -(-terms.numel() // most))] for terms in found.values()]
        return torch.cat(each).nan_to_num(0.0, math.inf, -math.inf)

    def pointwise(self, position: Tensor, most: int = POINTS) -> Tensor:
        with suppress(torch.linalg.LinAlgError):
            return Batched(partial(self._pointwise_row, most), self.probes, None)(position)
        return super().pointwise(position)

    @property
    def deterministic_sites(self) -> dict[str, Plates]:
        return {name: self.program.derived_plates.get(name, ()) for name in self.program.derived}

    def _deterministic_at(self, row: Tensor) -> dict[str, Tensor]:
        keys = [Key(name, "derived") for name in self.program.derived]
        found = self.found(keys, self.layout.split(row, raw=True))
        return {key.site: values for key, values in found.items()}

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        if not (free := self.layout.width - theta.shape[1]):
            return theta
        values = self.constrain(torch.cat([theta, theta.new_zeros(len(theta), free)], 1))
        given = {name: values[name] for name, v in self.layout.variables.items() if v.inherited}
        drawn = self.unconstrain(self.drawer.latent(given, len(theta)))
        return torch.cat([theta, drawn[:, theta.shape[1] :]], 1)

    def _value_row(self, row: Tensor) -> Tensor:
        raw = self.layout.split(row, raw=True)
        found = self.found([Key(name, "value") for name in self.transformed], raw)
        return self.layout.join(raw | {key.site: value for key, value in found.items()})

    def _raw_row(self, row: Tensor) -> Tensor:
        values = self.layout.split(row, raw=False)
        first = {name: draws[0].double() for name, draws in self.examples.items()}
        found = self._run([Key(n, "raw") for n in self.transformed], first | values, row.dtype)
        raw = values | {key.site: value for key, value in found.items()}
        return self.layout.arranged(self.layout.join(raw))

    @cached_property
    def _values(self) -> Batched:
        return self._batched(self._value_row, self.probes)

    @cached_property
    def _raws(self) -> Batched:
        return self._batched(self._raw_row, self.layout.join(self.examples, PROBES))

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        flat = self._values(position) if self.transformed else position
        values = self.layout.split(flat, raw=not self.transformed)
        whole = {
            n: values[n].long() for n, v in self.layout.variables.items() if v.bounds is not None
        }
        return values | whole

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        count = len(next(iter(values.values())))
        first = {name: v[:1].expand(count, *v.shape[1:]) for name, v in self.examples.items()}
        flat = self.layout.join(first | dict(values), count)
        return self._raws(flat) if self.transformed else self.layout.arranged(flat)

    def verify(self, position: Tensor) -> None:
        rows = position[:: max(1, len(position) // PROBES)][:PROBES]
        for row in rows:
            self.program.check(self.first | self.layout.split(row, raw=True))
        plain = torch.stack([self._terms_row(torch.float64, row) for row in rows])
        self._require_agreement(plain, rows, position)
