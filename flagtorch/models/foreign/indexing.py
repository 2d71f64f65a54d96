"""Find out which arguments of a program index which axes of its latent variables.

An argument indexes an axis if the density changes when its codes are rotated, and changes back
when the variable is rotated along with them.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from flagtorch.models.foreign.program import Key, Program, Values
from flagtorch.models.interface import Data, SiteAxis

LEVEL = 0.3  # unconstrained; at 0 a product would hide its other factor


def _is_index(value: object) -> bool:
    array = np.asarray(value) if isinstance(value, np.ndarray | Tensor) else np.zeros(0)
    return array.dtype.kind in "iu" and array.size > 1 and array.min() >= 0


def _level(program: Program) -> dict[str, Tensor]:
    """Return an unconstrained value for each latent variable, with all its groups alike."""
    variables = [site.variable for site in program.latent.values()]
    like = torch.zeros((), dtype=torch.float64, device=program.device)
    return {
        v.name: (like + LEVEL).expand(v.raw_shape)
        if v.bounds is None
        else v.bounds[0].view(v.shape)
        for v in variables
    }


def _density(program: Program) -> Callable[[Values, str], Tensor]:
    """Return the log joint density as a function that leaves out the term of the site `but`.

    A variable's own prior is left out because it need not treat its groups alike.
    """
    keys = [Key(name, "prior") for name in program.latent]
    keys += [Key(name, "total") for name in program.observed]
    function, level = program.function(keys), _level(program)

    def density(raw: Values, but: str) -> Tensor:
        terms = zip(keys, function(level | dict(raw)), strict=True)
        return torch.stack([each.sum() for key, each in terms if key.site != but]).sum()

    return density


def _indexed(load: Callable[[Data], Program], data: Data, argument: str) -> list[tuple[str, int]]:
    """Return the (variable, axis) pairs that `argument` indexes."""
    codes = np.array(data[argument])
    if not codes.any():  # one group cannot be rotated
        codes.flat[0] = 1
    count = int(codes.max()) + 1
    plain, rotated = (load({**data, argument: each}) for each in (codes, (codes + 1) % count))
    before, after, found = _density(plain), _density(rotated), []

    def same(a: Tensor, b: Tensor) -> bool:
        return bool(a.isclose(b, 1e-11, 0))

    # An argument that picks from a table of data too has an order that must stay as it is.
    if not same(before({}, ""), after({}, "")):
        return []
    for name, level in _level(plain).items():
        variable = plain.latent[name].variable
        for place, length in enumerate(variable.raw_shape):
            if length < count or length != variable.shape[place] or variable.bounds is not None:
                continue
            uneven, turned = level.clone(), level.clone()
            heights = LEVEL * torch.arange(count, device=level.device).double().cos()
            uneven.movedim(place, -1)[..., :count] = heights
            turned.movedim(place, -1)[..., :count] = heights.roll(1)
            wanted = before({name: uneven}, name)
            if same(wanted, after({name: turned}, name)):
                found += [] if same(wanted, after({name: uneven}, name)) else [(name, place)]
    return found


def site_axes(load: Callable[[Data], Program], data: Data) -> dict[str, list[SiteAxis]]:
    variables = [site.variable for site in load(data).latent.values()]
    axes = {v.name: list(map(SiteAxis, v.shape, v.plates)) for v in variables}
    for argument in (name for name in getattr(data, "levels", data) if _is_index(data[name])):
        with suppress(Exception):  # the model need not run on other codes
            for name, place in _indexed(load, data, argument):
                axes[name][place] = axes[name][place]._replace(argument=argument)
    return axes
