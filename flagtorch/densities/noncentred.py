"""A density for a hierarchy, which is plain in non-centred coordinates."""

from dataclasses import dataclass

from torch import Tensor

from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import LOG_SQRT_2PI
from flagtorch.numerics.random import Random
from flagtorch.transforms.noncentring import NonCentring


@dataclass(frozen=True)
class NonCentredDensity:
    """A mixture for the shared columns, and standard normals for u."""

    noncentring: NonCentring
    shared: BroadMixture | None

    @classmethod
    def around(cls, noncentring: NonCentring, points: Tensor, most: int) -> "NonCentredDensity":
        shared = points[:, noncentring.pattern.shared]
        return cls(noncentring, BroadMixture.fit(shared, most) if shared.shape[1] else None)

    def log_prob(self, points: Tensor) -> Tensor:
        def of_groups(part: Tensor) -> Tensor:
            u, log_det = self.noncentring.standardised(part)
            return -0.5 * linalg.squared_norm(u) + log_det - u.shape[1] * LOG_SQRT_2PI

        total = linalg.map_rows(of_groups, points)
        shared = points[:, self.noncentring.pattern.shared]
        return total + self.shared.log_prob(shared) if self.shared else total

    def sample(self, count: int, rng: Random) -> Tensor:
        u = rng.spread(count, len(self.noncentring.pattern.groups))[1]
        return self.noncentring.placed(
            self.shared.sample(count, rng) if self.shared else u[:, :0], u
        )[0]
