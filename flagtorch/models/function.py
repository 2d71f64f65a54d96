"""A plain torch or NumPy function in place of a Pyro model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models import data as holder_data
from flagtorch.models import new_groups
from flagtorch.models.calling import Function, InBatches, OneByOne
from flagtorch.models.interface import Binding, Language, Model
from flagtorch.models.roles import check_roles
from flagtorch.models.torch_tools import CastTensors, autograd, torch_settings, unwrap
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.variables import supports
from flagtorch.variables.labelling import require_whole_events
from flagtorch.variables.layout import Variable
from flagtorch.variables.static import StaticVariables

PROBES = 7  # an odd count, so that the draws' axis is not mistaken for one of the data's


@dataclass(frozen=True)
class LogLikelihood:
    """A model that is given as a plain log likelihood function, in torch, NumPy or anything else.

    Pass it as `model` to `fit` or `update`.

    Args:
        fn: Returns the log likelihood. It takes variables and data as arguments of the same names.
            If its first argument is neither, it gets all the variables there as one dict.
        supports: For a variable, its support: a torch constraint, a name such as "positive", or a
            `(low, high)` pair. The default is the support of its entry in `priors`, or else the one
            that the reservoir records, or else the real line.
        priors: A torch distribution for each variable that the reservoir lacks or that has new
            groups. `fit` needs one for every variable.
        numpy: Whether `fn` gets NumPy arrays in place of tensors. By default that is found by
            trial.
        batched: Whether `fn` gets many draws at once, each variable as `[draws, ...]`, and returns
            one value for each draw. Otherwise it gets one draw and returns a number.
        pool: A `concurrent.futures` executor or a Dask client, which makes calls in parallel. It
            needs `batched=False`.
    """

    fn: Callable[..., Any]
    supports: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    numpy: bool | None = None
    batched: bool = True
    pool: Any = None

    def __post_init__(self) -> None:
        if self.pool is not None and not hasattr(self.pool, "submit"):
            raise FlagtorchError(
                "pool must be a concurrent.futures executor, such as ProcessPoolExecutor(8), or a "
                f"Dask client, not {self.pool!r}."
            )
        if self.pool is not None and self.batched:
            raise FlagtorchError("A pool makes calls of one draw each. Give batched=False too.")


class FunctionModel(Model):
    """A `LogLikelihood` bound to a holder's data."""

    def __init__(self, binding: Binding) -> None:
        spec, device, held = binding.model, binding.device, dict(binding.inherited or {})
        self.spec: LogLikelihood = spec
        self.priors = dict(spec.priors)
        self.device, self.counts_calls = device, not spec.batched
        for name in self.priors.keys() & binding.labelling.dims.keys() - held.keys():
            axes = binding.labelling.model_axes(name, len(binding.labelling.dims[name]))
            lengths = [len(axis.labels) for axis in axes if axis]
            if len(lengths) == len(axes):
                self._expand_prior(name, tuple(lengths))
        shapes = {name: tuple(p.batch_shape + p.event_shape) for name, p in self.priors.items()}
        shapes |= {name: _shape_in_model(name, binding) for name in held}
        if not shapes:
            raise FlagtorchError("A first stage needs LogLikelihood(fn, priors={name: prior}).")
        if unknown := [name for name in spec.supports if name not in shapes]:
            raise FlagtorchError(
                f"supports names {listing(unknown)}, but the variables are {listing(shapes)}."
            )
        function = Function(spec.fn, list(shapes), binding.data, device)
        shapes = {name: shapes[name] for name in function.names}
        check_roles(shapes, binding)
        found = {name: self._support(name, shape, binding) for name, shape in shapes.items()}
        variables = [self._variable(n, shape, found[n], binding) for n, shape in shapes.items()]
        self.static = StaticVariables(variables, found)
        self.layout = self.static.layout
        few = {name: held[name][:: max(1, len(held[name]) // PROBES)][:PROBES] for name in held}
        few = {n: match.in_model(few[n]) for n, match in binding.labelling.matches.items()}
        like = next(iter(few.values()), torch.zeros(PROBES, device=device))
        self.probes = self._with_prior_draws(
            self.static.unconstrain(few, like)[:, : self.layout.inherited]
        )
        trial = function, spec.numpy, self.constrain(self.probes), binding.ledger
        self.call = InBatches(*trial) if spec.batched else OneByOne(*trial, spec.pool)
        self.verify(self.probes)
        if function.not_finite:
            fault = str(function.not_finite).split(". ")[0]
            self.notices = [f"{fault}. The likelihood is finite, so it is taken to allow for them."]

    def _variable(
        self, name: str, shape: tuple[int, ...], support: Any, binding: Binding
    ) -> Variable:
        variable = Variable.continuous(name, shape, support, name in (binding.inherited or ()))
        variable = replace(variable, fixed_support=supports.fixed(support))
        if not variable.inherited:
            return variable
        found = binding.labelling.match(name, shape)
        require_whole_events(variable, found)
        if found.new is None:
            return variable
        if name not in self.priors:
            raise FlagtorchError(
                f"{name!r} has new groups, which need a prior. Give it one in "
                f"LogLikelihood(fn, priors={{{name!r}: ...}})."
            )
        self._expand_prior(name, shape)
        new_groups.check(name, self.priors[name], found)
        return replace(variable, new=found.new.to(self.device))

    def _expand_prior(self, name: str, shape: tuple[int, ...]) -> None:
        """Broadcast a variable's prior to `shape`, so that one distribution serves every label."""
        prior = self.priors[name]
        with suppress(RuntimeError, ValueError, NotImplementedError):
            self.priors[name] = prior.expand(shape[: len(shape) - len(prior.event_shape)])
        if self.priors[name].batch_shape + prior.event_shape != shape:
            raise FlagtorchError(
                f"The prior of {name!r} does not fit its shape, {shape}. Give one for every label."
            )

    def _support(self, name: str, shape: tuple[int, ...], binding: Binding) -> Any:
        if name in self.spec.supports:
            return supports.parse(name, self.spec.supports[name], shape, self.device)
        if name in self.spec.priors:
            return self.spec.priors[name].support
        kind, draws = binding.supports.get(name), (binding.inherited or {}).get(name)
        return supports.infer(kind, draws) if kind and draws is not None else supports.NAMED["real"]

    def _chunk(self, position: Tensor) -> Tensor:
        values, count = self.static.constrain(position), len(position)
        prior = position.new_zeros(count)
        for name, raw in self.layout.split(position, raw=True).items():
            variable = self.layout.variables[name]
            if not variable.inherited or variable.new is not None:
                jacobian = self.static.transforms[name].log_abs_det_jacobian(raw, values[name])
                if variable.new is not None:
                    jacobian = jacobian.where(variable.per_event(variable.new), 0.0)
                for term in (jacobian, self._log_prior(name, values[name])):
                    prior = prior + term.reshape(count, -1).sum(1)
        return torch.stack([prior, self.call(values)], 1)

    def own_prior(self, position: Tensor) -> Tensor:
        """As `Model.own_prior`. A variable with no entry in `priors` has a flat prior."""
        values, count, terms = self.static.constrain(position), len(position), []
        for name, raw in self.layout.split(position, raw=True).items():
            variable = self.layout.variables[name]
            jacobian = self.static.transforms[name].log_abs_det_jacobian(raw, values[name])
            prior = jacobian = variable.over_columns(jacobian, count)
            if name in self.priors:
                prior = variable.over_columns(self._log_prior(name, values[name], True), count)
            terms.append(torch.stack([prior * (name in self.priors), jacobian], 1))
        return self.layout.arranged(torch.cat(terms, 2))

    def _log_prior(self, name: str, values: Tensor, whole: bool = False) -> Tensor:
        """Return the log prior of the elements that are not inherited, or of all if `whole`."""
        new = self.layout.variables[name].new
        prior = self.priors[name] if new is None and not whole else unwrap(self.priors[name])
        validated, prior._validate_args = prior._validate_args, False
        try:
            with CastTensors(torch.float64, self.device), torch_settings(torch.float64, False):
                if whole:
                    return new_groups.own_log_prob(prior, values, new)
                if new is None:
                    return prior.log_prob(values)
                return new_groups.log_probs(prior, values, new)[1]
        finally:
            prior._validate_args = validated

    def evaluate(self, position: Tensor) -> Tensor:
        return torch.cat([self._chunk(part) for part in position.split(self.call.rows)])

    @property
    def chunk(self) -> int:
        return self.call.rows

    @cached_property
    def differentiable(self) -> bool:
        if self.call.arrays or not self.spec.batched:
            return False
        try:
            with torch.enable_grad():
                rows = self.probes.clone().requires_grad_()
                torch.autograd.grad(self.call(self.constrain(rows)).sum(), rows)
        except (RuntimeError, TypeError):
            return False
        return True

    def gradient(self, position: Tensor, power: Tensor | float) -> tuple[Tensor, Tensor]:
        return autograd(self.evaluate, position, power, self.call.rows)

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        return self._with_prior_draws(theta)

    def _with_prior_draws(self, theta: Tensor) -> Tensor:
        padding = theta.new_zeros(len(theta), self.layout.width - theta.shape[1])
        drawn = self.static.constrain(torch.cat([theta, padding], 1))
        for name, variable in self.layout.variables.items():
            if not variable.inherited or variable.new is not None:
                prior = self.priors[name]
                fresh = prior.sample((len(theta),)).to(theta)
                if variable.new is not None:
                    fresh = new_groups.conditioned(prior, drawn[name], variable.new, fresh)
                drawn[name] = fresh
        return torch.cat([theta, self.static.unconstrain(drawn, theta)[:, theta.shape[1] :]], 1)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        return self.static.constrain(position)

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.static.unconstrain(values, next(iter(values.values())))

    def verify(self, position: Tensor) -> None:
        if isinstance(self.call, InBatches):
            self.call.verify(self.constrain(position[:: max(1, len(position) // 3)][:3]))

    def start(self, position: Tensor) -> None:
        if isinstance(self.call, OneByOne):
            self.call.start(self.constrain(position))

    def stranded(self, position: Tensor) -> tuple[Tensor, Tensor] | None:
        if not isinstance(self.call, OneByOne):
            return None
        found = self.call.stranded(self.constrain(position))
        return found and (self.unconstrain(found[0]), found[1])


def nothing(_values: Mapping[str, Tensor]) -> Tensor:
    """Return zeros, the log likelihood of no data."""
    like = next(iter(_values.values()))
    return like.new_zeros(len(like))


def without_likelihood(
    spec: LogLikelihood | None,
    example: Reservoir,
    parts: Sequence[Reservoir],
    carried: Sequence[str] = (),
    spread: Callable[[Reservoir], Mapping[str, Tensor]] = lambda part: part.draws,
) -> tuple[LogLikelihood, Reservoir]:
    """Keep only the priors and supports of `spec`, so that a slow function is never called.

    Return `example` too, with only the variables that `spec` has and the `carried` ones. Other
    supports are inferred from the `parts`, which `spread` gives the example's shapes.
    """
    spec = spec or LogLikelihood(nothing)
    priors = {name: prior for name, prior in spec.priors.items() if name in example.draws}
    named = [name for name in example if name in (holder_data.argument_names(spec.fn) or ())]
    if named or priors:
        example = example.select(*(n for n in example if n in (*carried, *priors, *named)))
    found = {name: support for name, support in spec.supports.items() if name in example.draws}
    for name in example.draws.keys() - priors.keys() - found.keys():
        kind = example.supports.get(name)
        every = (spread(part.select(name))[name] for part in parts if name in part.draws)
        found[name] = supports.NAMED.get(kind or "") or supports.infer(kind, torch.cat(list(every)))
    changes: dict[str, Any] = {"numpy": False, "batched": True, "pool": None}
    return replace(spec, fn=nothing, priors=priors, supports=found, **changes), example


def _shape_in_model(name: str, binding: Binding) -> tuple[int, ...]:
    """Return a variable's shape in the reservoir, with axes resized to this holder's labels."""
    assert binding.inherited is not None
    shape = list(binding.inherited[name].shape[1:])
    while 1 in shape and len(shape) > len(binding.labelling.dims.get(name, shape)):
        del shape[len(shape) - 1 - shape[::-1].index(1)]
    axes = binding.labelling.model_axes(name, len(shape))
    return tuple(len(a.labels) if a else length for a, length in zip(axes, shape, strict=True))


def _arguments(model: LogLikelihood) -> dict[str, bool] | None:
    """Return the arguments of `fn`, all as optional, since any may be a variable and not data."""
    names = holder_data.argument_names(model.fn)
    return None if names is None else dict.fromkeys(names, False)


LOG_LIKELIHOOD = Language(
    name="a LogLikelihood",
    recognises=lambda model, data: isinstance(model, LogLikelihood),
    bind=FunctionModel,
    arguments=_arguments,
)
