"""Records which derived classes read which, and sorts them into strata.

The derived classes form a graph, with an edge from the head of each clause to each derived class
that the clause matches. A stratum is a strongly connected component of that graph: classes that
depend on each other, and so must be computed together. In

    Reach(a, c) :- Reach(a, b), Road(b, c).
    Isolated(a) :- Town(a), !Reach("Ayr", a).

`Reach` is one stratum, and `Isolated` is a later one. `rete.ruleset` calls `check` before it
accepts a derivation, and `rete.derivation` plans the strata in the order that `levels` gives.

Invariants:

- No cycle passes through a negation or an aggregate, because those need a complete input. In this
  module, "negated" covers both, and a window too.
- A pattern on a class also reads every derived subclass of that class.
"""

from __future__ import annotations

import itertools
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from rete.errors import Place, RuleError
from rete.language.clauses import Clause, Ranking
from rete.language.schema import is_any_fact


class Dependencies:
    """The clauses of each derived class, with the name of the derivation that each belongs to."""

    def __init__(self) -> None:
        self.clauses: dict[type, dict[Clause, str]] = {}
        # For each class, the derived classes that a pattern on it matches, as an ordered set.
        self._heads_under: dict[type, dict[type, None]] = {}
        # For each derived class, how many patterns its clauses have by (class, is negated).
        self._edges: dict[type, Counter[tuple[type, bool]]] = {}
        self._patterns: Counter[type] = Counter()  # How many patterns there are on each class.
        self._rankings: dict[
            type, dict[Clause, None]
        ] = {}  # The clauses of `least` and `greatest`.
        self._inline: Counter[type] = Counter()  # How many of a class's clauses are inline.
        self._strata: dict[type, tuple[type, ...]] = {}  # What `stratum_with` has found.

    def clear(self) -> None:
        self.clauses.clear()
        self._heads_under.clear()
        self._patterns.clear()
        self._edges.clear()
        self._rankings.clear()
        self._inline.clear()
        self._strata.clear()

    def add(self, clauses: Iterable[Clause], name: str) -> None:
        self._strata.clear()
        for clause in clauses:
            self.clauses.setdefault(clause.head, {})[clause] = name
            if clause.best:
                self._rankings.setdefault(clause.head, {})[clause] = None
            if clause.is_inline:
                self._inline[clause.head] += 1
            self._patterns.update(atom.cls for atom, _ in clause.atoms)
            edges = self._edges.setdefault(clause.head, Counter())
            edges.update((atom.cls, negated) for atom, negated in clause.atoms)
            for base in clause.head.__mro__:
                self._heads_under.setdefault(base, {})[clause.head] = None

    def remove(self, clauses: Iterable[Clause]) -> None:
        self._strata.clear()
        for clause in clauses:
            del self.clauses[clause.head][clause]
            if clause.best:
                del self._rankings[clause.head][clause]
                self._rankings = {cls: own for cls, own in self._rankings.items() if own}
            if clause.is_inline:
                self._inline -= Counter([clause.head])
            self._edges[clause.head] -= Counter((atom.cls, n) for atom, n in clause.atoms)
            for atom, _ in clause.atoms:
                self._patterns[atom.cls] -= 1
                if not self._patterns[atom.cls]:
                    del self._patterns[atom.cls]
            if not self.clauses[clause.head]:
                del self.clauses[clause.head], self._edges[clause.head]
                for base in clause.head.__mro__:
                    del self._heads_under[base][clause.head]

    def best_of(self, cls: type) -> Ranking | None:
        return next(iter(self._rankings[cls])).best if cls in self._rankings else None

    def best_name(self, cls: type) -> str:
        """The name of the derivation that gives a class its `best_of`."""
        return self.clauses[cls][next(iter(self._rankings[cls]))]

    def has_best(self, cls: type) -> bool:
        """Tell whether `least` or `greatest` applies to any class in the stratum of this one."""
        return bool(self._rankings) and any(c in self._rankings for c in self.stratum_with(cls))

    def is_inline(self, cls: type) -> bool:
        return cls in self._inline

    def stratum_with(self, cls: type) -> tuple[type, ...]:
        """The classes that are derived together with a derived class, including itself."""
        if cls not in self._strata:
            for stratum in list(self.strata(cls, self._strata.__contains__)):
                self._strata.update(dict.fromkeys(stratum, tuple(stratum)))
        return self._strata[cls]

    def is_recursive(self, cls: type) -> bool:
        own = self.stratum_with(cls)
        return any(read in own for read, _ in self._read_by(cls))

    def read_from_above(self, classes: Iterable[type]) -> set[type]:
        """The derived classes of lower strata that some classes read."""
        return {r for c in classes for r, _ in self._read_by(c) if r not in self.stratum_with(c)}

    def below(self, start: type, stop: Callable[[type], object]) -> Iterator[type]:
        """Yield a class and all that it is derived from, but look under none at which to `stop`."""
        seen, waiting = {start}, [start]
        while waiting:
            yield (cls := waiting.pop())
            for read, _ in self._edges.get(cls, ()) if cls is start or not stop(cls) else ():
                new = [c for c in dict.fromkeys([read, *self.heads_under([read])]) if c not in seen]
                seen.update(new)
                waiting += new

    def heads_under(self, classes: Iterable[type]) -> list[type]:
        """List the derived classes whose facts a pattern on any of `classes` can match."""
        heads = (self.clauses if is_any_fact(c) else self._heads_under.get(c, ()) for c in classes)
        return list(dict.fromkeys(itertools.chain.from_iterable(heads)))

    def reads(self, clauses: Iterable[Clause]) -> Iterator[tuple[type, bool]]:
        """Yield each derived class that the clauses match, and whether that match is negated."""
        for clause in clauses:
            for atom, negated in clause.atoms:
                for head in self._heads_under.get(atom.cls, ()):
                    yield head, negated

    def _read_by(self, *classes: type) -> Iterator[tuple[type, bool]]:
        """`reads` for all clauses of some classes, however many clauses those have."""
        for cls in classes:
            for read, negated in self._edges[cls]:
                for head in self._heads_under.get(read, ()):
                    yield head, negated

    def depends_on(self, cls: type, others: Collection[type]) -> bool:
        """Tell whether a class is derived, directly or not, from any of some derived classes."""
        is_read = any(base in self._patterns for other in others for base in other.__mro__)
        if not is_read or cls not in self.clauses:
            return False
        return any(each in others for s in self.strata(cls, lambda _: False) for each in s)

    def check(self, added: Sequence[Clause], replaced: Collection[Clause]) -> None:
        """Refuse a cycle through a negation or an aggregate, and two rankings of one class."""
        for clause in added:
            for other in self._rankings.get(clause.head, ()):
                if (
                    clause.best
                    and other.best
                    and clause.best != other.best
                    and other not in replaced
                ):
                    raise RuleError(
                        f"{other.best.text(clause.head)} is in force already, and a class can have "
                        "only one such order. Remove that first, or rank by a tuple in one field."
                    )
        self.add(added, "")
        try:
            cycles = (self._negative_cycle(head, replaced) for head in self._suspects(added))
            cycle = next(filter(None, cycles), None)
            place = self._negation_on(cycle, added) if cycle else None
        finally:
            self.remove(added)
        if cycle:
            path = " <- ".join(cls.__name__ for cls in cycle)
            raise RuleError(
                f"{cycle[0].__name__} would depend on itself through a negation, an aggregate or a "
                "window "
                f"({path}), so it has no one meaning. Negate or aggregate a class that does not "
                "depend on it.",
                cycle=cycle,
                place=place,
            )

    def _suspects(self, added: Sequence[Clause]) -> Iterator[type]:
        """Yield the new heads whose stratum negates one of its own classes.

        Only these need the search for a cycle, which also ignores the clauses being replaced.
        """
        heads = dict.fromkeys(
            clause.head
            for clause in added
            if not self._patterns.keys().isdisjoint(clause.head.__mro__)
        )
        seen: set[type] = set()
        for head in heads:
            for stratum in () if head in seen else self.strata(head, seen.__contains__):
                members = set(stratum)
                seen |= members
                reads = self._read_by(*stratum)
                if any(negated and cls in members for cls, negated in reads):
                    yield from (cls for cls in stratum if cls in heads)

    def _negation_on(self, cycle: Sequence[type], added: Sequence[Clause]) -> Place | None:
        """Return the place in new Datalog text to blame for a cycle, preferring a negation."""
        steps = [
            (not negated, clause.origin.place_of(atom.written))
            for head, read in itertools.pairwise(cycle)
            for clause in added
            if clause.head is head and clause.origin
            for atom, negated in clause.atoms
            if issubclass(read, atom.cls)
        ]
        return min(steps)[1] if steps else None

    def _negative_cycle(self, start: type, ignored: Collection[Clause]) -> list[type]:
        """Return a shortest cycle from `start` through a negation, or an empty list.

        The search is breadth first, over pairs of a class and whether a negation has been passed.
        """
        came_from: dict[tuple[type, bool], tuple[type, bool]] = {}
        waiting = deque([(start, False)])
        while waiting and (start, True) not in came_from:
            state = waiting.popleft()
            for head, negated in self.reads(c for c in self.clauses[state[0]] if c not in ignored):
                following = (head, negated or state[1])
                if following not in came_from and following != (start, False):
                    came_from[following] = state
                    waiting.append(following)
        path = [(start, True)]
        while path[-1] in came_from:
            path.append(came_from[path[-1]])
        return [cls for cls, _ in reversed(path)] if len(path) > 1 else []

    def levels(
        self, classes: Iterable[type], is_planned: Callable[[type], bool]
    ) -> list[list[list[type]]]:
        """Group the unplanned strata that `classes` need into levels, lowest first.

        A stratum reads only itself and lower levels, so the strata of one level are independent.
        """
        level_of: dict[type, int] = {}
        levels: list[list[list[type]]] = []

        def is_done(cls: type) -> bool:
            return cls in level_of or cls not in self.clauses or is_planned(cls)

        for stratum in (
            s for cls in classes if not is_done(cls) for s in self.strata(cls, is_done)
        ):
            reads = self._read_by(*stratum)
            level = 1 + max((level_of.get(cls, -1) for cls, _ in reads), default=-1)
            level_of.update(dict.fromkeys(stratum, level))
            if level == len(levels):
                levels.append([])
            levels[level].append(stratum)
        return levels

    def strata(self, start: type, is_planned: Callable[[type], bool]) -> Iterator[list[type]]:
        """Yield the unplanned strata that a class needs, lowest first.

        This is Tarjan's algorithm, without recursion so that a long chain cannot overflow the
        stack.
        """
        order = {start: 0}
        low = {start: 0}
        stack = [start]
        path = [(start, self._read_by(start))]
        while path:
            cls, reads = path[-1]
            for head, _ in reads:
                if head not in order and not is_planned(head):
                    order[head] = low[head] = len(order)
                    stack.append(head)
                    path.append((head, self._read_by(head)))
                    break
                low[cls] = min(low[cls], low.get(head, low[cls]))
            else:
                path.pop()
                if low[cls] < order[cls]:
                    low[path[-1][0]] = min(low[path[-1][0]], low[cls])
                    continue
                component = [stack.pop()]
                while component[-1] is not cls:
                    component.append(stack.pop())
                for member in component:
                    del low[member]
                yield component[::-1]
