"""`Cluster`, the public face of this package.

It checks each call, works out which shards the call concerns, and hands it to the `ShardPool`.
Every call runs inside `_locked`, so threads that share a cluster take turns. The examples in the
methods' docstrings assume that `cluster` has three shards, with no rules and no facts.
"""

from __future__ import annotations

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from threading import RLock
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self, SupportsIndex, TypeVar

import ray

from rete.cluster import states, wire
from rete.cluster.batches import ShardBatch, check_fact, pack_columns, pack_facts
from rete.cluster.changes import Edit
from rete.cluster.coordinator import Coordinator, reports
from rete.cluster.forwarding import Forwarding
from rete.cluster.locality import Partition, locate, patterns_in
from rete.cluster.placement import check_class, home_of, shard_asked_about
from rete.cluster.pool import ShardPool
from rete.cluster.runtime import is_forked, ray_running, refuse_if_forked
from rete.cluster.shard import ShardOptions
from rete.cluster.specs import clause_specs, rule_spec
from rete.data import loading
from rete.definitions.registry import Handover, about
from rete.engine import Engine
from rete.errors import ConditionError, InputError, RuleError, show
from rete.language.analysis import analyse
from rete.language.checks import check_given
from rete.language.conditions import ConditionLike, lower
from rete.language.dependencies import Dependencies
from rete.language.durations import seconds
from rete.language.rules import Callback, Derivation, Program, Rule
from rete.language.schema import schema_of
from rete.matching.fault_reports import report
from rete.matching.matches import Matches, from_columns
from rete.network.timers import Timers
from rete.ruleset import Definitions, RuleSet, warn_of_typos
from rete.runtime.core import Duration, whole_number
from rete.snapshots import saving
from rete.snapshots.state import State

F = TypeVar("F")


class _Unsupported(RuleError, AttributeError):
    """A method that only an engine has. `hasattr` still says that a cluster lacks it."""


