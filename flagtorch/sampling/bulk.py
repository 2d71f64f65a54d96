"""Run the guided move with all of its proposals made in advance, in one pass over the anchors.

An independent proposal does not depend on the chain that gets it. So the whole run's proposals can
be one systematic sample of the anchors. These are then read in order, and each is proposed as often
as its weight says, give or take one. The proposals are shuffled over the chains. Two of a chain
depend on each other only through being drawn without replacement, an effect of order 1 / draws.
"""

from dataclasses import replace

import torch

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.progress import progress
from flagtorch.sampling.moves.guided import GuidedMove
from flagtorch.sampling.state import State, Target, accepts
from flagtorch.sampling.trace import Trace

WIDTH = 4  # arrays of the size of the proposals that are alive while these are made
EVIDENCE_FRACTION = 0.03  # the least relative ESS at which the mean weight gives the evidence


def run_in_bulk(
    move: GuidedMove, state: State, target: Target, sweeps: int, rng: Random
) -> tuple[Trace, State, float | None]:
    """Run the chains from `state`, and return their trace, their last state and the log evidence.

    The trace begins with `state`. The log evidence is an importance sampling estimate from the
    proposals, or None if their weights are too uneven.
    """
    chains, trace, columns = len(state), Trace.blank(state, sweeps), state.position.shape[1]
    terms = [state.terms]
    log_ratios = [move.log_ratio(state.position, state.anchor, target)]
    trace.write(0, state)
    together = max(linalg.chunk_rows(WIDTH * columns, rng.device) // chains, 1)
    with progress("sampling", total=sweeps - 1) as bar:
        for done in range(0, sweeps - 1, together):
            count = min(together, sweeps - 1 - done)
            uniform, noise = rng.ascending(count * chains, columns)
            uniform = (count * uniform + done) / (sweeps - 1)
            position, anchor, log_ratio = move.place(uniform, noise, target)
            terms.append(target.density.evaluate(position))
            log_ratios.append(log_ratio)
            trace.write(done + 1, State(position, anchor, terms[-1]))
            bar.update(count)
    rows = State(trace.position, trace.anchor, torch.cat(terms))
    log_weights = torch.cat(log_ratios) + target.weigh(rows.terms)
    index = trace.index
    index[1:] = chains + rng.permutation((sweeps - 1) * chains).view(-1, chains)
    for sweep in range(1, sweeps):
        before, proposed = index[sweep - 1], index[sweep]
        accepted = accepts(log_weights[proposed] - log_weights[before], rng)
        index[sweep] = torch.where(accepted, proposed, before)
    fresh = Weights(log_weights[chains:])
    evidence = fresh.log_mean if fresh.relative_size > EVIDENCE_FRACTION else None
    return replace(trace, shuffled=True), rows.take(index[-1]), evidence
