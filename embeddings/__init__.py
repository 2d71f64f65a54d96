"""Learned embeddings, for priors and the anchor graph. Installed as `flagtorch.embeddings`."""

import importlib.util

if importlib.util.find_spec("lightning") is None:
    raise ModuleNotFoundError(
        "flagtorch.embeddings needs Lightning. Install it with: pip install lightning",
        name="lightning",
    )

from flagtorch.graph.projections import PCA, Predictions, RandomProjection

from .autoencoder import Autoencoder
from .data import ReservoirDataModule
from .synthetic import SyntheticRows

__all__ = [
    "PCA",
    "Autoencoder",
    "Predictions",
    "RandomProjection",
    "ReservoirDataModule",
    "SyntheticRows",
]
