"""The reference is made from the docstrings, so they must be whole."""

import inspect
import re

import pytest

import flagtorch
from tests.manual.pages import ROOT

LEARNED = ("Autoencoder", "ReservoirDataModule", "SyntheticRows")
LISTED = re.findall(
    r"^::: (\S+)(?:\n(?:    .*\n)*? +members: \[(.*?)\])?",
    (ROOT / "docs/reference.md").read_text("utf-8"),
    re.MULTILINE,
)


def public():
    for path, members in LISTED:
        home, _, name = path.rpartition(".")
        own = getattr(
            __import__(home.replace("embeddings", "flagtorch.embeddings"), fromlist=["_"]), name
        )
        yield pytest.param(own, id=name)
        for member in re.findall(r"\w+", members):
            yield pytest.param(getattr(own, member), id=f"{name}.{member}")


def test_every_public_name_is_listed():
    assert {*flagtorch.__all__, *LEARNED} <= {path.split(".")[-1] for path, _ in LISTED}


@pytest.mark.parametrize("thing", list(public()))
def test_each_argument_is_documented(thing):
    text = inspect.getdoc(thing)
    assert text and thing.__doc__
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return
    described = set(re.findall(r"^    \**(\w+): \S", text, re.MULTILINE))
    assert set(inspect.signature(thing).parameters) - {"self"} <= described
