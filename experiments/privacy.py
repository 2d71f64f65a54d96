"""What draws give away: by the rows for each parameter, on unseen rows, and under each remedy."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

import flagtorch
from experiments import common, datasets
from experiments import privacy_cases as cases
from experiments.cases import Data
from experiments.globem_model import pooled_chains
from experiments.imported_cases import InPyro
from experiments.nuts import hmc
from experiments.synthetic_cases import in_chunks, layers, some_rows

PARTS = ("rows", "unseen", "network", "globem", "time")
DRAWS = 4000
# Each has its model, its parameters, the way to make its rows, and the numbers of rows to try.
MODELS = {
    "network": (cases.network, 121, cases.network_rows, (20, 80, 160, 320, 640)),
    "regression": (cases.logistic, 16, cases.logistic_rows, (4, 8, 16, 32, 160)),
    "small regression": (cases.logistic, 6, partial(cases.logistic_rows, features=5), (1500,)),
}


class Remedy(NamedTuple):
    thinning: int = 1
    power: float = 1.0
    local: bool = False
    pooling: int = 1
    earlier: int = 0  # holders in a relay


NETWORK = {
    "none": Remedy(),
    "500 draws": Remedy(thinning=8),
    "a power of 0.25": Remedy(power=0.25),
    "the first layer local": Remedy(local=True),
    "eight times the rows": Remedy(pooling=8),
}
GLOBEM = {
    "none": Remedy(),
    "1,000 draws": Remedy(thinning=20),
    "a power of 0.25": Remedy(power=0.25),
    "the intercept local": Remedy(local=True),
    "ten participants": Remedy(pooling=10),
    "after ten others": Remedy(earlier=10),
}


def draws_of(model: Any, data: Data, seed: int, thinning: int = 1) -> flagtorch.Reservoir:
    found = hmc(model, data, (4, DRAWS // 4), 100, seed)
    draws = {name: values[::thinning] for name, values in found.draws.items()}
    return flagtorch.Reservoir.from_draws(draws, chains=found.chains[::thinning])


def two_holders(name: str, count: int, seed: int, shape: str = "normal") -> tuple[Any, Data, Data]:
    """Return a model, and two sets of so many rows from one population."""
    model, _, rows, _ = MODELS[name]
    torch.manual_seed(seed)
    data = rows(2 * count, shape)
    return model, some_rows(data, slice(count)), some_rows(data, slice(count, None))


def exposure(name: str, count: int, seed: int, shape: str = "normal", seen: bool = True) -> float:
    model, own, others = two_holders(name, count, seed, shape)
    reservoir = draws_of(model, own if seen else others, seed)
    return flagtorch.disclosure(reservoir, InPyro(model), own, seed=seed).share


def seconds(name: str, count: int, seed: int) -> list[float]:
    """Time `disclosure`, and an update by synthetic rows with as many new rows."""
    model, own, new = two_holders(name, count, seed)
    reservoir, model = draws_of(model, own, seed), InPyro(model)

    def update() -> None:
        kernel = flagtorch.synthetic_rows(reservoir, model, new, seed=seed)
        flagtorch.update(reservoir, model, new, kernel=kernel, seed=seed)

    first = common.timed(flagtorch.disclosure, reservoir, model, own, seed=seed)[1]
    return [first, common.timed(update)[1]]


def network_remedy(remedy: Remedy, seed: int) -> list[float]:
    """Return the exposed share, and the predictions' error after the next holder's 30 rows."""
    torch.manual_seed(seed)
    data, count = cases.network_rows(130 + 640), 80 * remedy.pooling
    own, new = some_rows(data, slice(130, 130 + count)), some_rows(data, slice(100, 130))
    model, local = InPyro(cases.network), ("w0", "b0") * remedy.local
    sent = draws_of(partial(cases.powered, cases.network, remedy.power), own, seed, remedy.thinning)
    sent = sent.select(*(name for name in sent if name not in local))
    result = flagtorch.update(sent, model, new, local=local, keep_local=True, seed=seed)
    pooled = hmc(cases.network, some_rows(data, slice(100, 130 + count)), (32, 250), 100, seed + 1)
    found, truth = (
        in_chunks(lambda v: layers(torch, v, data["X"][:100], cases.GAINS)[..., 0], values)
        for values in ({**result.draws, **result.local_draws}, pooled.draws)
    )
    share = flagtorch.disclosure(sent, model, own, seed=seed).share
    return [share, flagtorch.marginal_w1(found, truth)]


def globem_remedy(remedy: Remedy, seed: int, root: Path) -> list[float]:
    """The holder is participant 11, and the next participant updates what it sends."""
    everyone, model = list(datasets.globem(root).values()), cases.participants
    first, last = 10 - remedy.earlier, 10 + remedy.pooling
    own, prior = cases.joined(everyone[10:last]), None
    options = {"seed": seed, "num_draws": 20_000}
    stage = options | {"num_draws": 20_000 // remedy.thinning, "power": remedy.power}
    if remedy.earlier:
        prior = flagtorch.fit(model, cases.joined(everyone[first:10]), local="b", **options)
        sent = flagtorch.update(prior, model, own, new="b", **stage)
    else:
        sent = flagtorch.fit(model, own, local=["b"] * remedy.local, **stage)
    following = cases.joined(everyone[last : last + 1])
    result = flagtorch.update(sent.select("beta", "eta"), model, following, local="b", **options)
    truth = pooled_chains(everyone[first : last + 1], 50_000, seed).flatten(0, 1)
    share = flagtorch.disclosure(sent, model, own, prior=prior, seed=seed).share
    return [share, flagtorch.marginal_w1(result.matrix(), truth)]


def draw(shares: dict[str, list[float]], path: Path) -> None:
    canvas, axes = common.figure(1, 1, 6.5, 3.6)
    axis, colours = axes[0, 0], (common.TEAL, common.RED, common.BLACK)
    for (name, (_, size, _, counts)), colour in zip(MODELS.items(), colours, strict=True):
        label = f"{name.removeprefix('small ')} of {size} parameters"
        percents = [100 * share for share in shares[name]]
        axis.plot([count / size for count in counts], percents, "o-", color=colour, label=label)
    axis.set(xscale="log", xlabel="rows for each parameter", ylabel="rows found exposed (%)")
    axis.xaxis.set_major_formatter("{x:g}")
    axis.legend(frameon=False)
    canvas.savefig(path)


def report(args: argparse.Namespace) -> None:
    results = common.Results(args)

    def get(work: Any, *given: Any) -> Any:
        return results.get(f"{work.__name__} {given}", partial(work, *given))

    if args.quick:
        print(f"exposed: {get(exposure, 'regression', 4, args.seed):.0%}")
        return
    if "rows" in args.parts:
        shares = {n: [get(exposure, n, c, args.seed) for c in own[3]] for n, own in MODELS.items()}
        table = ([n, *pair] for n in MODELS for pair in zip(MODELS[n][3], shares[n], strict=True))
        common.print_table(["model", "rows", "exposed"], table)
        draw(shares, args.out / "exposure.png")
    if "unseen" in args.parts:
        table = (
            [shape, *(get(exposure, name, 80, seed, shape, False) for name in list(MODELS)[:2])]
            for seed, shape in enumerate(cases.SHAPES, args.seed)
        )
        common.print_table(["inputs", *list(MODELS)[:2]], table)
    for part, work, remedies, given in (
        ("network", network_remedy, NETWORK, ()),
        ("globem", globem_remedy, GLOBEM, (args.data,)),
    ):
        if part in args.parts:
            table = (
                [name, *get(work, remedy, args.seed, *given)] for name, remedy in remedies.items()
            )
            common.print_table([f"{part}: remedy", "exposed", "error"], table)
    if "time" in args.parts:
        sizes = {"network": 80, "small regression": 1500}
        table = ([name, *get(seconds, name, count, args.seed)] for name, count in sizes.items())
        common.print_table(["model", "disclosure", "update"], table)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("privacy", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        report(parser.parse_args(argv))
    finally:
        torch.set_default_dtype(before)


if __name__ == "__main__":
    main()
