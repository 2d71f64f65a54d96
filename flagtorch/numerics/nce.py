"""Noise-contrastive estimation (Gutmann and Hyvärinen, 2010).

A logistic regression classifies real draws against noise from a known density. If the log ratio of
the two densities has the form `offset + features @ coefficients`, that estimates the coefficients.
A constant feature gives the normaliser, as in bridge sampling.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from flagtorch.numerics import linalg

MOST_ITERATIONS, MOST_HALVINGS, MOST_CLOSE_STEPS = 30, 20, 40
SETTLED = 1e-7  # a fall in the mean loss that is far below the noise of any sample
STALLED = 3e-6  # if the last change in the loss is larger, `fit_close` ends with Newton steps
STRAYS = 0.002  # the share of the offsets at either end that is clipped for the starting value
RIDGE = 1e-6  # on standardised features, towards least squares; only for those that are collinear
CONSTANT = 1e-9  # a relative spread that is only rounding
LARGEST_OFFSET = 1e6


class NCEFit(NamedTuple):
    coefficients: Tensor
    loss: float  # the mean logistic loss of the real draws, plus that of the noise
    logits: Tensor
    covariance: Tensor  # of the coefficients, times the number of draws


@dataclass(frozen=True)
class NCE:
    """The logistic regression. Its rows are the `real` draws, and then the noise.

    The weights of each of the two classes sum to one.
    """

    weights: Tensor
    real: int

    @classmethod
    def of(cls, weights: Tensor, noise: int) -> "NCE":
        return cls(torch.cat([weights, weights.new_full((noise,), 1 / noise)]), len(weights))

    def _signed(self, values: Tensor) -> Tensor:
        return torch.cat([values[: self.real], -values[self.real :]])

    def _loss(self, logits: Tensor) -> float:
        return float(self.weights @ softplus(-self._signed(logits)))

    def _score_weights(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's weight in the score, and in the Fisher information."""
        missed = (-self._signed(logits)).sigmoid()
        return self._signed(self.weights * missed), self.weights * missed * (1 - missed)

    def _standardised(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a constant column beside the standardised features, and their means and scales."""
        weights, own = self.weights[: self.real], features[: self.real]
        mean = weights @ own
        scale = (weights @ (own - mean).square()).sqrt()
        scale = scale.where(scale > CONSTANT * mean.abs(), torch.inf)
        standard = ((features - mean) / scale).nan_to_num(0.0, 0.0, 0.0)
        return torch.cat([features.new_ones(len(features), 1), standard], 1), mean, scale

    def fit(self, offset: Tensor, features: Tensor | None = None, warm: bool = False) -> NCEFit:
        """Fit the coefficients by Newton's method. The first is the constant.

        The search starts from a least-squares fit or, if `warm`, from zero.
        """
        table, mean, scale = self._standardised(
            offset[:, None][:, :0] if features is None else features
        )
        offset = offset.nan_to_num(-LARGEST_OFFSET, LARGEST_OFFSET, -LARGEST_OFFSET)
        ridge = RIDGE * linalg.eye_like(table)
        weighted = table[: self.real].T * self.weights[: self.real]
        start = torch.linalg.solve(
            weighted @ table[: self.real] + ridge, -weighted @ offset[: self.real]
        )
        start = 0 * start if warm else start
        found, loss = start, self._loss(logits := offset + table @ start)
        for _ in range(MOST_ITERATIONS):
            score, curvature = self._score_weights(logits)
            information = (table.T * curvature) @ table + ridge
            step = torch.linalg.solve(information, score @ table - RIDGE * (found - start))
            for _ in range(MOST_HALVINGS):
                if (after := self._loss(moved := logits + table @ step)) <= loss:
                    break
                step = step / 2
            if not after <= loss:
                break
            found, logits, gain, loss = found + step, moved, loss - after, after
            if gain < SETTLED:
                break
        slopes = found[1:] / scale
        covariance = information.inverse()[1:, 1:] / scale / scale[:, None]
        return NCEFit(torch.cat([found[:1] - mean @ slopes, slopes]), loss, logits, covariance)

    def fit_close(self, offset: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coefficients and logits of `fit`, faster if the two densities are close.

        The curvature at logits of zero bounds any other (Böhning and Lindsay, 1988), so one matrix
        serves every step; Nesterov's momentum makes up for the bound. `features` is overwritten.
        """
        weights, root = self.weights / 2, (self.weights / 2).sqrt()
        mean = weights @ features.nan_to_num_(0.0, 0.0, 0.0)
        table = features.sub_(mean).mul_(root[:, None])
        gram = table.T @ table
        factor = linalg.cholesky(gram + (RIDGE * gram.diag() + linalg.TINY).diag())

        def projected(values: Tensor) -> tuple[Tensor, Tensor]:
            slopes = ((values * root) @ table)[:, None].cholesky_solve(factor)[:, 0]
            constant = weights @ values
            return torch.cat([constant[None], slopes]), constant + table @ slopes / root

        offset = offset.nan_to_num(-LARGEST_OFFSET, LARGEST_OFFSET, -LARGEST_OFFSET)
        ends = linalg.quantiles(offset[: self.real, None], offset.new_tensor([STRAYS, 1 - STRAYS]))
        found, change = projected(-offset.clamp(*ends[:, 0]))
        logits, signs = offset + change, self._signed(torch.ones_like(offset))
        before, loss = (found, logits), self._loss(logits)
        for count in range(MOST_CLOSE_STEPS):
            momentum = count / (count + 3)
            ahead = [
                new + momentum * (new - old)
                for new, old in zip((found, logits), before, strict=True)
            ]
            step, change = projected(4 * signs * (-signs * ahead[1]).sigmoid())
            before, (found, logits) = (found, logits), (ahead[0] + step, ahead[1] + change)
            last, loss = loss, self._loss(logits)
            if abs(last - loss) < SETTLED:
                break
        if abs(last - loss) > STALLED:
            rest = self.fit(logits, table.div_(root[:, None]), warm=True)
            found, logits = found + rest.coefficients, rest.logits
        return torch.cat([found[:1] - mean @ found[1:], found[1:]]), logits

    def scores(
        self, fit: NCEFit, features: Tensor, tested: Tensor, block: Tensor, effective: float
    ) -> Tensor:
        """Return the score test's z statistic for adding each `tested` feature to `fit`.

        The real draws' variance is the larger of those from their blocks and their effective size.
        """
        table, tested = self._standardised(features)[0], self._standardised(tested)[0][:, 1:]
        score, curvature = self._score_weights(fit.logits)
        weighted = table.T * curvature
        shared = torch.linalg.solve(
            weighted @ table + RIDGE * linalg.eye_like(table), weighted @ tested
        )
        terms = (tested - table @ shared) * score[:, None]
        real, noise = terms.tensor_split([self.real])
        weights = self.weights[: self.real]
        centred = real - weights[:, None] * real.sum(0)
        sums = centred.new_zeros(int(block.max()) + 1, real.shape[1]).index_add_(0, block, centred)
        alone = centred.square().sum(0) * linalg.effective_count(weights) / effective
        variance = torch.maximum(sums.square().sum(0), alone) + len(noise) * noise.var(0)
        return terms.sum(0) / variance.sqrt().clamp(min=linalg.TINY)
