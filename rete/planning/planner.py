"""Plans a conjunction of conditions as a chain of joins.

The input is an `Analysis` from `rete.language`. `Chain` takes its items one by one, asks
`join_order` which pattern is next, and has a `Builder` make the nodes. This example introduces the
words that the whole package uses:

    Order.of(item=V.item, qty=V.qty), Stock.of(item=V.item, on_hand=V.n),
    Price.of(item=V.item, each=V.p), V.qty * 2 > V.n

- A *column* is a number for one value of a match, such as `Order.item`. Columns that must be equal
  form a *group*. Here the three `item` columns are one group.
- A *unit* is an item that the join order can place: a pattern, or a `Group` of patterns that are
  joined with each other first. (That class has nothing to do with groups of columns.)
- A *partial* is a memory, with the column that each of its cells holds. Each pattern starts as one.
- A *draft* is the join being put together. Say that it gets the partials of `Order` and `Stock`.
- Before `Price` is joined, the draft is *closed*: it becomes a node, and that node's memory is the
  first partial of the next draft.
- The *needs* are the columns that this node must output. They are what the caller keeps, what later
  tests read, and one column of the `item` group for the join with `Price`.
- A *sketch* is the step between draft and node. It has the join's `Body`, in which registers
  replace the columns so that other rules can share it, and what the registers mean to this rule.
- A *hint* is an early copy of a test. `V.qty * 2 > V.n` can raise, and that is an error only for an
  item that has a price, so the test itself waits for `Price`. As a hint it already filters the
  first join, where a row on which it raises passes.
- A *seed* is a partial that a chain starts from. It has a query's given values, or the outer values
  for which a negation or an aggregate is evaluated, such as each distinct `V.item`.
- A partial *leads* if it comes from given values or from a recursion. A join's first evaluation
  starts from such an input, so a query for one item does not scan all the orders.
- A derivation may *stream*: add `Price` to the same draft, and store nothing in between. Rules and
  queries always store their two-input joins, so that others can share them.

Invariants:

- Patterns, and conditions that cannot raise, may go wherever they cost least.
- A condition that can raise is applied after all the items before it in its scope. So each row on
  which it raises, a *fault*, has passed the conditions that were meant to guard it.
- A test that calls Python code is never a hint, since it might answer differently a second time.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import filterfalse, islice, takewhile

import attrs

from rete.language.items import (
    Absent,
    Aggregate,
    Analysis,
    Atom,
    Bind,
    Column,
    Either,
    Exists,
    Group,
    Item,
    Nested,
    Scope,
    Test,
    atoms_in,
    calls_python,
    columns_in,
)
from rete.language.terms import Constant, Term
from rete.network.expressions import FAULTY
from rete.planning.builder import Builder
from rete.planning.estimates import merges_much, narrows_recursion
from rete.planning.join_builder import Draft, Groups, Needs, Partial
from rete.planning.join_order import JoinOrder
from rete.planning.sources import JoinInput, TagLookup, expand, with_time_tag


def plan(builder: Builder, analysis: Analysis, keep: Iterable[Column], *seed: Partial) -> Draft:
    """Build all but the last join of some conditions, and return the last as a draft.

    The draft still has the columns in `keep`. The caller decides where its results go.
    """
    builder.groups = Groups(analysis.groups)
    builder.names = analysis.names
    needs = Needs(frozenset(keep))
    return Chain(builder, analysis.scope.items, builder.draft(*seed), needs).finish()


def plan_matches(builder: Builder, analysis: Analysis, *seed: Partial) -> Partial:
    """Build all the joins of some conditions, down to a memory with one row for each match."""
    identity = analysis.scope.identity
    return builder.close(plan(builder, analysis, identity, *seed), Needs(frozenset(identity)))


class Chain:
    """The state of planning one conjunction. A nested conjunction gets a chain of its own.

    Attributes:
        draft: The join of all the items that have been applied so far.
        pending: The items that are still to be applied, in the order of their scope.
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
        # `_needs` reads `pending`, so the items must be there before they are expanded.
        self.pending = list(items)
        self.pending = expand(builder, items, self._needs())
        tests = [item for item in items if isinstance(item, Test)]
        self.hints = [test for test in (*hints, *tests) if not calls_python(test.term)]
        self.order = JoinOrder(builder, [item for item in self.pending if _is_unit(item)], tests)

    def finish(self) -> Draft:
        """Apply all the pending items, and return the last draft without closing it."""
        while self.pending:
            item = self._next()
            if _is_unit(item):
                self._join(self._distinct(item, self._rows_of(item)))
            else:
                self._reuse_existing()
                self._apply(item)
            self.pending.remove(item)
        return self.draft

    def _needs(self, without: Sequence[Item] = ()) -> Needs:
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
            if _is_light(item) and item.reads <= available:
                return item
        # An item that must keep its place is applied once no unit is left before it.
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
        return self.order.next(self.draft, units, self._is_built)

    def _can_wait(self, item: Item) -> bool:
        """Is this a test that a streamed join should put off until after the later units?

        Applied in its place, the test would be a check, and a check forces the draft to be stored
        before the next join. Put off, it still filters rows early, as a hint.
        """
        return self.builder.may_stream and isinstance(item, Test) and not calls_python(item.term)

    # Joins.

    def _close(self) -> Partial:
        """Store the draft, with any hints it can apply, and start a new draft from the result."""
        stored = set(self.draft.stored)
        hints = [] if self.draft.only_input else [t for t in self.hints if t.reads <= stored]
        self.hints = [test for test in self.hints if test not in hints]
        partial = self.builder.close(self.draft, self._needs(), [test.term for test in hints])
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
        if not self.builder.may_stream or merges_much(self.builder, self.draft, self._needs()):
            return False
        # If the draft only filters a recursive input and another recursive pattern follows, storing
        # is better. Otherwise each new row of that pattern would filter the same rows again.
        later = [item.partial.memory for item in self.pending if isinstance(item, JoinInput)]
        return not (
            any(map(self.builder.is_recursive, later))
            and narrows_recursion(self.builder, self.draft)
        )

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
        trial, needs = attrs.evolve(self.draft, inputs=inputs), self._needs(without=units)
        node = self.builder.existing(trial, needs)
        return node is not None and node not in self.builder.outgrown

    def _reuse_existing(self) -> None:
        """Continue from the draft's node if the network has it, to avoid joining again."""
        if len(self.draft.inputs) > 1:
            needs = self._needs()
            if self.builder.existing(self.draft, needs) is not None:
                self.draft = self.builder.draft(self.builder.close(self.draft, needs))

    def _rows_of(self, unit: Item) -> Partial:
        """The partial to join for a unit. For a `Group`, this plans the join of its members."""
        if isinstance(unit, Group):
            needs = self._needs(without=[unit]).plus(groups=self.groups.of(self.draft.available))
            # In a query with given values, the group starts from the draft. Joined on its own, it
            # would not be restricted to those values.
            start = (
                self.builder.draft(self._close()) if self.draft.leads and self._is_query() else None
            )
            chain = Chain(
                self.builder, unit.units, start or self.builder.draft(), needs, (), self.hints
            )
            chain.finish()
            if start is not None:
                self.draft = self.builder.draft()
            return chain._close()
        assert isinstance(unit, JoinInput)
        return unit.partial if unit.extent is None else self._searched(unit)

    def _distinct(self, unit: Item, rows: Partial) -> Partial:
        """In a streamed join, first drop a unit's unneeded columns if that merges many rows."""
        if not self.builder.may_stream or not isinstance(unit, JoinInput):
            return rows
        if not self.draft.inputs and not any(_is_unit(i) for i in self.pending if i is not unit):
            return rows
        needs = self._needs(without=[unit]).plus(groups=self.groups.of(self.draft.available))
        alone = self.builder.draft(rows)
        if not merges_much(self.builder, alone, needs):
            return rows
        return self.builder.union([self.builder.sketch(alone, needs)], rows.leads)

    def _is_query(self) -> bool:
        """Is this a query, in which a partial that leads comes from given values?"""
        return self.builder.purpose == "query"

    def _searched(self, source: JoinInput) -> Partial:
        """The rows of an unbuilt closure that start or end at known values.

        If neither end is known, the result is the whole closure, which is then built after all.
        """
        assert source.extent is not None
        starts = self.builder.draft()
        if source.constants:
            end, constant = source.constants[0]
            column = self.groups.new()
            starts.bind(column, ("const", constant))
        else:
            known = {self.groups[column]: column for column in self.draft.available}
            ends = [end for end in (0, 1) if self.groups[source.writes[end]] in known]
            if not ends:
                return source.partial
            starts.inputs.append(self._close())
            end = ends[0]
            column = next(
                c for c in starts.stored if self.groups[c] == self.groups[source.writes[end]]
            )
        memory = self.builder.search(source.extent, end, self.builder.project(starts, [column]))
        return attrs.evolve(source.partial, memory=memory, leads=starts.leads or not starts.inputs)

    def _join(self, partial: Partial) -> None:
        """Add a partial to the draft, avoiding a cross product if an `==` test can give a key."""
        self._make_room()
        shared = self.groups.of(self.draft.stored) & self.groups.of(partial.named)
        if self.draft.inputs and not shared:
            for test in self.pending:
                if isinstance(test, Test) and test.term[0] == "==":
                    if self._join_on_expression(partial, test.term):
                        return
        self.draft.inputs.append(partial)

    def _join_on_expression(self, partial: Partial, test: Term) -> bool:
        """Use a test `column == expression` as the key of what would be a cross product.

        For `V.b == V.a + 1`, one side stores `V.a + 1` as a new column in the group of `V.b`. A row
        on which the expression raises gets the key `FAULTY`, and is paired with every row of the
        other side. The test itself is still applied later, and reports the fault if such a pair
        reaches it.

        Returns False, having changed nothing, if the test does not have that form.
        """
        drafts = (self.draft, self.builder.draft(partial))
        for keyed, other in (drafts, drafts[::-1]):
            for column, expression in (test[1:], test[:0:-1]):
                reads = columns_in(expression)
                if column[0] == "column" and column[1] in other.stored and reads:
                    if reads <= set(keyed.stored):
                        needs = self._needs()
                        key = self.groups.new(column[1])
                        keyed.bind(key, ("attempt", expression))
                        left = self.builder.close(keyed, needs.plus([key]))
                        right = self.builder.close(other, needs)
                        cell = left.columns.index(key)
                        faulty = attrs.evolve(
                            left,
                            columns=tuple(None if c == key else c for c in left.columns),
                            constants=((cell, Constant(FAULTY)),),
                        )
                        crossed = self.builder.sketch(self.builder.draft(faulty, right), needs)
                        joined = self.builder.sketch(
                            self.builder.draft(left, right), crossed.columns
                        )
                        leads = left.leads or right.leads
                        self.draft = self.builder.draft(
                            self.builder.union([joined, crossed], leads)
                        )
                        return True
        return False

    # Everything else.

    def _apply(self, item: Item) -> None:
        """Add an item that is not a unit to the draft."""
        if isinstance(item, Test):
            self.hints = [test for test in self.hints if test is not item]
            self._test(item.term, item.written, item.fallible)
        elif isinstance(item, Bind):
            # A join that retracts by key can have only one result for each key, and "each" gives
            # several. So "each" never shares a join with an earlier call of Python code, or with
            # any later check.
            multiplies = item.term[0] == "each"
            if multiplies and self.draft.retracts_by_key:
                self._close()
            self._bind(item.writes[0], item.term, item.written)
            if multiplies:
                self._close()
        elif isinstance(item, TagLookup):
            base = self._close()
            pair = list(item.atom.fields.values())
            kept = self.builder.sketch(self.draft, self._needs()).columns
            rows = with_time_tag(self.builder, base, pair, item.atom.tag, item.inserted, kept)
            self.draft = self.builder.draft(rows)
        elif isinstance(item, Either):
            self._either(item)
        elif isinstance(item, Aggregate):
            self._aggregate(item)
        elif isinstance(item, Exists):
            self._exists_inside(item)
        else:
            assert isinstance(item, Absent)
            self._absent(item)

    def _test(self, term: Term, written: Term, fallible: bool) -> None:
        if fallible or not columns_in(term) <= set(self.draft.stored):
            self.draft.checks.append((term, written))
        else:
            self.draft.filters.append(term)

    def _bind(self, column: Column, term: Term, written: Term) -> None:
        """Compute a column, and test it for equality with any other column of its group."""
        partners = [c for c in self.draft.available if self.groups[c] == self.groups[column]]
        self.draft.bind(column, term, written)
        if partners and term != ("column", partners[0]):
            self._test(("==", ("column", column), ("column", partners[0])), written, False)

    def _inner(self, scope: Scope, draft: Draft, keep: Needs, seeds: Sequence[Column]) -> Draft:
        return Chain(self.builder, scope.items, draft, keep, seeds).finish()

    def _can_stand_alone(self, item: Nested) -> bool:
        """Whether a nested scope can be planned without a seed of outer values.

        It cannot if it needs those values, or if evaluating it for all values would be wasteful:
        when it reads an equivalence or an unbuilt closure, or joins several patterns in a query
        with given values.
        """
        if not item.scope.is_independent:
            return False
        atoms = [atom for atom, _ in atoms_in(item.scope.items)]
        extents = [extent for atom in atoms for extent in self.builder.extents(atom)]
        if item.reads and any(extent.is_equivalence or extent.is_unbuilt for extent in extents):
            return False
        return not (item.reads and len(atoms) > 1 and self.draft.leads and self._is_query())

    def _independent(self, item: Nested) -> Partial | None:
        """The join keys for which a nested scope has matches, if it can stand alone."""
        if not self._can_stand_alone(item):
            return None
        needs = Needs(groups=self.groups.of(item.reads))
        draft = self._inner(item.scope, self.builder.draft(), needs, ())
        return self.builder.project(draft, draft.sketch(needs).columns, in_order=False)

    def _seed(self, item: Nested, is_guarded: bool = False) -> Partial:
        """The distinct outer values for which a scope is evaluated. The draft must be closed.

        `is_guarded` means that tests on the scope's result will be applied before it joins the
        draft.
        """
        columns = list(dict.fromkeys([*self.seeds, *sorted(item.reads)]))
        # A scope that reads no outer value can start from a single empty row. But if anything may
        # raise, the scope must be evaluated only while the draft has rows.
        depends = columns or item.fallible or is_guarded
        return self.builder.project(self.draft if depends else self.builder.draft(), columns)

    def _exists_inside(self, item: Exists) -> None:
        """Plan an `exists` as a join with the distinct outer values that have an inner match."""
        found = self._independent(item)
        if found is None:
            self._close()
            seed = self._seed(item)
            draft = self._inner(item.scope, self.builder.draft(seed), Needs(), seed.named)
            found = self.builder.project(draft, seed.named)
        self._make_room()
        self.draft.inputs.append(found)

    def _absent(self, item: Absent) -> None:
        """Plan an `absent`, by negating the outer values for which its scope has a match."""
        blockers = self._independent(item)
        if blockers is not None:
            if not item.reads <= set(self.draft.stored):
                self._close()
            self.draft.negated.append(blockers)
            return
        base = self._close()
        with self.builder.aside():
            seed = self._seed(item)
            first_site = len(self.builder.sites)
            draft = self._inner(item.scope, self.builder.draft(seed), Needs(), seed.named)
            self._block(seed, [self.builder.project(draft, seed.named)], first_site)
            # Inside a recursion, apply the negation in an inner node too. That node is refreshed
            # after the blockers, so a new row cannot pass before its blockers are known.
            if self.builder.is_recursive(base.memory):
                self.draft = self.builder.draft(self.builder.project(self.draft, base.named))

    def _block(self, seed: Partial, blockers: list[Partial], first_site: int) -> None:
        """Negate the seed rows that are in `blockers`, or for which an inner condition raised.

        A scope that raised has no known answer, so its outer row must not match. The scope's fault
        tables are `builder.sites[first_site:]`.
        """
        sites = [site for site in self.builder.sites[first_site:] if any(site.wording.written)]
        # Ignore the sites of other analyses, whose column numbers mean something else.
        sites = [site for site in sites if site.wording.names is self.builder.names]
        sites = [site for site in sites if set(seed.named) <= set(site.wording.columns)]
        blockers += [Partial(site.memory, (*site.wording.columns, None)) for site in sites]
        if len(blockers) > 1 or sites:
            drafts = [self.builder.draft(partial) for partial in blockers]
            blockers = [self.builder.union([self.builder.sketch(d, seed.named) for d in drafts])]
        self.draft.negated += blockers

    def _aggregate(self, item: Aggregate) -> None:
        """Plan an aggregate: compute a result for each group, and join that to the draft."""
        base = self._close()
        outer = self.draft
        known = item.reads.union(item.writes)
        following = self.pending[self.pending.index(item) + 1 :]
        tests = list(
            takewhile(lambda test: isinstance(test, Test) and test.reads <= known, following)
        )
        with self.builder.aside():
            results = self._aggregate_in_place(item, base, is_guarded=bool(tests))
            results = results or self._aggregate_by_seed(item, is_guarded=bool(tests))
        keys = results.named[:-1]
        # Tests on the result are applied before the join with the outer rows. If nothing else needs
        # the result, a change that still passes the tests then goes no further.
        if tests:
            self.draft = self.builder.draft(results)
            for test in tests:
                self._apply(test)
                self.pending.remove(test)
            results = self.builder.close(self.draft, self._needs(without=[item]).plus(keys))
        # The groups came from the outer rows. If nothing else of those is needed, we are spared the
        # join. A recursion still needs it, to lose a result together with the rows behind it.
        needs = self._needs(without=[item]).plus(groups=self.groups.of(item.writes))
        dropped = set(base.named).difference(keys)
        is_needed = needs.columns & dropped or needs.groups & self.groups.of(
            dropped
        ) - self.groups.of(keys)
        if keys and not is_needed and not self.builder.is_recursive(base.memory):
            self.draft = self.builder.draft(results)
        else:
            self.draft = outer
            self.draft.inputs.append(results)

    def _aggregate_in_place(
        self, item: Aggregate, base: Partial, is_guarded: bool
    ) -> Partial | None:
        """Aggregate a lone pattern straight from its memory, if that has one row for each match."""
        atoms = [each for each in item.scope.items if not isinstance(each, Bind)]
        if len(atoms) != 1 or not isinstance(atoms[0], Atom) or self.seeds:
            return None
        if not self._can_stand_alone(item) or (item.reads and base.leads and self._is_query()):
            return None  # A query that is given values fetches only the groups that it asks about.
        keep = Needs(frozenset([item.value, *item.scope.identity]), self.groups.of(item.reads))
        draft = self._inner(item.scope, self.builder.draft(), keep, ())
        rows = attrs.evolve(draft, aliases={}).only_input
        if rows is None:
            return None
        cells = {self.groups[c]: cell for cell, c in enumerate(rows.columns) if c is not None}
        told_apart = keep.groups | self.groups.of(keep.columns)
        key_cells = {cells[group] for group in told_apart if group in cells}
        if not key_cells >= set(range(rows.memory.table.key_width)) or not keep.groups <= set(
            cells
        ):
            return None
        value = draft.aliases.get(item.value, ("column", item.value))
        is_stored = value[0] == "column" and value[1] in rows.columns
        if not is_stored and item.kind != "count":
            return None
        keys = {column: cells[self.groups[column]] for column in sorted(item.reads)}
        is_own = base.memory == rows.memory and all(base.columns[keys[c]] == c for c in keys)
        groups = None if keys and is_own else self._seed(item, is_guarded)
        value_cell = rows.columns.index(value[1]) if is_stored else -1
        return self.builder.aggregate(item, rows.memory, keys, value_cell, groups)

    def _aggregate_by_seed(self, item: Aggregate, is_guarded: bool) -> Partial:
        """Store the scope's matches for the groups that are asked about, and aggregate those."""
        seed = self._seed(item, is_guarded)
        first_site = len(self.builder.sites)
        identity = sorted(item.scope.identity)
        keep = Needs(frozenset([item.value, *identity]))
        draft = self._inner(item.scope, self.builder.draft(seed), keep, seed.named)
        matches = self.builder.project(draft, [*seed.named, item.value, *identity])
        self.draft = self.builder.draft(seed)
        self._block(seed, [], first_site)
        groups = self.builder.project(self.draft, seed.named)
        keys = {column: cell for cell, column in enumerate(seed.named)}
        return self.builder.aggregate(item, matches.memory, keys, len(keys), groups)

    def _either(self, item: Either) -> None:
        """Plan each alternative from the current draft, and continue from their union."""
        start = [self._close()] if self.draft != self.builder.draft() else []
        needs = self._needs(without=[item])
        kept = self.builder.sketch(self.draft, needs).columns if start else ()
        with_facts = item.facts in needs.columns
        outputs = [*kept, *item.writes[: None if with_facts else -1]]
        sketches = []
        for scope, sources in zip(item.alternatives, item.sources, strict=True):
            terms = sources + scope.slots if with_facts else sources
            keep = Needs(
                frozenset(kept).union(*map(columns_in, terms)), self.groups.of(item.writes)
            )
            chain = Chain(self.builder, scope.items, self.builder.draft(*start), keep, self.seeds)
            chain.finish()
            for column, term in zip(item.writes, sources, strict=False):
                chain._bind(column, term, item.written)
            if with_facts:
                facts = [("reference", *s[1:]) if s[0] == "fact" else s for s in scope.slots]
                chain.draft.bind(item.facts, ("union", *facts))
            sketches.append(self.builder.sketch(chain.draft, outputs))
        self.draft = self.builder.draft(self.builder.union(sketches, self.draft.leads))


def _is_light(item: Item) -> bool:
    """Can this item be applied as soon as its columns are there, ahead of the remaining units?"""
    return not (item.fallible or _is_unit(item) or isinstance(item, Either | Aggregate))


def _is_unit(item: Item) -> bool:
    return isinstance(item, JoinInput | Group)
