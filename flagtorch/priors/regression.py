"""Regress the draws' log densities on `Terms`, and the residuals on radial basis functions."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.repeatable import median
from flagtorch.priors.interface import ModelPrior
from flagtorch.priors.terms import Form, Terms
from flagtorch.variables.draws import Draws

PRIOR_VARIANCE = 10  # of a standardised coefficient, relative to the values'
LEAST_RIDGE = 1e-12
OUTLIER = 2.0  # residuals are clipped to this, since a few draws lie far out in a tail
WIDTHS = (2.4, 1.2, 0.6, 0.3, 0.15)  # times sqrt(d), in whitened coordinates
NOISES = (-9, 0, 19)  # log10 of the ridge: least, most and how many
COLLINEAR = 1e-9


@dataclass(frozen=True, kw_only=True)
class Radial:
    """sum_i weights_i exp(-|z - centres_i|^2 / 2), for z the whitened columns over `width`."""

    terms: Terms
    width: float
    ridge: float
    centres: Tensor
    weights: Tensor

    def basis(self, shared: Tensor) -> Tensor:
        z, centres = (self.terms.white(h)[:, 1:] / self.width for h in (shared, self.centres))
        exponents = torch.addmm(-0.5 * centres.square().sum(1), z, centres.T)
        exponents -= 0.5 * z.square().sum(1, keepdim=True)
        return exponents.clamp_(min=linalg.LEAST_EXPONENT).exp_()

    def thinned_weights(self, masks: Tensor) -> Tensor:
        """Refit this function on each mask's centres alone. Return weights, [centres, masks]."""
        kernel = self.basis(self.centres)
        values, weights = kernel @ self.weights, self.weights.new_zeros(masks.T.shape)
        for column, mask in zip(weights.T, masks, strict=True):
            own = kernel[mask][:, mask]
            factor = linalg.cholesky(own + self.ridge * linalg.eye_like(own))
            column[mask] = values[mask, None].cholesky_solve(factor)[:, 0]
        return weights


@dataclass(frozen=True)
class Surface:
    form: Form
    radial: Radial | None = None

    def __call__(self, points: Tensor) -> Tensor:
        if (radial := self.radial) is None:
            return self.form(points)
        parts = points.split(linalg.chunk_rows(len(radial.weights), points.device))
        bumps = [radial.basis(radial.terms.parts(part).h) @ radial.weights for part in parts]
        return self.form(points) + torch.cat(bumps)

    def residual(self, draws: Draws) -> Tensor:
        assert draws.log_density is not None
        return draws.log_density - linalg.map_rows(self, draws.points)


def spread(residual: Tensor) -> Tensor:
    """Return the standard deviation along the first axis, with outliers clipped."""
    centred = (residual - median(residual, skip_nan=True)).nan_to_num(OUTLIER)
    return centred.clamp(-OUTLIER, OUTLIER).std(0)


