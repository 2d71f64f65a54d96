"""Convergence measures. Chains are arrays of shape [chains, draws, parameters]."""

import math
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.numerics import linalg

MANY_CHAINS = 64  # from here on, the spread of their means is steady enough to go by
GROUPS = 16  # of chains, for the nested R-hat of a run
LEAST_SPLIT_LENGTH = 4  # each half of a chain needs two draws for a variance
LEAST_AUTOCORRELATION_TIME = 0.1  # caps what antithetic chains are said to be worth


def _as_chains(chains: Any, least: int = 1, length: int = 2) -> Tensor:
    values = torch.as_tensor(chains, dtype=torch.float64)
    if values.ndim < 2 or values.shape[0] < least or values.shape[1] < length:
        raise FlagtorchError(
            f"Expected [chains, draws, parameters] with at least {least} chain(s) of {length} "
            f"draws, but got shape {tuple(values.shape)}."
        )
    return values.reshape(*values.shape[:2], -1)


def rhat(chains: Any) -> Tensor:
    """Split R-hat of each parameter: sqrt(pooled variance / within-chain variance)."""
    values = _as_chains(chains, length=LEAST_SPLIT_LENGTH)
    half = values.shape[1] // 2
    values = torch.cat([values[:, :half], values[:, -half:]])
    return ((half - 1) / half + values.mean(1).var(0) / values.var(1).mean(0)).sqrt()


def nested_rhat(chains: Any, groups: int = 16) -> Tensor:
    """R-hat for many short chains, over groups of neighbouring chains (with common starts)."""
    values = _as_chains(chains, least=2)
    return _nested_rhat(values.mean(1), values.var(1), groups)


def _nested_rhat(means: Tensor, variances: Tensor, groups: int) -> Tensor:
    groups = min(groups, len(means))
    size = len(means) // groups
    means = means[: groups * size].view(groups, size, -1)
    within = variances.mean(0) + (means.var(1).mean(0) if size > 1 else 0)
    return (1 + means.mean(1).var(0) / within).sqrt()


def mpsrf(chains: Any) -> float:
    """The multivariate potential scale reduction factor, on R-hat's scale (a square root)."""
    values = _as_chains(chains, least=2)
    count, length, _ = values.shape
    within = sum(linalg.moments(chain)[1] for chain in values) / count * length / (length - 1)
    between = linalg.moments(values.mean(1))[1] * count / (count - 1)
    inverse = linalg.invert_lower(linalg.cholesky(torch.as_tensor(within)))
    largest = float(torch.linalg.eigvalsh(inverse @ between @ inverse.T)[-1])
    return math.sqrt((length - 1) / length + (count + 1) / count * largest)


def _autocovariance(values: Tensor) -> Tensor:
    length = values.shape[1]
    spectrum = torch.fft.rfft(values - values.mean(1, keepdim=True), 2 * length, dim=1)
    return torch.fft.irfft(spectrum.abs().square(), dim=1)[:, :length].mean(0) / length


def autocorrelation(chains: Any) -> Tensor:
    """[lags, parameters], averaged over the chains."""
    covariance = _autocovariance(_as_chains(chains))
    return covariance / covariance[0]


def effective_size(chains: Any) -> Tensor:
    """Each parameter's effective size over M chains of N draws: M N / (2 sum_k P_k - 1).

    P_k = r_2k + r_2k+1, where r_t is the autocorrelation at lag t, with the variance between the
    chains counted in. The P_k are cut off at zero and made to fall, which is the initial monotone
    sequence of Geyer ("Practical Markov Chain Monte Carlo", 1992).
    """
    values = _as_chains(chains)
    count, length, _ = values.shape
    sizes = []
    for column in values.unbind(2):
        covariance = _autocovariance(column)
        between = column.mean(1).var() if count > 1 else 0.0
        correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / (
            covariance[0] + between
        )
        correlation[0] = 1
        pairs = correlation[: length // 2 * 2].view(-1, 2).sum(1).clamp(min=0).cummin(0).values
        sizes.append(count * length / (2 * pairs.sum() - 1).clamp(min=LEAST_AUTOCORRELATION_TIME))
    return torch.stack(sizes)


def many_chain_summary(chains: Tensor) -> tuple[float, float]:
    """The least effective size and the largest nested R-hat of a run.

    With M chains, and M large, the effective size is M var(draws) / var(chain means). That
    counts correlation at every lag.
    """
    count, length, _ = chains.shape
    if count < MANY_CHAINS:
        sizes = effective_size(chains).nan_to_num(1.0)
        worst = rhat(chains).nan_to_num(math.inf).max() if length >= LEAST_SPLIT_LENGTH else 1.0
        return min(float(sizes.min()), count * length), float(worst)
    means = chains.mean(1)
    parts = zip(chains.split(256), means.split(256), strict=True)
    variances = torch.cat([(part - mean[:, None]).square_().mean(1) for part, mean in parts])
    between = means.var(0)
    sizes = (count * (variances.mean(0) + between) / between).nan_to_num(1.0)
    worst = _nested_rhat(means, variances, GROUPS).nan_to_num(math.inf).max()
    return min(float(sizes.min()), count * length), float(worst)
