"""Keeps the rules and clauses of a rule set out of an engine until facts reach them.

A *dormant* unit is defined, but has neither a production nor a place in the catalog. It cannot
match, as one of its `prerequisites` has yet to see a fact. After each change to such a class, the
new facts are looked up in the rule set's index. A unit whose last prerequisite is met is installed,
as if a user had added it at that moment, and never sleeps again.

The lookups cost more than the network would, so they go on only while that is less than planning
the units. A class whose facts can be derived, or be of a subclass, meets its prerequisites at once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from rete.definitions.prerequisites import PatternBlock, Prerequisites, Unit
from rete.derivation.catalog import Catalog
from rete.language.clauses import Clause
from yieldindex.storage.table import Cursor, Reader

_FACTS_PER_PATTERN = 20  # How many facts are looked up for each pattern that is still waiting.


class Dormitory:
    """The dormant units of one engine. `install` gets those that wake, each with its ticket.

    Attributes:
        tickets: For each dormant unit, the name of its definition and its seniority.
    """

    def __init__(
        self, catalog: Catalog, install: Callable[[dict[Unit, tuple[str, int]]], object]
    ) -> None:
        self.catalog = catalog
        self._install = install
        self.tickets: dict[Unit, tuple[str, int]] = {}
        self.classes: dict[type, None] = {}

    def admit(self, prerequisites: Prerequisites, tickets: dict[Unit, tuple[str, int]]) -> None:
        self.tickets |= tickets
        self.classes |= prerequisites.classes
        unmet = dict(prerequisites.counts)
        for block in prerequisites.blocks:
            _Doorway(self, block, unmet).review()

    def wake(self, units: Iterable[Unit]) -> None:
        if woken := {unit: self.tickets.pop(unit) for unit in units if unit in self.tickets}:
            self._install(woken)

    def wake_all(self) -> None:
        self.wake(list(self.tickets))

    def clauses(self) -> list[Clause]:
        return [unit for unit in self.tickets if isinstance(unit, Clause)]


class _Doorway:
    """Watches one class for the patterns of a block. `unmet` counts each unit's prerequisites."""

    def __init__(self, dormitory: Dormitory, block: PatternBlock, unmet: dict[Unit, int]) -> None:
        self._dormitory, self._block, self._unmet = dormitory, block, unmet
        self._waiting = (1 << len(block.units)) - 1
        self._cursor: Cursor | None = None
        self._looked_up = 0
        dormitory.catalog.awaited.setdefault(block.cls, {})[self.review] = None

    def review(self) -> None:
        if not self._waiting:
            return
        catalog, cls = self._dormitory.catalog, self._block.cls
        met = self._waiting & self._passed()
        self._waiting ^= met
        if not self._waiting:
            catalog.awaited.get(cls, {}).pop(self.review, None)
            if self._cursor is not None:
                self._cursor.detach()
        elif cls in catalog.relations:
            catalog.relations[cls].on_next_change[self.review] = None
        reached = []
        while met:
            unit = self._block.units[(met & -met).bit_length() - 1]
            met &= met - 1
            self._unmet[unit] -= 1
            reached += [unit] * (not self._unmet[unit])
        self._dormitory.wake(reached)

    def _passed(self) -> int:
        """The patterns that the class's new facts may match."""
        catalog, cls = self._dormitory.catalog, self._block.cls
        if cls in catalog.dependencies.clauses or len(catalog.under(cls)) > 1:
            return -1
        if cls not in catalog.relations:
            return 0
        table = catalog.relations[cls].table
        allowance = _FACTS_PER_PATTERN * self._waiting.bit_count()
        if max(self._looked_up, table.live) > allowance or not self._dormitory.tickets:
            return -1
        self._cursor = self._cursor or Cursor(table, Reader())
        if self._cursor.lost:
            self._cursor.restart()
        passed = 0
        for row in self._cursor.take_changes()[1]:
            passed |= self._block.passed_by(table.values(row))
            self._looked_up += 1
        return passed
