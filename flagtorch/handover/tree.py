"""`inference_data`: ArviZ's groups for one holder, with every axis named."""

from typing import Any

from flagtorch.handover import groups
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.reservoir.conversions import for_arviz, library_attributes
from flagtorch.reservoir.provenance import PRIVATE
from flagtorch.stage.transfer import ModelLike
from flagtorch.variables.site_axes import SiteAxes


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
    """Return a stage's result for ArviZ, with the groups that model checking needs.

    The posterior covers this holder's own groups, with its local variables and deterministic sites.
    The result holds the holder's rows, so do not send it on.

    Args:
        reservoir: The result of this holder's stage. If the model has local variables that cannot
            be integrated out, run that stage with `keep_local=True`.
        model: The model of that stage. A `LogLikelihood` gives the posterior alone.
        data: The data of that stage.
        coords: The labels along each named axis, as in `update`. They may label the rows too.
        dims: For any site, the names of its axes that are not plates.
        num_draws: How many of the draws to use, evenly spaced. The default is up to 20,000, and
            fewer where the rows are many.
        seed: The same seed gives the same predictions. The default is a fresh random seed.

    Returns:
        An `InferenceData` under ArviZ 0.x, and otherwise an xarray `DataTree`, with the groups
            `posterior`, `log_likelihood` (pointwise), `posterior_predictive` and `observed_data`.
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

    found = groups.of(reservoir, model, data, coords, dims, num_draws, seed)
    sites = {name for group in found.groups.values() for name in group}
    axes, attributes = SiteAxes(found.labelling, coords, dims, sites), library_attributes(reservoir)
    attributes[PRIVATE] = "Do not send it on."
    sets = {
        group: axes.dataset(values, 0 if group == "observed_data" else found.chains)
        for group, values in found.groups.items()
    }
    return xarray.DataTree.from_dict({g: own.assign_attrs(attributes) for g, own in sets.items()})
