"""The languages that a model may be written in."""

from collections.abc import Collection, Sequence
from typing import Any

from flagtorch.errors import FlagtorchError
from flagtorch.models.foreign.language import foreign_language
from flagtorch.models.function import LOG_LIKELIHOOD
from flagtorch.models.interface import Data, Language, Pooled
from flagtorch.models.pyro.language import PYRO
from flagtorch.models.repeated import REPEATED

# The first that recognises a model has it. A Pyro model is any other callable, so it comes last.
LANGUAGES = [
    REPEATED,
    LOG_LIKELIHOOD,
    foreign_language("a PyMC model", "pymc"),
    foreign_language("a NumPyro model", "numpyro"),
    PYRO,
]


def language_of(model: Any, data: Data | None = None) -> Language:
    for language in LANGUAGES:
        if language.recognises(model, data):
            return language
    names = " or ".join(language.name for language in reversed(LANGUAGES) if language.name)
    raise FlagtorchError(f"model must be {names}, not {model!r}.")


def pool(model: Any, holders: Sequence[Data], local: Collection[str]) -> Pooled:
    """Build one joint model of all the holders, each with local variables of its own."""
    language = language_of(model, next(iter(holders), None))
    if language.pool is None:
        raise FlagtorchError(
            f"Holders cannot be pooled under {language.name}. Rehearse it on one data set, with "
            "no local variable."
        )
    return language.pool(model, holders, local)
