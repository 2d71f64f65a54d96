"""The prior of a variable's new groups given its inherited ones, under a torch distribution.

`new` marks the new elements. Groups must be independent given the other variables, or jointly
normal.
"""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal

from flagtorch.errors import FlagtorchError, notice
from flagtorch.models.torch_tools import unwrap
from flagtorch.reservoir.matching import Match


def _by_event(fn: Any, new: Tensor) -> Tensor:
    """Reshape `new` to [..., elements of an event]."""
    return new.reshape(*new.shape[: new.ndim - len(unwrap(fn).event_shape)], -1)


def _are_independent(fn: Any, new: Tensor) -> bool:
    events = _by_event(fn, new)
    return bool((events.all(-1) == events.any(-1)).all())


def check(name: str, fn: Any, found: Match) -> None:
    """Raise unless the new groups are independent of the old ones, or jointly normal with them."""
    if found.new is None or _are_independent(fn, found.new):
        return
    base = unwrap(fn)
    if not isinstance(base, MultivariateNormal | LowRankMultivariateNormal):
        family = getattr(base, "family", type(base).__name__)
        raise FlagtorchError(
            f"{name!r} has new groups, and its prior ({family}) ties them to the old "
            "ones in a way that cannot be conditioned on. Make the groups independent given other "
            "variables, or jointly normal."
        )
    if found.along[-1].has_absent:
        notice(
            f"The new groups of {name!r} are conditioned only on the old ones that the model has. "
            "If its prior correlates them with the absent ones, give the model those too."
        )


def _kept_columns(new: Tensor) -> Tensor:
    return (~new).reshape(-1, new.shape[-1]).any(0).nonzero()[:, 0]


def log_probs(fn: Any, value: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """Return log p(inherited elements) and log p(new | inherited), with one value per event."""
    base, wholly_new = unwrap(fn), _by_event(fn, new).all(-1)
    joint = base.log_prob(value)
    if _are_independent(fn, new):
        return joint.where(~wholly_new, 0.0), joint.where(wholly_new, 0.0)
    kept = _kept_columns(new)
    factor = torch.linalg.cholesky(base.covariance_matrix[..., kept, :][..., kept])
    marginal = MultivariateNormal(base.loc[..., kept], scale_tril=factor, validate_args=False)
    inherited = marginal.log_prob(value[..., kept]).where(~wholly_new, 0.0)
    return inherited, joint - inherited


def own_log_prob(fn: Any, value: Tensor, new: Tensor | None) -> Tensor:
    """Return the whole log prior, split so that no inherited element's term depends on a new one.

    Where groups are correlated, the inherited elements share log p(inherited) evenly, and the new
    ones share log p(new | inherited).
    """
    if new is None or _are_independent(fn, new):
        return unwrap(fn).log_prob(value)
    inherited, added = (term[..., None] for term in log_probs(fn, value, new))
    counts = [side.sum(-1, keepdim=True).clamp(min=1) for side in (new, ~new)]
    return torch.where(new, added / counts[0], inherited / counts[1])


def conditioned(fn: Any, value: Tensor, new: Tensor, fresh: Tensor) -> Tensor:
    """Return `value` with its new elements drawn from their prior given the inherited ones.

    `fresh` is an unconditional draw of all the elements from `fn`.
    """
    if not _are_independent(fn, new):
        # Matheron's rule: add Cov(all, kept) Cov(kept)^-1 (value - fresh)[kept] to the draw.
        kept, covariance = _kept_columns(new), unwrap(fn).covariance_matrix
        cross, misses = covariance[..., kept], (value - fresh)[..., kept, None]
        shift = cross.to(misses) @ torch.linalg.solve(cross[..., kept, :].to(misses), misses)
        fresh = fresh + shift[..., 0].where(~new.all(-1, keepdim=True), 0.0)
    return torch.where(new, fresh, value)
