"""Libraries that only some files need."""

import importlib
from typing import Any

from flagtorch.errors import FlagtorchError


def require(module: str, source: object) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise FlagtorchError(
            f"Reading {source} needs {package}. Install flagtorch with its formats extra, or run "
            f"'pip install {package}'."
        ) from None
