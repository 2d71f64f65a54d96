"""dynesty's results, as the object, a dict or an .npz file. Its checkpoints are pickles."""

from typing import Any

import numpy as np

from flagtorch.formats.draws import nested
from flagtorch.formats.draws.reader import Imported, ObjectReader, ReadOptions

_KEYS = ("samples", "logwt", "logl")


def _recognises(source: Any) -> bool:
    return hasattr(source, "keys") and set(_KEYS) <= set(source.keys())


def _read(results: Any, options: ReadOptions) -> Imported:
    points, log_weights, log_likelihood = (np.asarray(results[key]) for key in _KEYS)
    return nested.imported(points, None, log_weights, log_likelihood, "The results", options)


OBJECT = ObjectReader(recognises=_recognises, read=_read)
