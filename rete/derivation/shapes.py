"""What the form of a clause says about how given values can flow into it, for `demand`.

A *cell* is the position of a field. The *bound* cells of a head are those that a goal gives.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rete.derivation.view import CatalogView
from rete.errors import RuleError
from rete.language.analysis import analyse
from rete.language.clauses import Clause, as_given
from rete.language.items import Analysis, Atom, Bind, Column, Either, Item, atoms_in, ungrouped
from rete.language.terms import flattened, walk

Cells = tuple[int, ...]


def closing_clauses(catalog: CatalogView, cls: type) -> list[Clause]:
    """The transitive clauses of a class and, if it has any, its symmetric ones.

    A pattern that also matches subclasses reads more than the relation itself, and so does not
    count. Nor does any clause in a recursion where facts can be beaten.
    """
    dependencies = catalog.dependencies
    found = [
        clause
        for clause in dependencies.clauses.get(cls, ())
        if (clause.is_transitive or clause.is_symmetric)
        and all(len(catalog.covered(atom)) == 1 for atom, _ in clause.atoms)
    ]
    if not any(clause.is_transitive for clause in found):
        return []
    return [] if dependencies.has_best(cls) else found


def joined_column(analysis: Analysis, cell: int) -> Column | None:
    """The column with which a goal's value for a cell of the head can be joined.

    There is none if the head computes its value. A goal's value is only ever compared, and never
    computed with, so demand cannot ask for ever more values.
    """
    column, groups = analysis.head[cell], analysis.groups
    items = ungrouped(analysis.scope.items)
    binds = [item for item in items if isinstance(item, Bind)]
    terms = {item.writes[0]: as_given(item.term) for item in binds}
    stored = {groups[c] for item in items if isinstance(item, Atom | Either) for c in item.writes}
    while groups[column] not in stored and column in terms and terms[column][0] == "column":
        column = terms[column][1]
    is_constant = any(i.writes == (column,) and i.term[0] == "const" for i in binds)
    return column if is_constant or groups[column] in stored else None


class Tail(NamedTuple):
    """A body whose last pattern is in tail position.

    `is_unguarded` says that, as it was written, this pattern guarded a condition that can raise.
    """

    analysis: Analysis
    pattern: Atom
    is_unguarded: bool


def as_tail(analysis: Analysis, own: Atom, bound: Cells) -> Tail | None:
    """The body with the pattern `own` moved to its end, if it is then in tail position."""
    items = ungrouped(analysis.scope.items)
    if own not in items:
        return None
    later = [item for item in items[items.index(own) :] if item.fallible]
    if any(part[0] == "call" for item in later for part in walk(item.written)):
        return None
    conditions = [c for c in flattened(analysis.conditions) if c is not own.written]
    try:
        moved = analyse([*conditions, own.written], head=analysis.results)
    except RuleError:
        return None
    last = [i for i in moved.scope.items if isinstance(i, Atom) and i.written is own.written]
    is_tail = len(last) == 1 and _is_in_tail_position(moved, last[0], bound)
    return Tail(moved, last[0], bool(later)) if is_tail else None


def _is_in_tail_position(analysis: Analysis, own: Atom, bound: Cells) -> bool:
    """Does the head take its free cells from the pattern `own`, which nothing else depends on?

    That is so of `Path(x, z) :- Edge(x, y), Path(y, z)` if x is bound. The rest of the body is then
    a step from one goal to another, all of whose answers are the first goal's too.
    """
    columns = list(own.fields.values())
    rest = [item for item in analysis.scope.items if item is not own]
    if any(not item.reads.isdisjoint(own.writes) for item in rest):
        return False
    groups = analysis.groups
    written = {groups[column] for item in rest for column in item.writes}
    fixed = {own.fields[field] for field, _ in own.constants}
    for cell, column in enumerate(columns):
        is_carried = analysis.head[cell] == column
        if cell not in bound:
            if not _is_passed_on(analysis, own, cell):
                return False
        elif not is_carried and analysis.head[cell] in own.writes:
            return False
        elif joined_column(analysis, cell) is None or column in fixed:
            return False
        elif not is_carried and groups[column] not in written:
            return False
    return len({groups[column] for column in columns}) == len(columns)


def extends_answers(analysis: Analysis, own: Atom, bound: Cells) -> bool:
    """Does the head take its bound cells from the pattern `own`, and nothing else use them?

    That is so of `Path(x, z) :- Path(x, y), Edge(y, z)` if x is bound.
    """
    is_outermost = own in ungrouped(analysis.scope.items)
    return is_outermost and all(_is_passed_on(analysis, own, cell) for cell in bound)


def _is_passed_on(analysis: Analysis, own: Atom, cell: int) -> bool:
    """Does a cell of a pattern go to the same cell of the head, and nowhere else?"""
    field, column = list(own.fields.items())[cell]
    return (
        analysis.head[cell] == column
        and analysis.head.count(column) == analysis.groups.count(analysis.groups[column]) == 1
        and all(field != name for name, _ in own.constants)
        and all(column not in item.reads for item in analysis.scope.items)
    )


def may_be_bound(analysis: Analysis, atom: Atom) -> bool:
    """Has a pattern a constant, or a variable to which something else could give a value?"""
    groups = analysis.groups
    is_limited = bool(atom.constants or atom.few_choices(()))
    return is_limited or any(groups.count(groups[c]) > 1 for c in atom.fields.values())


def patterns_of(items: Sequence[Item]) -> list[Atom]:
    return [atom for atom, _ in atoms_in(list(items))]
