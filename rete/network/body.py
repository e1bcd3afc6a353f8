"""The structure of one join, with variables replaced by positions so that equal joins are equal."""

from __future__ import annotations

from typing import NamedTuple

from rete.language.items import calls_python
from rete.language.terms import Constant, Term
from rete.network.expressions import compile_bounds, compile_operator
from rete.network.nodes import Memory, Network
from yieldindex.joins.join import Join
from yieldindex.joins.spec import JoinSpec
from yieldindex.storage.table import Reader, Table


class Body(NamedTuple):
    """See `JoinSpec` for the meaning of the fields. Tests here are terms over registers."""

    inputs: tuple[Memory, ...]
    negated: tuple[Memory, ...]
    constants: tuple[Constant, ...]
    equal: tuple[tuple[int, ...], ...]
    filters: tuple[Term, ...]
    checks: tuple[Term, ...]
    outputs: tuple[int, ...]
    fault_outputs: tuple[int, ...] | None  # None if no check can raise
    retracts_by_key: bool
    lead: int | None

    @property
    def memories(self) -> tuple[Memory, ...]:
        return self.inputs + self.negated

    @property
    def key_width(self) -> int:
        return len(self.fault_outputs or ()) if self.retracts_by_key else len(self.outputs)

    def new_faults(self, network: Network) -> Table | None:
        if self.fault_outputs is None:
            return None
        return Table(network.dictionary, len(self.fault_outputs) + 1, len(self.fault_outputs))

    def join(
        self, network: Network, target: Table, faults: Table | None, reader: Reader, counter: int
    ) -> Join:
        tests = [test for test in self.filters + self.checks[:1] if not calls_python(test)]
        spec = JoinSpec(
            tables=[memory.table for memory in self.inputs],
            negated=[memory.table for memory in self.negated],
            constants=[constant.value for constant in self.constants],
            computed=sum(check[0] == "bind" for check in self.checks),
            equal=self.equal,
            filters=[compile_operator(term, network.dictionary) for term in self.filters],
            checks=[compile_operator(term, network.dictionary) for term in self.checks],
            bounds=[bound for t in tests for bound in compile_bounds(t, network.dictionary)],
            outputs=self.outputs,
            fault_outputs=self.fault_outputs or (),
            retracts_by_key=self.retracts_by_key,
            lead=self.lead,
        )
        return Join(spec, target, reader, network.meter, faults, counter)
