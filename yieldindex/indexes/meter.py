"""Counts the work of joins, in the Yield paper's two measures.

An *index access* is one search of a hash table for a key. A *tuple access* is one stored row that
is fetched through an index. The paper has no measure for the rows that are read in other ways, as
from a log or by a scan, so we count those apart. `Engine.stats` adds them to the tuple accesses.
"""

from __future__ import annotations

import cython

from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.budget import OverBudget

if not cython.compiled:
    from yieldindex.native import NEVER, Long, Status


class Meter:
    """Counters that one thread writes, so each worker of a parallel join has its own meter.

    Every join and index is given a meter, so it also carries the `workers` that they may use, and
    tells a step whether it may call Python.
    """

    def __init__(self, workers: WorkerPool) -> None:
        self.workers = workers
        self.index_accesses: Long = 0
        self.tuple_accesses: Long = 0
        self.rows_read: Long = 0
        self.next_check: Long = 0  # The count of tuple accesses at which `check` is due.
        self.deadline: Long = NEVER  # The count at which a join gives up, as if out of memory.
        # While other workers are running, a step must leave Python and the dictionary alone. One
        # that cannot do without them sets `needs_python`, and its rows are joined again later.
        self.is_among_workers: cython.bint = False
        self.needs_python: cython.bint = False

    def move_to(self, total: Meter) -> Long:
        """Add the counts to another meter and start again from zero. Return their sum."""
        work: Long = self.index_accesses + self.tuple_accesses
        total.index_accesses += self.index_accesses
        total.tuple_accesses += self.tuple_accesses
        total.rows_read += self.rows_read
        self.index_accesses = self.tuple_accesses = self.rows_read = self.next_check = 0
        return work

    def work(self) -> Long:
        """The rows that have been read in any way."""
        return self.tuple_accesses + self.rows_read

    def check(self) -> Status:
        """Raise if Ctrl-C has been pressed, another worker has failed, or the deadline is past."""
        if self.tuple_accesses > self.deadline:
            with cython.gil:
                raise OverBudget
        self.next_check = self.tuple_accesses + (1 << 18)
        return self.workers.check()
