"""The quiet training that an autoencoder gives itself."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.plugins.environments import LightningEnvironment

from flagtorch.progress import progress


@contextmanager
def _quiet() -> Iterator[None]:
    names = ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
    loggers = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)


def train_quietly(
    module: lightning.LightningModule,
    data: lightning.LightningDataModule,
    epochs: int,
    device: torch.device,
    patience: int = 6,
) -> None:
    """Early stopping, one process, and nothing written to disk."""
    with _quiet(), torch.enable_grad(), progress("embedding", total=epochs) as bar:
        tick = lightning.pytorch.callbacks.LambdaCallback(
            on_train_epoch_end=lambda *_: bar.update()
        )
        lightning.Trainer(
            max_epochs=epochs,
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" else 1,
            plugins=[LightningEnvironment()],
            callbacks=[EarlyStopping("val_loss", patience=patience), tick],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            inference_mode=False,
        ).fit(module, datamodule=data)
