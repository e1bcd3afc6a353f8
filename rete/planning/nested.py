"""The part of the planner that applies negations, `exists` and aggregates.

A nested scope is planned in the first of three ways that suits it. If only equalities tie it to the
outer values, it is planned on its own and then joined. If inequalities do too, `ranges` plans it.
Otherwise it starts from a seed of the outer values, and all its matches are stored. If it has a
window, the seed comes from `standing_seeds`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import takewhile

import attrs

from rete.language.items import (
    Absent,
    Aggregate,
    Atom,
    Bind,
    Column,
    Exists,
    Item,
    Nested,
    Scope,
    Test,
    atoms_in,
    calls_python,
)
from rete.language.ordering import end_of_each, starts_each, tied
from rete.language.terms import ORDERINGS
from rete.planning.estimates import has_large_groups
from rete.planning.join_builder import Draft, Needs, Partial
from rete.planning.join_chain import JoinChain
from rete.planning.ranges import Split, alternative_scopes, cap_for, plan_ranges, split_scope
from rete.planning.routes import routed_by_partner, routed_by_tests
from rete.planning.sources import JoinInput
from rete.planning.standing_seeds import has_window, standing_seed


class NestedChain(JoinChain):
    """A chain that can also apply the scopes that are nested in its own."""

    def _inner(self, scope: Scope, draft: Draft, keep: Needs, seeds: Sequence[Column]) -> Draft:
        items = self._unnested(scope.items, keep, seeds) if seeds else scope.items
        return type(self)(self.builder, items, draft, keep, seeds).finish()

    def _unnested(self, items: list[Item], keep: Needs, seeds: Sequence[Column]) -> list[Item]:
        """Plan alone each `each` whose facts have no tie to the seed, and then join its elements.

        Otherwise every row of the seed would go through every collection.
        """
        for first in [item for item in items if starts_each(item)]:
            if first not in items:
                continue  # It has been planned with an earlier one.
            last = items[end_of_each(items, first) - 1]
            own = tied(items[: items.index(last) + 1], first, self.groups.__getitem__)
            used = {column for item in own for column in item.reads.union(item.writes)}
            if self.groups.of(used) & self.groups.of(seeds):
                continue
            rest = [item for item in items if item not in own]
            joined = self.groups.of(column for item in rest for column in item.writes)
            needs = keep.plus((column for item in rest for column in item.reads), joined)
            needs = Needs(needs.columns & used, needs.groups & self.groups.of(used))
            first_site = len(self.builder.sites)
            rows = self.builder.close(self._plan_alone(own, needs), needs)
            self.builder.unseeded_sites += self.builder.sites[first_site:]
            unit = JoinInput(partial=rows, parts=[rows.memory], writes=tuple(rows.named))
            items = [unit if item is last else item for item in items if item in (last, *rest)]
        return items

    def _can_stand_alone(self, item: Nested) -> bool:
        """Whether a nested scope can be planned without a seed of outer values.

        It cannot if it needs those values, or if evaluating it for all values would be wasteful:
        when it reads an equivalence or an unbuilt class, or joins several patterns in a query
        with given values.
        """
        if not item.scope.is_independent:
            return False
        atoms = [atom for atom, _ in atoms_in(item.scope.items)]
        extents = [extent for atom in atoms for extent in self.builder.extents(atom)]
        if item.reads and any(extent.is_equivalence or extent.is_unbuilt for extent in extents):
            return False
        return not self._is_asked_in_part(item)

    def _is_asked_in_part(self, item: Nested) -> bool:
        """Does the scope join several patterns, in a query that needs only some of that join?"""
        patterns = len(list(atoms_in(item.scope.items)))
        patterns += sum(isinstance(each, JoinInput) for each in item.scope.items)
        return bool(item.reads) and patterns > 1 and self.draft.leads and self._is_query()

    def _by_ranges(
        self, item: Nested, kind: str, is_guarded: bool = False, cap: int = 1
    ) -> list[Partial]:
        """Plan a scope as range aggregates over the closed draft. The list is empty if none fit."""
        splits = [split_scope(self.builder, each, cap) for each in alternative_scopes(item)]
        if self._is_asked_in_part(item) or not all(splits):
            return []
        seed, result = self._seed(item, is_guarded), item.writes[0] if item.writes else None
        found: list[Partial] = []
        for split in filter(None, splits):
            body = partial(self._plan_alone, split.body)
            found += plan_ranges(self.builder, split, body, seed, kind, result, item.written, cap)
        return found

    def _plan_alone(self, items: Sequence[Item], needs: Needs) -> Draft:
        return type(self)(self.builder, items, self.builder.draft(), needs).finish()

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

    def _start(self, item: Nested, is_guarded: bool = False) -> Partial:
        """The values from which to work out a scope's matches: the seed, or a standing one."""
        columns = list(dict.fromkeys([*self.seeds, *sorted(item.reads)]))
        return standing_seed(self.builder, item, columns) or self._seed(item, is_guarded)

    def _exists_inside(self, item: Exists) -> None:
        """Plan an `exists` as a join with the distinct outer values that have an inner match."""
        found = self._independent(item)
        if found is None:
            self._close()
            with self.builder.aside():
                ranges = self._by_ranges(item, "exists")
                found = ranges[0] if ranges else None
                if len(ranges) > 1:
                    sketches = [self.builder.sketch(self.builder.draft(r), r.named) for r in ranges]
                    found = self.builder.union(sketches, ranges[0].leads)
        if found is None:
            seed = self._start(item)
            draft = self._inner(item.scope, self.builder.draft(seed), Needs(), seed.named)
            found = self.builder.project(draft, seed.named)
        self._make_room()
        self._add_input(found)

    def _absent(self, item: Absent) -> None:
        """Plan an `absent`, by negating the outer values for which its scope has a match."""
        blockers = self._independent(item)
        if blockers is not None:
            if not item.reads <= set(self.draft.stored):
                self._close()
            if self.builder.is_crowded(blockers.memory) and item.reads:
                blockers = routed_by_partner(self.builder, blockers, self._close())
            self.draft.negated.append(blockers)
            return
        base = self._close()
        with self.builder.aside():
            if found := self._by_ranges(item, "blocks"):
                self.draft.negated += found
            else:
                seed = self._start(item)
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
        for site in sites:
            if any(site is each for each in self.builder.unseeded_sites):
                faults = Partial(site.memory, (*site.wording.columns, None))
                self.draft.negated.append(self.builder.project(self.builder.draft(faults), []))
        sites = [site for site in sites if set(seed.named) <= set(site.wording.columns)]
        blockers += [Partial(site.memory, (*site.wording.columns, None)) for site in sites]
        if len(blockers) > 1 or sites:
            drafts = [self.builder.draft(each) for each in blockers]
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
            if results is None:
                others = self.needs(without=[item, *tests])
                cap = cap_for(item, tests, others, self.groups[item.writes[0]])
                results = next(iter(self._by_ranges(item, item.kind, bool(tests), cap)), None)
            results = results or self._aggregate_by_seed(item, is_guarded=bool(tests))
        keys = results.named[:-1]
        if not tests and following and self._compare_many(item, following[0], base, results):
            return
        # Tests on the result are applied before the join with the outer rows. If nothing else needs
        # the result, a change that still passes the tests then goes no further.
        if tests:
            self.draft = self.builder.draft(routed_by_tests(self.builder, results, tests))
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
            self._add_input(results)

    def _compare_many(self, item: Aggregate, test: Item, base: Partial, results: Partial) -> bool:
        """Plan `V.x > agg.mean(...)` as an `exists`, if a group has many x. Else return False.

        A join would be done again for every x whenever the mean moves. This way only the x between
        the old and the new mean are affected.
        """
        *keys, result = results.named
        if not isinstance(test, Test) or test.term[0] not in ORDERINGS or calls_python(test.term):
            return False
        needs, outer = self.needs(without=[item, test]), test.reads - {result}
        if result in needs.columns or result not in test.reads or not outer <= set(base.named):
            return False
        if self.builder.is_recursive(base.memory) or (base.leads and self._is_query()):
            return False
        if not has_large_groups(self.builder, base, self.groups.of(keys)):
            return False
        rows = attrs.evolve(results, columns=(*map(self.groups.new, keys), result))
        seed = self.builder.project(self.builder.draft(base), list(dict.fromkeys([*keys, *outer])))
        split = Split([], frozenset(rows.named), [test])
        [found] = plan_ranges(
            self.builder, split, lambda _: self.builder.draft(rows), seed, "exists"
        )
        self.draft = self.builder.draft(base, found)
        self.pending.remove(test)
        self.hints = [hint for hint in self.hints if hint is not test]
        return True

    def _aggregate_in_place(
        self, item: Aggregate, base: Partial, is_guarded: bool
    ) -> Partial | None:
        """Aggregate a lone pattern straight from its memory, if that has one row for each match."""
        atoms = [each for each in item.scope.items if not isinstance(each, Bind)]
        if len(atoms) != 1 or not isinstance(atoms[0], Atom | JoinInput) or self.seeds:
            return None
        is_given = item.reads and base.leads and self._is_query() and not has_window([item])
        if not self._can_stand_alone(item) or is_given:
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
        if groups is not None and base.memory != rows.memory and not has_window([item]):
            rows = routed_by_partner(self.builder, rows, groups)
        return self.builder.aggregate(item, rows.memory, keys, value_cell, groups)

    def _aggregate_by_seed(self, item: Aggregate, is_guarded: bool) -> Partial:
        """Store the scope's matches for the groups that are asked about, and aggregate those."""
        seed = self._seed(item, is_guarded)
        first_site = len(self.builder.sites)
        identity = sorted(item.scope.identity)
        keep = Needs(frozenset([item.value, *identity]))
        start = self._start(item, is_guarded) if has_window([item]) else seed
        draft = self._inner(item.scope, self.builder.draft(start), keep, seed.named)
        matches = self.builder.project(draft, [*seed.named, item.value, *identity])
        self.draft = self.builder.draft(seed)
        self._block(seed, [], first_site)
        groups = self.builder.project(self.draft, seed.named)
        keys = {column: cell for cell, column in enumerate(seed.named)}
        return self.builder.aggregate(item, matches.memory, keys, len(keys), groups)
