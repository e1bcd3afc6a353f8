"""Replaces each pattern of a conjunction by the memories that hold its facts.

`planner` calls `expand` before it orders any joins. There are four cases:

- A pattern on one class reads that class's memory, or an alpha memory if it has constant tests.
- A pattern that matches several classes reads a union of their memories.
- A pattern on an equivalence relation becomes joins with its table of (element, label).
- A pattern on an unbuilt class waits for its turn in the join order, as its facts are derived for
  the values that are known by then. `with_extents` then replaces it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs

from rete.language.items import Atom, Bind, Column, Group, Item, ungrouped
from rete.language.terms import Constant, Term
from rete.network.nodes import Memory
from rete.network.specs import AlphaSpec, RouterSpec
from rete.planning.builder import Builder, Extent
from rete.planning.join_builder import Draft, Needs, Partial
from rete.planning.routes import routed_by_tests

# The time tag of a fact that is only derived.
NO_TAG: Term = ("const", Constant(0))


@attrs.define(eq=False, kw_only=True)
class JoinInput(Item):
    """A pattern, or one end of a pattern on an equivalence, that is ready to be joined.

    Attributes:
        parts: The class memories that its rows come from, for estimating its size.
        constants: The pattern's constant tests by cell, even if an alpha memory has applied them. A
            union of classes has none here.
        atom: The pattern that it stands for, if any.
        is_unbuilt: Its facts are still to be asked for, and `partial` only holds their place.
        element: Set for one end of an equivalence. It is the column whose label this input looks
            up.
    """

    partial: Partial
    parts: Sequence[Memory]
    constants: Sequence[tuple[int, Constant]] = ()
    atom: Atom | None = None
    is_unbuilt: bool = False
    element: Column | None = None


@attrs.define(eq=False, kw_only=True)
class TagLookup(Item):
    """Finds the time tag of a pair of an equivalence. The tag is 0 unless the pair was inserted."""

    atom: Atom
    inserted: Memory


def expand(builder: Builder, items: Sequence[Item], needs: Needs) -> list[Item]:
    """The items, with each pattern replaced by the items that read its facts.

    `needs` must include the columns that the items themselves read.
    """
    expanded: list[Item] = []
    atoms = [item for item in ungrouped(items) if isinstance(item, Atom)]
    extents = {atom: builder.extents(atom) for atom in atoms}
    unbuilt = [atom for atom in atoms if any(extent.is_unbuilt for extent in extents[atom])]
    # Values flow through patterns one by one, whatever tuples they were written in.
    for item in ungrouped(items) if unbuilt or builder.is_on_demand else items:
        if not isinstance(item, Atom):
            expanded.append(item)
        elif item in unbuilt:
            place = Partial(extents[item][0].memory, item.writes)
            expanded.append(
                JoinInput(partial=place, parts=[], atom=item, is_unbuilt=True, writes=item.writes)
            )
        else:
            expanded.extend(with_extents(builder, item, extents[item], needs, items))
    if builder.purpose != "query" and not unbuilt:
        for item in list(expanded):
            if isinstance(item, JoinInput) and item.element is not None and item not in items:
                _attach(builder, item, expanded)
    return expanded


def with_extents(
    builder: Builder, atom: Atom, extents: Sequence[Extent], needs: Needs, items: Sequence[Item]
) -> Iterator[Item]:
    """The items that read a pattern's facts from these extents."""
    if _is_timed(builder, atom, needs):
        extents = [_with_time_tags(builder, e) if e.is_demanded else e for e in extents]
    names = list(atom.fields)
    constants = tuple((names.index(field), constant) for field, constant in atom.constants)
    [extent, *others] = extents
    if others or len(extent.schema.columns) != len(names):
        partial = _union_of_classes(builder, atom, extents, atom.tag in needs.columns)
    elif extent.is_equivalence:
        yield from _through_equivalence_classes(builder, atom, extent, needs, constants)
        return
    else:
        partial = Partial(extent.memory, atom.writes)
    leads = builder.is_recursive(partial.memory)
    partial = attrs.evolve(partial, constants=constants, is_raw=True, leads=leads)
    if not any(each.is_demanded for each in extents):
        partial = _alpha_memory(builder, partial, items)
    if atom in builder.steady and not others and extent.memory == extent.inserted:
        steady = builder.network.merge(builder.steady[atom], [partial.memory])
        partial = attrs.evolve(partial, memory=Memory(steady, steady.table))
    yield JoinInput(
        partial=partial,
        parts=[extent.memory for extent in extents],
        constants=() if others else constants,
        atom=atom,
        writes=tuple(partial.named),
    )


def _is_timed(builder: Builder, atom: Atom, needs: Needs) -> bool:
    """Does it matter whether a pattern's fact is an inserted one, and when that came?"""
    return atom.tag in needs.columns and (builder.purpose == "rule" or atom.is_identified)


def _with_time_tags(builder: Builder, extent: Extent) -> Extent:
    *fields, tag = [builder.groups.new() for _ in range(extent.memory.table.width)]
    rows = Partial(extent.memory, (*fields, None))
    timed = with_time_tag(builder, rows, fields, tag, extent.inserted, fields)
    return extent._replace(memory=timed.memory)


