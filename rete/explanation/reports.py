"""The objects that `why`, `why_not` and `plan` return.

They are plain data that refer to no engine, and each prints as text in a terminal or a notebook.
`proofs`, `obstacles` and `plans` build them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Literal

import attrs

from rete.errors import show, show_bindings

_MOST_LINES = 300
_MOST_INDENT = 90


class Report:
    """The base class of explanations. A subclass provides `_lines`, which become its repr."""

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
    """Yield the lines that draw a tree. A subtree that occurs again is marked, not repeated."""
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
    """One step in the answer of `Engine.why`, with the steps that it rests on. It prints as a tree.

    A proof is false only if its fact does not hold.

    Attributes:
        kind: "inserted" or "derived" for a fact, and "missing" for one that does not hold. "chain"
            for a pair of a closure or an equivalence relation. "test", "absent" or "aggregate" for
            a condition that a derivation needed.
        fact: The fact that this step is about, or None for a condition.
        rule: The name of the derivation that gave the fact, or None.
        bindings: The values of that derivation's variables, by name.
        condition: The condition as text, with its values.
        premises: The steps that this one rests on. For a chain, they are its links in order.

    >>> class PartOf(Fact):
    ...     part: str
    ...     whole: str
    >>> engine = Engine()
    >>> engine.insert(PartOf("spoke", "wheel"), PartOf("wheel", "bicycle"))
    >>> closure = engine.transitive(PartOf)
    >>> proof = engine.why(PartOf("spoke", "bicycle"))
    >>> proof.kind, [step.fact.whole for step in proof.premises]
    ('chain', ['wheel', 'bicycle'])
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
    """What keeps one complete or partial match from firing. A `Diagnosis` lists these.

    Attributes:
        kind: For a partial match, "missing" if it needs a fact, "test" if it fails a test,
            "blocked" if a negation stops it, or "error" if a condition raises. For a complete
            match, "waiting" for the rule's `after`, "pending" until the next run, or "fired".
        bindings: The values of the variables so far, by name.
        text: The obstacle in words.
        facts: The facts that block the match, taken from at most ten matches of the negation.
        causes: When a fact is being explained, a `Diagnosis` for each derived fact that is missing.

    >>> class Hold(Fact):
    ...     item: str
    >>> engine = Engine()
    >>> engine.insert(Hold("wheel"))
    >>> @engine.rule(~Hold.of())
    ... def ship(): ...
    >>> [obstacle] = engine.why_not(ship).obstacles
    >>> obstacle.kind, obstacle.facts
    ('blocked', (Hold(item='wheel'),))
    """

    kind: Literal["missing", "test", "blocked", "error", "fired", "pending", "waiting"]
    bindings: Mapping[str, Any]
    text: str
    facts: tuple[Any, ...] = ()
    causes: tuple[Diagnosis, ...] = ()

    def _lines(self) -> Iterator[str]:
        yield f"{show_bindings(self.bindings)}: {self.text}" if self.bindings else self.text
        for cause in self.causes:
            yield from (f"  {line}" for line in cause._lines())


@attrs.frozen(repr=False)
class Diagnosis(Report):
    """The answer of `Engine.why_not`: how far a rule's conditions hold, and what stops the rule.

    For a fact or a pattern, `rule` is its text, and so is `unmet` unless it holds. `count` is then
    the number of facts that do, and the reasons are in `derivations`.

    Attributes:
        rule: The name of the rule, or of the derivation.
        met: The conditions that hold together, as text.
        unmet: The next condition, which fails, or None if the whole rule matches.
        count: The number of matches of the conditions in `met`.
        obstacles: An `Obstacle` for each of the first ten of those matches. If `met` is empty,
            there is one, for the first condition.
        derivations: For a fact or a pattern, a `Diagnosis` of each derivation that could give it.
            Otherwise None.

    >>> class Order(Fact):
    ...     id: int
    ...     amount: int
    >>> engine = Engine()
    >>> engine.insert(Order(1, 50))
    >>> @engine.rule(Order.of(V.id, V.amount), V.amount > 1000)
    ... def review(id): ...
    >>> engine.why_not(review).unmet
    'V.amount > 1000'
    """

    rule: str
    met: tuple[str, ...]
    unmet: str | None
    count: int
    obstacles: tuple[Obstacle, ...]
    derivations: tuple[Diagnosis, ...] | None = None

    def _lines(self) -> Iterator[str]:
        if self.derivations is not None:
            yield f"{self.rule} {'does not hold' if self.unmet else 'holds'}"
            parts: tuple[Report, ...] = (*self.obstacles, *self.derivations)
            yield from (f"  {line}" for part in parts for line in part._lines())
            return
        yield f"{self.rule} {'does not match' if self.unmet else 'matches'}"
        yield from (f"  ✓ {condition}" for condition in self.met)
        yield from [f"  ✗ {self.unmet}"] if self.unmet else []
        yield from (f"    {line}" for obstacle in self.obstacles for line in obstacle._lines())
        if self.count > len(self.obstacles) > 0:
            yield f"    and {self.count - len(self.obstacles):,} more"


@attrs.frozen(eq=False, repr=False)
class Plan(Report):
    """One step in finding a rule's matches, as `Engine.plan` reports it. It prints as a tree.

    Attributes:
        kind: "rule" or "query" at the root, "facts" or "derived" for a source of facts, and
            "select", "join" or "aggregate" in between. A "frontier" passes on only what is needed
            for the matches that are next to fire.
        label: What the step does, in words.
        rows: The number of rows that the step holds.
        waiting: The number of dummy tuples: join keys that have no partner on the other side yet,
            or for which the step waits in an index that it shares with other rules.
        shared_with: The names of the other rules that use this step.
        inputs: The steps whose rows this one reads.
        seconds: The time that the step has taken so far, without that of its inputs.
        scans: If the step's work can be far more than its results, the reason. Otherwise empty.

    >>> class Ticket(Fact):
    ...     id: int
    >>> engine = Engine()
    >>> engine.insert(Ticket(7), Ticket(8))
    >>> @engine.rule(Ticket.of(V.id))
    ... def announce(id): ...
    >>> plan = engine.plan(announce)
    >>> plan.kind, plan.label, plan.rows
    ('rule', 'announce', 2)
    """

    kind: Literal["rule", "query", "facts", "derived", "select", "join", "aggregate", "frontier"]
    label: str
    rows: int
    waiting: int = 0
    shared_with: tuple[str, ...] = ()
    inputs: tuple[Plan, ...] = ()
    seconds: float = attrs.field(default=0.0, eq=False)
    scans: str = ""

    @property
    def sizes(self) -> str:
        """The numbers of rows and of waiting keys as text, such as "12 rows, 3 waiting"."""
        rows = f"{self.rows:,} {'row' if self.rows == 1 else 'rows'}"
        return f"{rows}, {self.waiting:,} waiting" if self.waiting else rows

    @property
    def costs(self) -> list[str]:
        """Its time as text, if that is 10 ms or more, and then why it scans, if it does."""
        time = [f"{self.seconds:.3g} s"] * (self.seconds >= 0.01)
        return time + [f"scans: {self.scans}"] * bool(self.scans)

    def _label(self) -> str:
        others = len(self.shared_with) - 5
        shared = ", ".join(self.shared_with[:5]) + (f" and {others:,} more" if others > 0 else "")
        notes = [self.sizes, *self.costs, *[f"shared with {shared}"] * bool(shared)]
        return f"{self.label}  [{'; '.join(notes)}]"

    def _lines(self) -> Iterator[str]:
        return _tree(self, Plan._label, lambda node: node.inputs)
