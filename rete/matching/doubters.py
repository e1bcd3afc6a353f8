"""Asks, for one query or rule of a strict engine, which of its answers are in doubt.

`rete.strictness` explains doubt, and writes the questions. Those about errors are asked only while
the reader's own plan has a fault, so they cost nothing in the usual case.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from rete.derivation.catalog import Catalog
from rete.errors import ConditionError, show_bindings
from rete.language.checks import used_names
from rete.language.terms import Term, describe, walk
from rete.matching.fault_reports import fault_error
from rete.network.nodes import Node
from rete.planning.builder import FaultSite
from rete.strictness.faults import Fault, comparable
from rete.strictness.rewriting import FAULT


class Doubter:
    """The questions of one reader.

    `attach` makes an `AttachedQuery`. `on_change` is called when they have to be asked afresh.
    `owner` is the name of the rule, or None.
    """

    def __init__(
        self,
        catalog: Catalog,
        conditions: Sequence[Term],
        attach: Callable[[Sequence[Term], Sequence[str]], Any],
        owner: str | None = None,
        on_change: Callable[[], object] = lambda: None,
    ) -> None:
        self._doubts, self._conditions, self._attach = catalog.doubts, conditions, attach
        self._owner, self._on_change = owner, on_change
        self._facts = {p[3] for c in conditions for p in walk(c) if p[0] == "pattern"}
        self._questions: dict[bool, list[tuple[Any, list[str], tuple[str, ...]]]] = {}
        self._regions: dict[tuple[str, ...], set[tuple[object, ...]]] = {}
        self.nodes: list[Node] = []  # Those that the last `ask` has read.
        self.errors: list[ConditionError] = []

    def forget(self) -> None:
        questions, self._questions = self._questions, {}
        self._doubts.readers.pop(self.forget, None)
        for query, _, _ in (each for own in questions.values() for each in own):
            query.retire()
        self._on_change()

    def ask(self, sites: Sequence[FaultSite], given: Mapping[str, object]) -> None:
        """Find the `errors` that the reader's answer could depend on. `sites` are its plan's."""
        live = [site for site in sites if site.memory.table.live]
        self.nodes = []
        # A fault may be hidden behind a later test that meets None. The first questions meet it.
        if live or self._find(False, given):
            self._find(True, given)
        self.errors += self._unranked(live)

    def _find(self, with_errors: bool, given: Mapping[str, object]) -> bool:
        """Ask one set of questions. Return True if they have faults of their own."""
        self._regions, faults, has_raised = {}, dict[Fault, None](), False
        for query, names, known in self._prepared(with_errors, list(given)):
            for match in query.matches([given[name] for name in names]):
                faults[match[FAULT]] = None
                region = tuple(comparable(match[name]) for name in known)
                self._regions.setdefault(known, set()).add(region)
            self.nodes.append(query.merged.matches.node)
            has_raised = has_raised or any(site.memory.table.live for site in query.faults.sites)
        self.errors = [self._error(fault, given) for fault in faults]
        return has_raised

    def _prepared(self, with_errors: bool, given: Sequence[str]) -> Any:
        if with_errors not in self._questions:
            self._doubts.readers[self.forget] = None
            questions = []
            for conditions, known in self._doubts.ways(self._conditions, given, with_errors):
                names = [name for name in given if name in used_names(conditions)]
                own = sorted(n for n in known.difference(given, self._facts) if n[0] != "'")
                questions.append((self._attach(conditions, names), names, tuple(own)))
            self._questions[with_errors] = questions
        return self._questions[with_errors]

    def _unranked(self, sites: Sequence[FaultSite]) -> Iterator[ConditionError]:
        """No condition can match the facts that `least` fails to order, so all is then in doubt."""
        for site in sites:
            if site.wording.written and site.wording.written[0][:1] == ("text",):
                self._regions[()] = {()}
                texts = [describe(site.wording.written[0])]
                for row in site.memory.table.live_rows():
                    yield fault_error(self._owner, site, row, texts)

    def _error(self, fault: Fault, given: Mapping[str, object]) -> ConditionError:
        reader = "a query" if self._owner is None else f"rule {self._owner!r}"
        if fault.derivation is not None:
            reader = f"derivation {fault.derivation!r}, read by {reader}"
        bindings, condition = dict(zip(fault.names, fault.values, strict=True)), fault.condition
        for name in (name for name in given if name[0] == "?"):  # A `QueryTemplate`'s constants.
            condition = condition.replace(describe(("var", name)), describe(("const", given[name])))
        error = ConditionError(
            f"{reader}: {condition} raised {type(fault.cause).__name__}: {fault.cause}"
            f"{', with ' + show_bindings(bindings) if bindings else ''}. The engine is strict, and "
            "the answer could depend on that. Mend the facts, or guard the condition.",
            rule=self._owner,
            condition=condition,
            bindings=bindings,
        )
        error.__cause__ = fault.cause
        return error

    def is_in_doubt(self, values: Mapping[str, Any]) -> bool:
        """Is the match with these variables among those that the last `ask` has found?"""

        def value(name: str) -> object:
            fact, _, field = name.partition("'")
            return comparable(getattr(values[fact], field) if field else values[name])

        return any(tuple(map(value, known)) in found for known, found in self._regions.items())