class Regression:
    """Least squares on one set of draws, with a ridge that shrinks as the fit gets exact."""

    def __init__(self, terms: Terms, known: ModelPrior, draws: Draws) -> None:
        assert draws.log_density is not None
        self.terms, self.known, self.values = terms, known, draws.log_density
        self.parts = terms.parts(draws.points)
        own = torch.arange(len(terms.groups), device=draws.points.device)[:, None]
        self.used, first = terms.active.clone(), 2 + len(terms.crossed)
        self.used[:, first : first + terms.partners.shape[1]] &= terms.partners > own
        columns = [
            terms.group_features(self.parts)[:, self.used],
            terms.shared_features(self.parts),
        ]
        features = torch.cat([*columns, known.terms(draws.points).flatten(1)], 1)
        self.sizes = [part.shape[1] for part in columns] + [2 * len(known.names)]
        mean, deviation = features.mean(0), features.std(0)
        self.scale = deviation.where(deviation > COLLINEAR * mean.abs(), torch.inf)
        self.features = features.sub_(mean).div_(self.scale)

    @cached_property
    def _factor(self) -> Tensor:
        gram, values = self.features.T @ self.features, self.values - self.values.mean()
        pull, identity = self.features.T @ values[:, None], linalg.eye_like(gram)
        freedom = max(len(values) - len(gram), 1)
        factor = linalg.cholesky(gram + LEAST_RIDGE * len(values) * identity)
        left = (values - self.features @ pull.cholesky_solve(factor)[:, 0]).square().sum() / freedom
        ridge = left / (PRIOR_VARIANCE * values.var()) + LEAST_RIDGE * len(values)
        return linalg.cholesky(gram + ridge * identity)

    def _solve(self, values: Tensor) -> Tensor:
        return (self.features.T @ values).cholesky_solve(self._factor)

    def _residuals(self, values: Tensor) -> Tensor:
        """Return the residuals of each column of `values`, after regression on the terms."""
        return values - values.mean(0) - self.features @ self._solve(values - values.mean(0))

    def form(self, values: Tensor | None = None) -> Form:
        values = self.values if values is None else values
        found = self._solve((values - values.mean())[:, None])[:, 0] / self.scale
        of_groups, of_shared, of_known = found.split(self.sizes)
        return Form(
            terms=self.terms,
            known=self.known,
            of_groups=found.new_zeros(self.used.shape).masked_scatter_(self.used, of_groups),
            of_shared=of_shared,
            of_known=of_known.view(2, -1),
        )

    def regrown(self) -> Terms:
        """Return the terms after one Gauss-Newton step in `growth`, the rates of their scale."""
        scaled = self.form().scaled(self.parts)
        left = self._residuals(torch.cat([self.parts.h * scaled[:, None], self.values[:, None]], 1))
        slopes, values = left[:, :-1], left[:, -1]
        gram = slopes.T @ slopes
        step = torch.linalg.solve(
            gram + COLLINEAR * gram.trace() * linalg.eye_like(gram), values @ slopes
        )
        return replace(self.terms, growth=self.terms.growth + step.nan_to_num(0.0).clamp(-1, 1))

    def _radial(self, width: float, ridges: Tensor) -> tuple[Radial, Tensor, Tensor]:
        """Fit a kernel ridge regression jointly with the terms, once for each ridge.

        Return the radial basis, its weights as [centres, ridges], and the kernel matrix.
        """
        blank = Radial(
            terms=self.terms, width=width, ridge=0, centres=self.parts.h, weights=self.values
        )
        kernel = blank.basis(self.parts.h)
        values, vectors = torch.linalg.eigh(self._residuals(self._residuals(kernel).T))
        along = self._residuals(self.values[:, None])[:, 0] @ vectors
        weights = self._residuals(
            vectors @ (along[:, None] / (values.clamp(min=0)[:, None] + ridges))
        )
        return blank, weights, kernel

    def with_radial(self, like: Radial) -> Surface:
        blank, weights, kernel = self._radial(like.width, self.values.new_tensor([like.ridge]))
        radial = replace(blank, ridge=like.ridge, weights=weights[:, 0])
        return Surface(self.form(self.values - kernel @ radial.weights), radial)

    def best_radial(self, held: Draws) -> tuple[Surface, float]:
        """Choose the radial width and ridge on held-out draws, and return that fit and its error.

        The widths are tried from wide to narrow, until the error rises.
        """
        ridges = torch.logspace(*NOISES, dtype=torch.float64, device=held.points.device)
        parts = self.terms.parts(held.points)
        found: list[tuple[Surface, float]] = []
        for width in WIDTHS:
            blank, weights, kernel = self._radial(width * len(self.terms.shared) ** 0.5, ridges)
            forms = [self.form(self.values - bumps) for bumps in (kernel @ weights).T]
            left = torch.stack([Surface(form).residual(held) for form in forms], 1)
            error, best = spread(left - blank.basis(parts.h) @ weights).min(0)
            if found and error > found[-1][1]:
                break
            radial = replace(blank, ridge=float(ridges[best]), weights=weights[:, best])
            found.append((Surface(forms[best], radial), float(error)))
        return found[-1]
