"""The constants that choose an algorithm in a combination."""

from dataclasses import dataclass

from flagtorch.sampling.settings import SamplingSettings
from flagtorch.stage.plan import Settings


@dataclass(frozen=True, kw_only=True)
class CombiningSettings(Settings):
    """Each share is a relative effective size of importance weights."""

    # A call of a product loops over its parts, which favours tempering's few large batches.
    sampling: SamplingSettings = SamplingSettings(most_tempering_work=10_000)  # noqa: RUF009
    pilot_columns: int = 32  # with more, the mixtures have too few regions to differ by place
    cavity_share: float = 0.2  # for a cavity by reweighting
    removal_share: float = 0.05  # for leaving a part out by reweighting
    first_order_share: float = 0.5  # that a first-order removal must keep
    most_reruns: int = 8  # of chains without a part, so that the time stays linear in the parts
    rerun_columns: int = 32
