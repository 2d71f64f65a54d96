"""What an update would give under a mixture, worked out from the surrogate without sampling."""

from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.moves.guided import Tilt
from flagtorch.sampling.surrogate import Surrogate


class Preview(NamedTuple):
    mean: Tensor  # of theta, in posterior standard deviations
    noise: float  # its variance from the accidents of the anchors, times their effective number
    share: float  # of the anchors that the update rests on


def preview(mixture: KernelMixture, surrogate: Surrogate) -> Preview:
    smooth = Tilt(KernelMixture.of_gaussians(mixture.outline), surrogate, 1.0)
    tilt, dim = Tilt(mixture, surrogate, 1.0), mixture.dim
    scale = surrogate.factor[:dim].norm(dim=1)
    log_shares, means = [], []
    for region, anchors in enumerate(mixture.members):
        # The pilot knows each region's share at bandwidth 1; the anchors change it by a ratio.
        expected = smooth.log_masses(region, anchors.new_tensor([region]))
        log_masses = tilt.log_masses(region, anchors)
        log_shares.append(log_masses - expected + surrogate.region_shares[region].log())
        to_theta = surrogate.factor[:dim] @ tilt.white_map[region] / scale[:, None]
        offsets = mixture.centres[anchors] - tilt.origin
        means.append(offsets @ (to_theta @ tilt.pull[region]).T + to_theta @ tilt.push[region])
    shares, points = torch.cat(log_shares).softmax(0), torch.cat(means)
    mean = shares @ points
    count = linalg.effective_count(mixture.log_weights.exp())
    noise = float(shares.square() @ linalg.squared_norm(points - mean)) / dim * count
    return Preview(mean, noise, linalg.effective_count(shares) / count)
