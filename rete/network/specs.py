"""What each kind of node does, as an immutable value that belongs to no engine.

A plan is made of these. `Network.merge` takes a spec and the memories that it reads, and gives the
node, which is built only if the network has none like it. `NodeSpec` has the interface.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from rete.language.terms import Constant
from rete.network.aggregates import AggregateNode
from rete.network.alpha import AlphaMemory, AlphaRouter, ThresholdRouter
from rete.network.body import Body, BodySpec
from rete.network.joins import JoinNode
from rete.network.nodes import Memory, Network, Node


class RouterSpec(NamedTuple):
    """Routes rows by their values in `columns`, and perhaps by a (column, comparison) as well."""

    columns: tuple[int, ...]
    threshold: tuple[int, str] | None

    def key(self, network: Network) -> Hashable:
        return self

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        if self.threshold is None:
            return AlphaRouter(network, inputs[0], self.columns)
        return ThresholdRouter(network, inputs[0], self.columns, *self.threshold)


class AlphaSpec(NamedTuple):
    """The rows that have `constants` in the router's columns, and pass its threshold at `limit`."""

    router: RouterSpec
    constants: tuple[Constant, ...]
    limit: Constant | None = None

    @property
    def values(self) -> list[object]:
        return [each.value for each in (*self.constants, self.limit) if each is not None]

    def key(self, network: Network) -> Hashable:
        # A router sees only the dictionary's keys, in which 1 and 1.0 are the same. So their
        # alpha memory must be the same too.
        keys = [network.dictionary.encode(each.value) & 0xFFFFFFFF for each in self.constants]
        return self.router, tuple(keys), self.limit

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        router = network.merge(self.router, inputs)
        assert isinstance(router, AlphaRouter)
        return AlphaMemory(router, self.values)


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

    def key(self, network: Network) -> Hashable:
        return self

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        return AggregateNode(network, self.kind, self.key_cells, self.value_cell, *inputs)
