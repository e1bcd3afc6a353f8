"""Derives just the facts of a class that bear on some given values, by the method of magic sets.

Each way in which a class is asked for, such as `Can` by user and document, gets a table of *goals*,
which the literature calls a magic set, and a table of *answers*. Each clause is planned as a query
that starts from the goals. When it comes to a derived pattern, what it has joined so far gives that
pattern's goals:

    Can(u, d) :- Inside(d, f), Can(u, f).       becomes

    Joined(u, d, f)  :- Goals(u, d), Inside(d, f).
    Goals(u, f)      :- Joined(u, d, f).
    Answers(u, d)    :- Joined(u, d, f), Answers(u, f).

All these tables make up one ordinary stratum, so they follow every change as derived facts do.

Three cases need more:

- **Negation and aggregates.** Their input must be complete, but its goals may come from the very
  recursion that reads it. So such a pattern gets a stratum of its own, which is an inner node of
  this one, and is finished for its present goals before each round. So does a class with `least`.
- **Tail recursion.** Asked by x, `Path(x, z) :- Edge(x, y), Path(y, z)` would give every y answers
  of its own, which is quadratic. Such clauses only collect the *steps* between goals instead, and
  the first goal takes the answers of all that its steps lead to.
- **Closures and equivalences** are searched from one end, along the pairs that hold without their
  transitive and symmetric clauses.

Invariant: every answer is a true fact, and a goal has all its answers once the stratum is done.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from rete.derivation.choice import Chooser, Demand
from rete.derivation.class_reader import DemandSpec
from rete.derivation.questions import Questions
from rete.derivation.shapes import (
    Cells,
    Tail,
    as_tail,
    closing_clauses,
    extends_answers,
    joined_column,
    patterns_of,
)
from rete.derivation.stratum import Stratum
from rete.derivation.stratum_builder import StratumBuilder
from rete.derivation.supervision import OnDemand
from rete.language.clauses import Clause
from rete.language.inlining import alternatives
from rete.language.items import Analysis, Atom, Column, atoms_in, ungrouped
from rete.language.schema import schema_of
from rete.network.nodes import Memory
from rete.planning.assumptions import Assumption
from rete.planning.join_builder import Draft, Groups, Needs, Partial
from rete.planning.planner import Chain
from rete.planning.sources import NO_TAG
from yieldindex.joins.join import Join
from yieldindex.storage.table import Table


class Asked(NamedTuple):
    """How `plan()` describes a stratum that derives on demand."""

    cls: type
    fields: tuple[str, ...]


class _Body(NamedTuple):
    """A clause, or one of its alternatives, with its patterns on the classes of its own stratum."""

    clause: Clause
    analysis: Analysis
    recursive: tuple[Atom, ...]


class _Call(NamedTuple):
    """One way of asking for a class. Its last three tables differ only under `least`."""

    cls: type
    cells: Cells
    goals: Memory
    target: Memory  # What its clauses derive into.
    answers: Memory  # What this stratum reads.
    result: Memory  # What others read.


def plan_demand(chooser: Chooser, spec: DemandSpec, seeds: Memory) -> Stratum:
    chooser.depth += 1
    builder = _DemandBuilder(chooser, spec)
    try:
        return builder.plan(seeds)
    except BaseException:
        builder.stratum.close()
        raise
    finally:
        chooser.depth -= 1


class _DemandBuilder(StratumBuilder):
    def __init__(self, chooser: Chooser, spec: DemandSpec) -> None:
        super().__init__(chooser, spec.evaluate)
        # Like a query, it starts from its given values, and stores each join. A changed fact then
        # only has to be looked up among what has been asked.
        self.purpose, self.is_on_demand = "query", True
        self._spec = spec
        self._dependencies = self.catalog.dependencies
        self._calls: dict[tuple[type, Cells], _Call] = {}
        self._unplanned: list[_Call] = []
        self._negated: set[Atom] = set()
        # A step is taken before the pattern that was to guard its tests. If one of them raises,
        # the class is planned again without such steps, before the fault can be reported.
        self._unguarded: list[Memory] = []
        self._may_drop_guards = False

    def plan(self, seeds: Memory) -> Stratum:
        cls, cells, keeps, _ = self._spec
        is_inner = isinstance(seeds.node, Stratum) and seeds.node.key is None
        self._may_drop_guards = not is_inner and cls not in self.chooser.guarded
        root, stratum = self._call(cls, cells), self.stratum
        stratum.table = root.result.table
        stratum.origin = Asked(cls, tuple(schema_of(cls).columns[cell] for cell in cells))
        questions = Questions(stratum, seeds.table, root.goals.table) if keeps else None
        if questions:
            stratum.inserted_facts.append(questions)
            self.part.inputs.append(seeds.node)
        else:
            self._copy(seeds, root.goals)
        tables: dict[type, list[Table]] = {}
        while self._unplanned:
            call, first = self._unplanned.pop(0), len(stratum.own_tables)
            self._plan_call(call)
            called = {memory.table for each in self._calls.values() for memory in each[2:]}
            own = [table for table in stratum.own_tables[first:] if table not in called]
            tables.setdefault(call.cls, []).extend([call.goals.table, call.target.table, *own])
        self.begin(None)
        stratum.recursive.leading.extend(self._joins_without_answers())
        goals = {key: call.goals.table for key, call in self._calls.items()}
        demand = Demand(cls, stratum, goals, tables, seeds.table, questions)
        self.chooser.register(demand)
        # The order of each body rests on the sizes of the tables.
        read = [node for node in stratum.inputs if node.key is None and node is not seeds.node]
        self.assumptions += [Assumption(Memory(node, node.table)) for node in read]
        self.assumptions.append(OnDemand(stratum, partial(self.chooser.review, demand)))
        on_fault = partial(self.chooser.keep_guards, cls)
        self.assumptions += [Assumption.of_nothing(each, on_fault) for each in self._unguarded]
        self.begin(None)
        return stratum.complete()

    def _joins_without_answers(self) -> list[Join]:
        """The joins that lead to goals and need no answers.

        They go first, which shows early how far the goals spread, and lets the answers be derived
        in a few large batches.
        """
        joins, calls = self.stratum.recursive.joining, self._calls.values()
        late = {node.table for node in self.stratum.inner_nodes}
        late.update(memory.table for call in calls for memory in (call.target, call.answers))
        while found := [j for j in joins if late.intersection([*j.spec.tables, *j.spec.negated])]:
            late.update(
                j.target for j in found if all(j.target is not c.goals.table for c in calls)
            )
            joins = [join for join in joins if join not in found]
        wanted, leading = {call.goals.table for call in calls}, list[Join]()
        while found := [join for join in joins if join.target in wanted and join not in leading]:
            wanted.update(table for join in found for table in join.spec.tables)
            leading += found
        return [join for join in joins if join in leading]

    def _call(self, cls: type, cells: Cells) -> _Call:
        if (cls, cells) not in self._calls:
            goals, width = self._table(len(cells)), len(schema_of(cls).columns)
            target = self.new_memory(width + 1, width, recursive=True)
            tables = self.best_of(cls, target, is_read=True) or (target, target)
            self._calls[cls, cells] = _Call(cls, cells, goals, target, *tables)
            self._unplanned.append(self._calls[cls, cells])
        return self._calls[cls, cells]

    def _table(self, width: int) -> Memory:
        return self.new_memory(width, width, recursive=True)

    # What the planner asks of its builder.

    @property
    def keeps_answers(self) -> bool:
        return False

    def answers(
        self, atom: Atom, cls: type, cells: Cells, goals: Draft, columns: Sequence[Column]
    ) -> Memory | None:
        is_apart = atom in self._negated or self.is_aside or self._dependencies.has_best(cls)
        if is_apart and cls not in self.own:
            return super().answers(atom, cls, cells, goals, columns)
        # A recursion that is asked by fewer cells already need not be derived a second time.
        fewer = [own for each, own in self._calls if each is cls and set(own) < set(cells)]
        if fewer and cls in self.own:
            columns, cells = [columns[cells.index(cell)] for cell in fewer[0]], fewer[0]
        call, rows = self._call(cls, cells), goals.only_input
        if rows is None or rows.memory != call.goals or rows.columns != tuple(columns):
            self.derive(call.goals, goals, columns)
        return call.answers

    def implies(self, rows: Partial, outer: Partial) -> bool:
        for call in self._calls.values():
            if (call.answers, call.goals) == (rows.memory, outer.memory):
                asked = [self.groups[rows.named[cell]] for cell in call.cells]
                return asked == [self.groups[column] for column in outer.named]
        return False

    # Clauses.

    def _plan_call(self, call: _Call) -> None:
        stratum = self._dependencies.stratum_with(call.cls)
        self.own = {cls: self._unbuilt_extent(cls) for cls in stratum}
        closing = closing_clauses(self.catalog, call.cls)
        clauses = [c for c in self._dependencies.clauses[call.cls] if not c.best]
        self.stratum.clauses.update(dict.fromkeys(clauses))
        bodies = [
            body for clause in clauses if clause not in closing for body in self._bodies(clause)
        ]
        if closing:
            return self._plan_closure(call, bodies, any(c.is_symmetric for c in closing))
        exits = [body for body in bodies if not body.recursive]
        linear = [body for body in bodies if self._is_linear(body, call)]
        extending = [b for b in linear if extends_answers(b.analysis, b.recursive[0], call.cells)]
        tails = [
            (body.clause, tail)
            for body in linear
            if body not in extending
            and (tail := as_tail(body.analysis, body.recursive[0], call.cells))
            if not tail.is_unguarded or self._may_drop_guards
        ]
        if tails and len(exits) + len(extending) + len(tails) == len(bodies):
            self._plan_tails(call, tails, exits)
            bodies = extending
        else:
            self._plan_inserted(call, call.cells, call.goals, call.target)
        for body in bodies:
            self._plan_body(body, call.cells, call.goals, call.target)

    def _bodies(self, clause: Clause) -> Iterator[_Body]:
        for analysis in alternatives(self.catalog.inlined(clause).analysis):
            atoms = patterns_of(analysis.scope.items)
            own = [a for a in atoms if not self.own.keys().isdisjoint(self.catalog.covered(a))]
            yield _Body(clause, analysis, tuple(own))

    def _is_linear(self, body: _Body, call: _Call) -> bool:
        """Does a body read just its own class, once, in a call with free cells and no `least`?"""
        return (
            [self.catalog.covered(atom) for atom in body.recursive] == [[call.cls]]
            and len(call.cells) < call.target.table.key_width
            and call.target == call.answers
        )

    def _start(self, body: _Body, cells: Cells, goals: Memory) -> tuple[Draft, list[Column | None]]:
        """Begin a body. Return a draft of the goals, and their column for each cell."""
        clause, analysis, _ = body
        self.begin_clause(clause)
        self.choose(analysis, *self.chooser.costs.context_for(clause.head, analysis, cells))
        self.groups, self.names = Groups(analysis.groups), analysis.names
        self._negated = {atom for atom, negated in atoms_in(analysis.scope.items) if negated}
        joined = [joined_column(analysis, cell) for cell in cells]
        columns = [None if column is None else self.groups.new(column) for column in joined]
        rows = Partial(goals, tuple(columns), is_raw=True, leads=True)
        if rows.named and None in columns:
            rows = self.project(self.draft(rows), rows.named)
        return self.draft(*[rows] * bool(rows.named)), columns

    def _plan_body(
        self, body: _Body, cells: Cells, goals: Memory, target: Memory, is_turned: bool = False
    ) -> None:
        analysis, (draft, _) = body.analysis, self._start(body, cells, goals)
        draft = Chain(self, analysis.scope.items, draft, Needs(frozenset(analysis.head))).finish()
        self._derive_fact(target, draft, analysis.head[:: -1 if is_turned else 1])

    def _plan_inserted(
        self, call: _Call, cells: Cells, goals: Memory, target: Memory, is_turned: bool = False
    ) -> None:
        columns = self._fresh(call.target.table.key_width)
        inserted = self._rows(self.catalog.inserted(call.cls).memory, columns)
        draft = self.draft(self._rows(goals, [columns[cell] for cell in cells]), inserted)
        self._derive_fact(target, draft, inserted.named[:: -1 if is_turned else 1])

    def _plan_tails(
        self, call: _Call, tails: Sequence[tuple[Clause, Tail]], exits: Sequence[_Body]
    ) -> None:
        cells, width = call.cells, call.target.table.key_width
        count = len(cells)
        reached, steps, paths = self._table(count), self._table(2 * count), self._table(2 * count)
        ends = self.new_memory(width + 1, width, recursive=True)
        self._copy(call.goals, reached)
        self._plan_inserted(call, cells, reached, ends)
        for body in exits:
            self._plan_body(body, cells, reached, ends)
        carried = set(cells)  # The cells that no step changes.
        for clause, tail in tails:
            carried &= self._plan_step(clause, tail, cells, reached, steps)

        columns = self._fresh(width + 2 * count)
        fact, first, middle = columns[:width], columns[width:-count], columns[-count:]
        last = [fact[cell] for cell in cells]
        rows = self._rows(steps, first + last)
        self.derive(reached, self.draft(rows), rows.named[count:])
        rows = self._rows(steps, first + last)
        self.derive(paths, self.draft(self._rows(call.goals, first), rows), rows.named)
        before, rows = self._rows(paths, first + middle), self._rows(steps, middle + last)
        self.derive(paths, self.draft(before, rows), before.named[:count] + rows.named[count:])
        rows = self._rows(ends, fact)
        self._derive_fact(call.target, self.draft(self._rows(call.goals, last), rows), rows.named)
        before, head = self._rows(paths, first + last), rows.named
        for place, cell in enumerate(cells):
            head[cell] = head[cell] if cell in carried else before.named[place]
        self._derive_fact(call.target, self.draft(before, rows), head)

    def _plan_step(
        self, clause: Clause, body: Tail, cells: Cells, reached: Memory, steps: Memory
    ) -> set[int]:
        """Derive the steps that a tail clause takes. Return the cells that it does not change."""
        analysis, tail, is_unguarded = body
        draft, goal = self._start(_Body(clause, analysis, (tail,)), cells, reached)
        columns = list(tail.fields.values())
        carried = {cell for cell in cells if analysis.head[cell] == columns[cell]}
        start = [
            own if cell in carried and own is not None else analysis.head[cell]
            for cell, own in zip(cells, goal, strict=True)
        ]
        needs = Needs(frozenset(start), self.groups.of(columns[cell] for cell in cells))
        items = [item for item in ungrouped(analysis.scope.items) if item is not tail]
        draft = Chain(self, items, draft, needs).finish()
        known = {self.groups[column]: column for column in draft.available}
        self.derive(steps, draft, start + [known[self.groups[columns[cell]]] for cell in cells])
        self._unguarded += [site.memory for site in self.sites] * is_unguarded
        return carried

    def _plan_closure(self, call: _Call, bodies: Sequence[_Body], is_symmetric: bool) -> None:
        [end] = call.cells
        links, reached = self.catalog.inserted(call.cls).memory, None
        if bodies or is_symmetric:
            links, reached = self.new_memory(3, 2, recursive=True), self._table(1)
            self._copy(call.goals, reached)
            for cell in (0, 1) if is_symmetric else (end,):
                self._plan_inserted(call, (cell,), reached, links, cell != end)
                for body in bodies:
                    self._plan_body(body, (cell,), reached, links, cell != end)
        start, middle, last = self._fresh(3)
        way = -1 if end else 1
        link = self._rows(links, [start, last][::way])
        if reached is not None:
            self.derive(reached, self.draft(link), [link.named[1 - end]])
        self._derive_fact(
            call.target, self.draft(self._rows(call.goals, [start]), link), link.named
        )
        path = self._rows(call.target, [start, middle][::way])
        link = self._rows(links, [middle, last][::way])
        ends = [path.named[end], link.named[1 - end]][::way]
        self._derive_fact(call.target, self.draft(path, link), ends)

    # Joins that are written out here, and not planned from a clause.

    def _fresh(self, count: int) -> list[Column]:
        """Begin such joins, with this many columns."""
        self.begin(None)
        self.groups, self.names = Groups(), {}
        return [self.groups.new() for _ in range(count)]

    def _rows(self, memory: Memory, columns: Sequence[Column]) -> Partial:
        """A memory whose first cells are to be equal to these columns."""
        return self.over(memory, {cell: self.groups.new(c) for cell, c in enumerate(columns)})

    def _copy(self, source: Memory, target: Memory) -> None:
        rows = self._rows(source, self._fresh(target.table.width))
        self.derive(target, self.draft(rows), rows.named)

    def _derive_fact(self, target: Memory, draft: Draft, columns: Sequence[Column]) -> None:
        tag = self.groups.new()
        draft.bind(tag, NO_TAG)
        self.derive(target, draft, [*columns, tag])
