"""A reservoir as the objects of pandas, xarray and ArviZ, which are imported on first use."""

from typing import TYPE_CHECKING, Any

import torch

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.numerics.random import Random
from flagtorch.reservoir.contents import Contents
from flagtorch.reservoir.provenance import ATTRIBUTE, as_attribute
from flagtorch.version import __version__

if TYPE_CHECKING:
    import pandas as pd


def to_dataframe(reservoir: Contents) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(reservoir.matrix().cpu().numpy(), columns=reservoir.labels)
    for name, values in ((".chain", reservoir.chains), (".weight", reservoir.weights)):
        if values is not None:
            frame[name] = values.cpu().numpy()
    if reservoir.history or reservoir.divergences:
        frame.attrs[ATTRIBUTE] = as_attribute(reservoir)
    return frame


def dims_of(reservoir: Contents, name: str) -> list[str]:
    """xarray lets no axis be named like a variable, nor two axes of one variable alike."""
    dims: list[str] = []
    for place, axis in enumerate(reservoir.axes(name)):
        taken = (
            axis is None or axis.name in ("chain", "draw", *reservoir, *dims) or "/" in axis.name
        )
        dims.append(axis.name if axis and not taken else f"{name}_dim_{place}")
    return dims


def to_datatree(reservoir: Contents) -> Any:
    """ArviZ has no weights, so weighted draws are resampled; ragged chains become one."""
    import xarray

    reservoir = reservoir.to("cpu")
    if clash := [name for name in reservoir if name in ("chain", "draw") or "/" in name]:
        raise FlagtorchError(f"ArviZ and NetCDF cannot hold the name {listing(clash)}. Rename it.")
    index, chains, lengths = torch.arange(len(reservoir)), 1, []
    if reservoir.weights is not None:
        notice("ArviZ has no weights, so the draws were resampled in proportion to theirs.")
        index = Random(0).resample(reservoir.weights, len(reservoir))
    if reservoir.chains is not None:
        lengths = reservoir.chains[index].bincount().tolist()
        index = index[reservoir.chains[index].argsort(stable=True)]
        chains = len(lengths) if len(set(lengths)) == 1 and reservoir.weights is None else 1
    dims = {name: dims_of(reservoir, name) for name in reservoir}
    variables = {
        name: (
            ["chain", "draw", *dims[name]],
            reservoir[name][index].reshape(chains, -1, *shape).numpy(),
        )
        for name, shape in reservoir.shapes.items()
    }
    attrs = library_attributes(reservoir)
    attrs[ATTRIBUTE] = as_attribute(reservoir, lengths if chains == 1 else None)
    posterior = xarray.Dataset(variables, attrs=attrs)
    posterior = posterior.assign_coords({dim: range(size) for dim, size in posterior.sizes.items()})
    for name, own in dims.items():
        pairs = zip(own, reservoir.axes(name), strict=True)
        posterior = posterior.assign_coords({dim: list(axis.labels) for dim, axis in pairs if axis})
    return xarray.DataTree.from_dict({"posterior": posterior})


def library_attributes(reservoir: Contents) -> dict[str, str]:
    verdict = {"verdict": reservoir.report.verdict} if reservoir.report else {}
    return {"inference_library": "flagtorch", "inference_library_version": __version__} | verdict


def to_arviz(reservoir: Contents) -> Any:
    return for_arviz(to_datatree(reservoir))


def for_arviz(tree: Any) -> Any:
    """Return an InferenceData if ArviZ 0.x is installed, and otherwise the tree itself."""
    try:
        import arviz
    except ImportError:
        return tree
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(
            **{name: own.to_dataset() for name, own in tree.children.items()}
        )
    return tree
