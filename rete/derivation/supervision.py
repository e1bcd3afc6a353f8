"""The assumptions that make a reader think again about demand and building in full.

Readers check their assumptions before each pull, so these are compiled. They only notice that the
time has come. The decisions are in `choice`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any

import cython

from rete.derivation.stratum import Stratum
from rete.network.nodes import Memory, Network, Node, upstream
from rete.planning.assumptions import Assumption
from yieldindex.storage.budget import OverBudget
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import NEVER, Long, Size


class OnDemand(Assumption):
    """The assumption that a stratum should go on deriving on demand. To check it is to pull it.

    `review` is called whenever the stratum's work has grown by a quarter, even in the midst of a
    refresh, and whenever some class has been built. It returns False if the readers are to be
    planned again.
    """

    def __init__(self, stratum: Stratum, review: Callable[[], bool]) -> None:
        Assumption.__init__(self, Memory(stratum, stratum.table), review)
        self.stratum = stratum
        self.builds: Long = stratum.network.builds
        self.next_review: Long = stratum.network.thresholds.first_review

    def holds(self) -> cython.bint:
        stratum: Stratum = self.stratum
        while not stratum.retired:
            if stratum.stratum is None:  # One that is inside another is refreshed by that.
                stratum.pause_at = self.next_review
                try:
                    stratum.pull()
                finally:
                    stratum.pause_at = NEVER
            if stratum.work <= self.next_review and self.builds == stratum.network.builds:
                return True
            if stratum.work > self.next_review:
                self.next_review = stratum.work + stratum.work // 4
            if not self.recheck():  # type: ignore[misc]
                return False
            self.builds = stratum.network.builds
            if stratum.is_paused:
                stratum.checked = -1
        return False


class ByChoice(Assumption):
    """The assumption that a class is best read in full, though its reader could ask for less.

    It fails if the class's `inputs` double at a stroke, or if they have grown fourfold and
    `recheck` finds the class too large for them. It pulls nothing. The class is then thrown away.
    """

    def __init__(
        self, whole: Memory, inputs: Sequence[Table], recheck: Callable[[int], bool]
    ) -> None:
        Assumption.__init__(self, whole, recheck)  # type: ignore[arg-type]
        self.inputs = list(inputs)
        self.slack: Size = whole.node.network.thresholds.growth_slack
        self.last: Size = self._input_rows()
        self.limit = 4 * self.last + self.slack

    def _input_rows(self) -> Size:
        rows: Size = 0
        table: Table
        for table in self.inputs:
            rows += table.live
        return rows

    def holds(self) -> cython.bint:
        rows: Size = self._input_rows()
        is_sudden: cython.bint = rows > 2 * self.last + self.slack
        self.last = max(self.last, rows)
        if not is_sudden and rows <= self.limit:
            return True
        self.limit = 4 * rows + self.slack
        recheck: Any = self.recheck
        if is_sudden or not recheck(rows):
            self.node.retire()
        return not self.node.retired


class BelowCeiling(Assumption):
    """Another assumption, which also fails if to check it would double the engine's memory."""

    def __init__(self, inner: Assumption) -> None:
        Assumption.__init__(self, inner.memory)
        self.inner, self.owner = inner, inner.owner
        self.floor: Long = inner.node.network.thresholds.trial_bytes

    def holds(self) -> cython.bint:
        network: Network = self.node.network
        former: Long = network.byte_ceiling
        network.byte_ceiling = min(former, 2 * network.budget.account.used + self.floor)
        try:
            return self.inner.holds()
        except OverBudget:
            if not network.has_abandoned():
                raise
            return False
        finally:
            network.byte_ceiling = former


def assumptions_of(strata: Iterable[Stratum], own: Sequence[Assumption] = ()) -> list[Assumption]:
    """The assumptions of some strata, lowest stratum first, and then their reader's `own`.

    Checking an assumption pulls its memory. In this order, a lower stratum's outdated plan is found
    before that plan is run. Whatever is built in full only by choice is pulled below a ceiling.
    """
    ordered = sorted(strata, key=attrgetter("rank"))
    found = [*[assumption for stratum in ordered for assumption in stratum.assumptions], *own]
    choices = {each.memory.node: each for each in found[::-1] if isinstance(each, ByChoice)}
    chosen: set[Node] = set()
    for whole in choices:
        chosen.update(list(upstream(whole, chosen.__contains__)))
    checks: list[Assumption] = list(choices.values())
    for each in found:
        if isinstance(each, ByChoice):
            checks += [BelowCeiling(_Pull(each.memory))] * (choices[each.memory.node] is each)
        else:
            is_chosen = each.memory.node in chosen and each.memory.node.key is not None
            checks.append(BelowCeiling(each) if is_chosen else each)
    return checks


class _Pull(Assumption):
    def holds(self) -> cython.bint:
        self.node.pull()
        return True
