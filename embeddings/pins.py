"""A network that learns which functions of the parameters the draws hold nearly constant."""

from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .data import Rows, as_is
from .training import train_quietly

WIDTH, BATCH, EPOCHS = 64, 256, 80
RATE = 6e-3
STEP = 0.05  # of the differences that stand for a gradient, in standard deviations


class Encoder(nn.Module):
    """Standardised draws to a latent layer. Its first units multiply, as pinned functions do."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(dim, 2 * WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, points: Tensor) -> Tensor:
        gate, value = self.first(points).chunk(2, -1)
        hidden = gate.tanh() * (1 + value)
        return torch.cat([hidden, nn.functional.silu(self.second(hidden))], -1)


class Pins(lightning.LightningModule):
    """Adds to rough pins c, so that log det Cov(c) - log det E[J J'] falls, for J their Jacobian.

    That is the log of the squared thickness of the draws across c's level sets.
    """

    def __init__(self, dim: int, pins: int) -> None:
        super().__init__()
        self.encoder, self.head = Encoder(dim), nn.Linear(2 * WIDTH, pins, bias=False)
        nn.init.zeros_(self.head.weight)

    def _loss(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """`rough` is [n, pins, 1 + d]: each value, and its gradient."""
        points, rough = batch
        direction = torch.randn_like(points)
        here, there = self.head(self.encoder(torch.cat([points, points + STEP * direction]))).chunk(
            2
        )
        values = rough[:, :, 0] + here
        slopes = (rough[:, :, 1:] @ direction[:, :, None])[:, :, 0] + (there - here) / STEP
        values = values - values.mean(0)
        return (values.T @ values).logdet() - (slopes.T @ slopes).logdet()

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        return self._loss(batch)

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> None:
        self.log("val_loss", self._loss(batch), batch_size=len(batch[0]))

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), RATE)
        return [optimiser], [torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)]


class _Batches(lightning.LightningDataModule):
    def __init__(self, train: Rows, held: Rows) -> None:
        super().__init__()
        self.train, self.held = train, held

    def train_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        size = min(BATCH, len(self.train))
        return DataLoader(self.train, size, shuffle=True, collate_fn=as_is, drop_last=True)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return DataLoader(self.held, len(self.held), collate_fn=as_is)


def learn_encoder(train: tuple[Tensor, Tensor], held: tuple[Tensor, Tensor]) -> Encoder:
    """Each is standardised points, and the rough pins there as `Pins` takes them."""
    device = train[0].device
    module = Pins(train[0].shape[1], train[1].shape[1]).float()
    batches = _Batches(*(Rows(*(part.float().cpu() for part in side)) for side in (train, held)))
    train_quietly(module, batches, EPOCHS, device)
    return module.encoder.to(device, torch.float64).requires_grad_(False)
