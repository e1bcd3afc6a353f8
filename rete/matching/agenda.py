"""The agenda: which rule to look at or fire next."""

from __future__ import annotations

from collections.abc import Iterable

import cython

from rete.errors import ConditionError
from rete.matching.activations import Activations
from rete.network.alpha import AlphaMemory
from rete.network.class_node import ClassNode
from rete.network.nodes import Network, Node, upstream
from yieldindex.storage.table import Reader

if not cython.compiled:
    from yieldindex.native import Long, Longs, Size, Status, pop_item, push_item


class Watcher(Reader):
    """Something on the agenda. It is dirty from a change to what it watches until its next look."""

    def __init__(self, agenda: Agenda, salience: float) -> None:
        self.agenda = agenda
        self.salience = salience
        agenda.admitted += 1
        self.seniority: Long = agenda.admitted
        self.is_dirty: cython.bint = False
        self.has_endings: cython.bint = False  # of matches, which are to be told
        self.place: Size = -1
        self.nanoseconds: Long = 0
        self.turns: Long = 0  # looks and firings
        self.pending = Activations(0, False)
        self.watched: list[Node] = []

    def look(self) -> list[ConditionError] | None:
        raise NotImplementedError

    def precedes(self, other: Watcher) -> cython.bint:
        """Within one salience, all are looked at, and then all endings told, before any fires."""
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
        """From now on be woken by what feeds `last`, and by `others`, and by nothing else."""
        feeding = () if last is None else upstream(last, _is_alpha_memory)
        nodes = [node for node in feeding if isinstance(node, (ClassNode, AlphaMemory))]
        former, self.watched = self.watched, list(dict.fromkeys([*nodes, *others]))
        for node in former:
            node.set_watching(self, False)
        for node in self.watched:
            node.set_watching(self, True)
            if isinstance(node, AlphaMemory):
                self.agenda.join_relay(node.router, self.salience)
        for node in former:
            if isinstance(node, AlphaMemory):
                self.agenda.leave_relay(node.router)


def _is_alpha_memory(node: Node) -> bool:
    return isinstance(node, AlphaMemory)


class Relay(Watcher):
    """Pulls a switch for the rules behind it, so that only those whose branch changes wake."""

    def __init__(self, agenda: Agenda, salience: float, router: Node) -> None:
        Watcher.__init__(self, agenda, salience)
        self.router = router
        self.users: Size = 0
        self.watch(router)

    def look(self) -> list[ConditionError] | None:
        if not self.router.retired:
            self.agenda.network.pull(self.router)
        return None


class Agenda:
    """A heap of the watchers that are dirty or have matches pending."""

    def __init__(self, network: Network, newest_first: cython.bint) -> None:
        self.network = network
        self.newest_first = newest_first
        self.heap: list[Watcher] = []
        self.relays: dict[Node, Relay] = {}
        self.admitted: Long = 0

    def reset(self) -> None:
        """The network has been reset, and each rule is about to be."""
        self.heap.clear()
        self.relays.clear()

    def join_relay(self, router: Node, salience: float) -> None:
        if router not in self.relays:
            self.relays[router] = Relay(self, salience, router)
        relay: Relay = self.relays[router]
        relay.users += 1
        relay.salience = max(relay.salience, salience)
        self.drop(relay)
        relay.is_dirty = False
        self.wake(relay)

    def leave_relay(self, router: Node) -> None:
        relay: Relay = self.relays[router]
        relay.users -= 1
        if not relay.users:
            del self.relays[router]
            relay.watch(None)
            self.drop(relay)

    def wake(self, watcher: Watcher) -> Status:
        if not watcher.is_dirty:
            watcher.is_dirty = True
            if watcher.place < 0:
                watcher.place = len(self.heap)
                push_item(self.heap, watcher)
            self._sift(watcher)
        return 0

    def wake_touched(self) -> Status:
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

    def first(self) -> Watcher | None:
        self.wake_touched()
        return self.heap[0] if self.heap else None

    def settle(self, watcher: Watcher) -> Status:
        """Put a watcher that has just been looked at, or has fired, in its new place."""
        watcher.is_dirty = False
        return (
            self._sift(watcher)
            if watcher.pending.size or watcher.has_endings
            else self.drop(watcher)
        )

    def drop(self, watcher: Watcher) -> Status:
        if watcher.place >= 0:
            last: Watcher = pop_item(self.heap)
            if last is not watcher:
                last.place = watcher.place
                self._sift(last)
            watcher.place = -1
        return 0

    def _sift(self, watcher: Watcher) -> Status:
        place: Size = watcher.place
        other: Watcher
        while place:
            other = self.heap[(place - 1) >> 1]
            if not watcher.precedes(other):
                break
            self.heap[place] = other
            other.place, place = place, other.place
        while 2 * place + 1 < len(self.heap):
            other = self.heap[2 * place + 1]
            if 2 * place + 2 < len(self.heap):
                sibling: Watcher = self.heap[2 * place + 2]
                if sibling.precedes(other):
                    other = sibling
            if not other.precedes(watcher):
                break
            self.heap[place] = other
            other.place, place = place, other.place
        self.heap[place] = watcher
        watcher.place = place
        return 0
