"""The facts without which the rules and clauses of a rule set cannot match.

Each outermost pattern is a *prerequisite*: some fact must pass its constants, and the simple tests
on its fields. A rule set indexes its prerequisites once. Each engine then looks its first facts up
in that index, and sets up only the rules that they reach. See `rete.runtime.dormancy`.

The index may let through a fact that the rule would not, but never the reverse.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

from rete.data.annotations import FieldType
from rete.data.column_index import ANYTHING, OPEN_END, ColumnIndex, Interval, Test
from rete.language import items
from rete.language.clauses import Clause
from rete.language.dependencies import Dependencies
from rete.language.rules import Derivation, Program, Rule
from rete.language.schema import is_any_fact
from rete.language.terms import ORDERINGS

Unit: TypeAlias = Rule | Clause

_BLOCK = 2048  # Patterns in one index, whose memory grows with the square of their number.
_ORDERED = frozenset({bool, int, float, Decimal, str, bytes, date, datetime, time, timedelta})
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


class PatternBlock(NamedTuple):
    """Some patterns on one class: the unit of each, and an index for each cell that they test."""

    cls: type
    units: list[Unit]
    indexes: list[tuple[int, ColumnIndex]]

    def passed_by(self, values: Sequence[object]) -> int:
        """The patterns, as bits, whose tests a fact with these values may pass."""
        patterns = -1
        for cell, index in self.indexes:
            try:
                patterns &= index.rows(values[cell])
            except MemoryError:
                raise
            except Exception:
                pass  # The rule itself must meet this value, and report it.
        return patterns


class Prerequisites:
    """Those of one rule set.

    Attributes:
        counts: How many prerequisites each unit has. A unit that is not here must not wait.
        classes: Every class that the units name.
        has_windows: Whether some unit needs event time.
        rules: How many of the units are rules.
        tickets: For each unit, its definition's name and its seniority in a new engine.
    """

    def __init__(self, defined: Mapping[str, Rule | Derivation], known: Dependencies) -> None:
        # To add a clause later to a recursion, or below one, could mean deriving it all again.
        recursive = [cls for cls in known.clauses if known.is_recursive(cls) or known.best_of(cls)]
        costly = {each for cls in recursive for each in known.below(cls, lambda _: False)}
        self.counts: dict[Unit, int] = {}
        self.has_programs = any(isinstance(each, Program) for each in defined.values())
        self.rules = 0
        self.tickets: dict[Unit, tuple[str, int]] = {}
        self.has_windows = any(a.has_windows for each in defined.values() for a in each._analyses())
        self.classes: dict[type, None] = dict.fromkeys(known.clauses)
        patterns: dict[type, list[tuple[Unit, dict[int, Test]]]] = {}
        for name, definition in defined.items():
            units: Sequence[Unit] = (
                [definition] if isinstance(definition, Rule) else definition._clauses
            )
            self.rules += isinstance(definition, Rule)
            self.tickets |= dict.fromkeys(units, (name, self.rules))
            for unit, analysis in zip(units, definition._analyses(), strict=True):
                self.classes |= {a.cls: None for a, _ in items.atoms_in(analysis.scope.items)}
                if isinstance(unit, Clause) and (unit.head in costly or unit.is_inline):
                    continue
                for cls, tests in _patterns(analysis):
                    patterns.setdefault(cls, []).append((unit, tests))
                    self.counts[unit] = self.counts.get(unit, 0) + 1
        self.blocks = [
            _block(cls, own[start : start + _BLOCK])
            for cls, own in patterns.items()
            for start in range(0, len(own), _BLOCK)
        ]


def _block(cls: type, patterns: Sequence[tuple[Unit, dict[int, Test]]]) -> PatternBlock:
    indexes = []
    for cell in {cell for _, tests in patterns for cell in tests}:
        rows = [(tests.get(cell, ANYTHING), 1 << n) for n, (_, tests) in enumerate(patterns)]
        try:
            indexes.append((cell, ColumnIndex(rows, FieldType())))
        except (TypeError, ArithmeticError):
            pass  # The bounds have no order, so this field rules nothing out.
    return PatternBlock(cls, [unit for unit, _ in patterns], indexes)


def _patterns(analysis: items.Analysis) -> Iterator[tuple[type, dict[int, Test]]]:
    """The class of each outermost pattern, with the test that each of some cells must pass."""
    outermost, by_group = items.ungrouped(analysis.scope.items), dict[int, Test]()
    for item in outermost:
        if isinstance(item, items.Test) and (found := _simple(item.term)):
            group = analysis.groups[found[0]]
            by_group[group] = _both(by_group.get(group, ANYTHING), found[1])
    for atom in outermost:
        if isinstance(atom, items.Atom) and not is_any_fact(atom.cls):
            groups = enumerate(analysis.groups[column] for column in atom.fields.values())
            tests = {cell: by_group[group] for cell, group in groups if group in by_group}
            for field, constant in atom.constants:
                if _is_plain(constant.value):
                    tests[list(atom.fields).index(field)] = Test(False, (constant.value,))
            yield atom.cls, tests


def _simple(term: tuple[Any, ...]) -> tuple[int, Test] | None:
    """A test of one column against a constant, as that column and what it must pass."""
    if len(term) != 3 or term[0] not in (*ORDERINGS, "==", "in"):
        return None
    sign, column, constant = term
    if column[0] == "const" and sign != "in":
        sign, column, constant = _MIRRORED.get(sign, sign), constant, column
    if (column[0], constant[0]) != ("column", "const"):
        return None
    value = constant[1].value
    if sign == "in":
        is_set = type(value) is frozenset and all(map(_is_plain, value))
        return (column[1], Test(False, tuple(value))) if is_set else None
    if not _is_plain(value) or (sign != "==" and type(value) not in _ORDERED):
        return None
    if sign == "==":
        return column[1], Test(False, (value,))
    below, above = (
        Interval(OPEN_END, False, value, sign == "<="),
        Interval(value, sign == ">=", OPEN_END, False),
    )
    return column[1], Test(False, (), (below if sign[0] == "<" else above,))


def _is_plain(value: object) -> bool:
    """Is this a value that a dict finds just as the engine's `==` would?"""
    return (value is None or type(value) in _ORDERED or isinstance(value, Enum)) and value == value


def _both(first: Test, second: Test) -> Test:
    """A test that lets through all that passes both. A lower and an upper bound are combined."""
    if first.intervals and second.intervals:
        for low, high in (first.intervals + second.intervals, second.intervals + first.intervals):
            if low.high is OPEN_END and high.low is OPEN_END:
                return Test(False, (), (Interval(*low[:2], *high[2:]),))
    return second if first == ANYTHING else first
