"""Say what kept a function from being batched, where, and what would mend it."""

import sysconfig
import traceback
from pathlib import Path

LONGEST = 160  # characters of an error's own text
# A phrase in torch's message, the cause, and the remedy.
KNOWN = [
    ("control flow", "branches in Python on a latent value", "Use torch.where"),
    (".item()", "turns a latent value into a Python number", "Keep it a tensor"),
    ("data pointer", "hands a latent value to NumPy", "Use torch's functions"),
    ("dynamic shape", "picks elements by a mask that depends on a latent value", "Use torch.where"),
    ("setup_context", "calls an autograd.Function with no vmap rule", "Give it one"),
    ("inplace", "writes a latent value into a tensor of the data", "Build a new tensor"),
]


def first_line(error: BaseException) -> str:
    return str(error).split("\n")[0][:LONGEST]


def _libraries() -> list[Path]:
    return [Path(sysconfig.get_path(kind)) for kind in ("purelib", "platlib", "stdlib")]


def cause_of(error: BaseException) -> str:
    """Describe the error, its place and any remedy in one or two sentences.

    The place is the user's own line, or else the library's function.
    """
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).is_relative_to(Path(__file__).parents[1])
        if not {"_functorch", "overrides.py"} & set(Path(frame.filename).parts)
    ]
    cause, remedy = next(
        ((cause, remedy) for phrase, cause, remedy in KNOWN if phrase in str(error)),
        (f"raises {type(error).__name__}: {first_line(error).rstrip('.')}", ""),
    )
    own = [f for f in frames if not any(map(Path(f.filename).is_relative_to, _libraries()))]
    where = f"line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
    if frames and frames[-1] not in own:
        inner = f"{frames[-1].name} in {'/'.join(Path(frames[-1].filename).parts[-2:])}"
        where, remedy = inner + (f", called from {where}," if where else ""), ""
    return f"{where or 'it'} {cause}." + (f" {remedy}." if remedy else "")
