"""`combine` and `mix`."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import flagtorch
from flagtorch import files
from flagtorch.cli import inputs, stages
from flagtorch.errors import FlagtorchError, FlagtorchWarning
from flagtorch.reservoir import Reservoir


def _named(word: str) -> tuple[str, list[Path]]:
    """A path that exists is taken as it is, whatever characters it has."""
    name, equals, rest = word.partition("=")
    if Path(word).exists():
        return "", [Path(word)]
    name, rest = (name.strip(), rest) if equals else ("", word)
    return name, [Path(rest)] if Path(rest).exists() else list(map(Path, rest.split(",")))


def _parts(args: Namespace, given: list[tuple[str, list[Path]]]) -> dict[str, Reservoir]:
    """A part goes by the name given, by its holders, or by its file."""
    stems = [paths[0].resolve().name.partition(".")[0] for _, paths in given]
    parts: dict[str, Reservoir] = {}
    for (name, paths), stem in zip(given, stems, strict=True):
        part = inputs.reservoir(args, options=False, paths=paths)
        holder = part.report.holder if part.report else None
        name = name or holder or (stem if stem and stems.count(stem) == 1 else str(paths[0]))
        if name in parts:
            raise FlagtorchError(
                f"Data would count twice: two parts are from {name!r}. Leave one out. If two "
                "holders only share a name, give one another."
            )
        parts[name] = part
    return parts


def _updated_cavities(folder: Path, parts: dict[str, Reservoir]) -> dict[str, Reservoir | None]:
    """Each part's history says which it was. A part of the first round has none."""
    found = {c.fingerprint(): c for c in map(Reservoir.load, folder.glob("*.safetensors"))}
    starts = {
        name: next((found[stage.parent] for stage in part.history if stage.parent in found), None)
        for name, part in parts.items()
    }
    if not any(starts.values()):
        raise FlagtorchError(f"No part is an update of a file in {folder}. Leave --cavities out.")
    return starts


def _prior(args: Namespace) -> dict[str, Any]:
    if not (args.model or args.parent) or (args.data and not args.model):
        raise FlagtorchError(
            "combine divides by the prior that the parts began from. Give --model, or --parent."
        )
    options: dict[str, Any] = {"local": inputs.names(args.local)}
    if args.model and args.data:
        spec, data = inputs.model_and_data(args)
        options = spec.prior_for_parts(data)
    elif args.model:
        options = inputs.model(args).prior_for_parts(None)
    return options | {"parent": args.parent and inputs.reservoir(args, False, args.parent)}


def _old_prior(words: list[str], parts: dict[str, Reservoir]) -> Any:
    """A prior with no part's name before it serves every part that is not named."""
    named = {}
    for word in words:
        name = next((name for name in parts if word.startswith(f"{name}=")), None)
        named[name] = inputs.old_prior(word.removeprefix(f"{name}="))
    common = named.pop(None, None)
    return {name: named.get(name, common) for name in parts} if named else common


def mix(args: Namespace) -> int:
    given = [_named(word) for word in args.parts]
    inputs.check_output(args.out, *(path for _, paths in given for path in paths))
    parts = [inputs.reservoir(args, paths=paths) for _, paths in given]
    named = {name: part for (name, _), part in zip(given, parts, strict=True) if name}
    shares = args.shares and inputs.names([args.shares])
    return stages.finish(args, flagtorch.mix(named if len(named) == len(parts) else parts, shares))


def combine(args: Namespace) -> int:
    given = [_named(word) for word in args.parts]
    read = [path for _, paths in given for path in paths] + (args.parent or [])
    priors = [word.rpartition("=")[2] for word in args.old_prior]
    read += [args.data] * bool(args.data) + inputs.model_files([args.model, *priors])
    inputs.check_output(args.out, *read, *(args.cavities.glob("*") if args.cavities else ()))
    if args.write_cavities and (args.cavities or any(args.write_cavities.glob("*"))):
        raise FlagtorchError("--write-cavities needs a new folder, and parts of the first round.")
    options, parts = _prior(args) | stages.common(args), _parts(args, given)
    options["old_prior"] = _old_prior(args.old_prior, parts)
    starts = _updated_cavities(args.cavities, parts) if args.cavities else None
    code = stages.finish(args, flagtorch.combine(parts, cavities=starts, **options))
    if args.write_cavities:
        files.make_folder(args.write_cavities)
        with warnings.catch_warnings(action="ignore", category=FlagtorchWarning):
            for name, cavity in flagtorch.cavities(parts, **options).items():
                cavity.save(args.write_cavities / f"{quote(name, safe='')}.safetensors")
        print(f"Send each holder its file from {args.write_cavities}, to update with its data.")
    return code
