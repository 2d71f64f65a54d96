"""Random numbers from a private generator, so that torch's global state stays as it was."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from flagtorch.numerics.linalg import LEAST_EXPONENT

SOBOL_BITS = 24  # what single precision holds
MOST_SOBOL_DIM = 2000  # beyond it the points are no more even than random ones, and cost memory


@lru_cache(maxsize=8)
def _sobol(count: int, dim: int, device: torch.device) -> Tensor:
    points = torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64)
    return (points * 2**SOBOL_BITS).to(device, torch.int32)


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

    def spread(self, count: int, dim: int) -> tuple[Tensor, Tensor]:
        """Draw a uniform number and `dim` normal ones for each chain, stratified over the chains.

        Each chain on its own sees independent draws, so it stays an exact Markov chain; averages
        over chains are less noisy.
        """
        order = self.permutation(count)
        uniform, noise = self.ascending(count, dim)
        return uniform[order], noise.index_select(0, order)

    def ascending(self, count: int, dim: int) -> tuple[Tensor, Tensor]:
        """Return `spread`'s numbers unshuffled: a shifted grid, and randomised Sobol points."""
        uniform = self._shifted_grid(count)
        if not 0 < dim < MOST_SOBOL_DIM:
            return uniform, self.normal(count, dim)
        points = _sobol(count, dim, self.device) ^ self.integers(2**SOBOL_BITS, dim).int()
        signed = points.float().add_(0.5 - 2 ** (SOBOL_BITS - 1)).mul_(2.0 ** (1 - SOBOL_BITS))
        return uniform, signed.erfinv_().mul_(2**0.5).double()

    def categorical(self, logits: Tensor) -> Tensor:
        """Sample one column index for each row of unnormalised log probabilities."""
        cumulative = (
            (logits - logits.amax(1, keepdim=True)).clamp_(min=LEAST_EXPONENT).exp_().cumsum_(1)
        )
        index = torch.searchsorted(cumulative, self.uniform(len(logits), 1) * cumulative[:, -1:])[
            :, 0
        ]
        return index.clamp_(max=logits.shape[1] - 1)

    def resample(self, weights: Tensor, count: int) -> Tensor:
        """Return indices by systematic resampling. They ascend, so related draws stay adjacent."""
        return locate(weights.cumsum(0), self._shifted_grid(count))

    def _shifted_grid(self, count: int) -> Tensor:
        return (torch.arange(count, device=self.device) + self.uniform(1)) / count


def locate(cumulative: Tensor, fractions: Tensor) -> Tensor:
    """Return the first index at which `cumulative` exceeds each fraction of its total."""
    index = torch.searchsorted(cumulative, fractions * cumulative[-1], right=True)
    return index.clamp_(max=len(cumulative) - 1)


@dataclass(frozen=True)
class AliasTable:
    """Walker's alias method, which samples a weighted index in constant time."""

    keep: Tensor
    alias: Tensor

    @classmethod
    def build(cls, weights: Tensor) -> "AliasTable":
        """Pair light and heavy entries in one sweep over their running deficit and surplus."""
        keep = weights * (len(weights) / weights.sum())
        alias = torch.arange(len(weights), device=weights.device)
        least, most = keep.aminmax()
        if not least < 1 < most:
            return cls(keep.fill_(1), alias)
        light, heavy = alias[keep < 1], alias[keep > 1]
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
