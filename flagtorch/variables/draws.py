"""A reservoir as a matrix in unconstrained space, in blocks of related draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.numerics import linalg, memory
from flagtorch.numerics.random import Random, locate
from flagtorch.numerics.repeatable import median
from flagtorch.numerics.sample import Sample

# Draws whose correlation matrix has a smaller eigenvalue lie on a plane, up to rounding.
COLLINEAR = 1e-10
CONSTANT = 1e-13  # a standard deviation, relative to the mean, that is only rounding
LEAST_DISTINCT = 5  # draws, however few the parameters: there must be some to split
# Blocks are many enough to be split in many ways, and few enough to outlast autocorrelation.
LEAST_BLOCKS, MOST_BLOCKS = 16, 256
BLOCK_DRAWS = 50  # between those bounds, a block has at least so many draws
BATCH_MEANS_DRAWS, BATCH_MEANS_BLOCKS = 200, 8  # fewer cannot show an autocorrelation


@dataclass(frozen=True)
class Draws(Sample):
    """A weighted sample in blocks, each of which holds related draws.

    Draws are related if they are neighbours in a chain, copies, or children of one anchor. Splits
    are made between blocks, so that a held-out draw has no near copy among the fitted ones.
    """

    block: Tensor
    blocks: int
    chains: Tensor | None = None
    log_density: Tensor | None = None  # as the draws' sampler wrote it
    rounded: bool = False  # whether some were rounded, and are spread over their intervals
    components: Tensor | None = None  # of a mixture, whose log densities are each one's own

    @classmethod
    def from_rows(
        cls,
        points: Tensor,
        weights: Tensor | None,
        chains: Tensor | None,
        labels: Sequence[str],
        log_density: Tensor | None = None,
        components: Tensor | None = None,
    ) -> "Draws":
        """Check the draws, divide them into blocks, and estimate their effective size.

        Within a chain, rows must come in order of time or lineage. `labels` name the columns.
        """
        index = torch.arange(len(points), device=points.device)
        index = index if chains is None else chains.argsort(stable=True)
        index = index if weights is None else index[weights[index] > 0]
        if len(index) < len(points) or (index.diff() < 0).any():
            points = points[index]
            weights, chains, log_density = (_at(v, index) for v in (weights, chains, log_density))
            components = _at(components, index)
        count, dim = points.shape
        weights = points.new_full((count,), 1 / count) if weights is None else weights
        first = _first_copies(points)
        merged = torch.zeros_like(weights).index_add_(0, first, weights)
        distinct = int((merged > 0).sum())
        if distinct < max(dim + 2, LEAST_DISTINCT):
            raise FlagtorchError(
                f"Too few draws: the reservoir has {distinct} distinct draw(s) for {dim} "
                "parameter(s). Use at least 1,000, and at least 100 for each parameter."
            )
        mean, covariance = linalg.moments(points, weights)
        _require_full_rank(mean, covariance, labels)
        multiple = max(1, count // (LEAST_BLOCKS * BLOCK_DRAWS))
        blocks = min(count, MOST_BLOCKS, LEAST_BLOCKS * multiple)
        draws = cls(
            points=points,
            weights=weights,
            effective=0.0,
            block=first * blocks // count,
            blocks=blocks,
            chains=chains,
            log_density=log_density,
            components=components,
        )
        limit = linalg.effective_count(merged)
        return replace(draws, effective=min(limit, draws._effective_size(mean, covariance.diag())))

    def _effective_size(self, mean: Tensor, variance: Tensor) -> float:
        """Estimate the effective size by batch means: 1 / mean(K var(s_k) / variance).

        The mean is over the columns, and s_k is the weighted sum of block k of K, about the mean.
        var(s_k) is half the mean square of successive differences (von Neumann, 1941), here taken
        from their median, which ignores the few places where separate runs or modes were joined.
        """
        if len(self) < BATCH_MEANS_DRAWS:
            return float(len(self))
        sums = self._block_sums(mean)
        sums = sums[torch.bincount(self.block, minlength=self.blocks) > 0]
        if len(sums) < BATCH_MEANS_BLOCKS:
            return float(len(self))
        spread = median(sums.diff(dim=0).square()) / (2 * linalg.CHI_SQUARE_MEDIAN) * len(sums)
        return float(1 / (spread / variance).mean().clamp(min=linalg.TINY))

    def _block_sums(self, mean: Tensor) -> Tensor:
        """Return each block's weighted sum of the draws about `mean`.

        Blocks are runs of rows, except that a copy belongs to the block of its first occurrence.
        """
        count, device = len(self), self.points.device
        if count <= linalg.chunk_rows(self.dim, device):
            terms = (self.points - mean) * self.weights[:, None]
            return terms.new_zeros(self.blocks, self.dim).index_add_(0, self.block, terms)
        strays = self.block != torch.arange(count, device=device) * self.blocks // count
        ends = [-(-block * count // self.blocks) for block in range(1, self.blocks)]
        runs = zip(
            self.points.tensor_split(ends),
            self.weights.masked_fill(strays, 0).tensor_split(ends),
            strict=True,
        )
        sums = torch.stack([weights @ (points - mean) for points, weights in runs])
        for index in strays.nonzero()[:, 0].split(linalg.chunk_rows(self.dim, device)):
            terms = (self.points[index] - mean) * self.weights[index, None]
            sums.index_add_(0, self.block[index], terms)
        return sums

    def where(self, mask: Tensor) -> "Draws":
        """Return the draws that `mask` selects. It may also be a tensor of row indices."""
        mask = mask.nonzero()[:, 0] if mask.dtype == torch.bool else mask
        weights = self.weights[mask]
        total = float(weights.sum())
        return Draws(
            points=self.points[mask],
            weights=weights / total,
            effective=max(self.effective * total, 1.0),
            block=self.block[mask],
            blocks=self.blocks,
            log_density=_at(self.log_density, mask),
            components=_at(self.components, mask),
        )

    def thinned(self, most: int) -> "Draws":
        """Return at most `most` draws, evenly spaced by weight."""
        return self if len(self) <= most else self.resampled(most)

    def resampled(self, most: int) -> "Draws":
        """Resample systematically on a fixed grid, which leaves out draws of little weight."""
        grid = (torch.arange(most, device=self.points.device, dtype=torch.float64) + 0.5) / most
        index, counts = locate(self.weights.cumsum(0), grid).unique_consecutive(return_counts=True)
        return Draws(
            points=self.points.index_select(0, index),
            weights=counts.double() / most,
            effective=min(self.effective, most),
            block=self.block[index],
            blocks=self.blocks,
            log_density=_at(self.log_density, index),
            components=_at(self.components, index),
        )

    def even_points(self, most: int) -> Tensor:
        """Return at most `most` points of equal weight. A heavy draw is repeated."""
        draws = self.resampled(count := min(most, len(self)))
        return draws.points.repeat_interleave((draws.weights * count).round().long(), 0)

    def widened(self, factor: float) -> "Draws":
        """Move every draw `factor` times as far from the mean."""
        mean = self.weights @ self.points
        return replace(self, points=(self.points - mean).mul_(factor).add_(mean), log_density=None)

    def halves(self, count: int, rng: Random) -> Tensor:
        """Return random masks, [count, blocks]. Each takes one block of every neighbouring pair."""
        index = torch.arange(self.blocks, device=rng.device)
        return rng.integers(2, count, (self.blocks + 1) // 2)[:, index // 2] == index % 2


def _at(values: Tensor | None, index: Tensor) -> Tensor | None:
    return None if values is None else values[index]


def _first_copies(points: Tensor) -> Tensor:
    """Return, for each row, the index of the first row that equals it."""
    # Odd multipliers, on bits that are folded first so that two changes of sign cannot cancel.
    odd = torch.arange(1, points.shape[1] + 1, device=points.device) * 6364136223846793005
    odd = (odd ^ (odd >> 31)) * 1442695040888963407 | 1

    def digest(rows: Tensor) -> Tensor:
        bits = rows.view(torch.long)
        return (bits >> 32).bitwise_xor_(bits).mul_(odd).sum(1)

    key = linalg.map_rows(digest, points.contiguous())
    # The keys' high bits sort equal rows together, each run from its first row on.
    bits = len(points).bit_length() + 1
    order = memory.stable_order((key >> bits) & (2 ** (63 - bits) - 1))
    ordered = key[order]
    copies = (ordered[1:] == ordered[:-1]).nonzero()[:, 0] + 1
    heads = torch.where(copies.diff(prepend=copies[:1] - 2) > 1, copies - 1, 0).cummax(0).values
    first = torch.arange(len(points), device=points.device)
    return first.index_copy_(0, order[copies], order[heads])


def _require_full_rank(mean: Tensor, covariance: Tensor, labels: Sequence[str]) -> None:
    def named(mask: Tensor) -> str:
        return listing(dict.fromkeys(labels[i] for i in mask.nonzero()[:, 0].tolist()))

    deviation = covariance.diag().sqrt()
    remedy = "Leave it out with Reservoir.select, and fix or compute it in the model."
    if not deviation.isfinite().all():
        raise FlagtorchError(f"The draws of {named(~deviation.isfinite())} overflow. Rescale them.")
    if (constant := deviation <= CONSTANT * mean.abs()).any():
        raise FlagtorchError(
            f"{named(constant)} is constant over the draws, wholly or in one element. {remedy}"
        )
    values, vectors = torch.linalg.eigh(covariance / deviation / deviation[:, None])
    if values[0] < COLLINEAR:
        raise FlagtorchError(
            f"The draws of {named(vectors[:, 0].abs() > 0.1 * vectors[:, 0].abs().max())} are "
            f"collinear: one element is a linear function of the others. {remedy}"
        )
