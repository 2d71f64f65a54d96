"""A plain torch or NumPy function in place of a Pyro model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models import data as holder_data
from flagtorch.models import supports
from flagtorch.models.batching import CACHE_BYTES, GPU_BYTES
from flagtorch.models.execution import Lenient, torch_settings
from flagtorch.models.layout import Model, Variable, check_roles
from flagtorch.models.static import StaticVariables


@dataclass(frozen=True)
class LogLikelihood:
    """A batched log likelihood: variables come with draws first, and one value a draw goes back.

    `fn` takes variables and data as arguments of the same names. If its first argument is
    neither, it gets all the variables as one dict. `supports` maps names to torch constraints,
    their names, or (low, high) pairs. `priors` maps names to torch distributions, for every
    variable that is not inherited. `numpy` is found by trial when None.
    """

    fn: Callable[..., Any]
    supports: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    numpy: bool | None = None


class FunctionModel(Model):
    def __init__(
        self,
        spec: LogLikelihood,
        data: Any,
        inherited: Mapping[str, Tensor] | None,
        kinds: Mapping[str, str],
        local: Sequence[str],
        new: Sequence[str],
        device: torch.device,
    ) -> None:
        self.spec, self.device, self.data = spec, device, holder_data.prepare(data, device)
        held = dict(inherited or {})
        shapes = {name: tuple(p.batch_shape + p.event_shape) for name, p in spec.priors.items()}
        shapes |= {name: tuple(values.shape[1:]) for name, values in held.items()}
        if not shapes:
            raise FlagtorchError("A first stage needs LogLikelihood(fn, priors={name: prior}).")
        if unknown := [name for name in spec.supports if name not in shapes]:
            raise FlagtorchError(
                f"supports names {listing(unknown)}, but the variables are {listing(shapes)}."
            )
        shapes = {name: shapes[name] for name in self._read_signature(list(shapes))}
        check_roles(shapes, inherited, local, new)
        found = {name: self._support(name, kinds.get(name), held.get(name)) for name in shapes}
        variables = [Variable.continuous(n, s, found[n], n in held) for n, s in shapes.items()]
        self.static = StaticVariables(variables, found)
        self.layout = self.static.layout
        largest = max(
            (tensor.shape[0] for tensor in holder_data.tensors(self.data) if tensor.ndim), default=1
        )
        # A plain function reuses no buffer, so it is given half the room.
        room = (GPU_BYTES if device.type == "cuda" else CACHE_BYTES) // 2
        self.rows = min(max(room // (8 * max(largest, 1)), 8), 8192)
        few = {name: held[name][:: max(1, len(held[name]) // 7)][:7] for name in held}
        like = next(iter(few.values()), torch.zeros(7, device=device))
        self.probes = self.complete(self.static.unconstrain(few, like)[:, : self.layout.inherited])
        self._find_convention()
        self.verify(self.probes)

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
        for self.arrays, self.lenient in ways:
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
        return tree_map_only(Tensor, lambda tensor: tensor.cpu().numpy(), self.data)

    def _call(self, values: dict[str, Any]) -> Any:
        data = self.data
        # Copies, so that a function which writes to its arguments cannot move the chains.
        values = {name: value.clone() for name, value in values.items()}
        if self.arrays:
            values, data = {n: value.cpu().numpy() for n, value in values.items()}, self._arrays
        with torch_settings(torch.float64, False), np.errstate(all="ignore"):
            if self.lenient:
                with Lenient(torch.float64, self.device):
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
            if not self.layout.variables[name].inherited:
                jacobian = self.static.transforms[name].log_abs_det_jacobian(raw, values[name])
                for term in (jacobian, self._log_prior(name, values[name])):
                    prior = prior + term.reshape(count, -1).sum(1)
        return torch.stack([prior, likelihood], 1)

    def _log_prior(self, name: str, values: Tensor) -> Tensor:
        prior = self.spec.priors[name]
        validated, prior._validate_args = prior._validate_args, False
        try:
            with Lenient(torch.float64, self.device), torch_settings(torch.float64, False):
                return prior.log_prob(values)
        finally:
            prior._validate_args = validated

    def evaluate(self, position: Tensor) -> Tensor:
        return torch.cat([self._chunk(part) for part in position.split(self.rows)])

    @cached_property
    def differentiable(self) -> bool:  # type: ignore[override]
        if self.arrays:
            return False
        try:
            with torch.enable_grad():
                rows = self.probes.clone().requires_grad_()
                torch.autograd.grad(self._call(self.static.constrain(rows)).sum(), rows)
        except (RuntimeError, TypeError):
            return False
        return True

    @property
    def gradient_rows(self) -> int:
        return self.rows

    def complete(self, theta: Tensor) -> Tensor:
        free = [name for name, variable in self.layout.variables.items() if not variable.inherited]
        drawn = {name: self.spec.priors[name].sample((len(theta),)).to(theta) for name in free}
        return torch.cat([theta, self.static.unconstrain(drawn, theta)[:, theta.shape[1] :]], 1)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        return self.static.constrain(position)

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.static.unconstrain(values, next(iter(values.values())))

    def verify(self, position: Tensor) -> None:
        """A row's value must not depend on its company. Pairs keep `.squeeze()` harmless."""
        rows = position[:: max(1, len(position) // 3)][:3]
        alone = torch.stack([self._chunk(row.expand(2, -1))[0] for row in rows])
        if not torch.allclose(self._chunk(rows), alone, rtol=1e-4, atol=0.05, equal_nan=True):
            raise FlagtorchError(
                "The log likelihood of a draw changes with the other draws in the batch, or from "
                "call to call. Keep draws on the first axis, and fix a simulator's seed."
            )
