"""Pyro's and NumPyro's `MCMC`, and any other object with their `get_samples`."""

from typing import Any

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
    return Imported.by_chain({name: as_array(v) for name, v in samples.items()}, log_density)


OBJECT = ObjectReader(recognises=lambda source: hasattr(source, "get_samples"), read=_read)
