"""Pooled posteriors from samplers that share no code with flagtorch."""

from collections.abc import Callable

import torch
from torch import Tensor

import flagtorch


def laplace(log_density: Callable[[Tensor], Tensor], start: Tensor) -> tuple[Tensor, Tensor]:
    """The mode, and a factor of the inverse Hessian there. `log_density` takes [n, d]."""
    point = start.double().clone().requires_grad_()
    optimiser = torch.optim.LBFGS([point], max_iter=500, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = -log_density(point[None])[0]
        value.backward()
        return value

    optimiser.step(loss)
    hessian = torch.autograd.functional.hessian(lambda x: -log_density(x[None])[0], point.detach())
    return point.detach(), torch.linalg.cholesky(hessian.inverse())


def metropolis(
    log_density: Callable[[Tensor], Tensor],
    start: Tensor,
    draws: int,
    seed: int,
    thin: int = 3,
    chains: int = 500,
    guide: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """[chains, draws / chains, d] from a unimodal density.

    Independent Student-t proposals, with a random-walk step before each kept draw. Both are
    shaped during the warm-up and fixed after it. The first shape is that of `guide` at its mode,
    if the density's own has no curvature.
    """
    generator = torch.Generator().manual_seed(seed)
    mean, factor = laplace(guide or log_density, start)
    dim = len(mean)
    freedom = max(8, 2 * dim)

    def normal(columns: int) -> Tensor:
        return torch.randn(chains, columns, generator=generator).double()

    def log_proposal(x: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(factor, (x - mean).T, upper=False)
        return -(freedom + dim) / 2 * (white.square().sum(0) / freedom).log1p()

    def accept(x: Tensor, value: Tensor, new: Tensor, bonus: Tensor) -> tuple[Tensor, Tensor]:
        proposed = log_density(new)
        take = torch.rand(chains, generator=generator).log() < proposed - value + bonus
        return torch.where(take[:, None], new, x), torch.where(take, proposed, value)

    def run(x: Tensor, length: int) -> Tensor:
        value, kept = log_density(x), []
        for _ in range(length):
            for _ in range(thin):
                stretch = normal(freedom).square().mean(1, keepdim=True).rsqrt()
                new = mean + stretch * normal(dim) @ factor.T
                x, value = accept(x, value, new, log_proposal(x) - log_proposal(new))
            new = x + 2 / dim**0.5 * normal(dim) @ factor.T
            x, value = accept(x, value, new, torch.zeros(()))
            kept.append(x)
        return torch.stack(kept, 1)

    state = mean + normal(dim) @ factor.T
    for _ in range(3):
        warm = run(state, max(20, dim))
        state, seen = warm[:, -1], warm[:, warm.shape[1] // 4 :].flatten(0, 1)
        mean, factor = seen.mean(0), torch.linalg.cholesky(seen.T.cov().view(dim, dim))
    return run(state, max(draws // chains, 4))


def checked(chains: Tensor) -> Tensor:
    """The draws as one matrix, if the chains agree."""
    worst = float(flagtorch.nested_rhat(chains, groups=10).max())
    if not worst < 1.005:
        raise RuntimeError(f"The reference sampler did not converge: nested R-hat {worst:.4f}")
    return chains.flatten(0, 1)


def grid(
    log_density: Callable[[Tensor], Tensor], axes: list[Tensor], draws: int, seed: int
) -> Tensor:
    """Draws from a density tabulated on even axes, jittered within their cells."""
    generator = torch.Generator().manual_seed(seed)
    cells = torch.cartesian_prod(*axes).double().view(-1, len(axes))
    values = torch.cat([log_density(part) for part in cells.split(8192)])
    cumulative = values.nan_to_num(-torch.inf).softmax(0).cumsum(0)
    shares = torch.rand(draws, generator=generator, dtype=torch.float64) * cumulative[-1]
    jitter = torch.rand(draws, len(axes), generator=generator, dtype=torch.float64) - 0.5
    widths = torch.stack([axis[1] - axis[0] for axis in axes])
    return cells[torch.searchsorted(cumulative, shares)] + jitter * widths
