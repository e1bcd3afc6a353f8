"""Plans a nested scope that is tied to the outer values by inequalities, without its pairs.

    agg.sum(V.price * V.n, Sale.of(V.shop, V.at, V.price, V.n), V.n > 0, V.at <= V.now)

The scope is split in three. Its *body* is the patterns, and whatever else can neither raise nor
needs an outer value. `V.n > 0` is a *local* test, and `V.at <= V.now` a *correlated* one. The body
is stored once as the rows of a `RangeAggregateNode`, with the value that is to be summed.

Local tests and the value are thus worked out before any outer row asks for them, so their errors
must not be reported yet. A row on which one raises is stored as *unsound*, and the node tests it
again with each seed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import attrs

from rete.language.items import (
    Absent,
    Aggregate,
    Bind,
    Column,
    Either,
    Item,
    Nested,
    Test,
    atoms_in,
    calls_python,
    columns_in,
    substituted,
)
from rete.language.terms import EQUALITIES, ORDERINGS, Term
from rete.network.bounds import OPPOSITES
from rete.network.correlation import ranged_column
from rete.network.nodes import Memory
from rete.network.specs import RangeSpec
from rete.planning.builder import Builder
from rete.planning.disguised_keys import alternatives_of
from rete.planning.join_builder import Draft, Needs, Partial
from rete.planning.routes import routed_by_partner
from rete.planning.standing_seeds import has_window


class Split(NamedTuple):
    """A scope in its parts. Computed variables have been replaced by their expressions.

    Attributes:
        own: The columns that the body writes.
        negated: For a `forall`, the tests of which one must be false.
        value: What is aggregated, or None if the rows are only counted.
        identity: The columns that tell apart the rows which count separately.
    """

    body: list[Item]
    own: frozenset[Column]
    tests: list[Test]
    negated: Sequence[Test] = ()
    value: Bind | None = None
    identity: frozenset[Column] = frozenset()


def alternative_scopes(item: Nested) -> list[Nested]:
    """An `exists` or `absent` that ends in an `either` of tests, as one for each alternative."""
    *rest, last = item.scope.items or [item]
    if isinstance(item, Aggregate) or not isinstance(last, Either) or not alternatives_of(last):
        return [item]
    scopes = [attrs.evolve(item.scope, items=rest + each.items) for each in last.alternatives]
    return [attrs.evolve(item, scope=scope) for scope in scopes]


def split_scope(builder: Builder, item: Nested, cap: int) -> Split | None:
    """The parts of a scope, or None if a range aggregate cannot serve it, or need not."""
    items, negated = list(item.scope.items), []
    if isinstance(item, Absent) and items and isinstance(last := items[-1], Absent):
        if all(isinstance(each, Test) for each in last.scope.items):
            negated = items.pop().scope.items  # type: ignore[attr-defined]
    steps = [each for each in items if isinstance(each, Test | Bind)]
    body = [each for each in items if each not in steps]
    own = frozenset(column for each in body for column in each.writes)
    extents = [extent for atom, _ in atoms_in(body) for extent in builder.extents(atom)]
    if not body or any(each.fallible or not each.reads <= own for each in body):
        return None
    if any(e.is_unbuilt or e.is_equivalence or builder.is_recursive(e.memory) for e in extents):
        return None
    values = [item.value] if isinstance(item, Aggregate) else []
    read = set(values).union(*(each.reads for each in (*steps, *negated)))
    definitions: dict[Term, Term] = {}
    inlined = []
    for step in (*steps, *negated):
        if calls_python(step.term) or step.term[0] == "each":
            return None
        term = substituted(step.term, definitions)
        inlined.append(attrs.evolve(step, term=term, reads=columns_in(term)))
        if isinstance(step, Bind):
            if not builder.groups.is_alone(step.writes[0]) or step.writes[0] not in read:
                return None
            definitions["column", step.writes[0]] = term
    tests = [each for each in inlined[: len(steps)] if isinstance(each, Test)]
    split = Split(body, own, tests, inlined[len(steps) :])  # type: ignore[arg-type]
    if any(each.term[0] not in OPPOSITES for each in split.negated):
        return None
    correlated = [each.term for each in (*tests, *split.negated) if not each.reads <= own]
    if not isinstance(item, Aggregate):
        # An equality is a join key, which finds the few pairs that there are.
        is_keyed = any(test.term[0] in ("==", "in") for test in tests if test.term in correlated)
        return split if correlated and not is_keyed else None
    value = definitions.get(("column", item.value), ("column", item.value))
    if item.kind not in ("count", "sum", "mean", "min", "max") or not columns_in(value) <= own:
        return None
    limits, _, columns = _searchable(correlated, own, builder.groups.new)
    if ranged_column(limits, columns) is None and (not cap or _unequal_column(limits, own) is None):
        return None
    if item.kind == "count":
        is_constant = value[0] == "const" and value[1].value is not None
        return split._replace(identity=own & item.scope.identity) if is_constant else None
    written = next((s.written for s in steps if item.value in s.writes), item.written)
    identity = frozenset() if item.kind in ("min", "max") else own & item.scope.identity
    return split._replace(value=Bind(term=value, written=written), identity=identity)


def _unequal_column(tests: Sequence[Term], own: frozenset[Column]) -> Column | None:
    """If the only test is `!=` between an inner and an outer column, the inner one."""
    if len(tests) != 1 or tests[0][0] != "!=" or any(side[0] != "column" for side in tests[0][1:]):
        return None
    inner = columns_in(tests[0]) & own
    return min(inner) if len(inner) == 1 < len(columns_in(tests[0])) else None


def _searchable(
    tests: Sequence[Term], own: frozenset[Column], new_column: Callable[[], Column]
) -> tuple[list[Term], dict[Term, Term], frozenset[Column]]:
    """Give a column to each side of a test that an index could not be sorted by otherwise.

    Returns the tests with those columns, the column of each such side, and all inner columns.
    """
    stored: dict[Term, Term] = {}
    for test in tests:
        for side in test[1:] if test[0] in ORDERINGS else ():
            if side[0] != "column" and frozenset() < columns_in(side) <= own:
                if side not in stored and ranged_column([test], own) is None:
                    stored[side] = ("column", new_column())
    columns = own.union(column for _, column in stored.values())
    return [substituted(test, stored) for test in tests], stored, columns


def cap_for(item: Aggregate, tests: Sequence[Item], needs: Needs, group: int) -> int:
    """The count from which on all of the `tests` on it give the same answer, or 0."""
    result, limits = ("column", item.writes[0]), []
    if item.kind != "count" or item.writes[0] in needs.columns or group in needs.groups:
        return 0
    for test in tests:
        assert isinstance(test, Test)
        if item.writes[0] in test.reads:
            others = [side for side in test.term[1:] if side != result]
            is_constant = len(others) == 1 and others[0][0] == "const"
            if test.term[0] not in ORDERINGS | EQUALITIES or not is_constant:
                return 0
            limits.append(others[0][1].value)
    are_small = all(type(limit) in (int, float) and 0 <= limit < 1000 for limit in limits)
    return math.floor(max(limits)) + 1 if limits and are_small else 0


def plan_ranges(
    builder: Builder,
    split: Split,
    plan_body: Callable[[Needs], Draft],
    seed: Partial,
    kind: str,
    result: Column | None = None,
    written: Term = (),
    cap: int = 1,
) -> Iterator[Partial]:
    """Yield the memory of (seed, result): one, or one for each negated test."""
    groups = builder.groups
    for negated in [[test] for test in split.negated] or [[]]:
        local = [test.term for test in split.tests if test.reads <= split.own]
        limits = [test.term for test in split.tests if not test.reads <= split.own]
        limits += [(OPPOSITES[test.term[0]], *test.term[1:]) for test in negated]
        limits, stored, _ = _searchable(limits, split.own, groups.new)
        checks = [(test.term, test.written) for test in (*split.tests, *negated)]
        value = None if split.value is None else split.value.term
        if split.value is not None and split.value.term[0] != "column":
            checks.append((("bind", -1, split.value.term), split.value.written))
            value = stored.setdefault(split.value.term, ("column", groups.new()))
        read = split.identity.union(*(columns_in(term) for term, _ in checks))
        read |= columns_in(split.value.term) if split.value else frozenset()
        needs = Needs(read & split.own, groups.of(seed.named) & groups.of(split.own))
        doubtful = [t.term for t in split.tests if t.term in local and t.fallible] + list(stored)
        sound = groups.new() if doubtful else None
        computed: dict[Column, Term] = {
            column[1]: ("attempt", term) for term, column in stored.items()
        }
        computed |= {} if sound is None else {sound: ("sound", *doubtful)}
        unequal = _unequal_column(limits, split.own)
        is_distinct = unequal is not None or kind in ("count", "sum", "mean")
        rows = _rows(builder, plan_body(needs), needs, local, computed, is_distinct)
        if not has_window(split.body):
            rows = routed_by_partner(builder, rows, seed)
        keys = {groups[c]: c for c in seed.named if groups[c] in needs.groups}
        cells = {groups[c]: cell for cell, c in enumerate(rows.columns) if c is not None}
        columns = [*seed.columns, *rows.columns, -1]
        registers: dict[Term, Term] = {
            ("column", c): ("column", n) for n, c in enumerate(columns) if c is not None
        }
        spec = RangeSpec(
            kind,
            seed_cells=tuple(seed.columns.index(column) for column in keys.values()),
            row_cells=tuple(cells[group] for group in keys),
            checks=tuple(
                ("bind", len(columns) - 1, substituted(term[2], registers))
                if term[0] == "bind"
                else substituted(term, registers)
                for term, _ in checks
            ),
            is_negated=bool(negated),
            limits=tuple(substituted(test, registers) for test in limits),
            value_cell=-1 if value is None else rows.columns.index(value[1]),
            sound_cell=-1 if sound is None else rows.columns.index(sound),
            cap=cap,
            unequal_cell=-1 if unequal is None else rows.columns.index(unequal),
        )
        node = builder.place(spec, [seed.memory, rows.memory])
        owner, texts = node.stratum or node, tuple(text for _, text in checks)
        node.origin = node.origin or texts
        builder.add_site(Memory(owner, node.faults[0]), tuple(columns[:-1]), texts)  # type: ignore[arg-type]
        if value is not None:
            builder.add_site(Memory(owner, node.faults[1]), tuple(seed.named), (written,))
        yield Partial(Memory(owner, node.table), (*seed.columns, result), leads=seed.leads)


def _rows(
    builder: Builder,
    draft: Draft,
    needs: Needs,
    local: Sequence[Term],
    computed: dict[Column, Term],
    is_distinct: bool,
) -> Partial:
    """Store the body's matches that may pass the local tests, with the computed columns.

    With `is_distinct`, no two rows agree in all that is needed.
    """
    rows = draft.only_input
    if rows is not None and not local and not computed:
        key = rows.columns[: rows.memory.table.key_width]
        kept = needs.groups | builder.groups.of(needs.columns)
        if not is_distinct or all(c is not None and builder.groups[c] in kept for c in key):
            return rows
    if draft.checks or draft.aliases:
        draft = builder.draft(builder.close(draft, needs))
    for column, term in computed.items():
        draft.bind(column, term)
    return builder.union([builder.sketch(draft, needs.plus(computed), local)])
