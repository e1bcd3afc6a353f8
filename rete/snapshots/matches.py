"""A rule's matches as columns of plain values, in a form that does not depend on any plan.

A snapshot must say which matches have fired, but the restoring engine may lay its rows out
differently. So a match is saved as its variables and its facts, with one *slot* for each pattern or
`either`. For the rule `Order.of(item=V.item), Stock.of(item=V.item)`, a `SavedMatches` has a list
of values for `item`, and two slots with the columns and times of the `Order` and `Stock` facts.

`transfer` converts in both directions. Most rules keep their fired matches in tables, for which
there are `of_table` and `to_table`. A rule with `after` or `on_unmatch` keeps `TrackedMatch`
records, for which there are `of_records` and `SavedMatches.records`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache
from itertools import repeat
from typing import Any, NamedTuple

import attrs

from rete.language.items import Analysis, Column, atoms_in
from rete.language.schema import schema_of
from rete.matching.match_layout import MatchLayout
from rete.matching.tracker import FIRED, READY, WAITING, TrackedMatch
from rete.network.time_tags import FactDictionary, FactRef, FactVersion, MentionedFields
from yieldindex.storage.table import Table

# The most rows that are converted in one step, so that Ctrl-C never waits long. It is also the most
# rows that a part of a file may have.
STRETCH = 50_000


class SavedFacts(NamedTuple):
    """The fact in one slot of each match, column by column. A derived fact has the time 0."""

    cls: type
    columns: list[list[Any]]
    times: list[int]


@attrs.frozen
class SavedMatches:
    """Some matches of one rule, whose facts have the same classes slot by slot.

    Attributes:
        variables: The values of each variable. A variable that holds a slot's fact may be left out,
            if the fact can be rebuilt from its columns.
        slots: The facts of the matches. The slot of an `either` is a list, as it can have several
            facts.
        unfired: For the index of each match that has not fired, when it is due, or None if it is
            ready.
    """

    count: int
    variables: dict[str, list[Any]]
    slots: list[SavedFacts | list[SavedFacts]]
    unfired: dict[int, float | None]

    @property
    def facts(self) -> list[SavedFacts]:
        return [fact for s in self.slots for fact in ([s] if isinstance(s, SavedFacts) else s)]

    def with_facts(self, change: Callable[[SavedFacts], SavedFacts]) -> SavedMatches:
        slots = [
            change(s) if isinstance(s, SavedFacts) else list(map(change, s)) for s in self.slots
        ]
        return attrs.evolve(self, slots=slots)

    def pick(self, places: Sequence[int]) -> SavedMatches:
        """A copy with only the matches at these indexes."""

        def picked(column: list[Any]) -> list[Any]:
            return list(map(column.__getitem__, places))

        return attrs.evolve(
            self.with_facts(
                lambda f: SavedFacts(f.cls, [*map(picked, f.columns)], picked(f.times))
            ),
            count=len(places),
            variables={name: picked(column) for name, column in self.variables.items()},
            unfired={n: self.unfired[p] for n, p in enumerate(places) if p in self.unfired},
        )

    def only_fired(self) -> SavedMatches:
        places = range(self.count)
        return self.pick([p for p in places if p not in self.unfired]) if self.unfired else self

    def completed(self, analysis: Analysis) -> SavedMatches:
        """A copy with every variable, in the rule's order. Omitted facts are rebuilt."""

        def built(name: str) -> list[Any]:
            fact: Any = self.slots[analysis.fact_slots[name]]
            return list(map(schema_of(fact.cls).build, self.rows(fact.columns)))

        variables = {n: self.variables.get(n) or built(n) for n in analysis.scope.variables}
        return attrs.evolve(self, variables=variables)

    def rows(self, columns: Sequence[list[Any]]) -> Iterator[tuple[Any, ...]]:
        """Turn columns into rows. With no columns, each match still gets an empty row."""
        return zip(*columns, strict=True) if columns else repeat((), self.count)

    def references(self, slot: SavedFacts | list[SavedFacts]) -> list[Any]:
        """Each match's fact in a slot as a `FactRef`, or its facts as a set of them."""
        if isinstance(slot, SavedFacts):
            schemas = repeat(schema_of(slot.cls))
            return list(map(FactRef, schemas, self.rows(slot.columns), slot.times))
        return list(map(frozenset, self.rows(list(map(self.references, slot)))))

    def records(self, value_names: Sequence[str]) -> Iterator[TrackedMatch]:
        """The matches as records for a `Tracker`. Call this on the result of `completed`."""
        rows = self.rows(list(self.variables.values()))
        facts = self.rows(list(map(self.references, self.slots)))
        for place, (row, own) in enumerate(zip(rows, facts, strict=True)):
            bindings, due = dict(zip(self.variables, row, strict=True)), self.unfired.get(place)
            # Every NaN becomes the same object, so that tuples with a NaN can be equal.
            values = tuple(v if v == v else math.nan for v in map(bindings.get, value_names))
            state = FIRED if place not in self.unfired else READY if due is None else WAITING
            yield TrackedMatch(state, (values, own), bindings, due)


def stretches(count: int) -> list[slice]:
    """Slices that cut `count` rows into runs of at most `STRETCH`."""
    return [slice(start, start + STRETCH) for start in range(0, count, STRETCH)]


