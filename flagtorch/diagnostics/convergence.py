"""Convergence measures. Chains are arrays of shape [chains, draws, parameters]."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, require_count
from flagtorch.numerics import linalg, memory

MANY_CHAINS = 64  # with so many, the variance of their means is estimated well enough to use
AGREED = 1.02  # the R-hat up to which chains are taken to agree
GROUPS = 16  # of chains, for the nested R-hat of a run
LEAST_SPLIT_LENGTH = 4  # each half of a chain needs two draws for a variance
FFT_ELEMENTS = 2**20  # at a time
FROZEN = 0.1  # chains whose own variance is under this share of the total have hardly moved


def _as_chains(chains: Any, least: int = 1, length: int = 2) -> Tensor:
    values = torch.as_tensor(chains, dtype=torch.float64)
    if values.ndim < 2 or values.shape[0] < least or values.shape[1] < length:
        raise FlagtorchError(
            f"Expected [chains, draws, parameters] with at least {least} chain(s) of {length} "
            f"draws, but got shape {tuple(values.shape)}."
        )
    return values.reshape(*values.shape[:2], -1)


def _halved(values: Tensor) -> Tensor:
    if values.shape[1] < LEAST_SPLIT_LENGTH:
        return values
    half = values.shape[1] // 2
    return torch.cat([values[:, :half], values[:, -half:]])


def _rhat_of(halves: Tensor) -> Tensor:
    length = halves.shape[1]
    return ((length - 1) / length + halves.mean(1).var(0) / halves.var(1).mean(0)).sqrt()


class Ranked:
    """Stan's rank-based diagnostics for one set of chains, which share one sort of the draws."""

    def __init__(self, values: Tensor) -> None:
        self.values, self.halves = values, _halved(values)
        self.ordered, self.order = memory.sorted_rows(self.halves.flatten(0, 1).T)

    @cached_property
    def scores(self) -> Tensor:
        """The normal quantile of each draw's rank among all chains. Ties share their mean rank."""
        ordered, count = self.ordered, self.ordered.shape[1]
        places = torch.arange(1, 2 * count, device=ordered.device, dtype=ordered.dtype)
        table = torch.special.ndtri(((places + 1) / 2 - 3 / 8) / (count + 1 / 4))
        places = torch.arange(count, device=ordered.device)
        new = torch.nn.functional.pad(ordered[:, 1:] != ordered[:, :-1], (1, 1), value=True)
        first = (places * new[:, :-1]).cummax(1).values
        last = places.where(new[:, 1:], count).flip(1).cummin(1).values.flip(1)
        scores = torch.empty_like(ordered).scatter_(1, self.order, table[first + last])
        scores = scores.where(ordered.isfinite().all(1, keepdim=True), math.nan)
        return scores.T.reshape(self.halves.shape)

    def _quantile(self, level: float) -> Tensor:
        whole = self.halves.numel() == self.values.numel()  # or the middle draws were left out
        ordered = self.ordered.T if whole else self.values.flatten(0, 1).sort(0).values
        place = level * (len(ordered) - 1)
        return ordered[int(place)].lerp(ordered[math.ceil(place)], place % 1)

    def rhat(self) -> Tensor:
        folded = Ranked((self.values - self._quantile(0.5)).abs())
        return torch.fmax(_rhat_of(self.scores), _rhat_of(folded.scores))

    def bulk_size(self) -> Tensor:
        return unsplit_size(self.scores)

    def tail_size(self) -> Tensor:
        below = ((self.halves <= self._quantile(level)).double() for level in (0.05, 0.95))
        return torch.fmin(*map(unsplit_size, below))


def plain_rhat(values: Tensor) -> Tensor:
    """Return the split R-hat without ranks: sqrt(pooled variance / within-chain variance)."""
    return _rhat_of(_halved(values))


def rhat(chains: Any) -> Tensor:
    """Return each parameter's rank-normalised split R-hat, as Stan gives it.

    It is the greater of two split R-hats: that of the rank-normalised draws, and that of their
    rank-normalised distances from the median (Vehtari and others, "Rank-Normalization, Folding, and
    Localization", 2021).

    Args:
        chains: An array of shape `[chains, draws, parameters]`, or `[chains, draws]` for one
            parameter. Each chain needs at least 4 draws.

    Returns:
        A tensor of shape `[parameters]`.
    """
    return Ranked(_as_chains(chains, length=LEAST_SPLIT_LENGTH)).rhat()


def nested_rhat(chains: Any, groups: int = 16) -> Tensor:
    """Return each parameter's nested R-hat, which suits many short chains.

    It compares groups of chains, and is `sqrt(1 + B / W)`. Here `B` is the variance of the groups'
    means, and `W` is the mean variance within a group, both within and between its chains.

    Args:
        chains: An array of shape `[chains, draws, parameters]`, or `[chains, draws]` for one
            parameter. There must be at least 2 chains.
        groups: Into how many equal groups of consecutive chains to divide them, at least 2. The
            chains of a group should have a common start. With fewer chains than this, each is a
            group.

    Returns:
        A tensor of shape `[parameters]`.
    """
    require_count("groups", groups, least=2)
    values = _as_chains(chains, least=2)
    return _nested_rhat(values.mean(1), values.var(1), groups)


def _nested_rhat(means: Tensor, variances: Tensor, groups: int) -> Tensor:
    groups = min(groups, len(means))
    size = len(means) // groups
    means = means[: groups * size].view(groups, size, -1)
    within = variances.mean(0) + (means.var(1).mean(0) if size > 1 else 0)
    return (1 + means.mean(1).var(0) / within).sqrt()


