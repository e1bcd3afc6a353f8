"""A decision table that has been read: finds the rows for a fact, and puts them into words."""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, islice
from typing import Any

from rete.data.column_index import ANYTHING
from rete.data.grids import Grid
from rete.errors import show, show_bindings
from rete.tables.blocks import Block, Lookup, each_of, first_of, joined
from rete.tables.columns import Column

RESULTS = "'results"  # The variable that has the results of a row.
_MOST_ROWS = 5  # That `why_not` tells of.


def variable_for(field: str) -> str:
    """The variable that has a field of `when`. It is the field's name, if that is free."""
    return f"{field}_" if field in ("engine", "_") else field


def row_name(grid: Grid, row: int) -> str:
    """A row as its author would look for it: by its line in a file, or else by its index."""
    place = grid.locate(row, 0)
    return f"row {place.line if place and place.line else row}"


class DecisionTable:
    """Call it with a value for each test. It gives the results of the first row that they fit.

    That is a tuple, or None if no row fits. With `gives_all`, it is a tuple of such tuples.
    """

    def __init__(
        self, grid: Grid, columns: Sequence[Column], blocks: Sequence[Block], gives_all: bool
    ) -> None:
        self._grid, self._blocks, self._gives_all = grid, tuple(blocks), gives_all
        self._tests = [column for column in columns if column.is_test]
        self._results = [column.name for column in columns if not column.is_test]
        self._starts = [0, *accumulate(len(block.results) for block in blocks)]
        self._lookups: Sequence[Lookup] = blocks
        self._calls = 0
        place = grid.place
        self.__name__ = os.path.basename(place.file) if place else "the decision table"
        if place and place.sheet is not None:
            self.__name__ += f", sheet {place.sheet!r}"

    def __call__(self, *values: object) -> Any:
        self._calls += 1
        if self._calls == len(self._grid.rows) // 4:  # By now, joining would have paid for itself.
            self._lookups = joined(self._blocks)
        if self._gives_all:
            found = (b.results[row] for b in self._lookups for row in each_of(b.fitting(values)))
            return tuple(found)
        for block in self._lookups:
            if rows := block.fitting(values):
                return block.results[first_of(rows)]
        return None

    def __eq__(self, other: object) -> bool:
        """An unchanged table equals its earlier self, so reloading it derives nothing again."""
        if not isinstance(other, DecisionTable) or self._blocks != other._blocks:
            return False
        last = [
            [each._title(len(each._grid.rows) - 1)] * bool(self._blocks) for each in (self, other)
        ]
        return self._gives_all == other._gives_all and last[0] == last[1]

    def __hash__(self) -> int:
        return hash(self._blocks)

    # Explanations. `known` has the variables of the derivation's pattern.

    def _title(self, row: int) -> str:
        return f"{self.__name__}, {row_name(self._grid, row)}"

    def _values(self, known: Mapping[str, object]) -> list[object]:
        return [known[variable_for(column.name)] for column in self._tests]

    def _block_of(self, row: int) -> tuple[Block, int]:
        place = bisect_right(self._starts, row) - 1
        return self._blocks[place], row - self._starts[place]

    def _applying(self, known: Mapping[str, object]) -> Iterator[int]:
        values = self._values(known)
        rows = (
            start + row
            for start, block in zip(self._starts, self._blocks, strict=False)
            for row in each_of(block.fitting(values))
        )
        return islice(rows, None if self._gives_all else 1)

    def _gives(self, row: int) -> dict[str, object]:
        block, own = self._block_of(row)
        return dict(zip(self._results, block.results[own], strict=True))

    def _verdicts(self, row: int, known: Mapping[str, object]) -> Iterator[tuple[bool, str]]:
        """For each test of a row, whether it is passed, and a phrase that says so."""
        block, own = self._block_of(row)
        values = self._values(known)
        for column, index, tests, value in zip(
            self._tests, block.indexes, block.tests, values, strict=True
        ):
            if tests[own] != ANYTHING:
                is_passed = bool(index.rows(value) >> own & 1)
                cell = " ".join(str(self._grid.rows[row][column.place]).split())
                verb = "fits" if is_passed else "does not fit"
                yield is_passed, f"{column.name}={show(value)} {verb} {cell}"

    def proof(self, known: Mapping[str, Any]) -> tuple[str, list[str]]:
        """The title of the row that has given a match its results, and the tests that it passed."""
        row = next(
            r for r in self._applying(known) if (*self._gives(r).values(),) == known[RESULTS]
        )
        return self._title(row), [text for _, text in self._verdicts(row, known)]

    def obstacles(self, known: Mapping[str, object], wanted: Mapping[str, object]) -> list[str]:
        """Why no row gives the `wanted` fields for a fact: what applies, and what comes nearest."""
        try:
            applying = list(self._applying(known))
            misses = {
                row: [text for is_passed, text in self._verdicts(row, known) if not is_passed]
                for row in range(len(self._grid.rows))
                if all(wanted.get(name, value) == value for name, value in self._gives(row).items())
            }
        except TypeError as error:
            return [f"looking it up raises {error!r}"]
        told = [
            f"{row_name(self._grid, row)} applies, and gives {show_bindings(self._gives(row))}"
            for row in applying[:_MOST_ROWS]
        ] or ["no row fits"]
        for row in sorted(misses.keys() - {*applying}, key=lambda r: (len(misses[r]), r))[
            :_MOST_ROWS
        ]:
            reason = ", and ".join(misses[row]) or "it fits, but is not the first that does"
            told.append(f"{row_name(self._grid, row)}: {reason}")
        return told if misses else [*told, "no row gives those results"]
