"""Bounds that differ by element, of which any may be infinite."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.nn.functional import logsigmoid


class Box(constraints.Constraint):
    def __init__(self, lower_bound: Tensor, upper_bound: Tensor) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound

    def check(self, value: Tensor) -> Tensor:
        return (self.lower_bound < value) & (value < self.upper_bound)


def box_of(support: Any, shape: tuple[int, ...]) -> Box:
    """Return the bounds of an elementwise support, as flat vectors."""
    ends = getattr(support, "lower_bound", -torch.inf), getattr(support, "upper_bound", torch.inf)
    each = (torch.as_tensor(end, dtype=torch.float64, device="cpu").expand(shape) for end in ends)
    return Box(*(end.flatten() for end in each))


class BoxTransform(Transform):
    """Maps each element by a sigmoid, an exponential or the identity, for two, one or no bounds."""

    domain = constraints.real
    bijective = True

    def __init__(self, box: Box) -> None:
        super().__init__()
        self.codomain = self.box = box
        low, high = box.lower_bound, box.upper_bound
        self.both, self.one = low.isfinite() & high.isfinite(), low.isfinite() ^ high.isfinite()
        self.start = low.where(low.isfinite(), high).nan_to_num(0.0, 0.0, 0.0)
        self.scale = (high - low).where(self.both, 1.0 - 2 * (self.one & high.isfinite()))

    def _call(self, x: Tensor) -> Tensor:
        one_sided = x.where(self.one, 0.0).exp().where(self.one, x)
        return self.start + self.scale * x.sigmoid().where(self.both, one_sided)

    def _inverse(self, y: Tensor) -> Tensor:
        unit = (y - self.start) / self.scale
        return torch.where(self.both, unit.logit(), unit.log().where(self.one, unit))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        two_sided = self.scale.abs().log() + logsigmoid(x) + logsigmoid(-x)
        return two_sided.where(self.both, x.where(self.one, 0.0))
