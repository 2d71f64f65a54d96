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
from flagtorch.federation import folders, launch
from flagtorch.federation.coordinator import Coordinator
from flagtorch.federation.holder import Holder
from flagtorch.federation.study import Settings, Study
from flagtorch.model_file import source_digest, split_reference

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
    settings = Settings(
        model_digest=_digest(args.model),
        address=args.address,
        secure=not args.insecure,
        order=args.order,
        num_draws=args.num_draws,
        seed=args.seed,
        timeout=args.timeout,
    )
    Study.create(args.folder, settings, flagtorch.read_draws(*args.prior) if args.prior else None)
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
        if study.pending() and not study.pause(study.latest()):
            with connect(study) as network:
                Coordinator(study, network).run()
    status(args)
    return PAUSED if study.pause(study.latest()) else INCOMPLETE if study.pending() else 0


def status(args: Namespace) -> None:
    study = Study(args.folder)
    settings, latest, counted = study.settings, study.latest(), list(study.stages())
    verdicts = {stage.holder: stage.verdict for stage in latest.history} if latest else {}
    last = {event["holder"]: event for event in study.events()}
    states = {name: f"stage {n}, verdict {verdicts[name]}" for n, name in enumerate(counted, 1)}
    for name in study.pending():
        event = last.get(name, {})
        states[name] = "pending" + (
            f" ({event['event']}: {event['reason']})" if "reason" in event else ""
        )
    states |= dict.fromkeys(settings.withdrawn, "withdrawn")
    print(f"{len(counted)} of {len(counted) + len(study.pending())} holders counted")
    for name, state in states.items():
        print(f"  {name:{max(map(len, states))}}  {state}")
    if not settings.holders:
        print("Add holders with 'flagtorch study add'.")
    if report := study.pause(latest):
        print(f"paused after {report.holder}; {report.verdict_text()}")
        print("Go on with 'flagtorch study accept', or undo it with 'flagtorch study withdraw'.")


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
    )
    print(f"approved the model with digest {holder.settings.model_digest}")
    print("The draws of shared variables will leave this holder, with the labels of their groups.")
    if args.certificate:
        print(f"Send {args.folder / 'key.pub'} to the coordinator. The rest stays here.")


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
        code = run(Namespace(folder=study.folder))
    if code == 0:
        template.print_beside_pooled(root, study.result(), seed=0)
    print(f"All processes are stopped. {root / 'study'} is the audit trail.")
    return code
