"""Fit a known density (the base) times a smooth likelihood, so that the base can be divided out.

Any other fit has errors in the base's shape too, and K parts would multiply them by K. The
likelihood is fitted by noise-contrastive estimation against the best mixture.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from flagtorch.numerics import devices, linalg
from flagtorch.numerics.nce import NCE
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import LEAST_LOG_PROB, Candidate, Fits, NonMixture, Scored, Split
from flagtorch.priors.regions import FEW_DIMENSIONS, LEAST_GAIN, Regions
from flagtorch.priors.tilted import LogDensity
from flagtorch.variables.draws import Draws

MOST_TERMS = 600  # the time of a fit grows with their square
DRAWS_A_TERM = 8  # effective ones, at least
MOST_ELEMENTS = 2**25  # of the table of features
LEAST_NOISE_DRAWS, MOST_NOISE_DRAWS = 4096, 32_768
FEW_KNOTS = (0.1, 0.5, 0.9)  # as quantiles
MANY_KNOTS = (0.002, 0.03, 0.16, 0.37, 0.63, 0.84, 0.97, 0.998)
# How far the log likelihood, and the log ratio to the mixture, may exceed their largest at a draw.
MARGIN = 3.0
EDGE_DRAWS = 8  # effective ones at either end of a column, too few to fit non-quadratic terms
CUBIC_REACH = 4  # times a column's deviation, or the draws' squared radius, where cubes level off
HOPELESS = 0.1  # in mean log density behind the best mixture; more terms would not make it up


class Expansion(NamedTuple):
    """The terms beyond a quadratic."""

    knots: tuple[
        float, ...
    ] = ()  # the quantiles at which each column has a smoothed hinge function
    cubic: bool = False
    # Whether to add each column's own cube, and its product with the quadratic. The latter is how
    # a noise level or a group's scale acts on the other parameters.
    skewed: bool = False

    def count(self, dim: int) -> int:  # type: ignore[override]
        cubic = math.comb(dim + 2, 3) if self.cubic else self.skewed * dim * (1 + (dim > 2))
        return linalg.feature_count(dim) + len(self.knots) * dim + cubic


@dataclass(frozen=True, kw_only=True)
class Basis:
    form: Expansion
    mean: Tensor
    deviation: Tensor
    whitener: Tensor
    knots: Tensor  # [knots, columns]
    softness: Tensor
    curvature: Tensor | None  # of a quadratic fit, in the whitened columns

    @classmethod
    def of(cls, draws: Draws, form: Expansion, curvature: Tensor | None = None) -> "Basis":
        points = draws.even_points(8000)
        mean, covariance = linalg.moments(points)
        whitener = linalg.invert_lower(linalg.cholesky(covariance)).T
        knots = softness = points[:0]
        if form.knots:
            knots = linalg.quantiles(points, points.new_tensor(form.knots))
            softness = (torch.gradient(knots, dim=0)[0] / 2).clamp(min=1e-3 * points.std(0))
        return cls(
            form=form,
            mean=mean,
            deviation=covariance.diag().sqrt(),
            whitener=whitener,
            knots=knots,
            softness=softness,
            curvature=curvature,
        )

    @property
    def count(self) -> int:
        return self.form.count(len(self.mean))

    def parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the whitened columns, and the features that are not quadratic in them."""
        white, others = (points - self.mean) @ self.whitener, [points[:, :0]]
        if len(self.knots):
            steps = (points[:, None] - self.knots) / self.softness
            others.append((steps.square() + 1).sqrt().flatten(1))
        # Cubes are damped, so that far out they grow no faster than a quadratic.
        reach = (1 + linalg.squared_norm(white) / (CUBIC_REACH * (len(self.mean) + 4))).rsqrt()
        if self.form.skewed:
            z = (points - self.mean) / self.deviation
            others.append(z**3 / (1 + z.square() / CUBIC_REACH**2).sqrt())
        if self.form.skewed and len(self.mean) > 2:
            assert self.curvature is not None
            others.append(white * ((white @ self.curvature * white).sum(1) * reach)[:, None])
        if self.form.cubic:
            i, j, k = _triples(len(self.mean), white.device)
            columns = white.T.contiguous()
            others.append(((columns * reach)[i] * columns[j] * columns[k]).T)
        return white, torch.cat(others, 1)

    def features(self, points: Tensor) -> Tensor:
        """Return all the features except the constant."""

        def chunk(rows: Tensor) -> Tensor:
            white, others = self.parts(rows)
            return torch.cat([linalg.quadratic_features(white)[:, 1:], others], 1)

        return linalg.map_rows(chunk, points, self.count)


