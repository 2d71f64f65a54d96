"""The commands that run a model on a holder's data."""

import json
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import flagtorch
from flagtorch import files, runtime
from flagtorch.cli import inputs
from flagtorch.cli.printing import exit_code, print_summary
from flagtorch.cli.workers import on_workers
from flagtorch.errors import FlagtorchError, listing, require_share
from flagtorch.formats.export import netcdf
from flagtorch.privacy.result import LOWER_BOUND
from flagtorch.reservoir import Reservoir
from flagtorch.sampling.processes import under_torchrun

EXPOSED = 3
NO_DATA = "none"


def common(args: Namespace) -> dict[str, Any]:
    return {"num_draws": args.num_draws, "seed": args.seed, "device": args.device}


def _is_first_process() -> bool:
    return not under_torchrun() or os.environ["RANK"] == "0"


def finish(args: Namespace, result: Reservoir) -> int:
    if _is_first_process():
        result.save(args.out)
        print_summary(result)
        print(f"wrote {args.out}")
    return exit_code(result, args.strict)


def _check_further_outputs(args: Namespace, replaces: Path | None) -> None:
    used = [args.data, args.out, args.resume, replaces, *getattr(args, "draws", ())]
    used += inputs.model_files([args.model, getattr(args, "old_prior", None)])
    for flag, path in (("--inference-data", args.inference_data), ("--report", args.report)):
        if path:
            if path.resolve() in [other.resolve() for other in used if other]:
                raise FlagtorchError(f"{flag} names a file that is in use. Give it another.")
            files.require_writable(path)
            used.append(path)


def _advance(args: Namespace, prior: Reservoir | None, **options: Any) -> int:
    if args.resume and args.resume.resolve() == args.out.resolve():
        raise FlagtorchError("--resume and --out name the same file. Give the calls another.")
    _check_further_outputs(args, options.get("replaces"))
    spec = inputs.model(args)
    lacking = prior is not None and str(args.data) == NO_DATA and not args.data.exists()
    data = None if lacking else inputs.rows(args, spec, args.data)
    if options.get("replaces"):
        options["replaces"] = inputs.rows(args, spec, options["replaces"])
    options |= common(args) | {"holder": args.holder, "power": args.power}
    options |= {"max_evaluations": args.max_evaluations, "resume": args.resume}
    with on_workers(spec, args.model, args.workers, args.scheduler) as spread:
        keep_local = bool(args.inference_data or args.report)
        result = spread.advance(prior, data, keep_local=keep_local, **options)
    code = finish(args, result)
    if args.inference_data and _is_first_process():
        _write_tree(args.inference_data, spec.inference_tree(result, data, None, args.seed))
    if args.report and _is_first_process():
        # A predictive check would run the model more often than a cap allows.
        checked = data is not None and args.max_evaluations is None
        own = spec.for_page(result, data) if checked else {}
        own["quantities"] = None  # the stage's own have their estimated errors
        flagtorch.write_report(result, args.report, prior, seed=args.seed, **own)
        print(f"wrote {args.report}" + ", which may show your outcomes" * checked)
    return code


def _write_tree(path: Path, tree: Any) -> None:
    if clash := [name for node in tree.subtree for name in node.variables if "/" in name]:
        raise FlagtorchError(f"NetCDF cannot hold the name {listing(clash)}. Rename it.")
    files.write_bytes(path, bytes(netcdf(tree)))
    print(f"wrote {path}, which holds your rows. Do not send it on.")


def inference_data(args: Namespace) -> None:
    inputs.check_output(args.out, args.data, *inputs.model_files([args.model]), *args.draws)
    reservoir, (spec, data) = inputs.draws_beside_data(args), inputs.model_and_data(args)
    reservoir = reservoir.to(runtime.resolve_device(args.device, reservoir.device))
    _write_tree(args.out, spec.inference_tree(reservoir, data, args.num_draws, args.seed))


