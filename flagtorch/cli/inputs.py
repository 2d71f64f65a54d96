"""From flags to objects."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flagtorch import files
from flagtorch.errors import FlagtorchError
from flagtorch.federation.study import Study
from flagtorch.formats.draws.read import read_draws
from flagtorch.model_file import ModelFile, load_model, split_reference
from flagtorch.models.old_prior import FLAT
from flagtorch.reservoir import Reservoir


def names(values: Sequence[str]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",") if name.strip()]


def pairs(flag: str, values: Sequence[str]) -> dict[str, str]:
    if bad := [value for value in values if not all(value.partition("="))]:
        raise FlagtorchError(f"{flag} takes NAME=VALUE, not {bad[0]!r}.")
    return {key.strip(): value.strip() for key, value in (item.split("=", 1) for item in values)}


def _lists(flag: str, values: Sequence[str]) -> dict[str, list[str]]:
    return {key: names([value]) for key, value in pairs(flag, values).items()}


def table_options(args: Namespace) -> dict[str, Any]:
    return {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}


def declarations(args: Namespace) -> dict[str, Any]:
    """`X=a` is a vector; `X=a,b` and `X=a,` are matrices."""
    columns = {
        k: names([v]) if "," in v else v for k, v in pairs("--columns", args.columns).items()
    }
    categories = _lists("--categories", args.categories)
    declared = {"local": names(args.local), "columns": columns, "categories": categories}
    return declared | {"labels": names(args.labels), "dims": _lists("--dims", args.dims)}


def model(args: Namespace) -> ModelFile:
    return load_model(args.model).overridden(**declarations(args))


def model_and_data(args: Namespace) -> tuple[ModelFile, dict[str, Any]]:
    spec = model(args)
    return spec, rows(args, spec, args.data)


def rows(args: Namespace, spec: ModelFile, path: Path) -> dict[str, Any]:
    return spec.read(path, drop_missing=args.drop_missing, **table_options(args))


def old_prior(text: str) -> Any:
    return FLAT if text == FLAT else load_model(text).model


def model_files(references: Sequence[str | None]) -> list[Path]:
    return [split_reference(reference)[0] for reference in references if reference]


def study_in(paths: Sequence[Path]) -> Study | None:
    return Study(paths[0]) if len(paths) == 1 and Study.exists(paths[0]) else None


def _column(flag: str | None) -> str | bool:
    return True if flag is None else flag != "none" and flag


def reservoir(args: Namespace, options: bool = True, paths: Sequence[Path] = ()) -> Reservoir:
    """At `paths`, or else at the command's own."""
    study = study_in(paths := paths or args.draws)
    return read_draws(
        *([study.result()] if study else paths),
        variables=names(args.select) or None,
        rename=pairs("--rename", names(args.rename)),
        weights=_column(args.weights),
        log_density=_column(args.log_density),
        chain_axis={None: None, "0": 0, "1": 1, "none": False}[args.chain_axis],
        burn_in=args.burn_in,
        coords=_lists("--coords", args.coords) or None,
        **(table_options(args) if options else {}),
    )


def draws_beside_data(args: Namespace, paths: Sequence[Path] = ()) -> Reservoir:
    """--encoding, --decimal and --sheet are the data's, and the draws' only if they need them."""
    try:
        return reservoir(args, False, paths)
    except FlagtorchError:
        return reservoir(args, True, paths)


def check_output(out: Path, *inputs: Path) -> None:
    files.require_writable(out)
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise FlagtorchError(f"{out} is also an input, which would be lost. Write to another file.")
