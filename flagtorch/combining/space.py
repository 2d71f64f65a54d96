"""The unconstrained columns of the union, with the model's prior for each."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from flagtorch.combining.binding import needs_data, prior_of
from flagtorch.combining.union import Union
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.centring import Centring
from flagtorch.models.function import LogLikelihood
from flagtorch.models.own_prior import OwnPrior
from flagtorch.models.prior_only import AnyGroups
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.priors.fitting import Fitting
from flagtorch.priors.interface import Candidate, ModelPrior
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Axes, Axis, Coords, Dims, collect
from flagtorch.stage.learning import Attempt
from flagtorch.stage.named import Functions
from flagtorch.stage.quantities import Quantities
from flagtorch.synthetic.settings import LearningSettings
from flagtorch.variables.draws import Draws
from flagtorch.variables.layout import Layout
from flagtorch.variables.rounded import unrounded

PROBES = 4
CHUNK_ROWS = 8192


class Space:
    """The unconstrained space of all the parts' variables and groups, with the model's prior.

    Only the model's prior is used. Without a model, no column has a known prior.
    """

    def __init__(
        self,
        parts: Sequence[Reservoir],
        model: Any,
        data: Any,
        coords: Coords | None,
        dims: Dims | None,
        carried: Sequence[str],
        starts: Sequence[Reservoir] = (),
        unheld: Reservoir | None = None,
    ) -> None:
        """Bind the model to the union of `parts`.

        `carried` are the variables to keep although the model may lack them. `starts` are the
        reservoirs that the parts updated; a support that is inferred must cover those too.
        `unheld` has prior draws of the variables that are wanted although no part holds them.
        """
        self.union = union = Union([unheld, *parts] if unheld else parts)
        example = union.example
        options = {"keep": carried, "coords": coords, "dims": dims}
        problem = prior_of(model, data, union, [*parts, *starts], options)
        self.problem = problem
        variables = problem.model.layout.variables
        used = [n for n in example if n in carried or n in variables]
        if dropped := [name for name in example if name not in used]:
            notice(f"Left out the imported {listing(dropped)}, which the model does not share.")
        for text in union.keep(used):
            notice(text)
        self.labels, self.width = problem.labels[: problem.inherited], problem.inherited
        self.probes = problem.unconstrain(union.example.draws)[:PROBES]
        self.own = OwnPrior(problem, self.probes)
        self.own.require_stated(self.own.filled(self.probes))
        # Masks of the columns that the model has, and of those that a LogLikelihood leaves flat.
        self.modelled = self._mask(() if model is None else variables)
        stated = model.priors if isinstance(model, LogLikelihood) else variables
        self.flat = self.modelled & ~self._mask(stated)
        self.parts, self.unheld = parts, self._mask(unheld.names if unheld else ())
        self.unheld_points = self.points_of(unheld) if unheld else self.probes[:, :0]
        self.has_rows = model is not None and (data is not None or not needs_data(model))

    def attempt(
        self,
        columns: Tensor,
        fitting: Fitting,
        rival: Candidate,
        settings: LearningSettings,
        rng: Random,
    ) -> Attempt | None:
        """Prepare to learn synthetic rows for draws of some columns, if data show what rows are."""
        if not self.has_rows:
            return None
        return Attempt(
            self.problem, fitting, rival, settings, rng, columns, partial(self.rows, columns)
        )

    def quantities(self, functions: Functions, local: Sequence[str]) -> Quantities:
        """Deterministic sites mean something only with real rows, and with no local variable.

        A population's parameters are what its user reports, so they count as quantities.
        """
        functions = {name: itemgetter(name) for name in self.names(self.unheld)} | dict(functions)
        problem = self.problem
        model, inherited = problem.model.whole, problem.model.layout.inherited
        sites = list(model.deterministic_sites)
        own = [name for name, variable in model.layout.variables.items() if not variable.inherited]
        whole = self.has_rows and model.layout.width == inherited
        found = Quantities(
            problem=problem,
            functions=functions,
            sites=sites if whole else (),
            absent=[*local, *own, *(() if whole else sites)],
            hidden=(),
            constrain=lambda rows: self.reservoir(rows[:, : self.width]).draws,
        )
        found.try_out(lambda count: self.own.filled(self.probes.repeat(count, 1)[:count]))
        return found

    @cached_property
    def centring(self) -> Centring:
        return Centring(self.problem, [self.columns_of(part) for part in self.parts])

    def _mask(self, names: Collection[str]) -> Tensor:
        flags = [name in names for name in self.own.names]
        return self.own.variable.new_tensor(flags).bool()[self.own.variable]

    def names(self, mask: Tensor) -> list[str]:
        return self.own.names_of(mask)

    def rows(self, columns: Tensor, points: Tensor) -> Tensor:
        """Expand `points` in some `columns` to rows over all columns, with constants elsewhere."""
        if len(columns) == self.width:
            return points
        return self.probes[:1].expand(len(points), -1).index_copy(1, columns, points)

    def prior_terms(self, points: Tensor) -> Tensor:
        """Return each column's log prior density and its log Jacobian determinant."""
        return self.own.by_column(self.centring(self.own.filled(points)))

    def columns_of(self, part: Reservoir) -> Tensor:
        """Return the indices of the columns that a part holds."""
        held = self.union.held(part)
        masks = self.problem.labelling.split({name: mask[None] for name, mask in held.items()})
        layouts = self.problem.carried.layout, self.problem.model.layout
        mask = torch.cat([_over_columns(layout, masks, self.probes) for layout in layouts])
        return mask[: self.width].nonzero()[:, 0]

    def draws_of(self, part: Reservoir) -> tuple[Tensor, Draws]:
        """Return the columns that a part holds, and its unconstrained draws in those."""
        columns = self.columns_of(part)
        part, rounded = unrounded(part, self.problem.kinds)
        labels = [self.labels[column] for column in columns.tolist()]
        given = part.weights, part.chains, labels, part.log_density, part.components
        return columns, replace(Draws.from_rows(self.points_of(part), *given), rounded=rounded)

    def points_of(self, part: Reservoir) -> Tensor:
        """Return a part's unconstrained draws in its own columns, row for row."""
        points = self.problem.unconstrain(self.union.spread(part))
        return points.index_select(1, self.columns_of(part))

    def known(self, columns: Tensor) -> ModelPrior:
        """Return the model's prior for some columns. `check` verifies that it needs no others."""
        present, variable = self.own.variable[columns].unique(return_inverse=True)
        members = torch.nn.functional.one_hot(variable).double()

        def chunk(points: Tensor) -> Tensor:
            terms = self.own.by_column(self.own.filled(self.rows(columns, points)))
            return (terms if len(columns) == self.width else terms[:, :, columns]) @ members

        names = [self.own.names[i] for i in present.tolist()]
        kinds = [self.problem.kinds[name] for name in names]
        terms = partial(linalg.map_rows, chunk, width=self.width)
        return ModelPrior(terms=terms, variable=variable, names=names, kinds=kinds)

    def check(self, held: Tensor, divided: Tensor) -> None:
        """Raise if a prior that is divided out of a part depends on columns that the part lacks.

        Both masks are [parts, columns]. `held` marks each part's columns, and `divided` those of
        them whose prior was the model's.
        """
        rows = self.own.filled(self.probes)
        for own, used in torch.stack([held, divided], 1).unique(dim=0):
            lacking = torch.cat([~own, own.new_ones(len(self.own.filler))])
            if (tied := used & self.own.moved_by(rows, lacking)).any():
                raise FlagtorchError(
                    f"The model's prior for {listing(self.names(tied))} depends on variables or "
                    "groups that a part lacks, so it cannot be divided out of that part. Keep "
                    f"those in every part, or name {listing(self.names(tied))} in local."
                )
        assert isinstance(self.problem.labelling, AnyGroups)
        self.own.require_exchangeable(rows, self.problem.labelling.guessed)

    def reservoir(self, points: Tensor, held: Tensor | None = None) -> Reservoir:
        """Convert unconstrained `points` to a reservoir of named draws, with no history.

        With the mask `held`, the variables and groups of the other columns are left out.
        """
        example, labelling = self.union.example, self.problem.labelling
        chunks = [self.problem.constrain(self.own.filled(p)) for p in points.split(CHUNK_ROWS)]
        draws, axes = {}, {name: example.axes(name) for name in example}
        for name in example:
            draws[name] = torch.cat([chunk[name] for chunk in chunks])
            if name not in labelling.matches:
                continue
            own = list[Axis | None]()
            for place, along in enumerate(labelling.matches[name].along, 1):
                kept = [i for i, source in enumerate(along.sources) if source is not None]
                kept.sort(key=along.sources.__getitem__)  # type: ignore[arg-type]
                draws[name] = draws[name].index_select(place, self.own.variable.new_tensor(kept))
                own.append(
                    along.axis and Axis(along.axis.name, tuple(along.axis.labels[i] for i in kept))
                )
            axes[name] = tuple(own)
        if held is not None and not held.all():
            draws, axes = _varying(draws, axes)
        kinds = {name: self.problem.kinds[name] for name in draws}
        return Reservoir(draws=draws, supports=kinds, **collect(axes))


def _varying(
    draws: Mapping[str, Tensor], axes: Mapping[str, Axes]
) -> tuple[dict[str, Tensor], dict[str, Axes]]:
    """Return the draws and axes without the variables and groups that are constant."""
    kept, labels = {}, {}
    for name, values in draws.items():
        if not (varies := values.amax(0) > values.amin(0)).any():
            continue
        own = list(axes[name])
        for place, axis in enumerate(own):
            if axis is not None:
                index = (
                    varies.movedim(place, 0).reshape(len(axis.labels), -1).any(1).nonzero()[:, 0]
                )
                values = values.index_select(place + 1, index)
                own[place] = axis._replace(labels=tuple(axis.labels[i] for i in index.tolist()))
        kept[name], labels[name] = values, tuple(own)
    return kept, labels


def _over_columns(layout: Layout, masks: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """Convert masks over the variables' elements to one mask over the layout's columns."""
    each = [like.new_zeros(0)]
    for name, variable in layout.variables.items():
        events = variable.per_event(masks[name][0]) if name in masks else like.new_zeros(1)
        each.append(variable.over_columns(events.double()))
    return layout.arranged(torch.cat(each)) > 0
