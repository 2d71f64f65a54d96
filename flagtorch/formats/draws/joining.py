"""Join what the readers found into one reservoir. Each source adds its own chains."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.formats.draws import approximations
from flagtorch.formats.draws.burn_in import burn_in_notes
from flagtorch.formats.draws.reader import Imported
from flagtorch.formats.text import fold
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Axes, Axis, collect


def joined(
    parts: list[Imported], sources: Sequence[object], only: Sequence[str] | None, burn_in: float
) -> Reservoir:
    """The parts' variables are given up one by one, so that memory holds them only twice."""
    for part, source in zip(parts, sources, strict=True):
        _select(part, only, source)
    first, approximate = parts[0], [part.approximation for part in parts if part.approximation]
    if any(each.fault for each in approximate):  # then none is reweighted
        for part in parts:
            part.log_weights = None
    for part, source in zip(parts[1:], sources[1:], strict=True):
        _align(part, first, source, sources[0])
        if _stages(part) != _stages(first):
            raise FlagtorchError(
                f"{source} has another history than {sources[0]}, so they are not chains of one "
                "posterior. Give one of them."
            )
    chains = _chains(parts)
    kept = _after_burn_in(chains, burn_in)
    notes = [note for part in parts for note in part.notes]
    log_weights = _stacked([part.log_weights for part in parts], kept)
    log_density = _stacked([part.log_density for part in parts], kept)
    if log_density is not None and not np.isfinite(log_density).all():
        log_density = None
        notes.append("The log density is missing or infinite at some draws, so it is left out.")
    if log_density is not None and not log_density.any():
        log_density = None
        notes.append("The log density is all zeros, as in variational output, so it is left out.")
    divergences = int(np.concatenate([_divergent(part) for part in parts])[kept].sum())
    draws = {
        name: _stacked([part.variables.pop(name) for part in parts], kept)
        for name in list(first.variables)
    }
    if first.has_constants and only is None:
        fixed = [n for n, v in draws.items() if v is not None and v.ndim == 1 and (v == v[0]).all()]
        if 0 < len(fixed) < len(draws):
            notes.append(f"Left out {listing(fixed)}, as fixed parameters.")
            for name in fixed:
                del draws[name], first.axes[name]
    result = Reservoir.from_draws(
        draws,
        None if log_weights is None else np.exp(log_weights - log_weights.max()),
        chains[kept] if len(parts) > 1 or first.chains is not None else None,
        log_density=log_density,
    )
    if first.has_burn_in is not False and first.provenance is None:
        notes += burn_in_notes(result, bool(first.has_burn_in), burn_in)
    for note in dict.fromkeys(notes):
        notice(note)
    result = replace(result, imported=True, divergences=divergences, **collect(first.axes))
    if (provenance := first.provenance) is not None:
        whole = len(parts) == 1 and not burn_in
        result = (provenance if whole else replace(provenance, lengths=None)).restored(result)
    return approximations.recorded(result, approximate) if approximate else result


def _count(part: Imported) -> int:
    return len(next(iter(part.variables.values())))


def _divergent(part: Imported) -> np.ndarray:
    flags, count = part.divergent, _count(part)
    return flags > 0 if flags is not None and len(flags) == count else np.zeros(count, bool)


def _stages(part: Imported) -> list[tuple[str | None, str]]:
    return [(s.holder, s.verdict) for s in part.provenance.history] if part.provenance else []


def _select(part: Imported, only: Sequence[str] | None, source: object) -> None:
    folded = {fold(name): name for name in part.variables}
    if missing := [name for name in only or () if fold(name) not in folded]:
        raise FlagtorchError(
            f"The draws have no {listing(missing)}; they hold {listing(part.variables, 20)}."
        )
    wanted = part.variables if only is None else only
    names = {name: name if name in part.variables else folded[fold(name)] for name in wanted}
    if not names:
        raise FlagtorchError(f"{source} holds sampler columns only, and no variable.")
    part.variables = {name: part.variables[own] for name, own in names.items()}
    if len({values.shape[:1] for values in part.variables.values()} | {()}) != 2:
        Reservoir.from_draws(part.variables)  # which says what is wrong with their lengths
    part.axes = {
        name: part.axes.get(own, (None,) * (part.variables[name].ndim - 1))
        for name, own in names.items()
    }


def _align(part: Imported, first: Imported, source: object, first_source: object) -> None:
    """Put each labelled axis in the first part's order."""
    shapes, wanted = ({n: v.shape[1:] for n, v in p.variables.items()} for p in (part, first))
    if shapes != wanted or (part.log_weights is None) != (first.log_weights is None):
        raise FlagtorchError(
            f"{source} has other variables, shapes or weights than {first_source}: {shapes} "
            f"against {wanted}. Give the chains of one run."
        )
    for name, shape in shapes.items():
        pairs = zip(_labels(part.axes[name], shape), _labels(first.axes[name], shape), strict=True)
        for place, (own, labels) in enumerate(pairs, 1):
            if set(own) != set(labels):
                raise FlagtorchError(
                    f"{source} labels {name!r} by {listing(own)}, and {first_source} by "
                    f"{listing(labels)}. Give the chains of one run."
                )
            if own != labels:
                places = {label: number for number, label in enumerate(own)}
                part.variables[name] = part.variables[name].take([places[k] for k in labels], place)


def _labels(axes: Axes, shape: tuple[int, ...]) -> list[tuple[str, ...]]:
    plain = (Axis("", tuple(map(str, range(length)))) for length in shape)
    return [(axis or counted).labels for axis, counted in zip(axes, plain, strict=True)]


def _chains(parts: list[Imported]) -> np.ndarray:
    chains, offset = [], 0
    for part in parts:
        ids = np.zeros(_count(part), int) if part.chains is None else part.chains
        chains.append(np.unique(ids, return_inverse=True)[1] + offset)
        offset += chains[-1].max(initial=0) + 1
    return np.concatenate(chains)


def _after_burn_in(chains: np.ndarray, burn_in: float) -> np.ndarray | slice:
    if not burn_in:
        return slice(None)
    lengths, place = np.bincount(chains), np.empty(len(chains), int)
    starts = lengths.cumsum() - lengths
    place[chains.argsort(kind="stable")] = np.arange(len(chains)) - starts.repeat(lengths)
    kept = place >= (burn_in * lengths[chains] if burn_in < 1 else burn_in)
    if not kept.any():
        raise FlagtorchError(
            f"A burn-in of {burn_in:g} leaves no draws: the longest chain has {lengths.max():,}."
        )
    return kept


def _stacked(arrays: Sequence[np.ndarray | None], kept: np.ndarray | slice) -> np.ndarray | None:
    """None unless every part has it."""
    present = [array for array in arrays if array is not None]
    if len(present) < len(arrays):
        return None
    return (present[0] if len(present) == 1 else np.concatenate(present))[kept]
