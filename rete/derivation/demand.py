"""Answers a query about a closure by searching from the end that it knows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import attrs

from rete.derivation.stratum_builder import StratumBuilder
from rete.derivation.transitive import Closure
from rete.network.nodes import Memory, Network, Node
from rete.planning.join_builder import Groups, Partial
from rete.planning.sources import NO_TAG


class SearchSpec(NamedTuple):
    """A search of a closure. Its inputs are the closure's base and steps, and the known values.

    `end` is the column that has those values. The other fields are those of `Closure`.
    """

    source: int
    destination: int
    near: int
    end: int

    def key(self, network: Network) -> Hashable:
        return self

    def build(self, network: Network, inputs: Sequence[Memory]) -> Node:
        base, steps, starts = inputs
        closure = Closure(base, steps, self.source, self.destination, self.near)
        return _search(network, closure, self.end, starts)


def _search(network: Network, closure: Closure, end: int, starts: Memory) -> Node:
    """A stratum whose first table has the closure's rows with one of `starts` in column `end`."""
    builder = StratumBuilder(network, lambda atom: [], evaluate=False)
    builder.groups = Groups()
    x, y, z, goal, tag = (builder.groups.new() for _ in range(5))
    found = builder.new_memory(3, 2, recursive=True)

    def pairs(memory: Memory, node: int, reached: int) -> Partial:
        return builder.over(memory, {closure.near: node, 1 - closure.near: reached})

    def steps(source: int, destination: int) -> Partial:
        return builder.over(
            closure.steps, {closure.source: source, closure.destination: destination}
        )

    def given(column: int) -> Partial:
        return attrs.evolve(builder.over(starts, {0: column}), leads=True)

    def answer(*inputs: Partial) -> None:
        draft = builder.draft(*inputs)
        draft.bind(tag, NO_TAG)
        builder.derive(found, draft, [goal, x, tag] if closure.near else [x, goal, tag])

    if end != closure.near:
        answer(pairs(closure.base, x, goal), given(goal))
        answer(steps(x, y), pairs(found, y, goal))
    else:
        paths = builder.new_memory(2, 2, recursive=True)
        builder.derive(paths, builder.draft(steps(x, y), given(x)), [x, y])
        builder.derive(paths, builder.draft(builder.over(paths, {0: x, 1: y}), steps(y, z)), [x, z])
        answer(pairs(closure.base, x, goal), given(x))
        answer(builder.over(paths, {0: x, 1: y}), pairs(closure.base, y, goal))
    return builder.finish()
