"""A portable prior as a Stan function, a JSON file of its numbers, and an R file for brms.

The function has no arrays, whose syntax changed, so that every Stan since 2.21 takes it. A name
from a user's file reaches Stan only as a cleaned identifier, and R only as an escaped string.
"""

import json
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import torch
from torch import Tensor

from flagtorch import files
from flagtorch.errors import FlagtorchError
from flagtorch.models.portable import Portable
from flagtorch.reservoir import Reservoir
from flagtorch.variables.box import BoxTransform, box_of
from flagtorch.variables.layout import Variable

TYPES = {
    "simplex": "simplex",
    "ordered_vector": "ordered",
    "positive_ordered_vector": "positive_ordered",
    "zero_sum": "sum_to_zero_vector",
    "corr_cholesky": "cholesky_factor_corr",
    "corr_matrix": "corr_matrix",
    "lower_cholesky": "cholesky_factor_cov",
    "positive_definite": "cov_matrix",
}


class Argument(NamedTuple):
    identifier: str
    type: str
    declaration: str  # as a parameter would have it
    labels: str
    kind: str
    size: int
    first: int  # among the flattened values, counted from 1
    column: int  # likewise, among the unconstrained ones
    events: int
    event_size: int
    event_columns: int
    side: int
    bounds: int  # where its bounds start among the numbers


def identifiers(names: Iterable[str]) -> list[str]:
    """Return a Stan identifier for each name. A numbered prefix avoids keywords and clashes.

    >>> identifiers(["beta", "1|g sd", "target__", "é"])
    ['p1_beta', 'p2_1_g_sd', 'p3_target', 'p4']
    """
    words = (re.findall("[A-Za-z0-9]+", name[:60]) for name in names)
    return ["_".join([f"p{place}", *own]) for place, own in enumerate(words, 1)]


def _declaration(variable: Variable, box: BoxTransform | None) -> str:
    shape = variable.shape
    outer, inner = (shape[: -variable.event_dim], shape[-1:]) if box is None else ((), shape)
    if box is None:
        return f"{f'array{list(outer)} ' * bool(outer)}{TYPES[variable.kind]}{list(inner)}"
    ends = {"lower": box.box.lower_bound, "upper": box.box.upper_bound}
    stated = [
        f"{side}={end[0].item():.17g}" if (end == end[0]).all() else f"{side}=..."
        for side, end in ends.items()
        if end.isfinite().any()
    ]
    limits = f"<{', '.join(stated)}>" * bool(stated)
    sizes = list(shape) if len(shape) <= 2 else [math.prod(shape)]
    return f"{_type(shape)}{limits}{sizes or ''}"


def _type(shape: tuple[int, ...]) -> str:
    return {0: "real", 2: "matrix"}.get(len(shape), "vector")


def _labels(reservoir: Reservoir, name: str) -> str:
    """Return a variable's labels for a Stan comment, reduced to their letters and digits."""
    axes = [axis.labels for axis in reservoir.axes(name) if axis]
    each = (", ".join("_".join(re.findall("[A-Za-z0-9]+", a)) for a in labels) for labels in axes)
    return "; ".join(each)


def _context(prior: Portable, reservoir: Reservoir) -> tuple[dict[str, Any], list[float]]:
    numbers: list[float] = []

    def stored(*tensors: Tensor) -> int:
        start = len(numbers) + 1
        for tensor in tensors:  # Stan fills a matrix column by column
            numbers.extend((tensor.mT if tensor.ndim > 1 else tensor).flatten().tolist())
        return start

    arguments, first, column = [], 1, 1
    variables = prior.static.layout.variables
    for (name, variable), identifier in zip(variables.items(), identifiers(variables), strict=True):
        size, tied = math.prod(variable.shape), variable.kind in TYPES
        box = None if tied else BoxTransform(box_of(prior.supports[name], variable.shape))
        events = variable.width // variable.raw_shape[-1] if tied else 1
        bounded = box is not None and variable.kind != "real"
        arguments.append(
            Argument(
                identifier=identifier,
                type=_type(variable.shape),
                declaration=_declaration(variable, box),
                labels=_labels(reservoir, name),
                kind="bounded" if bounded else variable.kind,
                size=size,
                first=first,
                column=column,
                events=events,
                event_size=size // events,
                event_columns=variable.width // events,
                side=variable.shape[-1] if tied else 0,
                bounds=stored(box.start, box.scale, box.one + 2.0 * box.both)
                if box and bounded
                else 0,
            )
        )
        first, column = first + size, column + variable.width
    layers = [
        (
            layer.driver + 1,
            stored(layer.shape, layer.mean, layer.growth, layer.into, layer.inverse_basis),
        )
        for layer in prior.fit.warp.layers
    ]
    parts = prior.fit.regions
    heights = parts.log_heights - sum(layer.deviation.log() for layer in prior.fit.warp.layers)
    shifts = (parts.inverse_factors @ parts.means[:, :, None]).flatten()
    mixture = stored(heights, shifts, torch.cat(list(parts.inverse_factors)))
    context = {"arguments": arguments, "layers": layers, "mixture": mixture, "regions": len(parts)}
    context |= {"size": first - 1, "dim": column - 1, "count": len(numbers), "summary": str(prior)}
    return context | {"kinds": {argument.kind for argument in arguments}}, numbers


def _in_r(text: str) -> str:
    r"""Return `text` as an R string literal, with all special characters escaped.

    >>> print(_in_r('a"); q("é'))
    "a\U{22}\U{29}\U{3b} q\U{28}\U{22}\U{e9}"
    """
    return '"{}"'.format(re.sub(r"[^A-Za-z0-9_. ]", lambda c: f"\\U{{{ord(c[0]):x}}}", text))


def write(prior: Portable, reservoir: Reservoir, path: files.PathLike) -> list[Path]:
    path = Path(path)
    if path.suffix.lower() != ".stan":
        raise FlagtorchError(f"{path} must end in .stan. The .json and .R files go beside it.")
    context, numbers = _context(prior, reservoir)
    loader = jinja2.PackageLoader("flagtorch.models.stan", ".")
    templates = jinja2.Environment(loader=loader, trim_blocks=True, lstrip_blocks=True)
    functions = templates.get_template("functions.stan.jinja").render(context)
    names = [_in_r(name) for name in prior.static.layout.variables]
    texts = {
        path: templates.get_template("prior.stan.jinja").render(context, functions=functions),
        path.with_suffix(".json"): json.dumps({"flagtorch_numbers": numbers}),
        path.with_suffix(".R"): templates.get_template("prior.R.jinja").render(
            context, functions=functions, names=names, numbers=numbers
        ),
    }
    for file in texts:
        if file.exists() and b"flagtorch_" not in files.read_start(file):
            raise FlagtorchError(
                f"{file} is not an exported prior, and would be lost. Use another name."
            )
    for file, text in texts.items():
        files.write_bytes(file, text.encode() + b"\n")
    return list(texts)
