"""PyMC and NumPyro models beside Pyro's, and beside pymc-extras. Needs the benchmarks extra."""

import logging
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import flagtorch
from experiments import cases, common, language_cases
from experiments.imported_cases import exact_regression
from experiments.language_cases import LANGUAGES
from experiments.opioid_setup import Opioid
from experiments.peers import Runs, repeated
from flagtorch import Reservoir

RUNS, DRAWS = 10, 20_000  # of each method; NUTS divides the draws among its runs
LONGER = 100_000  # draws, over which the set-up is shared more thinly


def error(draws: Any, truth: Any) -> float:
    return flagtorch.marginal_w1(
        *(Reservoir.from_draws({n: d[n] for n in draws}) for d in (draws, truth))
    )


def relayed(name: str, language: str, seed: int) -> list[Any]:
    suite = language_cases.build(name, seed)
    model, (first, second) = suite.model(language), suite.holders
    options = {"local": suite.local, "seed": seed}
    result = flagtorch.fit(model, first, coords=suite.coords[0], **options)
    result = flagtorch.update(result, model, second, coords=suite.coords[1], **options)
    return [error(suite.compared(result), suite.truth()), result.report.verdict]


def logistic_in_numpyro(X: Any, y: Any) -> None:
    import numpyro
    import numpyro.distributions as dist

    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([X.shape[1]]).to_event(1))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Bernoulli(logits=X @ beta), obs=y)


def logistic_in_pymc(X: Any, y: Any) -> Any:
    import pymc as pm

    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ pm.Normal("beta", shape=X.shape[1]), observed=y)
    return model


def opioid(seed: int) -> dict[str, Any]:
    """Seconds of the first update in a process that has imported the library, and of later ones."""
    import jax
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    study, draws = Opioid.simulate(6, seed), 50_000
    prior = flagtorch.fit(cases.logistic_model, study.ohio, num_draws=10_000, seed=seed)
    models = cases.logistic_model, logistic_in_numpyro, logistic_in_pymc
    works = [partial(flagtorch.update, prior, m, study.new_york, num_draws=draws) for m in models]
    calls = works[0]().report.likelihood_evaluations
    jax.numpy.zeros(1).block_until_ready()
    first, later = [common.timed(work)[1] for work in works], common.in_turn(9, *works)
    model = logistic_in_pymc(*(study.new_york[name].numpy() for name in "Xy"))
    rows, (value,) = pt.matrix(), model.value_vars
    density = pytensor.graph.vectorize_graph(model.observedlogp, {value: rows})
    compiled, chunks = pm.pytensorf.compile([rows], density), np.split(prior["beta"].numpy(), 40)
    seconds = common.in_turn(3, lambda: [compiled(chunk) for chunk in chunks])[0]
    return {"first": first, "later": later, "compiled": seconds * calls / len(prior)}


@dataclass(frozen=True)
class Peer:
    """`priors` and `observe` get PyMC. `sampled` stands in for `priors` in the first study."""

    priors: Callable[[Any], dict[str, Any]]
    observe: Callable[..., Any]
    rows: dict[str, Tensor]
    truth: dict[str, Tensor]
    transforms: dict[str, str] = field(default_factory=dict)
    sampled: Callable[[Any], dict[str, Any]] | None = None


def _of_case(name: str, root: Path) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    case = cases.build(name, root)
    return {n: torch.cat([h[n] for h in case.holders]) for n in case.holders[0]}, case.truth


def peer(name: str, root: Path) -> Peer:
    if name == "opioid":
        study = Opioid.simulate(6, 0)
        return Peer(
            lambda pm: {"beta": pm.Normal("beta", shape=6)},
            lambda pm, beta, X, y: pm.Bernoulli("y", logit_p=X @ beta, observed=y),
            {n: torch.cat([study.ohio[n], study.new_york[n]]) for n in "Xy"},
            {"beta": study.pooled(100_000, 0)},
        )
    if name == "nes1972":
        rows = _of_case(name, root)[0]
        return Peer(
            lambda pm: {
                "beta": pm.Normal("beta", 0, 1000, shape=9),
                "sigma": pm.HalfNormal("sigma", 1000, initval=1),
            },
            lambda pm, beta, sigma, X, y: pm.Normal("y", X @ beta, sigma, observed=y),
            rows,
            cases.flat_regression_draws(rows["X"], rows["y"].double(), 100_000),
            {"sigma": "log"},
        )
    if name == "saturation":
        return Peer(
            lambda pm: {
                "a": pm.Normal("a", 0, 3, initval=1),
                "k": pm.Normal("k", 0, 0.5, initval=1.5),
            },
            lambda pm, a, k, x, y: pm.Normal("y", a * (1 - pm.math.exp(-k * x)), 0.25, observed=y),
            *_of_case(name, root),
        )
    if name == "boundary":
        return Peer(
            lambda pm: {"shares": pm.Dirichlet("shares", np.ones(5))},
            lambda pm, shares, y: pm.Categorical("y", shares, observed=y),
            *_of_case(name, root),
            {"shares": "simplex"},
        )

    def effects(pm: Any, centred: bool) -> dict[str, Any]:
        tau = pm.math.exp(log_tau := pm.Normal("log_tau"))
        if centred:
            return {"log_tau": log_tau, "effect": pm.Normal("effect", 0, tau, shape=8)}
        return {
            "log_tau": log_tau,
            "effect": pm.Deterministic("effect", tau * pm.Normal("z", shape=8)),
        }

    return Peer(
        partial(effects, centred=True),
        lambda pm, log_tau, effect, y: pm.Normal("y", effect, 2, observed=y),
        *_of_case(name, root),
        sampled=partial(effects, centred=False),
    )


