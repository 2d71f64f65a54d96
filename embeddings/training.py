"""Train a Lightning module without logs, checkpoints or changes to signal handling."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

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


class _OwnSignals(lightning.Callback):
    """Keeps the process's own signal handlers in force during training.

    Lightning would end the process on a signal: with exit code 0 on SIGTERM, and 1 on Ctrl-C.
    """

    def __enter__(self) -> Self:
        main = threading.current_thread() is threading.main_thread()
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        self.handlers = {n: own for n, own in handlers.items() if main and own is not None}
        return self

    def _restore(self) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self._restore()
        if trainer.received_sigterm:
            signal.raise_signal(signal.SIGTERM)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._restore()
        if isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None


def train_quietly(
    module: lightning.LightningModule,
    data: lightning.LightningDataModule | None,
    epochs: int,
    device: torch.device,
    patience: int | None = 6,
    title: str = "embedding",
) -> None:
    """Train `module` in one process, and write nothing. With no `patience`, it stops itself."""
    stopping = [] if patience is None else [EarlyStopping("val_loss", patience=patience)]
    with (
        _quiet(),
        _OwnSignals() as signals,
        torch.enable_grad(),
        progress(title, total=epochs) as bar,
    ):
        tick = lightning.pytorch.callbacks.LambdaCallback(
            on_train_epoch_end=lambda *_: bar.update()
        )
        lightning.Trainer(
            max_epochs=epochs,
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" else 1,
            plugins=[LightningEnvironment()],
            callbacks=[*stopping, tick, signals],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            inference_mode=False,
        ).fit(module, datamodule=data)
