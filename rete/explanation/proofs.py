"""Finds a short proof of a fact, by searching backwards from it, breadth first.

The engine does not record how a fact was derived, so the proof is found afterwards, with queries
from `asking`. To prove Path(a, c), each clause for `Path` is queried with its head fixed to (a, c).
Each match is a *way* to prove that *goal*, and the match's conditions, say Edge(a, b) and Path(b,
c), are the way's *premises*. They are goals in turn. Inserted facts, tests and negations need no
further proof.

Invariant: a goal is proved by the first of its ways whose premises are all proved already. So no
proof is circular, even if the facts support each other in a cycle.

A transitive or equivalence relation would give a goal for nearly every pair. Its facts are proved
instead by a *chain* of *links*, which are the pairs that hold without the transitive and symmetric
clauses.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

from rete.derivation.catalog import Catalog
from rete.derivation.shapes import closing_clauses
from rete.errors import ConditionError, show
from rete.explanation.asking import Asker, Bindings, aggregates_in, public
from rete.explanation.namesakes import namesake_hint
from rete.explanation.reports import Proof
from rete.language.clauses import Clause, as_given
from rete.language.schema import schema_of
from rete.language.terms import Term, aggregated
from yieldindex.indexes.data_index import DataIndex, data_index

# A proof shows the facts of at most this many of an aggregate's matches.
_MOST_AGGREGATED = 10

Steps = tuple[Proof, ...]


class _Goal:
    """A fact or a condition to prove.

    Attributes:
        explore: Finds the goal's ways. None if the goal is proved from the start.
        steps: The goal's proof, or None until it is proved.
        waiting: The ways that have this goal as a premise.
    """

    def __init__(
        self, explore: Callable[[_Goal], object] | None, steps: Steps | None = None
    ) -> None:
        self.explore = explore
        self.steps = steps
        self.waiting: list[_Way] = []


class _Way:
    """One way to prove a goal.

    `open` counts the premises that are still unproved. `build` makes the goal's steps from the
    premises' steps.
    """

    def __init__(
        self, goal: _Goal, premises: Sequence[_Goal], build: Callable[[Steps], Steps]
    ) -> None:
        self.goal, self.premises, self.build = goal, premises, build
        self.open = sum(premise.steps is None for premise in premises)


class _Links(NamedTuple):
    """The links of a transitive or equivalence relation, as a graph.

    `following` gives an element's neighbours, each with the fact that links the two. `rule` is the
    title of the transitive clause.
    """

    rule: str
    is_symmetric: bool
    following: Callable[[Hashable], list[tuple[Hashable, Any]]]


def prove(catalog: Catalog, fact: object, holds: Callable[[object], bool]) -> Proof:
    if not holds(fact):
        fields = tuple(("", ("const", value)) for value in _values(fact))
        hint = namesake_hint(catalog, [("pattern", type(fact), fields, None)])
        if best := catalog.dependencies.best_of(type(fact)):
            hint = f"Or else {best.text(type(fact))} hides it behind a better one{hint}"
        return Proof("missing", fact, condition=hint.removeprefix(". "))
    with Asker(catalog) as asker:
        return _Search(catalog, asker).prove(fact)


def _key(value: object) -> Hashable:
    """The value, with every NaN replaced by the same object so that it can be a dictionary key."""
    return value if value == value else math.nan


def _values(fact: object) -> tuple[Any, ...]:
    return tuple(_key(getattr(fact, name)) for name in schema_of(type(fact)).columns)


class _Search:
    """The search for one proof. It explores the goals layer by layer until the first is proved."""

    def __init__(self, catalog: Catalog, asker: Asker) -> None:
        self._catalog, self._asker = catalog, asker
        self._goals: dict[tuple[type, tuple[Any, ...], bool], _Goal] = {}
        self._unexplored: list[_Goal] = []
        self._chains: list[tuple[_Goal, Any, _Links]] = []
        self._links: dict[type, _Links | None] = {}
        self._conditions: dict[Clause, list[Term]] = {}

    def prove(self, fact: object) -> Proof:
        root = self._fact(fact)
        while root.steps is None:
            layer, self._unexplored = self._unexplored, []
            for goal in layer:
                if goal.explore is not None and root.steps is None:
                    goal.explore(goal)
            if not self._close_chains() and not layer and not self._rest_on_beaten_facts():
                raise ConditionError(
                    f"{show(fact)} was derived, but its rules no longer give it. A Python function "
                    "in one of them must have changed its answer."
                )
        return root.steps[0]

    def _rest_on_beaten_facts(self) -> bool:
        """Prove a fact that follows only from a worse one, which no longer holds. False if none."""
        dependencies = self._catalog.dependencies
        for (cls, values, _), goal in reversed(self._goals.items()):
            if goal.steps is None and dependencies.best_of(cls):
                text = "a fact that it has since beaten"
                step = Proof(
                    "derived",
                    schema_of(cls).build(values),
                    dependencies.best_name(cls),
                    premises=(Proof("test", condition=text),),
                )
                self._add(goal, [], lambda _, step=step: (step,))  # type: ignore[misc]
                return True
        return False

    def _new(self, explore: Callable[[_Goal], object]) -> _Goal:
        self._unexplored.append(_Goal(explore))
        return self._unexplored[-1]

    def _fact(self, fact: object, is_link: bool = False) -> _Goal:
        """The goal for a fact. With `is_link`, its proof may not end in a closing clause."""
        key = (type(fact), _values(fact), is_link)
        if key not in self._goals:
            relation = self._catalog.relation(type(fact))
            if (row := relation.row_of(fact, relation.table)) >= 0:
                self._goals[key] = _Goal(
                    None, (Proof("inserted", relation.fact_at(relation.table, row)),)
                )
            else:
                self._goals[key] = self._new(partial(self._explore_fact, fact, is_link))
        return self._goals[key]

    def _add(self, goal: _Goal, premises: Sequence[_Goal], build: Callable[[Steps], Steps]) -> None:
        """Add a way to prove a goal, and prove every goal that this completes."""
        way = _Way(goal, premises, build)
        for premise in premises:
            if premise.steps is None:
                premise.waiting.append(way)
        complete = deque([] if way.open else [way])
        while complete:
            way = complete.popleft()
            if way.goal.steps is None:
                way.goal.steps = way.build(tuple(s for p in way.premises for s in p.steps or ()))
                for other in way.goal.waiting:
                    other.open -= 1
                    complete.extend([] if other.open else [other])

    def _clauses(self, cls: type, is_link: bool) -> list[tuple[Clause, str]]:
        clauses = self._catalog.dependencies.clauses.get(cls, {}).items()
        closing = closing_clauses(self._catalog, cls) if is_link else []
        return [(c, title_of(c, name)) for c, name in clauses if not c.best and c not in closing]

    def _explore_fact(self, fact: object, is_link: bool, goal: _Goal) -> None:
        if not is_link and (links := self._links_of(type(fact))):
            return self._explore_chain(fact, links, goal)
        for clause, title in self._clauses(type(fact), is_link):
            known = _given(clause, dict(enumerate(_values(fact))))
            for bindings, premises in self._matches(self._with_head(clause), known):
                if clause.table:
                    title, tests = clause.table.proof(bindings)
                    premises[1:] = [_Goal(None, (Proof("test", condition=t),)) for t in tests]
                step = partial(Proof, "derived", fact, title, public(bindings), "")
                self._add(goal, premises, partial(_single, step))
                if goal.steps is not None:
                    return

    def _with_head(self, clause: Clause) -> list[Term]:
        """A clause's conditions, with `'head0`, `'head1` and so on equal to its head's fields."""
        if clause not in self._conditions:
            self._asker.turn_to(clause)
            heads = [("==", ("var", f"'head{n}"), t) for n, t in enumerate(clause.analysis.results)]
            self._conditions[clause] = [*clause.analysis.conditions, *heads]
        return self._conditions[clause]

    def _matches(
        self, conditions: Sequence[Term], known: Bindings
    ) -> Iterator[tuple[Bindings, list[_Goal]]]:
        """Yield each match's variables and premises, leaving out the tests of `_with_head`."""
        for bindings, parts in self._asker.with_facts(conditions, known):
            own = [
                (c, fact)
                for c, fact in parts
                if c[0] != "==" or not str(c[1][-1]).startswith("'head")
            ]
            yield bindings, [self._condition(condition, fact, bindings) for condition, fact in own]

    def _condition(self, condition: Term, fact: object, bindings: Bindings) -> _Goal:
        """The goal for one condition of a match. For a pattern, `fact` is what it matched."""
        if condition[0] == "pattern":
            return self._fact(fact)
        if condition[0] in ("exists", "either"):
            choices = [condition[1]] if condition[0] == "exists" else [g[1] for g in condition[1]]
            return self._new(partial(self._explore_choices, choices, bindings))
        if condition[0] != "absent" and aggregates_in(condition):
            return self._new(partial(self._explore_aggregates, condition, bindings))
        if condition[0] == "absent":
            parts = [self._asker.text_of(part, bindings) for part in condition[1]]
            text = f"nothing matches {', '.join(parts)}"
            return _Goal(None, (Proof("absent", condition=text),))
        return _Goal(None, (Proof("test", condition=self._asker.text_of(condition, bindings)),))

    def _explore_choices(
        self, choices: Sequence[Sequence[Term]], known: Bindings, goal: _Goal
    ) -> None:
        """Add a way for each match of an `exists`, or of any alternative of an `either`."""
        for conditions in choices:
            for _, premises in self._matches(conditions, known):
                self._add(goal, premises, lambda steps: steps)
                if goal.steps is not None:
                    return

    def _explore_aggregates(self, condition: Term, known: Bindings, goal: _Goal) -> None:
        premises: list[_Goal] = []
        text = self._asker.text_of(condition, known)
        for aggregate in aggregates_in(condition):
            found = list(islice(self._matches(aggregated(aggregate), known), _MOST_AGGREGATED + 1))
            premises += [premise for _, own in found[:_MOST_AGGREGATED] for premise in own]
            if len(found) > _MOST_AGGREGATED:
                text += f", of whose matches these are {_MOST_AGGREGATED}"
        self._add(
            goal, premises, lambda steps: (Proof("aggregate", condition=text, premises=steps),)
        )

    # Transitive and equivalence relations, which are proved by chains of links.

    def _links_of(self, cls: type) -> _Links | None:
        """The links of a class, or None if the class has no transitive clause."""
        if cls not in self._links:
            clauses = closing_clauses(self._catalog, cls)
            closing = [(c, title) for c, title in self._clauses(cls, False) if c in clauses]
            titles = [title for clause, title in closing if clause.is_transitive]
            self._links[cls] = None
            if titles:
                is_symmetric = any(clause.is_symmetric for clause, _ in closing)
                table, meter = self._catalog.relation(cls).table, self._catalog.network.meter
                ends = [data_index(table, [end], meter) for end in range(1 + is_symmetric)]
                following = cache(lambda element: list(self._neighbours(cls, ends, element)))
                self._links[cls] = _Links(titles[0], is_symmetric, following)
        return self._links[cls]

    def _neighbours(
        self, cls: type, ends: Sequence[DataIndex], element: Hashable
    ) -> Iterator[tuple[Hashable, Any]]:
        """An element's links: those that are inserted, and those that the other clauses derive."""
        relation = self._catalog.relation(cls)
        for end, index in enumerate(ends):
            pairs = relation.facts_with(index, element)
            for clause, _ in self._clauses(cls, True):
                matches = self._asker.ask(self._with_head(clause), _given(clause, {end: element}))
                found = dict.fromkeys((match["'head0"], match["'head1"]) for match in matches)
                pairs += map(relation.schema.build, found)
            yield from ((_values(pair)[1 - end], pair) for pair in pairs)

    def _explore_chain(self, fact: object, links: _Links, goal: _Goal) -> None:
        """Make goals of the links of a shortest chain. `_close_chains` finishes the proof."""
        self._chains.append((goal, fact, links))
        for link in _chain(links, fact, lambda link: True) or ():
            self._fact(link, is_link=True)

    def _close_chains(self) -> bool:
        """Prove each waiting pair that has a chain of proved links.

        A link of the shortest chain may itself depend on the pair being proved. So when nothing
        else is left to explore, every link that can be reached from the pair's first element
        becomes a goal. Returns False if no pair was proved and no goal is left to explore.
        """

        def is_proved(link: object) -> bool:
            relation = self._catalog.relation(type(link))
            goal = self._goals.get((type(link), _values(link), True))
            return bool(goal and goal.steps) or relation.row_of(link, relation.table) >= 0

        is_stalled, progress = not self._unexplored, False
        for goal, fact, links in self._chains:
            if goal.steps is None and (chain := _chain(links, fact, is_proved)):
                is_one = len(chain) == 1 and _values(chain[0]) == _values(fact)
                step = partial(Proof, "chain", fact, links.rule, {}, "")
                premises = [self._fact(link, is_link=True) for link in chain]
                self._add(
                    goal, premises, (lambda steps: steps) if is_one else partial(_single, step)
                )
                progress = True
        self._chains = [each for each in self._chains if each[0].steps is None]
        if is_stalled and not progress:
            for _, fact, links in self._chains:
                for _, _, link in _reach(links, _values(fact)[0], lambda link: True):
                    self._fact(link, is_link=True)
        return progress or bool(self._unexplored)


