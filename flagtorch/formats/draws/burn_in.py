"""Look at the order of draws whose tool does not mark a warm-up."""

from collections.abc import Iterator

import numpy as np

from flagtorch.reservoir import Reservoir

LEAST_LENGTH, MOST_CHAINS, MOST_COLUMNS = 40, 8, 100
# How far the mean of the first draws must lie from those of like stretches in the second half:
# beyond their range by this share of it, and from their centre by so many standard deviations.
BEYOND, DEVIATIONS = 0.75, 2.0
FEW = 16  # effective draws, whose range is so uncertain that the margin grows by all of it
LONGEST_STRETCH = 0.1  # of a chain


def burn_in_notes(draws: Reservoir, expected: bool, dropped: float) -> list[str]:
    """At most one. `expected` says that the tool leaves its burn-in in."""
    if draws.weights is not None and not expected:
        return []  # nested samplers, for one, sort their draws
    found = [(_transient(values), name, values) for name, values in _series(draws)]
    for _, name, values in found:
        if (
            len(np.unique(values)) > len(values) / 2
            and len(set(np.sign(np.diff(values))) - {0}) == 1
        ):
            return [
                f"The rows are sorted by {name}, so they are not in the order of a chain, and may "
                "be no draws at all. Give a sampler's draws in the order it made them."
            ]
    count, name, _ = max(found, key=lambda each: each[0], default=(0, "", None))
    if count:
        total = f"{dropped + count:g}" if dropped % 1 == 0 else "with a larger fraction"
        return [
            f"The first draws lie far from the rest in {name}, as a burn-in does. Drop about "
            f"{count:,}{' more' * bool(dropped)} from each chain: --burn-in {total} (burn_in=)."
        ]
    unmarked = "This tool does not mark its burn-in. Drop it with --burn-in (burn_in=)."
    return [unmarked] * (expected and not dropped)


def _series(draws: Reservoir) -> Iterator[tuple[str, np.ndarray]]:
    """Some elements, and the log density, along some chains."""
    ids = np.zeros(len(draws), int) if draws.chains is None else draws.chains.cpu().numpy()
    width = max(1, MOST_COLUMNS // len(draws.names))
    every = {repr(name): draws[name] for name in draws.names[:MOST_COLUMNS]}
    every |= {} if draws.log_density is None else {"the log density": draws.log_density}
    for chain in range(min(ids.max() + 1, MOST_CHAINS)):
        if len(rows := np.flatnonzero(ids == chain)) >= LEAST_LENGTH:
            for name, values in every.items():
                table = values.reshape(len(draws), -1)[:, :width].cpu().numpy()
                yield from ((name, column) for column in table[rows].T)


def _transient(values: np.ndarray) -> int:
    """How many of the first draws to drop: none, unless some stretch of them lies apart.

    Otherwise twice as many as lie outside the later range, and at least a tenth of the chain.
    """
    later = values[len(values) // 2 :].astype(float)
    centre, spread = later.mean(), later.std()
    if not spread:
        return 0
    moved = min(np.mean(np.diff(later) ** 2) / (2 * spread**2), 1.0)  # 1 - the autocorrelation
    effective = len(later) * moved / (2 - moved)
    beyond = BEYOND + (FEW / effective) ** 0.5
    sums, stretch, apart = np.r_[0, (later - centre).cumsum()], 1, 0
    while stretch <= LONGEST_STRETCH * len(values):
        means = (sums[stretch:] - sums[:-stretch]) / stretch
        margin, first = beyond * np.ptp(means), values[:stretch].mean() - centre
        if (
            abs(first) > DEVIATIONS * spread
            and not means.min() - margin < first < means.max() + margin
        ):
            apart = stretch
        stretch *= 2
    if not apart:
        return 0
    inside = (later.min() <= values) & (values <= later.max())
    return min(max(2 * int(inside.argmax()), len(values) // 10), len(values) // 2)
