"""Python's collector counts objects and not bytes, so draws left in a cycle pile up in a relay."""

import gc
import weakref

import numpy as np
import numpyro
import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch


def in_pyro(y):
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)


def in_pyro_on_arrays(y):
    in_pyro(torch.from_numpy(y))


def in_numpyro_on_jax(y):
    x = numpyro.sample("x", numpyro.distributions.Normal())
    numpyro.sample("y", numpyro.distributions.Normal(x), obs=y.at[0].add(1.0))


def on_arrays(x, y):
    return -0.5 * (x.astype(float) - y) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [in_pyro, in_pyro_on_arrays, in_numpyro_on_jax, flagtorch.LogLikelihood(on_arrays)]
)
def test_a_stage_lets_go_of_its_prior_at_once(model):
    def stage():
        prior = flagtorch.Reservoir.from_draws({"x": torch.randn(2000).double()})
        flagtorch.update(prior, model, {"y": np.ones(1)}, num_draws=1000, seed=0)
        return weakref.ref(prior["x"].untyped_storage())

    stage()  # imports leave cycles of their own
    gc.disable()
    try:
        assert stage()() is None
    finally:
        gc.enable()
