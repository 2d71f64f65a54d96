"""Transform between a Pyro model's values and rows of unconstrained columns."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from flagtorch.batching.batched import Batched
from flagtorch.models import new_groups
from flagtorch.models.batched_model import has_gradient
from flagtorch.models.pyro import inspection
from flagtorch.models.pyro.densities import support_of
from flagtorch.models.pyro.execution import BatchedNoise, BoundModel, Site
from flagtorch.variables import supports
from flagtorch.variables.layout import Layout

AS_THEY_ARE = ("real", "discrete")  # the kinds that need no transform


class Coordinates:
    """Constrains and unconstrains rows by running the model, as a support may depend on variables.

    The model runs no further than the last variable of `layout`. Any other variable that it meets
    on the way keeps its value in the first trace.
    """

    def __init__(self, program: BoundModel, layout: Layout, traces: list[inspection.Sites]) -> None:
        self.program, self.layout = program, layout
        self.first = inspection.values_of(traces[0])
        self.until = max(i for i, name in enumerate(self.first, 1) if name in layout.variables)
        self.untransformed = all(v.kind in AS_THEY_ARE for v in layout.variables.values())
        self.examples = torch.stack([layout.join(inspection.values_of(t)) for t in traces])
        self.expected = torch.stack([self._to_raw(trace[0]) for trace in traces])
        self.probes = self.expected.nan_to_num()

    def run(
        self,
        program: BoundModel,
        raw: Mapping[str, Tensor],
        log_jacobians: dict[str, Tensor] | None = None,
        until: int | None = None,
    ) -> inspection.Sites:
        """Run the model at these unconstrained values, inside `program.context`; return its sites.

        `log_jacobians` is filled with the log Jacobian determinants, one for each event, of all
        that is not inherited.
        """

        def supply(site: Site) -> Tensor:
            name = site["name"]
            if name not in self.first:
                raise inspection.changing_site(name)
            if name not in raw:
                return self.first[name]
            variable, own = self.layout.variables[name], raw[name].to(program.dtype)
            if variable.kind in AS_THEY_ARE:
                return own if self.first[name].is_floating_point() else own.long()
            transform = supports.bijection(name, support_of(site["fn"]))
            value = transform(own)
            if log_jacobians is not None and (variable.new is not None or not variable.inherited):
                each = transform.log_abs_det_jacobian(own, value)
                if variable.new is not None:
                    each = each.where(variable.per_event(variable.new), 0.0)
                log_jacobians[name] = each
            return value

        latent, observed = program.run(supply, until)
        for name in raw.keys() - latent.keys():
            raise inspection.changing_site(name)
        return latent, observed

    def _latent_at(self, row: Tensor) -> dict[str, Site]:
        return self.run(self.program, self.layout.split(row, raw=True), None, self.until)[0]

    def _value_row(self, row: Tensor) -> Tensor:
        with self.program.context():
            return self.layout.join(inspection.values_of((self._latent_at(row), {})))

    def _raw_row(self, row: Tensor) -> Tensor:
        values = self.first | self._typed(self.layout.split(row, raw=False))
        with self.program.context():
            return self._to_raw(self.program.run(lambda site: values[site["name"]], self.until)[0])

    def _typed(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: value.to(self.first[name].dtype) for name, value in values.items()}

    def _to_raw(self, latent: Mapping[str, Site]) -> Tensor:
        raw = {}
        for name, variable in self.layout.variables.items():
            raw[name] = latent[name]["value"]
            if variable.kind not in AS_THEY_ARE:
                raw[name] = supports.bijection(name, support_of(latent[name]["fn"])).inv(raw[name])
        return self.layout.arranged(self.layout.join(raw))

    def _draw_row(self, row: Tensor) -> Tensor:
        """Keep a row's inherited columns, and draw the others from their prior."""
        raw = self.layout.split(row, raw=True)

        def supply(site: Site) -> Tensor:
            name, fn = site["name"], site["fn"]
            if (variable := self.layout.variables.get(name)) is None or not variable.inherited:
                return draw(fn)
            value = supports.bijection(name, support_of(fn))(raw[name])
            if variable.new is None:
                return value
            return new_groups.conditioned(fn, value, variable.new, draw(fn))

        def draw(fn: Any) -> Tensor:
            with BatchedNoise(row):
                return fn.sample()

        with self.program.context():
            return self._to_raw(self.program.run(supply, self.until)[0])

    def _own_prior_row(self, row: Tensor) -> Tensor:
        raw, priors, jacobians = self.layout.split(row, raw=True), [], []
        with self.program.context():
            latent = self._latent_at(row)
            for name, variable in self.layout.variables.items():
                fn, value = latent[name]["fn"], latent[name]["value"]
                terms = new_groups.own_log_prob(fn, value, variable.new)
                if variable.inherited and variable.new is None:
                    terms = _as_counted(terms, latent[name])
                priors.append(variable.over_columns(terms))
                if variable.kind in AS_THEY_ARE:
                    jacobians.append(row.new_zeros(variable.width))
                    continue
                transform = supports.bijection(name, support_of(fn))
                jacobians.append(
                    variable.over_columns(transform.log_abs_det_jacobian(raw[name], value))
                )
        return self.layout.arranged(torch.stack([torch.cat(priors), torch.cat(jacobians)]))

    @cached_property
    def _values(self) -> Batched:
        expected = torch.stack([self._value_row(row) for row in self.probes])
        return Batched(self._value_row, self.probes, expected)

    @cached_property
    def _raws(self) -> Batched:
        return Batched(self._raw_row, self.examples, self.expected)

    @cached_property
    def own_prior(self) -> Batched | None:
        """The batched `Model.own_prior`, or None if it cannot be evaluated and differentiated.

        A prior that Pyro never had to evaluate may lack a density, or a gradient.
        """
        try:
            expected = torch.stack([self._own_prior_row(row) for row in self.probes])
            batched = Batched(self._own_prior_row, self.probes, expected)
            return batched if not batched.failure and has_gradient(batched, self.probes) else None
        except (RuntimeError, ValueError, NotImplementedError):
            return None

    def complete(self, theta: Tensor, chunk: int) -> Tensor:
        free = self.layout.width - theta.shape[1]
        if not free:
            return theta
        rows = torch.cat([theta, theta.new_zeros(len(theta), free)], 1)
        drawn = Batched.at_random(self._draw_row, rows, chunk)
        return torch.cat([theta, drawn[:, theta.shape[1] :]], 1)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        flat = position if self.untransformed else self._values(position)
        return self._typed(self.layout.split(flat, raw=self.untransformed))

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        count = len(next(iter(values.values())))
        fillers = self.layout.split(self.examples[:1].expand(count, -1), raw=False)
        flat = self.layout.join(fillers | dict(values), count)
        return self.layout.arranged(flat) if self.untransformed else self._raws(flat)


def _as_counted(terms: Tensor, site: Site) -> Tensor:
    """Apply a site's scale and mask, which cover its batch axes, to the terms of its prior."""
    events = (..., *[None] * (terms.ndim - len(site["fn"].batch_shape)))
    for factor in (site["scale"], site["mask"]):
        if isinstance(factor, Tensor):
            terms = terms * factor[events]
        elif factor is not None and factor != 1:
            terms = terms * factor
    return terms
