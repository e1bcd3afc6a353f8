"""Seeds that outlast an event, for the negations and aggregates that have a window inside.

A nested scope usually starts from the outer values that ask about it, and its matches are kept for
as long as those are there. On a stream they are there for one instant, so each event would work
through its whole window again. Such a scope starts instead from all the values for which it could
have a match. It is then kept up as events enter and leave, whether or not anything asks. For the
same reason, the rows of such a scope are not routed to those who ask.
"""

from __future__ import annotations

from collections.abc import Sequence

from rete.language.items import Atom, Column, Item, Nested, atoms_in, ungrouped
from rete.planning.builder import Builder, Extent
from rete.planning.join_builder import Partial


def has_window(items: Sequence[Item]) -> bool:
    return any(atom.window is not None for atom, _ in atoms_in(list(items)))


def standing_seed(builder: Builder, item: Nested, columns: Sequence[Column]) -> Partial | None:
    """The values of some outer columns in a pattern of the scope, if one has them all."""
    if not has_window([item]):
        return None
    if not columns:
        return builder.project(builder.draft(), [])
    atoms = [each for each in ungrouped(item.scope.items) if isinstance(each, Atom)]
    for atom in sorted(atoms, key=lambda atom: atom.window is None):
        by_group = {builder.groups[column]: field for field, column in atom.fields.items()}
        extents = builder.extents(atom)
        if by_group.keys() >= builder.groups.of(columns) and _are_stored(builder, atom, extents):
            sketches = []
            for extent in extents:
                own = {field: builder.groups.new() for field in extent.schema.columns}
                rows = builder.draft(Partial(extent.memory, (*own.values(), None)))
                wanted = [own[by_group[builder.groups[column]]] for column in columns]
                sketches.append(builder.sketch(rows, wanted))
            return Partial(builder.union(sketches).memory, tuple(columns))
    return None


def _are_stored(builder: Builder, atom: Atom, extents: Sequence[Extent]) -> bool:
    return all(
        atom.fields.keys() <= set(extent.schema.columns)
        and not (extent.is_unbuilt or extent.is_equivalence or builder.is_recursive(extent.memory))
        for extent in extents
    )
