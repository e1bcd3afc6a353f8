"""Describes the network's nodes as trees of `Plan`s, for users to print and for `drawing` to draw.

A node knows only registers and cells. Its label gets variable names from `Node.origin`, which the
planner sets when it first builds the node. So a shared node is described in the words of the first
rule that used it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rete.derivation.catalog import Catalog
from rete.derivation.demand import Asked
from rete.derivation.stratum import Stratum
from rete.errors import show
from rete.explanation.reports import Plan
from rete.explanation.scans import why_it_scans
from rete.language.terms import EQUALITIES, ORDERINGS, Term, describe, in_seconds
from rete.matching.control_gate import ControlGate
from rete.matching.lazy_gate import LazyGate
from rete.matching.production import Production
from rete.matching.queries import AttachedQuery
from rete.network.aggregates import AggregateNode
from rete.network.alpha import AlphaMemory, RoutedMemory, Router
from rete.network.body import Body
from rete.network.class_node import ClassNode
from rete.network.joins import JoinNode
from rete.network.nodes import Memory, Node, upstream
from rete.network.range_aggregates import RangeAggregateNode
from rete.network.routing import FilterMemory, PartnerMemory, Waiter
from rete.network.steady import SteadyMemory
from rete.network.windows import Window
from rete.planning.builder import JoinWording
from yieldindex.indexes.data_index import data_index
from yieldindex.indexes.meter import Meter
from yieldindex.indexes.semantic_index import SemanticIndex


class Picture(NamedTuple):
    """The whole network, as trees that share their nodes. `derived` has a tree for each stratum."""

    rules: list[Plan]
    queries: list[Plan]
    derived: list[Plan]


def plan_of(
    catalog: Catalog, productions: Mapping[str, Production], production: Production
) -> Plan:
    """The tree of one rule, with current row counts."""
    # The other rules need plans too, or the tree could not show which nodes they share.
    for other in productions.values():
        other.plan(evaluate=False)
    _bring_up_to_date(catalog, production)
    return _Describer(productions, production.name).rule(production)


def plan_of_query(productions: Mapping[str, Production], query: AttachedQuery) -> Plan:
    query.catch_up()
    return _Describer(productions, None).query(query)


def survey(catalog: Catalog, productions: Mapping[str, Production]) -> Picture:
    """Bring every rule's nodes and every stratum up to date, and describe the whole network."""
    for production in productions.values():
        _bring_up_to_date(catalog, production)
    strata: list[Node] = []
    dependencies = catalog.dependencies
    asked = {c for cls in catalog.chooser.asked() for c in dependencies.below(cls, catalog.planned)}
    for cls in [cls for cls in dependencies.clauses if cls not in asked or catalog.planned(cls)]:
        strata.append(catalog.whole(cls).memory.node)
        catalog.network.pull(strata[-1])
    nodes = [*catalog.network.nodes.values(), *catalog.relations.values()]
    queries = dict.fromkeys(
        c for node in nodes for c in node.consumers if isinstance(c, AttachedQuery)
    )
    describer = _Describer(productions, None)
    return Picture(
        [describer.rule(production) for production in productions.values()],
        [describer.query(query) for query in queries if query.merged is not None],
        [describer.node(stratum) for stratum in dict.fromkeys(strata) if not stratum.retired],
    )


def _bring_up_to_date(catalog: Catalog, production: Production) -> None:
    production.revise()
    merged = production.merged
    assert merged is not None
    # Only its own rule may pull a gate, so stop at the gate's inputs.
    for node in merged.gate.inputs if merged.gate else [merged.matches.node]:
        catalog.network.pull(node)


