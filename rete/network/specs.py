"""What each kind of node does, as an immutable value that belongs to no engine.

A plan is made of these. `Network.merge` takes a spec and the memories that it reads, and gives the
node, which is built only if the network has none like it. `NodeSpec` has the interface.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from rete.language.items import substituted
from rete.language.terms import Constant, Term
from rete.network.aggregates import AggregateNode
from rete.network.alpha import AlphaMemory, AlphaRouter
from rete.network.body import Body, BodySpec, with_equalities
from rete.network.joins import JoinNode
from rete.network.nodes import Memory, Network, Node
from rete.network.range_aggregates import RangeAggregateNode
from rete.network.routing import FilterMemory, PartnerMemory, SemanticRouter


class RouterSpec(NamedTuple):
    """Routes rows by their values in `columns`."""

    columns: tuple[int, ...]

    def key(self, network: Network) -> Hashable:
        return self

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        return AlphaRouter(network, inputs[0], self.columns)


class AlphaSpec(NamedTuple):
    """The rows that have `constants` in the router's columns."""

    router: RouterSpec
    constants: tuple[Constant, ...]

    def key(self, network: Network) -> Hashable:
        # A router sees only the dictionary's keys, in which 1 and 1.0 are the same. So their
        # alpha memory must be the same too.
        keys = [network.dictionary.encode(each.value) & 0xFFFFFFFF for each in self.constants]
        return self.router, tuple(keys)

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        router = network.merge(self.router, inputs)
        assert isinstance(router, AlphaRouter)
        return AlphaMemory(router, [each.value for each in self.constants])


class DummySpec(NamedTuple):
    """The router for dummy tuples of `width` cells, which fit the rows that pass `tests`.

    The registers are a waiter's number, the cells of a dummy tuple, and those of a row.
    """

    width: int
    tests: tuple[Term, ...]

    def key(self, network: Network) -> Hashable:
        return self

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        # In the router, the row comes after the variants of the dummy tuple's cells.
        row = range(1 + 2 * self.width, 1 + 2 * self.width + inputs[0].table.width)
        moved: dict[Term, Term] = {("column", n - self.width): ("column", n) for n in row}
        equal, filters = with_equalities((), [substituted(test, moved) for test in self.tests])
        outputs = (0, *row)
        body = BodySpec(2, 0, (), equal, tuple(filters), (), outputs, None, False, None)
        return SemanticRouter(network, inputs[0], self.width, body)


class FilterSpec(NamedTuple):
    """The rows that fit any of some constant dummy tuples, which are listed by their router."""

    entries: tuple[tuple[DummySpec, tuple[tuple[Constant, ...], ...]], ...]

    def key(self, network: Network) -> Hashable:
        return self

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        routers: list[Any] = [network.merge(router, inputs) for router, _ in self.entries]
        values = [[[each.value for each in row] for row in rows] for _, rows in self.entries]
        return FilterMemory(routers, values)


class PartnerSpec(NamedTuple):
    """The rows of one input that fit a dummy tuple from `cells` of the other input."""

    router: DummySpec
    cells: tuple[int, ...]

    def key(self, network: Network) -> Hashable:
        return self

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        router = network.merge(self.router, inputs[:1])
        assert isinstance(router, SemanticRouter)
        return PartnerMemory(router, inputs[1], self.cells)


class JoinNodeSpec(NamedTuple):
    """The union of some joins. Its inputs are the memories of each join in turn."""

    bodies: tuple[BodySpec, ...]

    def key(self, network: Network) -> Hashable:
        return self

    def over(self, inputs: Iterable[Memory]) -> list[Body]:
        """Give each body its share of the inputs."""
        rest = iter(inputs)
        return [
            Body(spec, tuple(islice(rest, spec.input_count + spec.negated_count)))
            for spec in self.bodies
        ]

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        return JoinNode(network, self.over(inputs))


def join_node(bodies: Sequence[Body]) -> tuple[JoinNodeSpec, list[Memory]]:
    """The spec and the inputs of the node that holds the union of these bodies."""
    inputs = [memory for body in bodies for memory in body.memories]
    return JoinNodeSpec(tuple([body.spec for body in bodies])), inputs


class AggregateSpec(NamedTuple):
    """An aggregate, by its name in `ACCUMULATORS`. Its inputs are the matches and any groups."""

    kind: str
    key_cells: tuple[int, ...]  # Where a match has its group's columns.
    value_cell: int  # Where it has the value, or -1 if matches are only counted.
    options: Constant | None = None

    def key(self, network: Network) -> Hashable:
        return self

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        options = () if self.options is None else self.options.value
        return AggregateNode(network, self.kind, options, self.key_cells, self.value_cell, *inputs)


class RangeSpec(NamedTuple):
    """An aggregate of the rows that pass some tests with a seed. Its inputs are seeds and rows.

    In the tests, the registers are the cells of a seed and then those of a row.

    Attributes:
        kind: An aggregate's name, or "exists", or "blocks" for an `exists` that a fault satisfies.
        seed_cells, row_cells: The cells that must be equal.
        checks: All the tests. With `is_negated`, the last must be false instead.
        limits: The tests that involve both sides, in the form in which an index can use them.
        sound_cell: Where a row has 1 if the other tests pass, or 0 if one raises. -1 if none can.
        cap: A count is only needed up to this number, unless that is 0.
        unequal_cell: If the only test is `!=`, the cell of a row that it reads. Otherwise -1.
    """

    kind: str
    seed_cells: tuple[int, ...]
    row_cells: tuple[int, ...]
    checks: tuple[Term, ...]
    is_negated: bool
    limits: tuple[Term, ...]
    value_cell: int
    sound_cell: int
    cap: int
    unequal_cell: int

    def key(self, network: Network) -> Hashable:
        return self

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        return RangeAggregateNode(network, self, *inputs)
