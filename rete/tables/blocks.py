"""Parses, converts and indexes the rows of a decision table, a block of them at a time.

A table is usually read again because a row or two has changed. So it is cut into blocks at places
that its contents decide, and a block that an earlier table still holds is used again. Only the
block with the edit is new, even if rows were added above it, and only its new cells are parsed.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any
from weakref import WeakSet, WeakValueDictionary

from rete.data.cells import Conventions
from rete.data.column_index import ColumnIndex, Test, overlap
from rete.data.conventions import DAYFIRST, DECIMAL, Question
from rete.data.grids import Grid
from rete.errors import show
from rete.language.schema import schema_of
from rete.language.terms import Constant
from rete.tables.columns import Column
from rete.tables.unary_tests import evidence, literal, parse, resolve

# A lookup may try every block, so a table has about this many, unless they would be very long.
_BLOCKS, _SHORTEST, _LONGEST = 12, 64, 4096


class Mistake(Exception):
    """A bad cell, in the row `row` of a block or a table. `reason` is a whole sentence."""

    def __init__(self, row: int, column: Column, reason: str) -> None:
        self.row, self.column, self.reason = row, column, reason


def _mistake(rows: int, column: Column, cell: object, error: Exception) -> Mistake:
    """`rows` has a bit for each row with this cell."""
    shown = "the cell" if cell is None or cell == "" else show(cell)
    return Mistake(first_of(rows), column, f"{shown} {error}.")


def first_of(rows: int) -> int:
    return (rows & -rows).bit_length() - 1


def each_of(rows: int) -> Iterator[int]:
    while rows:
        yield first_of(rows)
        rows &= rows - 1


class _Memo(dict[Hashable, Any]):
    """What one column's texts have been parsed and converted to. It lasts while a table uses it."""


_memos: WeakValueDictionary[Column, _Memo] = WeakValueDictionary()


def _memo_for(column: Column, rows: int) -> _Memo:
    memo = _memos.setdefault(column, _Memo())
    if len(memo) > 4 * rows + 1024:  # Most of it is from versions that have gone.
        memo.clear()
    return memo


class Parsed:
    """Some rows, whose values are still text.

    Attributes:
        cells: For each column, its distinct cells, each with its parsed test and its rows as bits.
        samples: For each column, a few values that show all that the rows say of the conventions,
            each with its row.
    """

    def __init__(
        self, rows: Sequence[tuple[Any, ...]], columns: Sequence[Column], grid: Grid
    ) -> None:
        self.rows, self.columns = rows, columns
        self.cells: list[list[tuple[Any, Test | None, int]]] = []
        self.samples: list[dict[str, int]] = []
        self.blocks: WeakValueDictionary[tuple[Conventions, ...], Block] = WeakValueDictionary()
        self.memos = [_memo_for(column, len(grid.rows)) for column in columns]
        for column, memo in zip(columns, self.memos, strict=True):
            bits: dict[Any, int] = {}
            for number, row in enumerate(rows):
                key = row[column.place] if grid.is_text else Constant(row[column.place])
                bits[key] = bits.get(key, 0) | 1 << number
            cells = []
            for key, own in bits.items():
                cell = key if grid.is_text else key.value
                try:
                    if reason := getattr(cell, "reason", None) if isinstance(cell, tuple) else None:
                        raise Mistake(first_of(own), column, f"the cell {reason}.")
                    test = memo.get(key) if column.is_test else None
                    if test is None and column.is_test:
                        test = memo[key] = parse(cell, column)
                    cells.append((cell, test, own))
                except ValueError as error:
                    raise _mistake(own, column, cell, error) from None
            self.cells.append(cells)
            self.samples.append(_samples(cells, column, grid.trusts_points))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("blocks", "memos")
        }


def _samples(
    cells: Sequence[tuple[Any, Test | None, int]], column: Column, trusts_points: bool
) -> dict[str, int]:
    found: dict[Hashable, tuple[str, int]] = {}
    question: Question
    for question in (DECIMAL, DAYFIRST):
        for cell, test, rows in () if question.types.isdisjoint(column.wanted.choices) else cells:
            for text in [cell] if test is None else evidence(test, column, trusts_points):
                if type(text) is str and (question.marks[0] in text or question.marks[1] in text):
                    kind = (question.marks, question.shown(text.strip()), "," in text)
                    found.setdefault(kind, (text, first_of(rows)))
    return dict(found.values())


class Lookup:
    """The results of some rows, with an index for each column that is a test."""

    def __init__(self, indexes: list[ColumnIndex], results: list[tuple[Any, ...]]) -> None:
        self.indexes, self.results = indexes, results
        self.everything = (1 << len(results)) - 1

    def fitting(self, values: Sequence[object]) -> int:
        """The rows whose tests these values all pass."""
        rows = self.everything
        for index, value in zip(self.indexes, values):  # noqa: B905
            rows &= index.rows(value)
            if not rows:
                break
        return rows


