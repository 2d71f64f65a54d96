"""A NumPyro function with its data, as a `Program`."""

import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, forget
from flagtorch.models import data as holder_data
from flagtorch.models import refusals
from flagtorch.models.foreign.program import Key, Program, RowFunction, Values
from flagtorch.models.interface import Data, Observed
from flagtorch.models.numpyro import sites
from flagtorch.models.numpyro.compiled import Chunks, Traced
from flagtorch.models.numpyro.masks import Masks, own_terms
from flagtorch.models.numpyro.opening import JaxLikelihood
from flagtorch.models.numpyro.sites import Message
from flagtorch.models.torch_tools import unflat
from flagtorch.synthetic.likelihood import Bounds, OpenLikelihood
from flagtorch.variables.labelling import Labelling
from flagtorch.variables.layout import Layout

Arrays = Mapping[str, Any]
SEED = "@seed"  # the input that tells draws apart; no site has its name


def load(
    model: Any,
    data: Data | None,
    labelling: Labelling,
    device: torch.device,
    prior_only: bool = False,
) -> Program:
    """Build the `Program` of a NumPyro function with its data.

    The data are tried as NumPy's arrays, then as JAX's, and then as they were given.
    """
    given, failures = holder_data.by_name(model, data), []
    arrays = holder_data.as_arrays(given)
    holder_data.check_arguments(model, arrays)
    as_given = holder_data.as_arrays(given, holder_data.Kept.ARRAYS)
    for form, in_jax in ((arrays, False), (arrays, True), (as_given, False)):
        try:
            program = NumPyroProgram(model, form, in_jax, device)
        except FlagtorchError:
            raise
        except Exception as error:
            failures.append(error)
        else:
            forget(failures)
            return program
    cause = failures[1]
    if isinstance(
        cause, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError
    ):
        raise FlagtorchError(
            "The model uses a latent value in a Python branch, or in NumPy, which jit cannot "
            f"follow. Use jnp.where and jax.numpy. JAX says: {cause}"
        ) from cause
    raise refusals.failure(cause) from cause


