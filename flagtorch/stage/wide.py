"""Step 3 for a model with hundreds of columns of its own."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate

from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.models.relabelling import Relabelling
from flagtorch.numerics.random import Random
from flagtorch.sampling.samplers import AutoSampler, Run
from flagtorch.sampling.state import Target
from flagtorch.sampling.wide.run import run_wide
from flagtorch.sampling.wide.warmup import warm_up
from flagtorch.stage.prior import speed_up
from flagtorch.stage.request import Request

MOST_HUBS = 12  # columns, from the smallest variables


class _Helper:
    def __init__(self, request: Request, view: Problem) -> None:
        self.request, self.view, self.inherited = request, view, view.inherited
        self.labels, widths = Relabelling(view), Counter(view.labels)
        names = sorted(widths, key=widths.__getitem__)
        ends = accumulate(widths[name] for name in names)
        small = {n for n, end in zip(names, ends, strict=True) if end <= MOST_HUBS}
        self.hubs = view.discrete_bounds.new_tensor([n in small for n in view.labels]).bool()

    def speed_up(self, position: Tensor) -> None:
        speed_up(self.request, self.view, position)

    def relabelled(self, seen: Tensor, now: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.labels(seen, now)


def warmed_up(
    request: Request, view: Problem, target: Target, rng: Random
) -> tuple[bool, Callable[[], Run]]:
    """Whether the chains came to rest, and the function that runs them on."""
    chains, arrived = warm_up(target, helper := _Helper(request, view), rng)

    def draw() -> Run:
        assert isinstance(request.sampler, AutoSampler)
        run = run_wide(chains, request.sampler, request.num_draws, rng)
        if not (count := helper.labels.count):
            return run
        settings = run.settings | {"labels": f"one order of {count} interchangeable components"}
        evidence = run.log_evidence + math.lgamma(count + 1)
        return replace(run, settings=settings, log_evidence=evidence)

    return arrived, draw
