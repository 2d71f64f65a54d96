"""The one run loop: draw from chains that are warmed up, and thin them until they suffice."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from flagtorch.diagnostics.convergence import AGREED
from flagtorch.numerics.random import Random
from flagtorch.sampling.bulk import run_in_bulk
from flagtorch.sampling.moves.guided import GuidedMove
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.schedule import RecycledSweeps, Schedule, Sweeps, drift
from flagtorch.sampling.state import State, Target
from flagtorch.sampling.trace import Trace

NEARLY = 0.9  # of the effective size aimed for; the estimate's noise must not double the run


class Length(NamedTuple):
    """How long the chains run."""

    draws: int  # of each chain
    thin: int = 1  # sweeps between two draws, at first
    share: float = 0.0  # the relative effective size that is sought
    thin_for_share: float = 1  # at most
    adequate: float = 0.0  # a smaller one, for which the thinning may go on
    most_thin: float = 1
    recycled: int = 1  # sweeps into which each trajectory of long chains is cut

    def aim(self, thin: int) -> float:
        """Return the relative effective size for whose sake the chains may be thinned so much."""
        return self.share if thin <= self.thin_for_share else min(self.share, self.adequate)


@dataclass(frozen=True, kw_only=True)
class Run:
    """What the chains drew, and how well."""

    trace: Trace
    last: State
    log_evidence: float
    effective_size: float
    rhat: float
    drift: float
    divergent: float  # the share of the chains' steps
    aim: float  # the relative effective size that the verdict expects
    settings: dict[str, Any]
    parameter_size: float | None = None  # the columns' effective size, if predictions were judged
    checks: dict[str, float] = field(default_factory=dict)

    def described(self, **settings: Any) -> "Run":
        return replace(self, settings=settings | self.settings)


def run_chains(
    schedule: Schedule,
    first: State,
    target: Target,
    length: Length,
    log_evidence: Callable[[], float],
    rng: Random,
    warm: State | None = None,
) -> Run:
    """Draw, and then double the thinning until the chains agree and have the effective size.

    `first` is the first draw. `log_evidence` is called unless the run itself gives that.
    Drift is measured from `warm`, an earlier state after the warm-up, or else from `first`.
    """
    thin, evidence, (move, *others) = length.thin, None, schedule.moves
    given = schedule, first, target, rng
    sweeps = RecycledSweeps(*given, length.recycled) if length.recycled > 1 else Sweeps(*given)
    if thin == 1 and not others and isinstance(move, GuidedMove):
        trace, sweeps.state, evidence = run_in_bulk(move, first, target, length.draws, rng)
    else:
        trace = Trace.blank(first, length.draws)
        trace.write(0, first)
        trace.fill(1, sweeps, thin)
    while True:
        size, rhat = _summary(trace, target)
        enough = size >= NEARLY * length.aim(2 * thin) * trace.index.numel() and rhat <= AGREED
        if enough or 2 * thin > length.most_thin:
            break
        # Keep every other draw and run as long again.
        trace, thin = trace.halved(), 2 * thin
        trace.fill(length.draws // 2, sweeps, thin)
    names, columns = dict.fromkeys(move.name for move in schedule.moves), target.density.continuous
    settings = {"moves": ", ".join(names), "chains": len(first), "thin": thin}
    if steps := [move.steps for move in schedule.moves if isinstance(move, HamiltonianMove)]:
        settings["leaps"] = round(sum(steps) / len(steps))
    return Run(
        trace=trace,
        last=sweeps.state,
        log_evidence=log_evidence() if evidence is None else evidence,
        effective_size=size,
        rhat=rhat,
        drift=drift(warm or first, sweeps.state),
        divergent=sweeps.divergent_share(),
        aim=length.share,
        parameter_size=trace.summary(columns, ranks=False)[0] if target.predictions else None,
        settings=settings | target.captures.settings(rng.device),
    )


def _summary(trace: Trace, target: Target) -> tuple[float, float]:
    if target.predictions is None:
        return trace.summary(target.density.continuous)
    values = target.predictions(trace.position)
    # A masked row's term is constant. Chains that stand still show in all the others.
    varies = values.amax(0) > values.amin(0)
    values = values[:, varies] if varies.any() else values
    return replace(trace, position=values).summary(values.shape[1])
