"""A Lightning module that learns synthetic rows from a reservoir's draws."""

from typing import Any

import lightning
import torch
from torch import Tensor, nn

from flagtorch.errors import FlagtorchError, notice
from flagtorch.synthetic.pair import LearnedRows, Pair

from .training import train_quietly


class SyntheticRows(lightning.LightningModule, LearnedRows):
    """A Lightning module that learns made-up rows on which the likelihood explains the draws.

    Make one with `flagtorch.synthetic_rows`. It brings its own batches, logs "val_loss" after each
    epoch, and stops the `Trainer` when that no longer falls. It trains on one device. Pass it to
    `update` or `FittedPrior` as `kernel`.

    The rows resemble the earlier holders' real ones, so they must stay with this holder.

    Args:
        pair: The two fits to train, each on half of the draws. `synthetic_rows` builds them.
    """

    def __init__(self, pair: Pair) -> None:
        super().__init__()
        self.pair, self.settings, self.trained = pair, pair.task.settings, False
        self.numbers = nn.ParameterList(density.numbers.clone() for density in pair.densities)

    def train_dataloader(self) -> Any:
        return range(self.settings.epoch_steps)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimiser = torch.optim.Adam(self.parameters(), self.settings.rate, self.settings.betas)
        self.plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimiser, factor=0.5, patience=self.settings.stalls - 1, threshold=self.settings.better
        )
        return optimiser

    @property
    def _share(self) -> float:
        """The share of the first learning rate that is left."""
        return self.plateau.optimizer.param_groups[0]["lr"] / self.settings.rate

    def _follow(self) -> None:
        for numbers, density in zip(self.numbers, self.pair.densities, strict=True):
            numbers.data.copy_(density.numbers)

    def on_fit_start(self) -> None:
        if self.trainer.world_size > 1:
            raise FlagtorchError("Synthetic rows train on one device. Give the Trainer devices=1.")

    def on_train_start(self) -> None:
        for numbers, density in zip(self.numbers, self.pair.densities, strict=True):
            density.numbers.copy_(numbers.data)  # a checkpoint may have been loaded

    def on_train_epoch_start(self) -> None:
        for learner in (
            self.pair.learners if self.current_epoch in self.settings.tuned_epochs else ()
        ):
            with torch.no_grad():
                learner.tune()

    def training_step(self, batch: int, index: int) -> Tensor:
        """Return a loss whose gradient is that of minus the draws' mean log density."""
        with torch.no_grad():
            gradients = [learner.gradient() for learner in self.pair.learners]
        return torch.stack(
            [n @ g.to(n) for n, g in zip(self.numbers, gradients, strict=True)]
        ).sum()

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        for numbers, learner in zip(self.numbers, self.pair.learners, strict=True):
            limit = self._share * self.settings.most_change
            learner.step_to(numbers.data.to(learner.density.numbers), limit)
        self._follow()

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        scoring = self.current_epoch > 0 and self._share > 0.5**self.settings.scoring_halvings
        loss = sum(learner.end_epoch(scoring) for learner in self.pair.learners) / 2
        self._follow()
        self.log("val_loss", loss)
        self.plateau.step(loss)
        self.trainer.should_stop |= self._share <= 0.5**self.settings.halvings

    def on_train_end(self) -> None:
        for learner in self.pair.learners:
            learner.settle()
        self._follow()
        self.trained = True

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        notice("Synthetic rows resemble the earlier holders' real rows. Do not send them on.")
        return super().state_dict(*args, **kwargs)


def learn(module: SyntheticRows) -> None:
    """Train quietly on the draws' device, and write nothing."""
    device = module.pair.task.draws.points.device
    train_quietly(module, None, module.settings.most_epochs, device, None, "synthetic rows")
