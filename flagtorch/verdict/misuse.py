"""Mistakes of use that show only beside the reservoir: a changed link, and the same data again."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from flagtorch.errors import notice
from flagtorch.numerics import linalg
from flagtorch.reservoir.report import Report

MOST_LINKS = 200  # variables, which bounds a file's header
# The chance that other rows look so like the old ones: as a rule, and where the draws are too few.
CHANCE = (1e-3, 0.05)
FIT_NOISE = 6  # times the fitted terms over the draws, which bounds the variance of a fit's error
EXPLAINED = 0.05  # of the log likelihood's variance, what may be left


def _key(name: str) -> str:
    """A variable that is dropped later leaves no name behind."""
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]


def links_text(links: Mapping[str, str]) -> str:
    return json.dumps({_key(name): links[name] for name in list(links)[:MOST_LINKS]})


def notice_changed_links(links: Mapping[str, str], history: Sequence[Report]) -> None:
    """Against the last stage whose model used each variable."""
    left, changes = {_key(name): name for name in links}, []
    for number in range(len(history), 0, -1):
        with suppress(ValueError, TypeError, AttributeError):
            for key, before in json.loads(history[number - 1].settings.get("links", "{}")).items():
                if (name := left.pop(key, None)) and before != links[name]:
                    changes.append((name, before, number))
        if not left:
            break
    for name, before, number in changes[:1]:
        notice(
            f"{name!r} goes through {links[name] or 'no link'!r} in this model, and went through "
            f"{before or 'no link'!r} at stage {number}. If its meaning has changed, the reservoir "
            "is no prior for it. Use the earlier link, or transform the draws."
        )


def notice_other_links(histories: Sequence[Sequence[Report]]) -> None:
    """Among the parts of a combination."""
    seen: dict[str, str] = {}
    for history in filter(None, histories):
        with suppress(ValueError, TypeError, AttributeError):
            for key, link in json.loads(history[-1].settings.get("links", "{}")).items():
                if (before := seen.setdefault(key, link)) != link:
                    notice(
                        f"A variable goes through {before or 'no link'!r} in one part's model, and "
                        f"{link or 'no link'!r} in another's. If its meaning differs, the parts "
                        "cannot be combined. Fit the same model at every holder."
                    )
                    return


def notice_same_data(log_likelihood: Tensor, left: Tensor, dim: int, effective: float) -> None:
    """`left` is the log of the model's posterior over the inherited prior, at real draws.

    It is constant if the reservoir came from these very data. For as many other rows, its variance
    is about twice a chi-squared with `dim` degrees of freedom. No trace of the rows is needed.
    """
    if not left.isfinite().all():
        return
    noise = FIT_NOISE * (linalg.feature_count(dim) - 1) / effective
    variance = left.var()
    chance = float(torch.special.gammainc(variance.new_tensor(dim / 2), variance / 4))
    likely = chance < CHANCE[0] or (chance < CHANCE[1] and variance < noise)
    if likely and variance < EXPLAINED * log_likelihood.var():
        notice(
            "The reservoir looks just like this model's posterior on these very data. If they are "
            "the data that made it, they now count twice, and the result is too narrow. Give each "
            "holder's rows once."
        )
