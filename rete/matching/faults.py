"""Reports each failure of a condition once to each rule or query that it affects.

When a condition such as `V.total / V.n > 1` raises, the network does not stop. The row fails to
match, and goes with its exception into a table of *faults* beside the node. Nodes are shared, so
each rule or query has its own `FaultLog`, which reads those tables and turns new rows into
`ConditionError`s.

A fault is identified by its condition and the values of its variables, and not by its row. It is
therefore not reported again when a node is rebuilt or the plan changes. A fault that goes away and
later comes back is reported again, and so is one that was reported in an `assuming` block.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import cython

from rete.errors import ConditionError
from rete.language.terms import describe
from rete.matching.fault_reports import fault_error, fault_key
from rete.network.nodes import Network
from rete.planning.builder import FaultSite
from yieldindex.storage.table import Cursor, Reader

if not cython.compiled:
    from yieldindex.native import Long, Size


# How many reported faults a query remembers beyond those that its current given values meet.
_REMEMBERED = 1000


class FaultLog:
    """The faults that one rule or query can see, and which of them it has reported.

    Attributes:
        owner: The rule's name, or None for a query or a read of facts.
        sites: The tables of faults that the current plan can fill. `cursors` has a cursor on each,
            once there has been a fault.
        clean_at: The network's `fault_reports` when those tables were last seen to be empty.
        counts: How many live rows each fault has.
        reported: For each reported fault, the given values with which it was last met. The two
            plans of a `QueryTemplate` share this dict, through `twin`.
    """

    def __init__(self, owner: Any, twin: FaultLog | None = None) -> None:
        self.owner = owner
        self.sites: list[FaultSite] = []
        self.cursors: list[Cursor] = []
        self.network: Network = None  # type: ignore[assignment]
        self.clean_at: Long = -1
        self.counts: dict[Hashable, int] = {}
        self.reported: dict[Hashable, object] = {} if twin is None else twin.reported

    def watch(self, sites: Sequence[FaultSite]) -> None:
        """Read these sites from now on. What has been reported is still remembered."""
        for cursor in self.cursors:
            cursor.detach()
        self.sites = list(sites)
        self.cursors, self.clean_at = [], -1
        if sites:
            self.network = sites[0].memory.node.network
        self.counts = {}

    def news(self, given: Sequence[Sequence[Any]] | None) -> list[ConditionError] | None:
        """The faults that are new since the last call. `given` is a query's (names, values)."""
        if not self.reported:
            if not self.sites or self.clean_at == self.network.fault_reports:
                return None
            if self.network.fault_reports == 0 or not any(
                [s.memory.table.live for s in self.sites]
            ):
                self.clean_at = self.network.fault_reports
                return None
        if not self.cursors:
            self.cursors = [Cursor(site.memory.table, Reader()) for site in self.sites]
        return self._read_changes(dict(zip(*given, strict=True)) if given else {})

    def _read_changes(self, given: Mapping[str, object]) -> list[ConditionError]:
        # Names that begin with "?" stand for the constants that a `QueryTemplate` took out.
        constants = {name: value for name, value in given.items() if name[0] == "?"}
        # A query with other given values may not meet a fault that is still there. So after a
        # restart, a fault is forgotten only if it is missing for the same given values as before.
        question = tuple([value for value in given.values() if not callable(value)])
        cursor: Cursor
        doubtful: list[Hashable] = []  # These faults are forgotten below if they have no rows.
        if not self.counts or any([cursor.lost for cursor in self.cursors]):
            self.counts = {}
            doubtful = [key for key, asked in self.reported.items() if asked == question]
            for cursor in self.cursors:
                cursor.restart()
        errors: dict[Hashable, ConditionError] = {}
        row: Size
        for site, cursor in zip(self.sites, self.cursors, strict=True):
            if not cursor.pending():
                continue
            texts = [
                describe(term, constants) if term else "a pattern" for term in site.wording.written
            ]
            for row in range(cursor.collect_gone()):
                key = fault_key(site, cursor.gone.data[row], texts)
                self.counts[key] -= 1
                doubtful.append(key)
            for row in range(cursor.rows, cursor.table.size):
                if cursor.table.alive(row):
                    key = fault_key(site, row, texts)
                    self.counts[key] = self.counts.get(key, 0) + 1
                    if key in self.reported:
                        self.reported[key] = question
                    elif key not in errors:
                        errors[key] = fault_error(self.owner, site, row, texts)
            cursor.skip()
        changes: dict[Hashable, object] = dict.fromkeys(errors, question)
        if len(self.reported) > len(self.counts) + _REMEMBERED:
            doubtful += list(self.reported)[: _REMEMBERED // 2]
        for key in doubtful:
            if not self.counts.get(key):
                self.counts.pop(key, None)
                if key in self.reported:
                    changes[key] = None
        if changes:
            former = self.swap(changes)
            if self.network is not None and self.network.hypothesis is not None:
                self.network.hypothesis.note_reports(self, former)
        return list(errors.values())

    def swap(self, changes: Mapping[Hashable, object]) -> dict[Hashable, object]:
        """Change `reported`, where None stands for no entry. Return the changes that undo this."""
        former = {key: self.reported.pop(key, None) for key in changes}
        self.reported.update({key: each for key, each in changes.items() if each is not None})
        return former

    def read_again(self) -> None:
        """Have the next `news` look at every fault, and not just at the changes."""
        self.counts, self.clean_at = {}, -1
