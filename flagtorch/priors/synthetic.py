"""The family of the model's own prior times its likelihood on learned rows.

    q(theta) is proportional to p0(theta) prod_m p(y_m | z_m, theta)^w_m.

Such rows are known as a pseudo-coreset (Manousakas and others, "Bayesian Pseudocoresets", 2020).
Here they are fitted to the draws alone.
"""

import importlib
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from flagtorch.numerics.nce import NCE
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.priors.hierarchy import SMALL_VARIABLE
from flagtorch.priors.interface import Candidate, NonMixture
from flagtorch.sampling import annealing
from flagtorch.synthetic import conventions
from flagtorch.synthetic.chains import PersistentChains
from flagtorch.synthetic.comparison import gap
from flagtorch.synthetic.density import RowsDensity
from flagtorch.synthetic.pair import LearnedRows, Pair, Task
from flagtorch.variables.draws import Draws

SYNTHETIC = "synthetic rows"
TUNING_DRAWS, COMPARED_DRAWS, RIVAL_DRAWS, RIVAL_GROUPS = 512, 3072, 512, 64
WARM_UP, POOL_DRAWS = 8, 2048  # trajectories that are dropped, and draws that are kept after them
MOVES = 4  # trajectories that take a real draw to a draw of the fit
PREDICTIONS = 64
OVERLAP = 0.03  # the least share of a rival's draws that must pass for the fit's, for a bridge
MOST_GAIN = 5.0  # in log density, that one held-out draw counts for, so that none decides alone
MOST_MISSED = 0.003  # the share of those at which the rows may have no density
ANNEALING_STEPS = 100
ROWS_GAP_DOUBTED = 0.1
# What a shift of one parameter or of a total counts for, beside that of a prediction. The small
# errors of all the parameters add up in a total.
WORST_OTHER = 1 / 3
NO_WORSE = 0.02  # by which a gap may grow on fitting the log densities


