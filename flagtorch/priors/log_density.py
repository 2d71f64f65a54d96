"""Fit a prior by regression on the draws' log densities, which have no Monte Carlo noise.

Two tests come before it is used. The densities must be a function of the draws, which fails where
local variables were dropped. And the draws must be a sample of that function, under either sign,
once any Jacobians that it lacks are added.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.priors.agreement import Adjustment, adjustment_of
from flagtorch.priors.components import Mixed, components_of
from flagtorch.priors.hierarchy import ENVELOPE_DRAWS, describe, find_hierarchy
from flagtorch.priors.interface import Candidate, Fits, ModelPrior, Split
from flagtorch.priors.regression import Regression, Surface, spread
from flagtorch.priors.structure import Residuals, Structure
from flagtorch.priors.terms import Terms
from flagtorch.priors.tilted import LEAST_MARGIN, MOST_DRAWS, MOST_MARGIN, Envelope, Tilted
from flagtorch.variables.draws import Draws

LOG_DENSITY = "log density"
TOO_FEW = "the distinct draws are too few"
MOST_COMPONENTS = 32  # of a mixture; each costs a fit, and an evaluation at every step
TERMS_A_DRAW, MOST_TERMS = 0.8, 2600  # the time of a fit is cubic in the terms
LEAST_DRAWS = 40  # distinct ones, on either side of the split
EXACT = 0.01  # a residual, in log density, that is not worth a finer fit
BETTER = 0.95  # a change is kept only if it reduces the residual by this factor
MOST_STEPS = 8
# Draws for radial terms, whose time is cubic in them: for a trial, and then for the final fit. The
# second pair is tried if the first leaves more than `EXACT`.
RADIAL_DRAWS = ((800, 1100), (1500, 1500))
TAIL_SHARE = 0.2  # the share of the final fit's draws that are those of lowest density
HALVING = 3.0  # a radial fit's error grows by at least this factor when its centres are halved
# Radial terms go wild between outlying draws. A cap that cleared those draws too would let the fit
# put most of its mass there, where no sample of the envelope would find it.
CLEARED = 0.99
ENVELOPE_PARTS = 16
ADVANTAGE = 0.75  # the largest ratio allowed of this fit's residual to the envelope's
LEEWAY = 4.0  # see `Candidate`; held-out scores are a far noisier test than the residual is


@dataclass(frozen=True)
class _Trial:
    regression: Regression
    surface: Surface
    error: float  # on held-out draws

    @property
    def terms(self) -> Terms:
        return self.regression.terms


class Regressed(Tilted):
    @property
    def reaches_far(self) -> bool:  # type: ignore[override]
        """It does if it needs no radial terms."""
        return isinstance(self.form, Surface) and self.form.radial is None

    def subset_log_probs(self, draws: Draws, masks: Tensor, theta: Tensor) -> list[Tensor]:
        """Measure the fit's uncertainty by refitting its radial terms to halves of their centres.

        The other terms have no noise. The radial ones are uncertain where the centres are sparse.
        """
        assert isinstance(self.form, Surface)
        if (radial := self.form.radial) is None:
            return [theta.new_zeros(len(theta))] * len(masks)
        halves = Random(0, theta.device).uniform(len(masks) - 1, len(radial.weights)) < 0.5
        weights = torch.cat([radial.weights[:, None], radial.thinned_weights(halves)], 1)
        whole, *others = (radial.basis(radial.terms.parts(theta).h) @ weights / HALVING).T
        # Drop the worst third: a half that lacks every centre of some area overstates the error.
        others.sort(key=lambda values: float((values - whole).std()))
        return [whole, *others[: -len(others) // 3]]


def _distinct(draws: Draws, most: int) -> Draws:
    """Subsample the draws, leaving out those of little weight and a chain's repeats."""
    draws = draws.resampled(min(most, len(draws)))
    moved = draws.points.diff(dim=0, prepend=draws.points[:1] + 1).any(1)
    return draws.where(moved)