def beside_extras(name: str, root: Path, seed: int) -> dict[str, float]:
    """A fifth of the rows make 4,000 draws, and the rest update them."""
    import pymc as pm
    from pymc_extras.utils.prior import prior_from_idata

    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    case = peer(name, root)
    old = torch.arange(len(case.rows["y"])) % 5 == seed % 5
    before, after = ({n: v[own].numpy() for n, v in case.rows.items()} for own in (old, ~old))
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with pm.Model():
        case.observe(pm, **(case.sampled or case.priors)(pm), **before)
        idata = pm.sample(1000, chains=4, random_seed=seed, target_accept=0.95, **options)
    with pm.Model():
        given = {n: getattr(pm.distributions.transforms, t) for n, t in case.transforms.items()}
        plain = [n for n in case.truth if n not in given]
        case.observe(pm, **prior_from_idata(idata, var_names=plain, **given), **after)
        theirs = pm.sample(
            DRAWS // RUNS, chains=RUNS, random_seed=seed, discard_tuned_samples=False, **options
        )
    with pm.Model() as model:
        case.observe(pm, **case.priors(pm), **after)

    def stage(run: int, draws: int = DRAWS) -> Reservoir:
        prior, own = flagtorch.read_draws(idata), seed * RUNS + run
        return flagtorch.update(prior, model, num_draws=draws, seed=own).select(*case.truth)

    parts = [theirs.posterior[n].values.reshape(RUNS, DRAWS // RUNS, -1) for n in case.truth]
    groups = theirs.warmup_sample_stats, theirs.sample_stats
    seconds = (float(group["process_time_diff"].sum()) / RUNS for group in groups)
    nuts, ours = Runs(torch.tensor(np.concatenate(parts, 2)), *seconds), repeated(RUNS, stage)
    truth = Reservoir.from_draws(case.truth).matrix()
    return {
        "ours": statistics.median(flagtorch.marginal_w1(draws, truth) for draws in ours.draws[:3]),
        "theirs": flagtorch.marginal_w1(nuts.draws.flatten(0, 1), truth),
        "our rate": ours.rate(DRAWS, capped=True),
        "their rate": nuts.rate(DRAWS, capped=True),
        "ours, longer": repeated(RUNS, partial(stage, draws=LONGER)).rate(LONGER, capped=True),
        "theirs, longer": nuts.rate(LONGER, capped=True),
    }


def from_sampler(sampler: str, seed: int) -> list[float]:
    """The error after 1,000 draws of `pm.sample`, with their log densities and without.

    The regression has five coefficients and a variance. They see 40 rows, and the update 40 more.
    """
    import pymc as pm

    def model(X: Tensor, y: Tensor) -> Any:
        with pm.Model() as built:
            variance = pm.InverseGamma("variance", 2, 1)
            b = pm.Normal("b", 0, 3 * variance**0.5, shape=5)
            pm.Normal("y", X.numpy() @ b, variance**0.5, observed=y.numpy())
        return built

    torch.manual_seed(seed)
    X = cases.randn(80, 5)
    y = X @ cases.randn(5) + cases.randn(80)
    options = {"chains": 4, "cores": 1, "progressbar": False, "random_seed": seed}
    idata = pm.sample(250, nuts_sampler=sampler, model=model(X[:40], y[:40]), **options)
    priors = (flagtorch.read_draws(idata, log_density=used) for used in (True, False))
    results = (flagtorch.update(prior, model(X[40:], y[40:]), seed=seed) for prior in priors)
    return [error(result, exact_regression(400_000, X, y)) for result in results]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("languages", __doc__)
    parser.add_argument("--parts", nargs="+", default=["suite", "opioid", "extras", "samplers"])
    args = parser.parse_args(argv)
    results, seeds = common.Results(args), range(args.seed, args.seed + (1 if args.quick else 3))
    if "suite" in args.parts:
        rows = []
        for name in list(language_cases.SUITES)[: 1 if args.quick else None]:
            rows.append([name])
            for language in LANGUAGES:
                runs = [
                    results.get(
                        f"{name} {language} #{seed}", partial(relayed, name, language, seed)
                    )
                    for seed in seeds
                ]
                doubts = sum(verdict != "ok" for _, verdict in runs)
                rows[-1].append(f"{max(runs)[0]:.3f}" + f" ({doubts} doubted)" * bool(doubts))
        common.print_table(["largest error over the seeds", *LANGUAGES], rows)
    if "opioid" in args.parts:
        found = results.get("opioid", partial(opioid, args.seed))
        rows = [[f"{key} update", *found[key]] for key in ("first", "later")]
        common.print_table(["seconds", *LANGUAGES], rows)
        print(f"The likelihoods alone, as PyTensor compiles them to C: {found['compiled']:.2f} s\n")
    if "extras" in args.parts:
        rows = []
        for name in ("opioid", "nes1972", "saturation", "funnel", "boundary"):
            runs = [
                results.get(f"extras {name} #{seed}", partial(beside_extras, name, args.data, seed))
                for seed in seeds
            ]
            rows.append([name, *(statistics.median(run[key] for run in runs) for key in runs[0])])
        common.print_table(["case", *runs[0]], rows)
    if "samplers" in args.parts:
        rows = []
        for name in filter(find_spec, ("pymc", "numpyro", "nutpie", "blackjax")):
            runs = [results.get(f"{name} #{n}", partial(from_sampler, name, n)) for n in seeds]
            rows.append([name, *np.max(runs, 0)])
        common.print_table(["largest error", "with log densities", "without"], rows)


if __name__ == "__main__":
    main()
