"""Pickles, which are recognised only to be refused."""

from pathlib import Path

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws.reader import File, FileReader, Imported, ReadOptions


def _recognises(file: File) -> bool:
    return file.start.startswith(b"\x80") or file.path.suffix in (".pkl", ".pickle", ".pt", ".pth")


def _refuse(path: Path, options: ReadOptions) -> Imported:
    raise FlagtorchError(
        f"{path} is a pickle, which can run code and is never opened. Ask for NetCDF, CSV or .npz."
    )


FILE = FileReader(recognises=_recognises, read=_refuse)
