"""Notices a class that has been defined twice, as when a notebook's cell is run again.

Python takes the two for unrelated classes, so a rule on one never matches facts of the other,
though they print alike. An explanation that did not say so would seem to be wrong.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator

from rete.derivation.catalog import Catalog
from rete.language.terms import Term, walk


def namesake_hint(catalog: Catalog, conditions: Iterable[Term]) -> str:
    """A hint to append to the explanation of failed conditions, or "" if there is none.

    There is a hint if the conditions depend on a class, and another class of the same name is in
    use.
    """
    relations, derived = catalog.relations, catalog.dependencies.clauses
    in_use = {cls for cls, relation in relations.items() if relation.table.live or cls in derived}
    classes = list(_classes_under(catalog, conditions))
    # Classes of field values count too, such as an enum that has been defined again.
    if any(c not in relations and c.__module__ not in sys.stdlib_module_names for c in classes):
        in_use.update(map(type, catalog.network.dictionary.values()))
    by_name: dict[tuple[str, str], set[type]] = {}
    for cls in in_use:
        by_name.setdefault((cls.__module__, cls.__qualname__), set()).add(cls)
    for cls in classes:
        if by_name.get((cls.__module__, cls.__qualname__), set()) - {cls}:
            return (
                f". The class {cls.__name__} has been defined again, and facts that were made with "
                "one definition do not match the other. Add the rules and the facts again with "
                "the present class, or start a new engine"
            )
    return ""


def _classes_under(catalog: Catalog, conditions: Iterable[Term]) -> Iterator[type]:
    """The classes of patterns and constants, here and in the clauses that derive those classes."""
    waiting, seen = list(conditions), set[type]()
    while waiting:
        for part in walk(waiting.pop()):
            cls = part[1] if part[0] == "pattern" else type(part[1]) if part[0] == "const" else None
            if cls is not None and cls not in seen:
                seen.add(cls)
                yield cls
                for clause in catalog.dependencies.clauses.get(cls, ()):
                    waiting += clause.analysis.conditions
