"""Plans a conjunction as a chain of two-input joins."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import filterfalse, islice, takewhile

import attrs

from rete.language.items import (
    Absent,
    Aggregate,
    Analysis,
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
    """Build all but the last join of some conditions, and return that as a draft."""
    builder.groups = Groups(analysis.groups)
    builder.names = analysis.names
    needs = Needs(frozenset(keep))
    return Chain(builder, analysis.scope.items, builder.draft(*seed), needs).finish()


def plan_matches(builder: Builder, analysis: Analysis, *seed: Partial) -> Partial:
    """Build all the joins of some conditions, down to a memory with one row for each match."""
    identity = analysis.scope.identity
    return builder.close(plan(builder, analysis, identity, *seed), Needs(frozenset(identity)))


class Chain:
    """One conjunction being planned.

    Patterns and conditions that cannot raise go wherever they cost least. One that can raise
    waits for all that precede it, so its faults are real; it may also run earlier as a hint.
    `seeds` are the columns by which enclosing negations tell their groups of matches apart.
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
        self.pending = list(items)
        self.pending = expand(builder, items, self._needs())
        tests = [item for item in items if isinstance(item, Test)]
        self.hints = [test for test in (*hints, *tests) if not calls_python(test.term)]
        self.order = JoinOrder(builder, [item for item in self.pending if _is_unit(item)], tests)

    def finish(self) -> Draft:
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
        items = [item for item in self.pending if item not in without]
        joined = self.groups.of(column for item in items for column in item.writes)
        return self.keep.plus((column for item in items for column in item.reads), joined)

    def _next(self) -> Item:
        available = set(self.draft.available)
        units = [item for item in self.pending if _is_unit(item)]
        # A negation fused in first would keep the rule from sharing a join that exists without it.
        can_share = self.draft.only_input and not self.builder.may_stream
        is_sharing = can_share and any(self._exists([unit]) for unit in units)
        due = [
            item
            for item in self.pending
            if not (is_sharing and _is_light(item) and not item.writes)
        ]
        for item in due:
            if _is_light(item) and item.reads <= available:
                return item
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
        return self.order.next(self.draft, units, self._exists)

    def _can_wait(self, item: Item) -> bool:
        """Is it a test that does its work as a hint, and in its place would only force a store?"""
        return self.builder.may_stream and isinstance(item, Test) and not calls_python(item.term)

    # Joins.

    def _close(self) -> Partial:
        """Store the draft, and go on from its memory."""
        stored = set(self.draft.stored)
        hints = [] if self.draft.only_input else [t for t in self.hints if t.reads <= stored]
        self.hints = [test for test in self.hints if test not in hints]
        partial = self.builder.close(self.draft, self._needs(), [test.term for test in hints])
        self.draft = self.builder.draft(partial)
        return partial

    def _make_room(self) -> None:
        if (
            self.draft.checks
            or self.draft.aliases
            or (len(self.draft.inputs) > 1 and not self._streams())
        ):
            self._close()

    def _streams(self) -> bool:
        """Should the next pattern join on to the draft's results as they come, with none stored?"""
        if not self.builder.may_stream or merges_much(self.builder, self.draft, self._needs()):
            return False
        # Each new row of a later recursive pattern would pick out the same rows all over again.
        later = [item.partial.memory for item in self.pending if isinstance(item, JoinInput)]
        return not (
            any(map(self.builder.is_recursive, later))
            and narrows_recursion(self.builder, self.draft)
        )

    def _exists(self, units: Sequence[Item]) -> bool:
        partials = [unit.partial for unit in units if isinstance(unit, JoinInput)]
        inputs = self.draft.inputs + partials
        if len(partials) < len(units) or len(inputs) != 2:
            return False
        few, many = sorted((partial.memory.node.consumers for partial in inputs), key=len)
        if not any(consumer in many for consumer in islice(few, 64)):
            return False
        trial, needs = attrs.evolve(self.draft, inputs=inputs), self._needs(without=units)
        node = self.builder.existing(trial, needs)
        return node is not None and node not in self.builder.outgrown

    def _reuse_existing(self) -> None:
        """Go on from the draft's node if the network has it, in place of joining again."""
        if len(self.draft.inputs) > 1:
            needs = self._needs()
            if self.builder.existing(self.draft, needs) is not None:
                self.draft = self.builder.draft(self.builder.close(self.draft, needs))

    def _rows_of(self, unit: Item) -> Partial:
        if isinstance(unit, Group):
            needs = self._needs(without=[unit]).plus(groups=self.groups.of(self.draft.available))
            # Inside a query that is given values, joining the group first would not use them.
            start = (
                self.builder.draft(self._close()) if self.draft.leads and self._is_given() else None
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
        """Without the columns that nothing needs, if many rows differ only in those."""
        if not self.builder.may_stream or not isinstance(unit, JoinInput):
            return rows
        if not self.draft.inputs and not any(_is_unit(i) for i in self.pending if i is not unit):
            return rows
        needs = self._needs(without=[unit]).plus(groups=self.groups.of(self.draft.available))
        alone = self.builder.draft(rows)
        if not merges_much(self.builder, alone, needs):
            return rows
        return self.builder.union([self.builder.sketch(alone, needs)], rows.leads)

    def _is_given(self) -> bool:
        return self.builder.purpose == "query"

    def _searched(self, source: JoinInput) -> Partial:
        """The part of an unbuilt closure that starts or ends at values that are known."""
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
        self._make_room()
        shared = self.groups.of(self.draft.stored) & self.groups.of(partial.named)
        if self.draft.inputs and not shared:
            for test in self.pending:
                if isinstance(test, Test) and test.term[0] == "==":
                    if self._join_on_expression(partial, test.term):
                        return
        self.draft.inputs.append(partial)

    def _join_on_expression(self, partial: Partial, test: Term) -> bool:
        """Use `column == expression` as the key of what would be a cross product.

        The test itself still follows. Rows whose key raises are crossed in full, to reach it.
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
        if isinstance(item, Test):
            self.hints = [test for test in self.hints if test is not item]
            self._test(item.term, item.written, item.fallible)
        elif isinstance(item, Bind):
            # A join that recalls finds a result by the row it came from, so there must be one.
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
        partners = [c for c in self.draft.available if self.groups[c] == self.groups[column]]
        self.draft.bind(column, term, written)
        if partners and term != ("column", partners[0]):
            self._test(("==", ("column", column), ("column", partners[0])), written, False)

    def _inner(self, scope: Scope, draft: Draft, keep: Needs, seeds: Sequence[Column]) -> Draft:
        return Chain(self.builder, scope.items, draft, keep, seeds).finish()

    def _independent(self, item: Nested) -> Partial | None:
        """The keys for which a scope has matches, if it can be evaluated without the outer ones."""
        if not item.scope.is_independent:
            return None
        atoms = [atom for atom, _ in atoms_in(item.scope.items)]
        extents = [extent for atom in atoms for extent in self.builder.extents(atom)]
        if item.reads and any(extent.is_equivalence or extent.is_unbuilt for extent in extents):
            return None
        if item.reads and len(atoms) > 1 and self.draft.leads and self._is_given():
            return None
        needs = Needs(groups=self.groups.of(item.reads))
        draft = self._inner(item.scope, self.builder.draft(), needs, ())
        return self.builder.project(draft, draft.sketch(needs).columns, in_order=False)

    def _seed(self, item: Nested, is_guarded: bool = False) -> Partial:
        """The distinct outer values that a scope must be evaluated for. The draft is closed."""
        columns = list(dict.fromkeys([*self.seeds, *sorted(item.reads)]))
        # With nothing to pass on and nothing to guard, it need not depend on the draft at all.
        depends = columns or item.fallible or is_guarded
        return self.builder.project(self.draft if depends else self.builder.draft(), columns)

    def _exists_inside(self, item: Exists) -> None:
        found = self._independent(item)
        if found is None:
            self._close()
            seed = self._seed(item)
            draft = self._inner(item.scope, self.builder.draft(seed), Needs(), seed.named)
            found = self.builder.project(draft, seed.named)
        self._make_room()
        self.draft.inputs.append(found)

    def _absent(self, item: Absent) -> None:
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
            if self.builder.is_recursive(base.memory):
                self.draft = self.builder.draft(self.builder.project(self.draft, base.named))

    def _block(self, seed: Partial, blockers: list[Partial], first_site: int) -> None:
        """Negate some seeds, and those for which a condition raised at the sites from here on."""
        sites = [site for site in self.builder.sites[first_site:] if any(site.wording.written)]
        # A derivation's conditions have other names, and their faults block nothing here.
        sites = [site for site in sites if site.wording.names is self.builder.names]
        sites = [site for site in sites if set(seed.named) <= set(site.wording.columns)]
        blockers += [Partial(site.memory, (*site.wording.columns, None)) for site in sites]
        if len(blockers) > 1 or sites:
            drafts = [self.builder.draft(partial) for partial in blockers]
            blockers = [self.builder.union([self.builder.sketch(d, seed.named) for d in drafts])]
        self.draft.negated += blockers

    def _aggregate(self, item: Aggregate) -> None:
        self._close()
        outer = self.draft
        known = item.reads.union(item.writes)
        following = self.pending[self.pending.index(item) + 1 :]
        tests = list(
            takewhile(lambda test: isinstance(test, Test) and test.reads <= known, following)
        )
        with self.builder.aside():
            seed = self._seed(item, is_guarded=bool(tests))
            first_site = len(self.builder.sites)
            identity = sorted(item.scope.identity)
            keep = Needs(frozenset([item.value, *identity]))
            draft = self._inner(item.scope, self.builder.draft(seed), keep, seed.named)
            matches = self.builder.project(draft, [*seed.named, item.value, *identity])
            self.draft = self.builder.draft(seed)
            self._block(seed, [], first_site)
            groups = self.builder.project(self.draft, seed.named)
            results = self.builder.aggregate(
                item.kind, groups, matches, item.writes[0], item.written
            )
        if tests:  # applied before the join, a result that changes and still passes costs nothing
            self.draft = self.builder.draft(results)
            for test in tests:
                self._apply(test)
                self.pending.remove(test)
            results = self.builder.close(self.draft, self._needs(without=[item]).plus(seed.named))
        self.draft = outer
        self.draft.inputs.append(results)

    def _either(self, item: Either) -> None:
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
    return not (item.fallible or _is_unit(item) or isinstance(item, Either | Aggregate))


def _is_unit(item: Item) -> bool:
    return isinstance(item, JoinInput | Group)
