"""Use posterior draws as the prior for new data, without the old data.

Names are imported on first use, so that the command line starts without loading torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from flagtorch.version import __version__ as __version__

if TYPE_CHECKING:
    from flagtorch.combining.mixing import mix as mix
    from flagtorch.combining.steps import cavities as cavities
    from flagtorch.combining.steps import combine as combine
    from flagtorch.diagnostics import *  # noqa: F403
    from flagtorch.errors import FlagtorchError as FlagtorchError
    from flagtorch.errors import FlagtorchWarning as FlagtorchWarning
    from flagtorch.errors import VerdictWarning as VerdictWarning
    from flagtorch.formats.draws.read import read_draws as read_draws
    from flagtorch.formats.tables.holder_data import read_data as read_data
    from flagtorch.graph.knn import KnnGraph as KnnGraph
    from flagtorch.graph.projections import PCA as PCA
    from flagtorch.graph.projections import Predictions as Predictions
    from flagtorch.graph.projections import RandomProjection as RandomProjection
    from flagtorch.handover.report import write_report as write_report
    from flagtorch.handover.tree import inference_data as inference_data
    from flagtorch.models.function import LogLikelihood as LogLikelihood
    from flagtorch.models.prediction import predict as predict
    from flagtorch.models.pyro.distribution import FittedPrior as FittedPrior
    from flagtorch.numerics.quadrature import gauss_hermite as gauss_hermite
    from flagtorch.priors.kernels import LocalKernel as LocalKernel
    from flagtorch.priors.kernels import OrdinaryKernel as OrdinaryKernel
    from flagtorch.priors.kernels import ShrinkageKernel as ShrinkageKernel
    from flagtorch.privacy.steps import disclosure as disclosure
    from flagtorch.reporting.figures import plot_path as plot_path
    from flagtorch.reporting.figures import plot_posterior as plot_posterior
    from flagtorch.reporting.forest import plot_forest as plot_forest
    from flagtorch.reservoir import Reservoir as Reservoir
    from flagtorch.reservoir.report import Report as Report
    from flagtorch.sampling.samplers import AutoSampler as AutoSampler
    from flagtorch.sampling.samplers import GraphSampler as GraphSampler
    from flagtorch.stage.rehearsal import rehearse as rehearse
    from flagtorch.stage.rows_module import synthetic_rows as synthetic_rows
    from flagtorch.stage.sample_size import prior_sample_size as prior_sample_size
    from flagtorch.stage.transfer import fit as fit
    from flagtorch.stage.transfer import update as update

_EXPORTS = {
    "combining.mixing": "mix",
    "combining.steps": "cavities combine",
    "diagnostics": "autocorrelation effective_size marginal_w1 mpsrf nested_rhat rhat sliced_w1 w2",
    "errors": "FlagtorchError FlagtorchWarning VerdictWarning",
    "handover.report": "write_report",
    "handover.tree": "inference_data",
    "graph.knn": "KnnGraph",
    "graph.projections": "PCA Predictions RandomProjection",
    "formats.draws.read": "read_draws",
    "formats.tables.holder_data": "read_data",
    "models.pyro.distribution": "FittedPrior",
    "models.function": "LogLikelihood",
    "models.prediction": "predict",
    "numerics.quadrature": "gauss_hermite",
    "priors.kernels": "LocalKernel OrdinaryKernel ShrinkageKernel",
    "privacy.steps": "disclosure",
    "stage.rehearsal": "rehearse",
    "reservoir.report": "Report",
    "reporting.figures": "plot_path plot_posterior",
    "reporting.forest": "plot_forest",
    "reservoir": "Reservoir",
    "sampling.samplers": "AutoSampler GraphSampler",
    "stage.rows_module": "synthetic_rows",
    "stage.sample_size": "prior_sample_size",
    "stage.transfer": "fit update",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("diagnostics", "embeddings", "federation"):
        return importlib.import_module(f"flagtorch.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'flagtorch' has no attribute {name!r}")
    return getattr(importlib.import_module(f"flagtorch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
