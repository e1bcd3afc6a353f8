"""Sends derived facts to their addresses, and takes them back, by DRed across the shards.

A clause that never matches makes each inbox depend on its outbox. A cycle through other shards is
then a cycle in the shard's own engine too, which overdeletes whatever may rest on it. The rows that
it overdeletes are withdrawn even if it rederives them, and wait until no shard loses any more.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from rete.cluster.placement import address_of, home_of, shard_of
from rete.cluster.specs import Internal, Route
from rete.errors import FactError
from rete.language.analysis import analyse
from rete.language.clauses import Clause
from rete.language.schema import schema_of
from rete.language.terms import Term
from yieldindex.table import Cursor, Reader, Table

Row = tuple[Any, ...]


class _Never(Internal):
    pass


def route_clauses(route: Route) -> list[Clause]:
    values: list[Term] = [("var", name) for name in schema_of(route.outbox).columns]

    def pattern(cls: type, *terms: Term) -> Term:
        return ("pattern", cls, tuple(zip(schema_of(cls).columns, terms, strict=True)), None)

    arrived = pattern(route.inbox, ("var", "sender"), *values)
    never = [pattern(_Never), pattern(route.outbox, *values)]
    return [
        Clause(route.head, analyse([arrived], head=values)),
        Clause(route.inbox, analyse(never, head=[("const", -1), *values])),
    ]


class Outbox:
    """Each live row of its table is `sent` or `waiting`."""

    def __init__(self, route: Route, shards: int) -> None:
        self.route = route
        self._shards = shards
        self._cursor: Cursor | None = None
        self._sent: dict[Row, None] = {}
        self.waiting: dict[Row, None] = {}

    def close(self) -> None:
        if self._cursor is not None:
            self._cursor.detach()

    def catch_up(self, table: Table, may_lose: bool, is_recursive: bool) -> list[Row]:
        """Take in the table's changes, and return the rows to withdraw."""
        cursor, gone = self._cursor, []
        if cursor is None or cursor.table is not table or cursor.lost:
            self.close()
            cursor = self._cursor = Cursor(table, Reader())
            cursor.restart()
            gone = [*self._sent, *self.waiting]  # it was built afresh, so any may have been hit
        ended, begun = ([_row(table, row) for row in rows] for rows in cursor.take_changes())
        gone += ended
        live = dict.fromkeys(begun)
        withdrawn = []
        for row in gone:
            self.waiting.pop(row, None)
            if row in self._sent and (row not in live or (may_lose and is_recursive)):
                del self._sent[row]
                withdrawn.append(row)
        self.waiting.update((row, None) for row in live if row not in self._sent)
        return withdrawn

    def release(self) -> list[Row]:
        rows, self.waiting = self.waiting, {}
        self._sent.update(rows)
        return list(rows)

    def by_shard(self, rows: Iterable[Row]) -> list[list[Row]]:
        address, schema = address_of(self.route.head), schema_of(self.route.head)
        if address is None:
            return [list(rows)] * self._shards
        place = schema.columns.index(address)
        sorted_rows: list[list[Row]] = [[] for _ in range(self._shards)]
        for row in rows:
            try:
                sorted_rows[shard_of(row[place], self._shards)].append(row)
            except FactError:
                home_of(schema.build(row), self._shards)  # which names the fact
                raise
        return sorted_rows


def _row(table: Table, row: int) -> Row:
    return tuple([value if value == value else math.nan for value in table.values(row)[:-1]])