def _given(clause: Clause, values: Mapping[int, object]) -> Bindings:
    """What to give `_with_head`. The head's own variables also reach into an `either`."""
    results = [as_given(term) for term in clause.analysis.results]
    given = {results[n][1]: value for n, value in values.items() if results[n][0] == "var"}
    return given | {f"'head{n}": value for n, value in values.items()}


def _single(step: Callable[[Steps], Proof], premises: Steps) -> Steps:
    return (step(premises),)


def title_of(clause: Clause, name: str) -> str:
    """How a proof names a clause: by its place in the Datalog text, or by its derivation's name."""
    return str(clause.origin.place_of(())) if clause.origin else name


def _reach(
    links: _Links, start: Hashable, usable: Callable[[Any], bool]
) -> Iterator[tuple[Hashable, Hashable, Any]]:
    """Yield (from, to, link) for each usable link reachable from `start`, breadth first."""
    seen, waiting = {start}, deque([start])
    while waiting:
        element = waiting.popleft()
        for other, link in links.following(element):
            if usable(link):
                yield element, other, link
                if other not in seen:
                    seen.add(other)
                    waiting.append(other)


def _chain(links: _Links, fact: object, usable: Callable[[Any], bool]) -> list[Any] | None:
    """A shortest chain of usable links between the two ends of a fact, or None."""
    start, end = _values(fact)
    came_from: dict[Hashable, tuple[Hashable, Any]] = {}
    for element, other, link in _reach(links, start, usable):
        # Ends are compared inside tuples, where the one NaN object equals itself.
        if links.is_symmetric and (start,) == (end,):
            return [link]  # any link makes its ends equivalent to themselves
        if (other,) == (end,):
            chain = [link]
            while (element,) != (start,):
                element, link = came_from[element]
                chain.append(link)
            return chain[::-1]
        came_from.setdefault(other, (element, link))
    return None
