"""The one test by which the package chooses a CPU's sizes and algorithms, or a GPU's."""

import torch

HOST = torch.device("cpu")


def on_host(device: torch.device) -> bool:
    """Whether work on this device should fit a cache, and may read values back at no cost."""
    return device.type == "cpu"
