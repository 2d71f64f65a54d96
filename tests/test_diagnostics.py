"""The measures against known values."""

import pytest
import torch

import flagtorch


def test_convergence_measures():
    chains = torch.randn(4, 20_000, 2).double()
    for t in range(1, 20_000):
        chains[:, t, 0] = 0.8 * chains[:, t - 1, 0] + 0.6 * chains[:, t, 0]
    assert flagtorch.effective_size(chains).tolist() == pytest.approx(
        [80_000 / 9, 80_000], rel=0.12
    )
    assert flagtorch.rhat(chains).max() < 1.005 and flagtorch.mpsrf(chains) < 1.005
    chains[0, :, 1] += 1  # the four means then have variance 1/4
    assert flagtorch.mpsrf(chains) == pytest.approx((1 + 1.25 / 4) ** 0.5, abs=0.01)
    assert flagtorch.rhat(chains)[1] > 1.09 and flagtorch.nested_rhat(chains)[1] > 1.09


@pytest.mark.parametrize("named_tensors", [False, True])
def test_distances_of_a_shift(monkeypatch, named_tensors):
    if named_tensors:  # as before torch 2.13
        names = property(lambda tensor: (None,) * tensor.ndim)
        monkeypatch.setattr(torch.Tensor, "names", names, raising=False)
    reference = torch.randn(1500, 2).double() * 3
    moved = reference + torch.tensor([1.5, 0.0])
    assert flagtorch.marginal_w1(moved, reference) == pytest.approx(0.25, rel=0.05)
    assert flagtorch.sliced_w1(moved, reference) == pytest.approx(1 / torch.pi, rel=0.08)
    assert flagtorch.w2(moved, reference) == pytest.approx(1.5)
    weighted = flagtorch.Reservoir.from_draws(
        {"x": torch.cat([reference, moved])}, [1] * 1500 + [0] * 1500
    )
    assert flagtorch.marginal_w1(weighted, {"x": reference}) < 1e-9


def test_nested_rhat_needs_two_groups():
    with pytest.raises(flagtorch.FlagtorchError, match="groups"):
        flagtorch.nested_rhat(torch.randn(8, 10, 1), groups=1)
