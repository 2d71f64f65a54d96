"""flagtorch's own reservoirs."""

from flagtorch import container
from flagtorch.formats.draws.reader import File, FileReader
from flagtorch.reservoir import Reservoir


def _recognises(file: File) -> bool:
    return container.looks_like_container(file.start) or file.path.suffix == ".safetensors"


FILE = FileReader(
    recognises=_recognises,
    read=lambda path, options: Reservoir.load(path),
    suffixes=(".safetensors",),
)
