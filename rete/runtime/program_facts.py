"""The facts that programs state, and which go with them."""

from __future__ import annotations

from rete.derivation.catalog import Catalog
from rete.language.rules import Program
from rete.runtime.store import Store


def state(program: Program, catalog: Catalog, store: Store) -> None:
    """Insert its facts on its behalf, unless the user has."""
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
    for fact in program._facts:
        relation = catalog.relation(type(fact))
        values = relation.values_of(fact)
        owners = relation.stated.get(values, frozenset())
        store.set_owners(relation, values, owners - {program})
        if owners == {program}:
            store.retract(fact)
