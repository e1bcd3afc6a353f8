"""Reads a match out of a row: its variables, its facts, and their times.

The planner chooses the order of the columns, so the same match looks different under each plan. A
`MatchLayout` hides that order from the productions, queries and snapshots that read matches. It
also gives a match three names that do not depend on the plan, by which `Refraction` recognises it:
`exact_name`, `timed_name` and `identity`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import cython

from rete.data.texts import Texts
from rete.language.items import Analysis, Column, atoms_in, shown_names
from rete.language.terms import Term
from rete.network.compiler import compile_value
from rete.network.expressions import Value
from rete.network.time_tags import FactDictionary, FactRef, MentionedFields
from yieldindex.storage.rows import Rows
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        Long,
        Longs,
        Size,
        Status,
        Word,
        Words,
        address_of,
        memcpy,
        poll_signals,
    )
    from yieldindex.scalars import FLOAT, INTEGER, TEXT, Scalar, characters


class MatchLayout:
    """Where a plan's last memory has each variable and each fact of a match.

    A *cell* is a position in the row. A *slot* is one fact of the match or, for an `either`, the
    set of facts that an alternative has matched.

    Attributes:
        variables: A reader for each variable, by name.
        value_cells: The cell of each variable that holds a value and not a whole fact.
        fact_cells: For each slot, its class, the cell of its time tag, and the cells of its fields.
            A slot that is packed into one cell, as an `either`'s is, has None for its class.
        fact_slots: The slot of each variable that holds a whole fact.
        facts: For each slot, a reader that gives its `FactRef`, or its set of them.
        key_cells, tag_cells, field_cells: The same cells as flat vectors, for the compiled loops.
        depth: The most facts that a match can have.
    """

    def __init__(
        self, analysis: Analysis, columns: Sequence[Column | None], dictionary: FactDictionary
    ) -> None:
        scope = analysis.scope
        self.columns = tuple(columns)
        self.dictionary = dictionary
        self.variables = {
            name: self._reader(term, "fact") for name, term in scope.variables.items()
        }
        cell = self.columns.index
        self.value_cells = {name: cell(scope.variables[name][1]) for name in analysis.value_names}
        self.fact_cells = [
            (None, cell(s[1]), []) if s[0] == "column" else (s[3], cell(s[1]), [*map(cell, s[2])])
            for s in scope.slots
        ]
        self.fact_slots = analysis.fact_slots
        self.key_cells = Vector(list(self.value_cells.values()))
        self.facts = [self._reader(slot, "reference") for slot in scope.slots]
        self.tag_cells = Vector([tag for _, tag, _ in self.fact_cells])
        self.field_cells = Vector([cell for _, _, cells in self.fact_cells for cell in cells])
        self.timed_width: Size = self.key_cells.size + 2 * self.tag_cells.size
        self.exact_width: Size = self.timed_width + self.field_cells.size
        self.depth: Size = len(scope.slots)
        if any([slot[0] == "column" for slot in scope.slots]):
            self.depth = len(list(atoms_in(scope.items)))
        self.buffer = dictionary.buffer

    def hide_positions(self) -> None:
        """Leave out of `variables` the positions of `each`, which only tell matches apart."""
        self.variables = {name: self.variables[name] for name in shown_names(self.variables)}

    def _reader(self, term: Term, form: str) -> Value:
        """Compile a term to read from this layout. `form` is "fact" or "reference", for a fact."""
        cell = self.columns.index(term[1])
        if term[0] == "column":
            return compile_value(("column", cell), self.dictionary)
        cells = tuple([self.columns.index(column) for column in term[2]])
        return compile_value((form, cell, cells, term[3]), self.dictionary)

    def read(self, rows: Rows, row: Size) -> Words:
        """A row's words, in a buffer that the next `read` by any of the engine's layouts reuses."""
        words: Words = self.buffer.words(rows.width)
        rows.read(row, words)
        return words

    def bindings(self, rows: Rows, row: Size) -> dict[str, Any]:
        # A query's `Matches` are read without the engine's lock, so the shared buffer is not safe.
        buffer: Vector = Vector.__new__(Vector)
        words: Words = buffer.words(rows.width)
        rows.read(row, words)
        value: Value
        return {name: value.get(words) for name, value in self.variables.items()}

    def column(self, rows: Rows, name: str) -> list[Any]:
        """One variable's value in each row."""
        buffer = Vector()
        words: Words = buffer.words(rows.width)
        value: Value = self.variables[name]
        values = []
        row: Size
        for row in range(rows.size):
            poll_signals(row, 18)
            rows.read(row, words)
            values.append(value.get(words))
        return values

    def packed_column(self, rows: Rows, name: str) -> Any:
        """One variable's values without objects, or None unless all are of one kind that allows it.

        64-bit integers and floats come as a view, and ASCII strings as `Texts`.
        """
        if name not in self.value_cells or not rows.size:
            return None
        cell: Size = self.value_cells[name]
        kind: cython.int = self.dictionary.scalar(rows._word(0, cell)).kind
        if kind not in (INTEGER, FLOAT, TEXT):
            return None
        view: Any = memoryview(bytearray(8 * (rows.size + 1))).cast("d" if kind == FLOAT else "q")
        numbers: Longs = cython.cast(Longs, address_of(view))
        row: Size
        value: Scalar
        for row in range(rows.size):
            if row + 16 < rows.size:
                self.dictionary.prefetch_scalar(rows._word(row + 16, cell))
            value = self.dictionary.scalar(rows._word(row, cell))
            if value.kind != kind:
                return None
            numbers[row + 1] = numbers[row] + value.unit if kind == TEXT else value.bits
        if kind != TEXT:
            return view[1:]
        data = memoryview(bytearray(numbers[rows.size]))
        for row in range(rows.size):
            value = self.dictionary.scalar(rows._word(row, cell))
            memcpy(address_of(data) + numbers[row], characters(value), value.unit)
        return Texts(data, view[:-1], view[1:])

    def times(self, words: Words, mentions: MentionedFields, times: Longs) -> Status:
        """Write `depth` times: those of the match's inserted facts, latest first, then zeros."""
        count: Size = 0
        index: Size
        for index in range(self.tag_cells.size):
            word: Word = words[self.tag_cells.data[index]]
            tag = self.dictionary.decode(word) if word & 1 else None
            if tag is None:
                times[count] = word >> 1
                count += 1
            elif type(tag) is frozenset:
                for reference in tag:
                    times[count] = mentions.time_of(reference)
                    count += 1
            else:
                times[count] = mentions.time_of(tag)
                count += 1
        for index in range(count, self.depth):
            times[index] = 0
        for index in range(1, count):
            time: Long = times[index]
            place: Size = index
            while place and times[place - 1] < time:
                times[place] = times[place - 1]
                place -= 1
            times[place] = time
        return 0

    def times_of(self, rows: Rows, row: Size, mentions: MentionedFields) -> list[int]:
        """The `times` of a row, as a list."""
        buffer: Vector = Vector.__new__(Vector)
        times: Longs = cython.cast(Longs, buffer.words(self.depth + 1))
        self.times(self.read(rows, row), mentions, times)
        index: Size
        return [times[index] for index in range(self.depth)]

    def timed_name(self, words: Words, mentions: MentionedFields, name: Words) -> cython.bint:
        """Write `timed_width` words: a match's values, and two words for each fact's time.

        Return False, with the name unfinished, if a fact is derived or a slot holds a set.
        """
        index: Size
        for index in range(self.key_cells.size):
            name[index] = words[self.key_cells.data[index]]
        name += self.key_cells.size
        for index in range(self.tag_cells.size):
            tag = self.dictionary.decode(words[self.tag_cells.data[index]])
            time: Long = 0 if type(tag) is frozenset else mentions.time_of(tag)
            if not time:
                return False
            name[2 * index] = time & 0x7FFFFFFF
            name[2 * index + 1] = time >> 31
        return True

    def exact_name(self, words: Words, mentions: MentionedFields, name: Words) -> Status:
        """Write `exact_width` words: a match's values, and the fields and time of each fact.

        Rows with equal names are the same match, even if they belong to different plans.
        """
        index: Size
        for index in range(self.key_cells.size):
            name[index] = words[self.key_cells.data[index]]
        name += self.key_cells.size
        for index in range(self.field_cells.size):
            name[index] = words[self.field_cells.data[index]]
        name += self.field_cells.size
        for index in range(self.tag_cells.size):
            word: Word = words[self.tag_cells.data[index]]
            tag = self.dictionary.decode(word)
            if type(tag) is frozenset or type(tag) is FactRef:  # These have their own fields.
                name[2 * index], name[2 * index + 1] = word, 0xFFFFFFFF
            else:
                time: Long = mentions.time_of(tag)
                name[2 * index], name[2 * index + 1] = time & 0x7FFFFFFF, time >> 31
        return 0

    def identity(
        self, rows: Rows, row: Size
    ) -> tuple[tuple[Any, ...], list[FactRef | frozenset[FactRef]]]:
        """A match in a form that does not depend on the plan: its values, and its facts."""
        words: Words = self.read(rows, row)
        reader: Value
        index: Size
        values = [
            self.dictionary.decode(words[self.key_cells.data[index]])
            for index in range(self.key_cells.size)
        ]
        facts = [reader.get(words) for reader in self.facts]
        return tuple([math.nan if value != value else value for value in values]), facts