class _Describer:
    """Makes one `Plan` for each node. The rule named `own` is not listed among a node's sharers."""

    def __init__(self, productions: Mapping[str, Production], own: str | None) -> None:
        self._plans: dict[Node, Plan] = {}
        self._users: dict[Node, list[str]] = {}
        for name, production in productions.items():
            if name != own and production.merged is not None:
                for node in upstream(production.merged.matches.node):
                    self._users.setdefault(node, []).append(name)

    def rule(self, production: Production) -> Plan:
        assert production.merged is not None
        last = self.node(production.merged.matches.node)
        return Plan("rule", production.name, production.merged.matches.table.live, inputs=(last,))

    def query(self, query: AttachedQuery) -> Plan:
        assert query.merged is not None
        label = ", ".join(map(describe, query.analysis.conditions))
        return Plan(
            "query",
            label,
            query.merged.matches.table.live,
            inputs=(self.node(query.merged.matches.node),),
        )

    def node(self, last: Node) -> Plan:
        """The tree under a node. A chain of joins can be long, so this does not recurse."""
        waiting = [last]
        while waiting:
            inputs = _inputs(node := waiting[-1])
            if missing := [each for each in inputs if each not in self._plans]:
                waiting += missing
                continue
            waiting.pop()
            if node not in self._plans:
                kind, label, rows = _summary(node)
                below = tuple(self._plans[each] for each in inputs)
                users = tuple(self._users.get(node, ()))
                self._plans[node] = Plan(
                    kind,
                    label,
                    rows,
                    _waiting(node),
                    users,
                    below,
                    _seconds(node),
                    why_it_scans(node),
                )
        return self._plans[last]


def _inputs(node: Node) -> list[Node]:
    """The inputs to show for a node. A router is skipped in favour of its source."""
    if isinstance(node, Waiter):
        return [node.reads[0].node]
    inputs = [each.inputs[0] if isinstance(each, Router) else each for each in node.inputs]
    # A stratum reads the inserted facts of its own classes. Show those only if there are any.
    if isinstance(node, Stratum):
        own = {node.origin.cls} if isinstance(node.origin, Asked) else node.origin
        return [
            n
            for n in inputs
            if not isinstance(n, ClassNode) or n.table.live or n.schema.cls not in own
        ]
    return inputs


def _summary(node: Node) -> tuple[Any, str, int]:
    """The kind, the label and the row count of a node."""
    if isinstance(node, ClassNode):
        return "facts", node.schema.name, node.table.live
    if isinstance(node.origin, Asked):
        label = f"derive {node.origin.cls.__name__} on demand, by {', '.join(node.origin.fields)}"
        return "derived", label, node.table.live
    if isinstance(node, Stratum):
        extents = node.origin.values()
        names = [("classes of " if e.is_equivalence else "") + e.schema.name for e in extents]
        return "derived", f"derive {', '.join(names)}", sum(e.memory.table.live for e in extents)
    if isinstance(node, AlphaMemory):
        pairs = zip(node.spec.router.columns, node.spec.constants, strict=True)
        told = [f"{_field(node.reads[0], cell)} == {show(each.value)}" for cell, each in pairs]
        return "select", ", ".join(told), node.table.live
    if isinstance(node, FilterMemory):
        return "select", _dummy_tuples(node), node.table.live
    if isinstance(node, PartnerMemory):
        return "select", f"wait for {', '.join(node.origin)}", node.table.live
    if isinstance(node, AggregateNode):
        return "aggregate", node.spec.kind, node.table.live
    if isinstance(node, RangeAggregateNode):
        kind = {"blocks": "exists"}.get(node.spec.kind, node.spec.kind)
        tests = [describe(term) for term in node.origin if term[0] in ORDERINGS | EQUALITIES]
        if node.spec.is_negated:
            tests[-1] = f"not {tests[-1]}"
        return "aggregate", f"{kind} where {', '.join(tests)}", node.table.live
    if isinstance(node, ControlGate | LazyGate):
        return "frontier", "next to fire", sum(table.live for table in node.tables())
    if isinstance(node, Window):
        return "select", f"within {in_seconds(node.spec.span)} s", node.table.live
    if isinstance(node, SteadyMemory):
        fields = [name for name in node.spec.schema.fields if name in node.spec.fields]
        return "select", f"changes of {', '.join(fields) or 'no field'}", node.table.live
    if node.origin is None:
        return "facts", "given values", node.table.live
    joins = map(_join, node.spec.over(node.reads), node.origin)
    return "join", " or ".join(dict.fromkeys(joins)), node.table.live


