"""Pyro's and NumPyro's `MCMC`, and any other object with their `get_samples`."""

from contextlib import suppress
from typing import Any

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws.reader import Imported, ObjectReader, ReadOptions, as_array


def _read(mcmc: Any, options: ReadOptions) -> Imported:
    try:
        samples = mcmc.get_samples(group_by_chain=True)
    except (AttributeError, TypeError, AssertionError):
        samples = None
    if not samples:
        raise FlagtorchError("This MCMC has no draws. Call its run method first.")
    fields = mcmc.get_extra_fields(group_by_chain=True) if hasattr(mcmc, "get_extra_fields") else {}
    log_density = -as_array(fields["potential_energy"]) if "potential_energy" in fields else None
    found = Imported.by_chain({name: as_array(v) for name, v in samples.items()}, log_density)
    shape = next(iter(samples.values())).shape[:2]
    found.divergent = (
        as_array(fields["diverging"]) if "diverging" in fields else _listed(mcmc, shape)
    )
    found.divergent = found.divergent.reshape(-1)
    return found


def _listed(mcmc: Any, shape: tuple[int, int]) -> np.ndarray:
    """Pyro lists each chain's divergent draws by number."""
    flags = np.zeros(shape, bool)
    with suppress(Exception):  # other samplers have no such list
        for chain, draws in enumerate(mcmc.diagnostics()["divergences"].values()):
            flags[chain, draws] = True
    return flags


OBJECT = ObjectReader(recognises=lambda source: hasattr(source, "get_samples"), read=_read)
