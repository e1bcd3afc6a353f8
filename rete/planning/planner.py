"""Plans a conjunction of conditions as a chain of joins.

The input is an `Analysis` from `rete.language`. `Chain` takes its items one by one, and has a
`Builder` make the nodes. Its base classes join the patterns (`join_chain`) and apply nested scopes
(`nested`). This module applies all other items. An example introduces the words that the whole
package uses:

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

from collections.abc import Iterable

from rete.language.items import (
    Absent,
    Aggregate,
    Analysis,
    Bind,
    Column,
    Either,
    Exists,
    Item,
    Test,
    columns_in,
)
from rete.language.terms import Term
from rete.planning.builder import Builder
from rete.planning.join_builder import Draft, Groups, Needs, Partial
from rete.planning.nested import NestedChain
from rete.planning.rewrites import LabelLookup, with_implied_exists, with_label
from rete.planning.sources import JoinInput, TagLookup, with_time_tag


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
    items = analysis.scope.items
    if builder.may_stream:
        items = with_implied_exists(builder, items, needs)
    return Chain(builder, items, builder.draft(*seed), needs)


def plan_matches(builder: Builder, analysis: Analysis, *seed: Partial) -> Partial:
    """Build all the joins of some conditions, down to a memory with one row for each match."""
    identity = analysis.scope.identity
    return builder.close(plan(builder, analysis, identity, *seed), Needs(frozenset(identity)))


class Chain(NestedChain):
    """A chain that can apply every kind of item."""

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
        elif isinstance(item, LabelLookup):
            base = self._close()
            kept = self.builder.sketch(
                self.draft, self.needs(without=[item]).plus(item.reads)
            ).columns
            self.draft = self.builder.draft(with_label(self.builder, base, item, kept))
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

    def _either(self, item: Either, unit: JoinInput | None = None) -> None:
        """Plan each alternative from the current draft, and continue from their union.

        With a `unit`, each alternative joins that too, and so can search it in its own way.
        """
        start = [self._close()] if self.draft != self.builder.draft() else []
        units = [] if unit is None else [unit]
        needs = self.needs(without=[item, *units])
        both = self.builder.draft(*start, *(each.partial for each in units))
        kept = self.builder.sketch(both, needs).columns if both.inputs else ()
        with_facts = item.facts in needs.columns
        outputs = [*kept, *item.writes[: None if with_facts else -1]]
        sketches = []
        for scope, sources in zip(item.alternatives, item.sources, strict=True):
            terms = sources + scope.slots if with_facts else sources
            keep = Needs(
                frozenset(kept).union(*map(columns_in, terms)), self.groups.of(item.writes)
            )
            items = [*units, *scope.items]
            chain = Chain(self.builder, items, self.builder.draft(*start), keep, self.seeds)
            chain.finish()
            for column, term in zip(item.writes, sources, strict=False):
                chain._bind(column, term, item.written)
            if with_facts:
                facts = [("reference", *s[1:]) if s[0] == "fact" else s for s in scope.slots]
                chain.draft.bind(item.facts, ("union", *facts))
            sketches.append(self.builder.sketch(chain.draft, outputs))
        self.draft = self.builder.draft(self.builder.union(sketches, self.draft.leads))
