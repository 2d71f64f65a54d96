"""Every command and its flags. This file imports nothing slow."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from flagtorch.version import __version__

DRAWS_HELP = "a reservoir, a study folder, or another tool's draws (several files for its chains)"

OLD_PRIOR_HELP = "flat, or file.py:name of a model or a dict of distributions"
HANDOVER_HELP = "NetCDF for ArviZ, which holds your rows"
EXAMPLE_HELP = "rows that set the model's shapes; they are not counted, and may be made up"


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        "flagtorch",
        description="Use posterior draws as the prior for new data, without the old data.",
    )
    parser.add_argument("--version", action="version", version=f"flagtorch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    fit = _command(commands, "fit", "stages:fit", "the first stage, from the model's own prior")
    _stage_flags(fit)
    _stage_output_flags(fit)

    update = _command(commands, "update", "stages:update", "update a reservoir with new data")
    _draws_flags(update, "PRIOR")
    _stage_flags(update)
    _stage_output_flags(update)
    _change_flags(update)
    _method_flags(update)

    combine = _command(
        commands, "combine", "combining:combine", "combine holders who worked at the same time"
    )
    _combine_flags(combine)

    mix = _command(commands, "mix", "combining:mix", "pool fits to imputed data, or rival models")
    _parts_flags(mix)
    mix.add_argument("--shares", metavar="W,W", help="each part's weight; by default all are equal")
    _out_flag(mix, "the reservoir to write")
    _strict_flag(mix)
    _reading_flags(mix)

    worth = _command(
        commands, "prior-sample-size", "stages:sample_size", "say how many rows the draws are worth"
    )
    _draws_flags(worth)
    _data_flags(worth)
    worth.add_argument("--json", action="store_true", help="print JSON")
    _seed_flag(worth)

    handover = _command(
        commands, "inference-data", "stages:inference_data", f"write {HANDOVER_HELP}"
    )
    _draws_flags(handover)
    _data_flags(handover)
    _out_flag(handover, "a .nc file")
    handover.add_argument("--num-draws", type=int, help="by default up to 20,000")
    _seed_flag(handover)

    summary = _command(commands, "summary", "results:summary", "print the verdict and a table")
    _draws_flags(summary)
    _strict_flag(summary)
    summary.add_argument("--json", action="store_true", help="print JSON, with the whole history")

    report = _command(commands, "report", "results:report", "write a self-contained HTML page")
    _draws_flags(report)
    report.add_argument(
        "-o",
        "--out",
        "--output",
        type=Path,
        default=Path("report.html"),
        help="by default report.html",
    )
    report.add_argument("--prior", nargs="+", type=Path, help="the last holder's prior, to plot")
    report.add_argument("--title", default="Posterior report", help="the page's heading")
    report.add_argument("--model", help="model.py:model, whose QUANTITIES the page then lists")
    report.add_argument("--data", type=Path, help="your rows, for a posterior predictive check")
    _declaration_flags(report)
    _seed_flag(report)

    export = _command(commands, "export", "results:export", "write the draws for another tool")
    _draws_flags(export)
    _out_flag(export, "a .csv, .nc or .safetensors file; or .stan, for a prior in Stan or brms")
    export.add_argument(
        "--supports",
        action="append",
        default=[],
        metavar="NAME=KIND",
        help="for .stan: real, positive, simplex and so on, or bounds as in rho=-1,1",
    )

    for reader in (fit, update, combine, mix, worth, handover, summary, report, export):
        _file_flags(reader)

    rehearse = _command(
        commands, "rehearse", "stages:rehearse", "split your own data, relay it, and compare"
    )
    _stage_flags(rehearse)
    _file_flags(rehearse)
    rehearse.add_argument("--holders", type=int, default=4, help="how many parts (default 4)")
    rehearse.add_argument("--shuffle", action="store_true", help="shuffle the rows first")

    disclosure = _command(
        commands, "disclosure", "stages:disclosure", "find the rows that your draws give away"
    )
    _draws_flags(disclosure)
    _data_flags(disclosure)
    _file_flags(disclosure)
    disclosure.add_argument("--prior", nargs="+", type=Path, help="the draws that you updated")
    _exposure_flag(disclosure, "exit 3 if a larger share of the rows is or may be exposed")
    disclosure.add_argument("--json", action="store_true", help="print JSON, with all such rows")
    _seed_flag(disclosure)

    embed = _command(commands, "embed", "results:embed", "train an autoencoder on a reservoir")
    _draws_flags(embed)
    _file_flags(embed)
    _out_flag(embed, "the autoencoder's file")
    embed.add_argument(
        "--latent-dim",
        "--dim",
        type=int,
        default=4,
        help="the size of the latent space (default 4)",
    )
    embed.add_argument(
        "--max-epochs", type=int, default=40, help="the most passes over the draws (default 40)"
    )
    embed.add_argument("--start", type=Path, help="an earlier autoencoder to train on from")
    _seed_flag(embed)
    embed.add_argument("--device", help="cpu (the default) or cuda")

    demo = _command(commands, "demo", "demo:demo", "relay a simulated study and leave a template")
    demo.add_argument(
        "folder",
        type=Path,
        metavar="DIR",
        nargs="?",
        default=Path("demo"),
        help="where to write (default demo)",
    )
    demo.add_argument("--seed", type=int, default=0, help="of the made-up data (default 0)")

    _study_commands(commands)
    return parser


def _command(commands: Any, name: str, run: str, purpose: str) -> ArgumentParser:
    parser = commands.add_parser(
        name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
    )
    parser.set_defaults(run=run)
    return parser


def _names_flag(group: Any, flag: str, purpose: str) -> None:
    group.add_argument(flag, action="append", default=[], metavar="NAME[,NAME]", help=purpose)


def _out_flag(parser: ArgumentParser, purpose: str) -> None:
    parser.add_argument("-o", "--out", "--output", type=Path, required=True, help=purpose)


def _seed_flag(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, help="the same seed gives the same result")


def _strict_flag(parser: ArgumentParser) -> None:
    parser.add_argument("--strict", action="store_true", help="exit 3 if doubtful, 4 if unreliable")


def _exposure_flag(parser: ArgumentParser, purpose: str) -> None:
    parser.add_argument("--most-exposed", type=float, metavar="SHARE", help=purpose)


def _file_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("what a table cannot say for itself")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--sheet", help="the sheet of a workbook, or the object in an .rda file")


def _draws_flags(parser: ArgumentParser, name: str = "DRAWS") -> None:
    parser.add_argument("draws", nargs="+", type=Path, metavar=name, help=DRAWS_HELP)
    _reading_flags(parser)


def _reading_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading draws")
    _names_flag(group, "--select", "read only these variables")
    group.add_argument(
        "--rename",
        action="append",
        default=[],
        metavar="OLD=NEW",
        help="give a variable the model's name",
    )
    group.add_argument("--weights", metavar="COLUMN", help="the column of weights, or 'none'")
    group.add_argument(
        "--log-density", metavar="COLUMN", help="the column of log densities, or 'none'"
    )
    group.add_argument(
        "--chain-axis", choices=["0", "1", "none"], help="which axis of bare arrays counts chains"
    )
    group.add_argument(
        "--burn-in", type=float, default=0, help="drop this many draws, or this fraction, a chain"
    )
    group.add_argument(
        "--coords",
        action="append",
        default=[],
        metavar="NAME=LABEL,LABEL",
        help="labels for a vector or an axis that the file only numbers, in its order",
    )


def _data_flags(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model, as model.py:model")
    parser.add_argument(
        "data", type=Path, metavar="DATA", help="a CSV, xlsx, JSON, Stata, SPSS or Parquet file"
    )
    _declaration_flags(parser)


def _declaration_flags(parser: ArgumentParser) -> None:
    _names_flag(parser, "--local", "latent variables that stay with this holder")
    group = parser.add_argument_group(
        "reading data (defaults: COLUMNS, CATEGORIES, LABELS, DIMS in the model's file)"
    )
    group.add_argument(
        "--columns",
        action="append",
        default=[],
        metavar="ARG=COL[,COL]",
        help="an argument's column, or columns to gather into a matrix: X=age,dose or 'X=x*'",
    )
    group.add_argument(
        "--categories",
        action="append",
        default=[],
        metavar="COL=LEVEL,LEVEL",
        help="a text column's levels, in the same order at every holder",
    )
    _names_flag(group, "--labels", "columns whose numbers name groups; text needs no flag")
    group.add_argument(
        "--dims",
        action="append",
        default=[],
        metavar="VAR=ARG[,ARG]",
        help="the arguments that label a variable's axes: beta=X labels beta by X's columns",
    )
    group.add_argument("--drop-missing", action="store_true", help="drop incomplete rows")
    parser.add_argument("--device", help="cpu (the default) or cuda")


def _stage_flags(parser: ArgumentParser) -> None:
    _data_flags(parser)
    _run_flags(parser)


def _parts_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "parts",
        nargs="+",
        metavar="PART",
        help="a holder's reservoir or draws; or NAME=FILE[,FILE] to name it, or to join its chains",
    )


def _combine_flags(parser: ArgumentParser) -> None:
    _parts_flags(parser)
    parser.add_argument("--model", help="model.py:model, whose prior the parts began from")
    parser.add_argument(
        "--old-prior",
        action="append",
        default=[],
        metavar="[PART=]PRIOR",
        help=f"what they began from instead, or what that part did: {OLD_PRIOR_HELP}",
    )
    parser.add_argument("--data", type=Path, help=EXAMPLE_HELP)
    parser.add_argument("--parent", nargs="+", type=Path, help="the draws that the parts updated")
    group = parser.add_argument_group("a second round")
    group.add_argument(
        "--write-cavities", type=Path, metavar="DIR", help="write there what each holder updates"
    )
    group.add_argument(
        "--cavities", type=Path, metavar="DIR", help="the parts are updates of those"
    )
    _out_flag(parser, "the reservoir to write")
    _run_flags(parser)
    _reading_flags(parser)
    _declaration_flags(parser)


def _run_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--num-draws", type=int, help="how many draws the result has")
    _seed_flag(parser)
    _strict_flag(parser)


def _stage_output_flags(parser: ArgumentParser) -> None:
    _out_flag(parser, "the reservoir to write")
    parser.add_argument("--holder", help="a name for the history, which stops data counting twice")
    parser.add_argument("--power", type=float, default=1.0, help="raise the likelihood to this")
    parser.add_argument("--inference-data", type=Path, metavar="FILE", help=f"also {HANDOVER_HELP}")
    parser.add_argument(
        "--report", type=Path, metavar="PAGE", help="also the report, with a check of your outcomes"
    )
    group = parser.add_argument_group("a slow likelihood: LogLikelihood(fn, batched=False)")
    group.add_argument("--max-evaluations", type=int, metavar="CALLS", help="a hard cap on calls")
    group.add_argument(
        "--resume", type=Path, metavar="FILE", help="keep finished calls here, and go on from them"
    )
    where = group.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, help="make the calls in this many processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="make them on this Dask cluster")


def _change_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("a model that changes")
    _names_flag(group, "--new", "variables that are shared from now on")
    _names_flag(group, "--keep", "imported variables to carry along though the model lacks them")
    group.add_argument("--widen", type=float, default=1.0, help="multiply the prior's spread")
    group.add_argument("--robust", type=float, help="the weight of the model's own prior")
    group = parser.add_argument_group("draws that need revising; DATA may then be 'none'")
    group.add_argument("--old-prior", metavar="PRIOR", help=f"of the draws: {OLD_PRIOR_HELP}")
    group.add_argument("--discount", type=float, default=1.0, help="the old likelihood's power")
    group.add_argument(
        "--replaces", type=Path, metavar="FILE", help="rows that the draws count, to take out"
    )


def _method_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the method (chosen for you by default)")
    group.add_argument(
        "--kernel",
        choices=["local", "shrinkage", "ordinary"],
        default="local",
        help="the prior's kernel; local lets other priors compete",
    )
    group.add_argument("--bandwidth", type=float, help="the kernel's width")
    group.add_argument("--regions", type=int, help="the most Gaussian regions of the local kernel")
    group.add_argument("--neighbors", type=int, help="build the graph, with this many")
    group.add_argument(
        "--symmetric", action="store_true", help="let each edge of the graph run both ways"
    )
    group.add_argument(
        "--embedding",
        help="random:DIM, pca:DIM, predictions:DIM, autoencoder:DIM, or a file from embed",
    )
    group.add_argument("--refresh", type=float, help="use the paper's sampler, with this refresh")
    group.add_argument(
        "--proposal-scale", type=float, help="of the paper's sampler, in the bandwidth's units"
    )
    group.add_argument("--chains", type=int, help="how many chains run")
    group.add_argument("--warmup", type=int, help="the paper's sampler discards so many steps")


def _study_commands(commands: Any) -> None:
    study = commands.add_parser("study", help="coordinate a federation on Flower")
    actions = study.add_subparsers(required=True, metavar="ACTION")

    def action(name: str, purpose: str) -> ArgumentParser:
        parser = _command(actions, name, f"federation:{name}", purpose)
        parser.add_argument("folder", type=Path, metavar="DIR", help="the study's folder")
        return parser

    init = action("init", "create a study, with a TLS certificate")
    init.add_argument("--model", required=True, help="model.py:model")
    init.add_argument("--address", default="127.0.0.1:8000", help="HOST:PORT that holders dial")
    init.add_argument(
        "--order",
        choices=["listed", "arrival"],
        default="listed",
        help="visit the holders as they were added, or as they come online",
    )
    init.add_argument("--prior", nargs="+", type=Path, help="draws to start from")
    init.add_argument("--num-draws", type=int, help="how many draws each holder returns")
    init.add_argument("--seed", type=int, help="for tests: it lets others replay a holder's run")
    init.add_argument("--timeout", type=float, default=3600.0, help="seconds to wait for a holder")
    init.add_argument("--insecure", action="store_true", help="no TLS or keys; loopback only")
    init.add_argument(
        "--parallel", action="store_true", help="ask all holders at once, and combine"
    )
    init.add_argument("--rounds", type=int, choices=[1, 2], default=1, help="of a parallel study")
    init.add_argument("--data", type=Path, help=f"for --parallel: {EXAMPLE_HELP}")
    add = action("add", "add a holder to the study")
    add.add_argument("holder", metavar="NAME", help="the holder's name")
    add.add_argument("--key", type=Path, help="the holder's public key")
    run = action("run", "visit the holders that are still to come; also resumes")
    run.add_argument("--rounds", type=int, choices=[1, 2], help="of a parallel study, from now on")
    run.add_argument("--data", type=Path, help=f"for a parallel study: {EXAMPLE_HELP}")
    action("status", "show the stages and the holders")
    action("migrate", "give a study of release 0.1.0 its key; 'run' does so too")
    action("accept", "go on in spite of an unreliable stage")
    action("withdraw", "take a holder out of the result").add_argument(
        "holder", metavar="NAME", help="the holder's name"
    )
    action("demo", "run a coordinator and four holders on this machine")

    holder = commands.add_parser("holder", help="take part in a federation")
    steps = holder.add_subparsers(required=True, metavar="ACTION")
    setup = _command(steps, "init", "federation:holder_init", "approve a model and name your data")
    setup.add_argument("folder", type=Path, metavar="DIR", help="this holder's private folder")
    _data_flags(setup)
    _file_flags(setup)
    setup.add_argument("--name", required=True, help="this holder's name in the study")
    setup.add_argument("--address", required=True, help="the coordinator's HOST:PORT")
    trust = setup.add_mutually_exclusive_group(required=True)
    trust.add_argument("--certificate", type=Path, help="the study's ca.pem")
    trust.add_argument("--insecure", action="store_true", help="no TLS or keys; loopback only")
    setup.add_argument(
        "--most-requests", type=int, default=5, help="stages to run for the study (default 5)"
    )
    _exposure_flag(setup, "send nothing if the draws expose a larger share of the rows")
    key = _command(steps, "trust", "federation:holder_trust", "keep the study's public key")
    key.add_argument("folder", type=Path, metavar="DIR", help="this holder's private folder")
    key.add_argument("key", type=Path, metavar="FILE", help="the study's study.pub")
    start = _command(steps, "start", "federation:holder_start", "serve the study until stopped")
    start.add_argument("folder", type=Path, metavar="DIR", help="this holder's private folder")