def _generator(draws: Draws) -> Random:
    """Seed a generator from the draws. Noise common to all parts would add up as a bias does."""
    return Random(abs(hash(float(draws.points[0, 0]))), draws.points.device)


@dataclass(frozen=True, kw_only=True, eq=False)
class Ratio(NonMixture):
    """The base times the fitted likelihood, bounded above by a multiple of the mixture.

    The bound takes effect only away from the draws, where the terms extrapolate badly.
    """

    base: LogDensity
    basis: Basis
    envelope: Candidate
    draws: Draws
    coefficients: Tensor  # the constant first, which normalises
    cap: float = math.inf
    reach: float = math.inf
    box: Tensor | None = None  # [2, columns]; beyond it the log likelihood may only fall
    name = "ratio"
    misfit = 0.0
    exact = False

    @classmethod
    def fit(cls, base: LogDensity, basis: Basis, envelope: Candidate, draws: Draws) -> "Ratio":
        draws = draws.thinned(MOST_ELEMENTS // basis.count)
        count = min(max(2 ** int(math.log2(len(draws))), LEAST_NOISE_DRAWS), MOST_NOISE_DRAWS)
        noise = envelope.sample(count, _generator(draws))
        points = torch.cat([draws.points, noise[noise.isfinite().all(1)]])
        offset = linalg.map_rows(lambda rows: base(rows) - envelope.log_prob(rows), points)
        contrast = NCE.of(draws.weights, len(points) - len(draws))
        found, logits = contrast.fit_close(offset, basis.features(points))
        fitted = cls(base=base, basis=basis, envelope=envelope, draws=draws, coefficients=found)
        cap, reach = fitted.unbounded(draws.points).max(), logits[: len(draws)].max()
        tail = min(EDGE_DRAWS / draws.effective, 0.05)
        box = linalg.quantiles(draws.points, cap.new_tensor([tail, 1 - tail]), draws.weights)
        fitted = replace(fitted, cap=float(cap) + MARGIN, reach=float(reach) + MARGIN)
        return fitted if basis.form == Expansion() else replace(fitted, box=box)

    @property
    def terms(self) -> int:  # type: ignore[override]
        return self.basis.count

    @property
    def description(self) -> str:  # type: ignore[override]
        form = self.basis.form
        shape = ("cubic" if form.cubic else "quadratic") + ", bent in each parameter" * bool(
            form.knots
        )
        shape += ", skewed in each parameter" * form.skewed
        return f"the common prior times a likelihood that is {shape}"

    @property
    def complexity(self) -> float:
        return 1 - 1 / self.terms

    @cached_property
    def _quadratic(self) -> Tensor:
        dim = len(self.basis.mean)
        return linalg.unpack_symmetric(
            self.coefficients[: linalg.feature_count(dim)], dim + 1
        ).triu()

    @property
    def curvature(self) -> Tensor:
        return self._quadratic[1:, 1:]

    def unbounded(self, points: Tensor) -> Tensor:
        """Return the fitted log likelihood, up to a constant, before any bound is applied."""

        def chunk(rows: Tensor) -> Tensor:
            (white, others), form = self.basis.parts(rows), self._quadratic
            quadratic = (torch.addmm(form[0, 1:], white, form[1:, 1:]) * white).sum(1) + form[0, 0]
            return quadratic + others @ self.coefficients[self.terms - others.shape[1] :]

        return linalg.map_rows(
            chunk, points, self.terms - linalg.feature_count(len(self.basis.mean) - 1)
        )

    @property
    def information(self) -> float:
        """The mean log ratio at the draws: their Kullback-Leibler divergence from the base."""
        return float(self.unbounded(self.draws.even_points(LEAST_NOISE_DRAWS)).mean())

    def log_prob(self, points: Tensor) -> Tensor:
        return self.given(points, self.base(points))

    def given(self, points: Tensor, base: Tensor) -> Tensor:
        """Return `log_prob`, given the base's log density at the points."""
        values = self.unbounded(points).clamp(max=self.cap)
        if self.box is not None:
            inner = points.clamp(*self.box)
            if not devices.on_host(points.device):  # every row, so that the shapes are fixed
                values = torch.minimum(values, self.unbounded(inner))
            elif len(beyond := (inner != points).any(1).nonzero()[:, 0]):
                edge = self.unbounded(inner[beyond])
                values = values.index_copy(0, beyond, torch.minimum(values[beyond], edge))
        total = torch.minimum(base + values, self.envelope.log_prob(points) + self.reach)
        return total.nan_to_num(LEAST_LOG_PROB, neginf=LEAST_LOG_PROB)

    def refitted(self, draws: Draws, chosen: bool) -> "Ratio":
        return Ratio.fit(self.base, self.basis, self.envelope, draws) if chosen else self

    def subset_log_probs(self, draws: Draws, masks: Tensor, theta: Tensor) -> list[Tensor]:
        """Approximate the change in log density on a refit to each subset, to first order.

        The coefficients move by the features' inverse covariance times the change in their means.
        """
        features = self.basis.features(draws.points)
        mean, covariance = linalg.moments(features, draws.weights)
        weights = masks * draws.weights
        moved = weights / weights.sum(1, keepdim=True) @ features - mean
        covariance = covariance + 1e-6 * covariance.diag().diag()
        changes = moved.T.cholesky_solve(linalg.cholesky(covariance))
        return list((self.basis.features(theta) @ changes).T)


def fit_ratio(split: Split) -> Fits:
    """Fit a quadratic likelihood, and then richer expansions.

    The largest ones are tried only if they would win by gaining as much as the smaller ones did.
    """
    mixtures = [entry for entry in split.earlier if isinstance(entry.candidate, Regions)]
    exact = any(isinstance(s.candidate, NonMixture) and s.candidate.exact for s in split.earlier)
    if (base := split.base) is None or not mixtures or exact:
        return Fits()
    train, best = split.train, max(mixtures, key=lambda entry: entry.mean)
    fits, found = list[Ratio](), list[Scored]()

    def score(form: Expansion) -> float:
        if form.count(train.dim) > min(MOST_TERMS, train.effective / DRAWS_A_TERM):
            return -math.inf
        fits.append(
            Ratio.fit(
                base,
                Basis.of(train, form, fits[0].curvature if fits else None),
                best.candidate,
                train,
            )
        )
        found.append(_scored(fits[-1], best, split))
        return found[-1].mean

    def might_win(mean: float) -> bool:
        return mean > max(entry.mean for entry in (best, *found))

    plain = score(Expansion())
    if not found or (plain < best.mean - HOPELESS and train.dim > FEW_DIMENSIONS):
        return Fits(found)
    # The logistic loss saturates where the mixture is poor, so rivals must be scored by it too.
    rescore = partial(_scored, mixture=best, split=split)
    score(Expansion(skewed=True))
    gaussian = mixtures[0].mean if not mixtures[0].candidate.warp else -math.inf
    if min(plain, gaussian) > best.mean - LEAST_GAIN / 2:
        return Fits(found, rescore=rescore)  # nothing points to any other shape
    if might_win(2 * (bent := score(Expansion(knots=FEW_KNOTS))) - plain):
        score(Expansion(knots=MANY_KNOTS))
    if train.dim > 1 and might_win(score(Expansion(cubic=True)) + bent - plain):
        score(Expansion(knots=FEW_KNOTS, cubic=True))
    return Fits(found, rescore=rescore)


def _scored(ratio: Candidate, mixture: Scored, split: Split) -> Scored:
    """Score a candidate by the noise-contrastive loss against the mixture, on held-out draws.

    The score is the mixture's plus twice the fall in that loss, which needs no normaliser. Where
    the two densities are close, twice the fall is the gain in mean log density.
    """
    noise = mixture.candidate.sample(MOST_NOISE_DRAWS // 2, _generator(split.held))
    logits = ratio.log_prob(noise) - mixture.candidate.log_prob(noise)
    of_noise = logsigmoid(-logits).nanmean()
    of_real = logsigmoid(ratio.log_prob(split.held.points) - mixture.log_probs)
    log_probs = mixture.log_probs + 2 * (of_real + of_noise + 2 * math.log(2))
    return Scored(ratio, log_probs, float(split.held.weights @ log_probs))


@cache
def _triples(dim: int, device: torch.device) -> Tensor:
    """Return the indices i <= j <= k of the cubic terms, as three rows."""
    return torch.combinations(torch.arange(dim, device=device), 3, True).T
