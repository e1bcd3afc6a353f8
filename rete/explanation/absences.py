"""Explains why a derived fact does not hold, by diagnosing each derivation that could give it.

The fact's values are given to the variables of the derivation's head, and `obstacles` then finds
how far the body gets. If what stops it is another derived fact, that one is explained in turn.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import attrs

from rete.derivation.catalog import Catalog
from rete.derivation.shapes import closing_clauses
from rete.errors import RuleError, show
from rete.explanation.asking import Asker, Bindings
from rete.explanation.namesakes import namesake_hint
from rete.explanation.obstacles import first_obstacle, in_order
from rete.explanation.proofs import title_of
from rete.explanation.reports import Diagnosis, Obstacle
from rete.language.analysis import analyse
from rete.language.checks import check_given
from rete.language.clauses import Clause, as_given
from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import Term, describe, flattened, names_in

_LEVELS = 3  # How far down missing derived facts are followed,
_FOLLOWED = 3  # for how many of a derivation's partial matches,
_MOST_CLAUSES = 200  # and until this many clauses have been diagnosed.


def explain_fact(catalog: Catalog, fact: object) -> Diagnosis:
    cls, relation = type(fact), catalog.relation(type(fact))
    relation.row_of(fact, relation.table)  # This refuses an invalid fact.
    fields = tuple((name, ("const", getattr(fact, name))) for name in schema_of(cls).columns)
    with Asker(catalog) as asker:
        found = _Search(catalog, asker).absence(("pattern", cls, fields, None), {}, _LEVELS, [cls])
    return attrs.evolve(found, rule=show(fact), unmet=found.unmet and show(fact))


def explain_pattern(catalog: Catalog, pattern: Term, given: Mapping[str, object]) -> Diagnosis:
    check_given([pattern], given)
    analyse([pattern], given=list(given))  # So that an error quotes the pattern as it was written.
    if is_any_fact(pattern[1]):
        raise RuleError("why_not() needs a pattern on one class, not on Fact itself.")
    with Asker(catalog) as asker:
        return _Search(catalog, asker).absence(pattern, given, _LEVELS)


class _Search:
    def __init__(self, catalog: Catalog, asker: Asker) -> None:
        self._catalog, self._asker = catalog, asker
        self._seen: set[str] = set()
        self._clauses = 0

    def absence(
        self, pattern: Term, known: Mapping[str, object], levels: int, classes: Sequence[type] = ()
    ) -> Diagnosis:
        """Diagnose the derivations for a pattern: of `classes`, or else of all that it matches."""
        text = self._asker.text_of(pattern, known)
        self._seen.add(describe(pattern, known))
        found = [fact for _, [(_, fact)] in self._asker.with_facts([pattern], known)]
        if count := sum(not classes or type(fact) in classes for fact in found):
            return Diagnosis(text, (), None, count, (), derivations=())
        values = dict(self._values(pattern, known))
        dependencies, derivations = self._catalog.dependencies, []
        for cls in classes or dependencies.heads_under([pattern[1]]):
            closing = closing_clauses(self._catalog, cls)
            for clause, name in dependencies.clauses.get(cls, {}).items():
                if clause in closing and len(values) == 2 and any(c.is_symmetric for c in closing):
                    derivations.append(_unlinked(title_of(clause, name), cls, values))
                elif not clause.best:
                    title = title_of(clause, name)
                    derivations.append(self._derivation(clause, title, pattern, values, levels))
        notes = list(self._beaten(pattern[1], values))
        if not derivations and not notes:
            notes = [Obstacle("missing", {}, "it was not inserted, and nothing derives it")]
        if hint := namesake_hint(self._catalog, [pattern]):
            notes.append(Obstacle("missing", {}, hint.removeprefix(". ")))
        return Diagnosis(text, (), text, 0, tuple(notes), derivations=tuple(derivations))

    def _values(self, pattern: Term, known: Mapping[str, object]) -> Iterator[tuple[str, object]]:
        """The fields to which a pattern gives values."""
        for field, term in pattern[2]:
            if term[0] == "const":
                yield field, term[1]
            elif known.keys() >= set(names_in(term)):
                for match in self._asker.ask([("==", ("var", "'value"), term)], known):
                    yield field, match["'value"]

    def _beaten(self, cls: type, values: Mapping[str, object]) -> Iterator[Obstacle]:
        best, columns = self._catalog.dependencies.best_of(cls), schema_of(cls).columns
        if best and columns[best.cell] in values:
            group = [(f, ("const", v)) for f, v in values.items() if f != columns[best.cell]]
            found = self._asker.with_facts([("pattern", cls, tuple(group), None)], {})
            if facts := [fact for _, [(_, fact)] in found if type(fact) is cls][:_FOLLOWED]:
                text = f"under {best.text(cls)}, what holds is {', '.join(map(show, facts))}"
                yield Obstacle("blocked", {}, text, tuple(facts))

    def _derivation(
        self, clause: Clause, title: str, pattern: Term, values: Mapping[str, object], levels: int
    ) -> Diagnosis:
        self._clauses += 1
        self._asker.turn_to(clause)
        head = dict(
            zip(schema_of(clause.head).columns, map(as_given, clause.analysis.results), strict=True)
        )
        given: Bindings = {}
        tests: list[Term] = []
        for field, value in values.items():
            term = head[field]
            if term[0] == "const" and not _is_same(term[1], value):
                text = f"it derives only facts with {field}={show(term[1])}"
                unmet = f"{field}={show(value)}"
                return Diagnosis(title, (), unmet, 0, (Obstacle("test", {}, text),))
            if term[0] == "var" and term[1] not in given:
                given[term[1]] = value
            elif term[0] != "const":
                tests.append(("==", term, ("const", value)))
        _share_values(clause.analysis.conditions, given)
        first: dict[Term, str] = {}  # A variable that the pattern repeats makes two fields equal.
        for field, term in pattern[2]:
            if (
                field not in values
                and term != ("var", "_")
                and first.setdefault(term, field) != field
            ):
                tests.append(("==", head[first[term]], head[field]))
        delay = partial(self._delay, self._catalog.dependencies.stratum_with(clause.head))
        ordered = [*in_order(clause.analysis, delay, given), *tests]
        if matches := self._asker.ask(ordered, given):
            return Diagnosis(
                title, tuple(map(self._asker.text_of, ordered)), None, len(matches), ()
            )
        if clause.table and (judged := self._asker.ask(ordered[:1], given)):
            told = [
                Obstacle("test", vars(match), text)
                for match in judged[:_FOLLOWED]
                for text in clause.table.obstacles(vars(match), values)
            ]
            unmet = f"a row of {getattr(clause.table, '__name__', '')}"
            return Diagnosis(title, (describe(ordered[0]),), unmet, len(judged), tuple(told))
        found = first_obstacle(self._catalog, self._asker, title, ordered, given)
        obstacles = list(found.obstacles)
        for place, obstacle in enumerate(obstacles[: _FOLLOWED if levels else 0]):
            if obstacle.kind == "missing":
                causes = self._causes(ordered[len(found.met)], obstacle.bindings, levels - 1)
                obstacles[place] = attrs.evolve(obstacle, causes=tuple(causes))
        return attrs.evolve(found, obstacles=tuple(obstacles))

    def _delay(self, own: Sequence[type], pattern: Term, bound: set[str]) -> int:
        """How long to put off a pattern that would list facts which have no bearing on the case."""
        names = set(names_in(pattern))
        if names and not names & bound:
            return 2
        return pattern[1] in own and not names <= bound

    def _causes(
        self, condition: Term, known: Mapping[str, object], levels: int
    ) -> Iterator[Diagnosis]:
        """Explain the derived patterns in a condition that has no match."""
        if condition[0] in ("exists", "either") or (condition[0] == "group" and condition[1]):
            for part in condition[1] if condition[0] == "either" else condition[1][:1]:
                yield from self._causes(part, known, levels)
        elif condition[0] == "pattern" and self._catalog.dependencies.heads_under([condition[1]]):
            is_new = describe(condition, known) not in self._seen
            can_ask = all(
                t[0] == "var" or known.keys() >= set(names_in(t)) for _, t in condition[2]
            )
            if is_new and can_ask and self._clauses < _MOST_CLAUSES:
                found = self.absence(condition, known, levels)
                yield from [found] if found.unmet else []


def _unlinked(title: str, cls: type, ends: Mapping[str, object]) -> Diagnosis:
    """A closure's own clause would only ask for the missing fact again."""
    first, last = (show(ends[field]) for field in schema_of(cls).columns)
    text = f"no {cls.__name__} facts link the two, directly or through others"
    return Diagnosis(
        title, (), f"a chain from {first} to {last}", 0, (Obstacle("missing", {}, text),)
    )


def _share_values(conditions: Sequence[Term], given: Bindings) -> None:
    """Give values to the variables that equal given ones, so that their patterns ask for little."""
    equalities = [c[1:] for c in flattened(conditions) if c[0] == "=="]
    pairs = [(one[1], other[1]) for one, other in equalities if one[0] == other[0] == "var"]
    facts = {c[3] for c in flattened(conditions) if c[0] == "pattern"}
    for _ in pairs:
        for one, other in [*pairs, *(pair[::-1] for pair in pairs)]:
            if one in given and other not in facts:
                given.setdefault(other, given[one])


def _is_same(one: object, other: object) -> bool:
    return bool(one == other or (one != one and other != other))
