"""A network that learns which functions of the parameters the draws hold nearly constant."""

from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .data import Rows, as_is
from .training import train_quietly

WIDTH, BATCH, EPOCHS = 32, 256, 50
RATE = 1e-2
SPARSITY = 3e-4  # the weight of an L1 penalty, without which the network learns the draws' noise


class Encoder(nn.Module):
    """A network from standardised draws to a layer of features.

    Its first units are products, since the functions that data constrain often are.
    """

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(dim, 2 * WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, points: Tensor) -> Tensor:
        gate, value = self.first(points).chunk(2, -1)
        hidden = gate.tanh() * (1 + value)
        return torch.cat([hidden, nn.functional.silu(self.second(hidden))], -1)

    def with_slopes(self, points: Tensor, head: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features, and the gradient [n, pins, d] of each row of `head` times them."""
        latent, back, *_ = torch.func.vjp(self, points)
        return latent, torch.stack([back(row.expand_as(latent))[0] for row in head], 1)


class Pins(lightning.LightningModule):
    """Learns additive corrections to rough pins c, the nearly constant functions of the draws.

    Training maximises E log det(I + J J' / Cov(c)), where J is the Jacobian of c in whitened
    coordinates. `factor` is the Cholesky factor of the draws' correlations.
    """

    factor: Tensor

    def __init__(self, factor: Tensor, pins: int) -> None:
        super().__init__()
        self.encoder, self.head = Encoder(len(factor)), nn.Linear(2 * WIDTH, pins, bias=False)
        nn.init.zeros_(self.head.weight)
        self.register_buffer("factor", factor)

    def _loss(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """Return minus the objective on a batch of points and their rough pins.

        `rough` is [n, pins, 1 + d]: each pin's value, and then its gradient.
        """
        points, rough = batch
        latent, slopes = self.encoder.with_slopes(points, self.head.weight)
        values, slopes = (
            rough[:, :, 0] + self.head(latent),
            (rough[:, :, 1:] + slopes) @ self.factor,
        )
        values = values - values.mean(0)
        covariance = values.T @ values / len(values)
        return covariance.logdet() - (covariance + slopes @ slopes.mT).logdet().mean()

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        layers = (self.encoder.first, self.encoder.second, self.head)
        return self._loss(batch) + SPARSITY * sum(layer.weight.abs().sum() for layer in layers)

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


def learn_encoder(
    train: tuple[Tensor, Tensor], held: tuple[Tensor, Tensor], factor: Tensor
) -> tuple[Encoder, Tensor]:
    """Train an encoder, and return it with the weights by which its features add to the pins.

    `train` and `held` each hold standardised points, and the rough pins' values and gradients at
    those points, as [n, pins, 1 + d].
    """
    module = Pins(factor.cpu(), train[1].shape[1]).float()
    batches = _Batches(*(Rows(*(part.float().cpu() for part in side)) for side in (train, held)))
    train_quietly(module, batches, EPOCHS, factor.device, patience=EPOCHS)
    module.to(factor.device, torch.float64).requires_grad_(False)
    return module.encoder, module.head.weight.T