def of_records(
    records: Sequence[TrackedMatch], mentions: MentionedFields
) -> Iterator[SavedMatches]:
    """Group matches by the classes of their facts, and turn each group into columns."""

    def matched(facts: Sequence[FactRef]) -> SavedFacts:
        columns = zip(*(fact.values for fact in facts), strict=True)
        return SavedFacts(
            facts[0].schema.cls, [*map(list, columns)], [*map(mentions.time_of, facts)]
        )

    def in_order(facts: Iterable[FactRef]) -> list[FactRef]:
        """Sort an `either`'s facts by class and time, as a set's order varies between runs."""
        return sorted(facts, key=lambda fact: (repr(fact.schema.cls), mentions.time_of(fact)))

    def slot(each: Sequence[Any]) -> SavedFacts | list[SavedFacts]:
        if isinstance(each[0], FactRef):
            return matched(each)
        return list(map(matched, zip(*map(in_order, each), strict=True)))

    alike: dict[Hashable, list[int]] = {}
    for place, record in enumerate(records):
        shape = [
            s.schema if isinstance(s, FactRef) else tuple(fact.schema for fact in in_order(s))
            for s in record.identity[1]
        ]
        alike.setdefault(tuple(shape), []).append(place)
    for places in (each[part] for each in alike.values() for part in stretches(len(each))):
        own = [records[place] for place in places]
        variables = {name: [record.bindings[name] for record in own] for name in own[0].bindings}
        slots = list(map(slot, zip(*(record.identity[1] for record in own), strict=True)))
        unfired = {
            place: record.due if record.state == WAITING else None
            for place, record in enumerate(own)
            if record.state != FIRED
        }
        yield SavedMatches(len(own), variables, slots, unfired)


def of_table(
    table: Table, layout: MatchLayout, mentions: MentionedFields
) -> Iterator[SavedMatches]:
    """Convert the live rows of a table of fired matches."""
    live = table.live_rows()
    for rows in map(live.__getitem__, stretches(len(live))):
        if seen := _of_plain_rows(table, rows, layout, mentions):
            if names := _more_than_columns(layout):
                bindings = [layout.bindings(table, row) for row in rows]
                seen.variables.update({name: [each[name] for each in bindings] for name in names})
            yield seen
        else:
            records = [
                TrackedMatch(FIRED, layout.identity(table, row), layout.bindings(table, row))
                for row in rows
            ]
            yield from of_records(records, mentions)


def _more_than_columns(layout: MatchLayout) -> list[str]:
    """The fact variables that must be saved, since their slots' columns cannot rebuild them."""
    slots = layout.fact_slots.items()
    whole = [name for name, slot in slots if schema_of(layout.fact_cells[slot][0]).is_positional]
    return [name for name in layout.variables if name not in (*layout.value_cells, *whole)]


def _of_plain_rows(
    table: Table, rows: Sequence[int], layout: MatchLayout, mentions: MentionedFields
) -> SavedMatches | None:
    """Convert rows a column at a time, which is fast.

    Returns None if the classes of the facts can differ from row to row.
    """

    @cache
    def column(cell: int) -> list[Any]:
        return list(map(table.value, rows, repeat(cell)))

    slots: list[SavedFacts | list[SavedFacts]] = []
    for cls, tag, cells in layout.fact_cells:
        kinds = set(map(type, column(tag)))
        if cls is None or FactRef in kinds:
            return None
        times = column(tag) if kinds == {int} else list(map(mentions.time_of, column(tag)))
        slots.append(SavedFacts(cls, list(map(column, cells)), times))
    return SavedMatches(
        len(rows), {n: column(cell) for n, cell in layout.value_cells.items()}, slots, {}
    )


def to_table(
    parts: Sequence[SavedMatches], analysis: Analysis, dictionary: FactDictionary
) -> tuple[Table, MatchLayout]:
    """The reverse of `of_table`: a table of the saved matches, and the layout of its rows."""
    columns = sorted(analysis.scope.identity)
    table = Table(dictionary, len(columns), len(columns))
    for seen in parts:
        cells = _cells(seen, analysis)
        table.put(seen.rows([cells[column] for column in columns]))
    return table, MatchLayout(analysis, columns, dictionary)


def _cells(seen: SavedMatches, analysis: Analysis) -> dict[Column, list[Any]]:
    """What each column of the rule holds in each of these matches."""
    cells: dict[Column, list[Any]] = {}
    atoms = {atom.tag: atom for atom, _ in atoms_in(analysis.scope.items)}
    whole_facts = {slot: seen.variables.get(name) for name, slot in analysis.fact_slots.items()}
    for place, (term, saved) in enumerate(zip(analysis.scope.slots, seen.slots, strict=True)):
        if not isinstance(saved, SavedFacts):
            cells[term[1]] = seen.references(saved)
            continue
        atom = atoms[term[1]]
        schema, objects = schema_of(saved.cls), whole_facts.get(place)
        # The columns alone would not rebuild such a fact, so its time tag carries the object.
        if objects and not schema.is_positional:
            versions: list[Any] = list(map(FactVersion, objects, saved.times, repeat(None)))
            saved = saved._replace(times=versions)
        by_name = dict(zip(schema.columns, saved.columns, strict=True))
        for name, column in atom.fields.items():
            cells[column] = by_name.get(name) or [None] * seen.count
        cells[atom.tag] = saved.times if saved.cls is atom.cls else seen.references(saved)
    for name, term in analysis.scope.variables.items():
        if term[0] == "column":
            cells[term[1]] = seen.variables[name]
    return cells
