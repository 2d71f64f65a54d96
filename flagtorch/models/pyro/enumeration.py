"""Sum out discrete local variables by Pyro's parallel enumeration."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from pyro.ops import packed
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from flagtorch.batching.batched import Batched, agree
from flagtorch.batching.causes import first_line
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.interface import POINTS, Binding
from flagtorch.models.pyro import inspection
from flagtorch.models.pyro.densities import each_log_prob
from flagtorch.models.pyro.elimination import Elimination, Packed, at, named
from flagtorch.models.pyro.execution import BoundModel, Site
from flagtorch.models.pyro.model import PyroModel, Term
from flagtorch.numerics.random import Random

# Axes are named by characters: the variables' in their order, and the plates' after all of those.
VARIABLES, PLATES = 0x10000, 0x100000
MOST_COMBINATIONS = 4096  # of the values in scope at one site, where enumeration was not asked for
LEAST_CHECKS, MOST_CHECKS = 2, 16  # random assignments, for comparison with plain runs
CHECKED_SITES = 400  # the sites to compare, in total over those assignments


def is_marked(site: Site) -> bool:
    return bool(site["infer"].get("enumerate")) and site["fn"].has_enumerate_support


class _Enumerate(EnumMessenger):
    """Enumerates just these sites, whatever the model says of them or of others."""

    def __init__(self, names: Collection[str], nesting: int) -> None:
        super().__init__(-1 - nesting)
        self.names, self.sizes = names, dict[int, int]()

    def _pyro_sample(self, msg: Any) -> None:
        wanted, asked = msg["name"] in self.names, bool(msg["infer"].get("enumerate"))
        kept = {key: item for key, item in msg["infer"].items() if key.startswith(("_", "is_"))}
        msg["infer"] = kept | ({"enumerate": "parallel"} if wanted else {})
        super()._pyro_sample(msg)
        if wanted and not asked:
            dim = msg["infer"]["_enumerate_dim"]
            self.sizes[dim] = msg["value"].shape[dim - msg["fn"].event_dim]
            if math.prod(self.sizes.values()) > MOST_COMBINATIONS:
                raise ValueError("too many are in scope at once; put a sequence under pyro.markov")


class _Axes(NamedTuple):
    """The characters of a site's axes, by their place from the right."""

    plates: dict[int, str]
    variables: dict[int, str]


