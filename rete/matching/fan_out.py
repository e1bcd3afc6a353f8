"""Estimates, from the tables of a rule's classes, where one fact has a great many matches.

Two measures depend on that. If the matches are far more than the facts, they are made lazily. And a
pattern with a high fan-out is read through a `SteadyMemory`, if the rule leaves any of its fields
unmentioned.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cache
from itertools import combinations
from typing import NamedTuple

from rete.derivation.catalog import Catalog
from rete.derivation.costs import Context
from rete.language.items import Analysis, Atom, Bind, Either, Test, calls_python
from rete.language.schema import schema_of
from rete.language.terms import Term
from rete.matching.lazy_plan import connected, top_patterns
from rete.network.steady import SteadySpec
from rete.network.time_tags import MentionedFields
from rete.planning.disguised_keys import alternatives_of
from rete.planning.join_builder import Groups
from yieldindex.joins.join_order import Candidate, cheapest_order
from yieldindex.joins.samples import Sample, rows_alike
from yieldindex.storage.table import Table

_MOST_PATTERNS = 16  # Each pair of them is looked at.
_TRIALS = 64  # The combinations of facts on which a rule's tests are tried.
_BUILT_IN = {int, float, str, Decimal, date, datetime, timedelta}
_OPERATORS = {
    **{"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"},
    **{
        "+": "add",
        "-": "sub",
        "*": "mul",
        "/": "truediv",
        "//": "floordiv",
        "%": "mod",
        "neg": "neg",
        "abs": "abs",
    },
}


class Measures(NamedTuple):
    """What to do about a rule's fan-outs.

    Attributes:
        key: The groups of the join at which its matches multiply most, if they can be made lazily.
        is_explosive: They multiply so much that they should be, whether or not most of them fire.
        steady: The patterns to read through steady memories.
    """

    key: frozenset[int] | None = None
    is_explosive: bool = False
    steady: tuple[tuple[Atom, SteadySpec], ...] = ()


class FanOuts:
    """The estimates for one rule. `tables` has those of its patterns that match one class."""

    def __init__(self, catalog: Catalog, analysis: Analysis, mentions: MentionedFields) -> None:
        self._catalog, self._analysis, self._mentions = catalog, analysis, mentions
        self._groups = Groups(analysis.groups)
        self._thresholds = catalog.network.thresholds
        self.tables: dict[Atom, Table] = {}

    def find_tables(self, evaluate: bool) -> None:
        """With `evaluate`, derived classes are brought up to date."""
        self.tables, atoms = {}, top_patterns(self._analysis.scope.items)
        if len(atoms) < 2:
            return
        context = Context(self._groups)
        unbuilt = self._catalog.chooser.choose(self._analysis, context, (), evaluate).unbuilt
        for atom in atoms:
            if self._catalog.covered(atom) == [atom.cls] and (atom, atom.cls) not in unbuilt:
                extent = self._catalog.derived(atom.cls, evaluate).extent
                if evaluate:
                    self._catalog.network.pull(extent.memory.node)
                if not extent.is_equivalence and len(atom.fields) == len(extent.schema.columns):
                    self.tables[atom] = extent.memory.table

    def measures(self, is_wasteful: bool, is_tracked: bool) -> Measures:
        """A wasteful rule has had many matches that ended without firing."""
        large, groups = self._thresholds.large_group, self._groups
        if len(self.tables) > _MOST_PATTERNS or all(t.live < large for t in self.tables.values()):
            return Measures()
        is_narrowed = self._is_narrowed()
        steady, keys = {}, []
        sets = connected(self._analysis)
        splits = cache(lambda key: len(connected(self._analysis, key)) > 1)
        for pair in combinations(self.tables, 2):
            key = groups.of(pair[0].writes) & groups.of(pair[1].writes)
            if not key and any(set(pair) <= set(each) for each in sets):
                continue
            partners = [self._partners(atom, key) for atom in pair]
            for atom, other, count in zip(pair, pair[::-1], partners[::-1], strict=True):
                is_few = 8 * self.tables[atom].live <= self.tables[other].live
                if count >= large and (is_wasteful or is_few or not is_narrowed):
                    steady[atom] = None if is_tracked and atom.is_identified else self._steady(atom)
            if max(partners) >= large and splits(key):
                keys.append((bool(key), partners[0] * partners[1], key))
        specs = tuple((atom, spec) for atom, spec in steady.items() if spec)
        items = self._analysis.scope.items
        has_sets = any(
            isinstance(i, Either) and any(s.slots for s in i.alternatives) for i in items
        )
        if is_tracked or has_sets or not keys:
            return Measures(steady=specs)
        key = max(keys, key=lambda each: each[:2])[2]
        return Measures(key, not is_narrowed and self._is_explosive(key), specs)

    def _partners(self, atom: Atom, key: frozenset[int]) -> float:
        """How many of a pattern's facts a typical value of the key has."""
        fixed = {field for field, _ in atom.constants}
        columns = enumerate(atom.fields.items())
        cells = [n for n, (field, c) in columns if field in fixed or self._groups[c] in key]
        return rows_alike(self.tables[atom], cells)

    def _steady(self, atom: Atom) -> SteadySpec | None:
        schema, fields = schema_of(atom.cls), self._mentions.fields_of(atom.cls)
        if fields is None or fields.issuperset(schema.fields):
            return None
        return SteadySpec(schema, frozenset(fields), self._mentions)

    def _is_narrowed(self) -> bool:
        """May other conditions leave only a small part of the patterns' join, as a window does?"""
        atoms, ties = top_patterns(self._analysis.scope.items), []
        for item in self._analysis.scope.items:
            if isinstance(item, Bind) and not self._groups.is_alone(item.writes[0]):
                return True
            if not any(item.reads <= set(atom.writes) for atom in atoms):
                if isinstance(item, Either) or alternatives_of(item):
                    return True
                # A Python test is tried on every pair, so it saves the join nothing.
                if isinstance(item, Test) and not calls_python(item.term):
                    ties.append(item.term)
        passed = 0
        drawn = 0
        for _ in range(_TRIALS if ties else 0):
            values: dict[int, object] = {}
            for atom, table in self.tables.items():
                drawn = (drawn * 6364136223846793005 + 1442695040888963407) % 2**64  # Knuth's.
                row = table.values((drawn >> 32) % table.size) if table.size else ()
                values.update(zip(atom.writes, row, strict=False))
            with suppress(TypeError, ArithmeticError, KeyError):
                passed += all(_value(test, values) for test in ties)
        return bool(ties) and 16 * passed < _TRIALS

    def _is_explosive(self, key: frozenset[int]) -> bool:
        """Does the join around the key have far more rows than its patterns have facts?"""
        sets = connected(self._analysis)
        joined = [
            a for each in sets for a in each if any(key <= self._groups.of(b.writes) for b in each)
        ]
        atoms = [atom for atom in joined if atom in self.tables]
        facts = sum(self._rows([atom]) for atom in atoms)
        factor = self._thresholds.large_group / 2
        return self._rows(atoms) > factor * facts + self._thresholds.wasted_matches

    def _rows(self, atoms: Sequence[Atom]) -> float:
        constants: dict[int, int] = {}
        candidates = []
        for atom in atoms:
            for field, constant in atom.constants:
                word = self._catalog.network.dictionary.encode(constant.value)
                constants[self._groups[atom.fields[field]]] = word
            candidates.append(Candidate(self.tables[atom], [self._groups[c] for c in atom.writes]))
        start = Sample.of(list(constants), list(constants.values()))
        return cheapest_order(start, candidates).sample.rows


def _value(term: Term, values: Mapping[int, object]) -> object:
    """Work out a term for an estimate. It raises rather than run a user's code, or repeat text."""
    if term[0] not in ("column", "const"):
        operands = [_value(part, values) for part in term[1:]]
        if term[0] in ("*", "%") and str in map(type, operands):
            raise TypeError
        return getattr(operator, _OPERATORS[term[0]])(*operands)
    value = values[term[1]] if term[0] == "column" else term[1].value
    if type(value) not in _BUILT_IN:
        raise TypeError
    return value