class NumPyroProgram(Program):
    def __init__(
        self, model: Callable[..., Any], data: Data, in_jax: bool, device: torch.device
    ) -> None:
        self.model, self.data, self.in_jax, self.device = model, data, in_jax, device
        self._traced = cache(self._trace)
        self._function = cache(lambda keys, dtype: self._traced("raw", dtype).function(keys))
        self._samplers: dict[tuple, tuple[Traced, Chunks]] = {}
        self.masks: Masks | None = None
        self.masked: list[str] = []
        self.unused: set[str] = set()  # latent sites whose masked elements the model does not use
        self._describe()
        if self.masked:
            variables = {name: site.variable for name, site in self.latent.items()}
            self.masks = Masks(self._traced("masks", torch.float64), variables, device)
            self.unused = self.masks.unused([name for name in self.masked if name in self.latent])
        if self.unused:
            self._describe()

    def _describe(self) -> None:
        with jax.enable_x64(True):
            jax.eval_shape(partial(self._explore), 0.0)  # a new function, which JAX traces afresh

    def _run(
        self, supply: sites.Supplier, staged: bool = False
    ) -> tuple[dict[str, Message], list[str]]:
        """Run the model. With `staged`, JAX's trace shows all that is computed from the data."""

        def placed(leaf: Any) -> Any:
            numbers = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"
            if not numbers:
                return leaf
            # JAX 0.12 remembers an array's type from the precision under which it first saw it.
            return jnp.asarray(leaf.view()) if self.in_jax or staged else leaf.view()

        # JAX's arrays give their values to Python only if what needs no variable is run at once.
        with jax.ensure_compile_time_eval() if self.in_jax and not staged else nullcontext():
            data = jax.tree.map(placed, self.data)
            return sites.run(self.model, data, supply)

    def _explore(self, zero: Any) -> None:
        """Run the model under a JAX trace, and describe its sites.

        The tracer `zero` is added to each latent value, so whatever depends on one is a tracer too.
        """

        def supply(site: Message) -> Any:
            if site["value"] is not None:
                return None
            value = sites.feasible(site)
            return value + zero.astype(value.dtype)

        found, latent = self._run(supply)
        self.latent = {n: sites.describe(found[n], self.device, n in self.unused) for n in latent}
        self.observed = {}
        for name, site in found.items():
            if site["type"] == "sample" and name not in latent:
                if not (factor := isinstance(sites.base_of(site["fn"]), dist.Unit)):
                    refusals.check_rows(name, jnp.shape(site["value"]), site["fn"].shape())
                self.observed[name] = Observed(
                    sites.plates_of(site), factor, not factor and sites.has_fixed_support(site)
                )
        self.masked = [n for n in (*latent, *self.observed) if sites.masks_of(found[n]["fn"])]
        self.derived = [name for name, site in found.items() if site["type"] == "deterministic"]
        self.plates = [name for name, site in found.items() if site["type"] == "plate"]

    def _own(self, site: Message, arrays: Arrays) -> Any:
        value, step = arrays[site["name"]], sites.step_of(site)
        value = value if step is None else value[step]
        return value.astype(int) if site["fn"].support.is_discrete else value

    def _run_at(self, raw: Arrays, staged: bool = False) -> dict[str, Message]:
        def supply(site: Message) -> Any:
            if site["name"] not in raw:
                return None
            own = self._own(site, raw)
            return sites.bijection(site)(own) if self.latent[site["name"]].transformed else own

        return self._run(supply, staged)[0]

    def opened(self, layout: Layout, example: Tensor) -> OpenLikelihood:
        bounds: list[Bounds] = []

        def values(raw: Arrays) -> list[Any]:
            found = self._run_at(raw)
            observed = [found[name] for name in self.observed]
            bounds.extend(map(sites.bounds_of, observed))
            return [jnp.broadcast_to(site["value"], sites.whole_shape(site)) for site in observed]

        def run(staged: bool, raw: Arrays, observed: Sequence[Any]) -> list[Any]:
            found, pairs = self._run_at(raw, staged), zip(self.observed, observed, strict=True)
            return [sites.log_prob(found[name] | {"value": value}) for name, value in pairs]

        with jax.enable_x64(True):
            raw = holder_data.as_arrays(layout.split(example, raw=True))
            observed = [np.array(own) for own in jax.jit(values)(raw)]
        try:
            return JaxLikelihood(partial(run, True), layout, example, observed, bounds)
        except Exception:  # the model reads its data in Python, or gives them to NumPy
            return JaxLikelihood(partial(run, False), layout, example, observed, bounds)

    def _of_masks(self, raw: Arrays) -> dict[Any, Any]:
        return own_terms(self._run_at(raw))

    def _of_raw(self, raw: Arrays) -> dict[Any, Any]:
        found, results = self._run_at(raw), dict[Any, Any]()
        for name, described in self.latent.items():
            site, base = found[name], sites.base_of(found[name]["fn"])
            results[name, "value"] = value = site["value"]
            results[name, "prior"] = prior = sites.log_prob(
                site, name in self.unused or described.cancelled
            )
            if described.cancelled:
                results[name, "cancel"] = jnp.where(sites.mask_of(site), 0.0, -prior)
            if described.transformed:
                each = sites.bijection(site).log_abs_det_jacobian(raw[name], value)
                events = value.shape[: value.ndim - described.variable.event_dim]
                results[name, "jacobian"] = jnp.broadcast_to(each, events)
            if described.normal:
                results[name, "mean"] = jnp.broadcast_to(base.mean, value.shape)
                results[name, "covariance"] = base.covariance_matrix
        for name in self.observed:
            results[name, "likelihood"] = terms = sites.log_prob(found[name])
            results[name, "total"] = terms.sum()
            results |= {(n, "in range"): ok for n, ok in sites.in_range(found[name]).items()}
        return results

    def _of_derived(self, raw: Arrays) -> dict[Any, Any]:
        found = self._run_at(raw)
        return {(name, "derived"): found[name]["value"] for name in self.derived}

    def _of_values(self, values: Arrays) -> dict[Any, Any]:
        found = self._run(lambda site: self._own(site, values) if site["name"] in values else None)[
            0
        ]
        names = [name for name, site in self.latent.items() if site.transformed]
        return {(name, "raw"): sites.bijection(found[name]).inv(values[name]) for name in names}

    def _trace(self, start: str, dtype: torch.dtype) -> Traced:
        variables = [site.variable for site in self.latent.values()]
        shapes = {v.name: v.shape if start == "values" else v.raw_shape for v in variables}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Out-of-support values|Explicitly requested dtype")
            functions = {"raw": self._of_raw, "values": self._of_values, "masks": self._of_masks}
            functions["derived"] = self._of_derived
            return Traced(functions[start], shapes, dtype, self.device)

    @property
    def compiled_work(self) -> int:  # type: ignore[override]
        return self._traced("raw", torch.float64).work

    def function(self, keys: Sequence[Key], dtype: torch.dtype = torch.float64) -> RowFunction:
        if start := {"raw": "values", "derived": "derived"}.get(keys[0].part):
            return self._traced(start, dtype).function(keys)
        return self._function(tuple(keys), dtype)

    def check(self, raw: Values) -> None:
        keys = [key for key in self._traced("raw", torch.float64).results if key[1] == "in range"]
        found = self.function([Key(*key) for key in keys])(raw) if keys else []
        if invalid := [key[0] for key, ok in zip(keys, found, strict=True) if not ok]:
            raise refusals.out_of_range(invalid)
        if self.masks is not None:
            self.masks.check(raw, self.unused, self._masked_terms(raw))

    def _masked_terms(self, raw: Values) -> dict[str, Tensor]:
        parts, results = (
            ("prior", "cancel", "likelihood"),
            self._traced("raw", torch.float64).results,
        )
        keys = [Key(n, part) for n in self.masked for part in parts if (n, part) in results]  # type: ignore[arg-type]
        found = dict[str, Tensor]()
        for key, terms in zip(keys, self.function(keys)(raw), strict=True):
            found[key.site] = found.get(key.site, 0) + terms
        return found

    def check_indices(self, raw: Values) -> None:
        if fault := self._traced("raw", torch.float64).bad_index(raw):
            raise FlagtorchError(
                f"The model has an index out of range, {fault[0]} on an axis of {fault[1]}, which "
                "JAX would silently clip. Count groups from 0, and size their plate to hold all."
            )

    def constants(self, site: str) -> Iterable[np.ndarray]:
        traced = self._traced("raw", torch.float64)
        return traced.constants_behind((site, "likelihood"))

    def _sampler(self, given: tuple[str, ...], wanted: tuple[str, ...]) -> tuple[Traced, Chunks]:
        def draws(inputs: Arrays) -> dict[str, Any]:
            seed, row = inputs[SEED].astype(jnp.uint32)
            key = jax.random.fold_in(jax.random.key(seed), row)

            def supply(site: Message) -> Any:
                name, step = site["name"], sites.step_of(site)
                if name in given:
                    return self._own(site, inputs)
                if name not in self.latent and name not in wanted:
                    return None
                if name in self.latent and self.latent[name].drawn == "never":
                    return sites.feasible(site)
                own = jax.random.fold_in(key, zlib.crc32(name.encode()))
                own = own if step is None else jax.random.fold_in(own, step)
                fn = site["fn"]
                if name in self.observed:  # without a plate, only the data know how many they are
                    shape = jnp.broadcast_shapes(jnp.shape(site["value"]), fn.shape())
                    fn = fn.expand(shape[: len(shape) - fn.event_dim])
                return fn.sample(own, site["kwargs"].get("sample_shape", ()))

            found = self._run(supply)[0]
            return {name: found[name]["value"] for name in wanted}

        shapes = {SEED: (2,)} | {name: self.latent[name].variable.shape for name in given}
        traced = Traced(draws, shapes, torch.float64, self.device)
        return traced, Chunks(traced, wanted, False)

    def draw(
        self, given: Values, wanted: Sequence[str], count: int, seed: int
    ) -> dict[str, Tensor]:
        label = tuple(name for name in self.latent if name in given), tuple(wanted)
        if label not in self._samplers:
            self._samplers[label] = self._sampler(*label)
        traced, sampler = self._samplers[label]
        rows = torch.arange(count, dtype=torch.float64, device=self.device)[:, None]
        parts = [
            torch.full_like(rows, seed),
            rows,
            *(given[n].reshape(count, -1) for n in label[0]),
        ]
        found = sampler(torch.cat(parts, 1)).to(self.device)
        drawn = unflat(found, [traced.results[name].shape for name in wanted])
        return {
            name: values if traced.results[name].dtype.kind == "f" else values.long()
            for name, values in zip(wanted, drawn, strict=True)
        }
