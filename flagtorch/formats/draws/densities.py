"""Find the column of a table that holds each draw's log density, by its name or by its values."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from flagtorch.errors import listing
from flagtorch.formats.draws.columns import LEAST_ROWS, Columns, is_wanted
from flagtorch.formats.draws.elements import is_element

POSTERIOR, LIKELIHOOD, PRIOR, ENERGY = range(4)  # in the order of preference
# After "log": what only a density is called, and what a parameter may be called too.
_OF = {
    POSTERIOR: ("post|posterior|prob|probability|joint|target", "p|dens|density"),
    LIKELIHOOD: ("lik|like|likelihood", "l"),
    PRIOR: ("prior", "pr"),
}
# Other names, of which only the values can tell, with the factor that makes each a log density.
_OTHERS = {
    **dict.fromkeys(["lp", "post", "posterior", "joint"], (POSTERIOR, 1.0)),
    **dict.fromkeys(["ll", "like", "likelihood"], (LIKELIHOOD, 1.0)),
    **dict.fromkeys(["deviance", "chi2", "chisq"], (LIKELIHOOD, -0.5)),
    "potentialenergy": (POSTERIOR, -1.0),
    "nll": (LIKELIHOOD, -1.0),
    "prior": (PRIOR, 1.0),
    "energy": (ENERGY, -1.0),
}
ROWS = 2000
# Rank correlations with the distance from the centre: for a column with a density's name and sign;
# for any other; and for any other beside one or two columns, of which it may be the square.
NAMED, UNNAMED, BESIDE_FEW = 0.3, 0.85, 0.98
CHANCE = 4  # standard errors of a correlation
SPREADS = (0.4, 4.0)  # of a log density or a deviance, over the sqrt(d / 2) of a Gaussian's
COLLINEAR = 1e-3  # an eigenvalue of the correlations
OPTION = "--log-density none (log_density=False)"


class Role(NamedTuple):
    kind: int
    factor: float
    is_log: bool  # whether its name says so
    sure: bool


def role_of(name: str) -> Role | None:
    """What a column of this name would be, if it is a density."""
    plain = re.sub(r"[ _.]|(?<=\w)-", "", name)
    for kind, (sure, unsure) in _OF.items():
        if found := re.fullmatch(rf"(-|neg|negative|minus)?(?:log|ln)(?:({sure})|{unsure})", plain):
            return Role(kind, -1.0 if found[1] else 1.0, True, bool(found[2]))
    return Role(*_OTHERS[plain], False, False) if plain in _OTHERS else None


def named(columns: Columns, only: Collection[str] | None) -> dict[int, Role]:
    """A column that was selected is a variable."""
    free = [c for c in columns.numeric() if not (only and is_wanted(columns.left[c], only))]
    return {column: role for column in free if (role := role_of(columns.left[column]))}


def take(
    columns: Columns, log_weights: np.ndarray | None, only: Collection[str] | None
) -> np.ndarray | None:
    roles, names = named(columns, only), columns.table.names
    found = _correlations(columns, roles, log_weights)
    least = max(NAMED, CHANCE / min(len(columns.table), ROWS) ** 0.5)

    def is_shown(column: int, role: Role) -> bool:
        correlation = found.get(column, 0.0) * np.sign(role.factor)
        return bool(correlation < -least or correlation > max(least, UNNAMED))

    if any(role.sure or is_shown(column, role) for column, role in roles.items()):
        taken = {c: r for c, r in roles.items() if r.sure or is_shown(c, r) or r.kind == PRIOR}
        if len(taken) < len(columns.left):
            return combined(columns, taken)
    limit = UNNAMED if len(found) - len(roles) > 3 else BESIDE_FEW
    suspects = [c for c, role in roles.items() if role.is_log and role.kind != PRIOR]
    suspects += [c for c in found if abs(found[c]) > max(limit, least) and not is_element(names[c])]
    for name in (names[c] for c in suspects[:1] if not (only and is_wanted(names[c], only))):
        columns.notes.append(
            f"{name!r} may be each draw's log density, and is read as a variable. Pass "
            f"--log-density {name} (log_density={name!r}), or {OPTION}."
        )
    return None


def combined(columns: Columns, roles: dict[int, Role]) -> np.ndarray | None:
    """The posterior's log density; or the likelihood's, with the prior's if that is there too."""
    best = {role.kind: c for c, role in sorted(roles.items(), key=lambda item: item[1].sure)}
    kinds = [min(best.keys() - {PRIOR}, default=PRIOR)]
    kinds += [PRIOR] * (kinds == [LIKELIHOOD] and PRIOR in best)
    used, names = [best[kind] for kind in kinds if kinds != [PRIOR]], columns.table.names
    others = listing(names[column] for column in roles if column not in used)
    for column in roles:
        del columns.left[column]
    text = f"Each draw's log density is taken from {listing(names[c] for c in used)}. " * bool(used)
    text += f"Left out {others}, as terms of a density. " * (len(roles) > len(used))
    columns.notes.append(f"{text}If any is a variable, pass {OPTION}.")
    terms = [roles[column].factor * columns.table.numbers(column) for column in used]
    return np.sum(terms, 0) if terms else None


def _correlations(
    columns: Columns, roles: Collection[int], log_weights: np.ndarray | None
) -> dict[int, float]:
    """Of each column with the draws' squared Mahalanobis distance in the others, by ranks.

    A log density falls with that distance. A column with neither a density's name nor its spread
    gets 0.
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    count = len(columns.table)
    weights = np.ones(count) if log_weights is None else np.exp(log_weights - log_weights.max())
    levels = (np.arange(min(count, ROWS)) + 0.5) / min(count, ROWS)
    rows = np.searchsorted(weights.cumsum(), levels * weights.sum()).clip(max=count - 1)
    values = {c: own[rows] for c, own in columns.numeric().items()}
    values = {c: own for c, own in values.items() if np.isfinite(own).all() and np.ptp(own)}
    plain = [column for column in values if column not in roles]
    if count < LEAST_ROWS or not plain:
        return {}
    ranks = {column: (rankdata(own) - 0.5) / len(rows) for column, own in values.items()}
    scores = ndtri(np.stack([ranks[column] for column in plain], 1))
    precision = np.eye(len(plain))
    if len(rows) > 5 * len(plain):
        precision = np.linalg.inv(scores.T @ scores / len(rows) + COLLINEAR * precision)
    pulls, found = scores @ precision, {}
    whole = (pulls * scores).sum(1)
    for column, own in values.items():
        distance, found[column] = whole, 0.0
        if column not in roles:
            low, high = np.quantile(own, [0.16, 0.84])
            spread = (high - low) / 2 / (max(len(plain) - 1, 1) / 2) ** 0.5
            if len(plain) < 2 or not SPREADS[0] < spread < SPREADS[1]:
                continue
            place = plain.index(column)
            distance = whole - pulls[:, place] ** 2 / precision[place, place]
        if np.ptp(distance):
            found[column] = float(np.corrcoef(ranks[column], rankdata(distance))[0, 1])
    return found
