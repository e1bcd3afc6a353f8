"""Tells when a rule has done enough work for a new plan to be worth making."""

from __future__ import annotations

import cython

from yieldindex.indexes.data_index import Meter

if not cython.compiled:
    from yieldindex.native import Long


class Review:
    """Work is counted in rows and never in time, so the same calls always give the same plans."""

    def __init__(self, meter: Meter) -> None:
        self.meter = meter
        self.has_choices: cython.bint = False  # of the join order
        self.is_provisional: cython.bint = False  # planned without a look at the data
        self.is_wasteful: cython.bint = False  # most of its matches have not fired
        self.queued: Long = 0
        self.work: Long = -1  # not counting the first look, which builds everything
        self.heaviest: Long = 0  # of one look
        self.budget: Long = 4 * meter.workers.batch
        self.started: Long = 0

    def begin(self) -> None:
        self.started = self.meter.tuple_accesses

    def end(self) -> None:
        if self.work < 0:
            self.work = self.queued = 0
        else:
            self.work += self.meter.tuple_accesses - self.started
            self.heaviest = max(self.heaviest, self.meter.tuple_accesses - self.started)

    def is_due(self, firings: Long) -> cython.bint:
        if not self.is_wasteful and self.queued > 4 * firings + self.meter.workers.batch // 4:
            self.is_wasteful = True
            return True
        if self.has_choices and self.work > self.budget:
            self.budget = 2 * self.work
            return True
        return self.is_provisional

    def allowance(self) -> cython.double:
        return min(2 * self.work, 64 * self.heaviest)
