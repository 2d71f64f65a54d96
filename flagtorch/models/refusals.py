"""The errors by which a model is refused, whichever language it is written in."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from flagtorch.errors import FlagtorchError, listing
from flagtorch.variables.layout import Layout


def failure(error: Exception) -> FlagtorchError:
    return FlagtorchError(f"The model failed on these data with {type(error).__name__}: {error}")


def discrete_shared(name: str) -> FlagtorchError:
    return FlagtorchError(
        f"{name!r} is discrete, and a kernel needs continuous shared variables. List it in "
        "local, or sum it out of the model."
    )


def no_steps(name: str, support: Any) -> FlagtorchError:
    return FlagtorchError(
        f"{name!r} has the discrete support {support}. Use a Categorical or a count instead."
    )


def subsampling(plate: str) -> FlagtorchError:
    return FlagtorchError(
        f"The plate {plate!r} subsamples, which makes the likelihood random and the "
        "posterior wrong. Remove subsample_size."
    )


def out_of_range(parameters: Collection[str]) -> FlagtorchError:
    return FlagtorchError(
        f"At the posterior, the parameter {listing(parameters)} is out of range. "
        "Constrain it through its prior or a link function."
    )


def check_rows(name: str, data: tuple[int, ...], distribution: tuple[int, ...]) -> None:
    """Raise if the shapes of an observed value and of its distribution do not match row by row."""
    try:
        joint = np.broadcast_shapes(data, distribution)
    except ValueError:
        raise FlagtorchError(
            f"The data at {name!r} have shape {data}, but their distribution has {distribution}. "
            "Check that the arguments have the same rows."
        ) from None
    if math.prod(joint) > max(math.prod(data), math.prod(distribution)):
        raise FlagtorchError(
            f"The data at {name!r} have shape {data} and their distribution {distribution}, so "
            "every row would meet every other. Squeeze one of them."
        )


def check_parents(
    layout: Layout, children: Callable[[list[str]], set[str]], allowed: Collection[str]
) -> None:
    """Raise if an inherited variable's prior depends on a variable or group that is not inherited.

    `children(names)` returns the inherited variables whose prior changes with those named.
    The `allowed` variables may have such children.
    """
    variables = layout.variables
    parents = [
        n for n in layout.declared if not variables[n].inherited or variables[n].new is not None
    ]
    parents = [name for name in parents if name not in allowed]
    if not (layout.inherited and parents and children(parents)):
        return
    for parent in parents:
        for child in children([parent]):
            if variables[parent].inherited:
                raise FlagtorchError(
                    f"The prior of inherited elements of {child!r} depends on new groups of "
                    f"{parent!r}, so the earlier holders had another model. Let each group's prior "
                    "depend only on its own group, and on variables that all groups have."
                )
            raise FlagtorchError(
                f"The prior of the shared {child!r} depends on {parent!r}, which is not in the "
                f"reservoir. The reservoir replaces that prior, so share {parent!r} from the "
                f"first stage on, or make {child!r} local too. To put this prior in the place of "
                f"the draws' own, give old_prior and name {parent!r} in new."
            )


class NoObservations(FlagtorchError):
    """The model has no observed site and no factor."""


def no_observations(remedy: str) -> NoObservations:
    return NoObservations(f"The model observes nothing, so the data would have no effect. {remedy}")
