"""A reservoir's draws as training and validation batches."""

from collections import Counter
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from flagtorch.errors import FlagtorchError
from flagtorch.graph.knn import Anchors
from flagtorch.reservoir import Reservoir
from flagtorch.variables.draws import Draws
from flagtorch.variables.static import StaticVariables

FOLDS = 4  # one chain or block in so many is held out
LEAST_ROWS = 8  # on either side of the split; the loss needs a few neighbours


def anchors_of(reservoir: Reservoir) -> Anchors:
    """Map a reservoir's draws to unconstrained space, by their stored or inferred supports."""
    static = StaticVariables.carried(reservoir.draws, reservoir.supports)
    points = static.unconstrain(reservoir.draws, reservoir[reservoir.names[0]])
    draws = Draws.from_rows(points, reservoir.weights, reservoir.chains, static.layout.labels)
    return Anchors(
        points=draws.points, block=draws.block, labels=static.layout.labels, chains=draws.chains
    )


class Rows(Dataset[tuple[Tensor, Tensor]]):
    def __init__(self, points: Tensor, scores: Tensor) -> None:
        self.points, self.scores = points, scores

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.points[index], self.scores[index]

    def __getitems__(self, indices: list[int]) -> tuple[Tensor, Tensor]:
        return self.points[indices], self.scores[indices]


def as_is(batch: Any) -> Any:
    return batch


class ReservoirDataModule(lightning.LightningDataModule):
    """A reservoir's draws as batches, for training an `Autoencoder` with your own `Trainer`.

    A batch is a pair: unconstrained draws, `[batch, parameters]`, and a score for each that comes
    from the rank of its log likelihood. A quarter of the chains is held out for validation. With
    fewer than four chains, a quarter of the blocks of consecutive draws is.

    Args:
        source: The reservoir to learn from, or the anchors that `update` gives an embedding.
        batch_size: How many draws a batch has.
        log_likelihood: The holder's log likelihood at each draw whose weight is above 0, ordered
            chain by chain. Without it the scores are 0, and the autoencoder ignores them.
        most: The most draws to use, for training and validation together. More are thinned evenly.
    """

    def __init__(
        self,
        source: Reservoir | Anchors,
        batch_size: int = 256,
        log_likelihood: Tensor | None = None,
        most: int = 12_000,
    ) -> None:
        super().__init__()
        anchors = anchors_of(source) if isinstance(source, Reservoir) else source
        self.batch_size, self.variables = batch_size, dict(Counter(anchors.labels))
        self.has_likelihood = log_likelihood is not None
        count = len(anchors.points)
        scores = torch.zeros(count)
        if log_likelihood is not None:
            if log_likelihood.shape != (count,):
                raise FlagtorchError(f"log_likelihood needs one value for each of {count} anchors.")
            # The square root of the rank spreads out the few anchors that fit the data best.
            ranks = log_likelihood.cpu().nan_to_num(-torch.inf).argsort(descending=True).argsort()
            scores = ((ranks + 0.5) / count).sqrt()
            scores = (scores - scores.mean()) / scores.std()
        groups = (
            anchors.block
            if anchors.chains is None or anchors.chains.max() < FOLDS - 1
            else anchors.chains
        )
        kept = torch.arange(0, count, -(-count // most))
        held = (groups.cpu().unique(return_inverse=True)[1] % FOLDS == FOLDS - 1)[kept]
        if min(int(held.sum()), int((~held).sum())) < LEAST_ROWS:
            raise FlagtorchError(f"{count} draws are too few to train on. Use 1,000 or more.")
        self.train_index, self.held_index = kept[~held], kept[held]
        points = anchors.points.cpu()
        self.train_rows = Rows(points[self.train_index], scores[self.train_index])
        # A fixed shuffle, so that a validation batch is spread like a training one.
        order = torch.randperm(len(self.held_index), generator=torch.Generator().manual_seed(0))
        self.held_rows = Rows(points[self.held_index[order]], scores[self.held_index[order]])

    def _loader(self, rows: Rows, shuffle: bool) -> DataLoader[tuple[Tensor, Tensor]]:
        whole = len(rows) >= 4 * self.batch_size
        return DataLoader(
            rows, batch_size=self.batch_size, shuffle=shuffle, collate_fn=as_is, drop_last=whole
        )

    def train_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return self._loader(self.train_rows, shuffle=True)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return self._loader(self.held_rows, shuffle=False)