def _with_tails(draws: Draws, most: int, sign: int) -> Draws:
    """Keep about `most` draws, with all those of lowest density, since new data may lead there."""
    assert draws.log_density is not None
    if len(draws) <= most:
        return draws
    tails = int(TAIL_SHARE * most)
    order = (sign * draws.log_density).argsort(stable=True)
    even = torch.linspace(tails, len(draws) - 1, most - tails, device=order.device).long()
    kept = torch.zeros_like(order, dtype=torch.bool)
    return draws.where(kept.index_fill_(0, torch.cat([order[:tails], order[even]]), True))


class _Search:
    def __init__(self, split: Split, known: ModelPrior) -> None:
        self.known, self.points = known, split.train.even_points(ENVELOPE_DRAWS)
        self.train, self.held = (_distinct(d, MOST_DRAWS) for d in (split.train, split.held))

    def tried(self, terms: Terms | None) -> _Trial | None:
        if terms is None or terms.count > min(TERMS_A_DRAW * len(self.train), MOST_TERMS):
            return None
        regression = Regression(terms, self.known, self.train)
        surface = Surface(regression.form())
        return _Trial(regression, surface, float(spread(surface.residual(self.held))))

    def improved(self, best: _Trial, terms: Terms | None) -> _Trial:
        trial = self.tried(terms) if best.error > EXACT else None
        return trial if trial and trial.error < BETTER * best.error else best

    def with_growth(self, best: _Trial) -> _Trial:
        for _ in range(MOST_STEPS):
            if (
                best.error <= EXACT
                or (trial := self.improved(best, best.regression.regrown())) is best
            ):
                break
            best = trial
        return best

    def dense(self) -> _Trial | None:
        every = torch.ones_like(self.points[0], dtype=torch.bool)
        if linalg.feature_count(len(every)) > MOST_TERMS:
            return None
        if not (best := self.tried(Terms.of(self.points, every))):
            return None
        best = plain = self.with_growth(best)
        for count in dict.fromkeys(min(count, len(self.train)) for count, _ in RADIAL_DRAWS):
            few = self.train.thinned(count)
            if best.error > EXACT and plain.terms.count <= TERMS_A_DRAW * len(few):
                regression = Regression(plain.terms, self.known, few)
                surface, error = regression.best_radial(self.held)
                if error < min(BETTER * plain.error, best.error):
                    best = _Trial(regression, surface, error)
        return best

    def sparse(self, structure: Structure) -> _Trial | None:
        """Fit a hierarchy's terms, adding cross terms for as long as the held-out error falls.

        The log densities reveal far weaker cross terms than the draws alone did.
        """
        if not (best := self.tried(structure.terms(self.points))):
            return None
        for _ in range(MOST_STEPS):
            best = self.with_growth(best)
            if best.error <= EXACT:
                break
            structure, left = structure.with_growth(best.terms), best.surface.residual(self.train)
            pulls = best.regression.parts.y * (left - left.mean())[:, None]
            grown = Residuals.of(best.terms, self.train, pulls).grown(structure, worth=0)
            for change in (grown, None if structure.bends else replace(structure, bends=True)):
                trial = self.improved(best, change.terms(self.points)) if change else best
                if change and trial is not best:
                    structure, best = change, trial
                    break
            else:
                break
        return best


def _refit(trial: _Trial, adjustment: Adjustment, draws: Draws) -> Surface:
    radial, known = trial.surface.radial, trial.regression.known
    draws = _distinct(draws, MOST_DRAWS if radial is None else len(draws))
    if radial:
        most = next(final for count, final in RADIAL_DRAWS if len(radial.weights) <= count)
        draws = _with_tails(draws, most, adjustment.sign)
    regression = Regression(trial.terms, known, draws)
    surface = regression.with_radial(radial) if radial else Surface(regression.form())
    return _adjusted(surface, adjustment)


