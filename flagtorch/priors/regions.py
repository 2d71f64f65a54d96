"""The family of Gaussian regions under a warp, with the paper's shrinkage inside each region."""

import math
from dataclasses import dataclass

from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.em import MixtureFitter
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.priors.bandwidth import choose_bandwidth, kept_detail
from flagtorch.priors.interface import Candidate, Fits, Options, Prior, Scored, Split
from flagtorch.priors.kernels import Partition
from flagtorch.transforms.warp import Warp, grow_warp
from flagtorch.variables.draws import Draws

SEED_DRAWS = 4096
MOST_REGIONS = 64  # finer detail is left to the anchors
MOST_PARAMETERS = 3200  # of all regions together, which bounds the time of EM
DRAWS_A_PARAMETER = 2  # effective ones, without which a mixture cannot be fitted
DRAWS_A_DIMENSION = 10  # effective ones; fewer cannot tell anything from one Gaussian
LEAST_GAIN = 2e-3  # in mean log density; a doubling that gains less has stalled
STRONG_WARP = 0.05  # a gain in mean log density at which a warp may have tangled separate modes
FEW_DIMENSIONS = 4  # up to here fits are cheap, and rings and lattices of modes are plausible
SLOW_EM_DIMENSIONS = 10  # above it an iteration costs enough to make do with fewer


@dataclass(frozen=True)
class Regions(Candidate):
    """Gaussian regions in the coordinates of a warp."""

    warp: Warp
    regions: Gaussians
    name = "local"

    @classmethod
    def gaussian(cls, draws: Draws) -> "Regions":
        return cls(Warp(), Gaussians.single(draws.points, draws.weights))

    @property
    def label(self) -> str:
        return f"{len(self.regions)} Gaussian region(s)" + ", warped" * bool(self.warp)

    @property
    def correction(self) -> None:
        return None

    def log_prob(self, points: Tensor) -> Tensor:
        return self.regions_log_prob(points)

    def sample(self, count: int, rng: Random) -> Tensor:
        return self.warp.inv(self.regions.sample(count, rng))

    def refitted(self, draws: Draws, chosen: bool) -> "Regions":
        if len(self.regions) > 1:
            fitter = MixtureFitter(draws.moved(self.warp(draws.points)))
            return Regions(self.warp, fitter.refine(self.regions, iterations=4 if chosen else 2))
        warp = self.warp.refitted(draws) if chosen else self.warp
        return Regions(warp, Gaussians.single(warp(draws.points), draws.weights))

    def prior(self, draws: Draws, options: Options) -> Prior:
        """Build the kernel mixture. With no holder's likelihood, the default bandwidth is 1."""
        warp, approximate = self.warp, options.approximate
        warped = draws.moved(warp(draws.points))
        # The seed comes from the draws, so that `combine` can make the very same density again. A
        # constant would give a lineage the same region all along a relay, and drive regions apart.
        seed = int(draws.points[:: max(1, len(draws) // SEED_DRAWS)].sum(1).argmax())
        partition = Partition.of(warped, self.regions, Random(seed, draws.points.device))
        h = options.kernel.bandwidth
        if h is None:
            h = choose_bandwidth(partition, lambda m: approximate(m, warp)) if approximate else 1.0
        smooth = Regions(warp, partition.parts)
        text = smooth.label + ", with a kernel at each draw" * (h < 1)
        settings = {"kernel": self.name, "prior": text, "bandwidth": h}
        settings |= {"regions": len(partition.parts), "warp_layers": len(warp)}
        return Prior(
            mixture=partition.shrunk(h, options.keep_anchors),
            draws=warped,
            smooth=smooth,
            settings=settings,
            alternative_weight=1 - kept_detail(h),
        )

    def subset_log_probs(self, draws: Draws, masks: Tensor, theta: Tensor) -> list[Tensor]:
        return list(MixtureFitter(draws).refitted_log_probs(self.regions, masks, theta))


def fit_regions(split: Split) -> Fits:
    train, kernel = split.train, split.kernel
    if split.effective < DRAWS_A_DIMENSION * (train.dim + 2):
        return Fits()
    warped = kernel.regions is None if kernel.warp is None else kernel.warp
    warp = grow_warp(train, split.held) if warped else Warp()
    found = _mixtures(split, warp)
    if warp and (len(found) > 2 or train.dim <= FEW_DIMENSIONS):
        if found[0].mean - split.score(Regions.gaussian(train)).mean > STRONG_WARP:
            found += _mixtures(split, Warp())
    return Fits(found)


def _mixtures(split: Split, warp: Warp) -> list[Scored]:
    """Double the number of regions until the held-out score stalls, or fit the number asked for."""
    train, asked = split.train, split.kernel.regions
    fitter = MixtureFitter(train.moved(warp(train.points)))
    if asked is not None:
        *_, parts = fitter.doublings(2 * asked - 1)
        largest = parts.subset(parts.weights.argsort(descending=True)[:asked])
        return [split.score(Regions(warp, fitter.refine(largest, iterations=10)))]
    each = linalg.feature_count(train.dim)
    affordable = max(2, MOST_PARAMETERS // each)
    most = min(MOST_REGIONS, int(train.effective / (DRAWS_A_PARAMETER * each)), affordable)
    found, best, stalls = [], -math.inf, 0
    for parts in fitter.doublings(most, iterations=30 if train.dim <= SLOW_EM_DIMENSIONS else 16):
        found.append(split.score(Regions(warp, parts)))
        stalls = 0 if found[-1].mean > best + LEAST_GAIN else stalls + 1
        # One doubling can miss what the next finds, as with a ring or a lattice of modes.
        if stalls >= (2 if train.dim <= FEW_DIMENSIONS else 1):
            break
        best = max(best, found[-1].mean)
    return found