class Cluster(Definitions):
    """A rule engine whose facts are divided among several processes, called shards.

    A fact of a class with an `address` lives on the shard that its address gives. Other facts are
    copied to every shard. Callbacks run in the shards' processes, at least once, and firing order
    holds only within a shard. Use a cluster in a `with` block, or `close` it.

    A shard that dies is rebuilt. Any call raises `ReteError` if one dies four times with no firing
    in between, or `LimitError` if Ray killed it for lack of memory. Any call raises `RuleError` on
    a closed cluster, or in a forked child.

    Args:
        *rulesets: The rule sets whose rules and derivations the cluster starts with.
        shards: How many processes to start.
        order: Whether each shard fires its "oldest" or its "newest" match first.
        max_memory: The most bytes that each shard may use.
        on_error: Called in this process with each error of a callback or a condition, which
            would otherwise be raised.
        clock: Called in this process for the time in seconds.

    Raises:
        RuleError: An option is invalid, or a rule cannot run on a cluster.
        ReteError: A private Ray is needed, and the installed Ray cannot be kept off the network.

    >>> with Cluster(shards=1) as small:
    ...     small
    <Cluster: 1 shard, 0 rules, 0 derivations>
    """

    def __init__(
        self,
        *rulesets: RuleSet,
        shards: int,
        order: Literal["oldest", "newest"] = "oldest",
        max_memory: float | None = None,
        on_error: Callable[[Exception], object] | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        if isinstance(shards, bool) or not hasattr(shards, "__index__") or shards < 1:
            raise RuleError(f"shards must be a whole number from 1 up, not {show(shards)}.")
        # An engine checks the options and settles the names, before any process is started.
        model = Engine(
            *rulesets, order=order, max_memory=max_memory, on_error=on_error, clock=clock
        )
        for name, definition in model._defined.items():
            self._pack(name, definition, {})
        self._shards, self._on_error = range(shards), on_error
        self._lock = RLock()
        self._is_open = False
        self._sent: dict[str, tuple[Rule, Callback | None]] = {}
        self._matched: Counter[type] = Counter()  # The classes of all patterns.
        self._watched: Counter[type] = Counter()  # The classes of the rules' patterns.
        self._known: set[type] = set()  # The classes that shards have accepted before.
        self._start_definitions(Dependencies())
        self._exits = ExitStack()
        try:
            self._exits.enter_context(ray_running(shards))
            partitions = [Partition(number, len(self._shards)) for number in self._shards]
            self._pool = ShardPool(
                [ShardOptions(s, order, max_memory, on_error is None) for s in partitions]
            )
            self._exits.callback(self._pool.close)
            self._forwarding = Forwarding(self._pool, self._dependencies)
            self._coordinator = Coordinator(self._pool, self._forwarding, Timers(clock), on_error)
            self._is_open = True
            with self._locked():
                self._codecs.update(model._codecs)
                self._stand_ins.update(model._stand_ins)
                for name, definition in model._defined.items():
                    self._define(name, definition, name in model._explicit)
                self._pool.execute("define", dict.fromkeys(self._shards, ({},)))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Stop the shards, and discard their facts. Closing twice is harmless.

        The last cluster to close also stops the private Ray, if one was started. In a forked child
        this does nothing, because the shards belong to the parent.

        >>> small = Cluster(shards=1)
        >>> small.close()
        >>> small
        <Cluster: 1 shard, 0 rules, 0 derivations, closed>
        """
        if is_forked():  # The shards are the parent's, and the lock may be held for ever.
            return
        with self._lock:
            self._is_open = False
            self._exits.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        definitions = list(self._defined.values())
        rules = sum(isinstance(each, Rule) for each in definitions)
        counts = {"shard": len(self._shards), "rule": rules, "derivation": len(definitions) - rules}
        parts = [f"{count} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items()]
        return f"<Cluster: {', '.join(parts)}{'' if self._is_open else ', closed'}>"

    if not TYPE_CHECKING:  # A type checker must go on refusing these names.

        def __getattr__(self, name: str) -> NoReturn:
            if not name.startswith("_") and hasattr(Engine, name):
                raise _Unsupported(f"a cluster has no {name}(). Use one Engine.", name=name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __reduce__(self) -> NoReturn:
        raise RuleError("a shard cannot use the cluster. Give the callback a parameter `engine`.")

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The block around every call: it takes the lock, and reads the clock."""
        refuse_if_forked()
        with self._lock:
            if not self._is_open:
                raise RuleError("this cluster has been closed.")
            if not ray.is_initialized():  # Any call to Ray would now start one without our guards.
                raise RuleError("Ray has been shut down, and this cluster's shards with it.")
            self._pool.note_progress()
            self._coordinator.tick()
            yield

    def _all(self, *arguments: object) -> dict[int, tuple[Any, ...]]:
        """The same arguments for every shard."""
        return dict.fromkeys(self._shards, arguments)

    # Definitions.

    def _pack(self, name: str, definition: Rule | Derivation, routes: Any) -> bytes:
        """Pickle a definition for the shards, or raise `RuleError` if they cannot run it."""
        with about("rule", name):
            if isinstance(definition, Program):
                raise RuleError("a cluster cannot run the Datalog text of add_program().")
            if isinstance(definition, Rule):
                return _pickled(rule_spec(definition))
            return _pickled(clause_specs(definition, routes))

    def _handing_over(self, handovers: Sequence[Handover]) -> AbstractContextManager[object]:
        """Tell the shards that a name has a new meaning, before this process records it."""
        [(name, old, new)] = handovers
        routes = dict(self._forwarding.routes)
        spec = None if new is None else self._pack(name, new, routes)
        self._send_endings()
        if isinstance(old, Derivation) or isinstance(new, Derivation):
            self._forwarding.start_again()
        self._pool.execute("define", self._all({name: spec}))
        self._forwarding.routes = routes
        self._sent.pop(name, None)
        if isinstance(new, Rule):
            self._sent[name] = new, new._on_unmatch
        self._matched = self._matched - _classes_in(old) + _classes_in(new)
        self._watched -= _classes_in(old if isinstance(old, Rule) else None)
        self._watched += _classes_in(new if isinstance(new, Rule) else None)
        return nullcontext()

    def _send_endings(self) -> None:
        """Send the `on_unmatch` callbacks that were set after their rules had been sent."""
        for name, (rule, sent) in self._sent.items():
            if rule._on_unmatch is not sent:
                with about("rule", name):
                    data = _pickled(rule_spec(rule).on_unmatch)
                self._pool.execute("set_on_unmatch", self._all(name, data))
                self._sent[name] = rule, rule._on_unmatch

    def _rules(self) -> dict[str, Rule]:
        return {name: each for name, each in self._defined.items() if isinstance(each, Rule)}

    # Facts.

    def insert(self, *facts: object, ttl: Duration | None = None) -> None:
        """Add facts: all of them, or none. Once this returns, no shard's death loses them.

        Args:
            *facts: The facts. Their values must pickle, and equal their copies.
            ttl: Retract them after this long, given in seconds or as a `timedelta`.

        Raises:
            FactError: One is not a fact, or has a value or an address that a cluster cannot hold.
            RuleError: `ttl` is not a valid duration.
            LimitError: A shard would pass `max_memory`.

        >>> class Reading(Fact, address="device"):
        ...     device: str
        ...     celsius: int
        >>> cluster.insert(Reading("boiler", 95), Reading("pump", 40))
        >>> cluster.count(Reading)
        2
        """
        with self._locked():
            life = None if ttl is None else seconds(ttl, "ttl")
            self._change([pack_facts(facts, len(self._shards), self._matched)], True, life)

    def retract(self, *facts: object) -> None:
        """Remove inserted facts, and whatever was derived only from them.

        Args:
            *facts: The facts. Any that are not present are ignored.

        Raises:
            FactError: One is not a fact that a cluster could hold. None is removed.

        >>> class Reading(Fact, address="device"):
        ...     device: str
        ...     celsius: int
        >>> cluster.insert(Reading("boiler", 95), Reading("pump", 40))
        >>> cluster.retract(Reading("boiler", 95))
        >>> cluster.facts(Reading)
        [Reading(device='pump', celsius=40)]
        """
        with self._locked():
            self._change([pack_facts(facts, len(self._shards), self._matched)], False, None)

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
        """Insert a fact for each row of a source, which this process reads: all rows, or none.

        Args:
            cls: The class of the facts.
            source: A path, a data frame, an array or an iterable of rows. It and the keyword
                options mean what they do for `Engine.load`.

        Raises:
            InputError: The source cannot be read, or a row does not fit the class.
            FactError: A cluster cannot hold the class or one of the values.
            LimitError: A shard would pass `max_memory`.

        >>> class Reading(Fact, address="device"):
        ...     device: str
        ...     celsius: int
        >>> cluster.load(Reading, [("boiler", 95), ("pump", 40)])
        >>> cluster.count(Reading)
        2
        """
        options = loading.Options(encoding, delimiter, header, decimal, dayfirst, quoting, 1, sheet)
        batches, shards = loading.batches(cls, source, options), len(self._shards)
        with self._locked():
            check_class(cls, self._matched)
            packed = [
                pack_facts(facts, shards, ())
                if columns is None
                else pack_columns(cls, columns, shards)
                for columns, facts in batches
            ]
            self._change(packed, True, None)

    def _change(self, packed: Sequence[Mapping[int, ShardBatch]], is_gain: bool, ttl: Any) -> None:
        """Send batches to their shards. We wait for replies only if a shard might refuse."""
        batches: dict[int, list[ShardBatch]] = {}
        for shard, batch in (pair for each in packed for pair in each.items()):
            batches.setdefault(shard, []).append(batch)
        groups = [group for own in batches.values() for batch in own for group in batch.groups]
        is_sure = ttl is None and all(g.cls in self._known and g.is_simple() for g in groups)
        arguments = {shard: (own, is_gain, ttl) for shard, own in batches.items()}
        self._forwarding.unsettle()
        if is_sure:
            self._pool.enqueue("change", arguments, may_defer=is_gain)  # A run often follows.
        else:
            self._pool.execute("change", arguments)
        self._known.update(group.cls for group in groups)

    def modify(self, fact: F, /, **changes: object) -> F:
        """Replace an inserted fact by a copy with some fields changed, and return the copy.

        Args:
            fact: The fact to replace.
            **changes: The new value of each field that changes.

        Raises:
            FactError: The fact has not been inserted, or has no such field. It is also raised for
                a new address if the class has a key, or a rule on it does not mention the address.

        >>> class Reading(Fact, address="device"):
        ...     device: str
        ...     celsius: int
        >>> cluster.insert(Reading("boiler", 95))
        >>> cluster.modify(Reading("boiler", 95), celsius=80)
        Reading(device='boiler', celsius=80)
        """
        with self._locked():
            check_fact(fact, self._matched)
            home, edit = home_of(fact, len(self._shards)), Edit("modify", fact, changes)
            self._coordinator.deliver()
            self._forwarding.unsettle()
            replies = self._pool.execute(
                "edit", self._all(edit) if home is None else {home: (edit,)}
            )
            self._coordinator.deliver()
            new: F = replies[home or 0].result
            return new

    # Firing.

    def run(self, limit: SupportsIndex | None = None) -> int:
        """Fire rules on all shards until nothing is left to fire, and return how many fired.

        Args:
            limit: Stop after this many firings in all.

        Raises:
            RuleError: `limit` is not a whole number, or `on_error` has called `run`.
            LimitError: A shard has reached `max_memory`.
            Exception: Whatever a callback raised, or a `ConditionError`, unless there is an
                `on_error`. If several shards have errors, the next runs raise the rest.

        >>> class Reading(Fact, address="device"):
        ...     device: str
        ...     celsius: int
        >>> @cluster.rule(Reading.of(V.device, V.celsius).bind(V.reading), V.celsius > 90)
        ... def discard(reading, engine):
        ...     engine.retract(reading)
        >>> cluster.insert(Reading("boiler", 95), Reading("pump", 40))
        >>> cluster.run()
        1
        """
        most = whole_number(limit, "limit")
        with self._locked():
            return self._coordinator.run(most if most >= 0 else 1 << 62, self._prepare_rules)

    def _prepare_rules(self) -> Iterable[type]:
        """Bring the shards' rules up to date, and return the classes that the rules read."""
        self._send_endings()
        return self._watched

    def halt(self) -> None:
        """Make `run` return once the shards have ended their current rounds.

        Any thread may call this. It has no effect on a later `run`. A callback cannot reach the
        cluster, so it calls `halt` on its own `engine` parameter:

        >>> class Job(Fact):
        ...     number: int
        >>> @cluster.rule(Job.of())
        ... def stop(engine):
        ...     engine.halt()
        >>> cluster.insert(Job(1), Job(2))
        >>> cluster.halt()
        >>> cluster.run()
        1
        """
        refuse_if_forked()
        self._coordinator.is_halted = True

    # Reading.

    def _read(
        self, classes: Iterable[type], verb: str, asked: Mapping[int, tuple[Any, ...]]
    ) -> list[Any]:
        """Bring `classes` up to date across the shards, and then ask each for its part."""
        self._coordinator.deliver()
        self._forwarding.settle(classes)
        replies = self._pool.read(verb, asked)
        report([e for e in reports(replies) if isinstance(e, ConditionError)], self._on_error)
        return [reply.result for reply in replies.values()]

    def match(self, /, *conditions: ConditionLike, **given: object) -> Matches:
        """Return the matches that a rule with these conditions would have now.

        If the address is a constant or is given, only one shard is asked.

        Args:
            *conditions: Patterns and tests. The addressed patterns must share one address.
            **given: Values for some of the variables.

        Raises:
            RuleError: The conditions are invalid, or a match could span shards.
            ConditionError: A test raised, and there is no `on_error`.

        >>> class Reading(Fact, address="device"):
        ...     device: str
        ...     celsius: int
        >>> cluster.insert(Reading("boiler", 95), Reading("pump", 40))
        >>> [m.celsius for m in cluster.match(Reading.of(V.device, V.celsius), device="pump")]
        [40]
        """
        terms = lower(conditions)
        check_given(terms, list(given))
        home = locate(analyse(terms, list(given)), given)
        warn_of_typos(terms, list(given))
        asked = self._all(terms, home, given)
        if not home.is_addressed:
            asked = {0: (terms, None, given)}
        elif home.address and (home.address[0] == "const" or home.address[1] in given):
            address = home.address[1] if home.address[0] == "const" else given[home.address[1]]
            asked = {shard_asked_about(address, len(self._shards)): (terms, None, given)}
        with self._locked():
            parts = self._read([pattern[1] for pattern in patterns_in(terms)], "match", asked)
        columns = {name: [v for _, each in parts for v in each[name]] for name in parts[0][1]}
        return from_columns(columns, sum(size for size, _ in parts))

    def facts(self, cls: type[F], /) -> list[F]:
        """Return the inserted and derived facts of a class, shard by shard.

        Args:
            cls: A fact class. The facts of its subclasses are included.

        Raises:
            FactError: `cls` is not a fact class.

        >>> class Reading(Fact, address="device"):
        ...     device: str
        ...     celsius: int
        >>> cluster.insert(Reading("boiler", 95))
        >>> cluster.facts(Reading)
        [Reading(device='boiler', celsius=95)]
        """
        with self._locked():
            parts = self._read([schema_of(cls).cls], "facts", self._all(cls))
        return [fact for part in parts for fact in part]

    def count(self, cls: type, /) -> int:
        """Return how many facts `facts` would give, without fetching them.

        Args:
            cls: A fact class. A fact that is copied to every shard counts once.

        Raises:
            FactError: `cls` is not a fact class.

        >>> class Reading(Fact, address="device"):
        ...     device: str
        ...     celsius: int
        >>> cluster.insert(Reading("boiler", 95), Reading("pump", 40))
        >>> cluster.count(Reading)
        2
        """
        with self._locked():
            return sum(self._read([schema_of(cls).cls], "count", self._all(cls)))

    def __contains__(self, fact: object) -> bool:
        """True if the fact is inserted or derived. Only the shard that would have it is asked."""
        with self._locked():
            check_fact(fact, ())
            home = home_of(fact, len(self._shards))
            return bool(self._read([type(fact)], "has", {home or 0: (fact,)})[0])

    # Snapshots.

    def save(self, path: str | os.PathLike[str], /, *, classes: Iterable[type] = ()) -> None:
        """Write one snapshot, which an engine or a cluster of any size can restore.

        Args:
            path: The file to write. A file that is there already is replaced.
            classes: Classes that you will give to `restore`. `save` warns of any other class
                that no rule or derivation mentions.

        Raises:
            RuleError: `path` is not a path.
            FactError: A snapshot cannot hold one of the values. See `register_codec`.
            OSError: The file cannot be written.

        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     cluster.save(f"{folder}/plant.rete")
        ...     pathlib.Path(folder, "plant.rete").exists()
        True
        """
        with self._locked():
            self._send_endings()
            state = states.merge(self._read((), "capture", self._all()), self._rules())
            saving.save(path, state, self._defined, self._codecs, classes)

    def restore(self, path: str | os.PathLike[str], /, *, classes: Iterable[type] = ()) -> None:
        """Replace the facts, and the record of what has fired, by those of a snapshot.

        Add the rules first, because a snapshot holds no code.

        Args:
            path: A file that an engine or a cluster has saved.
            classes: Classes in the snapshot that no rule or derivation mentions.

        Raises:
            InputError: The file is not a snapshot, or does not fit these rules and classes.
            RuleError: `path` is not a path, or `classes` holds something other than classes.

        >>> import tempfile
        >>> class Reading(Fact, address="device"):
        ...     device: str
        ...     celsius: int
        >>> engine = Engine()
        >>> engine.insert(Reading("boiler", 95))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     engine.save(f"{folder}/plant.rete", classes=[Reading])
        ...     cluster.restore(f"{folder}/plant.rete", classes=[Reading])
        >>> cluster.facts(Reading)
        [Reading(device='boiler', celsius=95)]
        """
        with self._locked():
            self._send_endings()
            saving.restore(path, self._defined, self._codecs, classes, self._known, self._impose)

    def _impose(self, state: State) -> None:
        """Give each shard its part of a restored state, in place of all that it has."""
        if state.progress or state.waiting:
            raise InputError("it has event time, which a cluster lacks. Restore it to an Engine.")
        for facts in state.facts:
            check_class(facts.cls, self._matched)
        parts = states.split(state, self._rules(), len(self._shards))
        self._forwarding.start_again()
        self._pool.execute("impose", {n: (part,) for n, part in enumerate(parts)}, delivers=True)
        self._known.update(facts.cls for facts in state.facts)


def _pickled(spec: object) -> bytes:
    try:
        return wire.dumps(spec)
    except RuleError:
        raise
    except Exception as error:
        raise RuleError(
            f"it cannot be sent to the shards: {error}. Let its functions open what they need "
            "when they are called, or put them in a module that the shards can import."
        ) from error


def _classes_in(definition: Rule | Derivation | None) -> Counter[type]:
    """Count the patterns on each class in a definition."""
    analyses = definition._analyses() if definition else []
    return Counter(
        p[1] for each in analyses for p in patterns_in([*each.conditions, *each.results])
    )