def mpsrf(chains: Any) -> float:
    """Return the multivariate potential scale reduction factor, as a square root like R-hat.

    For `m` chains of `n` draws it is `sqrt((n - 1) / n + (m + 1) / m * e)`. Here `e` is the largest
    eigenvalue of `W^-1 B`, `W` is the mean covariance within a chain, and `B` is the covariance of
    the chains' means.

    Args:
        chains: An array of shape `[chains, draws, parameters]`, or `[chains, draws]` for one
            parameter. There must be at least 2 chains.
    """
    values = _as_chains(chains, least=2)
    count, length, _ = values.shape
    within = sum(linalg.moments(chain)[1] for chain in values) / count * length / (length - 1)
    between = linalg.moments(values.mean(1))[1] * count / (count - 1)
    inverse = linalg.invert_lower(linalg.cholesky(torch.as_tensor(within)))
    largest = float(torch.linalg.eigvalsh(inverse @ between @ inverse.T)[-1])
    return math.sqrt((length - 1) / length + (count + 1) / count * largest)


def _autocovariance(values: Tensor) -> Tensor:
    length = values.shape[1]
    spectrum = torch.fft.rfft((values - values.mean(1, keepdim=True)).mT, 2 * length)
    power = (spectrum * spectrum.conj()).mean(0)
    return torch.fft.irfft(power)[:, :length].T / length


def autocorrelation(chains: Any) -> Tensor:
    """Return each parameter's autocorrelation at every lag, over all the chains.

    Each chain's autocovariance is taken about its own mean. These are averaged over the chains, and
    divided by the average at lag 0.

    Args:
        chains: An array of shape `[chains, draws, parameters]`, or `[chains, draws]` for one
            parameter.

    Returns:
        A tensor of shape `[lags, parameters]`, for the lags from 0 to one less than a chain's
            length.
    """
    covariance = _autocovariance(_as_chains(chains))
    return covariance / covariance[0]


def unsplit_size(values: Tensor) -> Tensor:
    """Return each parameter's effective size over M chains of N draws: M N / (2 sum_k P_k - 1).

    P_k = r_2k + r_2k+1, where r_t is the autocorrelation at lag t, with the variance between the
    chains counted in. The P_k are cut off at zero and made to fall, which is the initial monotone
    sequence of Geyer ("Practical Markov Chain Monte Carlo", 1992). As in Stan, the next even lag
    counts half.
    """
    count, length, _ = values.shape
    sizes = []
    for part in values.split(max(1, FFT_ELEMENTS // (count * length)), 2):
        covariance = _autocovariance(part)
        between = part.mean(1).var(0) if count > 1 else 0.0
        correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / (
            covariance[0] + between
        )
        correlation[0] = 1
        pairs = correlation[: max((length - 1) // 2, 1) * 2].unflatten(0, (-1, 2)).sum(1)
        kept = (pairs[:-1] > 0).cumprod(0)
        end = kept.sum(0, keepdim=True)
        even = correlation.gather(0, 2 * end)
        even = even.where(pairs.gather(0, end) >= 0, even.clamp(min=0))[0]
        time = 2 * (pairs[:-1].cummin(0).values * kept).sum(0) - 1 + even
        sizes.append(count * length / time.clamp(min=1 / math.log10(count * length)))
    return torch.cat(sizes)


def effective_size(chains: Any, kind: str = "bulk") -> Tensor:
    """Return each parameter's effective sample size over all the chains, as Stan gives it.

    Each chain is first split in half.

    Args:
        chains: An array of shape `[chains, draws, parameters]`, or `[chains, draws]` for one
            parameter.
        kind: Which size to give. "bulk" is that of the rank-normalised draws, "tail" is the lesser
            of those of the 5% and 95% quantiles, and "mean" is that of the mean.

    Returns:
        A tensor of shape `[parameters]`.
    """
    values = _as_chains(chains)
    if kind == "mean":
        return unsplit_size(_halved(values))
    if kind not in ("bulk", "tail"):
        raise FlagtorchError(f"kind must be 'bulk', 'tail' or 'mean', not {kind!r}.")
    return Ranked(values).bulk_size() if kind == "bulk" else Ranked(values).tail_size()


def many_chain_summary(chains: Tensor, ranks: bool = True) -> tuple[float, float]:
    """Return the least effective size and the largest nested R-hat of a run.

    With M chains, and M large, the effective size is M var(draws) / var(chain means). That counts
    correlation at every lag. Chains that hardly move would pass both, so they get the plain R-hat
    of single chains. Fewer than `MANY_CHAINS` get `unsplit_size` and, with `ranks`, `rhat`.
    """
    count, length, _ = chains.shape
    if count < MANY_CHAINS:
        sizes = unsplit_size(chains).nan_to_num(1.0)
        ranks = ranks and length >= LEAST_SPLIT_LENGTH
        worst = rhat(chains).nan_to_num(math.inf).max() if ranks else 1.0
        return min(float(sizes.min()), count * length), float(worst)
    means = chains.mean(1)
    parts = zip(chains.split(256), means.split(256), strict=True)
    variances = torch.cat([(part - mean[:, None]).square_().mean(1) for part, mean in parts])
    between, within = means.var(0), variances.mean(0)
    sizes = (count * (within + between) / between).nan_to_num(1.0)
    covered = within / (within + between) * length / (length - 1)
    rhats = _nested_rhat(means, variances, GROUPS).where(covered > FROZEN, covered.rsqrt())
    return min(float(sizes.min()), count * length), float(rhats.nan_to_num(math.inf).max())
