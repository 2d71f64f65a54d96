"""A model whose terms are a torch function of one row, which `Batched` turns into one of many."""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.batching.batched import Batched, agree_roughly
from flagtorch.batching.gradients import Gradient
from flagtorch.batching.precision import keeps_precision
from flagtorch.errors import FlagtorchError
from flagtorch.models.interface import Model
from flagtorch.models.torch_tools import flat, unflat

LEAST_WORK = 32  # array elements for each draw; with fewer, single precision saves no time
# Elements of likelihood arithmetic that repay the half minute that torch.compile takes.
COMPILE_WORK = 3e10


class BatchedModel(Model):
    probes: Tensor  # a few rows
    _terms_in_use: Batched | None = None
    _gradient: Gradient | None = None
    _fuses = False  # whether the run is long enough to repay torch.compile

    @abstractmethod
    def _batched_terms(self, dtype: torch.dtype) -> Batched:
        """Return the batched function that computes `evaluate` at that precision."""

    @abstractmethod
    def _deterministic_at(self, row: Tensor) -> dict[str, Tensor]:
        """Return the deterministic sites at one row, in a way that vmap can batch."""

    @cached_property
    def _deterministic(self) -> tuple[dict[str, Tensor], Batched]:
        def row(own: Tensor) -> Tensor:
            return flat(self._deterministic_at(own).values(), own.dtype)

        expected = torch.stack([row(probe) for probe in self.probes])
        return self._deterministic_at(self.probes[0]), Batched(row, self.probes, expected)

    def deterministic_values(self, position: Tensor) -> dict[str, Tensor]:
        first, batched = self._deterministic
        parts = unflat(batched(position), [values.shape for values in first.values()])
        return {name: part.to(first[name].dtype) for name, part in zip(first, parts, strict=True)}

    @cached_property
    def _exact(self) -> Batched:
        return self._batched_terms(torch.float64)

    @cached_property
    def _single(self) -> Batched:
        return self._batched_terms(torch.float32)

    @property
    def _terms(self) -> Batched:
        return self._terms_in_use or self._exact

    @property
    def unbatched(self) -> str:
        return self._exact.failure

    @property
    def chunk(self) -> int:
        return self._terms.rows

    @cached_property
    def differentiable(self) -> bool:
        return not self.unbatched and has_gradient(self._terms, self.probes)

    def gradient(self, position: Tensor, power: Tensor | float) -> tuple[Tensor, Tensor]:
        if self._gradient is None or self._gradient.terms is not self._terms:
            self._gradient = Gradient(self._terms, self.evaluate)
        if self._fuses:
            self._gradient.fuse(position)
        return self._gradient(position, power)

    def evaluate(self, position: Tensor) -> Tensor:
        try:
            return self._terms(position)
        except torch.linalg.LinAlgError:
            # One extreme row whose matrix cannot be factored must not stop the others.
            if len(position) == 1:
                return position.new_full((1, 2), torch.nan) + 0 * position.sum()
            return torch.cat([self.evaluate(half) for half in position.chunk(2)])

    def _require_agreement(self, plain: Tensor, rows: Tensor, position: Tensor) -> None:
        """Raise unless the batched terms at `rows` agree with `plain`, computed one row at a time.

        `rows` are some of `position`, whose other rows fill the batch.
        """
        # Each batch size has its own recorded computation, so test the size that the chains used.
        batch = torch.cat([rows, position[len(rows) : self._terms.rows]])
        found = [self.evaluate(batch)]
        if self._gradient is not None and self._gradient.replays:
            found.append(self.gradient(batch, 1.0)[0])
        if not all(agree_roughly(terms[: len(rows)], plain) for terms in found):
            raise FlagtorchError(
                "The batched model disagrees with the plain one at the posterior. Make the model "
                "a pure function of its arguments and sites, or use LogLikelihood."
            )

    def _repays_single(self, evaluations: int) -> bool:
        return self._exact.width >= LEAST_WORK

    def speed_up(self, position: Tensor, evaluations: int) -> None:
        """Use single precision if that changes nothing here, and compile if that would pay."""
        if not self._repays_single(evaluations) or self._exact.tapes is None:
            return
        single = self._single.tapes is not None
        single = single and keeps_precision(self._single, self._exact, position)
        self._terms_in_use = self._single if single else None
        self._fuses = not single and evaluations * self._exact.width > COMPILE_WORK
        if self._fuses:
            self._exact.compile(position)


def has_gradient(function: Batched, rows: Tensor) -> bool:
    try:
        with torch.enable_grad():
            rows = rows.clone().requires_grad_()
            torch.autograd.grad(function(rows).sum() + rows.sum(), rows)
    except RuntimeError:
        return False
    return True