@dataclass(frozen=True, kw_only=True, eq=False)
class Synthetic(NonMixture):
    pair: Pair
    density: RowsDensity  # the mean of the pair's
    chains: PersistentChains
    pool: Tensor  # [chains, draws, columns], from chains that have long forgotten the real draws
    gap: float  # the worst shift of those from the real draws, less what noise explains
    draws: Draws
    residual: float | None = None  # at held-out log densities, if it was fitted to those
    log_normaliser: float = 0.0
    normaliser_error: float = 0.0
    name = SYNTHETIC
    terms, exact, misfit, reaches_far = 0, False, 0.0, True

    @classmethod
    def of(cls, pair: Pair, residual: float | None = None, *, rng: Random) -> "Synthetic":
        """Join the pair, and let its chains run on, to compare their draws with the real ones."""
        density, draws, settings = pair.joined(), pair.task.draws, pair.task.settings
        starts = torch.cat([learner.chains.position for learner in pair.learners])
        chains = PersistentChains(density, starts, settings.most_final_steps, rng)
        chains.tune(draws.points[rng.resample(draws.weights, TUNING_DRAWS)])
        for _ in range(WARM_UP):
            chains.step()
        pool = torch.stack([chains.step(rate=0) for _ in range(-(-POOL_DRAWS // len(starts)))], 1)
        return cls(
            pair=pair,
            density=density,
            chains=chains,
            pool=pool,
            gap=_gap(density, draws, pool),
            draws=draws,
            residual=residual,
        )

    @property
    def description(self) -> str:  # type: ignore[override]
        """It counts no rows: their number follows this holder's, and their weight the others'."""
        text = "the model's prior times its likelihood on synthetic rows"
        if self.residual is None:
            return text
        residual = f"with a held-out residual of {self.residual:.2f}"
        return f"{text}, fitted to the draws' log densities {residual}"

    def log_prob(self, points: Tensor) -> Tensor:
        return self.density.log_prob(points) - self.log_normaliser

    def sample(self, count: int, rng: Random) -> Tensor:
        return self.chains.moved(self.starts(count, rng), MOVES, rng)

    def refitted(self, draws: Draws, chosen: bool) -> "Synthetic":
        """Learning again would take too long. Unless `chosen`, the fit to one half serves."""
        return self if chosen else replace(self, density=self.pair.densities[0])

    @cached_property
    def _likelihood(self) -> RowsDensity:
        return self.density.without_base()

    def log_ratio(self, points: Tensor) -> Tensor:
        """Return the log of the density over its base, which is the rows' likelihood."""
        return self._likelihood.log_prob(points) - self.log_normaliser

    def subset_log_probs(self, draws: Draws, masks: Tensor, theta: Tensor) -> list[Tensor]:
        a, b = (density.log_likelihood(theta) for density in self.pair.densities)
        return [(a + b) / 2, a, b]

    def predictions(self, points: Tensor) -> Tensor:
        """Return the log likelihoods of some rows, picked by their weights, and small variables.

        A hierarchy's mean and scale may enter no row's likelihood.
        """
        density = self.density
        weights, widths = density.rows.weights(density.numbers).flatten(), Counter(density.labels)
        some = Random(0, points.device).resample(weights, PREDICTIONS).unique()
        small = [i for i, name in enumerate(density.labels) if widths[name] <= SMALL_VARIABLE]
        return torch.cat([density.terms(points)[:, some].double(), points[:, small]], 1)

    def against(self, rival: Candidate, held: Draws, rng: Random) -> tuple["Synthetic", bool]:
        """Normalise it, and say whether it beats a rival that was not fitted to the `held` draws.

        Where the two overlap, bridge sampling gives the normaliser, and the higher mean log density
        at those draws wins. Where they do not, the one whose draws predict more like the real ones
        wins, and the normaliser comes from annealing.
        """
        own, other = self.pool.flatten(0, 1), rival.sample(RIVAL_DRAWS, rng)
        other = other[rng.permutation(RIVAL_DRAWS)].nan_to_num(0.0, 0.0, 0.0)
        points, even = torch.cat([own, other]), own.new_full((len(own),), 1 / len(own))
        bridge = NCE.of(even, len(other)).fit(
            self.density.log_prob(points) - rival.log_prob(points)
        )
        if (bridge.logits[len(own) :] > 0).double().mean() < OVERLAP:
            move, state = self.chains.move, self.chains.state(self.chains.position)
            total, error = annealing.log_evidence(
                move, state, self.chains.target, ANNEALING_STEPS, rng
            )
            wins = self.gap < _gap(self.density, self.draws, other.unflatten(0, (RIVAL_GROUPS, -1)))
            return replace(self, log_normaliser=total, normaliser_error=error), wins
        fit = replace(self, log_normaliser=-float(bridge.coefficients[0]))
        gains = fit._unseen_log_probs(held) - rival.log_prob(held.points)
        missed = held.weights @ (~(gains > -torch.inf)).double()
        gains = gains.nan_to_num(-MOST_GAIN).clamp(-MOST_GAIN, MOST_GAIN)
        return fit, bool(held.weights @ gains > 0 and missed < MOST_MISSED)

    def _unseen_log_probs(self, draws: Draws) -> Tensor:
        """Score each draw by the fit to the other half, which has a normaliser of its own."""
        own = self.pool.flatten(0, 1)
        a, b = (d.log_likelihood(torch.cat([own, draws.points])) for d in self.pair.densities)
        first, second = (
            change[len(own) :] - Weights(change[: len(own)]).log_mean
            for change in ((a - b) / 2, (b - a) / 2)
        )
        in_first = self.pair.task.in_first_half(draws)
        return self.log_prob(draws.points) + second.where(in_first, first)


def _gap(density: RowsDensity, draws: Draws, chains: Tensor) -> float:
    """Compare [chains, draws, columns] with the real draws, on predictions and on the rest."""

    def functions(points: Tensor) -> tuple[Tensor, Tensor]:
        terms = density.terms(points).double()
        totals = terms @ density.rows.weights(density.numbers).flatten(), density.base(points)
        return terms, torch.cat([points, torch.stack(totals, 1)], 1)

    real = draws.even_points(COMPARED_DRAWS)
    of_rows, of_others = (
        gap(values, min(draws.effective, len(real)), own.unflatten(0, chains.shape[:2])).worst
        for values, own in zip(functions(real), functions(chains.flatten(0, 1)), strict=True)
    )
    return max(of_rows, WORST_OTHER * of_others)


def _embeddings() -> Any:
    return importlib.import_module("flagtorch.embeddings.synthetic")


def _learn(pair: Pair) -> None:
    _embeddings().learn(_embeddings().SyntheticRows(pair))


def fit_synthetic(task: Task, rng: Random) -> Synthetic | None:
    """Learn rows, and twice as many for as long as those are crowded and that mends their check."""
    settings, dim = task.settings, task.draws.dim
    if (pair := Pair.of(task, settings.row_count(dim), rng)) is None:
        return None
    _learn(pair)
    best = Synthetic.of(pair, rng=rng)
    while best.gap > ROWS_GAP_DOUBTED / 2 and settings.may_double(
        pair.count, pair.weight, pair.cost
    ):
        if (pair := pair.doubled()) is None:
            break
        _learn(pair)
        if (more := Synthetic.of(pair, rng=rng)).gap >= best.gap:
            break
        best = more
    return _with_log_densities(best, rng)


def _with_log_densities(fit: Synthetic, rng: Random) -> Synthetic:
    """Refine the fit by the draws' log densities, unless the draws then agree with it less."""
    task, pair = fit.pair.task, fit.pair
    if (likelihoods := conventions.log_likelihoods(task, fit.density)) is None:
        return fit
    refined = Synthetic.of(*pair.regressed(likelihoods), rng=rng)
    if (lacking := conventions.lacking(task, refined.pool)) is not None:
        refined = Synthetic.of(*pair.regressed(likelihoods + lacking), rng=rng)
    return refined if refined.gap <= fit.gap + NO_WORSE else fit


def of_module(module: LearnedRows, rival: Candidate, held: Draws, rng: Random) -> Synthetic:
    """Make the prior of a user's own module, and train that first if it has not been."""
    if not module.trained:
        _embeddings().learn(module)
    return _with_log_densities(Synthetic.of(module.pair, rng=rng), rng).against(rival, held, rng)[0]
