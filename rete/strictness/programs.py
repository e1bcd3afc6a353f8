"""The hidden classes of one strict engine, and the clauses that derive them.

A derived class has a hidden class for each set of its fields that a doubt can leave known. They are
made when a reader first needs them, and all are dropped when any derivation comes or goes.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence

from rete.derivation.catalog import Catalog
from rete.language.analysis import analyse
from rete.language.clauses import Clause, as_given
from rete.language.facts import Fact
from rete.language.schema import is_hidden, schema_of
from rete.language.terms import Term, walk
from rete.strictness.normal_form import steps_of
from rete.strictness.rewriting import FAULT, Rewriter, Way, result_steps

Fields = tuple[str, ...]


class Doubts:
    """Has a `_Program` without errors as sources, and one with them. See `Rewriter`.

    Attributes:
        readers: What is to be called when the hidden classes are dropped.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._programs: dict[bool, _Program] = {}
        self.readers: dict[Callable[[], object], None] = {}

    def ways(
        self, conditions: Sequence[Term], given: Collection[str], with_errors: bool
    ) -> list[Way]:
        """The ways in which the answer to some conditions can be in doubt."""
        if with_errors not in self._programs:
            self._programs[with_errors] = _Program(self._catalog, with_errors)
        program = self._programs[with_errors]
        program.cover([p[1] for c in conditions for p in walk(c) if p[0] == "pattern"])
        return list(program.rewriter(None).doubts(steps_of(conditions, (), given)[0], given))

    def forget(self, is_reset: bool = False) -> None:
        """Drop the hidden classes. After a reset, the catalog has lost their clauses already."""
        programs, self._programs, readers, self.readers = self._programs, {}, self.readers, {}
        for program in programs.values():
            self._catalog.remove([] if is_reset else program.clauses)
            for cls in (cls for own in program.classes.values() for cls in own.values()):
                self._catalog.forget_class(cls)
        for forget in readers:
            forget()


class _Program:
    def __init__(self, catalog: Catalog, with_errors: bool) -> None:
        self._catalog, self._with_errors = catalog, with_errors
        self._dependencies = catalog.dependencies
        self.classes: dict[type, dict[Fields, type]] = {}
        self.clauses: list[Clause] = []

    def rewriter(self, derivation: str | None) -> Rewriter:
        return Rewriter(
            self._hidden, lambda cls: bool(self._heads(cls)), self._with_errors, derivation
        )

    def _heads(self, cls: type) -> list[type]:
        return [head for head in self._dependencies.heads_under([cls]) if not is_hidden(head)]

    def _hidden(self, cls: type) -> list[tuple[type, dict[str, str]]]:
        return [
            (hidden, dict(zip(fields, schema_of(hidden).columns, strict=False)))
            for head in self._heads(cls)
            for fields, hidden in self.classes.get(head, {}).items()
        ]

    def cover(self, classes: Sequence[type]) -> None:
        """Make the hidden classes for these, and for all that they are derived from."""
        for head in (head for cls in classes for head in self._heads(cls)):
            strata = self._dependencies.strata(head, self.classes.__contains__)
            for stratum in [] if head in self.classes else list(strata):
                self._add(stratum)

    def _add(self, stratum: Sequence[type]) -> None:
        """In a recursion, each new hidden class is a new source. So go on until none appears."""
        self.classes.update({cls: {} for cls in stratum})
        while True:
            count = sum(len(self.classes[cls]) for cls in stratum)
            found = [each for cls in stratum for each in self._rules(cls)]
            is_done = count == sum(len(self.classes[cls]) for cls in stratum)
            if is_done or not self._dependencies.is_recursive(stratum[0]):
                break
        clauses = [Clause(cls, analyse(body, head=head)) for cls, body, head in found]
        self.clauses += clauses
        self._catalog.add(clauses, "strict")

    def _rules(self, cls: type) -> Iterator[tuple[type, Sequence[Term], Sequence[Term]]]:
        columns, best = schema_of(cls).columns, self._dependencies.best_of(cls)
        for clause, name in self._dependencies.clauses[cls].items():
            if clause.best:
                continue
            results = clause.analysis.results
            given = list(map(as_given, results))
            # A constructor that only checks its arguments can raise, though the fields are known.
            checked = [r for r, g in zip(results, given, strict=True) if r is not g][:1]
            steps, values = steps_of(clause.analysis.conditions, [*given, *checked], ())
            computed = [term for term in values if term[0] not in ("var", "const")]
            extra = result_steps(computed, steps, ())
            variables = {id(step.written): step.condition[1] for step in extra}
            head = dict(zip(columns, (variables.get(id(v), v) for v in values), strict=False))
            if best:  # A fact that is in doubt might have beaten any other of its group.
                del head[columns[best.cell]]
            for way in self.rewriter(name).doubts([*steps, *extra], ()):
                known = {f: t for f, t in head.items() if t[0] == "const" or t[1] in way.known}
                terms = [*known.values(), ("var", FAULT)]
                yield self._class(cls, tuple(known)), way.conditions, terms

    def _class(self, cls: type, fields: Fields) -> type:
        if fields not in self.classes[cls]:
            names = [*(f"field{place}" for place in range(len(fields))), "fault"]
            body = {"__annotations__": dict.fromkeys(names, object), "__rete_hidden__": True}
            self.classes[cls][fields] = type(f"doubt about {cls.__name__}", (Fact,), body)
        return self.classes[cls][fields]
