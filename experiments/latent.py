"""Models with many local variables, beside sums by hand and NumPyro. Needs the benchmarks extra."""

import argparse
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

import flagtorch
from experiments import common, peers
from experiments import latent_cases as cases
from experiments.latent_cases import Case
from experiments.nuts import nuts
from flagtorch.stage.transfer import FIRST_DRAWS

SUMMED = {
    "two normals, 24 rows": cases.normal_mixture,
    "three Poissons, 300 rows": cases.poisson_mixture,
    "hidden Markov, 150 steps": cases.hidden_markov,
    "the same as a DiscreteHMM": partial(cases.hidden_markov, as_distribution=True),
    "500 normal effects": cases.normal_locals,
    "500 logistic effects": cases.logistic_locals,
}
EFFECTS = {
    "500 normal effects": cases.normal_effects,
    "500 logistic effects": cases.logistic_effects,
}
DRAWS, RUNS = 20_000, 10
REFERENCE_DRAWS = (80_000, 8000)  # the last where each gradient takes a quadrature
HOLDERS, DOCUMENTS, LENGTH = 3, 100, 50  # of a holder, and of a document
TOPIC_DRAWS, SHARE_DRAWS = 4000, 4000


def _made(name: str, seed: int) -> Case:
    torch.manual_seed(seed)
    return SUMMED[name]()


def _matrix(case: Case, draws: Mapping[str, Tensor] | flagtorch.Reservoir) -> Tensor:
    found = case.canonical({name: draws[name] for name in case.truth})
    return torch.cat([found[name].reshape(len(found[name]), -1) for name in case.truth], 1)


def _reference(case: Case, seed: int) -> Tensor:
    import numpyro

    def model(sample: Any, d: Any, xp: Any, **data: Any) -> None:
        case.summed(sample, numpyro.factor, d, xp, **data)

    draws = REFERENCE_DRAWS["group" in case.data]
    return _matrix(case, nuts(model, case.data, draws, seed, case.truth).draws)


def against_hand(name: str, args: argparse.Namespace) -> list[Any]:
    case, draws = _made(name, args.seed), 2000 if args.quick else DRAWS
    fit = partial(flagtorch.fit, data=case.data, num_draws=draws, seed=args.seed)
    ours, seconds = common.timed(fit, case.model, local=case.local)
    _, by_hand = common.timed(fit, case.summed_in_pyro)
    error = flagtorch.marginal_w1(_matrix(case, ours), _reference(case, args.seed))
    return [name, error, ours.report.verdict, seconds, by_hand, seconds / by_hand]


def against_nuts(name: str, args: argparse.Namespace) -> list[Any]:
    """NumPyro runs in its own single precision, on the better of the two parameterisations."""
    import numpyro

    numpyro.enable_x64(False)
    case, runs, rows = _made(name, args.seed), 3 if args.quick else RUNS, []
    models = (partial(EFFECTS[name], numpyro, numpyro.distributions, c) for c in (True, False))
    others = [peers.numpyro_model(m, case.data, list(case.truth), 6 * runs, 1000) for m in models]
    for draws in [2000] if args.quick else [DRAWS, FIRST_DRAWS]:
        fit = partial(flagtorch.fit, case.model, case.data, local=case.local, num_draws=draws)
        ours = peers.repeated(runs, lambda seed, fit=fit: fit(seed=seed))
        capped = [side.rate(draws, capped=True, worst=True) for side in (ours, *others)]
        uncapped = ours.rate(draws, worst=True)
        rows += [[name, f"{draws:,}", uncapped, *capped, capped[0] / max(capped[1:])]]
    return rows


def _pooled_topics(words: Tensor, seed: int) -> Tensor:
    import numpyro

    def model(sample: Any, d: Any, xp: Any, counts: Any) -> None:
        topics = d.Dirichlet(cases.WORD_WEIGHT * xp.ones((cases.TOPICS, cases.WORDS)))
        shares = d.Dirichlet(cases.TOPIC_WEIGHT * xp.ones((len(counts), cases.TOPICS)))
        chances = sample("shares", shares) @ sample("topic_words", topics)
        numpyro.factor("words", (counts * xp.log(chances)).sum())

    return nuts(model, {"counts": _counts(words)}, 1000, seed, None, False).draws["topic_words"]


def _counts(words: Tensor) -> Tensor:
    return torch.nn.functional.one_hot(words, cases.WORDS).sum(0).double()


def held_out_density(topics: Tensor, words: Tensor) -> float:
    """The log predictive density a word, with each document's shares integrated by Monte Carlo."""
    torch.manual_seed(0)
    prior, each = dist.Dirichlet(cases.TOPIC_WEIGHT * torch.ones(cases.TOPICS).double()), []
    counts = _counts(words).T
    for draw in topics[torch.randperm(len(topics))[:200]]:
        each += [((prior.sample((SHARE_DRAWS,)) @ draw).log() @ counts).logsumexp(0)]
    total = torch.stack(each).logsumexp(0) - torch.tensor(len(each) * SHARE_DRAWS).log()
    return float(total.sum() / words.numel())


def topics(args: argparse.Namespace) -> list[list[Any]]:
    torch.manual_seed(args.seed)
    documents, draws = (10, 1000) if args.quick else (DOCUMENTS, TOPIC_DRAWS)
    *holders, held = cases.corpus((HOLDERS + 1) * documents, LENGTH).split(documents, 1)
    options = {"local": "shares", "num_draws": draws, "seed": args.seed}
    stage: Callable[..., flagtorch.Reservoir] = flagtorch.fit
    rows = []
    for number, words in enumerate(holders, 1):
        result, seconds = common.timed(stage, cases.topic_model, {"words": words}, **options)
        stage = partial(flagtorch.update, result)
        density = held_out_density(result["topic_words"], held)
        rows += [[f"after holder {number}", density, result.report.verdict, seconds]]
    pooled, seconds = common.timed(_pooled_topics, torch.cat(holders, 1), args.seed)
    rows += [["pooled, by NumPyro", best := held_out_density(pooled, held), "", seconds]]
    return [[name, f"{own:.4f}", f"{own / best - 1:.2%}", *rest] for name, own, *rest in rows]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("latent", __doc__)
    parts = ("hand", "nuts", "topics")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = parser.parse_args(argv)
    results = common.Results(args)
    if "hand" in args.parts:
        first = cases.normal_mixture()
        flagtorch.fit(first.model, first.data, num_draws=1000)  # pays for what is imported late
        rows = [results.get(f"hand {n}", partial(against_hand, n, args)) for n in SUMMED]
        common.print_table(["model", "error", "verdict", "seconds", "by hand", "ratio"], rows)
    if "nuts" in args.parts:
        rows = [
            r for n in EFFECTS for r in results.get(f"nuts {n}", partial(against_nuts, n, args))
        ]
        header = [
            "model",
            "draws",
            "uncapped",
            "capped",
            "NUTS, centred",
            "NUTS, non-centred",
            "ratio",
        ]
        common.print_table(header, rows)
    if "topics" in args.parts:
        rows = results.get("topics", partial(topics, args))
        common.print_table(["fit", "density a word", "loss", "verdict", "seconds"], rows)


if __name__ == "__main__":
    main()
