"""An autoencoder whose latent space holds the anchor graph."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from flagtorch import container, files, runtime
from flagtorch.errors import FlagtorchError, notice, require_count, require_positive
from flagtorch.graph.knn import Anchors
from flagtorch.numerics import linalg
from flagtorch.reservoir import Reservoir

from .data import ReservoirDataModule, anchors_of
from .losses import neighbor_loss
from .training import train_quietly

FORMAT_VERSION = 1
DIVERGED_LOSS = 1e4  # on scaled draws, an untrained network's is near 10
SCORE_WEIGHT = 3  # of the likelihood score's loss, against the mean reconstruction loss


def _network(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    layers = nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()
    return nn.Sequential(*layers, nn.Linear(hidden, outputs)).float()


class Autoencoder(lightning.LightningModule):
    """An embedding for `KnnGraph` that a neural network learns from the draws.

    Its loss is the reconstruction error, plus a term that keeps neighbouring draws near in the
    latent space. It shapes the graph only, so it cannot change the posterior.

    A new one trains itself inside `update`, at each stage from the weights of the last. One that
    was loaded, or trained by `train_on` or your own `Trainer`, is used as it is.

    Args:
        latent_dim: The dimension of the latent space.
        max_epochs: The most epochs of its own training, which stops sooner once the held-out loss
            no longer falls. Your own `Trainer` ignores this.
        hidden: The width of the two hidden layers, in both the encoder and the decoder.
        learning_rate: The learning rate of the Adam optimiser.
        use_likelihood: Whether it also learns from the holder's log likelihood at each draw, which
            it can do inside `update`. The weights then reveal something of the holder's data, and
            must stay with the holder.
        retrain: Whether `update` trains it further although it has been trained already.
    """

    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        latent_dim: int,
        max_epochs: int = 40,
        hidden: int = 128,
        learning_rate: float = 3e-3,
        use_likelihood: bool = False,
        retrain: bool = False,
    ) -> None:
        super().__init__()
        require_count("latent_dim", latent_dim)
        require_count("max_epochs", max_epochs, least=0)
        require_count("hidden", hidden)
        require_positive("learning_rate", learning_rate)
        self.save_hyperparameters()
        self.latent_dim, self.max_epochs, self.hidden = latent_dim, max_epochs, hidden
        self.learning_rate, self.use_likelihood = learning_rate, use_likelihood
        self.retrain, self.trained, self.private = retrain, False, False
        self.variables: dict[str, int] = {}  # each one's unconstrained size

    def _build(self, variables: Mapping[str, int]) -> None:
        self.variables, dim = dict(variables), sum(variables.values())
        self.encoder = _network(dim, self.hidden, self.latent_dim)
        self.decoder = _network(self.latent_dim, self.hidden, dim + 1)  # the last is the score
        self.register_buffer("mean", torch.zeros(dim, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(dim, dtype=torch.float64))

    def _order(self, labels: Sequence[str]) -> list[int]:
        """Return the indices that put the columns of `labels` in the network's order."""
        if dict(Counter(labels)) != self.variables:
            raise FlagtorchError(
                f"The autoencoder was trained on the variables {self.variables} (with their "
                f"sizes), and this reservoir has {dict(Counter(labels))}. Train a new one."
            )
        names = list(self.variables)
        return sorted(range(len(labels)), key=lambda column: names.index(labels[column]))

    def _adapt(self, data: ReservoirDataModule) -> None:
        """Standardise the input: centre it, and give each variable one scale for all elements.

        Whitening, or a scale for each element, would blow the noise about a thin manifold up to
        the size of the manifold.
        """
        if not self.variables:
            self._build(data.variables)
        labels = [name for name, size in data.variables.items() for _ in range(size)]
        self.columns = self._order(labels)
        points = data.train_rows.points[:, self.columns]
        parts = points.var(0).split(list(self.variables.values()))
        self.mean.copy_(points.mean(0))
        self.scale.copy_(torch.cat([part.mean().sqrt().expand(len(part)) for part in parts]))
        self.scored = data.has_likelihood
        self.private |= data.has_likelihood

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ReservoirDataModule):
            raise FlagtorchError("Train with trainer.fit(autoencoder, ReservoirDataModule(r)).")
        self._adapt(data)

    def _scaled(self, points: Tensor) -> Tensor:
        return ((points.to(self.mean) - self.mean) / self.scale).to(self.dtype)

    def forward(self, points: Tensor) -> Tensor:
        """Map unconstrained draws to their latent points. For a reservoir, use `embed`.

        Args:
            points: A tensor of shape `[draws, parameters]`, with the variables in the order of the
                first training.

        Returns:
            A tensor of shape `[draws, latent_dim]`.
        """
        if not self.variables or points.shape[-1] != len(self.mean):
            raise FlagtorchError(
                f"The autoencoder is built for {sum(self.variables.values())} columns, not "
                f"{points.shape[-1]}. Call train_on with this reservoir first."
            )
        return self.encoder(self._scaled(points))

    def decode(self, latent: Tensor) -> Tensor:
        """Map latent points back to the unconstrained parameters that they stand for.

        Args:
            latent: A tensor of shape `[draws, latent_dim]`.

        Returns:
            A tensor of shape `[draws, parameters]`.
        """
        return self.decoder(latent)[..., :-1] * self.scale + self.mean

    def _loss(self, batch: tuple[Tensor, Tensor], name: str) -> Tensor:
        points, scores = self._scaled(batch[0][:, self.columns]), batch[1].to(self.dtype)
        latent = self.encoder(points)
        decoded = self.decoder(latent)
        loss = (decoded[:, :-1] - points).square().mean()
        if self.scored:
            loss = loss + SCORE_WEIGHT * (decoded[:, -1] - scores).square().mean()
            # The score counts for as much as all the other directions together.
            points = torch.cat([points, scores[:, None] * points.shape[1] ** 0.5], 1)
        loss = loss + neighbor_loss(points, latent)
        if not loss < DIVERGED_LOSS:
            self.trained = False
            raise FlagtorchError(
                f"The autoencoder's training diverged (loss {float(loss.detach()):.3g}). Make a "
                "new one with a lower learning_rate."
            )
        self.log(name, loss, batch_size=len(points), sync_dist=name == "val_loss")
        return loss

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        return self._loss(batch, "train_loss")

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        return self._loss(batch, "val_loss")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate)

    def on_fit_end(self) -> None:
        self.trained = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["flagtorch"] = {"variables": self.variables, "private": self.private}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not self.variables:
            self._build(checkpoint["flagtorch"]["variables"])
        self.trained, self.private = True, self.private or checkpoint["flagtorch"]["private"]

    def train_on(self, source: Reservoir | Anchors, seed: int | None = None) -> "Autoencoder":
        """Train on a reservoir's draws, from the present weights if there are any.

        It writes no logs and no checkpoints.

        Args:
            source: The reservoir to learn from, or the anchors that `update` gives an embedding.
            seed: The same seed gives the same weights. The default is a fresh random seed.

        Returns:
            The autoencoder itself.
        """
        anchors = anchors_of(source) if isinstance(source, Reservoir) else source
        if self.use_likelihood and anchors.log_likelihood is None:
            raise FlagtorchError("use_likelihood needs a holder's data: pass this to update.")
        scores = (
            anchors.log_likelihood() if self.use_likelihood and anchors.log_likelihood else None
        )
        device = anchors.points.device
        with runtime.isolated(runtime.resolve_seed(seed), -1, device):
            data = ReservoirDataModule(anchors, log_likelihood=scores)
            self._adapt(data)
            if self.max_epochs:
                train_quietly(self, data, self.max_epochs, device)
        return self

    def embed_anchors(self, anchors: Anchors) -> Tensor:
        if self.retrain or not self.trained:
            self.train_on(anchors, seed=int(torch.randint(2**31, ())))
            self.retrain = True
        columns = self._order(anchors.labels)
        self.to(anchors.points.device)
        with torch.no_grad():
            return linalg.map_rows(lambda part: self(part[:, columns]), anchors.points)

    def embed(self, reservoir: Reservoir) -> Tensor:
        """Return the latent points of a reservoir's draws. With no weights yet, it trains first.

        Args:
            reservoir: Draws of the variables that the autoencoder was trained on.

        Returns:
            A tensor of shape `[draws, latent_dim]`, ordered chain by chain. Draws of weight 0 are
                left out.
        """
        anchors = anchors_of(reservoir)
        if not self.variables:
            self.train_on(anchors)
        with torch.no_grad():
            return self(anchors.points[:, self._order(anchors.labels)])

    def save(self, path: files.PathLike) -> None:
        """Write the weights and the options to one safetensors file.

        It gives a notice if the weights were learned from a holder's likelihood.

        Args:
            path: The file to write.
        """
        if not self.variables:
            raise FlagtorchError("The autoencoder has no weights yet. Call train_on first.")
        if self.private:
            notice(f"{path} is learned from this holder's likelihood. Do not send it on.")
        record = {
            "options": dict(self.hparams),
            "variables": list(self.variables.items()),
            "private": self.private,
        }
        files.write_bytes(
            path, container.pack("autoencoder", FORMAT_VERSION, record, self.state_dict())
        )

    @classmethod
    def load(cls, path: files.PathLike, retrain: bool = False) -> "Autoencoder":
        """Read an autoencoder that `save` wrote.

        Args:
            path: The file to read.
            retrain: Whether `update` trains it further. Otherwise it is used as it is.
        """
        record, tensors = container.unpack(
            files.read_bytes(path), "autoencoder", FORMAT_VERSION, path
        )
        try:
            module = cls(**record["options"] | {"retrain": retrain})
            with torch.device("meta"):  # sizes in a file must not decide what is allocated
                module._build(dict(record["variables"]))
            module.load_state_dict(tensors, assign=True)
            module.trained, module.private = True, bool(record["private"])
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise FlagtorchError(f"{path} is not a valid autoencoder ({error}).") from None
        return module
