"""Move first rows that lie far from the old ones to where the draws agree on their outcomes.

Learning would take them there too, but slowly, and few would reach the far side of the old rows.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from flagtorch.synthetic.columns import Column, Role
from flagtorch.synthetic.likelihood import Template

# The variance over the draws of a row's log likelihood. For a row that they have seen, it is that
# row's share of the effective number of parameters, as in WAIC, and is seldom over 1.
UNSEEN = 4.0
STEPS = 150
INPUT_RATE, OUTCOME_RATE = 0.04, 0.15  # Adam's, in standard deviations; the outcomes must keep up


def recentred(
    template: Template,
    columns: Sequence[Column],
    arrays: Mapping[int, Tensor],
    used: Tensor,
    points: Tensor,
) -> dict[int, Tensor]:
    """Return new values of the learned arrays, or none if most rows may have been seen.

    The rows' mean log likelihood at the draws `points` is maximised over their outcomes, and over
    one shift of the inputs. All rows share that shift, so they keep their spread.
    """
    position = template.positions(points, template.fillers[None], len(used))

    def terms(changed: Mapping[int, Tensor]) -> Tensor:
        given = {place: values[None] for place, values in {**arrays, **changed}.items()}
        return template.likelihood.terms(position, given)[:, used]

    inputs, outcomes = ([c for c in columns if c.role is r] for r in (Role.INPUT, Role.OUTCOME))
    if not inputs or any(column.learned is None for column in outcomes):
        return {}
    if not terms({}).var(0).nanmedian() > UNSEEN:
        return {}
    starts = {column: column.free(arrays[column.place]) for column in (*inputs, *outcomes)}
    scales = {column: column.moments(start)[1] for column, start in starts.items()}
    shifts = {c: torch.zeros_like(scales[c] if c in inputs else starts[c]) for c in starts}
    scales = {c: scales[c] * c.learned for c in starts if c.learned is not None}
    optimiser = torch.optim.Adam(
        {"params": [shifts[column].requires_grad_() for column in own], "lr": rate}
        for own, rate in ((inputs, INPUT_RATE), (outcomes, OUTCOME_RATE))
    )

    def moved() -> dict[int, Tensor]:
        return {c.place: c.bounded(starts[c] + scales[c] * shifts[c]) for c in starts}

    for _ in range(STEPS):
        with torch.enable_grad():
            slopes = torch.autograd.grad(-terms(moved()).nanmean(), [*shifts.values()])
        for shift, slope in zip(shifts.values(), slopes, strict=True):
            shift.grad = slope.nan_to_num(0.0, 0.0, 0.0)
        optimiser.step()
    return {place: values.detach() for place, values in moved().items()}
