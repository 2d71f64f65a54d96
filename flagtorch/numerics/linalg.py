"""Weighted moments and small factorisations, in float64 and in bounded memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from flagtorch.numerics import devices, memory

CHUNK_ELEMENTS = 2**19  # 4 MB of float64, which stays in a processor's cache
GPU_CHUNK_ELEMENTS = 2**24  # enough to keep a GPU busy
LEAST_CHUNK_ROWS = 256  # with fewer, Python's overhead sets the pace
CHI_SQUARE_MEDIAN = 0.455  # of a squared standard normal
TINY = 1e-300  # a floor that keeps a divisor or a logarithm's argument above zero
LEAST_EXPONENT = -60  # a floor for exp's argument; less is negligible, and risks slow denormals
JITTERS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)  # relative; more would distort a covariance
GROUP_WORK = 8000  # the multiplications from which a group is worth its own matrix product


def chunk_rows(width: int, device: torch.device | None = None) -> int:
    """Return how many rows of that width fit the cache, or keep a GPU busy."""
    on_cpu = device is None or devices.on_host(device)
    return max(
        LEAST_CHUNK_ROWS, (CHUNK_ELEMENTS if on_cpu else GPU_CHUNK_ELEMENTS) // max(width, 1)
    )


def map_rows(fn: Callable[[Tensor], Tensor], rows: Tensor, width: int = 0) -> Tensor:
    """Apply `fn` in chunks that fit the cache; `width` is the size a row takes inside `fn`."""
    if rows.requires_grad:
        return fn(rows)
    return map_chunks(fn, rows, chunk_rows(width or rows.shape[1], rows.device))


def map_chunks(fn: Callable[[Tensor], Tensor], rows: Tensor, size: int) -> Tensor:
    """Apply `fn` to `size` rows at a time, and write the results into one array."""
    if len(rows) <= size:
        return fn(rows)
    first = fn(rows[:size])
    result = memory.empty(first, len(rows), *first.shape[1:])
    result[:size] = first
    for start in range(size, len(rows), size):
        result[start : start + size] = fn(rows[start : start + size])
    return result


def with_gradient(fn: Callable[[Tensor], Tensor], rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values of `fn`, one for each row, and their gradients by autograd."""

    def both(part: Tensor) -> Tensor:
        with torch.enable_grad():
            values = fn(part := part.detach().requires_grad_())
            slope = torch.autograd.grad(values.sum() + 0 * part.sum(), part)[0]
        return torch.cat([values.detach()[:, None], slope], 1)

    result = map_rows(both, rows)
    return result[:, 0], result[:, 1:]


