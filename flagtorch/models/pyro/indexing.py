"""Find out which arguments of a Pyro model index which axes of its latent variables."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from flagtorch.models.data import prepare
from flagtorch.models.interface import SiteAxis
from flagtorch.models.opening import lookups_of
from flagtorch.models.pyro.densities import support_of
from flagtorch.models.pyro.execution import BoundModel, Site, plates_of
from flagtorch.variables import supports

PROBE_VALUE = 0.3  # unconstrained; at 0 a product would hide its other factor from the gradient


class _Lookups(TorchFunctionMode):
    """Notes each tensor that is indexed by an argument as it is, with no arithmetic on it."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        super().__init__()
        self.arguments = {id(value): name for name, value in data.items() if torch.is_tensor(value)}
        self.found: list[tuple[str, Tensor, int]] = []  # the argument, the tensor, its axis

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for axis, index in lookups_of(getattr(func, "__name__", ""), args):
            if id(index) in self.arguments:
                self.found.append((self.arguments[id(index)], args[0], axis))
        return func(*args, **(kwargs or {}))


def site_axes(model: Callable[..., Any], data: Mapping[str, Any]) -> dict[str, list[SiteAxis]]:
    """Return each latent variable's axes, with their plates and the arguments that index them.

    An argument indexes an axis of a variable if it indexes a tensor whose last slice depends only
    on the variable's last slice along that axis.
    """
    cpu = torch.device("cpu")
    program = BoundModel(model=model, data=prepare(data, cpu), device=cpu, casts=True)

    def supply(site: Site) -> Tensor:
        shape, support = site["fn"].shape(), support_of(site["fn"])
        if support.is_discrete:
            return site["fn"].sample()
        transform = supports.bijection(site["name"], support)
        raw = torch.full(transform.inverse_shape(shape), PROBE_VALUE, device=cpu)
        return transform(raw).detach().requires_grad_()

    with program.context(), torch.enable_grad():
        with _Lookups(program.data) as lookups:
            latent = program.run(supply)[0]
        axes = {
            name: list(map(SiteAxis, site["value"].shape, plates_of(site)))
            for name, site in latent.items()
        }
        values = {n: site["value"] for n, site in latent.items() if site["value"].requires_grad}
        # An argument that picks from a table of data too has an order that must stay as it is.
        fixed = {argument for argument, indexed, _ in lookups.found if not indexed.requires_grad}
        for argument, indexed, axis in lookups.found:
            if argument in fixed:
                continue
            last = indexed.select(axis, -1).sum()
            slopes = torch.autograd.grad(
                last, list(values.values()), retain_graph=True, allow_unused=True
            )
            for name, slope in zip(values, slopes, strict=True):
                for place in _sole_axes(slope, indexed.shape[axis], axis % indexed.ndim)[:1]:
                    axes[name][place] = axes[name][place]._replace(argument=argument)
    return axes


def _sole_axes(slope: Tensor | None, length: int, likeliest: int) -> list[int]:
    """Return the axes of that length along which only the last slice of `slope` is not zero."""
    if slope is None or not slope.any():
        return []
    places = [place for place, own in enumerate(slope.shape) if own == length]
    places = [place for place in places if not slope.narrow(place, 0, length - 1).any()]
    return sorted(places, key=lambda place: place != likeliest)
