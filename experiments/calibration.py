"""Log evidence on conjugate models, calibration over five holders, and the robust prior."""

import argparse
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from scipy.stats import kstest
from torch import Tensor

import flagtorch
from experiments import cases, common, datasets
from experiments.cases import observe, randn, vector


def relay(
    model: Any, holders: list[dict[str, Any]], later: Any = (), **options: Any
) -> flagtorch.Reservoir:
    result = flagtorch.fit(model, holders[0], **options)
    for data in holders[1:]:
        result = flagtorch.update(result, model, data, **options, **dict(later))
    return result


def counts_model(y: Tensor) -> None:
    observe(dist.Poisson(pyro.sample("rate", vector(dist.Gamma(2, 1), 3))).expand(y.shape), y)


def linear_model(X: Tensor, y: Tensor) -> None:
    observe(dist.Normal(X @ pyro.sample("beta", vector(dist.Normal(0, 1), X.shape[1])), 1), y)


def evidence_errors(seed: int) -> dict[str, float]:
    """The worst stage's error in each of two conjugate models."""
    torch.manual_seed(seed)
    X = randn(150, 10)
    y, counts = (
        X @ randn(10) + randn(150),
        torch.poisson(torch.tensor([0.5, 2, 5]).double().expand(50, 3)),
    )

    def linear(rows: int) -> Tensor:
        covariance = X[:rows] @ X[:rows].T + torch.eye(rows)
        return dist.MultivariateNormal(0 * y[:rows], covariance).log_prob(y[:rows])

    def poisson(rows: int) -> Tensor:
        shape = 2 + counts[:rows].sum(0)
        return (shape.lgamma() - shape * torch.tensor(rows + 1.0).log()).sum() - (
            counts[:rows] + 1
        ).lgamma().sum()

    errors = {}
    for name, model, holders, exact in (
        ("linear, d = 10", linear_model, cases.blocks(5, X=X, y=y), linear),
        ("Poisson, d = 3", counts_model, cases.blocks(5, y=counts), poisson),
    ):
        totals = torch.tensor([0.0] + [float(exact(len(holders[0]["y"]) * n)) for n in range(1, 6)])
        found = torch.tensor(
            [stage.log_evidence for stage in relay(model, holders, seed=seed).history]
        )
        errors[name] = float((found - totals.diff()).abs().max())
    return errors


def scale_model(y: Tensor) -> None:
    mu, sigma = pyro.sample("mu", dist.Normal(0, 1)), pyro.sample("sigma", dist.LogNormal(0, 0.5))
    observe(dist.Normal(mu + pyro.sample("offset", dist.Normal(0, 0.5)), sigma).expand(y.shape), y)


def ranks(seed: int) -> list[float]:
    """Where the true values fall in the posterior, with data simulated from the prior."""
    torch.manual_seed(seed)
    mu, sigma = randn(1), (0.5 * randn(1)).exp()
    holders = [{"y": mu + 0.5 * randn(1) + sigma * randn(4)} for _ in range(5)]
    result = relay(scale_model, holders, local=["offset"], num_draws=2000, seed=seed)
    return [float((result[n] < v).double().mean()) for n, v in (("mu", mu), ("sigma", sigma))]


def robust_heart(args: argparse.Namespace) -> list[list[Any]]:
    """One intercept for all hospitals, which Switzerland's patients contradict."""
    holders = list(datasets.heart(args.data).values())
    plain = relay(cases.heart_model, holders, seed=args.seed)
    robust = relay(cases.heart_model, holders, {"robust": 0.1}, seed=args.seed)
    return [
        [
            name,
            a.marginals["intercept"][0],
            a.verdict,
            b.marginals["intercept"][0],
            b.verdict,
            b.prior_weight,
        ]
        for name, a, b in zip(datasets.HOSPITALS, plain.history, robust.history, strict=True)
    ]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("calibration", __doc__)
    parser.add_argument("--replications", type=int, default=60)
    args = parser.parse_args(argv)
    results = common.Results(args)
    seeds = range(args.seed, args.seed + (1 if args.quick else 3))
    errors = [results.get(f"evidence {seed}", lambda s=seed: evidence_errors(s)) for seed in seeds]
    common.print_table(
        ["model", "worst error in log evidence"],
        ([n, max(e[n] for e in errors)] for n in errors[0]),
    )
    if not args.quick:
        header = [
            "after",
            "intercept",
            "verdict",
            "robust intercept",
            "verdict",
            "own prior's weight",
        ]
        common.print_table(header, results.get("robust heart", lambda: robust_heart(args)))
    seeds = range(1000 * args.seed, 1000 * args.seed + (2 if args.quick else args.replications))
    found = torch.tensor([results.get(f"ranks {seed}", lambda s=seed: ranks(s)) for seed in seeds])
    rows = (
        [name, *column.histc(5, 0, 1).int().tolist(), float(kstest(column, "uniform").pvalue)]
        for name, column in zip(("mu", "sigma"), found.T, strict=True)
    )
    common.print_table(["parameter", *(f"fifth {n}" for n in range(1, 6)), "KS p-value"], rows)


if __name__ == "__main__":
    main()