def fit(args: Namespace) -> int:
    inputs.check_output(args.out, args.data, *inputs.model_files([args.model]))
    return _advance(args, None)


def update(args: Namespace) -> int:
    models = inputs.model_files([args.model, args.old_prior])
    inputs.check_output(args.out, args.data, args.replaces or args.data, *models, *args.draws)
    method = {"kernel": _kernel(args), "graph": _graph(args), "sampler": _sampler(args)}
    prior = inputs.draws_beside_data(args)
    roles = {"new": inputs.names(args.new), "keep": inputs.names(args.keep)}
    changes = {name: getattr(args, name) for name in ("widen", "robust", "discount", "replaces")}
    changes["old_prior"] = inputs.old_prior(args.old_prior) if args.old_prior else None
    return _advance(args, prior, **changes, **method, **roles)


def sample_size(args: Namespace) -> None:
    reservoir, (spec, data) = inputs.draws_beside_data(args), inputs.model_and_data(args)
    found = spec.sample_size(reservoir, data, seed=args.seed, device=args.device)
    fields = {"rows": float(found), "parameters": found.by_parameter}
    print(json.dumps(fields, indent=1) if args.json else found)


def rehearse(args: Namespace) -> int:
    spec, data = inputs.model_and_data(args)
    result = flagtorch.rehearse(
        spec.model,
        data,
        args.holders,
        shuffle=args.shuffle,
        local=spec.local,
        dims=spec.dims,
        **common(args),
    )
    print(result)
    return exit_code(result.relayed, args.strict)


def disclosure(args: Namespace) -> int:
    if (most := args.most_exposed) is not None:
        require_share("--most-exposed", most)
    reservoir, (spec, data) = inputs.draws_beside_data(args), inputs.model_and_data(args)
    prior = inputs.draws_beside_data(args, args.prior) if args.prior else None
    found = spec.disclosure(reservoir, data, prior=prior, seed=args.seed, device=args.device)
    fields = {"share": found.share, "rows": found.rows, "note": LOWER_BOUND}
    fields["findings"] = [finding._asdict() for finding in found.findings]
    print(json.dumps(fields, indent=1) if args.json else found)
    return 0 if most is None or found.within(most) else EXPOSED


def _kernel(args: Namespace) -> Any:
    if args.kernel == "local":
        return flagtorch.LocalKernel(args.bandwidth, args.regions)
    if args.bandwidth is None or args.regions is not None:
        raise FlagtorchError(f"--kernel {args.kernel} needs --bandwidth, and takes no --regions.")
    kind = flagtorch.OrdinaryKernel if args.kernel == "ordinary" else flagtorch.ShrinkageKernel
    return kind(args.bandwidth)


def _graph(args: Namespace) -> Any:
    if args.neighbors is None and not args.symmetric and not args.embedding:
        return None
    embedding = _embedding(args.embedding) if args.embedding else None
    return flagtorch.KnnGraph(
        32 if args.neighbors is None else args.neighbors, args.symmetric, embedding
    )


def _embedding(text: str) -> Any:
    kind, _, dim = text.partition(":")
    plain = {"random": "RandomProjection", "pca": "PCA", "predictions": "Predictions"}
    if kind in (*plain, "autoencoder") and not dim.isdecimal():
        raise FlagtorchError(f"--embedding {kind} needs a size, as in {kind}:5.")
    if kind in plain:
        return getattr(flagtorch, plain[kind])(int(dim))
    learned = flagtorch.embeddings.Autoencoder
    return learned(int(dim)) if kind == "autoencoder" else learned.load(text)


def _sampler(args: Namespace) -> Any:
    flags = ("refresh", "proposal_scale", "chains", "warmup")
    given = {flag: value for flag in flags if (value := getattr(args, flag)) is not None}
    if given.keys() <= {"chains"}:
        return flagtorch.AutoSampler(**given)
    return flagtorch.GraphSampler(**given)
