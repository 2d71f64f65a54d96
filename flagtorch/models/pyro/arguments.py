"""Find by trial the form in which a Pyro model takes its data, and whether it allows for NaN."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from flagtorch.calls.budget import Budget
from flagtorch.errors import FlagtorchError, forget
from flagtorch.models import data as holder_data
from flagtorch.models.pyro import inspection
from flagtorch.models.pyro.execution import BoundModel, filled

T = TypeVar("T")

_LOOK_FOR_NAN = {"isnan", "isfinite", "nan_to_num", "nansum", "nanmean", "nanmedian"}
COMPARED = 2  # traces


def first_that_runs(
    trial: Callable[[BoundModel], T],
    model: Callable[..., Any],
    data: Any,
    device: torch.device,
    budget: Budget,
    casts: Sequence[bool] = (False, True),
) -> tuple[BoundModel, T]:
    """Bind the model to the first form of its data on which `trial` runs; return both results.

    Tensors are tried first, and then tables and arrays as the user gave them.
    """
    data, failures = holder_data.by_name(model, data), []
    plain = holder_data.prepare(data, device)
    holder_data.check_arguments(model, plain)
    for kept, cast in product(holder_data.ways_to_keep(data), casts):
        placed = holder_data.prepare(data, device, kept) if kept else plain
        program = BoundModel(model=model, data=placed, device=device, casts=cast, budget=budget)
        try:
            with warnings.catch_warnings(record=True) as heard:
                found = trial(program)
        except FlagtorchError:
            raise
        except Exception as error:
            failures += [error] * cast
            continue
        for warning in heard:  # those of a form that failed are no concern of the user's
            warnings.warn(warning.message, stacklevel=2)
        forget(failures)
        return program, found
    told = dict.fromkeys(f"{type(error).__name__}: {error}" for error in failures)
    fault = holder_data.not_finite(plain)
    raise FlagtorchError(
        f"The model failed on these data with {', and on them as given with '.join(told)}"
        f"{holder_data.text_hint(plain)}{f' {fault}' if fault else ''}"
    ) from failures.pop()


class _Watch(TorchFunctionMode):
    looked = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        self.looked |= name in _LOOK_FOR_NAN or (name in ("eq", "ne") and args[0] is args[-1])
        return func(*args, **(kwargs or {}))


def allowing_for_missing(program: BoundModel, traces: list[inspection.Sites]) -> BoundModel:
    """Return a program that can run on data with NaN, or raise if the model does not allow for it.

    Either the NaNs must have no effect on the density, or the model must test for them. A finite
    density is not enough, since a comparison with NaN would hide it.
    """
    if (fault := holder_data.not_finite(program.data)) is None:
        return program

    def densities(other: BoundModel, count: int = COMPARED) -> Tensor:
        found = [inspection.log_probs(other, inspection.values_of(t), {}) for t in traces[:count]]
        return torch.stack([torch.stack(list(each.values())) for each in found])

    def same(other: BoundModel) -> bool:
        try:
            return densities(other).equal(own[:COMPARED])
        except Exception:  # the latent variables may go by the number of NaNs
            return False

    with _Watch() as watch:
        own = densities(program, len(traces))
    if not own.isfinite().all(1).any():
        raise fault
    if not any(tensor.isnan().any() for tensor in holder_data.tensors(program.data)):
        return program
    others = [
        replace(program, data=holder_data.map_tensors(partial(filled, shift=shift), program.data))
        for shift in (0.0, 1e3, -1e3)
    ]
    if all(map(same, others)):
        return others[0]
    if not watch.looked:
        raise fault
    return filling if same(filling := replace(program, fills=True)) else program
