"""`Engine`, the top layer of the package and what most programs call.

`Engine` inherits the calls for each event from `runtime.core`, those that define rules from
`ruleset`, explanations from `runtime.inspection`, and files from `snapshots.persistence`. This
module adds reading and loading. Its methods check their arguments, take the lock, and leave the
work to the layers below.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from inspect import iscoroutinefunction
from typing import Any, Literal, TypeVar

from rete.errors import RuleError, counted, show
from rete.language.analysis import analyse
from rete.language.checks import unbound_names
from rete.language.conditions import ConditionLike, lower
from rete.language.rules import group_name
from rete.ruleset import RuleSet, warn_of_typos
from rete.runtime.core import Core, whole_number
from rete.runtime.event_clock import EventClock
from rete.runtime.firings import Firing
from rete.runtime.internals import Internals
from rete.runtime.limits import memory_limit
from rete.runtime.stored_query import Query
from rete.snapshots.persistence import Persistence

# Methods import what only they need when they are first called, which keeps `import rete` quick.

F = TypeVar("F")


class Engine(Persistence):
    """A set of facts, with the rules, derivations and queries over them.

    Add facts with `insert` and rules with `rule`, and call `run` to fire the rules. `match` asks
    what is true now, and `derive` defines facts in terms of others. Threads may share an engine.

    Any call that needs matches or derived facts may compute them. It raises `LimitError` if they do
    not fit in `max_memory`, and `ConditionError` if a condition raises and there is no `on_error`.

    Args:
        *rulesets: The rule sets whose rules and derivations the engine starts with.
        order: Whether the match with the "oldest" or the "newest" facts fires first, among rules
            of equal salience.
        threads: How many threads share the work of a large batch. The default is one for each core.
            Callbacks always run in the thread that calls `run`.
        max_firings: The most matches that one `run` may fire, to catch rules that loop.
        max_memory: The most bytes that the engine may use. The default is three quarters of what
            the machine allows.
        on_error: Called with each exception of a callback or a condition, which would otherwise be
            raised.
        clock: Called for the time in seconds, which `ttl` and `after` are measured by. An
            `EventClock` takes the time from the events instead.
        on_fire: Called after each callback, with a `Firing` that tells what it matched and changed.
        strict: Whether to refuse every answer that could depend on a condition that raised, or on
            an ordering that met None. A read then raises, and a rule does not fire.

    Raises:
        RuleError: An option is invalid, or a positional argument is not a `RuleSet`.

    >>> class Order(Fact):
    ...     id: int
    ...     amount: int
    >>> engine = Engine()
    >>> @engine.rule(Order.of(V.id, V.amount), V.amount > 1000)
    ... def review(id):
    ...     print("review order", id)
    >>> engine.insert(Order(1, 50), Order(2, 4000))
    >>> engine.run()
    review order 2
    1
    """

    def __init__(
        self,
        *rulesets: RuleSet,
        order: Literal["oldest", "newest"] = "oldest",
        threads: int | None = None,
        max_firings: int | None = None,
        max_memory: float | None = None,
        on_error: Callable[[Exception], object] | None = None,
        clock: Callable[[], float] | EventClock = time.time,
        on_fire: Callable[[Firing], object] | None = None,
        strict: bool = False,
    ) -> None:
        if order not in ("oldest", "newest"):
            raise RuleError(f'order must be "oldest" or "newest", not {show(order)}.')
        if on_error is not None and not callable(on_error):
            raise RuleError(f"on_error must be a function of one exception, not {show(on_error)}.")
        if not callable(clock) and not isinstance(clock, EventClock):
            raise RuleError(f"clock must be a function that gives seconds, not {show(clock)}.")
        if on_fire is not None and (not callable(on_fire) or iscoroutinefunction(on_fire)):
            raise RuleError(f"on_fire must be a plain function of one Firing, not {show(on_fire)}.")
        if not isinstance(strict, bool):
            raise RuleError(f"strict must be True or False, not {show(strict)}.")
        limit = memory_limit(max_memory)
        Core.__init__(
            self, order == "newest", threads, max_firings, limit, on_error, clock, on_fire
        )
        self._is_serving = False
        self._start(strict)
        for ruleset in rulesets:
            if not isinstance(ruleset, RuleSet):
                raise RuleError(f"Engine() takes RuleSets, not {show(ruleset)}.")
            with self._lock:
                self._start_with(ruleset)

    def __repr__(self) -> str:
        # This takes no lock and derives nothing, so that a debugger can call it at any time.
        facts = sum(relation.table.live for relation in list(self._catalog.relations.values()))
        return f"<{type(self).__name__}: {self._summary()}, {counted(facts, 'inserted fact')}>"

    async def run_async(self, limit: int | None = None, *, group: str | None = None) -> int:
        """Fire the rules as `run` does, and await the async callbacks one at a time.

        Each `await` that suspends a callback commits its changes so far, and lets other tasks use
        the engine. An exception undoes only the changes since then.

        Args:
            limit: The most matches to fire, or None for no limit.
            group: The group of rules to fire, as for `run`.

        Returns:
            The number of matches that fired.

        Raises:
            RuleError: `limit` is not a whole number from 0 up, or the call is inside a callback,
                a transaction or another run.
            ConditionError: A condition raised an exception, and the engine has no `on_error`.
            LimitError: The run would go past `max_firings` or `max_memory`.

        >>> import asyncio
        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7))
        >>> @engine.rule(Ticket.of(V.id))
        ... async def announce(id):
        ...     print("new ticket", id)
        >>> asyncio.run(engine.run_async())
        new ticket 7
        1
        """
        from rete.runtime.serving import run_async

        most = whole_number(limit, "limit")
        return await run_async(self._loop, most, None if group is None else group_name(group))

    async def serve(self, *, group: str | None = None) -> int:
        """Keep firing rules, and sleep whenever nothing is pending, until `halt` or cancellation.

        A change from any task or thread wakes the engine, and so does a timer that falls due. Any
        exception that `run_async` would raise ends the serving too.

        Args:
            group: The group of rules to fire, as for `run`.

        Returns:
            The number of matches that fired.

        Raises:
            RuleError: The engine is being served or run already, or the call is in a transaction.

        >>> import asyncio
        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7))
        >>> @engine.rule(Ticket.of(V.id), after=0.01)
        ... def shut_down(engine):
        ...     engine.halt()
        >>> asyncio.run(engine.serve())
        1
        """
        from rete.runtime.serving import serve

        if self._is_serving:
            raise RuleError("this engine is being served already.")
        self._is_serving = True
        try:
            return await serve(self._loop, None if group is None else group_name(group))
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
        sheet: str | None = None,
    ) -> None:
        """Insert many facts of one class from a file or a table: all of them, or none.

        Columns are matched to fields by name. The cells of files and tables are converted to the
        fields' annotated types. The options are needed only where a source is ambiguous.

        Args:
            cls: The fact class.
            source: The path of a CSV, TSV, JSON, JSON Lines, Parquet, .xlsx or .facts file, a
                pandas, Polars or Arrow table, an array, an iterable of rows, or a dict of columns.
            encoding: The encoding of a text file that has no byte-order mark, such as "cp1251".
            delimiter: The delimiter, if it is not a comma, a semicolon, a tab or "|".
            header: Whether the file has a row of column names.
            decimal: The decimal mark, "." or ",".
            dayfirst: Whether 03/04/2025 is in April rather than in March.
            quoting: Whether quotes enclose cells, rather than being ordinary characters.
            sheet: The name of a workbook's sheet, if more than one has the class's columns.

        Raises:
            InputError: The source cannot be read, is ambiguous, or does not fit the class.
            FactError: `cls` is not a fact class, or a value is unhashable.
            LimitError: The facts do not fit in `max_memory`.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> engine = Engine()
        >>> engine.load(Stock, [("bolt", 12), ("nut", 90)])
        >>> engine.count(Stock)
        2
        """
        from rete.data.loading import Options, batches

        threads = self._network.workers.threads
        options = Options(encoding, delimiter, header, decimal, dayfirst, quoting, threads, sheet)
        Internals(self).load(cls, batches(cls, source, options))

    def relation(self, name: str, /) -> Any:
        """Return the fact class of a relation that a Datalog program has declared or used.

        Args:
            name: The relation's name in the text.

        Raises:
            RuleError: No program has such a relation.

        >>> engine = Engine()
        >>> program = engine.add_program('.decl admin(name: symbol)  admin("Ann").')
        >>> [admin.name for admin in engine.facts(engine.relation("admin"))]
        ['Ann']
        """
        with self._lock:
            return self._programs.relation(name)

    def query(self, *conditions: ConditionLike) -> Query:
        """Prepare conditions once, to be matched whenever you call the result.

        Args:
            *conditions: Patterns and tests, as for `match`. They may use variables that no pattern
                binds, if each call gives their values.

        Raises:
            RuleError: A condition is invalid.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> engine = Engine()
        >>> engine.insert(Stock("bolt", 12), Stock("nut", 90))
        >>> low = engine.query(Stock.of(V.item, V.left), V.left < V.limit)
        >>> [match.item for match in low(limit=20)]
        ['bolt']
        """
        terms = lower(conditions)
        analyse(terms, unbound_names(terms))
        warn_of_typos(terms, None)
        return Query(self, terms)

    def facts(self, cls: type[F], /) -> list[F]:
        """List the inserted and derived facts of a class, in no specified order.

        Args:
            cls: A fact class. Its subclasses are included, and `Fact` gives every fact.

        Raises:
            FactError: `cls` is not a fact class.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7))
        >>> engine.facts(Ticket)
        [Ticket(id=7)]
        """
        with self._lock:
            return self._reader.facts(cls)

    def count(self, cls: type, /) -> int:
        """Count the facts that `facts` would list, without building them.

        Args:
            cls: A fact class. Its subclasses are included.

        Raises:
            FactError: `cls` is not a fact class.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7), Ticket(8))
        >>> engine.count(Ticket)
        2
        """
        with self._lock:
            return self._reader.count(cls)

    def __contains__(self, fact: object) -> bool:
        """Tell whether a fact holds, either inserted or derived.

        Args:
            fact: The fact to look for, which is compared by its class and its fields.

        Raises:
            FactError: The object is not a valid fact.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7))
        >>> Ticket(7) in engine, Ticket(8) in engine
        (True, False)
        """
        with self._lock:
            return self._reader.has(fact)

    def classes(self, cls: type, /) -> list[frozenset[Any]]:
        """List the groups of values that an equivalence relation makes "the same".

        Args:
            cls: A class of pairs that `equivalence` has been called on.

        Returns:
            A frozenset of values for each group. These are known as equivalence classes.

        Raises:
            RuleError: `cls` is not an equivalence relation.
            FactError: `cls` is not a fact class.

        >>> class Same(Fact):
        ...     a: str
        ...     b: str
        >>> engine = Engine()
        >>> engine.insert(Same("colour", "color"), Same("color", "hue"))
        >>> synonyms = engine.equivalence(Same)
        >>> [sorted(group) for group in engine.classes(Same)]
        [['color', 'colour', 'hue']]
        """
        with self._lock:
            return self._reader.classes(cls)
