"""The result of a run: its draws by name, with correlated ones side by side, and its findings."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg, memory
from flagtorch.numerics.random import Random
from flagtorch.sampling.samplers import GraphSampler
from flagtorch.stage.chains import Chains
from flagtorch.stage.judgement import Findings
from flagtorch.stage.request import Request
from flagtorch.stage.view import View
from flagtorch.verdict.checks import Doubt

LEAST_CHUNK_ROWS = 4096  # a model's transforms have more overhead than plain arithmetic
UNSURE_WEIGHT = 0.2  # in `blend`, the widest range of a weight that two errors may leave
NEGLIGIBLE_WEIGHT = 0.01  # in `blend`, the doubts of a posterior with less weight are dropped


@dataclass(frozen=True, kw_only=True)
class Outcome:
    values: dict[str, Tensor]  # every latent variable, with the local ones if they are kept
    named: dict[str, Tensor]  # the quantities that the user named, at the same draws
    chains: Tensor | None
    findings: Findings
    columns: Tensor | None = None  # the same draws as the model takes them, if it is a surrogate


def kept_rows(request: Request, chains: Chains) -> tuple[Tensor, Tensor | None]:
    """Return the rows of the first `num_draws` draws, counted sweep by sweep, and their chains.

    The chains are given only for a `GraphSampler`, which has few. Draws of one anchor, or else of
    one chain, lie side by side. The next holder relies on that.
    """
    trace, count = chains.run.trace, request.num_draws
    by_chain = isinstance(request.sampler, GraphSampler)
    if chains.anchored and not by_chain:
        order = memory.stable_order(trace.anchor[trace.index.flatten()[:count]])
    else:
        order = trace.by_chain(count)
    return trace.index.flatten()[order], order % trace.index.shape[1] if by_chain else None


def named_draws(
    request: Request, view: View, position: Tensor, index: Tensor, rng: Random
) -> dict[str, Tensor]:
    """Return the constrained draws at `index` by name, in chunks so as not to copy the run."""
    values: dict[str, Tensor] = {}
    size = max(linalg.chunk_rows(position.shape[1], position.device), LEAST_CHUNK_ROWS)
    for first in range(0, len(index), size):
        rows = position.index_select(0, index[first : first + size])
        found = view.constrain(rows)
        if request.keep_local and (model := view.likelihood.model).hidden:
            found |= model.draw_hidden(view.model_columns(rows), rng)
        for name, part in found.items():
            if name in request.local and not request.keep_local:
                continue
            if name not in values:
                values[name] = memory.empty(part, len(index), *part.shape[1:])
            values[name][first : first + size] = part
    return values


def blend(inherited: Outcome, own: Outcome, weight: float, rng: Random) -> Outcome:
    """Return the posterior under the prior (1 - weight) * reservoir + weight * the model's prior.

    It is the mixture of the two posteriors, with each prior weight multiplied by its evidence.
    """
    a, b = inherited.findings, own.findings
    terms = torch.tensor(
        [math.log1p(-weight) + a.log_evidence, math.log(weight) + b.log_evidence],
        dtype=torch.float64,
        device=rng.device,
    )
    after = float(terms.softmax(0)[1])
    count = len(next(iter(own.values.values())))
    from_own = rng.permutation(count) < round(after * count)

    def mixed(first: dict[str, Tensor], second: dict[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: torch.where(from_own.view(-1, *[1] * (draws.ndim - 1)), second[name], draws)
            for name, draws in first.items()
            if name in second
        }

    parts = [(a, 1 - after), (b, after)]
    weighty = [part for part, mass in parts if mass > NEGLIGIBLE_WEIGHT]
    error = math.hypot(*(part.checks.get("log_evidence_error", 0.0) for part in (a, b)))
    low, high = (terms[1] - terms[0] + terms.new_tensor([-2, 2]) * error).sigmoid().tolist()
    unsure = Doubt(
        int(high - low > UNSURE_WEIGHT),
        f"The evidence is too uncertain to weigh the two priors of robust: the model's own may "
        f"have a weight from {low:.2f} to {high:.2f}. Compare the update with a fit to these data.",
    )
    findings = Findings(
        log_evidence=float(terms.logsumexp(0)),
        effective_size=sum(mass * part.effective_size for part, mass in parts),
        rhat=max(part.rhat for part in weighty),
        error=sum(mass * part.error for part, mass in parts),
        doubts=[unsure, *(doubt for part in weighty for doubt in part.doubts)],
        settings=a.settings | {"robust": weight},
        checks=a.checks | {"least_tail": (1 - after) * a.checks.get("least_tail", 0.0)},
        prior_weight=after,
        quantities={name: (1 - after) * errors for name, errors in a.quantities.items()},
    )
    values, named = mixed(inherited.values, own.values), mixed(inherited.named, own.named)
    return Outcome(values=values, named=named, chains=None, findings=findings)
