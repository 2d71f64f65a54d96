"""The paper's opioid study (Section 4 and Appendix B): Ohio's posterior as New York's prior."""

import argparse
import statistics
from typing import Any

import torch

import flagtorch
from experiments import common, opioid_figures
from experiments import opioid_setup as setup
from experiments.cases import logistic_model
from flagtorch import GraphSampler, ShrinkageKernel
from flagtorch.diagnostics.convergence import unsplit_size

CHAINS = 4
SAMPLERS = ("graph", "random walk", "refresh only")
METHODS = (*SAMPLERS, "one Gaussian", "floor")


def replicate(args: argparse.Namespace, dim: int, number: int) -> dict[str, Any]:
    size, kept = (1000, 200) if args.quick else (10_000, 5000)
    seed, study = args.seed + number, setup.Opioid.simulate(dim, args.seed + number)
    ohio = flagtorch.fit(logistic_model, study.ohio, num_draws=size, seed=seed)

    def update(draws: int, **options: Any) -> torch.Tensor:
        return flagtorch.update(
            ohio, logistic_model, study.new_york, num_draws=draws, seed=seed, **options
        )["beta"]

    options = setup.paper_options(size, CHAINS, warmup=kept)
    refresh = {
        "kernel": options["kernel"],
        "sampler": GraphSampler(1.0, chains=CHAINS, warmup=kept // 5),
    }
    watch = setup.Stopwatch(study.log_likelihood())
    chains = {
        "graph": update(CHAINS * kept, **options).view(CHAINS, kept, dim),
        "random walk": setup.random_walk(ohio["beta"], watch, CHAINS, 2 * kept, seed)[:, kept:],
        "refresh only": update(CHAINS * kept, **refresh).view(CHAINS, kept, dim),
    }
    # As in the paper, a distance is from the draws of one chain.
    samples = {name: values[0] for name, values in chains.items()}
    samples["one Gaussian"] = update(kept, kernel=ShrinkageKernel(1.0))
    pooled, samples["floor"] = study.pooled(2 * kept, seed).split(kept)
    row: dict[str, Any] = {
        name: {"w2": flagtorch.w2(s, pooled, args.w2_draws)} for name, s in samples.items()
    }
    for name, values in chains.items():
        sizes = unsplit_size(values) / CHAINS
        row[name] |= {
            "mpsrf": flagtorch.mpsrf(values),
            "ess1": float(sizes[0]),
            "ess2": float(sizes[1]),
        }
    row["graph"]["ms"] = 1e3 * setup.step_seconds(study, ohio["beta"], CHAINS, kept // 10)
    row["random walk"]["ms"] = 1e3 * watch.step_seconds(kept)
    if number == 0:
        alone = flagtorch.fit(logistic_model, study.new_york, num_draws=size, seed=seed)["beta"]
        row["contour"] = opioid_figures.contour_data(
            ohio["beta"], chains["graph"].flatten(0, 1), alone
        )
        opioid_figures.mixing(args.out / f"mixing-{dim}.png", {n: chains[n] for n in SAMPLERS[:2]})
    return row


def step_times(args: argparse.Namespace) -> dict[str, list[float]]:
    sizes = [1000, 2500, 5000, 10_000, 15_000, 20_000, 10**5, 10**6][: 2 if args.quick else None]
    study = setup.Opioid.simulate(6, args.seed)
    ohio = flagtorch.fit(logistic_model, study.ohio, num_draws=2000, seed=args.seed)
    times: dict[str, list[float]] = {"sizes": sizes, "graph": [], "random walk": []}
    for size in sizes:
        anchors, watch = setup.stand_in_anchors(ohio, size), setup.Stopwatch(study.log_likelihood())
        setup.random_walk(anchors, watch, CHAINS, 60, args.seed)
        times["random walk"].append(1e3 * watch.step_seconds(60))
        times["graph"].append(1e3 * setup.step_seconds(study, anchors, CHAINS, 300))
    return times


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("opioid", __doc__)
    parser.add_argument("--w2-draws", type=int, default=2000, help="5000 takes ten times as long")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    results = common.Results(args, "w2_draws")
    dims, count = ([2], 1) if args.quick else ([2, 6, 10], 3)
    runs = {
        d: [
            results.get(f"d={d} #{n}", lambda d=d, n=n: replicate(args, d, n)) for n in range(count)
        ]
        for d in dims
    }
    tables = {"w2": METHODS, "ms": SAMPLERS[:2]} | dict.fromkeys(
        ("mpsrf", "ess1", "ess2"), SAMPLERS
    )
    rows = [
        [measure, method, *(statistics.mean(r[method][measure] for r in runs[d]) for d in dims)]
        for measure, methods in tables.items()
        for method in methods
    ]
    results.put("table", rows)
    common.print_table(["measure", "method", *(f"d = {d}" for d in dims)], rows)
    times = results.get("step milliseconds", lambda: step_times(args))
    common.print_table(["B", *times["sizes"]], ([name, *times[name]] for name in SAMPLERS[:2]))
    opioid_figures.contours(args.out / "contours.png", {d: runs[d][0]["contour"] for d in dims})
    opioid_figures.step_times(args.out / "step-time.png", times)


if __name__ == "__main__":
    main()
