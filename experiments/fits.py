"""`fit` on a Pyro model, beside NumPyro's NUTS on the same model. Compilation is not counted."""

import argparse
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import flagtorch
from experiments import common
from experiments.fit_cases import FITS, Fit
from experiments.imported_cases import InPyro
from experiments.nuts import in_jax
from flagtorch.diagnostics.convergence import unsplit_size

DRAWS, WARM_UP, STRETCH = 50_000, 1000, 500
PARTS = 4  # the draws are judged as so many chains
LEAST_STRETCHES, PATIENCE = 4, 20.0  # after these and so many seconds, NUTS's time is extrapolated


class Rival(NamedTuple):
    draws: dict[str, Tensor]
    rate: float  # effective draws a second


def made(name: str, args: argparse.Namespace) -> Fit:
    torch.manual_seed(args.seed)
    return FITS[name](args.data)


def columns(draws: Mapping[str, Tensor] | flagtorch.Reservoir, names: Any) -> Tensor:
    return torch.cat([draws[name].reshape(len(draws[name]), -1).double() for name in names], 1)


def worst_share(draws: Tensor) -> float:
    """The least effective size of any column's ranks, as a share of the draws and at most 1.

    It comes from the autocorrelations. `fit` gives each chain's draws side by side.
    """
    ranks = draws.argsort(0).argsort(0).double().unflatten(0, (PARTS, -1))
    return min(float(unsplit_size(ranks).min()) / len(draws), 1.0)


def in_numpyro(case: Fit) -> Any:
    import jax
    import numpyro

    given = numpyro.sample, numpyro.distributions, jax.numpy
    return partial(case.model, *given, **in_jax(case.data))


def nuts(case: Fit, draws: int, seed: int) -> Rival:
    """Run NumPyro's defaults, which are one chain in single precision with a diagonal mass."""
    import jax
    import numpyro

    numpyro.enable_x64(False)
    kernel = numpyro.infer.NUTS(in_numpyro(case))
    state = kernel.init(jax.random.PRNGKey(seed), WARM_UP, None, (), {})

    def stretch(state: Any) -> Any:
        state, raw = jax.lax.scan(
            lambda s, _: (s := kernel.sample(s, (), {}), s.z), state, length=STRETCH
        )
        return state, jax.vmap(kernel.postprocess_fn((), {}))(raw)

    state = jax.tree.map(lambda leaf: jax.numpy.asarray(np.asarray(leaf)), state)
    compiled = jax.jit(stretch).lower(state).compile()
    parts, times, skipped = [], [], WARM_UP // STRETCH
    while (count := len(parts) - skipped) * STRETCH < draws:
        if count >= LEAST_STRETCHES and sum(times[skipped:]) > PATIENCE:
            break
        (state, part), seconds = common.timed(lambda s: jax.block_until_ready(compiled(s)), state)
        parts.append(part)
        times.append(seconds)
    kept = {n: torch.tensor(np.concatenate([p[n] for p in parts[skipped:]])) for n in parts[0]}
    seconds = sum(times[:skipped]) + sum(times[skipped:]) * draws / (count * STRETCH)
    share = worst_share(columns(kept, kept))
    return Rival(kept, share * draws / seconds)


def beside(case: Fit, rival: Rival, draws: int, seed: int) -> list[Any]:
    model, truth = InPyro(case.model), case.truth or rival.draws
    ours, seconds = common.timed(flagtorch.fit, model, case.data, num_draws=draws, seed=seed)
    matrix = columns(ours, rival.draws)
    rate = worst_share(matrix) * draws / seconds
    error = flagtorch.marginal_w1(columns(ours, truth), columns(truth, truth))
    rates = rate, rival.rate, rate / rival.rate
    return [matrix.shape[1], seconds, *rates, error, ours.report.verdict]


def report(args: argparse.Namespace, results: common.Results) -> None:
    names, draws = (["eight_schools"], 2000) if args.quick else (list(FITS), DRAWS)
    small = made("eight_schools", args)
    flagtorch.fit(InPyro(small.model), small.data, num_draws=1000)  # pays for late imports

    def compared(name: str) -> list[Any]:
        case = made(name, args)
        return [name, *beside(case, nuts(case, draws, args.seed), draws, args.seed)]

    rows = [results.get(f"fit {name}", partial(compared, name)) for name in names]
    header = ["model", "d", "seconds", "effective draws a second", "NUTS's", "ratio", "error"]
    common.print_table([*header, "verdict"], rows)
