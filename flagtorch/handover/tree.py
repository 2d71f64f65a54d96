"""`inference_data`: ArviZ's groups for one holder, with every axis named."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from flagtorch import runtime
from flagtorch.errors import FlagtorchError, listing, require_count
from flagtorch.handover import groups
from flagtorch.models.problem import Problem
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims, checked_dims
from flagtorch.reservoir.conversions import for_arviz, library_attributes
from flagtorch.reservoir.provenance import PRIVATE
from flagtorch.stage.transfer import ModelLike, require_reservoir
from flagtorch.variables.labelling import Plates, axis_names


def inference_data(
    reservoir: Reservoir,
    model: ModelLike,
    data: Any = None,
    *,
    coords: Coords | None = None,
    dims: Dims | None = None,
    num_draws: int | None = None,
    seed: int | None = None,
) -> Any:
    """Return all that this holder's own sampler would have given ArviZ.

    That is the posterior on the holder's own groups, with its local variables and deterministic
    sites, and the pointwise log likelihoods, predictions and observed data. It is an InferenceData
    under ArviZ 0.x, and a DataTree otherwise. It holds the holder's rows, so do not send it on.

    Args:
        reservoir: The result of this holder's stage. If the model has local variables that cannot
            be integrated out, run that stage with `keep_local=True`.
        model, data: As that stage had them. A `LogLikelihood` gives the posterior alone.
        coords, dims: As in `update`. They may name the axes of any other site too.
        num_draws: By default up to 20,000, and fewer where the rows are many.
        seed: The same seed gives the same predictions.
    """
    return for_arviz(as_tree(reservoir, model, data, coords, dims, num_draws, seed))


def as_tree(
    reservoir: Reservoir,
    model: ModelLike,
    data: Any,
    coords: Coords | None,
    dims: Dims | None,
    num_draws: int | None,
    seed: int | None,
) -> Any:
    import xarray

    require_reservoir("reservoir", reservoir)
    if num_draws is not None:
        require_count("num_draws", num_draws)
    named, labels = checked_dims(dims), {name: list(own) for name, own in (coords or {}).items()}
    # The model is bound with the names of latent axes. The other names are just labels.
    shared = {n: own for n, own in named.items() if n in (*reservoir, *reservoir.local_draws)}
    elsewhere = {a for n, own in named.items() if n not in shared for a in own}
    elsewhere -= {a for own in (*shared.values(), *reservoir.dims.values()) for a in own}
    matched = {name: own for name, own in labels.items() if name not in elsewhere}
    with runtime.isolated(runtime.resolve_seed(seed), -1, reservoir.device) as rng:
        problem = groups.bound(reservoir, model, data, matched, shared)
        likelihood = problem.model.whole.opened()
        rows = likelihood.observations if likelihood else 0
        draws, chains = groups.in_chains(reservoir, rows, num_draws, rng)
        found = groups.evaluated(problem, draws, model, data, matched, shared, rng)
    sites = {name for group in found.values() for name in group}
    if stray := [name for name in named if name not in sites]:
        raise FlagtorchError(
            f"dims names {listing(stray)}; the model's sites are {listing(sorted(sites))}."
        )
    if clash := [name for name in sites if name in ("chain", "draw")]:
        raise FlagtorchError(f"ArviZ cannot hold the name {listing(clash)}. Rename it.")
    axes, attributes = _Axes(problem, named, labels, sites), library_attributes(reservoir)
    attributes[PRIVATE] = "Do not send it on."
    sets = {
        group: axes.dataset(values, 0 if group == "observed_data" else chains)
        for group, values in found.items()
    }
    return xarray.DataTree.from_dict({g: own.assign_attrs(attributes) for g, own in sets.items()})


class _Axes:
    """Names each site's axes: by `dims`, by the model's plates, or by the reservoir's labels."""

    def __init__(
        self,
        problem: Problem,
        dims: Mapping[str, Sequence[str | None]],
        coords: Mapping[str, list[Any]],
        taken: set[str],
    ) -> None:
        self.problem, self.dims, self.taken = problem, dims, {"chain", "draw", *taken}
        whole = problem.model.whole
        self.plates: dict[str, Plates] = {n: v.plates for n, v in whole.layout.variables.items()}
        self.plates |= {name: site.plates for name, site in whole.observed.items()}
        self.plates |= whole.deterministic_plates
        # The model's own labels keep their types, by which PyMC tells that they are unchanged.
        texts = {name: list(axis.labels) for name, axis in problem.labelling.coords.items()}
        self.labels = texts | {name: list(own) for name, own in whole.coords.items()} | dict(coords)

    def _of(self, name: str, shape: Sequence[int], full: int) -> dict[str, Sequence[Any]]:
        """A log likelihood lacks the last of its site's `full` axes, which one event ties."""
        plates = self.plates.get(name, ())
        names = axis_names(
            name, full, plates if len(plates) == full else (), self.dims.get(name, ())
        )
        matched, found = self.problem.labelling.axes.get(name, ()), dict[str, Sequence[Any]]()
        for place, length in enumerate(shape):
            axis = matched[place] if place < len(matched) else None
            own = names[place] or (axis.name if axis else None)
            labels = self.labels.get(own or "") or (axis.labels[:length] if axis else ())
            if own is None or own in self.taken or own in found:
                own = f"{name}_dim_{place}"
            found[own] = list(labels) if len(labels) == length else range(length)
        return found

    def dataset(self, values: Mapping[str, Tensor], chains: int) -> Any:
        import xarray

        arrays = {}
        for name, tensor in values.items():
            array, shape = tensor.cpu().numpy(), tensor.shape[bool(chains) :]
            axes = self._of(name, shape, max(len(shape), len(self.plates.get(name, ()))))
            if chains:
                array = array.reshape(chains, -1, *shape)
                axes = {"chain": range(chains), "draw": range(array.shape[1])} | axes
            arrays[name] = xarray.DataArray(array, axes, list(axes))
        try:
            return xarray.merge(
                [a.rename(n) for n, a in arrays.items()], join="exact", compat="equals"
            )
        except ValueError as error:
            raise FlagtorchError(
                f"Two axes of one name differ. Check dims and coords. {error}"
            ) from None
