"""What a reservoir holds: named draws, optional weights and labels, and a history of stages."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.numerics import linalg
from flagtorch.reservoir.axes import (
    Axes,
    Axis,
    Coords,
    Dims,
    checked_dims,
    collect,
    element_names,
    resolve,
)
from flagtorch.reservoir.report import MARGINAL_FIGURES, Report

if TYPE_CHECKING:
    import pandas as pd

C = TypeVar("C", bound="Contents")

RECORDED_ELEMENTS = 200  # the history keeps at most so many marginals, to bound a file's header
MARGINAL_DRAWS = 10_000  # enough for marginals to a hundredth of a standard deviation


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    """A `Reservoir` without its import and export methods, which are written against this class."""

    draws: Mapping[str, Tensor]
    weights: Tensor | None = None
    chains: Tensor | None = None
    history: tuple[Report, ...] = ()
    supports: Mapping[str, str] = field(default_factory=dict)
    imported: bool = False
    # Filled by `keep_local=True`, for the holder's own use. Never saved, exported or sent.
    local_draws: Mapping[str, Tensor] = field(default_factory=dict)
    coords: Mapping[str, list[str]] = field(default_factory=dict)  # each labelled axis's labels
    # For each variable with a labelled axis, the names of its axes; None for one without labels.
    dims: Mapping[str, list[str | None]] = field(default_factory=dict)
    # Each draw's log posterior density, up to a constant. It tells of the data, so is never saved.
    log_density: Tensor | None = None
    divergences: int = 0  # how many of another sampler's draws it marked as divergent
    # After `mix`, the reservoir that each log density belongs to. Like those, it is never saved.
    components: Tensor | None = None

    @classmethod
    def from_draws(
        cls,
        mapping: Mapping[str, Any],
        weights: Any = None,
        chains: Any = None,
        *,
        coords: Coords | None = None,
        dims: Dims | None = None,
        log_density: Any = None,
    ) -> Self:
        """Make a reservoir from arrays of draws, which are copied and checked.

        Keep the draws in the order they were made, since neighbouring draws are taken to be
        correlated.

        Args:
            mapping: For each variable's name, an array of shape `[draws, ...]` in the model's own
                (constrained) values. Merge any axis of chains into the first axis.
            weights: One weight of at least 0 for each draw, not on the log scale. They are scaled
                to sum to 1. By default all the draws count equally.
            chains: For each draw, the number of its chain.
            coords: The labels along each named axis. See `with_labels`.
            dims: For a variable, the names of its axes. See `with_labels`.
            log_density: Each draw's log posterior density up to a constant, with or without the
                Jacobian of the map to the unconstrained scale.

        Examples:
            >>> from flagtorch import Reservoir
            >>> r = Reservoir.from_draws({"beta": [[0.1, 2.0], [0.3, 1.0], [0.2, 4.0]]})
            >>> len(r), r.names, r.labels
            (3, ('beta',), ['beta[0]', 'beta[1]'])
        """
        if not hasattr(mapping, "items") or not len(list(mapping.items())):
            raise FlagtorchError("Give the draws as a mapping from names to arrays, draws first.")
        draws = {name: _as_draws(name, values) for name, values in mapping.items()}
        counts = {name: len(values) for name, values in draws.items()}
        if len(set(counts.values())) > 1:
            raise FlagtorchError(
                f"The variables differ in their number of draws: {counts}. Put draws on the first "
                "axis, and merge any axis of chains into it."
            )
        first = next(iter(draws.values()))
        draws = {name: values.to(first.device) for name, values in draws.items()}
        if weights is not None:
            weights = _per_draw("weights", weights, first).double()
            if (weights < 0).any() or not weights.max() > 0:
                raise FlagtorchError(
                    "The weights must be at least 0, and not all 0. For log weights, pass "
                    "exp(log_weights - max(log_weights))."
                )
            weights = weights / weights.max()
            weights = weights / weights.sum()
        if chains is not None:
            chains = _per_draw("chains", chains, first).unique(return_inverse=True)[1]
        if log_density is not None:
            log_density = _per_draw("log_density", log_density, first).double()
        result = cls(draws=draws, weights=weights, chains=chains, log_density=log_density)
        return result.with_labels(coords, dims)

    def __len__(self) -> int:
        return len(next(iter(self.draws.values())))

    def __iter__(self) -> Iterator[str]:
        return iter(self.draws)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.draws:
            raise KeyError(f"The reservoir has no {name!r}; it holds {listing(self.names)}.")
        return self.draws[name]

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name!r}: {shape}" for name, shape in self.shapes.items())
        verdict = f", {self.report.verdict}" if self.report else ""
        return f"Reservoir({len(self):,} draws, {{{shapes}}}, {len(self.history)} stages{verdict})"

    @property
    def names(self) -> tuple[str, ...]:
        """The variables' names, in order."""
        return tuple(self.draws)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """For each variable, the shape of one draw. A scalar has the shape `()`."""
        return {name: tuple(values.shape[1:]) for name, values in self.draws.items()}

    @property
    def labels(self) -> list[str]:
        """A name for each scalar element, in the order of the columns of `matrix`.

        An element is `a[north]` if its axis has labels, and otherwise `a[0]`, counted from 0.
        """
        return [
            label
            for name, shape in self.shapes.items()
            for label in element_names(name, shape, self.axes(name))
        ]

    def axes(self, name: str) -> Axes:
        """Return a variable's axes, each with its name and labels, or None if it has no labels."""
        names = self.dims.get(name, [None] * (self[name].ndim - 1))
        return tuple(None if n is None else Axis(n, tuple(self.coords[n])) for n in names)

    @property
    def device(self) -> torch.device:
        """The torch device that holds the draws."""
        return next(iter(self.draws.values())).device

    @property
    def report(self) -> Report | None:
        """The last stage's `Report`, or None for draws that have no history."""
        return self.history[-1] if self.history else None

    def matrix(self, step: int = 1) -> Tensor:
        """Return the draws as one float64 matrix of shape `[draws, elements]`.

        `labels` names its columns.

        Args:
            step: Thins the draws: only every `step`-th is used.
        """
        parts = [values[::step] for values in self.draws.values()]
        return torch.cat([part.reshape(len(part), -1).double() for part in parts], 1)

    def fingerprint(self) -> str:
        """Return a SHA-256 digest of the names, shapes, labels, draws and weights, in hexadecimal.

        A stage records its prior's fingerprint as `report.parent`.
        """
        digest = hashlib.sha256(repr(self.shapes).encode())
        if self.dims:
            digest.update(json.dumps(self.labels).encode())
        for values in (*self.draws.values(), *([] if self.weights is None else [self.weights])):
            digest.update(values.cpu().contiguous().numpy().data)
        return digest.hexdigest()

    def to(self, device: torch.device | str) -> Self:
        """Return a reservoir with the same draws on another device.

        Args:
            device: A torch device or its name, such as "cpu" or "cuda".
        """

        def move(values: Tensor | None) -> Any:
            return None if values is None else values.to(device)

        return replace(
            self,
            draws={name: move(values) for name, values in self.draws.items()},
            local_draws={name: move(values) for name, values in self.local_draws.items()},
            weights=move(self.weights),
            chains=move(self.chains),
            log_density=move(self.log_density),
            components=move(self.components),
        )

    def with_labels(self, coords: Coords | None, dims: Dims | None = None) -> Self:
        """Return a reservoir with the same draws, and with labels for some of their axes.

        The elements are renamed in the history too. Other axes keep the labels that they have.

        Args:
            coords: The labels along each named axis, as in `{"county": ["Aitkin", "Anoka"]}`.
            dims: For a variable, the names of its axes without that of the draws, as in
                `{"level": ["county"]}`. It is not needed for an axis that has its name already, for
                a vector whose own name is a key of `coords`, or where only one unnamed axis is as
                long as the list of labels.
        """
        if coords is None and dims is None:
            return self
        named = {n: own for n, own in self.dims.items() if set(own) & set(coords or ())}
        given = resolve(self.shapes, coords, named | checked_dims(dims))
        axes = {
            name: tuple(new or old for new, old in zip(own, self.axes(name), strict=True))
            for name, own in given.items()
        }
        result = replace(self, **collect(axes))
        return replace(result, history=self._history_as(self.labels, result.labels))

    def select(self, *names: str) -> Self:
        """Return a reservoir with only some of the variables, in its draws and in its history.

        Args:
            *names: The variables to keep, in the order wanted.
        """
        if not names:
            raise FlagtorchError(f"Name at least one of {listing(self.names)}.")
        return self._renamed({name: name for name in names}, names)

    def rename(self, names: Mapping[str, str]) -> Self:
        """Return a reservoir with the same draws under new names, in its history too.

        Args:
            names: A dict from old names to new ones. Other variables keep their names.
        """
        return self._renamed({name: names.get(name, name) for name in self.names}, list(names))

    def _renamed(self, names: Mapping[str, str], asked: Sequence[str]) -> Self:
        if missing := [name for name in asked if name not in self.draws]:
            raise FlagtorchError(
                f"The reservoir has no {listing(missing)}; it holds {listing(self.names)}."
            )
        if len(set(names.values())) < len(names):
            raise FlagtorchError("Two variables would have the same name. Choose other names.")
        kept = replace(self, draws={old: self.draws[old] for old in names})
        result = replace(
            self,
            draws={new: self.draws[old] for old, new in names.items()},
            supports={
                new: self.supports[old] for old, new in names.items() if old in self.supports
            },
            **collect({new: self.axes(old) for old, new in names.items()}),
        )
        return replace(result, history=self._history_as(kept.labels, result.labels))

    def _history_as(self, old: Sequence[str], new: Sequence[str]) -> tuple[Report, ...]:
        """Return the history with only the `old` elements' marginals, under their `new` names."""
        names = dict(zip(old, new, strict=True))
        return tuple(stage.with_elements(names.get) for stage in self.history)

    def marginals(self, step: int = 1) -> dict[str, list[float]]:
        """Return each element's mean, standard deviation and quantiles, using any weights.

        Args:
            step: Thins the draws: only every `step`-th is used.

        Returns:
            For each name in `labels`, a list of the mean, the standard deviation and the 5%, 50%
                and 95% quantiles.
        """
        points = self.matrix(step)
        weights = points.new_ones(len(points)) if self.weights is None else self.weights[::step]
        weights = weights / weights.sum()
        mean = weights @ points
        deviation = (weights @ (points - mean).square_()).sqrt()
        uneven = None if self.weights is None else weights
        levels = linalg.quantiles(points, mean.new_tensor([0.05, 0.5, 0.95]), uneven)
        figures = torch.cat([mean[None], deviation[None], levels]).T.tolist()
        return dict(zip(self.labels, figures, strict=True))

    def recorded_marginals(self) -> dict[str, list[float]]:
        """Return the marginals for the history: of the first elements, from thinned draws."""
        marginals = self.marginals(step=max(1, len(self) // MARGINAL_DRAWS))
        return dict(list(marginals.items())[:RECORDED_ELEMENTS])

    def summary(self) -> "pd.DataFrame":
        """Return a pandas table of each element's mean, standard deviation and quantiles.

        Its columns are "mean", "sd", "5%", "50%" and "95%". Each row is printed with as many digits
        as tell its quantiles apart, but the values are not rounded.
        """
        from flagtorch.reservoir.summary import Summary

        marginals = self.marginals()
        return Summary(list(marginals.values()), list(marginals), list(MARGINAL_FIGURES))


def with_rows(whole: C, index: Tensor) -> C:
    """Return the draws that a mask or some indices select, with all that belongs to each."""
    kept = {key: getattr(whole, key) for key in ("weights", "chains", "log_density", "components")}
    kept = {key: values[index] for key, values in kept.items() if values is not None}
    if "weights" in kept:
        kept["weights"] = kept["weights"] / kept["weights"].sum()
    return replace(whole, draws={name: whole[name][index] for name in whole}, **kept)


def _as_draws(name: str, values: Any) -> Tensor:
    if not isinstance(name, str) or not name:
        raise FlagtorchError(f"A variable's name must be text, not {name!r}.")
    try:
        tensor = (
            values.detach() if isinstance(values, Tensor) else torch.from_numpy(_copied(values))
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise FlagtorchError(f"{name!r} is not an array of numbers: {error}") from None
    if tensor.ndim == 0 or tensor.numel() == 0 or tensor.is_complex():
        raise FlagtorchError(f"{name!r} has no real-valued draws. Put draws on the first axis.")
    dtype = torch.float32 if tensor.dtype == torch.float32 else torch.float64
    tensor = tensor.to(dtype, copy=isinstance(values, Tensor)).contiguous()
    require_finite(name, tensor)
    return tensor


def _copied(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(array.dtype.newbyteorder("="), order="C")


def require_finite(name: str, values: Tensor) -> None:
    if values.sum().isfinite():  # far quicker than looking at each
        return
    bad = (~values.isfinite().reshape(len(values), -1).all(1)).nonzero()
    if len(bad):
        raise FlagtorchError(
            f"{name!r} is NaN or infinite in {len(bad):,} draw(s), first in draw {int(bad[0])} "
            "(counted from 0). Remove those draws, or leave the variable out."
        )


def _per_draw(name: str, values: Any, like: Tensor) -> Tensor:
    tensor = _as_draws(name, values).to(like.device)
    if tensor.shape != like.shape[:1]:
        raise FlagtorchError(
            f"{name} has shape {tuple(tensor.shape)}, but there are {len(like)} draws. "
            "Give one number a draw."
        )
    return tensor
