"""The one value that travels, with its history, its stored form and its views."""

from flagtorch.reservoir.reservoir import Reservoir

__all__ = ["Reservoir"]
