"""Explanations as data. Each prints as text, in a terminal and in a notebook."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Literal

import attrs

from rete.errors import show, show_bindings

_MOST_LINES = 300
_MOST_INDENT = 90


class Report:
    __slots__ = ()

    def _lines(self) -> Iterator[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        lines = list(islice(self._lines(), _MOST_LINES + 1))
        if len(lines) > _MOST_LINES:
            lines[-1] = "... and more, which the attributes have"
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        from html import escape

        return f"<pre>{escape(repr(self))}</pre>"


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _tree(
    root: Any, label: Callable[[Any], str], below: Callable[[Any], Sequence[Any]]
) -> Iterator[str]:
    """A part that occurs twice is spelled out once."""
    waiting, seen = [(root, "", "")], set()
    while waiting:
        node, head, margin = waiting.pop()
        parts = () if id(node) in seen else below(node)
        yield (
            head[-_MOST_INDENT:]
            + label(node)
            + (" (as above)" if below(node) and not parts else "")
        )
        seen.add(id(node))
        for number, part in enumerate(reversed(parts)):
            branch, rest = ("├─ ", "│  ") if number else ("└─ ", "   ")
            waiting.append((part, margin + branch, (margin + rest)[-_MOST_INDENT:]))


@attrs.frozen(eq=False, repr=False)
class Proof(Report):
    """One step: a `fact` and how it comes to hold, or a `condition` that its rule needed.

    A "chain" has the links of a closure or an equivalence as its premises, in order.
    """

    kind: Literal["inserted", "derived", "chain", "test", "absent", "aggregate", "missing"]
    fact: Any = None
    rule: str | None = None
    bindings: Mapping[str, Any] = attrs.Factory(dict)
    condition: str = ""
    premises: tuple[Proof, ...] = ()

    def __bool__(self) -> bool:
        return self.kind != "missing"

    def _label(self) -> str:
        return {
            "inserted": f"{show(self.fact)} was inserted",
            "derived": f"{show(self.fact)} by {self.rule}",
            "chain": f"{show(self.fact)} by {self.rule}, along these links",
            "missing": f"{show(self.fact)} does not hold: it is neither inserted nor derived"
            + (self.condition and f". {self.condition}"),
        }.get(self.kind, self.condition)

    def _lines(self) -> Iterator[str]:
        return _tree(self, Proof._label, lambda step: step.premises)


@attrs.frozen(repr=False)
class Obstacle(Report):
    """What one match, or part of one, is stopped by. `facts` are those that block it."""

    kind: Literal["missing", "test", "blocked", "error", "fired", "pending", "waiting"]
    bindings: Mapping[str, Any]
    text: str
    facts: tuple[Any, ...] = ()

    def _lines(self) -> Iterator[str]:
        yield f"{show_bindings(self.bindings)}: {self.text}" if self.bindings else self.text


@attrs.frozen(repr=False)
class Diagnosis(Report):
    """`met` has the conditions that hold together, and `unmet` the one that then fails, if any.

    `count` is how many matches the former have. `obstacles` tells of the first few.
    """

    rule: str
    met: tuple[str, ...]
    unmet: str | None
    count: int
    obstacles: tuple[Obstacle, ...]

    def _lines(self) -> Iterator[str]:
        yield f"{self.rule} {'does not match' if self.unmet else 'matches'}"
        yield from (f"  ✓ {condition}" for condition in self.met)
        yield from [f"  ✗ {self.unmet}"] if self.unmet else []
        yield from (f"    {line}" for obstacle in self.obstacles for line in obstacle._lines())
        if self.count > len(self.obstacles):
            yield f"    and {self.count - len(self.obstacles):,} more"


@attrs.frozen(eq=False, repr=False)
class Plan(Report):
    """A node of a join tree. `waiting` counts its dummy tuples: keys that lack a partner."""

    kind: Literal["rule", "query", "facts", "derived", "select", "join", "aggregate", "frontier"]
    label: str
    rows: int
    waiting: int = 0
    shared_with: tuple[str, ...] = ()
    inputs: tuple[Plan, ...] = ()

    @property
    def sizes(self) -> str:
        rows = f"{self.rows:,} {'row' if self.rows == 1 else 'rows'}"
        return f"{rows}, {self.waiting:,} waiting" if self.waiting else rows

    def _label(self) -> str:
        others = len(self.shared_with) - 5
        shared = ", ".join(self.shared_with[:5]) + (f" and {others:,} more" if others > 0 else "")
        notes = f"{self.sizes}; shared with {shared}" if shared else self.sizes
        return f"{self.label}  [{notes}]"

    def _lines(self) -> Iterator[str]:
        return _tree(self, Plan._label, lambda node: node.inputs)
