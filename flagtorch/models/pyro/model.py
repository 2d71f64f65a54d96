"""An unchanged Pyro model as batched log densities."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from flagtorch.batching.batched import PROBES, Batched, agree_roughly, over_rows
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models import data as holder_data
from flagtorch.models import new_groups
from flagtorch.models.interface import Binding, Language, Model
from flagtorch.models.pyro import inspection, misuse
from flagtorch.models.pyro.densities import site_log_prob, some_log_probs, support_of
from flagtorch.models.pyro.execution import BatchedNoise, Program, Site
from flagtorch.models.pyro.indexing import site_axes
from flagtorch.models.pyro.pooling import pool
from flagtorch.models.pyro.prediction import simulate
from flagtorch.models.roles import check_roles
from flagtorch.models.torch_tools import autograd
from flagtorch.numerics.random import Random
from flagtorch.variables import supports

# Single precision is used where it moves the log likelihood by less than this between draws.
SINGLE_PRECISION_NOISE = 2e-3
SINGLE_PRECISION_SHIFT = 0.02  # and by less than this at any one, which would bias the evidence
SINGLE_PRECISION_ROWS = 64  # enough for a standard deviation of the change
LEAST_WORK = 32  # elements a draw; a smaller likelihood is all overhead at any precision
# Elements of likelihood arithmetic that repay the half minute that torch.compile takes.
COMPILE_WORK = 3e10
POINTS = 16  # observations that `pointwise` gives


class PyroModel(Model):
    def __init__(self, binding: Binding) -> None:
        device = binding.device
        data = holder_data.prepare(binding.data, device)
        holder_data.check_arguments(binding.model, data)
        self.program = Program(model=binding.model, data=data, device=device)
        traces = self._explore(binding)
        latent, observed = traces[0]
        check_roles(latent, binding)
        self.layout = inspection.layout_of(traces, binding)
        sites = (latent | observed).values()
        self.plates = {frame.name for site in sites for frame in site["cond_indep_stack"]}
        self.count = len(latent)
        self.dtypes = {name: site["value"].dtype for name, site in latent.items()}
        inspection.check_structure(traces)
        inspection.check_dependence(self.program, traces, self.layout)
        self.notices, self.links = misuse.review(self.program, traces, binding)
        self.examples = torch.stack([self.layout.join(inspection.values_of(t)) for t in traces])
        self.probes = torch.stack([self._raw_row(row) for row in self.examples]).nan_to_num()
        self._terms = self._exact = self._batch(self.probes)
        if self._terms.failure:
            notice(
                f"The model could not be batched ({self._terms.failure}), so it runs one draw at "
                "a time: still right, but far slower. Replace Python branches and .item() on "
                "latent values by torch.where, or use LogLikelihood."
            )

    def _explore(self, binding: Binding) -> list[inspection.Sites]:
        """Plain runs at a few of the reservoir's draws."""
        failure = None
        for program in (self.program, replace(self.program, casts=True)):
            try:
                traces = [
                    inspection.trace_at_draw(program, binding, i / PROBES) for i in range(PROBES)
                ]
                inspection.check_observed(traces)
                inspection.log_probs(program, inspection.values_of(traces[0]), {})
            except FlagtorchError:
                raise
            except Exception as error:
                failure = error
                continue
            self.program = program
            return traces
        raise FlagtorchError(
            f"The model failed on these data with {type(failure).__name__}: {failure}"
        ) from failure

    def _batch(self, probes: Tensor) -> Batched:
        expected = torch.stack([self._terms_row(self.program, True, row) for row in probes])
        return Batched(partial(self._terms_row, self.program, False), probes, expected)

    def _run_raw(
        self, program: Program, row: Tensor, log_jacobians: list[Tensor], until: int | None = None
    ) -> inspection.Sites:
        raw = self.layout.split(row.to(program.dtype), raw=True)

        def supply(site: Site) -> Tensor:
            name = site["name"]
            if name not in raw:
                raise inspection.changing_site(name)
            variable = self.layout.variables[name]
            if variable.bounds is not None:
                return raw[name] if self.dtypes[name].is_floating_point else raw[name].long()
            if variable.kind == "real":
                return raw[name]
            transform = supports.bijection(name, support_of(site["fn"]))
            value = transform(raw[name])
            if variable.new is not None:
                each = transform.log_abs_det_jacobian(raw[name], value)
                log_jacobians.append(each.where(variable.per_event(variable.new), 0.0).sum())
            elif not variable.inherited:
                log_jacobians.append(transform.log_abs_det_jacobian(raw[name], value).sum())
            return value

        latent, observed = program.run(supply, until)
        for name in raw.keys() - latent.keys():
            raise inspection.changing_site(name)
        return latent, observed

    def _terms_row(self, program: Program, plain: bool, row: Tensor) -> Tensor:
        prior: list[Tensor] = []
        likelihood = []
        with program.context():
            latent, observed = self._run_raw(program, row, prior)
            for name, site in latent.items():
                variable = self.layout.variables[name]
                if variable.new is not None:
                    both = new_groups.log_probs(site["fn"], site["value"], variable.new)
                    prior.append(both[1].sum())
                if variable.inherited:
                    continue
                prior.append(site_log_prob(site["fn"], site["value"], 1, None, plain))
                if isinstance(site["scale"], Tensor) or site["scale"] != 1:
                    # Tempering starts from the prior as it is sampled, which is unscaled.
                    excess = site["scale"] - 1
                    likelihood.append(
                        site_log_prob(site["fn"], site["value"], excess, site["mask"], plain)
                    )
            for site in observed.values():
                likelihood.append(
                    site_log_prob(site["fn"], site["value"], site["scale"], site["mask"], plain)
                )
        zero = row.new_zeros(())
        return torch.stack([sum(terms, zero).double() for terms in (prior, likelihood)])

    def _own_prior_row(self, row: Tensor) -> Tensor:
        raw, priors, jacobians = self.layout.split(row, raw=True), [], []
        with self.program.context():
            latent = self._run_raw(self.program, row, [], self.count)[0]
            for name, variable in self.layout.variables.items():
                fn, value = latent[name]["fn"], latent[name]["value"]
                priors.append(
                    variable.over_columns(new_groups.own_log_prob(fn, value, variable.new))
                )
                if variable.kind in ("real", "discrete"):
                    jacobians.append(row.new_zeros(variable.width))
                    continue
                transform = supports.bijection(name, support_of(fn))
                jacobians.append(
                    variable.over_columns(transform.log_abs_det_jacobian(raw[name], value))
                )
        return self.layout.arranged(torch.stack([torch.cat(priors), torch.cat(jacobians)]))

    def _value_row(self, row: Tensor) -> Tensor:
        with self.program.context():
            return self.layout.join(
                inspection.values_of(self._run_raw(self.program, row, [], self.count))
            )

    def _raw_row(self, row: Tensor) -> Tensor:
        values = {n: v.to(self.dtypes[n]) for n, v in self.layout.split(row, raw=False).items()}
        with self.program.context():
            return self._to_raw(self.program.run(lambda site: values[site["name"]], self.count)[0])

    def _to_raw(self, latent: Mapping[str, Site]) -> Tensor:
        raw = {}
        for name, site in latent.items():
            raw[name] = site["value"]
            if self.layout.variables[name].kind not in ("real", "discrete"):
                raw[name] = supports.bijection(name, support_of(site["fn"])).inv(raw[name])
        return self.layout.arranged(self.layout.join(raw))

    def _draw_row(self, row: Tensor) -> Tensor:
        """Keep a row's inherited columns, and draw the others from their prior."""
        raw = self.layout.split(row, raw=True)

        def supply(site: Site) -> Tensor:
            name, fn, variable = site["name"], site["fn"], self.layout.variables[site["name"]]
            if not variable.inherited:
                return draw(fn)
            value = supports.bijection(name, support_of(fn))(raw[name])
            if variable.new is None:
                return value
            return new_groups.conditioned(fn, value, variable.new, draw(fn))

        def draw(fn: Any) -> Tensor:
            with BatchedNoise(row):
                return fn.sample()

        with self.program.context():
            return self._to_raw(self.program.run(supply, self.count)[0])

    @cached_property
    def _all_real(self) -> bool:
        return all(v.kind in ("real", "discrete") for v in self.layout.variables.values())

    @cached_property
    def _values(self) -> Batched:
        expected = torch.stack([self._value_row(row) for row in self.probes])
        return Batched(self._value_row, self.probes, expected)

    @cached_property
    def _raws(self) -> Batched:
        expected = torch.stack([self._raw_row(row) for row in self.examples])
        return Batched(self._raw_row, self.examples, expected)

    @cached_property
    def differentiable(self) -> bool:
        if self._terms.failure:
            return False
        try:
            with torch.enable_grad():
                rows = self.probes.clone().requires_grad_()
                torch.autograd.grad(self._terms(rows).sum(), rows)
        except RuntimeError:
            return False
        return True

    @cached_property
    def _own_prior(self) -> Batched | None:
        """A prior that Pyro never had to evaluate may lack a density, or a gradient."""
        try:
            expected = torch.stack([self._own_prior_row(row) for row in self.probes])
            batched = Batched(self._own_prior_row, self.probes, expected)
            with torch.enable_grad():
                rows = self.probes.clone().requires_grad_()
                torch.autograd.grad(batched(rows).sum() + rows.sum(), rows)
        except (RuntimeError, ValueError, NotImplementedError):
            return None
        return None if batched.failure else batched

    def own_prior(self, position: Tensor) -> Tensor | None:
        return self._own_prior(position) if self._own_prior else None

    def _pointwise_row(self, row: Tensor) -> Tensor:
        with self.program.context():
            sites = list(self._run_raw(self.program, row, [])[1].values())
            sites = sites[:: -(-len(sites) // POINTS)]
            most = POINTS // len(sites)
            return torch.cat([some_log_probs(s["fn"], s["value"], most).double() for s in sites])

    def pointwise(self, position: Tensor) -> Tensor:
        if not self._terms.failure:
            with suppress(Exception):  # the plain density may use what vmap refuses
                return over_rows(self._pointwise_row, chunk_size=4 * self._exact.rows)(position)
        return super().pointwise(position)

    def gradient(self, position: Tensor, power: float) -> tuple[Tensor, Tensor]:
        return autograd(self.evaluate, position, power, self._terms.rows)

    def evaluate(self, position: Tensor) -> Tensor:
        try:
            return self._terms(position)
        except torch.linalg.LinAlgError:
            # One extreme row whose matrix cannot be factored must not stop the others.
            if len(position) == 1:
                return position.new_full((1, 2), torch.nan) + 0 * position.sum()
            return torch.cat([self.evaluate(half) for half in position.chunk(2)])

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        free = self.layout.width - theta.shape[1]
        if not free:
            return theta
        rows = torch.cat([theta, theta.new_zeros(len(theta), free)], 1)
        try:
            size = 4 * self._terms.rows
            drawn = over_rows(self._draw_row, randomness="different", chunk_size=size)(rows)
        except Exception:
            drawn = torch.stack([self._draw_row(row) for row in rows])
        return torch.cat([theta, drawn[:, theta.shape[1] :]], 1)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        flat = position if self._all_real else self._values(position)
        values = self.layout.split(flat, raw=self._all_real)
        return {name: value.to(self.dtypes[name]) for name, value in values.items()}

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        count = len(next(iter(values.values())))
        fillers = self.layout.split(self.examples[:1].expand(count, -1), raw=False)
        flat = self.layout.join(fillers | dict(values), count)
        return self.layout.arranged(flat) if self._all_real else self._raws(flat)

    def verify(self, position: Tensor) -> None:
        rows = position[:: max(1, len(position) // PROBES)][:PROBES]
        plain = torch.stack([self._terms_row(self.program, True, row) for row in rows])
        # Each batch size has its own replay, so this one is as large as the chains' were.
        batch = torch.cat([rows, position[len(rows) : self._terms.rows]])
        if not agree_roughly(self.evaluate(batch)[: len(rows)], plain):
            raise FlagtorchError(
                "The batched model disagrees with the plain one at the posterior. Make the model "
                "a pure function of its arguments and sites, or use LogLikelihood."
            )
        for row in rows:
            values = {name: value[0] for name, value in self.constrain(row[None]).items()}
            with self.program.context():
                latent, observed = self.program.run(lambda site: values[site["name"]])  # noqa: B023
                free = {n: s for n, s in latent.items() if not self.layout.variables[n].inherited}
                if invalid := inspection.invalid_parameters(free | observed):
                    raise FlagtorchError(
                        f"At the posterior, the parameter {listing(invalid)} is out of range. "
                        "Constrain it through its prior or a link function."
                    )

    @cached_property
    def _single(self) -> Batched:
        data = holder_data.prepare(self.program.data, self.program.device, torch.float32)
        single = replace(self.program, data=data, dtype=torch.float32)
        return Batched(partial(self._terms_row, single, False), self.probes, None, itemsize=4)

    def speed_up(self, position: Tensor, evaluations: int) -> None:
        """Use single precision if that changes nothing here, and compile if that would pay."""
        if self._exact.width < LEAST_WORK or self._exact.tapes is None:
            return
        rows = position[:: max(1, len(position) // SINGLE_PRECISION_ROWS)][:SINGLE_PRECISION_ROWS]
        self._terms = self._exact
        if self._single.tapes is not None:
            with suppress(torch.linalg.LinAlgError):
                change = (self._single(rows) - self.evaluate(rows)).sum(1)
                steady = change.std() < SINGLE_PRECISION_NOISE
                if steady and change.abs().max() < SINGLE_PRECISION_SHIFT:
                    self._terms = self._single
        if self._terms is self._exact and evaluations * self._terms.width > COMPILE_WORK:
            self._terms.compile(rows)


PYRO = Language(
    name="a Pyro model",
    recognises=lambda model, data: callable(model),
    bind=PyroModel,
    arguments=holder_data.argument_names,
    predict=simulate,
    axes=site_axes,
    pool=pool,
)
