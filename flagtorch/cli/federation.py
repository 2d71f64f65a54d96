"""`study` and `holder`."""

import logging
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import flagtorch
from flagtorch import files
from flagtorch.cli import demo as template
from flagtorch.cli import inputs
from flagtorch.errors import FlagtorchError
from flagtorch.federation import folders, launch
from flagtorch.federation.coordinator import Coordinator
from flagtorch.federation.gathering import ParallelCoordinator
from flagtorch.federation.holder import Holder
from flagtorch.federation.parallel import ParallelStudy
from flagtorch.federation.study import Settings, Study
from flagtorch.model_file import load_model, source_digest, split_reference
from flagtorch.reservoir.report import Report

PAUSED, INCOMPLETE = 4, 5


def _digest(model: str) -> str:
    path, name = split_reference(model)
    return source_digest(files.read_bytes(path), name)


def _log_to_terminal() -> None:
    logger = logging.getLogger("flagtorch")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler(sys.stderr))
        logger.setLevel(logging.INFO)
        logger.propagate = False


def init(args: Namespace) -> None:
    path, function = split_reference(args.model)
    if args.data and not args.parallel:
        raise FlagtorchError(
            "--data is for --parallel. A relay's coordinator never runs the model."
        )
    if args.data:
        load_model(args.model).read(args.data)
    settings = Settings(
        model_digest=_digest(args.model),
        address=args.address,
        secure=not args.insecure,
        order=args.order,
        num_draws=args.num_draws,
        seed=args.seed,
        timeout=args.timeout,
        parallel=args.parallel,
        rounds=args.rounds,
        function=function,
    )
    prior = flagtorch.read_draws(*args.prior) if args.prior else None
    if args.parallel:
        ParallelStudy.create(args.folder, settings, prior).keep_model(
            files.read_bytes(path), args.data
        )
    else:
        Study.create(args.folder, settings, prior)
    print(f"created {args.folder} for the model with digest {settings.model_digest}")
    print(
        "Send each holder the model's file"
        + ("." if args.insecure else f" and {args.folder / 'ca.pem'}.")
    )


def add(args: Namespace) -> None:
    from flagtorch.federation.credentials import read_public_key

    Study(args.folder).add(args.holder, read_public_key(args.key) if args.key else None)
    print(f"added {args.holder}")


def run(args: Namespace) -> int:
    from flagtorch.federation.flower.link import connect

    _log_to_terminal()
    study = Study(args.folder)
    with study.locked():
        if text := study.migrate():
            print(text, flush=True)
        if (args.rounds or args.data) and not study.parallel:
            raise FlagtorchError("--rounds and --data are for a parallel study. Leave them out.")
        if isinstance(study, ParallelStudy):
            study.revise(args.rounds, args.data)
        if study.unfinished() and not _pause(study):
            with connect(study) as network:
                if isinstance(study, ParallelStudy):
                    ParallelCoordinator(study, network).run()
                else:
                    Coordinator(study, network).run()
        if study.parallel and study.stages():
            logging.getLogger("flagtorch").info("combining %d part(s)", len(study.stages()))
            study.latest()
    status(args)
    return PAUSED if _pause(study) else INCOMPLETE if study.unfinished() else 0


def _pause(study: Study) -> Report | None:
    return None if study.parallel else study.pause(study.latest())


def status(args: Namespace) -> None:
    study = Study(args.folder)
    settings, counted, events = study.settings, list(study.stages()), study.events()
    last = {event["holder"]: event for event in events}
    if isinstance(study, ParallelStudy):
        latest, second = study.combined(), study.second_stages()
        verdicts = {e["holder"]: f", verdict {e['verdict']}" for e in events if "verdict" in e}
        states = {n: f"round {1 + (n in second)}{verdicts.get(n, '')}" for n in counted}
    else:
        latest = study.latest()
        verdicts = {stage.holder: stage.verdict for stage in latest.history} if latest else {}
        states = {name: f"stage {n}, verdict {verdicts[name]}" for n, name in enumerate(counted, 1)}
    for name in study.unfinished():
        event = last.get(name, {})
        states[name] = (
            (f"{states[name]}; round 2 " if name in states else "")
            + "pending"
            + (f" ({event['event']}: {event['reason']})" if "reason" in event else "")
        )
    states |= dict.fromkeys(settings.withdrawn, "withdrawn")
    print(f"{len(counted)} of {len(counted) + len(study.pending())} holders counted")
    for name, state in states.items():
        print(f"  {name:{max(map(len, states))}}  {state}")
    if not settings.holders:
        print("Add holders with 'flagtorch study add'.")
    if study.parallel and latest and latest.report:
        print(f"combined {latest.report.verdict_text()}")
    elif study.parallel and counted:
        print("The parts are combined by the next 'flagtorch study run', summary or report.")
    if report := study.pause(latest):
        print(f"paused after {report.holder}; {report.verdict_text()}")
        print("Go on with 'flagtorch study accept', or undo it with 'flagtorch study withdraw'.")


def migrate(args: Namespace) -> None:
    study = Study(args.folder)
    with study.locked():
        print(study.migrate() or "The study is up to date.")


def accept(args: Namespace) -> None:
    Study(args.folder).accept()
    print("accepted; 'flagtorch study run' goes on, and later stages inherit the verdict")


def withdraw(args: Namespace) -> None:
    Study(args.folder).withdraw(args.holder)
    status(args)


def holder_init(args: Namespace) -> None:
    reading = inputs.table_options(args) | {"drop_missing": args.drop_missing}
    holder = Holder.create(
        args.folder,
        name=args.name,
        model=args.model,
        data=args.data,
        address=args.address,
        certificate=args.certificate,
        declarations=inputs.declarations(args),
        reading=reading,
        device=args.device,
        most_requests=args.most_requests,
        most_exposed=args.most_exposed,
    )
    print(f"approved the model with digest {holder.settings.model_digest}")
    print("The draws of shared variables will leave this holder, with the labels of their groups.")
    if args.certificate:
        print(f"Send {args.folder / 'key.pub'} to the coordinator. The rest stays here.")


def holder_trust(args: Namespace) -> None:
    study = Holder(args.folder).trust(files.read_bytes(args.key), args.key)
    print(f"this holder answers only requests that are signed by study {study}")


def holder_start(args: Namespace) -> None:
    from flagtorch.federation.flower.node import serve

    _log_to_terminal()
    serve(Holder(args.folder))


def demo(args: Namespace) -> int:
    import flagtorch.federation.flower  # noqa: F401  (says so if Flower is missing)
    from flagtorch.federation.credentials import read_public_key

    root: Path = args.folder
    folders.require_new(root)
    template.write_template(root, seed=0)
    model, address = str(root / "model.py"), f"127.0.0.1:{folders.free_port()}"
    study = Study.create(root / "study", Settings(_digest(model), address, timeout=300))
    with ExitStack() as running:
        for site in template.SITES:
            Holder.create(
                root / site, site, model, root / f"{site}.csv", address, study.folder / "ca.pem"
            )
            study.add(site, read_public_key(root / site / "key.pub"))
            command = ["holder", "start", root / site]
            running.enter_context(launch.child("flagtorch", command, root / site / "holder.log"))
        print(f"started four holders; the coordinator listens on {address} with TLS", flush=True)
        code = run(Namespace(folder=study.folder, rounds=None, data=None))
    if code == 0:
        template.print_beside_pooled(root, study.result(), seed=0)
    print(f"All processes are stopped. {root / 'study'} is the audit trail.")
    return code