def _adjusted(surface: Surface, adjustment: Adjustment) -> Surface:
    form, radial, sign = surface.form, surface.radial, adjustment.sign
    of_known = sign * form.of_known + adjustment.coefficients
    form = replace(
        form, of_groups=sign * form.of_groups, of_shared=sign * form.of_shared, of_known=of_known
    )
    return Surface(form, radial and replace(radial, weights=sign * radial.weights))


def _candidate(split: Split, known: ModelPrior) -> Tilted | str:
    """Return the fit to the log densities, or the reason why they cannot be used."""
    search = _Search(split, known)
    assert search.held.log_density is not None
    if min(len(search.train), len(search.held)) < LEAST_DRAWS:
        return TOO_FEW
    if not search.held.log_density.std() > 0:
        return "they are all the same"
    if not known.terms(search.points).isfinite().all():
        return "the model's prior is zero at some of the draws"
    trial, envelope = search.dense(), None
    if not (trial and trial.error <= EXACT) and (found := find_hierarchy(split)):
        other = search.sparse(found.structure)
        if other and not (trial and trial.error < other.error):
            trial, envelope = other, found.envelope
    if trial is None:
        return "the draws are too few for a fit with so many cross terms"
    around: Envelope = envelope or BroadMixture.fit(search.points, ENVELOPE_PARTS)
    adjustment = adjustment_of(trial.surface, around, known, split.train, split.held)
    held = search.held.points
    given = adjustment.sign * search.held.log_density + (
        known.terms(held) * adjustment.coefficients
    ).sum((1, 2))
    if trial.error > max(EXACT, ADVANTAGE * float(spread(given - around.log_prob(held)))):
        return (
            f"the shared variables leave {trial.error:.2f} of them unexplained. Either the "
            "sampler had other variables too, or their shape is too intricate for the fit"
        )
    if not adjustment.agrees:
        return "the draws are no sample of them, as when the sampler had other coordinates"
    shape = describe(trial.terms, known) if envelope else "quadratic"
    shape += ", with radial terms" if trial.surface.radial else ""
    margin = LEAST_MARGIN if trial.surface.radial else -math.log(trial.error + linalg.TINY)
    return Regressed(
        name=LOG_DENSITY,
        description=f"a fit to the draws' log densities ({adjustment.text}) that is {shape}, "
        f"with a held-out residual of {trial.error:.3f}",
        form=_adjusted(trial.surface, adjustment),
        envelope=around,
        draws=split.train,
        refit=partial(_refit, trial, adjustment),
        terms=0,
        misfit=trial.error / math.sqrt(split.train.dim),
        margin=min(max(margin, LEAST_MARGIN), MOST_MARGIN),
        cleared=CLEARED if trial.surface.radial else 1.0,
        leeway=LEEWAY,
        simplicity=0.0,
        exact=True,
    ).normalised(split.held)


def _mixed(split: Split, known: ModelPrior) -> Mixed | str:
    """Fit each of the posteriors that were mixed. One that cannot be fitted spoils them all."""
    assert split.train.components is not None and split.held.components is not None
    numbers, fits = torch.cat([split.train.components, split.held.components]).unique(), []
    if len(numbers) > MOST_COMPONENTS:
        return f"they are of over {MOST_COMPONENTS} posteriors, whose fits would take too long"
    for train, held in zip(
        *(components_of(d, numbers) for d in (split.train, split.held)), strict=True
    ):
        if not len(train) or not len(held):
            return TOO_FEW
        own = Split(
            train=train,
            held=held,
            effective=train.effective + held.effective,
            kernel=split.kernel,
            known=known,
        )
        if isinstance(found := _candidate(own, known), str):
            return found
        fits.append(found)
    return Mixed.of(fits, numbers, split.train)


def is_regressed(fit: Candidate) -> bool:
    return fit.name == LOG_DENSITY


def fit_log_density(split: Split) -> Fits:
    if split.train.log_density is None or split.known is None:
        return Fits()
    found = (_candidate if split.train.components is None else _mixed)(split, split.known)
    if isinstance(found, str):
        return Fits(remarks={"log_density": f"not used: {found}"})
    return Fits([split.score(found)])
