"""Answers a query about a closure by searching from the end that the query knows.

The query `Path.of("a", V.y)` needs only what can be reached from "a", while the whole closure may
be quadratic in the number of edges. So if the closure has not been built, `CatalogBuilder.search`
merges a `SearchSpec` into the network instead. Its node is a small stratum, whose rules are the
closure's rules restricted to the known values, as in a magic-sets rewriting.
"""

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
        """Add the rule that derives found(x, goal) from these inputs."""
        draft = builder.draft(*inputs)
        draft.bind(tag, NO_TAG)
        builder.derive(found, draft, [goal, x, tag] if closure.near else [x, goal, tag])

    if end != closure.near:
        # The goal is known, and no step changes it. So restrict the base to the known goals, and
        # extend that with the closure's usual rule.
        answer(pairs(closure.base, x, goal), given(goal))
        answer(steps(x, y), pairs(found, y, goal))
    else:
        # Here x is known. `paths` gets each (x, y) such that steps lead from a known x to y. An
        # answer is a row of the base that starts at x or at such a y.
        paths = builder.new_memory(2, 2, recursive=True)
        builder.derive(paths, builder.draft(steps(x, y), given(x)), [x, y])
        builder.derive(paths, builder.draft(builder.over(paths, {0: x, 1: y}), steps(y, z)), [x, z])
        answer(pairs(closure.base, x, goal), given(x))
        answer(builder.over(paths, {0: x, 1: y}), pairs(closure.base, y, goal))
    return builder.finish()
