"""What MkDocs adds to the pages: the examples, the commands' flags, and formulas as MathML.

MathML needs no script, so the site can be read without a network.
"""

import argparse
import html
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

from flagtorch.cli.parser import build_parser

ROOT = Path(__file__).parents[2]
FLAGS = "<!-- The site lists each command's flags here. -->"
FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(ROOT.glob("examples/*.py")):
        page = f"# examples/{path.name}\n\n```python\n{path.read_text('utf-8')}```\n"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    if FLAGS in markdown:
        markdown = markdown.replace(FLAGS, "\n\n".join(_commands(build_parser())))
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    def mathml(found: re.Match[str]) -> str:
        display = "block" if found[2] == "div" else "inline"
        return found[1] + convert(html.unescape(found[3]), display=display) + found[4]

    return FORMULA.sub(mathml, content)


def _commands(parser: argparse.ArgumentParser) -> Iterator[str]:
    """Yield a section for each command, with a table of its arguments."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from _commands(child)
            return
    if bare := [action.dest for action in parser._actions if not action.help]:
        raise ValueError(f"{parser.prog} has no help for {bare}.")
    rows = [
        f"| `{_spelled(action)}` | {'Required: ' * _needed(action)}{html.escape(action.help)} |"
        for action in parser._actions[1:]
    ]
    yield f"### {parser.prog}\n\n{parser.description}"
    yield "\n".join(["| argument | meaning |", "| --- | --- |", *rows]).replace("*", "&ast;")


def _needed(action: argparse.Action) -> bool:
    return action.required and bool(action.option_strings)


def _spelled(action: argparse.Action) -> str:
    choices = "{" + ",".join(map(str, action.choices)) + "}" if action.choices else None
    value = f"{action.metavar or choices or action.dest.upper()}{'...' * (action.nargs == '+')}"
    return " ".join([", ".join(action.option_strings), value * (action.nargs != 0)]).strip()
