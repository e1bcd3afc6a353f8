"""Plans one stratum, choosing a module for each of its classes from the form of the clauses.

- A class with a transitive and a symmetric clause gets the `Equivalence` module.
- A class with a transitive clause alone gets the `Transitive` module. So does a class that is alone
  in its stratum, if its only recursive clause has the form `R(x, z) :- E(x, y), R(y, z)` or the
  mirror image, and E is not an equivalence.
- A class under `least` or `greatest` gets the `Best` module, and its stratum gets none of the
  above.
- Any other class is kept by the stratum's seminaive modules.

A specialised module replaces the clauses that it was chosen for. The remaining clauses are planned
by `rete.planning`, and their results are the module's input. `catalog` calls this planner.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from rete.derivation.choice import Chooser
from rete.derivation.equivalence import Equivalence
from rete.derivation.equivalence_plan import plan_links
from rete.derivation.links import Links
from rete.derivation.modules import InsertedFacts
from rete.derivation.parts import Part
from rete.derivation.shapes import closing_clauses
from rete.derivation.stratum import Stratum
from rete.derivation.stratum_builder import StratumBuilder
from rete.derivation.transitive import Closure, Transitive
from rete.language.clauses import Clause, LinearStep
from rete.language.items import Column
from rete.network.nodes import Memory
from rete.network.synapse import Synapse
from rete.planning.builder import Extent
from rete.planning.computed_keys import plan_clause
from rete.planning.join_builder import Draft, Groups
from rete.planning.sources import NO_TAG


class Derived(NamedTuple):
    """The facts of a derived class, and the module that keeps them, if it has its own."""

    extent: Extent
    module: Equivalence | Transitive | None = None


class _Recipe(NamedTuple):
    """How a class is to be derived.

    Attributes:
        clauses: The clauses that no specialised module replaces.
        step: Set if the class's only recursive clause extends a pair by one step of another
            relation.
    """

    clauses: Sequence[Clause]
    is_equivalence: bool = False
    is_transitive: bool = False
    step: LinearStep | None = None


class StratumPlanner:
    """Plans the stratum that has all the facts of some classes."""

    def __init__(self, chooser: Chooser, classes: Sequence[type], evaluate: bool) -> None:
        self._catalog = catalog = chooser.catalog
        self._inserted = inserted = {cls: catalog.inserted(cls) for cls in classes}
        self._covered = catalog.covered
        self._builder = StratumBuilder(chooser, evaluate)
        self._own = self._builder.own
        self._targets: dict[type, Memory] = {}  # What each class's clauses derive into.
        clauses = catalog.dependencies.clauses
        self._recipes = {cls: self._recipe(cls, clauses[cls]) for cls in inserted}
        self.parts: dict[Clause, Part] = {}
        self._builder.stratum.clauses.update(
            (clause, None)
            for cls in inserted
            for clause in sorted(clauses[cls], key=self._reads_stratum, reverse=True)
        )
        self._is_recursive = any(
            self._reads_stratum(clause) for r in self._recipes.values() for clause in r.clauses
        )

    def _lower(self, cls: type) -> Extent:
        return self._catalog.whole(cls, self._builder.evaluate)

    def _reads_stratum(self, clause: Clause) -> bool:
        return any(cls in self._inserted for atom, _ in clause.atoms for cls in self._covered(atom))

    def _recipe(self, cls: type, clauses: Mapping[Clause, str]) -> _Recipe:
        dependencies = self._catalog.dependencies
        gone = closing_clauses(self._catalog, cls)
        is_transitive, is_equivalence = bool(gone), any(clause.is_symmetric for clause in gone)
        recursive = [clause for clause in clauses if self._reads_stratum(clause)]
        step = None
        if not gone and len(self._inserted) == len(recursive) == 1:
            is_exact = all(len(self._covered(atom)) == 1 for atom, _ in recursive[0].atoms)
            step = (
                recursive[0].linear_step() if is_exact and not dependencies.has_best(cls) else None
            )
            if step and (step.atom.cls is cls or dependencies.is_inline(step.atom.cls)):
                step = None
            if step and self._lower(step.atom.cls).is_equivalence:
                step = None
            gone = recursive if step else []
        rest = [clause for clause in clauses if clause not in gone and not clause.best]
        return _Recipe(rest, is_equivalence, is_transitive, step)

    def plan(self) -> dict[type, Derived]:
        """Build the stratum and add it to the network. Returns where each class's facts are."""
        builder, wholes = self._builder, {}
        # Make every class's table first, since any clause may read any of them.
        for cls, recipe in self._recipes.items():
            inserted = self._inserted[cls]
            builder.part.inputs.append(inserted.memory.node)
            table = inserted.memory.table
            if recipe.is_equivalence:
                memory = builder.new_memory(2, 2, recursive=False)
            else:
                recursive = self._is_recursive or recipe.is_transitive or recipe.step is not None
                memory = builder.new_memory(table.width, table.key_width, recursive)
                builder.stratum.inserted_facts.append(
                    InsertedFacts(Synapse(inserted.memory, builder.stratum), memory.table)
                )
            self._targets[cls] = memory
            read, whole = builder.best_of(cls, memory, self._is_recursive) or (memory, memory)
            self._own[cls] = inserted._replace(memory=read, is_equivalence=recipe.is_equivalence)
            wholes[cls] = inserted._replace(memory=whole)
        derived = {}
        for cls, recipe in self._recipes.items():
            if recipe.is_equivalence:
                derived[cls] = self._equivalence(self._own[cls], recipe)
            elif recipe.is_transitive or recipe.step:
                derived[cls] = self._closure(self._own[cls], recipe)
            else:
                derived[cls] = Derived(wholes[cls])
                for clause in recipe.clauses:
                    self._plan_plain(clause)
        stratum = builder.finish()
        stratum.origin = {cls: each.extent for cls, each in derived.items()}
        builder.network.add(stratum, stratum)  # The catalog shares a stratum, so it is its own key.
        return derived

    def _plan_plain(self, clause: Clause) -> bool:
        """Plan a clause of a class that has no module. Returns what `StratumBuilder.begin` does."""
        builder = self._builder
        analysis = builder.begin_clause(clause)
        builder.choose(analysis)
        builder.may_stream = True
        builder.may_sleep = not (builder.network.is_one_shot or self._reads_stratum(clause))
        self.parts[clause] = builder.part
        for draft in plan_clause(builder, analysis):
            tag = builder.groups.new()
            draft.bind(tag, NO_TAG)
            builder.derive(self._targets[clause.head], draft, [*analysis.head, tag])
        return builder.begin(None)

    @property
    def stratum(self) -> Stratum:
        return self._builder.stratum

    def can_take(
        self, clause: Clause, depends_on: Callable[[type, Collection[type]], bool]
    ) -> bool:
        """Would the stratum keep its classes and its modules if it had this clause too?"""
        if self.stratum.special_modules or self._builder.network.is_one_shot or clause.best:
            return False
        for atom, negated in clause.atoms:
            for cls in self._covered(atom):
                if cls not in self._own and depends_on(cls, self._own):
                    return False
                if cls in self._own and (negated or not self._is_recursive):
                    return False
        return not (clause.is_transitive or clause.is_symmetric)

    def add(self, clause: Clause) -> bool:
        """Plan one more clause. Returns False if the stratum has to be planned anew after all."""
        stratum, tables = self.stratum, self.stratum.tables()
        self._builder.evaluate = False  # Defining a derivation derives nothing.
        stratum.clauses[clause] = None
        is_rewired = self._plan_plain(clause)
        stratum.complete()
        self._builder.network.announce_edit(stratum, is_rewired)
        return stratum.tables() == tables

    def remove(self, clause: Clause) -> bool:
        """Take out a clause. Returns False, having changed nothing, if it cannot go on its own."""
        part = self.parts.get(clause)
        if part is None or part.is_entangled or self.stratum.special_modules:
            return False
        del self.parts[clause], self.stratum.clauses[clause]
        is_rewired = self.stratum.detach(part) or bool(part.sites or part.assumptions)
        self._builder.network.announce_edit(self.stratum, is_rewired)
        return True

    def _drafts(self, recipe: _Recipe) -> Iterator[tuple[Draft, Sequence[Column]]]:
        """Plan each clause, and yield its last joins, each with the columns of its head.

        The builder's groups and names belong to one clause, so use each draft before asking for the
        next.
        """
        for clause in recipe.clauses:
            analysis = self._builder.begin_clause(clause)
            self._builder.choose(analysis)
            # `plan_links` can find bundles only in a last join that has two inputs.
            self._builder.may_stream = not recipe.is_equivalence
            for draft in plan_clause(self._builder, analysis):
                yield draft, analysis.head

    def _equivalence(self, own: Extent, recipe: _Recipe) -> Derived:
        """Set up an `Equivalence`. Its own stratum reads `history`, and others read `members`."""
        builder, meter = self._builder, self._builder.network.meter
        members = builder.new_memory(2, 1, recursive=False)
        module = Equivalence(members.table, own.memory.table if self._is_recursive else None, meter)
        module.links.append(Links(Synapse(own.inserted, builder.stratum), meter, 0, 1))
        for draft, pair in self._drafts(recipe):
            module.links.append(plan_links(builder, draft, pair))
        builder.stratum.special_modules.append(module)
        return Derived(own._replace(memory=members), module)

    def _closure(self, own: Extent, recipe: _Recipe) -> Derived:
        builder, base, step = self._builder, self._base(own, recipe), recipe.step
        closure = Closure(base, base, 0, 1, 0)
        if step is not None:
            steps = self._lower(step.atom.cls).memory
            closure = Closure(base, steps, step.source, step.destination, step.near)
        copy, extend = (
            builder.join(own.memory, builder.sketch(*rule).body)
            for rule in closure_rules(builder, closure, own.memory)
        )
        module = Transitive(closure, own.memory.table, copy, extend, builder.network.meter)
        # The transitive module rederives this table's rows itself.
        builder.stratum.recursive.tables.remove(own.memory.table)
        builder.stratum.special_modules.append(module)
        return Derived(own, module)

    def _base(self, own: Extent, recipe: _Recipe) -> Memory:
        """The pairs that are inserted, or derived by the clauses that the module has not taken."""
        builder = self._builder
        if not recipe.clauses:
            return own.inserted
        sketches = []
        for draft, pair in self._drafts(recipe):
            # A fault site takes the names of the clause being planned. So a clause that can raise
            # is stored now, and not in the union after the loop.
            if draft.checks:
                draft = builder.draft(builder.project(draft, pair))
            sketches.append(builder.sketch(draft, pair))
        pair = [builder.groups.new(), builder.groups.new()]
        inserted = builder.draft(builder.over(own.inserted, dict(enumerate(pair))))
        return builder.union([*sketches, builder.sketch(inserted, pair)]).memory


def closure_rules(
    builder: StratumBuilder, closure: Closure, rows: Memory
) -> list[tuple[Draft, list[Column]]]:
    """The drafts and heads of `transitive`'s two rules, for a closure stored in `rows`."""
    builder.groups, builder.names = Groups(), {}
    x, y, goal, tag = (builder.groups.new() for _ in range(4))
    near, far = closure.near, 1 - closure.near
    copy = builder.draft(builder.over(closure.base, {near: x, far: goal}))
    extend = builder.draft(
        builder.over(closure.steps, {closure.source: x, closure.destination: y}),
        builder.over(rows, {near: y, far: goal}),
    )
    for draft in (copy, extend):
        draft.bind(tag, NO_TAG)
    return [(draft, [goal, x, tag] if near else [x, goal, tag]) for draft in (copy, extend)]
