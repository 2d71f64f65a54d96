"""The device, the seed and the memory that a stage runs with."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import psutil
import torch

from flagtorch.errors import FlagtorchError, require_count
from flagtorch.exclusion import exclusive
from flagtorch.numerics import memory
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import deterministic
from flagtorch.progress import clock


def resolve_device(device: torch.device | str | None, default: torch.device) -> torch.device:
    try:
        chosen = default if device is None else torch.device(device)
    except (RuntimeError, TypeError):
        raise FlagtorchError(f"{device!r} is not a device. Use 'cpu' or 'cuda'.") from None
    if chosen.type == "cpu":
        return torch.device("cpu")
    if chosen.type != "cuda":
        raise FlagtorchError(
            f"The device {str(chosen)!r} is not supported: flagtorch needs float64 on 'cpu' or "
            "'cuda'."
        )
    if (chosen.index or 0) >= torch.cuda.device_count():
        raise FlagtorchError(
            f"The device {str(chosen)!r} is not available: torch sees "
            f"{torch.cuda.device_count()} CUDA device(s). Use device='cpu', or install a CUDA "
            "build of torch."
        )
    index = torch.cuda.current_device() if chosen.index is None else chosen.index
    return torch.device("cuda", index)


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(62)
    require_count("seed", seed, least=0)
    return int(seed)


@contextmanager
def isolated(seed: int, stage: int, device: torch.device) -> Iterator[Random]:
    """A private generator; torch's global one is seeded too, and put back afterwards.

    Calls in other threads wait. The stage enters the seed, so that one seed used along a
    relay does not repeat its noise.
    """
    digest = hashlib.sha256(f"{seed} {stage}".encode()).digest()
    private, shared = (int.from_bytes(digest[i : i + 7], "big") for i in (0, 8))
    memory.keep_heap_warm()
    gpus = [device.index] if device.type == "cuda" else []
    with (
        exclusive(),
        clock(),
        aside(device),
        torch.inference_mode(False),
        torch.no_grad(),
        deterministic(device),
    ):
        torch.default_generator.manual_seed(shared)
        for index in gpus:
            torch.cuda.default_generators[index].manual_seed(shared)
        yield Random(private, device)


def aside(device: torch.device) -> AbstractContextManager[None]:
    """Put torch's global generator back afterwards, so that the draws do not depend on this."""
    return torch.random.fork_rng(devices=[device.index] if device.type == "cuda" else [])


def require_memory(size: float, device: torch.device, remedy: str) -> None:
    """Refuse at once what would take more than the `size` bytes there are."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
    else:
        free = psutil.virtual_memory().available
        limit = Path("/sys/fs/cgroup/memory.max")
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            free = min(free, int(text))
    if size > free:
        raise FlagtorchError(
            f"This would need about {size / 1e9:,.1f} GB of memory on {device}, and "
            f"{free / 1e9:,.1f} GB are free. {remedy}"
        )
