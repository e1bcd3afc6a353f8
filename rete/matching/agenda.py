"""The agenda: which rule to look at or fire next.

The agenda is a heap of rules, and each rule has its own heap of matches (`Activations`). A change
to the facts computes no matches. It only makes the rules that watch those facts *dirty*. When a
dirty rule comes first, the run loop *looks* at it, which pulls its nodes and queues its new
matches. When a clean rule comes first, the run loop fires it. So a rule does no matching while a
rule of higher salience has something to fire.

Each group of rules has a heap of its own, and a run takes from just one of them.

Invariant: once `wake_touched` has run, the heaps have every watcher that is dirty, has a pending
match, or has an ended match to pass to `on_unmatch`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cython

from rete.errors import ConditionError
from rete.matching.activations import Activations
from rete.network.alpha import RoutedMemory, origins_of_change
from rete.network.nodes import Network, Node
from yieldindex.storage.table import Reader

if not cython.compiled:
    from yieldindex.native import Long, Longs, Size, Status, pop_item, push_item


class Watcher(Reader):
    """Something that the agenda schedules: a `Production` or a `Relay`.

    Attributes:
        seniority: Watchers are numbered as they are defined, and the lower number wins a tie.
        is_dirty: The watcher needs a look, usually because a watched node has changed.
        has_endings: Some fired matches have ended, and `on_unmatch` is yet to be called for them.
        place: The watcher's index in `heap`, which is the heap of its `group`, or -1.
        nanoseconds: The time spent on its looks and firings.
        visits: How many looks and firings it has had.
        pending: Its matches that are ready to fire.
    """

    def __init__(self, agenda: Agenda, salience: float, group: Any, seniority: Long) -> None:
        self.agenda = agenda
        self.group = group
        self.heap: list[Watcher] = agenda.heap_of(group)
        self.salience = salience
        self.seniority = seniority
        self.is_dirty: cython.bint = False
        self.has_endings: cython.bint = False
        self.place: Size = -1
        self.nanoseconds: Long = 0
        self.visits: Long = 0
        self.pending = Activations(0, False)
        self.watched: list[Node] = []

    def look(self) -> list[ConditionError] | None:
        """Catch up with the network, and return any new errors of conditions."""
        raise NotImplementedError

    def precedes(self, other: Watcher) -> cython.bint:
        """True if this watcher comes before `other` on the agenda.

        Higher salience comes first. Within a salience, dirty watchers come first, since any of them
        may turn out to have the best match. Those with endings come next, and then the rest in the
        order of their first matches.
        """
        if self.salience != other.salience:
            return self.salience > other.salience
        if self.is_dirty != other.is_dirty:
            return self.is_dirty
        if not self.is_dirty and self.has_endings != other.has_endings:
            return self.has_endings
        if not self.is_dirty and not self.has_endings:
            mine: Longs = self.pending.record(0)
            theirs: Longs = other.pending.record(0)
            index: Size
            for index in range(max(self.pending.depth, other.pending.depth)):
                left: Long = mine[index] if index < self.pending.depth else 0
                right: Long = theirs[index] if index < other.pending.depth else 0
                if left != right:
                    return left < right
        return self.seniority < other.seniority

    def watch(self, last: Node | None, others: Iterable[Node] = ()) -> None:
        """Watch `others`, and all that can change `last`, and nothing else.

        What lies behind a router is left to a `Relay`.
        """
        nodes = () if last is None else origins_of_change(last)
        former, self.watched = self.watched, list(dict.fromkeys([*nodes, *others]))
        for node in former:
            node.set_watching(self, False)
        for node in self.watched:
            node.set_watching(self, True)
            for router in node.routers if isinstance(node, RoutedMemory) else ():
                self.agenda.join_relay(router, self.group, self.salience)
        for node in former:
            for router in node.routers if isinstance(node, RoutedMemory) else ():
                self.agenda.leave_relay(router, self.group)


class Relay(Watcher):
    """Pulls a router when its input changes, on behalf of one group's rules behind it.

    Those rules watch only their routed memories, so a rule wakes only if the router changes its
    memory. The relay's salience is at least that of each such rule, so the routing is never late.
    `users` counts the watches on the router's memories.
    """

    def __init__(self, agenda: Agenda, salience: float, group: Any, router: Node) -> None:
        Watcher.__init__(self, agenda, salience, group, agenda.admit(1))
        self.router = router
        self.users: Size = 0
        self.rewirings: Long = 0
        self.watch_input()

    def watch_input(self) -> None:
        self.rewirings = self.agenda.network.rewirings
        self.watch(None if self.router.retired else self.router.inputs[0])

    def look(self) -> list[ConditionError] | None:
        if self.rewirings != self.agenda.network.rewirings:
            self.watch_input()
        if not self.router.retired:
            self.agenda.network.pull(self.router)
        return None


class Agenda:
    """For each group, a heap of the watchers that are dirty, or have matches or endings pending."""

    def __init__(self, network: Network, newest_first: cython.bint) -> None:
        self.network = network
        self.newest_first = newest_first
        self.heaps: dict[str | None, list[Watcher]] = {}
        self.relays: dict[tuple[Node, str | None], Relay] = {}
        self.admitted: Long = 0
        self.doubting: dict[Any, None] = {}  # The rules with a match in doubt, if it is strict.

    def reset(self) -> None:
        """Forget every watcher after a reset of the network. Each rule then wakes itself again."""
        for heap in self.heaps.values():
            heap.clear()
        self.relays.clear()

    def admit(self, count: Long) -> int:
        """Reserve the seniorities of some new watchers, and return the first."""
        self.admitted += count
        return self.admitted - count + 1

    def heap_of(self, group: Any) -> list[Watcher]:
        if group not in self.heaps:
            self.heaps[group] = []
        return self.heaps[group]

    def join_relay(self, router: Node, group: Any, salience: float) -> None:
        """Count one more user of a router's relay, which is made if there is none."""
        if (router, group) not in self.relays:
            self.relays[router, group] = Relay(self, salience, group, router)
        relay: Relay = self.relays[router, group]
        relay.users += 1
        if salience > relay.salience:
            relay.salience = salience
            relay.watch_input()  # This raises the salience of the relays before it.
        # The salience may have risen, so take the relay out of the heap and put it back.
        self.drop(relay)
        relay.is_dirty = False
        self.wake(relay)

    def leave_relay(self, router: Node, group: Any) -> None:
        relay: Relay = self.relays[router, group]
        relay.users -= 1
        if not relay.users:
            del self.relays[router, group]
            relay.watch(None)
            self.drop(relay)

    def wake(self, watcher: Watcher) -> Status:
        """Mark a watcher as dirty, and move it to its place in the heap."""
        if not watcher.is_dirty:
            watcher.is_dirty = True
            if watcher.place < 0:
                watcher.place = len(watcher.heap)
                push_item(watcher.heap, watcher)
            self._sift(watcher)
        return 0

    def wake_touched(self) -> Status:
        """Wake the watchers of every node that has been touched since the last call."""
        node: Node
        while self.network.touched:
            node = pop_item(self.network.touched)
            node.is_touched = False
            if node.only_watcher is not None:
                self.wake(node.only_watcher)
                continue
            for watcher in node.watchers:
                self.wake(watcher)
        return 0

    def first(self, heap: Any) -> Watcher | None:
        self.wake_touched()
        return heap[0] if heap else None

    def settle(self, watcher: Watcher) -> Status:
        """Put a watcher that has just been looked at, or has fired, in its new place."""
        watcher.is_dirty = False
        return (
            self._sift(watcher)
            if watcher.pending.size or watcher.has_endings
            else self.drop(watcher)
        )

    def drop(self, watcher: Watcher) -> Status:
        """Take a watcher out of the heap, if it is there."""
        if watcher.place >= 0:
            last: Watcher = pop_item(watcher.heap)
            if last is not watcher:
                last.place = watcher.place
                self._sift(last)
            watcher.place = -1
        return 0

    def _sift(self, watcher: Watcher) -> Status:
        """Move a watcher up or down from its `place` until the heap is in order."""
        place: Size = watcher.place
        heap = watcher.heap
        other: Watcher
        while place:
            other = heap[(place - 1) >> 1]
            if not watcher.precedes(other):
                break
            heap[place] = other
            other.place, place = place, other.place
        while 2 * place + 1 < len(heap):
            other = heap[2 * place + 1]
            if 2 * place + 2 < len(heap):
                sibling: Watcher = heap[2 * place + 2]
                if sibling.precedes(other):
                    other = sibling
            if not other.precedes(watcher):
                break
            heap[place] = other
            other.place, place = place, other.place
        heap[place] = watcher
        watcher.place = place
        return 0
