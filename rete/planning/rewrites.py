"""Rewrites the items of a conjunction into others that mean the same, and plan better.

The rules themselves stay as they were written, since snapshots recognise them by their conditions.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs

from rete.language.items import (
    Aggregate,
    Atom,
    Bind,
    Column,
    Exists,
    Item,
    Nested,
    Scope,
    Test,
    calls_python,
    columns_in,
    substituted,
)
from rete.language.terms import ORDERINGS, Constant
from rete.network.nodes import Memory
from rete.planning.builder import Builder
from rete.planning.estimates import has_large_groups
from rete.planning.join_builder import Needs, Partial
from rete.planning.sources import JoinInput


@attrs.define(eq=False, kw_only=True)
class LabelLookup(Item):
    """Finds the label of an element's equivalence class, or None if the element is in no class."""

    members: Memory


def without_copies(builder: Builder, items: Sequence[Item], keep: Needs) -> list[Item]:
    """After `V.n == agg.count(...)`, let tests read the aggregate's own column and not its copy."""
    items = list(items)
    for copy in [i for i in items if isinstance(i, Bind) and i.term[0] == "column"]:
        own = copy.writes[0]
        if not builder.groups.is_alone(own):
            continue
        for place, item in enumerate(items):
            if isinstance(item, Test) and own in item.reads and not calls_python(item.term):
                term = substituted(item.term, {("column", own): copy.term})
                items[place] = attrs.evolve(item, term=term, reads=columns_in(term))
        is_kept = own in keep.columns or builder.groups[own] in keep.groups
        if not is_kept and not any(own in item.reads for item in items):
            items.remove(copy)
    return items


def with_labels_outside(builder: Builder, items: Sequence[Item]) -> Iterator[Item]:
    """Make a scope such as `agg.min(V.y, Same.of(V.x, V.y))` depend on the class of x, not on x.

    It is then worked out once for each equivalence class, and not once for each member.
    """
    for item in items:
        for atom in item.scope.items if isinstance(item, Nested) else ():
            assert isinstance(item, Nested)
            if isinstance(atom, Atom) and (rewritten := _by_label(builder, item, atom)):
                yield from with_labels_outside(builder, rewritten)
                break
        else:
            yield item


def _by_label(builder: Builder, item: Nested, atom: Atom) -> list[Item]:
    groups, scope = builder.groups, item.scope
    [extent, *others] = builder.extents(atom)
    if others or not extent.is_equivalence or builder.is_recursive(extent.memory):
        return []
    ends = list(atom.fields.values())
    outer = [(end, c) for end in ends for c in sorted(item.reads) if groups[c] == groups[end]]
    if len(outer) != 1 or atom.constants or atom.is_identified:
        return []
    [(known, element)] = outer
    rest = [each for each in scope.items if each is not atom]
    read = {c for each in rest for c in each.reads}
    read |= {item.value} if isinstance(item, Aggregate) else set()
    if known in read or len(ends) != 2:
        return []
    label, free = groups.new(), ends[ends[0] == known]
    columns = (free, groups.new(label))
    member = JoinInput(
        partial=Partial(extent.memory, columns, is_raw=True),
        parts=[extent.memory],
        element=free,
        writes=columns,
    )
    is_used = element in read or groups[element] in groups.of(c for e in rest for c in e.writes)
    reads = (item.reads if is_used else item.reads - {element}) | {label}
    inner = Scope(
        [member if each is atom else each for each in scope.items],
        # A variable for the known end equals the outer value, so it tells no matches apart.
        {name: term for name, term in scope.variables.items() if term != ("column", known)},
        reads,
        [("column", free) if slot == atom.fact else slot for slot in scope.slots],
    )
    lookup = LabelLookup(members=extent.memory, reads=frozenset([element]), writes=(label,))
    return [lookup, attrs.evolve(item, scope=inner, reads=reads)]


def with_label(
    builder: Builder, base: Partial, item: LabelLookup, kept: Sequence[Column]
) -> Partial:
    """The `kept` columns of `base`, and the label that `item` asks for."""
    element, label = builder.groups.new(min(item.reads)), item.writes[0]
    inside = builder.draft(base, Partial(item.members, (element, label)))
    outside = builder.draft(base)
    outside.negated.append(Partial(item.members, (element, None)))
    outside.bind(label, ("const", Constant(None)))
    return builder.union([builder.sketch(d, [*kept, label]) for d in (inside, outside)], base.leads)


def with_implied_exists(builder: Builder, items: list[Item], needs: Needs) -> list[Item]:
    """In `o(x) :- n(x), n(y), y > x`, turn the last two conditions into an `exists`.

    A derivation does not care how many y there are. This is done only if they are many.
    """
    groups = builder.groups
    for atom in reversed(items):
        if not isinstance(atom, Atom) or atom.is_identified:
            continue
        rest = [each for each in items if each is not atom]
        readers = [each for each in rest if not each.reads.isdisjoint(atom.writes)]
        tests = [each for each in readers if isinstance(each, Test) and not calls_python(each.term)]
        ties = [test for test in tests if not test.reads <= set(atom.writes)]
        if tests != readers or not ties or any(t.term[0] not in {*ORDERINGS, "!="} for t in ties):
            continue
        own = groups.of(atom.writes)
        partners = {groups[c]: c for each in rest for c in each.writes if groups[c] in own}
        wanted = [column for column in atom.writes if column in needs.columns]
        # The pattern and its tests will come later, and so could no longer guard what lies between.
        last = items.index(tests[-1])
        between = [each for each in items[items.index(atom) : last] if each not in tests]
        if not groups.of(wanted) <= partners.keys() or any(each.fallible for each in between):
            continue
        [extent, *others] = builder.extents(atom)
        if others or extent.is_equivalence or builder.is_recursive(extent.memory):
            continue
        if extent.is_unbuilt or len(ties) > 2 or len(extent.schema.columns) != len(atom.fields):
            continue
        cells = [list(atom.fields).index(field) for field, _ in atom.constants]
        constants = tuple(zip(cells, [constant for _, constant in atom.constants], strict=True))
        rows = Partial(extent.memory, atom.writes, constants)
        if not has_large_groups(builder, rows, frozenset(partners)):
            continue
        reads = frozenset(partners.values()).union(*(t.reads for t in ties)) - set(atom.writes)
        if not reads <= {column for each in items[:last] for column in each.writes}:
            continue
        scope = Scope([atom, *tests], {}, reads, [])
        exists = Exists(scope=scope, reads=reads, fallible=scope.fallible, written=ties[0].written)
        copies = [
            Bind(term=("column", partner), reads=frozenset([partner]), writes=(column,))
            for column in wanted
            for partner in [partners[groups[column]]]
        ]
        items = [exists if e is tests[-1] else e for e in rest if e not in tests[:-1]] + copies
    return items
