"""The half of the planner that joins patterns: which comes next, and when a join is stored.

`planner` introduces the words, and adds the other kinds of condition.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import filterfalse, islice

import attrs

from rete.language.items import (
    Aggregate,
    Bind,
    Column,
    Either,
    Group,
    Item,
    Test,
    calls_python,
    can_raise,
    columns_in,
)
from rete.language.terms import Term
from rete.network.routing import FilterMemory
from rete.planning.builder import Builder
from rete.planning.disguised_keys import alternatives_of, join_by_alternatives, join_on_expression
from rete.planning.estimates import (
    has_large_groups,
    merges_much,
    multiplies_much,
    narrows_recursion,
    selects_few,
)
from rete.planning.join_builder import Draft, Needs, Partial
from rete.planning.join_order import JoinOrder
from rete.planning.rewrites import with_labels_outside, without_copies
from rete.planning.routes import is_asleep, routed_by_partner, routed_by_tests
from rete.planning.sources import JoinInput, expand, with_extents


class JoinChain:
    """The state of planning one conjunction. A nested conjunction gets a chain of its own.

    Attributes:
        draft: The join of all the items that have been applied so far.
        pending: The items that are still to be applied, in the order of their scope.
        joining: The one of them that is being applied.
        keep: What the caller needs from the finished draft.
        seeds: The columns of the enclosing seed. Every join keeps them, since they tell which outer
            values an inner match belongs to.
        hints: The tests that may still be applied early.
    """

    def __init__(
        self,
        builder: Builder,
        items: Sequence[Item],
        draft: Draft,
        keep: Needs,
        seeds: Sequence[Column] = (),
        hints: Sequence[Test] = (),
    ) -> None:
        self.builder = builder
        self.groups = builder.groups
        self.draft = draft
        self.keep = keep.plus(seeds)
        self.seeds = seeds
        self.joining: list[Item] = []
        # `needs` reads `pending`, so the items must be there before they are expanded.
        items = without_copies(builder, items, self.keep)
        self.pending = list(with_labels_outside(builder, items))
        self.pending = expand(builder, self.pending, self.needs())
        tests = [item for item in items if isinstance(item, Test)]
        self.hints = [test for test in (*hints, *tests) if not calls_python(test.term)]
        self._tests = [item for item in items if isinstance(item, Test | Either)]
        self.order = self._new_order()

    def _new_order(self) -> JoinOrder:
        return JoinOrder(self.builder, list(filter(_is_unit, self.pending)), self._tests)

    def finish(self) -> Draft:
        """Apply all the pending items, and return the last draft without closing it."""
        while self.pending:
            item = self._next()
            self.joining = [item]
            if isinstance(item, JoinInput) and item.is_unbuilt:
                self._ask_for(item)
                continue
            if isinstance(item, JoinInput) and (either := self._either_that_finds(item)):
                self._either(either, item)
                self.pending.remove(either)
            elif _is_unit(item):
                self._join(self._distinct(item, self._rows_of(item)))
            else:
                self._reuse_existing()
                if isinstance(item, Test | Either):
                    self._route_by_tests()
                self._apply(item)
            self.pending.remove(item)
        return self.draft

    def needs(self, without: Sequence[Item] = ()) -> Needs:
        """What the caller and the pending items need, not counting the items in `without`."""
        items = [item for item in self.pending if item not in without]
        joined = self.groups.of(column for item in items for column in item.writes)
        return self.keep.plus((column for item in items for column in item.reads), joined)

    def _next(self) -> Item:
        """Choose the item to apply next. Before choosing a unit, this may close the draft."""
        available = set(self.draft.available)
        units = [item for item in self.pending if _is_unit(item)]
        # If the network has a join that this chain could share, cheap tests and negations wait
        # until after it. Adding them to the draft first would make a different node.
        can_share = self.draft.only_input and not self.builder.may_stream
        is_sharing = can_share and any(self._is_built([unit]) for unit in units)
        due = [
            item
            for item in self.pending
            if not (is_sharing and _is_light(item) and not item.writes)
        ]
        for item in due:
            if _is_light(item) and item.reads <= available and not self._would_close(item):
                return item
        # An item that must keep its place is applied once no unit is left before it.
        due = [item for item in due if not self._would_close(item)]
        if not _is_unit(next(filterfalse(self._can_wait, due), self.pending[0])):
            return self.pending[0]
        # A pattern waits for an earlier condition that computes its key.
        units = []
        awaited: frozenset[int] = frozenset()
        for item in self.pending:
            if not _is_unit(item):
                awaited |= self.groups.of(item.writes)
            elif not awaited & self.groups.of(item.writes):
                units.append(item)
        self._make_room()
        return self.order.next(self.draft, units, self._is_built, self.pending)

    def _would_close(self, item: Item) -> bool:
        """Is this a copy or a constant that only the head needs, in the midst of a streamed join?

        Applied now, it would have to be stored before the next unit or nested scope.
        """
        if not (self.builder.may_stream and isinstance(item, Bind) and _is_light(item)):
            return False
        if all(isinstance(other, Bind) for other in self.pending):
            return False
        is_read = any(item.writes[0] in other.reads for other in self.pending)
        return not is_read and self.groups.is_alone(item.writes[0])

    def _can_wait(self, item: Item) -> bool:
        """Is this a test that a streamed join should put off until after the later units?

        Applied in its place, the test would be a check, and a check forces the draft to be stored
        before the next join. Put off, it still filters rows early, as a hint.
        """
        return self.builder.may_stream and isinstance(item, Test) and not calls_python(item.term)

    def _apply(self, item: Item) -> None:
        """Add an item that is not a unit to the draft."""
        raise NotImplementedError

    def _either(self, item: Either, unit: JoinInput | None = None) -> None:
        raise NotImplementedError

    def _either_that_finds(self, unit: JoinInput) -> Either | None:
        """An `either` with patterns that ties a unit to the draft, and so should join that unit."""
        if not self.draft.inputs or self._is_lookup(unit.partial):
            return None
        for item in self.pending:
            if (
                isinstance(item, Either)
                and not alternatives_of(item)
                and self._ties(item, unit.writes)
            ):
                guards = self.pending[: self.pending.index(item)]
                if not item.fallible or all(guard is unit for guard in guards):
                    return item
        return None

    def _ties(self, item: Item, columns: Sequence[Column]) -> bool:
        """Does an item read both the draft and these further columns, and nothing else?"""
        known = set(self.draft.available)
        is_between = bool(item.reads & known) and not item.reads <= known
        return is_between and item.reads <= known.union(columns)

    def _is_lookup(self, partial: Partial) -> bool:
        """Does the draft give the whole key of a partial?"""
        key = partial.columns[: partial.memory.table.key_width]
        known = self.groups.of(self.draft.available)
        return all(column is not None and self.groups[column] in known for column in key)

    def _close(self) -> Partial:
        """Store the draft, with any hints it can apply, and start a new draft from the result."""
        stored = set(self.draft.stored)
        hints = [] if self.draft.only_input else [t for t in self.hints if t.reads <= stored]
        self.hints = [test for test in self.hints if test not in hints]
        partial = self.builder.close(self.draft, self.needs(), [test.term for test in hints])
        self.draft = self.builder.draft(partial)
        return partial

    def _make_room(self) -> None:
        """Close the draft unless it can take another input.

        Checks and aliases come after all of a draft's inputs, so no input can follow them.
        """
        if (
            self.draft.checks
            or self.draft.aliases
            or (len(self.draft.inputs) > 1 and not self._streams())
        ):
            self._close()

    def _streams(self) -> bool:
        """Should the next unit join the same draft, so that nothing is stored in between?"""
        if not self.builder.may_stream:
            return False
        units = [item for item in self.pending if isinstance(item, JoinInput)]
        later = [unit for unit in units if self.builder.is_recursive(unit.partial.memory)]
        if merges_much(self.builder, self.draft, self.needs()):
            # Stored, a join is worked out in full, though a recursion may ask for little of it.
            return bool(later) and multiplies_much(self.builder, self.draft)
        # If the draft only filters a recursive input and joins another recursive pattern, storing
        # is better. Otherwise each new row of that pattern would filter the same rows again.
        known = self.groups.of(self.draft.stored)
        is_joined = any(known & self.groups.of(unit.writes) for unit in later)
        return not (is_joined and narrows_recursion(self.builder, self.draft))

    def _is_built(self, units: Sequence[Item]) -> bool:
        """Does the network have the two-input join of the draft's inputs and these units?"""
        partials = [unit.partial for unit in units if isinstance(unit, JoinInput)]
        inputs = self.draft.inputs + partials
        if len(partials) < len(units) or len(inputs) != 2:
            return False
        # Such a join would be a consumer of both inputs, which is cheaper to test than sketching
        # it. Only 64 consumers are tried, to keep planning fast when there are many rules.
        few, many = sorted((partial.memory.node.consumers for partial in inputs), key=len)
        if not any(consumer in many for consumer in islice(few, 64)):
            return False
        trial, needs = attrs.evolve(self.draft, inputs=inputs), self.needs(without=units)
        node = self.builder.existing(trial, needs)
        return node is not None and node not in self.builder.outgrown

    def _reuse_existing(self) -> None:
        """Continue from the draft's node if the network has it, to avoid joining again."""
        if len(self.draft.inputs) > 1:
            needs = self.needs()
            if self.builder.existing(self.draft, needs) is not None:
                self.draft = self.builder.draft(self.builder.close(self.draft, needs))

    def _rows_of(self, unit: Item) -> Partial:
        """The partial to join for a unit. For a `Group`, this plans the join of its members."""
        if isinstance(unit, Group):
            needs = self.needs(without=[unit]).plus(groups=self.groups.of(self.draft.available))
            # In a query with given values, the group starts from the draft. Joined on its own, it
            # would not be restricted to those values.
            start = (
                self.builder.draft(self._close()) if self.draft.leads and self._is_query() else None
            )
            chain = type(self)(
                self.builder, unit.units, start or self.builder.draft(), needs, (), self.hints
            )
            chain.finish()
            if start is not None:
                self.draft = self.builder.draft()
            return chain._close()
        assert isinstance(unit, JoinInput)
        return unit.partial

    def _distinct(self, unit: Item, rows: Partial) -> Partial:
        """In a streamed join, first store what is needed of a unit, if that is much less."""
        if not self.builder.may_stream or not isinstance(unit, JoinInput):
            return rows
        if not self.draft.inputs and not any(_is_unit(i) for i in self.pending if i is not unit):
            return rows
        needs = self.needs(without=[unit]).plus(groups=self.groups.of(self.draft.available))
        alone = self.builder.draft(rows)
        # A recursive table has no rows to judge by. At worst its projection is one more copy, while
        # joining it whole could repeat the work any number of times.
        kept = needs.groups | self.groups.of(needs.columns)
        fixed = {cell for cell, _ in rows.constants}
        key = [c for n, c in enumerate(rows.named[: rows.memory.table.key_width]) if n not in fixed]
        is_blind = self.builder.is_recursive(rows.memory) and not self.groups.of(key) <= kept
        if not (
            is_blind or selects_few(self.builder, unit) or merges_much(self.builder, alone, needs)
        ):
            return rows
        return self.builder.union([self.builder.sketch(alone, needs)], rows.leads)

    def _is_query(self) -> bool:
        """Is this a query, in which a partial that leads comes from given values?"""
        return self.builder.purpose == "query"

    def _ask_for(self, unit: JoinInput) -> None:
        """Have a pattern's facts derived for the values that the draft has, and join them."""
        atom, builder = unit.atom, self.builder
        assert atom is not None
        available = self.groups.of(self.draft.available)
        joined = [field for field, own in atom.fields.items() if self.groups[own] in available]
        choices = {
            field: term
            for field, each in atom.few_choices(joined).items()
            if columns_in(term := ("each", ("union", *each.sets))) <= set(self.draft.available)
        }
        outer = [self._close()] if joined or any(map(columns_in, choices.values())) else []
        known = {self.groups[column]: column for partial in outer for column in partial.named}
        values: dict[str, Term] = {
            field: ("column", known[self.groups[column]])
            for field, column in atom.fields.items()
            if self.groups[column] in known
        }
        values |= choices
        values |= {field: ("const", constant) for field, constant in atom.constants}
        extents = [
            builder.demand(atom, extent, outer, values) if extent.is_unbuilt else extent
            for extent in builder.extents(atom)
        ]
        place = self.pending.index(unit)
        items = list(with_extents(builder, atom, extents, self.needs(), self.pending))
        self.pending[place : place + 1] = self.joining = items
        if any(extent.is_demanded for extent in extents):
            assert isinstance(items[0], JoinInput)
            if outer and builder.implies(items[0].partial, outer[0]):
                self.draft = builder.draft()
            self._join(items[0].partial)
            del self.pending[place]
        self.order = self._new_order()

    def _join(self, partial: Partial) -> None:
        """Add a partial to the draft, and let a test that ties the two give a key if it can."""
        self._make_room()
        shared = self.groups.of(self.draft.stored) & self.groups.of(partial.named)
        ties = [i for i in self.pending if self._ties(i, partial.named) and self.draft.inputs]
        tests = [item.term for item in ties if isinstance(item, Test)]
        is_keyed = any(test[0] == "==" and not can_raise(test) for test in tests)
        for item in () if is_keyed or self._is_lookup(partial) else ties:
            joined = None
            is_key = isinstance(item, Test) and item.term[0] in (["in"] if shared else ["in", "=="])
            if (is_key or alternatives_of(item)) and len(self.draft.inputs) > 1:
                self._close()  # Either way of joining stores the draft, so give it its hints.
            if alternatives := alternatives_of(item):
                joined = join_by_alternatives(
                    self.builder, self.draft, partial, alternatives, self.needs()
                )
            elif isinstance(item, Test) and is_key:
                joined = join_on_expression(
                    self.builder, self.draft, partial, item.term, self.needs()
                )
            if joined is not None:
                self.draft = self.builder.draft(joined)
                return
        self._add_input(partial)

    def _add_input(self, partial: Partial) -> None:
        """Add an input to a draft that has room, routing the rows of a crowded side."""
        if len(self.draft.inputs) > 1 and self.builder.is_crowded(partial.memory):
            if all(map(is_asleep, self.draft.inputs)):
                self._close()
        self.draft.inputs.append(partial)
        if len(self.draft.inputs) != 2 or not any(
            self.builder.is_crowded(p.memory) for p in self.draft.inputs
        ):
            return
        existing = self.builder.existing(self.draft, self.needs(without=self.joining))
        if existing is None or existing in self.builder.outgrown:
            pair = self.draft.inputs
            side = self.builder.readers_of(pair[1].memory) >= self.builder.readers_of(
                pair[0].memory
            )
            pair[side] = routed_by_partner(self.builder, pair[side], pair[not side], self.pending)

    def _route_by_tests(self) -> None:
        """Before a test on a join or an aggregate that many rules share, route its rows."""
        draft, builder = self.draft, self.builder
        is_bare = not (draft.checks or draft.aliases or draft.filters or draft.negated)
        if not (
            is_bare and draft.inputs and all(builder.is_crowded(p.memory) for p in draft.inputs)
        ):
            return
        if len(draft.inputs) == 2:
            # Without the tests the join must not be much larger than its inputs.
            key = self.groups.of(draft.inputs[0].named) & self.groups.of(draft.inputs[1].named)
            if not key or all(has_large_groups(builder, partial, key) for partial in draft.inputs):
                return
            draft = builder.draft(builder.close(draft, self.needs()))
        if (rows := draft.only_input) and not isinstance(rows.memory.node, FilterMemory):
            self.draft = builder.draft(routed_by_tests(builder, rows, self.pending))


def _is_light(item: Item) -> bool:
    """Can this item be applied as soon as its columns are there, ahead of the remaining units?"""
    return not (item.fallible or _is_unit(item) or isinstance(item, Either | Aggregate))


def _is_unit(item: Item) -> bool:
    return isinstance(item, JoinInput | Group)
