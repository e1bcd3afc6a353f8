"""The `LimitError`s that say what has grown past `max_memory`, and why it may have.

`yieldindex.storage.budget` raises `OverBudget`. The engine calls `over_limit` before it resets the
network, so the tables still show how far they had got.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from rete.derivation.best import EndlessImprovement
from rete.derivation.catalog import Catalog
from rete.derivation.demand import Asked
from rete.derivation.shapes import joined_column
from rete.derivation.stratum import Stratum
from rete.errors import LimitError, counted, show
from rete.language.clauses import Clause
from rete.language.items import Analysis, Atom, ungrouped
from rete.language.schema import schema_of
from rete.language.terms import describe
from rete.matching.production import Production
from rete.network.class_node import ClassNode
from rete.network.nodes import Node


def over_limit(catalog: Catalog, reader: object, cause: object) -> LimitError:
    """The error for matching that has run out of room.

    It blames the owner of the largest node, if that node takes over a third of the limit, and
    otherwise the owner of the node that was being refreshed. Failing those it blames `reader`, the
    rule that was at work, if there is one.
    """
    network = catalog.network
    if isinstance(cause, EndlessImprovement):
        return _endless(catalog, *cause.args)
    limit = network.budget.limit
    heaviest = max(network.nodes.values(), key=lambda node: node.nbytes(), default=None)
    node = heaviest if heaviest and heaviest.nbytes() > limit // 3 else network.refreshing
    owner = (node and _owner(node, reader)) or reader
    start = f"would take the engine past max_memory ({_size(limit)})."
    if isinstance(owner, Production):
        rows = node.table.live if node is not None and node.table is not None else 0
        grown = f" One of its steps had reached {counted(rows, 'row')}." * bool(rows)
        return LimitError(
            f"rule {owner.name!r} {start}{grown}{_crossing(owner.rule._analysis)} Remove the rule, "
            "or raise the limit.",
            rule=owner.name,
            limit=limit,
        )
    if isinstance(owner, Clause) and owner in catalog.dependencies.clauses.get(owner.head, ()):
        name = catalog.dependencies.clauses[owner.head][owner]
        first = owner.analysis.conditions[:1]
        cause = _improvements(catalog, owner.head, node) or _new_values(catalog, owner.head)
        cause = cause or _crossing(owner.analysis) or _whole(node)
        return LimitError(
            f"deriving {owner.head.__name__} in {name!r} {start}{_grown(node)}{cause} "
            "Remove it, or raise the limit.",
            rule=name,
            limit=limit,
            place=owner.origin.place_of(first[0]) if owner.origin and first else None,
        )
    return no_room(limit)


def no_room(limit: int) -> LimitError:
    """The error for a call that does not fit, when no rule or derivation is to blame."""
    return LimitError(
        f"this call would take the engine past max_memory ({_size(limit)}). Ask for less, retract "
        "some facts, or raise the limit.",
        limit=limit,
    )


def _endless(catalog: Catalog, cls: type, values: tuple[object, ...]) -> LimitError:
    best = catalog.dependencies.best_of(cls)
    assert best is not None
    fields = ", ".join(
        f"{n}={show(v)}" for n, v in zip(schema_of(cls).columns, values, strict=True)
    )
    return LimitError(
        f"{best.text(cls)} finds no end of better facts, and has come to {cls.__name__}({fields}). "
        f"Look for a cycle that {'lowers' if best.verb == 'least' else 'raises'} the value each "
        "time round.",
        rule=catalog.dependencies.best_name(cls),
    )


def _owner(node: Node, reader: object) -> object:
    """The nearest clause or rule that a node works for, or None.

    Among rules that are equally near, `reader` is preferred. Within a stratum, the owner is the
    clause whose join has produced the most results.
    """
    nodes: Iterable[Any] = [node]
    while nodes and not isinstance(node, ClassNode):
        for each in nodes:
            if isinstance(each, Stratum) and each.clauses:
                return each.busiest_clause()
        consumers = dict.fromkeys(consumer for each in nodes for consumer in each.consumers)
        productions = [consumer for consumer in consumers if isinstance(consumer, Production)]
        if productions:
            return reader if reader in productions else productions[0]
        nodes = [consumer for consumer in consumers if isinstance(consumer, Node)]
    return None


def _grown(node: Node | None) -> str:
    """A sentence on the largest table of a node that works for a derivation."""
    if node is None or not node.tables():
        return ""
    if isinstance(node.origin, Asked):
        asked = f"{node.origin.cls.__name__} by {', '.join(node.origin.fields)}"
        rows = sum(table.size for table in node.tables())
        return f" What bears on the questions for {asked} had reached {counted(rows, 'row')}."
    table = max(node.tables(), key=lambda table: table.size)
    for extent in node.origin.values() if isinstance(node.origin, dict) else ():
        if table.size <= 2 * extent.memory.table.size:
            return f" {extent.schema.name} had reached {counted(extent.memory.table.size, 'fact')}."
    return f" A join of its conditions had reached {counted(table.size, 'row')}."


def _improvements(catalog: Catalog, cls: type, node: Node | None) -> str:
    """A sentence on a recursion under `least` or `greatest`, if most of its facts were beaten."""
    best = catalog.dependencies.best_of(cls)
    if not best or node is None or all(table.size <= 2 * table.live for table in node.tables()):
        return ""
    return (
        f" That counts the facts that {best.text(cls)} has since bettered. Look for a cycle that "
        f"{'lowers' if best.verb == 'least' else 'raises'} the value each time round, or for long "
        "paths along which each step does."
    )


def _new_values(catalog: Catalog, cls: type) -> str:
    """A sentence on a field that a class's recursion computes from its own facts, if any."""
    own = catalog.dependencies.stratum_with(cls)
    for clause in (c for member in own for c in catalog.dependencies.clauses[member]):
        if _reads_any(catalog, clause, own):
            columns = schema_of(clause.head).columns
            for cell, term in enumerate(clause.analysis.results):
                if joined_column(clause.analysis, cell) is None:
                    field = f"{clause.head.__name__}.{columns[cell]}"
                    return (
                        f" The recursion keeps making new values for {field}, as {describe(term)}. "
                        "A test can bound them, or least() or greatest() can keep only the best."
                    )
    return ""


def _reads_any(catalog: Catalog, clause: Clause, classes: Collection[type]) -> bool:
    return any(cls in classes for atom, _ in clause.atoms for cls in catalog.covered(atom))


def _crossing(analysis: Analysis) -> str:
    """A sentence on two patterns that nothing joins, if there are any."""
    parts: list[tuple[Atom, set[int]]] = []
    for atom in ungrouped(analysis.scope.items):
        if isinstance(atom, Atom):
            groups = {analysis.groups[column] for column in atom.writes}
            joined = [part for part in parts if part[1] & groups]
            parts = [part for part in parts if part not in joined]
            parts.append((atom, groups.union(*(part[1] for part in joined))))
    if len(parts) < 2:
        return ""
    first, second = (describe(atom.written) for atom, _ in parts[:2])
    return f" The patterns {first} and {second} share no variable."


def _whole(node: Node | None) -> str:
    if node is not None and isinstance(node.origin, Asked):
        return ""
    return (
        " It is being built in full, because something lists it, counts it, or matches it without "
        "a value that narrows it down."
    )


def _size(size: int) -> str:
    for unit, step in (("GB", 1e9), ("MB", 1e6)):
        if size >= step:
            return f"{size / step:.3g} {unit}"
    return f"{size:,} bytes"
