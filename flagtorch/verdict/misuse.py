"""Detect two mistakes of use by comparison with the reservoir: a changed link, and reused data."""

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
# Significance levels for reused data. The second applies if the fit's noise explains the variance.
CHANCE, CHANCE_WITHIN_NOISE = 1e-3, 0.05
FIT_NOISE = 6  # times the fitted terms over the draws, which bounds the variance of a fit's error
EXPLAINED = 0.05  # the largest ratio of the variance that is left to the log likelihood's


def _key(name: str) -> str:
    """Hash a variable's name, so that a variable that is dropped later leaves no name behind."""
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]


def links_text(links: Mapping[str, str]) -> str:
    return json.dumps({_key(name): links[name] for name in list(links)[:MOST_LINKS]})


def notice_changed_links(links: Mapping[str, str], history: Sequence[Report]) -> None:
    """Give notice if a variable's link differs from that at the last stage that used it."""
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
    """Give notice if the parts of a combination use different links for one variable."""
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
    """Give notice if the reservoir seems to be this model's posterior on these same data.

    `left` is the log ratio of that posterior to the inherited prior, at the real draws. It is
    constant if the reservoir came from these data. For as many other rows, its variance is about
    twice a chi-squared with `dim` degrees of freedom. No record of the old rows is needed.
    """
    if not left.isfinite().all():
        return
    noise = FIT_NOISE * (linalg.feature_count(dim) - 1) / effective
    variance = left.var()
    chance = float(torch.special.gammainc(variance.new_tensor(dim / 2), variance / 4))
    likely = chance < CHANCE or (chance < CHANCE_WITHIN_NOISE and variance < noise)
    if likely and variance < EXPLAINED * log_likelihood.var():
        notice(
            "The reservoir looks just like this model's posterior on these very data. If they are "
            "the data that made it, they now count twice, and the result is too narrow. Give each "
            "holder's rows once."
        )
