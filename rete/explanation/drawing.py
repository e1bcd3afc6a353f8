"""Draws a `Picture` from `plans` as a DOT, SVG or HTML file.

This module writes the DOT text, and Graphviz lays it out as SVG. The HTML file is that SVG inside
page.html.
"""

from __future__ import annotations

import html
import importlib
import shutil
import subprocess
import textwrap
from collections.abc import Iterable, Iterator
from importlib.resources import files
from pathlib import Path
from string import Template

from rete.errors import ReteError
from rete.explanation.plans import Picture
from rete.explanation.reports import Plan, printable

_COLOURS = {"facts": "#dbeafe", "derived": "#dcfce7", "rule": "#fde68a", "query": "#ede9fe"}


def draw(picture: Picture, file: str) -> None:
    suffix = Path(file).suffix.lower()
    if suffix not in (".dot", ".gv", ".svg", ".html", ".htm"):
        raise ReteError(f"cannot draw to {file!r}. Its name must end in .dot, .svg or .html.")
    nodes = _under([*picture.rules, *picture.queries, *picture.derived])
    names = {node: f"n{number}" for number, node in enumerate(nodes)}
    text = "\n".join(_dot(picture, names)) + "\n"
    if suffix not in (".dot", ".gv"):
        text = _laid_out(text)
    if suffix in (".html", ".htm"):
        text = _page(picture, names, text[text.index("<svg") :])
    Path(file).write_text(text, encoding="utf-8")


def _under(roots: Iterable[Plan]) -> dict[Plan, None]:
    """The roots and all the nodes that they read, as an ordered set with the first root first."""
    found: dict[Plan, None] = {}
    waiting = list(roots)[::-1]
    while waiting:
        if (node := waiting.pop()) not in found:
            found[node] = None
            waiting.extend(node.inputs)
    return found


def _quoted(*lines: str) -> str:
    """A DOT label of several lines, escaped since Graphviz interprets backslashes and entities."""
    escaped = [
        line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in lines
    ]
    return '"' + "\\n".join(escaped) + '"'


def _dot(picture: Picture, names: dict[Plan, str]) -> Iterator[str]:
    yield "digraph rete {"
    yield '  graph [rankdir=LR, nodesep=0.15, ranksep=0.5, bgcolor="transparent"];'
    yield '  node [shape=box, style="filled,rounded", fontname=Helvetica, fontsize=11];'
    yield "  edge [arrowsize=0.6];"
    # The nodes that only queries use are not among these, and are drawn dashed.
    standing = _under([*picture.rules, *picture.derived])
    for node, name in names.items():
        label = textwrap.wrap(printable(node.label), 36, max_lines=4, placeholder=" ...")
        is_shared = len(node.shared_with) > 1
        notes = [node.sizes, *([f"shared by {len(node.shared_with):,} rules"] if is_shared else [])]
        notes += [cost.partition(":")[0] for cost in node.costs]
        ink = "#64748b" if node in standing else "#7c3aed"
        line = "solid" if node in standing else "dashed"
        looks = f'style="filled,rounded,{line}", color="{ink}", penwidth={2.2 if is_shared else 1}'
        fill = _COLOURS.get(node.kind, "#ffffff")
        yield f'  {name} [id={name}, label={_quoted(*label, *notes)}, fillcolor="{fill}", {looks}];'
        for source in (names[each] for each in node.inputs):
            yield f'  {source} -> {name} [id={source}_{name}, style={line}, color="{ink}"];'
    yield "}"


def _laid_out(dot: str) -> str:
    """SVG from the machine's own Graphviz, or else from the one inside pygraphviz."""
    if (program := shutil.which("dot")) is None:
        return _laid_out_by_library(dot)
    result = subprocess.run([program, "-Tsvg"], input=dot.encode(), capture_output=True)
    if result.returncode:
        raise ReteError(
            f"dot could not lay the network out: {result.stderr.decode(errors='replace')}"
        )
    return result.stdout.decode()


def _laid_out_by_library(dot: str) -> str:
    try:
        pygraphviz = importlib.import_module("pygraphviz")
    except ImportError:
        raise ReteError(
            "SVG and HTML are laid out by Graphviz. Install Graphviz, either as rete-yield's extra "
            "[draw] or as a program `dot` on the PATH. Or draw to a .dot file."
        ) from None
    try:
        svg: bytes = pygraphviz.AGraph(string=dot).draw(format="svg", prog="dot")
    except (OSError, ValueError) as error:
        raise ReteError(f"pygraphviz could not lay the network out: {error}") from error
    return svg.decode()


def _page(picture: Picture, names: dict[Plan, str], svg: str) -> str:
    """The HTML page, with buttons that each highlight the nodes under one root of the picture."""
    roots = [*picture.rules, *picture.queries] or picture.derived
    buttons = [
        f'<button class="{root.kind}" data-nodes="{" ".join(map(names.__getitem__, lit))}">'
        f"{html.escape(printable(root.label))}</button>"
        for root, lit in ((root, _under([root])) for root in roots)
    ]
    page = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return Template(page).substitute(buttons="\n".join(buttons), svg=svg)
