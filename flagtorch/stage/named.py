"""Check and call the functions that a user gives as `quantities`."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.torch_tools import CastTensors

Functions = Mapping[str, Callable[[dict[str, Tensor]], Any]]

EXAMPLE = 'quantities={"gap": lambda draws: draws["b"][:, 1] - draws["b"][:, 0]}'


def checked(functions: Functions | None) -> Functions:
    if functions is None:
        return {}
    if not isinstance(functions, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in functions.items()
    ):
        raise FlagtorchError(f"quantities must map names to functions, as in {EXAMPLE}.")
    return dict(functions)


class Values(dict[str, Tensor]):
    """Copies of some draws by name. Those that are `costly` come from `more`, when asked for."""

    def __init__(
        self, known: Mapping[str, Tensor], costly: Collection[str], more: Callable[[str], Tensor]
    ) -> None:
        super().__init__({name: values.clone() for name, values in known.items()})
        self.costly, self.more = costly, more

    def __missing__(self, name: str) -> Tensor:
        if name not in self.costly:
            raise FlagtorchError(
                f"the draws have no {name!r}, only {listing([*self, *self.costly])}"
            )
        return self.more(name).clone()


def _called(function: Callable[[Values], Any], values: Callable[[], Values], like: Tensor) -> Any:
    """The function's own tensors may have another precision or device than the draws."""
    with suppress(RuntimeError):
        return function(values())
    with CastTensors(torch.float64, like.device):
        return function(values())


def value_of(
    name: str, function: Callable[[Values], Any], values: Callable[[], Values], like: Tensor
) -> Tensor:
    """Return a quantity as Booleans or in double precision, with a row for each of `like`."""
    try:
        found = torch.as_tensor(_called(function, values, like), device=like.device).detach()
    except Exception as error:
        cause = error if isinstance(error, FlagtorchError) else f"{type(error).__name__}: {error}"
        raise FlagtorchError(
            f"The quantity {name!r} fails: {cause}. It gets a dict of tensors with the draws along "
            f"their first axis, as in {EXAMPLE}."
        ) from error
    if found.shape[:1] != like.shape[:1] or not found.numel() or found.is_complex():
        raise FlagtorchError(
            f"The quantity {name!r} must give real values for each draw, with the draws first. For "
            f"{len(like)} draws it gave the shape {tuple(found.shape)}. Index as in {EXAMPLE}."
        )
    return found if found.dtype == torch.bool else found.double()


def require_shape(name: str, values: Tensor, before: tuple[int, ...]) -> None:
    if values.shape[1:] != before:
        raise FlagtorchError(
            f"The shape of the quantity {name!r} changes with the number of draws, from {before} "
            f"to {tuple(values.shape[1:])} for each. Give a scalar variable an axis before it "
            'meets a vector, as in draws["b"] - draws["mu"][:, None].'
        )
