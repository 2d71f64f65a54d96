"""Tell the draws' weights from a parameter that is called weight."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flagtorch.errors import FlagtorchError, listing
from flagtorch.formats.text import fold

_LOG = r"((log|ln)[ _.-]?)"
# Names that only weights have, and names that a coefficient may have too.
_SURE = re.compile(
    rf"\.{_LOG}?weights?"
    rf"|{_LOG}?(importance|sample|sampling|posterior|draw|is)[ _.-]?{_LOG}?weights?"
)
_UNSURE = re.compile(rf"{_LOG}?(weights?|wt|w)|lw")
ROUNDING = 1e-4  # of a sum or a maximum that was made 1
FAR_FROM_ZERO = 20  # a mean log weight that no coefficient of a logarithm has
UNEVEN = 1.0  # a spread of log weights that settles it under the name that samplers use, logwt
NEAR_ZERO = 0.1  # of the mean; uneven weights reach down to it, and a coefficient's bulk does not
EXPLAINED = 0.99  # of the log weights' variance by the draws, of which they are a function
FIT_ROWS, FIT_COLUMNS = 5000, 30  # bound the time of that regression


class Weights(NamedTuple):
    name: str
    log_weights: np.ndarray
    note: str | None


def may_be_weights(name: str, asked: str | bool) -> bool:
    if isinstance(asked, str):
        return fold(name) == fold(asked)
    return asked and bool(_SURE.fullmatch(fold(name)) or _UNSURE.fullmatch(fold(name)))


def _is_log(name: str) -> bool:
    return bool(re.search(r"(^|[ _.-])(log|ln)|^lw$", fold(name)))


def as_log_weights(name: str, values: np.ndarray, source: object) -> np.ndarray:
    if np.isnan(values).any() or (values == np.inf).any():
        raise FlagtorchError(f"{source}: a weight in {name!r} is missing. Delete that draw.")
    if _is_log(name):
        return values
    if (values < 0).any():
        raise FlagtorchError(
            f"{source}: the weights in {name!r} are negative. If that is a variable, pass "
            "--weights none (weights=False); if they are logs, name it log_weight."
        )
    with np.errstate(divide="ignore"):
        return np.log(values)


def choose(scalars: Mapping[str, np.ndarray], asked: str | bool, source: object) -> Weights | None:
    """`asked` is the name of the weights, True to find them among `scalars`, or False for none."""
    found = [name for name in scalars if may_be_weights(name, asked)]
    if asked is True:
        sure = [name for name in found if _SURE.fullmatch(fold(name))]
        found = (
            [name for name in sure if name.startswith(".")]
            or sure
            or [name for name in found if _are_weights(name, scalars, source)]
        )
    if len(found) > 1 or (not found and isinstance(asked, str)):
        raise FlagtorchError(
            f"{source}: the weights could be {listing(found or scalars)}. Name one with --weights "
            "(weights=)."
        )
    if not found:
        return None
    name, note = found[0], None
    if asked is True and not name.startswith("."):
        note = (
            f"{name!r} is taken as the draws' weights. If it is a variable, pass --weights none "
            "(weights=False)."
        )
    return Weights(name, as_log_weights(name, scalars[name], source), note)


def _are_weights(name: str, scalars: Mapping[str, np.ndarray], source: object) -> bool:
    """By the values, for a name that a coefficient may have. What they leave open is an error."""
    values, is_log = scalars[name], _is_log(name)
    if not is_log and (values < 0).any():
        return False
    with np.errstate(all="ignore"):
        plain, logs = (np.exp(values), values) if is_log else (values, np.log(values))
        if min(abs(figure - 1) for figure in (plain.sum(), plain.mean())) < ROUNDING:
            return True
        if fold(name) in ("w", "lw"):
            return False
        if plain.max() == 1 or (not is_log and (values % 1 == 0).all()):
            return True
        if is_log and not abs(values.mean()) < FAR_FROM_ZERO:
            return True
        if is_log and not fold(name).endswith(("weight", "weights")) and values.std() > UNEVEN:
            return True
        if not is_log and np.quantile(values, 0.01) < NEAR_ZERO * values.mean():
            return True
    if _is_function_of(logs, [own for other, own in scalars.items() if other != name]):
        return True
    raise FlagtorchError(
        f"{source}: {name!r} may be the draws' weights or a parameter, and its values do not say "
        f"which. Pass --weights {name} (weights={name!r}), or --weights none (weights=False)."
    )


def _is_function_of(values: np.ndarray, others: list[np.ndarray]) -> bool:
    """By a quadratic regression."""
    rows = np.flatnonzero(np.isfinite(values))[:: len(values) // FIT_ROWS + 1]
    columns = [own[rows] for own in others[:FIT_COLUMNS]]
    columns = [(c - c.mean()) / c.std() for c in columns if np.isfinite(c).all() and c.std() > 0]
    linear = np.stack([np.ones(len(rows)), *columns], 1)
    i, j = np.triu_indices(linear.shape[1])
    features = linear[:, i] * linear[:, j]
    residual = values[rows] - features @ np.linalg.lstsq(features, values[rows], rcond=None)[0]
    return bool(residual.var() <= (1 - EXPLAINED) * values[rows].var())
