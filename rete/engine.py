"""The engine."""

from __future__ import annotations

import os
import sys
import time
from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal, TypeVar

from rete.errors import RuleError, counted, show
from rete.explanation.reports import Diagnosis, Plan, Proof
from rete.explanation.stats import Stats, bytes_of, rule_stats
from rete.language.analysis import analyse
from rete.language.checks import unbound_names
from rete.language.conditions import ConditionLike, lower
from rete.language.rules import Program, Rule
from rete.language.terms import Term, describe
from rete.matching.matches import Matches
from rete.matching.production import Production
from rete.matching.queries import AttachedQuery
from rete.ruleset import RuleSet, warn_of_typos
from rete.runtime.core import Core, whole_number
from rete.runtime.engine_base import EngineBase
from rete.runtime.internals import Internals
from rete.runtime.limits import memory_limit

# Methods import what only they need when they are first called, which keeps `import rete` quick.

F = TypeVar("F")


class Engine(EngineBase):
    """Facts, and the rules, derivations and queries over them. Threads may share one.

    `order` says whether the match with the oldest or the newest facts fires first within one
    salience. `threads` share large batches, and by default there is one for each core.
    `max_firings` bounds each `run`, and `max_memory` the engine's bytes: by default three quarters
    of what the machine allows. `on_error` is handed the exceptions of callbacks and conditions,
    which are otherwise raised. `clock` gives the seconds for `ttl` and `after`.
    """

    def __init__(
        self,
        *rulesets: RuleSet,
        order: Literal["oldest", "newest"] = "oldest",
        threads: int | None = None,
        max_firings: int | None = None,
        max_memory: float | None = None,
        on_error: Callable[[Exception], object] | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        if order not in ("oldest", "newest"):
            raise RuleError(f'order must be "oldest" or "newest", not {show(order)}.')
        if on_error is not None and not callable(on_error):
            raise RuleError(f"on_error must be a function of one exception, not {show(on_error)}.")
        if not callable(clock):
            raise RuleError(f"clock must be a function that gives seconds, not {show(clock)}.")
        limit = memory_limit(max_memory)
        Core.__init__(self, order == "newest", threads, max_firings, limit, on_error, clock)
        self._is_serving = False
        self._start()
        for ruleset in rulesets:
            if not isinstance(ruleset, RuleSet):
                raise RuleError(f"Engine() takes RuleSets, not {show(ruleset)}.")
            self._include(ruleset)

    def __repr__(self) -> str:
        # This takes no lock and derives nothing, so that a debugger can call it at any time.
        facts = sum(relation.table.live for relation in list(self._catalog.relations.values()))
        return f"<{type(self).__name__}: {self._summary()}, {counted(facts, 'inserted fact')}>"

    async def run_async(self, limit: int | None = None) -> int:
        """Like `run`, and awaits the callbacks that are async, one at a time."""
        from rete.runtime.serving import run_async

        most = whole_number(limit, "limit")
        self._loop.is_halted = self._loop.is_halted and self._loop.is_running
        return await run_async(self._loop, most)

    async def serve(self) -> int:
        """Run, and sleep until a fact comes or a timer is due, until halted or cancelled."""
        from rete.runtime.serving import serve

        if self._is_serving:
            raise RuleError("this engine is being served already.")
        self._is_serving, self._loop.is_halted = True, False
        try:
            return await serve(self._loop)
        finally:
            self._is_serving = False

    def load(
        self,
        cls: type,
        source: object,
        /,
        *,
        encoding: str | None = None,
        delimiter: str | None = None,
        header: bool | None = None,
        decimal: Literal[".", ","] | None = None,
        dayfirst: bool | None = None,
        quoting: bool | None = None,
    ) -> None:
        """Insert many facts of one class, or none if one is refused.

        `source` is the path of a CSV, TSV, JSON Lines, Parquet or .facts file, a data frame, an
        array, rows, or a dict of columns. The options settle what a file leaves ambiguous.
        """
        from rete.data.loading import Options, batches

        options = Options(encoding, delimiter, header, decimal, dayfirst, quoting)
        Internals(self).load(cls, batches(cls, source, options))

    def save(self, path: str | os.PathLike[str], /, *, classes: Iterable[type] = ()) -> None:
        """Write the inserted facts, the timers and what has fired to a file: whole, or not.

        It warns of the classes that `restore` will have to be given, unless they are in `classes`.
        """
        from rete.snapshots.saving import save
        from rete.snapshots.transfer import capture

        with self._atomic():  # other threads wait, or an older state could be written last
            self._check_at_rest("save", self._store.depth > 1)
            state = capture(Internals(self))
            save(path, state, self._defined, self._codecs, classes, self._declared_classes())

    def restore(self, path: str | os.PathLike[str], /, *, classes: Iterable[type] = ()) -> None:
        """Carry on from a snapshot, in place of the facts that are here. Add the rules first.

        `classes` are those in the snapshot that neither the rules nor their fields' types name.
        """
        from rete.snapshots.saving import restore
        from rete.snapshots.transfer import impose

        with self._atomic():
            self._check_at_rest("restore", self._store.depth > 1 or self._loop.is_running)
            known = [*self._catalog.relations, *self._declared_classes()]
        restore(path, self._defined, self._codecs, classes, known, partial(impose, Internals(self)))

    def _check_at_rest(self, verb: str, is_in_change: bool) -> None:
        if is_in_change:
            raise RuleError(
                f"{verb}() cannot be called inside a transaction or a callback, whose changes may "
                "yet be undone. Call halt(), and do it when run() has returned."
            )

    def add_program(
        self,
        text: str | os.PathLike[str],
        /,
        *,
        name: str | None = None,
        classes: Iterable[type] = (),
    ) -> Program:
        """Add Datalog text, or the file at a `pathlib.Path`: all of it, or nothing.

        The text can name the fact classes in `classes`, those that the engine knows, and those
        that the calling code can name. A `name` that is in use is taken over.
        """
        from rete.runtime.programs import source_of

        caller = sys._getframe(1)
        scope = ChainMap(dict(caller.f_locals), caller.f_globals)
        return self._add_source(source_of(text, name or "program"), name, classes, scope)[0]

    def relation(self, name: str, /) -> Any:
        """The fact class of a relation that a program has declared or used."""
        with self._lock:
            return self._programs.relation(name)

    def query(self, *conditions: ConditionLike) -> Query:
        """Prepare conditions to be matched on demand: `engine.query(...)(item="bolt")`."""
        terms = lower(conditions)
        analyse(terms, unbound_names(terms))
        warn_of_typos(terms)
        return Query(self, terms)

    def facts(self, cls: type[F], /) -> list[F]:
        """The inserted and derived facts that are instances of a class."""
        with self._lock:
            return self._reader.facts(cls)

    def count(self, cls: type, /) -> int:
        """How many facts `facts(cls)` has, without building any."""
        with self._lock:
            return self._reader.count(cls)

    def __contains__(self, fact: object) -> bool:
        with self._lock:
            return self._reader.has(fact)

    def classes(self, cls: type, /) -> list[frozenset[Any]]:
        """The classes of an equivalence relation."""
        with self._lock:
            return self._reader.classes(cls)

    def why(self, fact: object, /) -> Proof:
        """A short proof of a fact, down to inserted ones. It is false if the fact does not hold."""
        from rete.explanation.proofs import prove

        with self._lock:
            return prove(self._catalog, fact, self._reader.has)

    def why_not(self, rule: Rule | str, /, **given: object) -> Diagnosis:
        """How far a rule's match gets, for the `given` variables, and what stops it."""
        from rete.explanation.obstacles import diagnose

        with self._lock:
            return diagnose(self._catalog, self._production(rule), given)

    def plan(self, rule: Rule | str, /) -> Plan:
        """A rule's join tree, with its sizes and the rules that share its nodes."""
        from rete.explanation.plans import plan_of

        with self._lock:
            return plan_of(self._catalog, self._productions, self._production(rule))

    def draw(self, path: str | os.PathLike[str], /) -> None:
        """Write the network as .dot, as .svg, or as an .html page. The last two need Graphviz."""
        from rete.explanation.drawing import draw
        from rete.explanation.plans import survey

        with self._lock:
            picture = survey(self._catalog, self._productions)
        draw(picture, os.fspath(path))

    def _production(self, rule: Rule | str) -> Production:
        name = self._name_of(rule)
        if name not in self._productions:
            raise RuleError(f"{name!r} is not a rule. Ask why() of one of its facts.", name=name)
        return self._productions[name]

    def stats(self) -> Stats:
        """Sizes and counters. It plans the rules that are not planned yet, but matches nothing."""
        with self._atomic():  # two turns, for the network to rest, with no other thread between
            with self._lock:
                for production in self._productions.values():
                    production.plan(evaluate=False)
            return self._measure()

    def _measure(self) -> Stats:
        with self._lock:
            nodes = list(self._network.nodes.values())
            relations = self._catalog.relations.values()
            read = sum(1 for relation in relations if relation.consumers)
            return Stats(
                nodes=len(nodes) + read + len(self._productions),
                firings=self._loop.firings,
                index_accesses=self._network.meter.index_accesses,
                tuple_accesses=self._network.meter.tuple_accesses,
                bytes=bytes_of([*nodes, *relations]),
                rules={
                    name: rule_stats(production) for name, production in self._productions.items()
                },
            )


class Query:
    """Prepared conditions. Call it, with values for any of their variables, to get the matches."""

    def __init__(self, engine: Engine, conditions: Sequence[Term]) -> None:
        self._engine = engine
        self._conditions = conditions
        self._attachments: dict[tuple[str, ...], AttachedQuery] = {}

    def __call__(self, /, **given: object) -> Matches:
        engine, names = self._engine, tuple(given)
        with engine._lock:
            if names not in self._attachments:
                self._attachments[names] = AttachedQuery(engine._catalog, self._conditions, names)
            matches: Matches = self._attachments[names].answer([*given.values()], engine._on_error)
            return matches

    def __repr__(self) -> str:
        return f"<Query {', '.join(map(describe, self._conditions))}>"

    def __del__(self) -> None:
        # This may run at any moment, so the engine lets go of the nodes at its next rest.
        if self._attachments and self._engine._network is not None:
            self._engine._network.abandoned.extend(a.retire for a in self._attachments.values())
