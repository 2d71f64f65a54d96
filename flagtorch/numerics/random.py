"""Random numbers from a private generator, so that torch's global state stays as it was."""

from dataclasses import dataclass

import torch
from torch import Tensor


class Random:
    """A seeded source of float64 tensors on one device."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        meta = self.device.type == "meta"
        self.generator = None if meta else torch.Generator(self.device).manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        # Single precision is drawn several times faster, and its grid is far below any MC error.
        noise = torch.randn(
            shape, generator=self.generator, device=self.device, dtype=torch.float32
        )
        return noise.double()

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=torch.float64)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self.generator, device=self.device)

    def permutation(self, size: int) -> Tensor:
        return torch.randperm(size, generator=self.generator, device=self.device)

    def seed(self) -> int:
        return int(self.integers(2**31 - 1, 1))

    def categorical(self, logits: Tensor) -> Tensor:
        """One column index for each row of unnormalised log probabilities."""
        cumulative = logits.softmax(1).cumsum(1)
        index = (cumulative < self.uniform(len(logits), 1)).sum(1)
        return index.clamp_(max=logits.shape[1] - 1)

    def choice(self, weights: Tensor, count: int) -> Tensor:
        """Independent indices in proportion to `weights`."""
        return locate(weights.cumsum(0), self.uniform(count))

    def resample(self, weights: Tensor, count: int) -> Tensor:
        """Systematic resampling. The indices ascend, so relatives stay side by side."""
        grid = (torch.arange(count, device=self.device) + self.uniform(1)) / count
        return locate(weights.cumsum(0), grid)


def locate(cumulative: Tensor, shares: Tensor) -> Tensor:
    """The index at which each share of the total is passed."""
    index = torch.searchsorted(cumulative, shares * cumulative[-1], right=True)
    return index.clamp_(max=len(cumulative) - 1)


@dataclass(frozen=True)
class AliasTable:
    """Walker's alias method: a weighted index at a cost that is free of the table's size."""

    keep: Tensor
    alias: Tensor

    @classmethod
    def build(cls, weights: Tensor) -> "AliasTable":
        """Pair light and heavy entries in one sweep over their running deficit and surplus."""
        keep = weights * (len(weights) / weights.sum())
        alias = torch.arange(len(weights), device=weights.device)
        light, heavy = alias[keep < 1], alias[keep > 1]
        if len(light) == 0 or len(heavy) == 0:
            return cls(torch.ones_like(keep), alias)
        deficit = torch.cat([keep.new_zeros(1), (1 - keep[light]).cumsum(0)])
        surplus = (keep[heavy] - 1).cumsum(0)
        donor = torch.searchsorted(surplus, deficit[:-1], right=True).clamp(max=len(heavy) - 1)
        alias[light] = heavy[donor]
        spent = deficit[torch.searchsorted(deficit, surplus).clamp(max=len(light))]
        keep[heavy] = (1 - (spent - surplus)).clamp(0, 1)
        alias[heavy[:-1]] = heavy[1:]
        return cls(keep, alias)

    def sample(self, count: int, rng: Random) -> Tensor:
        index = rng.integers(len(self.keep), count)
        return torch.where(rng.uniform(count) < self.keep[index], index, self.alias[index])
