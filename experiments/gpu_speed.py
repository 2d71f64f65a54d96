"""Time whole stages on a GPU, with the share of the time in which it is busy."""

import argparse
import shutil
import statistics
import subprocess
import time
from functools import partial
from typing import Any

import torch

import flagtorch
from experiments import common, datasets, fit_cases, globem, gpu_peers, imported_cases
from experiments.fits import worst_share
from experiments.globem_model import quadrature_model
from experiments.gpu import Work, regression
from experiments.problems import location_model
from flagtorch import Reservoir

SAMPLE_MILLISECONDS, LEAST_BUSY_SECONDS = 100, 1  # the driver's figure is an average over a while


def measured(work: Work, args: argparse.Namespace) -> tuple[Reservoir, list[Any]]:
    """The result on the CPU, with its seconds, its busy share and its number of CUDA graphs."""
    watcher = None
    if args.device != "cpu" and shutil.which("nvidia-smi"):
        name = f"GPU-{torch.cuda.get_device_properties(args.device).uuid}"
        query = ["--query-gpu=utilization.gpu", "--format=csv,noheader,nounits"]
        words = ["nvidia-smi", f"--id={name}", *query, f"--loop-ms={SAMPLE_MILLISECONDS}"]
        watcher = subprocess.Popen(words, stdout=subprocess.PIPE, text=True)
    start = time.perf_counter()
    try:
        result = work(seed=args.seed, device=args.device).to("cpu")
        seconds = time.perf_counter() - start
    finally:
        if watcher:
            watcher.terminate()
    shares = [int(w) for w in watcher.communicate()[0].split() if w.isdigit()] if watcher else []
    busy = f"{statistics.mean(shares):.0f}%" if shares and seconds > LEAST_BUSY_SECONDS else ""
    settings = result.report.settings
    graphs = f"{settings.get('cuda_graphs', '')} {settings.get('not_captured', '')}".strip()
    return result, [seconds, busy, graphs, result.report.verdict]


def relay(holders: dict[str, Any], draws: int, **options: Any) -> Reservoir:
    first, *others = holders.values()
    result = flagtorch.fit(quadrature_model, first, num_draws=draws, **options)
    for data in others:
        result = flagtorch.update(result, quadrature_model, data, num_draws=draws, **options)
    return result


def updates(args: argparse.Namespace) -> dict[str, Work]:
    many = 4000 if args.quick else 10**6
    paper = globem.options("paper", many) | {"sampler": flagtorch.GraphSampler(0.05)}
    found = {"The paper's graph, 10⁶ anchors, 256 chains": regression(many, 300, 6, many, **paper)}
    if args.quick:
        return found
    x = torch.distributions.Gamma(3.0, 1.0).sample((2000, 20)).log().double()
    skewed = Reservoir.from_draws({"x": x}, log_density=(3 * x - x.exp()).sum(1))
    located = location_model, {"y": torch.ones(20), "noise": torch.ones(20)}
    groups = imported_cases.hierarchy(300, args.data, 0)
    found |= {
        "1,500 rows, d = 6, to 50,000 draws": regression(10_000, 1500, 6, 50_000),
        "The same, 10⁶ draws in and out": regression(many, 1500, 6, many),
        "100,000 rows, d = 20, 100,000 draws": regression(100_000, 100_000, 20, 100_000),
        "From 2,000 draws with log densities, d = 20": partial(flagtorch.update, skewed, *located),
        "300 groups": partial(
            flagtorch.update, Reservoir.from_draws(groups.old.draws), groups.model, groups.data
        ),
    }
    if args.data.is_dir():
        found["GLOBEM, a fit and 39 updates"] = partial(relay, datasets.globem(args.data), many)
    return found


def fits(args: argparse.Namespace) -> dict[str, tuple[fit_cases.Fit, int]]:
    if args.quick:
        return {"Logistic, 50 rows, d = 2": (fit_cases.logistic(args.data, 50, 2), 2000)}
    responses = fit_cases.responses(args.data, 30_000, (400, 100))
    return {
        "Logistic, 1,000 rows, d = 25": (fit_cases.logistic(args.data, 1000, 25), 100_000),
        "Logistic, 20,000 rows, d = 200": (fit_cases.logistic(args.data, 20_000, 200), 20_000),
        "Item responses, 30,000 rows, d = 501": (responses, 20_000),
    }


def report(args: argparse.Namespace, peers: tuple[str, ...] = tuple(gpu_peers.PEERS)) -> None:
    torch.manual_seed(args.seed)
    regression(2000, 100, 2, 2000)(seed=0, device=args.device)  # pays for the imports and set-up
    figures = ["seconds", "busy", "CUDA graphs", "verdict"]
    rows = [[name, *measured(work, args)[1]] for name, work in updates(args).items()]
    common.print_table(["update", *figures], rows)
    rows = []
    for name, (case, draws) in fits(args).items():
        model = imported_cases.InPyro(case.model)
        result, row = measured(partial(flagtorch.fit, model, case.data, num_draws=draws), args)
        others = [gpu_peers.rate(peer, case, draws, args.seed) for peer in peers]
        rows.append([name, *row, worst_share(result.matrix()) * draws / row[0], *others])
    common.print_table(["fit", *figures, "effective draws a second", *peers], rows)
