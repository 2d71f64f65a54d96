"""The loss that keeps neighbours near."""

import torch
from torch import Tensor

NEAR = 4  # the number of neighbours, within a batch, that set each row's length scale


def _squared_distances(rows: Tensor) -> Tensor:
    norms = rows.square().sum(1)
    apart = torch.addmm(norms[:, None] + norms, rows, rows.T, alpha=-2).clamp(min=0)
    return apart + 1e12 * torch.eye(len(rows), device=rows.device)  # no row is its own neighbour


def neighbor_loss(original: Tensor, latent: Tensor) -> Tensor:
    """Return the cross-entropy between the rows' neighbour probabilities in the two spaces.

    The loss is like t-SNE's. The squared distance to a row's nearest neighbour is subtracted from
    its others, since in high dimension noise adds about the same amount to all of them.
    """
    if len(original) <= NEAR + 1:
        return latent.sum() * 0
    with torch.no_grad():
        apart = _squared_distances(original)
        near = apart.topk(NEAR + 1, largest=False).values
        scale = (near[:, -1:] - near[:, :1]).clamp(min=1e-9)
        wanted = (-(apart - near[:, :1]) / scale).clamp(min=-40).softmax(1).fill_diagonal_(0)
    found = (-2 * _squared_distances(latent).log1p()).log_softmax(1)
    return -(wanted * found).sum(1).mean()
