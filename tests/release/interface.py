"""The public interface as plain data: names, arguments, commands, flags and a report's keys."""

import argparse
import dataclasses
import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from unittest import mock

import experiments
import flagtorch
import flagtorch.federation
from flagtorch.cli import main


def _ours(value):
    return (getattr(value, "__module__", None) or "").startswith("flagtorch")


def _arguments(function):
    """[name, kind] for a required argument, and [name, kind, default] for another."""
    return [
        [p.name, p.kind.name] + ([] if p.default is p.empty else [repr(p.default)])
        for p in inspect.signature(function).parameters.values()
    ]


def _members(path, cls):
    """Methods with their arguments; fields, properties and base classes with None."""
    for base in (base for own in filter(_ours, cls.__mro__) for base in own.__bases__):
        if base is not object and (not _ours(base) or base.__name__ in flagtorch.__all__):
            yield f"{path} is a {base.__name__}", None
    if dataclasses.is_dataclass(cls):
        yield from ((f"{path}.{field.name}", None) for field in dataclasses.fields(cls))
    for name in {name for base in filter(_ours, cls.__mro__) for name in vars(base)}:
        if name[0] != "_" or name in ("__call__", "__getitem__", "__len__", "_repr_html_"):
            member = getattr(cls, name)
            yield f"{path}.{name}", _arguments(member) if inspect.isroutine(member) else None


def _public_values():
    for path in ("flagtorch", "flagtorch.diagnostics", "flagtorch.embeddings"):
        module = importlib.import_module(path)
        yield from ((f"{path}.{name}", getattr(module, name)) for name in module.__all__)
    for found in pkgutil.walk_packages(flagtorch.federation.__path__, "flagtorch.federation."):
        for name, value in vars(importlib.import_module(found.name)).items():
            if name[0] != "_" and getattr(value, "__module__", None) == found.name:
                yield f"{found.name}.{name}", value
    yield "what rehearse returns", inspect.signature(flagtorch.rehearse).return_annotation


def names():
    found = {}
    for path, value in _public_values():
        is_class = inspect.isclass(value)
        has_signature = callable(value) and not (is_class and issubclass(value, Exception))
        found[path] = _arguments(value) if has_signature else None
        if is_class:
            found.update(_members(path, value))
    return found


def _parser_of(entry):
    """The parser that a `main` builds."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    ) as parse:
        try:
            entry([])
        except SystemExit:
            return parse.call_args.args[0]


def _flags(command, parser):
    places = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, inner in action.choices.items():
                yield from _flags(f"{command} {word}", inner)
            continue
        places += not action.option_strings
        # An experiment's data lie beside the clone, wherever that is.
        default = None if action.option_strings == ["--data"] else action.default
        for flag in action.option_strings or [f"argument {places}"]:
            facts = {"action": type(action).__name__, "nargs": action.nargs}
            facts |= {"type": getattr(action.type, "__name__", None), "required": action.required}
            facts |= {"choices": action.choices and list(action.choices)}
            several = isinstance(default, list | tuple | dict)
            facts["default"] = list(default) if several else str(default)
            yield f"{command}: {flag}", facts


def flags():
    entries = {"flagtorch": main}
    for path in sorted(Path(experiments.__file__).parent.glob("*.py")):
        if "\ndef main(" in path.read_text("utf-8"):
            name = f"experiments.{path.stem}"
            entries[name] = importlib.import_module(name).main
    return {
        flag: facts
        for command, entry in entries.items()
        for flag, facts in _flags(command, _parser_of(entry))
    }


def documented_keys():
    """Those in the first column of docs/keys.md, for `checks` and for `settings`."""
    page = (Path(flagtorch.__file__).parents[1] / "docs/keys.md").read_text("utf-8")
    return {
        re.match(r"`report\.(\w+)`", part)[1]: sorted(
            key
            for cell in re.findall(r"^\| (`.*?) \|", part, re.M)
            for key in re.findall(r"\w+", cell)
        )
        for part in page.split("\n## ")[1:]
    }


def keys_of(reservoir):
    """The kind of each value in its last stage's figures, and in those of any parts."""
    last, parts = reservoir.report, [stage.as_part for stage in reservoir.history]
    groups = {"checks": [last.checks], "settings": [last.settings], "as_part": parts}
    return {
        f"{group}.{key}": "text" if isinstance(value, str) else "number"
        for group, tables in groups.items()
        for table in tables
        for key, value in table.items()
    }
