"""When a learned embedding pays: the same chain on graphs built in different spaces.

Every graph gets the same starts. Time counts training, the graph and the chain.
"""

import argparse
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import flagtorch
from experiments import common, datasets, globem_model
from experiments.cases import observe, randn, vector
from experiments.problems import location_model
from flagtorch import PCA, KnnGraph, Predictions, RandomProjection, Reservoir
from flagtorch.diagnostics.convergence import unsplit_size
from flagtorch.embeddings import Autoencoder
from flagtorch.graph.knn import Anchors
from flagtorch.models.binding import bind, inherited_draws
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.priors.kernels import Partition, ordinary_mixture
from flagtorch.sampling.moves.carry import CarryMove
from flagtorch.sampling.moves.graph import GraphMove
from flagtorch.sampling.neighbors import AnchorProposal
from flagtorch.sampling.state import State, Target, step
from flagtorch.stage.chains import PREDICTED_ROWS

NEIGHBORS, REFRESH, CHAINS = 32, 0.05, 64


@dataclass(frozen=True)
class Setting:
    prior: Reservoir
    model: Any
    data: dict[str, Any]
    latent: int
    kernel: flagtorch.OrdinaryKernel | flagtorch.ShrinkageKernel
    truth: Tensor | None = None  # the coordinates on the manifold, where there is one


def curved(dim: int, size: int) -> Setting:
    """A square folded into `dim` dimensions by random waves; the data single out a small patch."""
    square = 2 * torch.rand(size, 2).double() - 1
    waves, phases = 3 * randn(2, dim), 6.283 * torch.rand(dim)
    points = (square @ waves + phases).sin() + 0.02 * randn(size, dim)
    y = (square.new_tensor([0.3, -0.2]) @ waves + phases).sin()
    data = {"y": y, "noise": torch.full((dim,), 0.1 * dim**0.5)}
    return Setting(
        Reservoir.from_draws({"x": points}),
        location_model,
        data,
        3,
        flagtorch.OrdinaryKernel(0.02),
        square,
    )


def network_model(X: Tensor, y: Tensor) -> None:
    inner = pyro.sample("inner", dist.Normal(0, 0.5).expand([X.shape[1], 3]).to_event(2))
    outer = pyro.sample("outer", vector(dist.Normal(0, 1), 3))
    observe(dist.Normal((X @ inner).tanh() @ outer, 0.7), y)


def network(size: int, seed: int) -> Setting:
    """Three hidden units on the diabetes data that scikit-learn ships (Efron and others, 2004)."""
    from sklearn.datasets import load_diabetes

    X, y = ((t - t.mean(0)) / t.std(0) for t in map(torch.tensor, load_diabetes(return_X_y=True)))
    first = flagtorch.fit(network_model, {"X": X[:100], "y": y[:100]}, num_draws=size, seed=seed)
    return Setting(
        first, network_model, {"X": X[100:200], "y": y[100:200]}, 5, flagtorch.ShrinkageKernel(0.1)
    )


def globem(args: argparse.Namespace, size: int) -> Setting:
    holders = list(datasets.globem(args.data).values())
    draws = globem_model.pooled_chains(holders[:10], size, args.seed).flatten(0, 1)
    prior = Reservoir.from_draws({"beta": draws[:, :17], "eta": draws[:, 17]})
    return Setting(
        prior, globem_model.quadrature_model, holders[10], 5, flagtorch.ShrinkageKernel(0.22)
    )


