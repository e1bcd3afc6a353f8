"""Chooses which pattern a conjunction joins next, and so which intermediate results are stored.

There are two join orderers because there are two decisions. This one shapes the network: its choice
becomes nodes, which rules share and which are costly to replace. `yieldindex.joins.step_order`
orders the searches inside one node or clause, where nothing is stored and the order can change
freely. Its docstring compares the two.

`JoinOrder.next` ranks the units that `join_chain` offers. Each criterion breaks the ties before it:

1. Connection. A unit that shares a variable with the draft is best. Next is a unit that shares only
   a cached query's constant or that an equality connects, then a unit that only another test
   connects, and last a cross product.
2. Sharing. A join that the network already has comes before a join that must be built.
3. Tests. A unit with many rows for each key waits until a test can narrow them.
4. The order found by joining samples of the tables, if there are samples. A recursion has none.
5. Lookups. A unit whose whole key is known cannot multiply the rows.
6. The cost of the unit's island, and then the unit's own size.

Where a class is derived on demand, the order also decides how much is derived. It is then chosen by
`rete.derivation.costs`, and these criteria only break its ties.

Islands are adapted from Indiono and Rinderle-Ma, "Hiperfact", section 2.3. Patterns with the same
first join variable, such as `Name.of(V.id, V.name)` and `Age.of(V.id, V.age)`, usually describe one
entity, and form an island. An island costs as much as its smallest pattern, since a join on an
identifier has no more rows than that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from rete.language.items import Column, Item, Test
from rete.network.alpha import RoutedMemory
from rete.planning.assumptions import Assumption
from rete.planning.builder import Builder
from rete.planning.estimates import has_large_groups, memories_of, sampled_order, size_of
from rete.planning.join_builder import Draft
from rete.planning.sources import JoinInput


class JoinOrder:
    """The order of one conjunction's units, chosen one unit at a time."""

    def __init__(self, builder: Builder, units: Sequence[Item], tests: Sequence[Item]) -> None:
        """`tests` are the items that can connect units which share no variable."""
        self._groups = groups = builder.groups
        self._builder = builder
        self._tests = tests
        self._units = list(units)
        self._sampled: list[Item] | None = None
        self._sizes = {unit: size_of(builder, unit) if len(units) > 1 else 0 for unit in units}
        shared = {g for u in units for g in groups.of(u.writes) if self._users(g, units) > 1}
        islands = {u: next((groups[c] for c in u.writes if groups[c] in shared), u) for u in units}
        self._costs = {
            unit: min(self._sizes[other] for other in units if islands[other] == islands[unit])
            for unit in units
        }
        # A cached query turns its constants into parameters named "?0", "?1" and so on. Many rows
        # may have such a value, so a join on a parameter alone is a weak connection.
        self._weak = groups.of(c for c, name in builder.names.items() if name.startswith("?"))

    def _users(self, group: int, units: Sequence[Item]) -> int:
        return sum(group in self._groups.of(unit.writes) for unit in units)

    def next(
        self,
        draft: Draft,
        units: Sequence[Item],
        exists: Callable[[Sequence[Item]], bool],
        pending: Sequence[Item],
    ) -> Item:
        """The best of `units` to join to the draft. They are some of the `pending` items.

        `exists` tells whether the network already has the join of the draft with some units.
        """
        available = set(draft.available)
        known = self._groups.of(available)
        if self._sampled is None:
            self._sampled = sampled_order(self._builder, draft, self._units)
            self._assume_sizes(len(draft.inputs))
        sampled = self._sampled
        if len(units) > 1:
            units = self._cheapest_on_demand(draft, units, pending) or units

        def rank(unit: Item) -> tuple[object, ...]:
            joined = known & self._groups.of(unit.writes)
            if joined:
                distance = 0 if joined - self._weak else 1
            else:
                both = available.union(unit.writes)
                tests = [t for t in self._tests if t.reads <= both and t.reads & available]
                tests = [test for test in tests if not test.reads <= available]
                is_key = any(isinstance(t, Test) and t.term[0] in ("==", "in") for t in tests)
                distance = 1 if is_key else 2 if tests else 3
            if draft.inputs:
                is_built = exists([unit])
            else:
                is_built = any(exists([unit, other]) for other in units if other is not unit)
            return (
                distance,
                not (self._builder.may_stream and not draft.inputs and _is_routed(unit)),
                not is_built,
                bool(joined) and self._awaits_a_test(unit, available, known),
                sampled.index(unit) if sampled else 0,
                not self._is_lookup(unit, known),
                self._costs[unit],
                self._sizes[unit],
            )

        return units[0] if len(units) == 1 else min(units, key=rank)

    def _cheapest_on_demand(
        self, draft: Draft, units: Sequence[Item], pending: Sequence[Item]
    ) -> list[Item]:
        """The units of the pattern that should be next, if anything is derived on demand."""
        inputs = [item for item in pending if isinstance(item, JoinInput)]
        if not (self._builder.is_on_demand or any(item.is_unbuilt for item in inputs)):
            return []
        atoms = {item: item.atom for item in inputs if item.atom is not None}
        items = list(dict.fromkeys(atoms.get(item, item) for item in pending))  # type: ignore[call-overload]
        for atom in self._builder.order_by_cost(items, draft.available):
            if found := [
                unit for unit in units if isinstance(unit, JoinInput) and unit.atom is atom
            ]:
                return [*found]
        return []

    def _awaits_a_test(self, unit: Item, available: set[Column], known: frozenset[int]) -> bool:
        """Would a unit multiply the rows now, while a test could narrow it after a later unit?"""
        own = set(unit.writes)
        ties = [test for test in self._tests if test.reads & own and not test.reads <= own]
        if not ties or any(test.reads <= own | available for test in ties):
            return False
        if not isinstance(unit, JoinInput) or unit.is_unbuilt:
            return False
        return has_large_groups(self._builder, unit.partial, known)

    def _assume_sizes(self, joined: int) -> None:
        """Record the sizes that the order rests on. The draft already has `joined` inputs.

        Nothing is recorded for two inputs, which make the same node in either order, or for a
        streamed join, whose steps `StepOrder` reorders as the sizes change.
        """
        builder = self._builder
        if len(self._units) > 1 and joined + len(self._units) > 2 and not builder.may_stream:
            memories = [memory for unit in self._units for memory in memories_of(builder, unit)]
            builder.assumptions += [Assumption(m) for m in memories if not builder.is_recursive(m)]

    def _is_lookup(self, unit: Item, known: frozenset[int]) -> bool:
        """Is the unit's whole key known, so that joining it cannot multiply the rows?"""
        if not isinstance(unit, JoinInput) or not known:
            return False
        partial = unit.partial
        fixed = {cell for cell, _ in unit.constants}
        width = 1 if unit.element is not None else partial.memory.table.key_width
        key = [column for cell, column in enumerate(partial.named[:width]) if cell not in fixed]
        return self._groups.of(key) <= known


def _is_routed(unit: Item) -> bool:
    """A clause can sleep only if it starts from such a unit."""
    return isinstance(unit, JoinInput) and isinstance(unit.partial.memory.node, RoutedMemory)