def gradient_of(fn: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    return with_gradient(fn, rows)[1]


def moments(points: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the weighted mean and covariance, with the total weight as the divisor."""
    weights = points.new_ones(len(points)) if weights is None else weights
    weights = weights / weights.sum()
    mean = weights @ points
    covariance = points.new_zeros(len(mean), len(mean))
    size = chunk_rows(len(mean), points.device)
    for part, weight in zip(points.split(size), weights.split(size), strict=True):
        centred = part - mean
        covariance.addmm_((centred * weight[:, None]).T, centred)
    return mean, covariance


def eye_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def cholesky(covariance: Tensor) -> Tensor:
    """Return the lower Cholesky factor, with the least of `JITTERS` that makes it exist.

    If none does, the factor of the diagonal alone is returned.
    """
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).abs().clamp(min=1e-200).diag_embed()
    for jitter in JITTERS:
        factor, failed = torch.linalg.cholesky_ex(covariance + jitter * diagonal)
        if not failed.any():
            return factor
    return diagonal.sqrt()


def invert_lower(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, eye_like(factor).expand_as(factor), upper=False)


def log_diagonal(factor: Tensor) -> Tensor:
    """Return the log determinant of triangular matrices."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def whiten(points: Tensor, mean: Tensor, factor: Tensor) -> Tensor:
    inverse = invert_lower(factor).T
    return map_rows(lambda part: (part - mean) @ inverse, points)


def log_sum_exp(values: Tensor, axis: int) -> Tensor:
    """Compute logsumexp without the denormal numbers that make exp a hundred times slower."""
    peak = values.detach().amax(axis, keepdim=True).clamp(min=-1e300)
    return (values - peak).clamp(min=LEAST_EXPONENT).exp().sum(axis).log() + peak.squeeze(axis)


def squared_norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1).square()


def row_dots(a: Tensor, b: Tensor) -> Tensor:
    """Return the dot product of each pair of rows. `a` is overwritten."""
    return a.mul_(b) @ a.new_ones(a.shape[1])  # torch sums a short axis more slowly


def apply_by_group(
    matrices: Tensor, group: Tensor, vectors: Tensor, ascending: bool = False
) -> Tensor:
    """Return `matrices[group[i]] @ vectors[i]` for each row i, reading nothing back from a GPU.

    `ascending` says that `group` is sorted, so that each group can take one matrix product.
    """
    groups, rows, columns = matrices.shape
    if groups == 1:
        return vectors @ matrices[0].T
    work = len(vectors) * rows * min(groups, columns)
    if ascending and devices.on_host(vectors.device) and work > GROUP_WORK * groups:
        result = vectors.new_empty(len(vectors), rows)
        sizes = torch.bincount(group, minlength=groups).tolist()
        for matrix, part, out in zip(
            matrices.mT, vectors.split(sizes), result.split(sizes), strict=True
        ):
            torch.mm(part, matrix, out=out)
        return result
    size = chunk_rows(rows * min(groups, columns), vectors.device)
    parts = []
    for index, part in zip(group.split(size), vectors.split(size), strict=True):
        if groups > columns:
            parts.append((matrices[index] * part[:, None, :]).sum(2))
        else:
            every = (part @ matrices.flatten(0, 1).T).view(len(part) * groups, rows)
            offsets = torch.arange(len(part), device=part.device) * groups
            parts.append(every.index_select(0, offsets + index))
    return torch.cat(parts) if len(parts) > 1 else parts[0]


def of_group(values: Tensor, group: Tensor) -> Tensor:
    """Return `values[group]`, or with only one group its row, which broadcasts."""
    return values if len(values) == 1 else values.index_select(0, group)


def reduce_runs(rows: Tensor, sizes: Tensor, how: str) -> Tensor:
    """Take the "sum" or the "max" of successive runs of those sizes in each row."""
    if len(sizes) == 1:
        return (rows.sum if how == "sum" else rows.amax)(1, keepdim=True)
    lengths = sizes.repeat(len(rows))
    return torch.segment_reduce(rows.flatten(), how, lengths=lengths, unsafe=True).view(
        len(rows), -1
    )


def quadratic_features(points: Tensor) -> Tensor:
    """Return the row (1, x_i, x_i x_j for i <= j) for each point x."""
    count, dim = points.shape
    columns = points.T.contiguous()
    features = memory.empty(points, feature_count(dim), count)
    features[0], features[1 : dim + 1] = 1, columns
    start = dim + 1
    for i in range(dim):
        torch.mul(columns[i:], columns[i], out=features[start : start + dim - i])
        start += dim - i
    return features.T


def feature_count(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def unpack_symmetric(packed: Tensor, dim: int) -> Tensor:
    """Build symmetric matrices from upper triangles in the order of `quadratic_features`."""
    i, j = torch.triu_indices(dim, dim, device=packed.device)
    matrix = packed.new_zeros(*packed.shape[:-1], dim, dim)
    matrix[..., i, j] = packed
    matrix[..., j, i] = packed
    return matrix


def effective_count(weights: Tensor) -> float:
    """Return the effective size (sum w)^2 / sum w^2 (Kish, "Survey Sampling", 1965)."""
    return float(weights.sum() ** 2 / weights.square().sum())


def quantiles(points: Tensor, levels: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the weighted quantiles of each column, as [levels, columns]."""
    if weights is None:
        ranks = ((levels * len(points)).ceil().long() - 1).clamp(0, len(points) - 1)
        return torch.stack([memory.sorted_copy(column)[ranks] for column in points.T], 1)
    columns = []
    for column in points.T:
        ordered, order = column.contiguous().sort()
        cumulative = weights[order].cumsum(0)
        index = torch.searchsorted(cumulative, levels * cumulative[-1])
        columns.append(ordered[index.clamp(max=len(ordered) - 1)])
    return torch.stack(columns, 1)
