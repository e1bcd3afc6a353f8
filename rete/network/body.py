"""The structure of one join, in a form that lets rules share it.

Variables are replaced by *registers*, which are positions in the row that the join works on. Two
rules that join the same memories in the same way therefore get equal bodies, whatever they call
their variables.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from rete.language.items import columns_in
from rete.language.terms import Constant, Term
from rete.network.bounds import compile_bounds
from rete.network.compiler import compile_operator
from rete.network.nodes import Memory, Network
from rete.network.synapse import Synapse
from yieldindex.joins.join import Join
from yieldindex.joins.spec import JoinSpec
from yieldindex.joins.steps import Operator
from yieldindex.storage.table import Reader, Table


class BodySpec(NamedTuple):
    """A join without its memories. `JoinSpec` explains the fields. Tests are still terms here."""

    input_count: int
    negated_count: int
    constants: tuple[Constant, ...]
    equal: tuple[tuple[int, ...], ...]
    filters: tuple[Term, ...]
    checks: tuple[Term, ...]
    outputs: tuple[int, ...]
    fault_outputs: tuple[int, ...] | None  # None if no check can raise.
    retracts_by_key: bool
    lead: int | None

    @property
    def key_width(self) -> int:
        """How many of a result's columns tell it from the other results."""
        return len(self.fault_outputs or ()) if self.retracts_by_key else len(self.outputs)


class Body(NamedTuple):
    """A join of some memories of one engine: its inputs, and then those that it negates."""

    spec: BodySpec
    memories: tuple[Memory, ...]

    @property
    def inputs(self) -> Sequence[Memory]:
        return self.memories[: self.spec.input_count]

    @property
    def negated(self) -> Sequence[Memory]:
        return self.memories[self.spec.input_count :]

    def new_faults(self, network: Network) -> Table | None:
        """A table for the rows on which a check raises, each followed by its exception."""
        if self.spec.fault_outputs is None:
            return None
        width = len(self.spec.fault_outputs)
        return Table(network.dictionary, width + 1, width)

    def join(
        self, network: Network, target: Table, faults: Table | None, reader: Reader, counter: int
    ) -> Join:
        """Compile the join. It adds to `counter` of the rows of `target`."""
        own, dictionary = self.spec, network.dictionary
        # A range search skips rows, so it may only use tests that no earlier check has to precede.
        tests = dict.fromkeys(own.filters + own.checks[:1])
        bounds = [bound for test in tests for bound in compile_bounds(test, dictionary)]
        ends = list(accumulate(memory.table.width for memory in self.inputs))

        def compiled(term: Term) -> Operator:
            inputs = {bisect_right(ends, register) for register in columns_in(term)}
            return compile_operator(term, dictionary, len(inputs - {len(ends)}) > 1)

        spec = JoinSpec(
            tables=[memory.table for memory in self.inputs],
            negated=[memory.table for memory in self.negated],
            constants=[constant.value for constant in own.constants],
            computed=sum(check[0] == "bind" for check in own.checks),
            equal=own.equal,
            filters=[compiled(term) for term in own.filters],
            checks=[compiled(term) for term in own.checks],
            bounds=bounds,
            outputs=own.outputs,
            fault_outputs=own.fault_outputs or (),
            retracts_by_key=own.retracts_by_key,
            lead=own.lead,
        )
        synapses = [Synapse(memory, reader) for memory in self.memories]
        return Join(spec, target, network.meter, synapses, faults, counter)


def with_equalities(
    equal: Sequence[Sequence[int]], filters: Sequence[Term]
) -> tuple[tuple[tuple[int, ...], ...], list[Term]]:
    """Turn each filter `register == register` into a join key. Also return the other filters."""
    groups, rest = [set(group) for group in equal], []
    for test in filters:
        if test[0] == "==" and test[1][0] == test[2][0] == "column" and test[1] != test[2]:
            pair = {test[1][1], test[2][1]}
            merged = pair.union(*(group for group in groups if group & pair))
            groups = [*(group for group in groups if not group & pair), merged]
        else:
            rest.append(test)
    return tuple(tuple(sorted(group)) for group in groups), rest
