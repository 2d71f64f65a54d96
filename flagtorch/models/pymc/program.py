"""A PyMC model's own densities, transforms and samplers, with the model itself left unchanged."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pytensor.tensor as pt
import torch
from pymc.logprob.basic import logp, transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_with_seeds
from pymc.pytensorf import reseed_rngs, rvs_in_graph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Sigmoid
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.variable import TensorConstant
from torch import Tensor

from flagtorch.batching.batched import agree
from flagtorch.errors import FlagtorchError
from flagtorch.models.foreign.program import Key, Program, RowFunction, Values
from flagtorch.models.interface import Observed
from flagtorch.models.opening import TorchLikelihood
from flagtorch.models.pymc import sites
from flagtorch.models.pymc.graph import Graph
from flagtorch.models.pymc.outside import without_compiler
from flagtorch.synthetic.likelihood import Bounds, OpenLikelihood, row_counts
from flagtorch.variables.layout import Layout

REWRITES = ("ShapeOpt", "canonicalize", "stabilize", "specialize")
PRECISIONS = (torch.float64, torch.float32)
LEAST_VARIED = 8  # draws, of which a continuous variable's cannot all be the same


class PyMCProgram(Program):
    """A PyMC model as a `Program`.

    `values` overrides the values of PyTensor's shared variables. A variable named in `shifts` is
    reported with that graph subtracted from it.
    """

    def __init__(
        self,
        model: Any,
        values: Mapping[Any, np.ndarray],
        device: torch.device,
        shifts: Mapping[str, Any],
    ) -> None:
        self.model, self.values, self.device, self.shifts = model, values, device, shifts
        # A shifted variable comes after those that it is shifted by.
        free = sorted(model.free_RVs, key=lambda rv: rv.name in shifts)
        self.rvs = {rv.name: rv for rv in free}
        own = model.rvs_to_transforms
        self.transforms = {rv: sites.transform_of(rv, own.get(rv)) for rv in free}
        self.raw = {rv: self._forward(rv, rv).type(rv.name) for rv in free}
        self.plates, self.derived = list(model.coords), [v.name for v in model.deterministics]
        self.derived_plates = {v.name: self._dims(v) for v in model.deterministics}
        self._samplers: dict[tuple, Any] = {}
        self._graphs: dict[tuple, Graph] = {}
        shaped = [*free, *(self._forward(rv, rv) for rv in free)]
        shapes, self.latent = self._folded([variable.shape for variable in shaped]), {}
        for rv, *pair in zip(free, shapes, shapes[len(free) :], strict=False):
            if pair[0] is None:
                raise FlagtorchError(f"The shape of {rv.name!r} changes with other variables.")
            given = self.transforms[rv], (pair[0], pair[1]), self._dims(rv)
            self.latent[rv.name] = sites.site_of(rv, *given, self._fold, device)
        self.latent |= {name: replace(self.latent[name], transformed=True) for name in shifts}
        self.observed = {
            rv.name: Observed(self._dims(rv), False, sites.family_of(rv) in sites.FIXED_SUPPORTS)
            for rv in model.observed_RVs
        }
        self.observed |= {v.name: Observed(self._dims(v), True, False) for v in model.potentials}

    def _dims(self, variable: Any) -> tuple[str | None, ...]:
        dims = tuple(self.model.named_vars_to_dims.get(variable.name) or ())
        return (*dims, *[None] * (variable.ndim - len(dims)))

    def _forward(self, rv: Any, value: Any) -> Any:
        transform = self.transforms[rv]
        return value if transform is None else transform.forward(value, *rv.owner.inputs)

    def _frozen(self, graphs: Sequence[Any], others: Mapping[Any, Any] | None = None) -> list[Any]:
        """Copy the graphs with constants in place of the data, and with `others` substituted."""
        held = [v for v in ancestors(graphs) if isinstance(v, SharedVariable)]
        constants = {
            v: pt.constant(self.values.get(v, v.get_value()), v.name, dtype=v.dtype)
            for v in held
            if not isinstance(v.type, RandomType)
        }
        return clone_replace(list(graphs), {**constants, **(others or {})}, rebuild_strict=False)

    def _folded(self, graphs: Sequence[Any]) -> list[Any]:
        graphs = self._frozen([pt.as_tensor(graph) for graph in graphs])
        found = rewrite_graph(graphs, include=REWRITES[:2], clone=False)
        return [None if rvs_in_graph([each]) else Graph([], [each])()[0] for each in found]

    def _fold(self, graph: Any) -> Any:
        return self._folded([graph])[0]

    def _likelihood(self, rv: Any, generic: Any) -> Any:
        """Return a cheaper log likelihood for a logistic Bernoulli site, and otherwise `generic`.

        PyMC's own takes three logarithms and exponentials a row, where one will do.
        """
        if sites.family_of(rv) != "bernoulli":
            return generic
        chance, data = rv.owner.op.dist_params(rv.owner)[0], self.model.rvs_to_values[rv]
        logistic = chance.owner and isinstance(getattr(chance.owner.op, "scalar_op", 0), Sigmoid)
        if not (logistic and np.isin(self._fold(data), (0, 1)).all()):
            return generic
        return self._at_raw([-pt.softplus(chance.owner.inputs[0] * (1.0 - 2.0 * data))])[0]

    def _at_raw(self, graphs: Sequence[Any]) -> list[Any]:
        values = dict(self.model.rvs_to_values) | self.raw
        return replace_rvs_by_values(
            graphs, rvs_to_values=values, rvs_to_transforms=self.transforms
        )

    def opened(self, layout: Layout, example: Tensor) -> OpenLikelihood:
        """Make inputs of the observed values, and of the arrays of rows that the graph holds."""
        model, given = self.model, self.model.observed_RVs
        data = self._folded([model.rvs_to_values[rv] for rv in given])
        values = [
            pt.tensor(dtype=rv.dtype, shape=own.shape) for rv, own in zip(given, data, strict=True)
        ]
        parents = [each for rv in given for each in rv.owner.inputs]
        parents = self._frozen(self._at_raw([*parents, *model.potentials]))
        counts = row_counts([own.shape for own in data], data)
        constants = (v for v in ancestors(parents) if isinstance(v, TensorConstant))
        held = [v for v in constants if counts.intersection(v.data.shape)]
        arrays = [pt.tensor(dtype=v.dtype, shape=v.data.shape) for v in held]
        left = iter(
            clone_replace(parents, dict(zip(held, arrays, strict=True)), rebuild_strict=False)
        )
        with without_compiler():
            sites = [
                rv.owner.op.make_node(*islice(left, len(rv.owner.inputs))).outputs[rv.index]
                for rv in given
            ]
            terms = [*map(logp, sites, values), *left]
            terms = rewrite_graph(terms, include=REWRITES, clone=False)
        inputs = [*self.raw.values(), *values, *arrays]
        graphs = {kind: Graph(inputs, terms, kind, self.device) for kind in PRECISIONS}
        placed = {kind: [graph.place(v.data) for v in held] for kind, graph in graphs.items()}

        def run(raw: Values, observed: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
            found = graphs[dtype](*self._typed(raw, dtype), *observed, *placed[dtype])
            return [graphs[dtype].place(each) for each in found]

        place = graphs[torch.float64].place
        observed = [place(own.astype(v.dtype)) for own, v in zip(data, values, strict=True)]
        bounds = [Bounds(discrete=not own.is_floating_point()) for own in observed]
        return TorchLikelihood(run, layout, example, observed, bounds)

    @cached_property
    def _of_raw(self) -> dict[Key, Any]:
        model, free = self.model, self.model.free_RVs
        try:
            terms = transformed_conditional_logp(
                rvs=[*free, *model.observed_RVs],
                rvs_to_values=dict(model.rvs_to_values) | self.raw,
                rvs_to_transforms=self.transforms,
                jacobian=False,
            )
        except (ValueError, RuntimeError) as error:
            raise FlagtorchError(f"PyMC finds no density for the model. {error}") from error
        found = {Key(v.name, "likelihood"): v for v in model.potentials}
        for name, rv in self.rvs.items():
            found[Key(name, "value")] = self._shown(rv)
            if (transform := self.transforms[rv]) is not None:
                jacobian = transform.log_jac_det(self.raw[rv], *rv.owner.inputs)
                kept = rv.ndim - self.latent[name].variable.event_dim
                found[Key(name, "jacobian")] = jacobian.sum(tuple(range(kept, jacobian.ndim)))
            elif name in self.shifts:
                found[Key(name, "jacobian")] = pt.zeros_like(self.raw[rv])
            if self.latent[name].normal:
                mean, covariance = rv.owner.op.dist_params(rv.owner)
                found |= {Key(name, "mean"): mean, Key(name, "covariance"): covariance}
        found = dict(zip(found, self._at_raw(list(found.values())), strict=True))
        found |= {Key(rv.name, "prior"): term for rv, term in zip(free, terms, strict=False)}
        for rv, term in zip(model.observed_RVs, terms[len(free) :], strict=True):
            found[Key(rv.name, "likelihood")] = self._likelihood(rv, term)
        for key, graph in found.items():
            if rvs_in_graph([graph]):
                raise FlagtorchError(
                    f"The density at {key.site!r} is random, as a pm.Simulator's is. Give every "
                    "random part a name in the model, or use LogLikelihood with a fixed seed."
                )
        return self._rewritten(found)

    @cached_property
    def _of_values(self) -> tuple[list[Any], dict[Key, Any]]:
        shown = {rv: rv.type(rv.name) for rv in self.rvs.values()}
        raws = [self._forward(rv, self._unshifted(rv, shown)) for rv in shown]
        raws = replace_rvs_by_values(raws, rvs_to_values=dict(self.model.rvs_to_values) | shown)
        found = {Key(name, "raw"): raw for name, raw in zip(self.rvs, raws, strict=True)}
        return list(shown.values()), self._rewritten(found)

    @cached_property
    def _derived(self) -> dict[Key, Any]:
        graphs = zip(self.derived, self._at_raw(list(self.model.deterministics)), strict=True)
        return self._rewritten({Key(name, "derived"): graph for name, graph in graphs})

    def _shown(self, rv: Any) -> Any:
        return rv - self.shifts[rv.name] if rv.name in self.shifts else rv

    def _unshifted(self, rv: Any, shown: Mapping[Any, Any]) -> Any:
        return shown[rv] + self.shifts[rv.name] if rv.name in self.shifts else shown[rv]

    def _rewritten(self, graphs: Mapping[Key, Any]) -> dict[Key, Any]:
        found = rewrite_graph(self._frozen(list(graphs.values())), include=REWRITES, clone=False)
        return dict(zip(graphs, found, strict=True))

    def _graph(self, keys: Sequence[Key], dtype: torch.dtype) -> Graph:
        if (label := (*keys, dtype)) not in self._graphs:
            with without_compiler():
                back = keys[0].part == "raw"
                inputs, graphs = self._of_values if back else ([*self.raw.values()], self._of_raw)
                graphs = self._derived if keys[0].part == "derived" else graphs
            outputs = [
                graphs[Key(site, "likelihood")].sum() if part == "total" else graphs[site, part]  # type: ignore[index]
                for site, part in keys
            ]
            self._graphs[label] = Graph(inputs, outputs, dtype, self.device)
        return self._graphs[label]

    def function(self, keys: Sequence[Key], dtype: torch.dtype = torch.float64) -> RowFunction:
        graph = self._graph(keys, dtype)

        def run(inputs: Values) -> list[Tensor]:
            return [graph.place(each).to(dtype) for each in graph(*self._typed(inputs, dtype))]

        return run

    def _typed(self, values: Values, dtype: torch.dtype) -> list[Tensor]:
        sites = self.latent.items()
        return [values[n].to(dtype if s.variable.bounds is None else torch.long) for n, s in sites]

    def _arrays(self, values: Values) -> list[np.ndarray]:
        return [values[n].cpu().numpy().astype(self.rvs[n].dtype) for n in self.rvs if n in values]

    def check(self, raw: Values) -> None:
        """Raise if the log densities in torch disagree with PyTensor's own at this draw."""
        keys = [Key(name, "prior") for name in self.latent]
        keys += [Key(name, "likelihood") for name in self.observed]
        graph = self._graph(keys, torch.float64)
        pairs = zip(keys, self.function(keys)(raw), graph(*self._arrays(raw)), strict=True)
        for key, own, expected in pairs:
            if not agree(own, graph.place(expected).double()):
                raise FlagtorchError(
                    f"The batched density at {key.site!r} disagrees with PyMC's own. Make it a "
                    "pure function of the model's variables, or use LogLikelihood."
                )

    def constants(self, site: str) -> Iterable[np.ndarray]:
        """Return a site's data and the arrays computed from them, without the priors' constants."""
        rv = self.model[site]
        given = rv.owner.inputs if rv in self.model.observed_RVs else [rv]
        graphs = [*given, self.model.rvs_to_values.get(rv, rv)]
        random = set(self.model.basic_RVs)
        for node in toposort(graphs, blockers=self.model.basic_RVs):
            if any(v in random or isinstance(v.type, RandomType) for v in node.inputs):
                random.update(node.outputs)
        fixed = [
            v
            for v in ancestors(graphs, blockers=self.model.basic_RVs)
            if v not in random and hasattr(v.type, "shape")
        ]
        with without_compiler():
            values = Graph([], self._frozen(fixed))()
        return [value for value in values if isinstance(value, np.ndarray) and value.size > 1]

    def _sampler(self, given: tuple[str, ...], wanted: tuple[str, ...]) -> tuple[Any, list[Any]]:
        """Compile a sampler of `wanted` given `given`; return it with generators of its own."""
        shown = {self.rvs[name]: self.rvs[name].type(name) for name in given}
        outputs = [self._shown(self.model[name]) for name in wanted]
        for place, name in enumerate(wanted):
            if name in self.rvs and self.latent[name].variable.kind.endswith("ordered_vector"):
                outputs[place] = pt.sort(outputs[place])
        own = {rv: clone_replace(self._unshifted(rv, shown), shown) for rv in shown}
        if set(wanted) <= self.rvs.keys():  # a prior may depend on observed values
            own |= {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        rngs = [v for v in ancestors(outputs) if isinstance(v, SharedVariable)]
        copies = {
            v: type(v)(type=v.type, value=np.random.default_rng(), strict=False)
            for v in rngs
            if isinstance(v.type, RandomType)
        }
        outputs = self._frozen(clone_replace(outputs, own, rebuild_strict=False), copies)
        function = compile_with_seeds(
            list(shown.values()), outputs, 0, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        function.trust_input = True
        return function, list(copies.values())

    def draw(
        self, given: Values, wanted: Sequence[str], count: int, seed: int
    ) -> dict[str, Tensor]:
        label = tuple(name for name in self.rvs if name in given), tuple(wanted)
        with without_compiler(), np.errstate(all="ignore"):
            if label not in self._samplers:
                self._samplers[label] = self._sampler(*label)
            function, rngs = self._samplers[label]
            reseed_rngs(rngs, seed)
            arrays = self._arrays(given)
            try:
                drawn = [function(*(array[i, ...] for array in arrays)) for i in range(count)]
            except (NotImplementedError, ValueError) as error:
                raise FlagtorchError(
                    f"PyMC could not draw from the model: {str(error).splitlines()[0]}"
                ) from error
        stacked = [np.stack(each) for each in zip(*drawn, strict=True)]
        for name, values in zip(wanted, stacked, strict=True):
            fresh = name in self.rvs and name not in given and values.dtype.kind == "f"
            # A vague prior's draws may all round to the end of its support.
            inside = fresh and not np.isin(values[:1], (0, 1, np.inf)).all()
            if inside and count > LEAST_VARIED and (values == values[0]).all():
                raise FlagtorchError(
                    f"PyMC gave the same value of {name!r} at each of {count:,} draws from its "
                    "prior. Check that its scale is not zero, and that its generator advances."
                )
        return {
            n: torch.tensor(v, device=self.device) for n, v in zip(wanted, stacked, strict=True)
        }
