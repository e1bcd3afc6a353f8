"""The shard's side of derivation across shards. `forwarding` has the driver's side.

A fact that may belong on another shard is derived into an outbox table. Its row is sent to the
shard of its address and inserted into an inbox there, from which the fact itself is derived.

The difficulty is a cycle of facts on several shards that support each other. DRed handles cycles
within one engine: it overdeletes whatever may rest on a lost fact, and then rederives what still
has a proof. We add a clause that never matches, but makes each inbox depend on its outbox. A cycle
through other shards is then a cycle in the shard's own engine too. A row that the engine
overdeletes is withdrawn even if it is rederived, and is sent again only when no shard loses more. A
row that is spared has a proof from older rows, and all that comes back through a shard is younger.

Invariant: after `catch_up`, each live row of an outbox table is either sent or waiting.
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
from yieldindex.storage.table import Cursor, Reader, Table

Row = tuple[Any, ...]


class _Never(Internal):
    """A class with no facts, so that a clause with a pattern on it never matches."""

    pass


def route_clauses(route: Route) -> list[Clause]:
    """The clause that derives the head from its inbox, and the one that never matches."""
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
    """Follows one outbox table, and records which of its rows have been sent."""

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
            # The table was built afresh, so any row may have been overdeleted on the way.
            gone = [*self._sent, *self.waiting]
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
        """Return the waiting rows, and count them as sent."""
        rows, self.waiting = self.waiting, {}
        self._sent.update(rows)
        return list(rows)

    def by_shard(self, rows: Iterable[Row]) -> list[list[Row]]:
        """The rows for each shard. Every shard gets all the rows of a class with no address."""
        address, schema = address_of(self.route.head), schema_of(self.route.head)
        if address is None:
            return [list(rows)] * self._shards
        place = schema.columns.index(address)
        sorted_rows: list[list[Row]] = [[] for _ in range(self._shards)]
        for row in rows:
            try:
                sorted_rows[shard_of(row[place], self._shards)].append(row)
            except FactError:
                home_of(
                    schema.build(row), self._shards
                )  # This raises an error that names the fact.
                raise
        return sorted_rows


def _row(table: Table, row: int) -> Row:
    """A row's values. Every NaN becomes the same object, so that a dict can find the row again."""
    return tuple([value if value == value else math.nan for value in table.values(row)[:-1]])
