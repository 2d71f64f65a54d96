"""Fit the model's own prior times a likelihood of many groups and a few shared columns.

"Shared" columns are those on which all groups may depend, such as hyperparameters. The prior is
known exactly, and it makes the funnels. Only the old likelihood is fitted: a few numbers for each
group, where a covariance would take one for every pair of groups.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from flagtorch.densities.noncentred import NonCentredDensity
from flagtorch.errors import listing
from flagtorch.numerics import linalg
from flagtorch.numerics.linalg import gradient_of
from flagtorch.numerics.nce import NCE
from flagtorch.numerics.sparsity import MOST_SHARED, Pattern, curvature, is_dense, links_of
from flagtorch.priors.interface import Fits, ModelPrior, Split
from flagtorch.priors.score_matching import GroupFit, Matching
from flagtorch.priors.structure import Residuals, Structure
from flagtorch.priors.terms import Form, Terms
from flagtorch.priors.tilted import MOST_DRAWS, Tilted, noise_of
from flagtorch.transforms.noncentring import NonCentring, fit_noncentring
from flagtorch.transforms.partial import PartialNonCentring, fit_from_curvature
from flagtorch.variables.draws import Draws

LEAST_GROUPS = 6
AMPLE_DRAWS_A_DIMENSION = 500  # effective ones; a full covariance then costs an error of 0.02
# Variables of at most 3 columns are taken to be shared, if they have at most 12 columns in all.
SMALL_VARIABLE, MOST_SMALL = 3, 12
LEAST_DRAWS = 200  # effective ones; fewer cannot confirm that they came from the model's prior
ENVELOPE_DRAWS, ENVELOPE_PARTS = 2000, 4
CHANCE_GAIN = 8  # the gain in total log density that the best of a few trials may have by chance
BEND_GAIN = 8.0  # per group; chance gives k / 2 for a term of degree k, and noise costs that again
GROWTH_STEPS = 4
MOST_MISFIT = 0.3  # beyond it, the draws did not come from such a density


@dataclass(frozen=True, kw_only=True)
class Hierarchy:
    structure: Structure
    terms: Terms
    envelope: NonCentredDensity
    misfit: float


def is_scarce(split: Split) -> bool:
    """Whether the draws are so few that what the model knows is worth the time."""
    return LEAST_DRAWS < split.effective < AMPLE_DRAWS_A_DIMENSION * split.train.dim


def _matching(
    known: ModelPrior, draws: Draws, shape: NonCentring | PartialNonCentring | None
) -> Matching:
    """Set up score matching, with each group weighted by its conditional variance under `shape`.

    At first `shape` is fitted to the prior alone. With None, the marginal variances are used.
    """
    draws = draws.thinned(MOST_DRAWS)
    variance = draws.points.var(0).expand_as(draws.points)
    if isinstance(shape, NonCentring):
        log_scale = shape.log_scales(draws.points[:, shape.pattern.shared])
        variance = variance.index_copy(1, shape.pattern.groups, (2 * log_scale).exp())
    elif shape is not None:
        own = torch.minimum(shape.given(draws.points)[1], variance[:, shape.groups])
        variance = variance.index_copy(1, shape.groups, own)
    base = gradient_of(known.log_prior, draws.points).nan_to_num(0.0, 0.0, 0.0)
    return Matching(draws=draws, base=base, variance=variance)


def _form(known: ModelPrior, fit: GroupFit) -> Form:
    """Return the prior times the groups' fitted terms, with none yet among the shared columns."""
    count, zeros = len(fit.terms.shared), fit.coefficients.new_zeros
    return Form(
        terms=fit.terms,
        known=known,
        of_groups=fit.coefficients,
        of_shared=zeros(linalg.feature_count(count) + count),
        of_known=zeros(2, len(known.names)) + 1,
    )


def _noncentring(known: ModelPrior, fit: GroupFit, points: Tensor) -> NonCentring | None:
    shared = torch.zeros_like(points[0], dtype=torch.bool).index_fill_(0, fit.terms.shared, True)
    return fit_noncentring(partial(gradient_of, _form(known, fit)), points, shared)


def _first_structure(known: ModelPrior, points: Tensor) -> tuple[Structure, Pattern] | None:
    """Return a structure to start from, and the sparsity pattern of the prior's Hessian.

    Its shared columns are the hyperparameters in that pattern, and the small variables.
    """
    deviation = points.std(0)
    precision = curvature(partial(gradient_of, known.log_prior), points[0], deviation)
    if (pattern := Pattern.of(links_of(precision, deviation))) is None:
        return None
    widths = torch.bincount(known.variable)[known.variable]
    above = torch.zeros_like(widths, dtype=torch.bool).index_fill_(0, pattern.shared, True)
    small = widths <= SMALL_VARIABLE
    structure = Structure(
        shared=above | small if small.sum() <= MOST_SMALL else above,
        crossed=torch.zeros_like(small),
        pairs=small.new_zeros(len(small), len(small)),
        growth=torch.zeros_like(deviation),
    )
    return structure, pattern


def stretch_trials(structure: Structure, known: ModelPrior, above: Tensor) -> Iterator[Structure]:
    """Yield structures in which one more variable holds non-centred effects.

    Each variable of groups is tried with each positive shared column as its scale, except the
    columns in `above`, which are hyperparameters of the prior already.
    """
    positive = above.new_tensor([kind == "positive" for kind in known.kinds])[known.variable]
    taken = [columns for _, columns in structure.stretches]
    for variable in known.variable[~structure.shared].unique().tolist():
        columns = known.variable == variable
        if not any(columns.equal(other) for other in taken):
            for source in (positive & structure.shared & ~above).nonzero()[:, 0].tolist():
                yield replace(structure, stretches=(*structure.stretches, (source, columns)))