class EnumeratedModel(PyroModel):
    """A Pyro model with the discrete local variables `names` marginalised by enumeration.

    `power` applies to the likelihood given these variables, as it would if they were sampled.
    """

    def __init__(self, whole: PyroModel, names: Collection[str], power: float) -> None:
        super().__init__(whole.program, whole.layout.without(names), whole.traces)
        self.hidden = {name: whole.layout.variables[name] for name in names}
        self._whole, self.power = whole, power
        self.plain = plain = self.traces[0][0] | self.traces[0][1]
        self.nesting = max(
            max(len(site["fn"].batch_shape), site["value"].ndim - site["fn"].event_dim)
            for site in plain.values()
        )
        frames = (frame for site in plain.values() for frame in site["cond_indep_stack"])
        plates = dict.fromkeys(frame.name for frame in frames if frame.vectorized)
        self.plate_names = {name: chr(PLATES + i) for i, name in enumerate(plates)}
        self.supports = {name: _support(plain[name]["fn"]) for name in names}

    @property
    def whole(self) -> PyroModel:
        return self._whole

    def opened(self) -> None:
        return None

    def _axes(self, site: Site) -> _Axes:
        frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
        return _Axes(
            {frame.dim: self.plate_names[frame.name] for frame in frames},
            {dim: chr(VARIABLES + i) for dim, i in site["infer"].get("_dim_to_id", {}).items()},
        )

    def _own_axis(self, site: Site) -> str:
        return self._axes(site).variables[site["infer"]["_enumerate_dim"]]

    def _packed(self, term: Term, plain: bool) -> Packed:
        """Return a term's log density as a packed tensor, summed over batch axes of no plate."""
        site, axes = term.site, self._axes(term.site)
        each = each_log_prob(site["fn"], site["value"], term.scale, term.mask, plain)
        free = range(-min(each.ndim, self.nesting), 0)
        if loose := [dim for dim in free if dim not in axes.plates and each.shape[dim] > 1]:
            if site["name"] in self.hidden:
                raise ValueError(f"{site['name']!r} has an axis that no plate declares")
            each = each.sum(loose, keepdim=True)
        each = each * self.power if term.likelihood and self.power != 1 else each
        return packed.pack(each, axes.plates | axes.variables)

    def _enumerated_run(self, program: BoundModel, row: Tensor) -> Any:
        program = replace(program, handler=lambda: _Enumerate(self.hidden, self.nesting))
        return self._run(program, self.layout.split(row.to(program.dtype), raw=True))

    def _sums(
        self, program: BoundModel, plain: bool, row: Tensor, ring: Elimination
    ) -> tuple[Tensor, Tensor, dict[str, Site]]:
        """Return the log prior of the columns, the log likelihood, and the latent sites."""
        with program.context():
            sites, extra = self._enumerated_run(program, row)
            terms = [(term, self._packed(term, plain)) for term in self._counted_terms(sites)]
            dims = {self._own_axis(sites[0][name]) for name in self.hidden}
            known = sum((each.sum() for each in extra.values()), row.new_zeros(()))
            rest, mixed = [], False
            for term, each in terms:
                sampled = not term.likelihood and term.site["name"] not in self.hidden
                if sampled and not dims.intersection(each._pyro_dims):
                    known = known + each.sum()  # kept apart, since it may drown the likelihood
                else:
                    rest.append((term, each))
                    mixed |= sampled
            total = ring.total(self._in_plates(rest), dims)
            if not mixed:
                return known, total, sites[0]
            prior = Elimination().total(
                self._in_plates([p for p in rest if not p[0].likelihood]), dims
            )
            return known + prior, total - prior, sites[0]

    def _in_plates(self, terms: list[tuple[Term, Packed]]) -> Iterator[tuple[Any, Packed]]:
        for term, each in terms:
            yield frozenset(self._axes(term.site).plates.values()), each

    def _terms_row(self, program: BoundModel, plain: bool, row: Tensor) -> Tensor:
        prior, likelihood, _ = self._sums(program, plain, row, Elimination())
        return torch.stack([prior.double(), likelihood.double() / self.power])

    def pointwise(self, position: Tensor, most: int = POINTS) -> Tensor:
        return position[:, :0]

    def _draw_row(self, row: Tensor) -> Tensor:
        latent = self._sums(self.program, False, row, ring := Elimination())[2]
        drawn, parts = ring.draw(), []
        for name in self.hidden:
            places = {char: dim for dim, char in self._axes(latent[name]).plates.items()}
            only = named(row.new_zeros((), dtype=torch.long), "")  # for a support of one value
            index = packed.unpack(drawn.get(self._own_axis(latent[name]), only), places)
            parts.append(index.expand(self.plain[name]["fn"].batch_shape).flatten())
        return torch.cat(parts)

    def draw_hidden(self, position: Tensor, rng: Random) -> dict[str, Tensor]:
        flat = Batched.at_random(self._draw_row, position, self._exact.rows)
        shapes = {name: self.plain[name]["fn"].batch_shape for name in self.hidden}
        parts = flat.split([shape.numel() for shape in shapes.values()], 1)
        return {
            name: self.supports[name][part.reshape(len(flat), *shapes[name])]
            for name, part in zip(shapes, parts, strict=True)
        }

    def mismatch(self, row: Tensor, rng: Random) -> str | None:
        """Return a site at which enumeration and plain runs disagree, or None.

        A model may run on enumerated values and mean something else, as `z.sum()` does.
        """
        with self.program.context():
            sites = self._enumerated_run(self.program, row)[0]
            terms = [self._packed(term, False) for term in self._counted_terms(sites)]
        values = {name: sites[0][name]["value"] for name in self.layout.variables}
        for name, value in values.items():
            if value.shape != self.plain[name]["value"].shape:
                return name
        for _ in range(min(max(CHECKED_SITES // len(terms), LEAST_CHECKS), MOST_CHECKS)):
            indices = {}
            for name, support in self.supports.items():
                index = rng.integers(len(support), *self.plain[name]["fn"].batch_shape)
                values[name], site = support[index], sites[0][name]
                indices[self._own_axis(site)] = packed.pack(index, self._axes(site).plates)
            plain = self._counted_terms(inspection.trace_at(self.program, values))
            with self.program.context():
                for term, each in zip(plain, terms, strict=True):
                    found, expected = at(each, indices), self._packed(term, True)
                    same_axes = set(found._pyro_dims) == set(expected._pyro_dims)
                    if not (same_axes and agree(*packed.broadcast_all(found, expected))):
                        return term.site["name"]
        return None

    def _check_sites(self, rows: Tensor) -> None:
        rng = Random(0, rows.device)
        if name := self.mismatch(rows[0], rng):
            raise FlagtorchError(
                f"At the posterior, enumeration changes the density at {name!r}. Index with "
                "pyro.ops.indexing.Vindex, and let no element of a plate depend on another."
            )
        values = self.constrain(rows[:1]) | self.draw_hidden(rows[:1], rng)
        self.whole._check_sites(self.whole.unconstrain(values))


def _support(fn: Any) -> Tensor:
    values = fn.enumerate_support(expand=False)
    return values.reshape(len(values), *fn.event_shape)


def enumerated(whole: PyroModel, binding: Binding) -> tuple[EnumeratedModel | None, str]:
    """Try to marginalise all finite discrete local variables, or failing that the marked ones.

    Return the model and an empty string, or None and the reason for the failure.
    """
    latent, why = whole.traces[0][0], ""
    finite = [
        name
        for name, site in latent.items()
        if name in binding.local and name not in binding.sampled
        if getattr(site["fn"], "has_enumerate_support", False)
    ]
    marked = [name for name in finite if is_marked(latent[name])]
    for names in filter(None, dict.fromkeys(map(tuple, (finite, marked)))):
        try:
            model, rng = EnumeratedModel(whole, names, binding.power), Random(0, binding.device)
            if name := model.mismatch(model.probes[0], rng):
                why = f"enumerating {listing(names, 3)} changes the density at {name!r}"
                continue
            model.evaluate(model.probes)
        except Exception as error:
            why = f"the model then fails with {type(error).__name__}: {first_line(error)}"
            continue
        return model, ""
    return None, why