def _dummy_tuples(node: FilterMemory) -> str:
    """The tests that the first few dummy tuples of a memory stand for."""
    ways = []
    for router, rows in node.spec.entries:
        for constants in rows:
            terms = [
                (),
                *(("const", c.value) for c in constants),
                *(("var", n) for n in node.origin),
            ]
            ways.append(
                ", ".join(describe(_written(t, dict(enumerate(terms)))) for t in router.tests)
            )
    ways.sort()
    return " or ".join(ways[:3] + [f"{len(ways) - 3:,} more"] * (len(ways) > 3))


def _written(term: Term, terms: Mapping[int, Term]) -> Term:
    """A test over registers as a user would write it, given the term for each register."""
    if term[0] == "column":
        return terms.get(term[1], ("var", "_"))
    if term[0] == "const":
        return ("const", term[1].value)
    return (term[0], *(_written(part, terms) for part in term[1:]))


def _field(source: Memory, cell: int) -> str:
    """The name of the field in one cell of a memory, or its position if the name is unknown."""
    if isinstance(source.node, ClassNode):
        return source.node.schema.columns[cell]
    extents = source.node.origin.values() if isinstance(source.node.origin, dict) else ()
    own = [extent for extent in extents if extent.memory == source]
    return str(own[0].schema.columns[cell]) if own else f"field {cell + 1}"


def _join(body: Body, wording: JoinWording) -> str:
    """A label for one body of a join node, of the form "join on ... unless ... where ..."."""
    names = wording.names
    first = sum(memory.table.width for memory in body.memories)
    positive = sum(memory.table.width for memory in body.inputs)
    terms: dict[int, Term] = {
        first + n: ("const", c.value) for n, c in enumerate(body.spec.constants)
    }
    terms.update({r: ("var", names[c]) for c, r in wording.registers.items() if c in names})
    for group in body.spec.equal:
        named = [terms[register] for register in group if register in terms]
        terms.update(dict.fromkeys(group, named[0]) if named else {})

    keys = [
        terms.get(group[0], ("var", "_"))
        for group in body.spec.equal
        if sum(r < positive for r in group) > 1
    ]
    on = ", ".join(dict.fromkeys(key[1] for key in keys if key[0] == "var" and key[1] != "_"))
    verb = "join" if len(body.inputs) > 1 else "select"
    tests = [
        describe(_written(test, terms))
        for test in body.spec.filters
        if test not in body.spec.checks
    ]
    tests += [describe(term) for term in wording.written if term]
    unless = " or ".join(_summary(m.node)[1].removeprefix("derive ") for m in body.negated)
    phrases = {"on": on, "unless": unless, "where": ", ".join(dict.fromkeys(tests))}
    return " ".join([verb, *(f"{word} {text}" for word, text in phrases.items() if text)])


def _seconds(node: Node) -> float:
    """A routed memory is filled by its routers, whose time it shares with all their memories."""
    routers = node.routers if isinstance(node, RoutedMemory) else ()
    return (node.nanoseconds + sum(r.nanoseconds / len(r.consumers) for r in routers)) / 1e9


def _waiting(node: Node) -> int:
    """How many dummy tuples a node has in the semantic index."""
    if isinstance(node, PartnerMemory):
        return node.waiting()
    bodies: Sequence[Body] = node.spec.over(node.reads) if isinstance(node, JoinNode) else []
    return sum(_unpartnered(body, node.network.meter) for body in bodies if len(body.inputs) == 2)


def _unpartnered(body: Body, meter: Meter) -> int:
    """How many keys on either side of a join wait for the other side."""
    tables = [memory.table for memory in body.inputs]
    sides = [range(tables[0].width), range(tables[0].width, tables[0].width + tables[1].width)]
    shared = [group for group in body.spec.equal if all(set(group) & set(side) for side in sides)]
    left, right = (
        data_index(table, [min(set(group) & set(side)) - side.start for group in shared], meter)
        for table, side in zip(tables, sides, strict=True)
    )
    links = [SemanticIndex(left, right), SemanticIndex(right, left)] if shared else []
    return sum(index.count_waiting() for index in links)
