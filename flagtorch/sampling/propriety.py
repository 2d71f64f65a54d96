"""Name an improper posterior, whose chains would otherwise drift for as long as they may run."""

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.sampling.state import State, Target

# Each is in units of a column's furthest draw from the prior.
RUNAWAY = 1e20  # moments of the chains overflow not far beyond
RAY = 1e8  # further out, quadratic terms that cancel would leave only rounding error
RAY_POINTS = 9
DRIFTING = 1.0  # standard deviations by which a column's mean has moved
STRAIGHT = 1e-6  # a relative loss of slope that is only rounding


class Propriety:
    """Watches chains that began at these draws from the prior."""

    def __init__(self, prior: State) -> None:
        self.unit = 1 + prior.position.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)

    def require(self, before: State, after: State, target: Target) -> None:
        """Refuse chains that have run off, or that drift up a slope that never ends."""
        distance = after.position.abs().amax(0) / self.unit
        column = int(distance.argmax()) if distance.max() > RUNAWAY else None
        if column is None and target.density.differentiable:
            column = self._endless_slope(before, after, target)
        if column is not None:
            raise FlagtorchError(
                f"The chains ran off without end in {target.density.labels[column]!r}, so the "
                "posterior seems to be improper. Check the sign of each factor and log likelihood, "
                "and the scale of the data, and give that variable a prior with lighter tails."
            )

    def _endless_slope(self, before: State, after: State, target: Target) -> int | None:
        """Follow the column that drifts furthest, and then all that drift, far out."""
        a, b = (state.position[:, : target.density.continuous] for state in (before, after))
        moved = (b - a).mean(0)
        drifting = moved.abs() > DRIFTING * torch.minimum(a.std(0), b.std(0))
        if not drifting.any():
            return None
        lead = int((drifting * moved.abs() / self.unit[: len(moved)]).argmax())
        ray = moved * RAY * self.unit[lead].maximum(b[:, lead].abs().max()) / moved[lead].abs()
        alone, start = torch.arange(len(ray), device=ray.device) == lead, after.take(slice(1))
        return (
            lead if any(_rises(ray * mask, start, target) for mask in (alone, drifting)) else None
        )


def _rises(ray: Tensor, start: State, target: Target) -> bool:
    """Say whether the log density rises all along the ray, and at its end as steeply as ever."""
    parts = torch.logspace(1 - RAY_POINTS, 0, RAY_POINTS, dtype=ray.dtype, device=ray.device)
    position = start.position.repeat(RAY_POINTS, 1)
    position[:, : len(ray)] += parts[:, None] * ray
    heights = target.weigh(target.density.gradient(position, target.temperature)[0])
    heights = heights + target.prior.log_joint(
        start.anchor.expand(RAY_POINTS), target.theta(position)
    )
    slopes = heights.diff() / parts.diff()
    return bool((slopes > 0).all() and slopes[-1] >= (1 - STRAIGHT) * slopes[-2])
