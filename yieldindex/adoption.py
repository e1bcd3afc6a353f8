"""Builds the hash of many new rows at once."""

from __future__ import annotations

import cython

from yieldindex.crew import Crew, Job
from yieldindex.table import Table
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import Size, Status


class _Pointing(Job):
    def __init__(self, table: Table, start: Size, stretch: Size) -> None:
        Job.__init__(self, (table.size - start + stretch - 1) // stretch)
        self.table = table
        self.start = start
        self.stretch = stretch
        self.filled = Vector()
        self.filled.pad(self.tasks, 0)
        self.is_shared: cython.bint = False

    def enlist(self, workers: Size) -> Status:
        self.is_shared = workers > 1
        return 0

    def is_small(self) -> cython.bint:
        return self.tasks <= 2

    def perform(self, worker: Size, task: Size) -> Status:
        start: Size = self.start + task * self.stretch
        stop: Size = min(self.table.size, start + self.stretch)
        self.filled.data[task] = self.table.point(start, stop, self.is_shared)
        return 0


def adopt(table: Table, start: Size, crew: Crew) -> Status:
    """Take in the rows from `start` on, which are stored and counted, and whose keys are new."""
    added: Size = table.size - start
    table.live += added
    if table.is_crowded(table.filled + added, table.size):
        table.forget(table.filled + added)
        start = 0
    return _point(table, start, crew)


def finish_hash(table: Table, crew: Crew) -> Status:
    """Threads that search a table need it hashed beforehand."""
    if table.is_unhashed:
        table.forget(table.size)
        _point(table, 0, crew)
    return 0


def _point(table: Table, start: Size, crew: Crew) -> Status:
    job: _Pointing = _Pointing(table, start, 4 * crew.batch)
    crew.run(job)
    task: Size
    for task in range(job.tasks):
        table.filled += job.filled.data[task]
    return 0
