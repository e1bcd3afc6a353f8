"""Plans a conjunction of conditions as a chain of joins.

The input is an `Analysis` from `rete.language`. `Chain` takes its items one by one, and has a
`Builder` make the nodes. Its base class, in `join_chain`, joins the patterns. This module applies
all other items. An example introduces the words that the whole package uses:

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
from itertools import takewhile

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
    Item,
    Nested,
    Scope,
    Test,
    atoms_in,
    columns_in,
)
from rete.language.terms import Term
from rete.planning.builder import Builder
from rete.planning.join_builder import Draft, Groups, Needs, Partial
from rete.planning.join_chain import JoinChain
from rete.planning.sources import TagLookup, with_time_tag


def plan(builder: Builder, analysis: Analysis, keep: Iterable[Column], *seed: Partial) -> Draft:
    """Build all but the last join of some conditions, and return the last as a draft.

    The draft still has the columns in `keep`. The caller decides where its results go.
    """
    return start_chain(builder, analysis, keep, *seed).finish()


def start_chain(
    builder: Builder, analysis: Analysis, keep: Iterable[Column], *seed: Partial
) -> Chain:
    builder.groups = Groups(analysis.groups)
    builder.names = analysis.names
    needs = Needs(frozenset(keep))
    return Chain(builder, analysis.scope.items, builder.draft(*seed), needs)


def plan_matches(builder: Builder, analysis: Analysis, *seed: Partial) -> Partial:
    """Build all the joins of some conditions, down to a memory with one row for each match."""
    identity = analysis.scope.identity
    return builder.close(plan(builder, analysis, identity, *seed), Needs(frozenset(identity)))


class Chain(JoinChain):
    """A chain that can also apply tests, computed values, and the scopes nested in its own."""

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
            kept = self.builder.sketch(self.draft, self.needs()).columns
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
            results = self.builder.close(self.draft, self.needs(without=[item]).plus(keys))
        # The groups came from the outer rows. If nothing else of those is needed, we are spared the
        # join. A recursion still needs it, to lose a result together with the rows behind it.
        needs = self.needs(without=[item]).plus(groups=self.groups.of(item.writes))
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
        needs = self.needs(without=[item])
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