def _alpha_memory(builder: Builder, partial: Partial, items: Sequence[Item]) -> Partial:
    """Move a pattern's constant tests into an alpha memory, so that other rows wake no rule."""
    network, source = builder.network, partial.memory
    if builder.purpose == "derivation" and not builder.is_crowded(source):
        return partial  # Its joins do the tests.
    if tested := dict(sorted(partial.constants, key=lambda pair: pair[0])):
        spec = AlphaSpec(RouterSpec(tuple(tested)), tuple(tested.values()))
        if builder.purpose == "query" and network.find(spec, [source]) is None:
            return (
                partial  # A query shares an alpha memory that exists, or else searches the class.
            )
        alpha = network.merge(spec, [source])
        # A cell may be tested against two constants, and the alpha memory applies only one of them.
        untested = tuple(pair for pair in partial.constants if tested[pair[0]] is not pair[1])
        partial = attrs.evolve(partial, memory=Memory(alpha, alpha.table), constants=untested)
    return routed_by_tests(builder, partial, items)


def _union_of_classes(
    builder: Builder, atom: Atom, extents: Sequence[Extent], with_tag: bool
) -> Partial:
    """One memory for a pattern that matches several classes.

    With `with_tag`, its time tag column holds `FactRef`s, which also tell each fact's class.
    """
    sketches = []
    for extent in extents:
        own = {name: builder.groups.new() for name in extent.schema.columns}
        tag = builder.groups.new()
        if extent.is_equivalence:
            draft = _all_pairs(builder, extent, list(own.values()), tag)
        else:
            draft = builder.draft(Partial(extent.memory, (*own.values(), tag)))
        for name in atom.fields:
            # Only the memory of `Fact` itself can lack a field. It has no rows, so any value will
            # do.
            if name not in own:
                draft.bind(own.setdefault(name, builder.groups.new()), NO_TAG)
        outputs = [own[name] for name in atom.fields]
        if with_tag:
            outputs.append(builder.groups.new())
            fields = tuple(own[name] for name in extent.schema.columns)
            draft.bind(outputs[-1], ("reference", tag, fields, extent.schema.cls))
        sketches.append(builder.sketch(draft, outputs))
    return Partial(builder.union(sketches).memory, atom.writes[: len(sketches[0].columns)])


def _all_pairs(builder: Builder, extent: Extent, pair: Sequence[Column], tag: Column) -> Draft:
    """A draft with every pair of an equivalence, and the time tag of each."""
    label = builder.groups.new()
    members = [Partial(extent.memory, (c, builder.groups.new(label))) for c in pair]
    pairs = builder.project(builder.draft(*members), pair)
    return builder.draft(with_time_tag(builder, pairs, pair, tag, extent.inserted, pair))


def with_time_tag(
    builder: Builder,
    base: Partial,
    pair: Sequence[Column],
    tag: Column,
    inserted: Memory,
    kept: Sequence[Column],
) -> Partial:
    """The `kept` columns of `base`, and each fact's time tag, which is 0 unless inserted."""
    same = [builder.groups.new(column) for column in pair]
    timed = builder.draft(base, Partial(inserted, (*same, tag), is_raw=True))
    derived = builder.draft(base)
    derived.negated.append(Partial(inserted, (*same, None)))
    derived.bind(tag, NO_TAG)
    return builder.union([builder.sketch(d, [*kept, tag]) for d in (timed, derived)], base.leads)


def _through_equivalence_classes(
    builder: Builder,
    atom: Atom,
    extent: Extent,
    needs: Needs,
    constants: Sequence[tuple[int, Constant]],
) -> Iterator[Item]:
    """Expand a pattern on an equivalence relation so that its pairs need not be stored.

    `Same(a, b)` becomes `Member(a, label), Member(b, label)`, where `Member` is the table of each
    element's equivalence class. An end that nothing uses is left out.
    """
    pair = list(atom.fields.values())
    wants_tag = atom.tag in needs.columns
    timed = _is_timed(builder, atom, needs)
    fixed = [tuple((0, value) for cell, value in constants if cell == end) for end in (0, 1)]
    used = [
        end
        for end, column in enumerate(pair)
        if timed or fixed[end] or column in needs.columns or not builder.groups.is_alone(column)
    ]
    label = builder.groups.new()
    for end in used or [0]:
        columns = (pair[end], builder.groups.new(label))
        leads = builder.is_recursive(extent.memory)
        yield JoinInput(
            partial=Partial(extent.memory, columns, fixed[end], is_raw=True, leads=leads),
            parts=[extent.memory],
            constants=fixed[end],
            atom=atom,
            element=pair[end],
            writes=columns,
        )
    if timed:
        yield TagLookup(
            atom=atom, inserted=extent.inserted, reads=frozenset(pair), writes=(atom.tag,)
        )
    elif wants_tag:
        yield Bind(term=NO_TAG, writes=(atom.tag,))


def _attach(builder: Builder, member: JoinInput, items: list[Item]) -> None:
    """Put a `Member` input into a `Group` with the first pattern that supplies its element.

    In `A(x), Same(x, y), B(y)`, both `A` and `B` then look up their labels first, and are joined on
    the label. Any other order could list every member of an equivalence class for each row.
    """
    for owner in items:
        if isinstance(owner, Group) or (isinstance(owner, JoinInput) and owner.element is None):
            if builder.groups[member.writes[0]] in builder.groups.of(owner.writes):
                first, second = sorted((items.index(owner), items.index(member)))
                items[first] = Group(units=[owner, member], writes=owner.writes + member.writes)
                del items[second]
                return
