"""The node that keeps an aggregate up to date for each group.

For `agg.sum(V.n, Order.of(item=V.item, amount=V.n))`, with `V.item` bound outside, the planner
gives the node two inputs. `groups` has a row for each item that the rule asks about, and `matches`
has a row for each order of such an item. Groups are a separate input because a group with no
matches can still have a result, such as a sum of 0.

The arithmetic is in `accumulators`, which also tells how to add an aggregate.
"""

from __future__ import annotations

import cython

from rete.network.accumulators import ACCUMULATORS, NO_RESULT, Accumulator
from rete.network.nodes import Memory, Network, Node
from rete.network.synapse import Synapse
from yieldindex.storage.budget import Charge
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Bytes, Keys, Size, Status, Words, check_signals, poll_signals

_GROUP_BYTES = 400  # An estimate for one group's Python objects, to charge to the memory budget.


class AggregateNode(Node):
    """Has a row of (group's columns, result) for each row of `groups` that has a result.

    A row of `matches` begins with its group's columns, and then the value to aggregate. A group
    whose accumulator raises gets a row in the table of faults instead.
    """

    def __init__(self, network: Network, kind: str, groups: Memory, matches: Memory) -> None:
        width: Size = groups.table.width
        table = Table(network.dictionary, width + 1, width)
        Node.__init__(self, network, table, [groups.node, matches.node])
        self.faults.append(Table(network.dictionary, width + 1, width))
        self.groups = Synapse(groups, self)
        self.matches = Synapse(matches, self)
        self.new_accumulator = ACCUMULATORS[kind]
        # Both dicts are keyed by a group's name, which `_note` makes. `changed` is an ordered set
        # of the groups whose results must be published again.
        self.accumulators: dict[bytes, Accumulator] = {}
        self.changed: dict[bytes, None] = {}
        self.buffer = Vector()
        self.charge = Charge()

    def refresh(self) -> None:
        if self.is_lost() or not self.is_valid:
            self.drop()
            self.groups.restart()
            self.matches.restart()
        elif not (self.groups.pending() or self.matches.pending()):
            return
        self.is_valid = False
        before: Size = self.fault_changes()
        index: Size
        for index in range(self.matches.collect_gone()):
            self._count(self.matches.gone.data[index], -1)
        for index in range(self.matches.rows, self.matches.table.size):
            if self.matches.table.alive(index):
                self._count(index, 1)
        for index in range(self.groups.collect_gone()):
            self._note(self.groups.table, self.groups.gone.data[index])
        for index in range(self.groups.rows, self.groups.table.size):
            if self.groups.table.alive(index):
                self._note(self.groups.table, index)
        self.groups.skip()
        self.matches.skip()
        for index, name in enumerate(self.changed):
            poll_signals(index, 14)
            self._publish(name)
        self.changed.clear()
        self.table.close_change()
        self.report_faults(before)
        self.is_valid = True

    def _note(self, table: Table, row: Size) -> bytes:
        """Mark a row's group as changed, and return its name: the bytes of its keys."""
        cells: Keys = table.cells.data + row * table.stride
        name = cython.cast(Bytes, cells)[: 4 * self.table.key_width]
        self.changed[name] = None
        if row & 0xFFF == 0xFFF:
            check_signals()
            self.charge.set(_GROUP_BYTES * max(len(self.accumulators), len(self.changed)))
        return name

    def _count(self, row: Size, step: cython.int) -> Status:
        """Add a match's value to its group's accumulator (step 1), or remove it (step -1)."""
        name = self._note(self.matches.table, row)
        value = self.matches.table.value(row, self.table.key_width)
        if value is not None:
            accumulator = self.accumulators.get(name)
            if accumulator is None:
                accumulator = self.accumulators[name] = self.new_accumulator()
            accumulator.change(value, step)
            if not accumulator:
                del self.accumulators[name]
        return 0

    def _publish(self, name: bytes) -> Status:
        """Replace a group's result or fault by the current one. Readers see only a net change."""
        width: Size = self.table.key_width
        words: Words = self.buffer.words(width + 1)
        keys: Keys = cython.cast(Keys, cython.cast(Bytes, name))
        column: Size
        for column in range(width):
            words[column] = keys[column]
        faults: Table = self.faults[0]
        self.table.subtract(words)
        faults.subtract(words)
        group: Size = self.groups.table.find(words)
        if group < 0:
            return 0
        self.groups.table.read(group, words)
        accumulator = self.accumulators.get(name)
        try:
            result = (self.new_accumulator() if accumulator is None else accumulator).result()
            if result is NO_RESULT:
                return 0
            words[width] = self.network.dictionary.encode(result)
        except MemoryError:
            raise
        except Exception as error:
            # A fault ends in (number of the check, exception), and this node has only one check.
            words[width] = self.network.dictionary.hold((0, error))
            faults.add(words)
        else:
            self.table.add(words)
        return 0

    def is_lost(self) -> bool:
        return self.groups.lost or self.matches.lost

    def drop(self) -> None:
        self.is_valid = False
        self.groups.detach()
        self.matches.detach()
        self.accumulators.clear()
        self.charge.set(0)
        self.changed.clear()
        self.table.clear()
        self.faults[0].clear()
