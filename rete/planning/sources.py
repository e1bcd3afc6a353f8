"""Turns each pattern into the memories that hold its facts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs

from rete.language.items import Atom, Bind, Column, Group, Item, Test, is_plain
from rete.language.terms import ORDERINGS, Constant, Term
from rete.network.nodes import Memory
from rete.network.specs import AlphaSpec, RouterSpec
from rete.planning.builder import Builder, Extent
from rete.planning.join_builder import Draft, Needs, Partial

NO_TAG: Term = ("const", Constant(0))
_CROWD = 8  # consumers of one memory, from which thresholds are worth keeping in order
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


@attrs.define(eq=False, kw_only=True)
class JoinInput(Item):
    """A memory to be joined."""

    partial: Partial
    parts: Sequence[Memory]  # whose rows it has some of
    constants: Sequence[tuple[int, Constant]] = ()
    extent: Extent | None = None  # if it can be searched
    element: Column | None = None  # if it gives the class of this element


@attrs.define(eq=False, kw_only=True)
class TagLookup(Item):
    """Finds the token of a pair of an equivalence, which has one if it was also inserted."""

    atom: Atom
    inserted: Memory


def expand(builder: Builder, items: Sequence[Item], needs: Needs) -> list[Item]:
    """The items with sources for patterns. `needs` covers all that the items read, too."""
    expanded: list[Item] = []
    for item in items:
        if isinstance(item, Atom):
            expanded.extend(_sources(builder, item, needs, items))
        else:
            expanded.append(item)
    if builder.purpose != "query":
        for item in list(expanded):
            if isinstance(item, JoinInput) and item.element is not None and item not in items:
                _attach(builder, item, expanded)
    return expanded


def _sources(builder: Builder, atom: Atom, needs: Needs, items: Sequence[Item]) -> Iterator[Item]:
    extents = builder.extents(atom)
    names = list(atom.fields)
    constants = tuple((names.index(field), constant) for field, constant in atom.constants)
    [extent, *others] = extents
    if others or len(extent.schema.columns) != len(names):
        partial = _union_of_classes(builder, atom, extents, atom.tag in needs.columns)
    elif extent.is_equivalence:
        yield from _through_classes(builder, atom, extent, needs, constants)
        return
    else:
        partial = Partial(extent.memory, atom.writes)
    leads = builder.is_recursive(partial.memory)
    partial = attrs.evolve(partial, constants=constants, is_raw=True, leads=leads)
    searchable = extent.is_unbuilt and not (others or atom.is_identified)
    yield JoinInput(
        partial=partial if searchable else _alpha_memory(builder, partial, items),
        parts=[extent.memory for extent in extents],
        constants=() if others else constants,
        extent=extent if searchable else None,
        writes=tuple(partial.named),
    )


def _alpha_memory(builder: Builder, partial: Partial, items: Sequence[Item]) -> Partial:
    """For a rule, the rows that pass its constant tests, so that no other row wakes it."""
    network, source = builder.network, partial.memory
    if builder.purpose == "derivation":
        return partial
    tested = dict(sorted(partial.constants, key=lambda pair: pair[0]))
    spec = AlphaSpec(RouterSpec(tuple(tested), None), tuple(tested.values()))
    threshold = _threshold(partial, items) if builder.purpose == "rule" else None
    plain = network.find(spec, [source]) if tested else source.node
    if threshold and plain is not None and len(plain.consumers) >= _CROWD:
        cell, symbol, limit = threshold
        spec = AlphaSpec(RouterSpec(tuple(tested), (cell, symbol)), spec.constants, limit)
    elif not tested or (builder.purpose == "query" and plain is None):
        return partial  # A query shares an alpha memory that exists, but searches the class if not.
    alpha = network.merge(spec, [source])
    untested = tuple(pair for pair in partial.constants if tested[pair[0]] is not pair[1])
    return attrs.evolve(partial, memory=Memory(alpha, alpha.table), constants=untested)


def _threshold(partial: Partial, items: Sequence[Item]) -> tuple[int, str, Constant] | None:
    for item in items:
        if isinstance(item, Test) and item.term[0] in ORDERINGS:
            symbol, left, right = item.term
            if left[0] == "const":
                symbol, left, right = _MIRRORED[symbol], right, left
            if left[0] == "column" and left[1] in partial.columns:
                if right[0] == "const" and is_plain(right):
                    return partial.columns.index(left[1]), symbol, right[1]
    return None


def _union_of_classes(
    builder: Builder, atom: Atom, extents: Sequence[Extent], with_tag: bool
) -> Partial:
    """One memory for a pattern that matches several classes. Its tokens are `FactRef`s."""
    sketches = []
    for extent in extents:
        own = {name: builder.groups.new() for name in extent.schema.columns}
        tag = builder.groups.new()
        if extent.is_equivalence:
            draft = _all_pairs(builder, extent, list(own.values()), tag)
        else:
            draft = builder.draft(Partial(extent.memory, (*own.values(), tag)))
        for name in atom.fields:
            if name not in own:  # only in the memory of Fact itself, which has no rows
                draft.bind(own.setdefault(name, builder.groups.new()), NO_TAG)
        outputs = [own[name] for name in atom.fields]
        if with_tag:
            outputs.append(builder.groups.new())
            fields = tuple(own[name] for name in extent.schema.columns)
            draft.bind(outputs[-1], ("reference", tag, fields, extent.schema.cls))
        sketches.append(builder.sketch(draft, outputs))
    return Partial(builder.union(sketches).memory, atom.writes[: len(sketches[0].columns)])


def _all_pairs(builder: Builder, extent: Extent, pair: Sequence[Column], tag: Column) -> Draft:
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
    """The rows of `base`, each with the token of its pair if that was inserted, else 0."""
    same = [builder.groups.new(column) for column in pair]
    timed = builder.draft(base, Partial(inserted, (*same, tag), is_raw=True))
    derived = builder.draft(base)
    derived.negated.append(Partial(inserted, (*same, None)))
    derived.bind(tag, NO_TAG)
    return builder.union([builder.sketch(d, [*kept, tag]) for d in (timed, derived)], base.leads)


def _through_classes(
    builder: Builder,
    atom: Atom,
    extent: Extent,
    needs: Needs,
    constants: Sequence[tuple[int, Constant]],
) -> Iterator[Item]:
    """Same(a, b) is Member(a, class), Member(b, class): two joins, and no pair is stored."""
    pair = list(atom.fields.values())
    wants_tag = atom.tag in needs.columns
    timed = wants_tag and (builder.purpose == "rule" or atom.is_identified)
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
    """Join a pattern with the classes of its own values first, so that classes meet classes."""
    for owner in items:
        if isinstance(owner, Group) or (isinstance(owner, JoinInput) and owner.element is None):
            if builder.groups[member.writes[0]] in builder.groups.of(owner.writes):
                first, second = sorted((items.index(owner), items.index(member)))
                items[first] = Group(units=[owner, member], writes=owner.writes + member.writes)
                del items[second]
                return
