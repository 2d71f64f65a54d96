"""Notices for models that run, but probably mean something unintended in a relay."""

import math
from collections.abc import Collection, Sequence

from flagtorch.errors import listing
from flagtorch.models.interface import Binding
from flagtorch.variables.labelling import Plates


def merged_by_position(name: str, shape: Sequence[int], plates: Plates, binding: Binding) -> bool:
    """Whether a shared variable has several elements, and nothing says that they are groups."""
    labelling, size = binding.labelling, math.prod(shape)
    grouped = name in binding.new or (labelling.prior and name in labelling.prior.dims)
    held = (binding.inherited or {}).get(name)  # another size gets its own notice, or an error
    resized = held is not None and held[0].numel() != size
    return not (
        size < 2 or grouped or resized or any(labelling.model_axes(name, len(shape), plates))
    )


def rows_not_local(names: Collection[str]) -> str:
    return (
        f"{listing(dict.fromkeys(names))} has an element for each observed row, and is shared. "
        "Its draws are sent on, and merged with other holders' rows by position. If the rows "
        "are this holder's own, list it in local. If every holder measures the same units, "
        "label them with coords."
    )


def priors_as_factors(names: Collection[str]) -> str:
    return (
        f"{listing(names)} does not depend on the data, so it acts as a prior. If an earlier "
        "model had it, the reservoir holds it already, and it now counts again. Make it part "
        "of a variable's own prior, or give it to the first holder alone."
    )


def rescaled(
    sites: Collection[str], shared: Collection[str], by: str = "mean, spread or range"
) -> str:
    return (
        f"The model centres or scales the data behind {listing(sites)} by their own {by}. That "
        f"differs among holders, so {listing(shared)} would mean something else at each. Agree on "
        "fixed constants, such as the first holder's, and use those."
    )


def enumerated_alone(names: Collection[str]) -> str:
    return (
        f"{listing(names)} is enumerated, so each holder has a value of its own. List it in "
        "local if that is meant; one value for all holders cannot be passed on."
    )
