"""The doubts about a run of the chains, with their reasons and remedies."""

from collections.abc import Iterator

from flagtorch.verdict import checks
from flagtorch.verdict.checks import Doubt

MOST_RHAT = 1e6  # frozen chains give infinity, which JSON cannot store
NOISE = 1.2  # the marginal W1 of n draws, times sqrt(n)

SPARE = 2.0  # a remedy aims so far beyond a limit, since the figure that it starts from is noisy

MORE_DRAWS = "Ask for a reservoir with more draws"


def enough_draws(count: int, size: float) -> float:
    """Return the draws that pass the check of effective size, if `count` are worth `size`."""
    return count * SPARE * checks.EFFECTIVE_SIZE.doubtful / max(size, 1)


def sampling_doubts(
    size: float, rhat: float, drift: float, wanted: float, arrived: bool, count: int = 0
) -> Iterator[Doubt]:
    """Yield the doubts about `count` draws. `wanted` is the effective size that was aimed for."""
    enough = enough_draws(count, size)
    goal = f" to about {float(f'{enough:.2g}'):,.0f}" * (count < enough < checks.MOST_DRAWS)
    remedy = f"Raise num_draws{goal} or the sampler's budget, or reparameterise the model."
    yield checks.EFFECTIVE_SIZE.doubt(
        size,
        f"The draws are worth only {size:,.0f} independent ones. {remedy}",
        least=min(checks.SHARE_OF_AIM.level(size / wanted), 1) if wanted else 0,
    )
    yield checks.RHAT.doubt(
        rhat, f"The chains disagree (R-hat {min(rhat, MOST_RHAT):.3g}). {remedy}"
    )
    yield checks.CHAIN_DRIFT.doubt(
        drift,
        f"The chains were still drifting, by {drift:.2f} standard deviations over the run. Check "
        "that the posterior is proper, and use narrower priors.",
    )
    yield Doubt(
        2 * (not arrived),
        "The warm-up did not reach the posterior. Use a narrower prior, or rescale the data.",
        lasting=True,
    )


def divergence_doubt(share: float) -> Doubt:
    return checks.DIVERGENT.doubt(
        share,
        f"{share:.1%} of the chains' steps diverged, so they may have missed a "
        "narrow region, such as the neck of a funnel. Non-centre or reparameterise the model.",
    )


def forbidden_doubt(share: float) -> Doubt:
    return checks.FORBIDDEN.doubt(
        share,
        f"{share:.1%} of the draws lie beyond a wall at which the reservoir's draws stop, so "
        "earlier data may forbid them. Leave the kernel to be chosen.",
    )


def rounding_doubt(name: str | None) -> Doubt:
    """Return the doubt about a noisy likelihood. `name` is None for a local variable."""
    where = "a local variable" if name is None else repr(name)
    return Doubt(
        2,
        f"The likelihood is rounding error or noise at some of the draws, most of all far out in "
        f"{where}. Bound that or narrow its prior, and write the likelihood so that no large "
        "terms cancel and no random numbers enter.",
        lasting=True,
    )


def failure_doubt(share: float) -> Doubt:
    return checks.FAILED.doubt(
        share,
        f"Calls of the likelihood fail where about {share:.1%} of the posterior would lie, and it "
        "counts as zero there. Mend the simulator, or return -inf where zero is right.",
    )


def weights_doubt(size: float, remedy: str = MORE_DRAWS, count: int = 0) -> Doubt:
    """Return the doubt about weights worth `size` draws, from a reservoir of `count`."""
    return checks.EFFECTIVE_SIZE.doubt(
        size,
        f"The reweighted draws are worth only {size:,.0f} independent ones. {remedy}.",
        draws=enough_draws(count, size),
    )


def pareto_doubt(k: float) -> Doubt:
    return checks.PARETO_K.doubt(
        k,
        f"A few of the reweighted draws carry too much weight (Pareto k is {k:.2f}), so the "
        "posterior may go on beyond them. Ask for log densities, or let the holder with the most "
        "data go first.",
    )


def parameters_doubt(size: float) -> Doubt:
    return checks.PARAMETER_SIZE.doubt(
        size,
        f"The chains were judged on predictions. The slowest parameter has an effective "
        f"size of only {size:,.0f}, as a network's weights do. Report predictions, or raise "
        "num_draws.",
    )


def edge_doubt(share: float, what: str) -> Doubt:
    return checks.FORBIDDEN.doubt(
        share,
        f"The posterior presses against a bound of {what}. The draws tell nothing of what lies "
        "beyond it, so the result is cut there. Give the model that bound, or refit.",
    )
