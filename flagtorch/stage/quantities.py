"""Evaluate what a user will report: the model's deterministic sites, and the named quantities."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import torch
from torch import Tensor

from flagtorch import runtime
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.stage.named import Functions, Values, require_shape, value_of

MOST_ELEMENTS, ALL_ELEMENTS = 256, 1024  # that are checked: of one quantity, and of them all
FIRST_ROWS, CHUNK_ELEMENTS, MOST_ROWS = 7, 2**23, 4096  # 7 is seldom the length of another axis
LARGEST = 1e100  # stands for infinity


@dataclass(kw_only=True)
class Quantities:
    """Functions of a problem's unconstrained rows.

    One that fails after `try_out` is dropped with a notice, so that the draws are not lost.
    """

    problem: Problem
    functions: Functions
    sites: Sequence[str]
    hidden: Collection[str]  # the summed-out variables that a function may ask for
    absent: Collection[str] = ()  # the model has them, but they mean nothing here
    constrain: Callable[[Tensor], Mapping[str, Tensor]]
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)  # of one draw's value
    sizes: dict[str, int] = field(default_factory=dict)  # the elements that `elements` gives
    middles: Tensor | None = None  # of those at the posterior, which stand in for NaN

    @classmethod
    def of(cls, problem: Problem, functions: Functions, scarce_calls: bool) -> "Quantities":
        """A deterministic site costs a run of the model, so scarce calls leave those out."""
        sites = () if scarce_calls else list(problem.model.whole.deterministic_sites)
        return cls(
            problem=problem,
            functions=functions,
            sites=sites,
            hidden=problem.model.hidden,
            constrain=problem.constrain,
        )

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.functions, *self.sites]))

    def _evaluated(
        self, position: Tensor, names: Sequence[str], rng: Random, strict: bool = False
    ) -> dict[str, Tensor]:
        model, columns = self.problem.model, self.problem.model_columns(position)
        known = cache(lambda: self.constrain(position))
        hidden = cache(lambda: model.draw_hidden(columns, rng))

        @cache
        def sites() -> dict[str, Tensor]:
            if not model.hidden:
                return model.deterministic_values(columns)
            whole = model.whole.unconstrain(model.constrain(columns) | hidden())
            return model.whole.deterministic_values(whole)

        found, lacked = {}, set[str]()

        def more(name: str) -> Tensor:
            if name in self.absent:
                lacked.add(name)
                raise FlagtorchError(f"{name!r} belongs to a holder's own rows")
            return (hidden() if name in model.hidden else sites())[name]

        def values() -> Values:
            return Values(known(), [*self.hidden, *self.sites, *self.absent], more)

        for name in names:
            lacked.clear()
            try:
                function = self.functions.get(name)
                own = value_of(name, function, values, position) if function else more(name)
                require_shape(name, own, self.shapes.setdefault(name, tuple(own.shape[1:])))
                found[name] = own
            except Exception as error:
                if strict and not lacked:
                    raise
                self._drop(
                    name, f"It needs the holders' own {listing(lacked)}." if lacked else str(error)
                )
        return found

    def _drop(self, name: str, why: str) -> None:
        if name in self.names:
            notice(f"The verdict does not cover {name!r}. {why}")
        self.functions = {n: function for n, function in self.functions.items() if n != name}
        self.sites = [site for site in self.sites if site != name]

    def _chunked(
        self, position: Tensor, names: Sequence[str], kept: Callable[[Tensor], Tensor]
    ) -> dict[str, Tensor]:
        parts: list[dict[str, Tensor]] = []
        rng, start, size = Random(0, position.device), 0, FIRST_ROWS
        with runtime.aside(position.device):
            while start < len(position):
                found = self._evaluated(position[start : start + size], names, rng)
                parts.append({name: kept(values) for name, values in found.items()})
                width, names = sum(values[0].numel() for values in found.values()), list(found)
                start += size
                size = min(max(CHUNK_ELEMENTS // max(width, 1), FIRST_ROWS), MOST_ROWS)
        return {name: torch.cat([part[name] for part in parts]) for name in parts[-1]}

    def try_out(self, rows: Callable[[int], Tensor]) -> None:
        """Raise before the long work if a named quantity fails at a few `rows`."""
        if self.functions:
            position = rows(FIRST_ROWS)
            with runtime.aside(position.device):
                for some in (position, position[:-2]):
                    self._evaluated(some, list(self.functions), Random(0, some.device), strict=True)

    def named(self, position: Tensor) -> dict[str, Tensor]:
        """Return the named quantities whole."""
        return self._chunked(position, list(self.functions), torch.clone) if self.functions else {}

    def elements(self, position: Tensor) -> Tensor:
        """Return some evenly spaced elements of each quantity, side by side.

        The first call is at the posterior. It settles which quantities can be checked.
        """
        most = min(MOST_ELEMENTS, max(ALL_ELEMENTS // max(len(self.names), 1), 1))

        def some(values: Tensor) -> Tensor:
            flat = values.reshape(len(values), -1)
            return flat[:, :: max(-(-flat.shape[1] // most), 1)].to(position, copy=True)

        found = self._chunked(position, self.names, some) if self.names else {}
        if self.middles is None:
            if bad := [name for name, values in found.items() if not values.isfinite().all()]:
                notice(f"{listing(bad)} is NaN or infinite at some of the posterior's draws.")
            self.sizes = {name: values.shape[1] for name, values in found.items()}
        blank = position.new_full((len(position), 1), torch.nan)
        each = (found.get(name, blank.expand(-1, size)) for name, size in self.sizes.items())
        values = torch.cat([position[:, :0], *each], 1).clamp(-LARGEST, LARGEST)
        if self.middles is None:
            self.middles = median(values, skip_nan=True).nan_to_num(0.0)
        return values.where(~values.isnan(), self.middles)

    def by_name(self, errors: Tensor | None = None) -> dict[str, Tensor]:
        """Split a figure for each of `elements`. With none, each quantity gets a zero."""
        if errors is None:
            return {name: torch.zeros(1, device="cpu") for name in self.names}
        parts = errors.split(list(self.sizes.values())) if self.sizes else ()
        return {name: own for name, own in zip(self.sizes, parts, strict=True) if len(own)}
