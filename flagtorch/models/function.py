"""A plain torch or NumPy function in place of a Pyro model."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flagtorch.batching.batched import CACHE_BYTES, GPU_BYTES, agree_roughly
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models import data as holder_data
from flagtorch.models import new_groups
from flagtorch.models.interface import Binding, Language, Model
from flagtorch.models.roles import check_roles
from flagtorch.models.torch_tools import CastTensors, autograd, torch_settings, unwrap
from flagtorch.numerics.random import Random
from flagtorch.variables import supports
from flagtorch.variables.labelling import require_whole_events
from flagtorch.variables.layout import Variable
from flagtorch.variables.static import StaticVariables

PROBES = 7  # an odd count, so that the draws' axis is not mistaken for one of the data's
CHUNK_ROWS = (8, 8192)  # fewer rows are all overhead, and more gain nothing


@dataclass(frozen=True)
class LogLikelihood:
    """A batched log likelihood: variables come with draws first, and one value a draw goes back.

    `fn` takes variables and data as arguments of the same names. If its first argument is
    neither, it gets all the variables as one dict. `supports` maps names to torch constraints,
    their names, or (low, high) pairs. `priors` maps names to torch distributions, for every
    variable that is not inherited or has new groups. `numpy` is found by trial when None.
    """

    fn: Callable[..., Any]
    supports: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    numpy: bool | None = None


class FunctionModel(Model):
    def __init__(self, binding: Binding) -> None:
        spec, device, held = binding.model, binding.device, dict(binding.inherited or {})
        self.spec: LogLikelihood = spec
        self.priors = dict(spec.priors)
        self.device, self.data = device, holder_data.prepare(binding.data, device)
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
        shapes = {name: shapes[name] for name in self._read_signature(list(shapes))}
        check_roles(shapes, binding)
        found = {
            name: self._support(name, binding.supports.get(name), held.get(name)) for name in shapes
        }
        variables = [self._variable(n, shape, found[n], binding) for n, shape in shapes.items()]
        self.static = StaticVariables(variables, found)
        self.layout = self.static.layout
        largest = max(
            (tensor.shape[0] for tensor in holder_data.tensors(self.data) if tensor.ndim), default=1
        )
        # A plain function reuses no buffer, so it is given half the room.
        room = (GPU_BYTES if device.type == "cuda" else CACHE_BYTES) // 2
        self.rows = min(max(room // (8 * max(largest, 1)), CHUNK_ROWS[0]), CHUNK_ROWS[1])
        few = {name: held[name][:: max(1, len(held[name]) // PROBES)][:PROBES] for name in held}
        few = {n: match.in_model(few[n]) for n, match in binding.labelling.matches.items()}
        like = next(iter(few.values()), torch.zeros(PROBES, device=device))
        self.probes = self._with_prior_draws(
            self.static.unconstrain(few, like)[:, : self.layout.inherited]
        )
        self._find_convention()
        self.verify(self.probes)

    def _variable(
        self, name: str, shape: tuple[int, ...], support: Any, binding: Binding
    ) -> Variable:
        variable = Variable.continuous(name, shape, support, name in (binding.inherited or ()))
        if not variable.inherited:
            return variable
        found = binding.labelling.match(name, shape)
        require_whole_events(variable, found)
        variable = replace(variable, fixed_support=supports.fixed(support))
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
        """One distribution may stand for every label."""
        prior = self.priors[name]
        with suppress(RuntimeError, ValueError, NotImplementedError):
            self.priors[name] = prior.expand(shape[: len(shape) - len(prior.event_shape)])
        if self.priors[name].batch_shape + prior.event_shape != shape:
            raise FlagtorchError(
                f"The prior of {name!r} does not fit its shape, {shape}. Give one for every label."
            )

    def _read_signature(self, names: list[str]) -> list[str]:
        """Note how `fn` takes its arguments, and return the variables that it uses."""
        parameters = inspect.signature(self.spec.fn).parameters
        named = [n for n, p in parameters.items() if p.kind is not p.VAR_KEYWORD]
        self.packed = bool(named) and named[0] not in (*names, *self.data)
        self.data_packed = self.packed and named[1:] == ["data"] and "data" not in self.data
        if self.packed or len(named) < len(parameters):
            return names
        used = [name for name in names if name in named]
        holder_data.check_arguments(self.spec.fn, dict.fromkeys(used) | self.data)
        return used

    def _support(self, name: str, kind: str | None, draws: Tensor | None) -> Any:
        if name in self.spec.supports:
            return supports.parse(name, self.spec.supports[name])
        if name in self.spec.priors:
            return self.spec.priors[name].support
        return supports.infer(kind, draws) if kind and draws is not None else supports.NAMED["real"]

    def _find_convention(self) -> None:
        """Try tensors, tensors with casts, and arrays."""
        failures = []
        ways = [(False, False), (False, True), (True, False)]
        for self.arrays, self.casts in ways:
            if self.spec.numpy in (None, self.arrays):
                try:
                    result = self._call(self.static.constrain(self.probes))
                    if self.arrays or isinstance(result, Tensor) or self.spec.numpy is False:
                        return
                except Exception as error:
                    failures.append(error)
        raise FlagtorchError(
            f"The log likelihood failed with {type(failures[0]).__name__}: {failures[0]}. It gets "
            f"{listing(self.layout.variables)} with draws on the first axis."
        ) from failures[0]

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        return holder_data.map_tensors(lambda tensor: tensor.cpu().numpy(), self.data)

    def _call(self, values: dict[str, Any]) -> Any:
        data = self.data
        # Copies, so that a function which writes to its arguments cannot move the chains.
        values = {name: value.clone() for name, value in values.items()}
        if self.arrays:
            values, data = {n: value.cpu().numpy() for n, value in values.items()}, self._arrays
        with torch_settings(torch.float64, False), np.errstate(all="ignore"):
            if self.casts:
                with CastTensors(torch.float64, self.device):
                    return self._invoke(values, data)
            return self._invoke(values, data)

    def _invoke(self, values: dict[str, Any], data: dict[str, Any]) -> Any:
        if self.data_packed:
            return self.spec.fn(values, data)
        return self.spec.fn(values, **data) if self.packed else self.spec.fn(**values, **data)

    def _chunk(self, position: Tensor) -> Tensor:
        values, count = self.static.constrain(position), len(position)
        likelihood = torch.as_tensor(self._call(values)).to(position)
        if likelihood.shape != (count,):
            raise FlagtorchError(
                f"The log likelihood returned shape {tuple(likelihood.shape)} for {count} draws. "
                "Return one value a draw: sum over the data's axes and keep the first."
            )
        prior = position.new_zeros(count)
        for name, raw in self.layout.split(position, raw=True).items():
            variable = self.layout.variables[name]
            if not variable.inherited or variable.new is not None:
                jacobian = self.static.transforms[name].log_abs_det_jacobian(raw, values[name])
                if variable.new is not None:
                    jacobian = jacobian.where(variable.per_event(variable.new), 0.0)
                for term in (jacobian, self._log_prior(name, values[name])):
                    prior = prior + term.reshape(count, -1).sum(1)
        return torch.stack([prior, likelihood], 1)

    def own_prior(self, position: Tensor) -> Tensor:
        """A variable with no entry in `priors` has a flat one."""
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
        """Of the elements that are not inherited, or of the `whole` variable."""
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
        return torch.cat([self._chunk(part) for part in position.split(self.rows)])

    @cached_property
    def differentiable(self) -> bool:
        if self.arrays:
            return False
        try:
            with torch.enable_grad():
                rows = self.probes.clone().requires_grad_()
                torch.autograd.grad(self._call(self.static.constrain(rows)).sum(), rows)
        except (RuntimeError, TypeError):
            return False
        return True

    def gradient(self, position: Tensor, power: float) -> tuple[Tensor, Tensor]:
        return autograd(self.evaluate, position, power, self.rows)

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
        """A row's value must not depend on its company. Pairs keep `.squeeze()` harmless."""
        rows = position[:: max(1, len(position) // 3)][:3]
        alone = torch.stack([self._chunk(row.expand(2, -1))[0] for row in rows])
        if not agree_roughly(self._chunk(rows), alone, equal_nan=True):
            raise FlagtorchError(
                "The log likelihood of a draw changes with the other draws in the batch, or from "
                "call to call. Keep draws on the first axis, and fix a simulator's seed."
            )


def _shape_in_model(name: str, binding: Binding) -> tuple[int, ...]:
    """The reservoir's shape, with the lengths of the labels that this holder gives."""
    assert binding.inherited is not None
    shape = list(binding.inherited[name].shape[1:])
    while 1 in shape and len(shape) > len(binding.labelling.dims.get(name, shape)):
        del shape[len(shape) - 1 - shape[::-1].index(1)]
    axes = binding.labelling.model_axes(name, len(shape))
    return tuple(len(a.labels) if a else length for a, length in zip(axes, shape, strict=True))


def _arguments(model: LogLikelihood) -> dict[str, bool] | None:
    """`fn` takes its variables as arguments too, so the data need not have any one name."""
    names = holder_data.argument_names(model.fn)
    return None if names is None else dict.fromkeys(names, False)


LOG_LIKELIHOOD = Language(
    name="a LogLikelihood",
    recognises=lambda model, data: isinstance(model, LogLikelihood),
    bind=FunctionModel,
    arguments=_arguments,
)
