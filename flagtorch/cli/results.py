"""`summary`, `report`, `export` and `embed`: the commands that only read a reservoir."""

import json
from argparse import Namespace

import flagtorch
from flagtorch import runtime
from flagtorch.cli import inputs
from flagtorch.cli.printing import exit_code, print_summary
from flagtorch.errors import FlagtorchError
from flagtorch.formats import export as exporting
from flagtorch.reservoir.store import stage_fields


def summary(args: Namespace) -> int:
    reservoir = inputs.reservoir(args)
    if args.json:
        table = reservoir.summary().to_dict("index")
        history = [stage_fields(stage) for stage in reservoir.history]
        print(json.dumps({"draws": len(reservoir), "summary": table, "history": history}, indent=1))
    else:
        print_summary(reservoir)
    return exit_code(reservoir, args.strict)


def report(args: Namespace) -> None:
    read = [*args.draws, *(args.prior or ()), *inputs.model_files([args.model])]
    inputs.check_output(args.out, *read, *filter(None, [args.data]))
    if args.data and not args.model:
        raise FlagtorchError("A predictive check needs the model too. Pass --model.")
    reservoir = inputs.draws_beside_data(args) if args.data else inputs.reservoir(args)
    study, own = inputs.study_in(args.draws), {}
    if args.model:
        spec = inputs.model(args)
        own = spec.for_page(reservoir, inputs.rows(args, spec, args.data) if args.data else None)
        reservoir = reservoir.to(runtime.resolve_device(args.device, reservoir.device))
    prior = study.before_last() if study else None
    prior = flagtorch.read_draws(*args.prior) if args.prior else prior
    notes = study.notes() if study else ()
    flagtorch.write_report(reservoir, args.out, prior, args.title, notes, seed=args.seed, **own)
    print(f"wrote {args.out}" + ", which shows your outcomes" * bool(args.data))


def export(args: Namespace) -> None:
    inputs.check_output(args.out, *args.draws)
    reservoir = inputs.reservoir(args)
    if args.out.suffix.lower() == ".stan":
        given = inputs.pairs("--supports", args.supports)
        supports = {name: _support(name, text) for name, text in given.items()}
        prior = flagtorch.FittedPrior(reservoir, supports=supports)
        written = prior.to_stan(args.out)
        print(f"The prior is {prior.exported}.")
    elif args.supports:
        raise FlagtorchError("--supports is for a .stan file. Leave it out.")
    else:
        exporting.export(reservoir, args.out)
        written = [args.out]
    if reservoir.report and reservoir.report.verdict != "ok":
        print(reservoir.report.verdict_text())
    print(f"wrote {', '.join(map(str, written))}")


def _support(name: str, text: str) -> str | list[float | None]:
    try:
        return (
            [float(end) if end.strip() else None for end in text.split(",")]
            if "," in text
            else text
        )
    except ValueError:
        raise FlagtorchError(f"The bounds of {name!r} must be numbers, as in rho=-1,1.") from None


def embed(args: Namespace) -> None:
    inputs.check_output(args.out, *args.draws)
    reservoir = inputs.reservoir(args)
    learned = flagtorch.embeddings.Autoencoder
    module = learned.load(args.start) if args.start else learned(args.latent_dim, args.max_epochs)
    module.max_epochs = args.max_epochs
    device = runtime.resolve_device(args.device, reservoir.device)
    module.train_on(reservoir.to(device), args.seed).save(args.out)
    print(f"wrote {args.out}")
