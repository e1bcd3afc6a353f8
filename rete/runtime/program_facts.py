"""The facts that Datalog programs state, such as `edge(1, 2).`

Such a fact is inserted when its program is added, and retracted when the last program that states
it is removed. If the user has inserted the fact too, it stays. `ClassNode.stated` records which
programs own each fact, and `EngineBase` calls these functions inside a transaction.
"""

from __future__ import annotations

from rete.derivation.catalog import Catalog
from rete.language.rules import Program
from rete.runtime.store import Store


def state(program: Program, catalog: Catalog, store: Store) -> None:
    """Insert a program's facts and make it an owner of each, unless the user has inserted it."""
    for fact in program._facts:
        relation = catalog.relation(type(fact))
        values = relation.values_of(fact)
        owners = relation.stated.get(values, frozenset())
        if relation.row_of(fact, relation.table) < 0:
            store.insert(fact)
        elif not owners:
            continue
        store.set_owners(relation, values, owners | {program})


def withdraw(program: Program, catalog: Catalog, store: Store) -> None:
    """End a program's ownership of its facts, and retract those that it alone owned."""
    for fact in program._facts:
        relation = catalog.relation(type(fact))
        values = relation.values_of(fact)
        owners = relation.stated.get(values, frozenset())
        store.set_owners(relation, values, owners - {program})
        if owners == {program}:
            store.retract(fact)
