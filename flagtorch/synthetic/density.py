"""A base density times the likelihood of synthetic rows, as the engine's chains take it."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from flagtorch.batching.batched import LEAST_PADDED_GRADIENT_ROWS, Batched, padded, padded_size
from flagtorch.batching.replay import Replayed
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.synthetic.rows import Rows

LogDensity = Callable[[Tensor], Tensor]

OUTLYING = 4.0  # median absolute deviations
WIDTH_A_ROW = 32  # a guess at the elements of a row in the model's largest array


class RowsDensity:
    """log base(theta) + sum_m w_m log p(y_m | z_m, theta), at the present `numbers`.

    It is a `Density` with no likelihood. `numbers` may be changed in place between its calls.
    """

    differentiable = True

    def __init__(
        self, rows: Rows, numbers: Tensor, base: LogDensity, labels: Sequence[str]
    ) -> None:
        self.rows, self.numbers, self.base = rows, numbers, base
        self.labels, self.continuous = labels, len(labels)
        self.discrete_bounds = numbers.new_zeros(2, 0)
        width = WIDTH_A_ROW * rows.pages * rows.template.likelihood.observations
        fitting = Batched.rows_for(width, numbers, rows.dtype.itemsize)
        self.chunk = max(fitting, LEAST_PADDED_GRADIENT_ROWS)
        self._terms = Replayed(lambda *given: rows.terms(*given).flatten(1))
        self._sloped = Replayed(partial(_with_slope, rows, base))
        self._scores = Replayed(partial(_scores, rows))
        self._pull = Replayed(partial(_pull, rows))

    def without_base(self) -> "RowsDensity":
        return RowsDensity(self.rows, self.numbers, lambda theta: 0 * theta[:, 0], self.labels)

    def _in_chunks(self, function: Replayed, theta: Tensor, numbers: Tensor) -> Tensor:
        def chunk(part: Tensor) -> Tensor:
            size = padded_size(len(part), LEAST_PADDED_GRADIENT_ROWS, self.chunk)
            return function(padded(part, size), numbers)[: len(part)]

        return linalg.map_chunks(chunk, theta, self.chunk)

    def terms(self, theta: Tensor, numbers: Tensor | None = None) -> Tensor:
        """Return each row's log likelihood, as [draws, rows]."""
        return self._in_chunks(self._terms, theta, self.numbers if numbers is None else numbers)

    def log_likelihood(self, theta: Tensor, numbers: Tensor | None = None) -> Tensor:
        weights = self.rows.weights(self.numbers if numbers is None else numbers)
        return self.terms(theta, numbers).double() @ weights.flatten()

    def pull(self, real: Tensor, own: Tensor) -> Tensor:
        """Return the gradient in `numbers` of the mean log density at the `real` draws.

        Its `own` draws give the normaliser's part. A draw of either kind counts for less if its log
        likelihood lies far out, as in the neck of a funnel. That leaves the right fit a solution.
        """
        values = self.log_likelihood(theta := torch.cat([real, own])).nan_to_num(0.0, 0.0, 0.0)
        distances = (values - median(values)).abs()
        trust = (OUTLYING * median(distances) / distances).clamp(max=1).nan_to_num(1.0)
        of_real, of_own = trust.tensor_split([len(real)])
        shares = torch.cat([of_real / of_real.sum(), -of_own / of_own.sum()])
        pairs = zip(theta.split(self.chunk), shares.split(self.chunk), strict=True)
        return torch.stack([self._pull(*pair, self.numbers) for pair in pairs]).sum(0)

    def scores(self, theta: Tensor) -> Tensor:
        """Return each draw's gradient of the log likelihood in `numbers`, as [draws, numbers]."""
        return self._in_chunks(self._scores, theta, self.numbers)

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log density, less its normaliser. Torch can differentiate it once."""
        if not theta.requires_grad:
            return linalg.map_rows(self.base, theta) + self.log_likelihood(theta)
        found = self._in_chunks(self._sloped, theta.detach(), self.numbers)
        return found[:, 0] + (
            (theta - theta.detach()) * found[:, 1:].nan_to_num(0.0, 0.0, 0.0)
        ).sum(1)

    def evaluate(self, position: Tensor) -> Tensor:
        return _as_terms(self.log_prob(position))

    def gradient(self, position: Tensor, temperature: Tensor | float) -> tuple[Tensor, Tensor]:
        found = self._in_chunks(self._sloped, position, self.numbers)
        return _as_terms(found[:, 0]), found[:, 1:]

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        return theta


def _as_terms(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values.nan_to_num(*[-torch.inf] * 3)[:, None], (0, 1))


def _with_slope(rows: Rows, base: LogDensity, theta: Tensor, numbers: Tensor) -> Tensor:
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        values = base(theta) + rows.log_likelihood(theta, numbers)
        return torch.cat([values.detach()[:, None], *torch.autograd.grad(values.sum(), theta)], 1)


def _pull(rows: Rows, theta: Tensor, shares: Tensor, numbers: Tensor) -> Tensor:
    with torch.enable_grad():
        numbers = numbers.detach().requires_grad_()
        return torch.autograd.grad(rows.log_likelihood(theta, numbers) @ shares, numbers)[0]


def _scores(rows: Rows, theta: Tensor, numbers: Tensor) -> Tensor:
    with torch.enable_grad():
        copies = numbers.detach().to(rows.dtype).expand(len(theta), -1).requires_grad_()
        return torch.autograd.grad(rows.log_likelihood(theta, copies).sum(), copies)[0]
