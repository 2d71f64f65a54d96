"""A program written against a release keeps working."""

import json
import subprocess
import sys

import pytest

import flagtorch
from tests.release import HERE, RELEASES, interface

BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def accepts_the_same_calls(released, now):
    """Old arguments keep their names, places and defaults, and new ones may be left out."""
    by_place = [argument for argument in released if argument[1] in BY_PLACE]
    current = {argument[0]: argument for argument in now}
    kept = all(current.get(old[0], [])[: len(old)] == old for old in released)
    added = [argument for argument in now if argument[0] not in {old[0] for old in released}]
    optional = all(len(argument) == 3 or argument[1].startswith("VAR") for argument in added)
    in_order = [a[0] for a in now[: len(by_place)]] == [a[0] for a in by_place]
    return kept and optional and in_order


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments(release):
    released, now = json.loads((HERE / release / "names.json").read_text()), interface.names()
    assert not released.keys() - now.keys()
    changed = {
        name: now[name]
        for name, arguments in released.items()
        if arguments is not None and not accepts_the_same_calls(arguments, now[name])
    }
    assert not changed


@pytest.mark.parametrize(
    ("function", "same"),
    [
        (lambda a, b=1, new=2, *, c=3, newer=4: 0, True),
        (lambda a, new=2, b=1, *, c=3: 0, False),
        (lambda a, b=2, *, c=3: 0, False),
        (lambda a, *, b=1, c=3: 0, False),
        (lambda a, b=1, *, renamed=3: 0, False),
        (lambda a, b=1, *, c=3, new: 0, False),
    ],
)
def test_a_broken_signature_is_seen(function, same):
    released = interface._arguments(lambda a, b=1, *, c=3: 0)
    assert accepts_the_same_calls(released, interface._arguments(function)) == same


@pytest.mark.parametrize("release", RELEASES)
def test_commands_and_flags(release):
    released, now = json.loads((HERE / release / "flags.json").read_text()), interface.flags()
    assert not released.keys() - now.keys()
    for flag, facts in released.items():
        for fact, value in facts.items():
            if value and isinstance(value, list):  # choices may be added
                assert set(value) <= set(now[flag][fact]), flag
            else:
                assert value == now[flag][fact], flag
    commands = {flag.split(":")[0] for flag in released}
    added = [flag for flag in now.keys() - released.keys() if flag.split(":")[0] in commands]
    assert not [flag for flag in added if now[flag]["required"]]


def test_the_module_runs_as_a_command():
    printed = subprocess.check_output([sys.executable, "-m", "flagtorch", "--version"], text=True)
    assert printed.split() == ["flagtorch", flagtorch.__version__]