class Block(Lookup):
    """Some rows, ready for lookups.

    Attributes:
        tests: For each column that is a test, the test of each row.
        disjoint: The blocks of which no row is known to overlap one of these.
    """

    def __init__(self, parsed: Parsed, conventions: Sequence[Conventions]) -> None:
        self.parsed, size = parsed, len(parsed.rows)
        self.tests: list[list[Test]] = []
        self.disjoint: WeakSet[Block] = WeakSet()
        indexes, results = [], []
        for column, cells, memo, own in zip(
            parsed.columns, parsed.cells, parsed.memos, conventions, strict=True
        ):
            field = schema_of(column.cls).fields[column.name]
            by_row: list[Any] = [None] * size
            converted: list[tuple[Any, int]] = []
            for cell, test, rows in cells:
                key = (cell, own) if test and type(cell) is str else None
                try:
                    if not test:
                        hash(value := literal(cell, column, field, own))
                    elif (value := memo.get(key)) is None:
                        value = resolve(test, column, own)
                        memo.update({key: value} if key else {})
                except (ValueError, TypeError, RecursionError) as error:
                    raise _mistake(rows, column, cell, error) from None
                converted.append((value, rows))
                for row in each_of(rows):
                    by_row[row] = value
            if column.is_test:
                self.tests.append(by_row)
                indexes.append(_index(converted, column))
            else:
                results.append(by_row)
        super().__init__(indexes, list(zip(*results, strict=True)) if results else [()] * size)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "disjoint"}

    def overlap_with(self, earlier: Block, is_same: bool) -> tuple[int, int] | None:
        """A row of this block and an earlier row of that one, which some fact would both fit."""
        columns = [column for column in self.parsed.columns if column.is_test]
        near: list[dict[Test, int]] = [{} for _ in columns]
        for row in range(len(self.results)):
            rows = (1 << row) - 1 if is_same else earlier.everything
            for tests, index, known in zip(self.tests, earlier.indexes, near, strict=True):
                if rows:
                    if tests[row] not in known:
                        known[tests[row]] = index.near(tests[row])
                    rows &= known[tests[row]]
            for other in each_of(rows):
                fields: dict[tuple[str, Any], list[Test]] = {}
                for column, ours, theirs in zip(columns, self.tests, earlier.tests, strict=True):
                    fields.setdefault((column.name, column.wanted), []).extend(
                        [ours[row], theirs[other]]
                    )
                if all(overlap(tests, wanted) for (_, wanted), tests in fields.items()):
                    return row, other
        return None


def _index(tests: Sequence[tuple[Test, int]], column: Column) -> ColumnIndex:
    try:
        return ColumnIndex(tests, column.wanted)
    except TypeError:
        ranged = [each for each in tests if each[0].intervals]
        for each in ranged:
            try:
                ColumnIndex([ranged[0], each], column.wanted)
            except TypeError:
                break
        message = "its values cannot be compared with the others of the column."
        raise Mistake(first_of(each[1]), column, message) from None


def joined(blocks: Sequence[Block]) -> list[Lookup]:
    """The same rows in as few lookups as may be. Short blocks serve only to be used again."""
    runs: list[list[Block]] = []
    for block in blocks:
        if not runs or sum(len(each.results) for each in (*runs[-1], block)) > 2 * _LONGEST:
            runs.append([])
        runs[-1].append(block)
    return [lookup for run in runs for lookup in (_one_lookup(run) if run[1:] else run)]


def _one_lookup(blocks: Sequence[Block]) -> Sequence[Lookup]:
    indexes = []
    for place, column in enumerate(each for each in blocks[0].parsed.columns if each.is_test):
        tests = enumerate(test for block in blocks for test in block.tests[place])
        try:
            indexes.append(ColumnIndex(((test, 1 << row) for row, test in tests), column.wanted))
        except TypeError:
            return blocks
    return [Lookup(indexes, [results for block in blocks for results in block.results])]


_parsed: WeakValueDictionary[Hashable, Parsed] = WeakValueDictionary()


def parsed_blocks(grid: Grid, columns: Sequence[Column]) -> list[Parsed]:
    rows, found, start = grid.rows, [], 0
    keys = rows if grid.is_text else [tuple(map(Constant, row)) for row in rows]
    length = min(_LONGEST, max(_SHORTEST, 1 << (len(rows) // _BLOCKS).bit_length()))
    # A block ends at a row whose hash is round, so an edit moves no ends but its own.
    ends = [n for n, code in enumerate(map(hash, keys), 1) if not code % (length // 2)]
    while start < len(rows):
        stop = next((end for end in ends if end >= start + length // 2), len(rows))
        stop = min(stop, start + 2 * length)
        key = (tuple(columns), grid.trusts_points, tuple(keys[start:stop]))
        try:
            found.append(
                _parsed.get(key) or _parsed.setdefault(key, Parsed(rows[start:stop], columns, grid))
            )
        except Mistake as mistake:
            mistake.row += start
            raise
        start = stop
    return found


def converted(parsed: Parsed, conventions: tuple[Conventions, ...]) -> Block:
    return parsed.blocks.get(conventions) or parsed.blocks.setdefault(
        conventions, Block(parsed, conventions)
    )
