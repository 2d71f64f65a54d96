"""Learned embeddings for the anchor graph. Installed as `flagtorch.embeddings`."""

import importlib.util

if importlib.util.find_spec("lightning") is None:
    raise ModuleNotFoundError(
        "flagtorch.embeddings needs Lightning. Install flagtorch with its embeddings extra.",
        name="lightning",
    )

from flagtorch.graph.projections import PCA, RandomProjection

from .autoencoder import Autoencoder
from .data import ReservoirDataModule

__all__ = ["PCA", "Autoencoder", "RandomProjection", "ReservoirDataModule"]
