"""Pyro's `MCMC`, and any other object with its `get_samples`."""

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
    return Imported.by_chain({name: as_array(values) for name, values in samples.items()})


OBJECT = ObjectReader(recognises=lambda source: hasattr(source, "get_samples"), read=_read)
