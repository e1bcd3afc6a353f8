"""Keeps a journal's entries for one rule in step with what the rule remembers.

A `Refraction` keeps its fired matches in tables, and a cursor on each gives the rows that have come
and gone. A `Tracker` notes its changed records itself. So the cost follows the change, except that
a new plan has new tables, whose matches are all written again.

Invariant: `catch_up` can be cut short at any point, and called again.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

import cython

from rete.language.fingerprints import fingerprint
from rete.matching.match_layout import MatchLayout
from rete.matching.production import Production
from rete.matching.tracker import ENDED, FIRED, WAITING, TrackedMatch, Tracker
from rete.network.time_tags import FactRef
from rete.snapshots.entries import ENDING, FACT, KINDS, MATCH, RULE, to_text
from rete.snapshots.values import Unsavable, ValueWriter
from yieldindex.storage.table import Cursor, Reader, Table

if not cython.compiled:
    from yieldindex.native import Size, Status


class RuleFollower(Reader):
    """Puts its changes into `staged`, with keys that it numbers from `serials`.

    Attributes:
        _tables: For each table of fired matches, a cursor and the entry's key for each row's.
        _records: The key of each record of the tracker that has an entry.
        _endings: The tracker's endings that have entries, each with its key.
    """

    def __init__(
        self,
        production: Production,
        staged: dict[int, str | None],
        serials: Iterator[int],
        writer: ValueWriter,
    ) -> None:
        self.production = production
        self._staged, self._serials, self._writer = staged, serials, writer
        self._number = next(serials)
        self._tables: dict[Table, tuple[Cursor, dict[tuple[int, ...], int]]] = {}
        self._tracker: Tracker | None = None
        self._records: dict[TrackedMatch, int] = {}
        self._endings: deque[tuple[dict[str, Any], int]] = deque()
        self._is_behind = False
        rule = [production.name, fingerprint(production.rule._analysis.conditions)]
        staged[self._number * KINDS + RULE] = to_text(rule)

    def tolerates(self, lag: Size) -> cython.bint:
        return True

    def catch_up(self) -> None:
        production: Production = self.production
        if self._is_behind or production.tracker is not self._tracker:
            self.clear()
            if production.tracker is not None:
                production.tracker.changed = dict.fromkeys(production.tracker.records())
            self._tracker = production.tracker
        self._is_behind, refusal = True, None
        if self._tracker is None:
            tables = production.refraction.tables()
            for table, layout in tables:
                self._follow_table(table, layout)
            if len(self._tables) > len(tables):
                for table in self._tables.keys() - dict(tables).keys():
                    self._drop_table(table)
        else:
            refusal = self._follow_records(self._tracker.changed or {})
            self._follow_endings(self._tracker.endings)
        self._is_behind = False
        if refusal is not None:
            raise refusal

    def clear(self) -> None:
        """Remove the entries of all the rule's matches."""
        for table in list(self._tables):
            self._drop_table(table)
        self._staged.update(
            dict.fromkeys([*self._records.values(), *[k for _, k in self._endings]])
        )
        self._records.clear()
        self._endings.clear()
        if self._tracker is not None:
            self._tracker.changed = None

    def remove(self) -> None:
        self.clear()
        self._staged[self._number * KINDS + RULE] = None

    def _drop_table(self, table: Table) -> None:
        cursor, keys = self._tables[table]
        self._staged.update(dict.fromkeys(keys.values()))
        cursor.detach()
        del self._tables[table]

    def _follow_table(self, table: Table, layout: MatchLayout) -> Status:
        if table in self._tables and self._tables[table][0].lost:
            self._drop_table(table)
        if table not in self._tables:
            self._tables[table] = Cursor(table, self), {}
            self._tables[table][0].restart()
        cursor: Cursor
        cursor, keys = self._tables[table]
        if not cursor.pending():
            return 0
        gone, new = cursor.take_changes()
        for name in map(table.key_of, gone) if keys else ():
            if name in keys:
                self._staged[keys[name]] = None
                del keys[name]
        for row in new:
            if not self._has_lost_a_fact(table, layout, row):
                key = keys[table.key_of(row)] = next(self._serials) * KINDS + MATCH
                match = self._spelled(layout.bindings(table, row), layout.identity(table, row)[1])
                self._staged[key] = to_text(match)
        return 0

    def _has_lost_a_fact(self, table: Table, layout: MatchLayout, row: int) -> bool:
        """A callback often retracts what it has matched. That match is over, and needs no entry."""
        has_either = any([cls is None for cls, _, _ in layout.fact_cells])
        if has_either or self.production.refraction.reads_derived:  # It may go on without the fact.
            return False
        times = layout.times_of(table, row, self.production.mentions)
        return None in [self._staged.get(time * KINDS + FACT, "") for time in times]

    def _follow_records(self, changed: dict[TrackedMatch, None]) -> Exception | None:
        """A waiting match that cannot be saved is left out, or it would stop every later write.

        Its error is returned, to be raised this once.
        """
        has_wait, refusal = self.production.rule._wait is not None, None
        for record in changed:
            if record.state == ENDED or not (has_wait or record.state == FIRED):
                if record in self._records:
                    self._staged[self._records[record]] = None
                    del self._records[record]
                continue
            try:
                match = self._spelled(record.bindings, record.identity[1])
            except (Unsavable, RecursionError) as error:
                if record.state == FIRED:
                    raise
                refusal = error if record.state == WAITING else refusal
                continue
            if record.state != FIRED:
                match.append(self._writer.value(record.due) if record.state == WAITING else None)
            key = self._records.setdefault(record, next(self._serials) * KINDS + MATCH)
            self._staged[key] = to_text(match)
        changed.clear()
        return refusal

    def _follow_endings(self, endings: deque[dict[str, Any]]) -> None:
        """Endings nearly always leave from the front, and come at the back."""
        written = self._endings
        while written and not (
            len(written) <= len(endings)
            and written[0][0] is endings[0]
            and written[-1][0] is endings[len(written) - 1]
        ):
            self._staged[written[0][1]] = None
            written.popleft()
        for place in range(len(written), len(endings)):
            written.append((endings[place], next(self._serials) * KINDS + ENDING))
            self._staged[written[-1][1]] = to_text([self._number, self._values(endings[place])])

    def _values(self, bindings: dict[str, Any]) -> dict[str, Any]:
        return {name: self._writer.value(value) for name, value in bindings.items()}

    def _spelled(self, bindings: dict[str, Any], slots: Iterable[Any]) -> list[Any]:
        return [self._number, self._values(bindings), list(map(self._slot, slots))]

    def _slot(self, slot: FactRef | frozenset[FactRef]) -> Any:
        if isinstance(slot, frozenset):
            return {"either": sorted(map(self._slot, slot), key=itemgetter(0, 2))}
        values = list(map(self._writer.value, slot.values))
        return [
            self._writer.number(slot.schema.cls),
            values,
            self.production.mentions.time_of(slot),
        ]
