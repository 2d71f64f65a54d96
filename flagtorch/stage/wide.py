"""Step 3 for a model with hundreds of columns of its own."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.models.relabelling import Symmetry
from flagtorch.numerics.random import Random
from flagtorch.sampling.samplers import AutoSampler, Run
from flagtorch.sampling.state import Target
from flagtorch.sampling.wide.run import run_wide
from flagtorch.sampling.wide.warmup import warm_up
from flagtorch.stage.ordering import log_orders
from flagtorch.stage.prior import speed_up
from flagtorch.stage.request import Request

MOST_HUBS = 12  # columns, from the smallest variables


class _Helper:
    def __init__(self, request: Request, view: Problem) -> None:
        self.request, self.view, self.inherited = request, view, view.inherited
        self.symmetry: Symmetry | None = None
        self.searched = view.inherited > 0  # a reservoir's draws have fixed the order already
        widths = Counter(view.labels)
        names = sorted(widths, key=widths.__getitem__)
        ends = accumulate(widths[name] for name in names)
        small = {n for n, end in zip(names, ends, strict=True) if end <= MOST_HUBS}
        self.hubs = view.discrete_bounds.new_tensor([n in small for n in view.labels]).bool()

    def speed_up(self, position: Tensor) -> None:
        speed_up(self.request, self.view, position)

    def relabelled(self, seen: Tensor, now: Tensor) -> tuple[Tensor, Tensor] | None:
        if not self.searched:
            self.symmetry, self.searched = Symmetry.find(self.view, now), True
        if self.symmetry is None:
            return None
        rows = self.symmetry.matched(torch.cat([seen.flatten(0, 1), now]), seen[0])
        return rows[: -len(now)].view_as(seen), rows[-len(now) :]


def warmed_up(
    request: Request, view: Problem, target: Target, rng: Random
) -> tuple[bool, Callable[[], Run]]:
    """Whether the chains came to rest, and the function that runs them on."""
    chains, arrived = warm_up(target, helper := _Helper(request, view), rng)

    def draw() -> Run:
        assert isinstance(request.sampler, AutoSampler)
        run = run_wide(chains, request.sampler, request.num_draws, rng)
        if (symmetry := helper.symmetry) is None:
            return run
        settings = run.settings | {"labels": f"one order of {symmetry.count} components"}
        evidence = run.log_evidence + log_orders(symmetry)
        return replace(run, settings=settings, log_evidence=evidence)

    return arrived, draw
