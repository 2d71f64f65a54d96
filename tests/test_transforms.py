"""Every transform is a bijection with the determinant and the pullback that autograd finds."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flagtorch.numerics.linalg import gradient_of
from flagtorch.numerics.random import Random
from flagtorch.numerics.sample import Sample
from flagtorch.transforms.affine import LowRank
from flagtorch.transforms.base import Composed
from flagtorch.transforms.noncentring import fit_noncentring
from flagtorch.transforms.tails import fit_tails
from flagtorch.transforms.warp import grow_warp


def funnel(x):
    return -(x[:, 0] ** 2) / 2 - (x[:, 1:] ** 2).sum(1) * (-2 * x[:, 0]).exp() / 2 - 8 * x[:, 0]


@pytest.fixture(scope="module")
def fitted():
    x = Random(0).normal(2000, 9)
    x[:, 1:] *= x[:, :1].exp()
    noncentring = fit_noncentring(lambda rows: gradient_of(funnel, rows), x)
    chains = x.view(4, -1, 9) @ (torch.eye(9) + 0.5).double()
    found = {
        "warp": grow_warp(*(Sample.even(half, 1000) for half in x.chunk(2))),
        "non-centring": noncentring,
        "partial": noncentring.neck,
        "tails": fit_tails(lambda rows, _: -rows.abs().sum(1), x),
        "low rank": LowRank.fit(chains, -x.view(4, -1, 9), low_rank=True),
    }
    assert all(found.values())
    return found | {"composed": Composed([found[n] for n in ("partial", "tails", "low rank")])}


@pytest.mark.parametrize(
    "name", ["warp", "non-centring", "partial", "tails", "low rank", "composed"]
)
@given(seed=st.integers(0, 1000))
def test_a_transform(fitted, name, seed):
    transform, x = fitted[name], Random(seed).normal(3, 9)
    z, log_det = transform.forward(x)
    back, log_det_back = transform.inverse(z)
    assert back.allclose(x) and log_det_back.allclose(-log_det)
    assert transform(x).allclose(z) and transform.inv(z).allclose(x)
    jacobian = torch.autograd.functional.jacobian(lambda row: transform(row[None])[0], x[0])
    assert jacobian.slogdet()[1].allclose(log_det[0])

    def transformed(z):
        x, log_det = transform.inverse(z)
        return funnel(x) + log_det

    pullback = transform.inverse_with_pullback(z)[2]
    assert pullback(gradient_of(funnel, x)).allclose(gradient_of(transformed, z), atol=1e-7)