def compare(name: str, setting: Setting, args: argparse.Namespace) -> list[list[Any]]:
    rng, (epochs, steps) = Random(args.seed), (2, 30) if args.quick else (40, 600)
    problem = bind(setting.model, setting.data, setting.prior)
    draws, h = inherited_draws(problem, setting.prior), setting.kernel.bandwidth
    if isinstance(setting.kernel, flagtorch.OrdinaryKernel):
        mixture = ordinary_mixture(draws, h)
    else:
        mixture = Partition.of(draws, Gaussians.single(draws.points), rng).mixture(h)
    target, (anchor, theta) = Target(mixture, problem), mixture.sample(len(draws), rng)
    pool = State(theta, anchor, problem.evaluate(theta))
    start = pool.take(rng.resample(pool.log_likelihood.softmax(0), CHAINS))
    anchors = Anchors(
        draws.points,
        draws.block,
        problem.labels,
        lambda: problem.evaluate(draws.points)[:, 1],
        predictions=lambda: problem.model.pointwise(draws.points, PREDICTED_ROWS),
    )
    probes = rng.integers(len(draws), 300)
    exact = (
        torch.cdist(draws.points[probes], draws.points)
        .topk(NEIGHBORS + 1, largest=False)
        .indices[:, 1:]
    )

    def chain(move: Any) -> float:
        state, path = start, []
        for _ in range(steps):
            state, _ = step(move, state, target, rng)
            path.append(state.position[:, :40])
        return float(unsplit_size(torch.stack(path, 1)).mean())

    spaces = {
        "no graph": None,
        "full space": None,
        "random projection": RandomProjection(setting.latent, args.seed),
        "PCA": PCA(setting.latent),
        "predictions": Predictions(setting.latent),
        "autoencoder": Autoencoder(setting.latent, epochs),
        "autoencoder with likelihood": Autoencoder(setting.latent, epochs, use_likelihood=True),
    }
    rows = []
    for space, embedding in spaces.items():
        neighbors, recall, building = None, "", 0.0
        if space != "no graph":
            neighbors, building = common.timed(
                KnnGraph(NEIGHBORS, embedding=embedding).build, anchors, False
            )
            recall = float(
                (neighbors.table[probes, :, None] == exact[:, None]).any(2).double().mean()
            )
        moves = {space: GraphMove} | (
            {"autoencoder, residual carried": CarryMove} if space == "autoencoder" else {}
        )
        for label, move in moves.items():
            size, seconds = common.timed(chain, move(AnchorProposal(neighbors, REFRESH)))
            rows.append(
                [
                    name,
                    label,
                    recall,
                    1000 * size / (CHAINS * steps),
                    size / (building + seconds),
                    building,
                ]
            )
    if setting.truth is not None:
        plot(
            args.out / f"latent-{draws.dim}.png", spaces, draws.points[:4000], setting.truth[:4000]
        )
    return rows


def plot(path: Any, spaces: dict[str, Any], points: Tensor, truth: Tensor) -> None:
    """Each latent space along its two widest axes, coloured by the place on the square."""
    canvas, axes = common.figure(1, 3, 10, 3.5)
    colours = torch.cat([(truth + 1) / 2, torch.full((len(truth), 1), 0.6)], 1).numpy()
    for name, axis in zip(("random projection", "PCA", "autoencoder"), axes.flat, strict=True):
        latent = spaces[name](points).detach().double()
        axis.scatter(
            *(latent @ torch.linalg.eigh(latent.T.cov()).eigenvectors[:, 1:]).T, c=colours, s=3
        )
        axis.set(title=name, xticks=[], yticks=[])
    canvas.savefig(path)


def main(argv: list[str] | None = None) -> None:
    args = common.parser("embedding_benchmark", __doc__).parse_args(argv)
    results, size = common.Results(args), 2000 if args.quick else 20_000
    settings = {
        "curved, d = 100": lambda: curved(100, size),
        "curved, d = 1,000": lambda: curved(1000, size),
        "GLOBEM, d = 18": lambda: globem(args, size),
        "network, d = 33": lambda: network(size, args.seed),
    }
    rows = []
    for name in list(settings)[: 1 if args.quick else None]:
        torch.manual_seed(args.seed)
        rows += results.get(name, lambda name=name: compare(name, settings[name](), args))
    header = [
        "case",
        "graph",
        "recall",
        "effective draws per 1,000 evaluations",
        "per second",
        "seconds to build",
    ]
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