class _Search:
    """A greedy search over structures, which keeps a change if it gains more than chance would."""

    def __init__(self, matching: Matching, structure: Structure, points: Tensor) -> None:
        self.matching, self.structure, self.points = matching, structure, points
        self.fit = self._fitted(structure)

    def _fitted(self, structure: Structure) -> GroupFit | None:
        terms = structure.terms(self.points)
        if terms is None or len(terms.groups) < LEAST_GROUPS:
            return None
        return self.matching.fit(terms)

    def offer(self, trials: list[Structure], least: float) -> bool:
        assert self.fit is not None
        best = self.fit.gain + least / self.matching.draws.effective
        before = self.structure
        for trial in trials:
            if (fit := self._fitted(trial)) is not None and fit.gain > best:
                self.structure, self.fit, best = trial, fit, fit.gain
        return self.structure is not before

    def residuals(self) -> Residuals:
        assert self.fit is not None
        return Residuals.of(self.fit.terms, self.matching.draws, self.matching.residual(self.fit))

    def add_cross_terms(self) -> bool:
        for _ in range(2 * MOST_SHARED):
            if self.fit is None or not (grown := self.residuals().grown(self.structure, worth=1)):
                break
            self.structure, self.fit = grown, self._fitted(grown)
        return self.fit is not None

    def add_growth(self) -> None:
        for _ in range(GROWTH_STEPS):
            assert self.fit is not None
            step = self.matching.growth_step(self.fit)
            terms = replace(self.fit.terms, growth=self.fit.terms.growth + step)
            if not (step.any() and self.offer([self.structure.with_growth(terms)], 1)):
                break


def _search(split: Split) -> Hierarchy | None:
    wanted = is_scarce(split) or (split.base is not None and split.effective > LEAST_DRAWS)
    if (known := split.known) is None or split.train.dim < LEAST_GROUPS or not wanted:
        return None
    points = split.train.even_points(ENVELOPE_DRAWS)
    if not known.terms(points).isfinite().all() or not (first := _first_structure(known, points)):
        return None
    structure, pattern = first
    above = torch.zeros_like(structure.shared).index_fill_(0, pattern.shared, True)
    if not above.any() and is_dense(split.train.even_points(MOST_DRAWS)):
        return None
    neck = fit_from_curvature(pattern, partial(gradient_of, known.log_prior), points)
    search = _Search(_matching(known, split.train, neck), structure, points)
    if search.fit is None or not (noncentring := _noncentring(known, search.fit, points)):
        return None
    search = _Search(_matching(known, split.train, noncentring), structure, points)
    while search.offer(list(stretch_trials(search.structure, known, above)), CHANCE_GAIN):
        pass
    if not search.add_cross_terms():
        return None
    search.add_growth()
    assert search.fit is not None
    search.offer([replace(search.structure, bends=True)], BEND_GAIN * len(search.fit.terms.groups))
    if not (noncentring := _noncentring(known, search.fit, points)):
        return None
    matching = _matching(known, split.train, noncentring)
    search = _Search(matching, search.structure, points)
    assert search.fit is not None
    u = torch.zeros_like(matching.base)
    u[:, noncentring.pattern.groups] = noncentring.standardised(matching.draws.points)[0]
    shape = matching.shape_misfit(search.fit, u[:, search.fit.terms.groups], known.variable)
    return Hierarchy(
        structure=search.structure,
        terms=search.fit.terms,
        envelope=NonCentredDensity.around(noncentring, points, ENVELOPE_PARTS),
        misfit=(search.residuals().misfit ** 2 + shape**2) ** 0.5,
    )


def find_hierarchy(split: Split) -> Hierarchy | None:
    """Search for groups and their hyperparameters. Three families use the result."""
    return split.once(_search)


def describe(terms: Terms, known: ModelPrior) -> str:
    def named(columns: Tensor) -> str:
        return listing(known.names[i] for i in known.variable[columns].unique().tolist())

    text = f"separate for {len(terms.groups):,} elements of {named(terms.groups)}"
    text += ", some of them in pairs" if terms.linked.any() else ""
    return text + (f", given {named(terms.shared[terms.crossed])}" if len(terms.crossed) else "")


def _fit(known: ModelPrior, found: Hierarchy, draws: Draws) -> Form:
    """Fit the groups' terms by score matching, and then the few shared terms.

    Those are fitted by noise-contrastive estimation against the envelope, which is more precise.
    """
    matching = _matching(known, draws, found.envelope.noncentring)
    form, draws = _form(known, matching.fit(found.terms)), matching.draws
    noise = noise_of(found.envelope, draws.points)
    points = torch.cat([draws.points, noise])
    offset = linalg.map_rows(form, points) - found.envelope.log_prob(points)
    features = linalg.map_rows(lambda p: found.terms.shared_features(found.terms.parts(p)), points)
    fit = NCE.of(draws.weights, len(noise)).fit(offset, features)
    return replace(form, of_shared=fit.coefficients[1:])


def fit_hierarchy(split: Split) -> Fits:
    found = find_hierarchy(split)
    if found is None or split.known is None or found.misfit > MOST_MISFIT:
        return Fits()
    refit, shape = partial(_fit, split.known, found), describe(found.terms, split.known)
    candidate = Tilted(
        name="model prior",
        description=f"{split.known.wording(split.train.points)} times a likelihood that is {shape}",
        form=refit(split.train),
        envelope=found.envelope,
        draws=split.train,
        refit=refit,
        terms=found.terms.count,
        misfit=found.misfit,
    )
    return Fits([split.score(candidate.normalised(split.held))])
