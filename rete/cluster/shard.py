"""One engine of a cluster, and the Ray actor that holds it.

The public methods of `Shard` are the commands that the driver sends, except for `answer`, which
runs one. The driver logs each command that changes anything (see `pool`).

Invariants:

- A shard's state follows from its checkpoint and its log. It has no clock of its own, and `fire`
  logs what its callbacks did, so that a replay need not call them.
- A replay neither sends nor reports anything, as the driver has had all that already.
- A replay may pass `max_memory`, because its changes were accepted and must not be lost.
"""

from __future__ import annotations

import gc
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import attrs

from rete.cluster import wire
from rete.cluster.batches import ShardBatch, packed
from rete.cluster.changes import Changes, Edit
from rete.cluster.locality import Locality, Partition
from rete.cluster.outbox import Outbox, route_clauses
from rete.cluster.placement import address_of
from rete.cluster.rounds import Outcome, Round, Rounds
from rete.cluster.specs import ClauseSpec, Internal, Route, RuleSpec, head_address
from rete.cluster.wire import Command, Failure, Reply
from rete.engine import Engine
from rete.errors import ConditionError, FactError
from rete.language.analysis import analyse
from rete.language.clauses import Clause
from rete.language.expressions import Condition
from rete.language.fingerprints import fingerprint
from rete.language.rules import Callback, Derivation, Rule
from rete.language.terms import Term
from rete.runtime.internals import Internals
from rete.snapshots import transfer
from rete.snapshots.state import State


class ShardOptions(NamedTuple):
    """What a shard is made with. `stops_at_errors` is true if the cluster has no `on_error`."""

    partition: Partition
    order: Literal["oldest", "newest"]
    max_memory: float | None
    stops_at_errors: bool


class Shard:
    """An engine with one partition of the facts. It starts from a checkpoint and a log."""

    def __init__(
        self, options: ShardOptions, checkpoint: bytes | None, log: Iterable[bytes]
    ) -> None:
        self._options, self._partition = options, options.partition
        self._now = 0.0
        self._engine = Engine(
            order=options.order,
            threads=1,
            max_memory=options.max_memory,
            on_error=self._report,
            clock=lambda: self._now,
        )
        self._internals = Internals(self._engine)
        self._changes = Changes(self._engine, self._partition)
        self._rounds = Rounds(self._changes, self._report)
        # Definitions stay as they arrived, so a checkpoint omits what a callback has stored since.
        self._specs: dict[str, bytes] = {}
        self._endings: dict[str, bytes] = {}
        self._outboxes: dict[type, Outbox] = {}
        self._reports: list[Failure] = []
        self._entry: bytes | None = None
        self._is_replaying = True
        with self._beyond_the_limit():
            if checkpoint is not None:
                self._resume(checkpoint)
            for entry in log:
                self._call(wire.loads(entry))
        self._rounds.end_replays()
        self._is_replaying = False

    @contextmanager
    def _beyond_the_limit(self) -> Iterator[None]:
        """Waive `max_memory` for accepted changes, which no caller is left to take back."""
        budget = self._internals.budget
        budget.waive(1)
        try:
            yield
        finally:
            budget.waive(-1)

    def _call(self, command: Command) -> Any:
        self._now, self._reports, self._entry = command.now, [], None
        self._changes.messages.clear()
        return getattr(self, command.verb)(*command.arguments)

    def answer(self, command: bytes) -> bytes:
        """Run a pickled `Command`, and return a pickled `Reply`."""
        try:
            result = self._call(wire.loads(command))
            due, budget = self._internals.timers.next_due(), self._internals.budget
            # The margin is wide because the tables may double in size at the next fact.
            room = budget.limit // 4 - budget.used
            return packed(
                Reply(result, None, self._reports, self._messages(), self._entry, due, room)
            )
        except Exception as error:
            return wire.dumps(Reply(None, Failure.of(error, self._partition.number), [], {}, None))

    def _messages(self) -> dict[int, bytes]:
        """The edits that this command made for other shards, as one message for each."""
        edits: dict[int, list[Edit]] = {}
        for home, edit in self._changes.messages:
            for shard in range(self._partition.shards) if home is None else (home,):
                edits.setdefault(shard, []).append(edit)
        return {shard: packed(own) for shard, own in edits.items()}

    def _report(self, error: BaseException) -> None:
        """Keep an error of a callback or a condition, for the reply."""
        if not self._is_replaying:
            self._reports.append(Failure.of(error, self._partition.number))
            if self._options.stops_at_errors:
                self._engine.halt()
        elif not isinstance(error, ConditionError | FactError):
            raise error

    # Definitions.

    def define(self, specs: Mapping[str, bytes | None]) -> None:
        """Add, replace or remove definitions by name. A spec of None removes one."""
        for name, data in specs.items():
            self._rounds.forget(name)
            self._internals.define(
                name, None if data is None else self._build(name, wire.loads(data))
            )
            self._specs.pop(name, None)
            self._endings.pop(name, None)
            if data is not None:
                self._specs[name] = data
        self._changes.redefine(outbox.route.inbox for outbox in self._outboxes.values())

    def _build(self, name: str, spec: RuleSpec | Sequence[ClauseSpec]) -> Rule | Derivation:
        return (
            self._rule(name, spec) if isinstance(spec, RuleSpec) else self._derivation(name, spec)
        )

    def _rule(self, name: str, spec: RuleSpec) -> Rule:
        analysis = analyse(self._partition.confine(spec.conditions, spec.home))
        rule = Rule(name, lambda: None, analysis, spec.salience, spec.after)
        rule._on_match = self._rounds.wrapped(name, False, spec.on_match)
        rule.callback = rule._on_match.function
        rule._on_unmatch = spec.on_unmatch and self._rounds.wrapped(name, True, spec.on_unmatch)
        return rule

    def set_on_unmatch(self, name: str, data: bytes) -> None:
        callback: Callback = wire.loads(data)
        self._internals.productions[name].rule._on_unmatch = self._rounds.wrapped(
            name, True, callback
        )
        self._endings[name] = data

    def _derivation(self, name: str, specs: Sequence[ClauseSpec]) -> Derivation:
        clauses = []
        for head, conditions, results, home, route in specs:
            if home.is_addressed:
                written = self._partition.confine(conditions, home)
            else:  # Every shard has these facts, and derives only what belongs to it.
                address = head_address(head, results)
                written = [*conditions, *(self._partition.guard(address) if address else ())]
            clauses.append(Clause(route.outbox if route else head, analyse(written, head=results)))
            if route and head not in self._outboxes:
                self._open(route)
        return Derivation(name, clauses)

    def _open(self, route: Route) -> None:
        """Make a route's outbox. It lasts as long as the shard, and is empty while unused."""
        name = f"forwarding of {route.head.__name__} #{len(self._outboxes)}"
        self._internals.define(name, Derivation(name, route_clauses(route)))
        self._outboxes[route.head] = Outbox(route, self._partition.shards)

    # Facts.

    def change(self, batches: Sequence[ShardBatch], is_gain: bool, ttl: float | None) -> None:
        """Insert some batches if `is_gain`, or else retract them: all of them, or none."""
        self._changes.take_batches(batches, is_gain, ttl)

    def edit(self, edit: Edit) -> Any:
        """Make one edit that the program asked the cluster for."""
        return self._changes.apply(edit)

    def receive(self, messages: Sequence[bytes]) -> None:
        """Make the edits that were sent to this shard in the last round."""
        with self._beyond_the_limit(), self._engine.transaction():
            for edit in (edit for message in messages for edit in wire.loads(message)):
                try:
                    self._changes.apply(edit)
                except FactError as error:  # The callback has returned, so `run` must raise this.
                    error.add_note("A callback asked for this, and it was done after its round.")
                    self._report(error)

    def exchange(
        self, deliveries: Sequence[bytes], heads: Mapping[type, bool], may_lose: bool
    ) -> tuple[dict[int, bytes], bool]:
        """Take in forwarded rows, and give out those that follow from them.

        `heads` has the classes to forward, and whether each is recursive. `may_lose` is true in
        the phase of overdeletion. Return the rows for each shard, and whether more are waiting
        for the next phase.
        """
        with self._engine.transaction():
            for inbox, is_gain, rows in (
                d for delivery in deliveries for d in wire.loads(delivery)
            ):
                self._internals.change_columns(inbox, rows, is_gain)
        news: dict[int, list[Any]] = {}
        for head, is_recursive in () if self._is_replaying else heads.items():
            outbox = self._outboxes[head]
            lost = outbox.catch_up(
                self._internals.table_of(outbox.route.outbox), may_lose, is_recursive
            )
            gained = [] if may_lose and is_recursive else outbox.release()
            for is_gain, changed in ((False, lost), (True, gained)):
                for shard, own in enumerate(outbox.by_shard(changed)):
                    if own:
                        rows = [
                            [self._partition.number] * len(own),
                            *map(list, zip(*own, strict=True)),
                        ]
                        news.setdefault(shard, []).append((outbox.route.inbox, is_gain, rows))
        # These errors come from a half-settled state. Whatever reads the result reports real ones.
        self._reports.clear()
        is_waiting = any(self._outboxes[head].waiting for head in heads)
        return {shard: packed(each) for shard, each in news.items()}, is_waiting

    def forget_forwarded(self) -> None:
        """Empty the inboxes, and count every row of the outboxes as not yet sent."""
        with self._engine.transaction():
            for head, outbox in self._outboxes.items():
                self._internals.clear(outbox.route.inbox)
                outbox.close()
                self._outboxes[head] = Outbox(outbox.route, self._partition.shards)

    # Firing.

    def fire(self, limit: int) -> Outcome:
        """Play a round. It goes into the log as a `refire` command."""
        outcome, played = self._rounds.play(limit)
        self._entry = packed(Command("refire", self._now, (played,)))
        return outcome

    def refire(self, played: Round) -> None:
        """Replay a round from the log."""
        self._rounds.replay(played)

    # Reading.

    def match(
        self, conditions: Sequence[Term], home: Locality | None, given: Mapping[str, object]
    ) -> tuple[int, dict[str, list[Any]]]:
        """Return the number of matches, and a column for each variable.

        `home` confines the matches to this shard's own. It is None if no other shard is asked.
        """
        terms = conditions if home is None else self._partition.confine(conditions, home)
        matches = self._engine.match(*map(Condition, terms), **given)
        return len(matches), matches._columns()

    def _is_counted_here(self, cls: type) -> bool:
        """Every shard has the copied facts, so only shard 0 reports them."""
        return not issubclass(cls, Internal) and bool(address_of(cls) or not self._partition.number)

    def facts(self, cls: type) -> list[Any]:
        return self._internals.facts(cls, self._is_counted_here)

    def count(self, cls: type) -> int:
        return self._internals.count(cls, self._is_counted_here)

    def has(self, fact: object) -> bool:
        return fact in self._engine

    # State.

    def capture(self) -> State:
        """The state for a snapshot. It leaves out the inboxes, which can be derived again."""
        state = transfer.capture(self._internals)
        return attrs.evolve(
            state, facts=[f for f in state.facts if not issubclass(f.cls, Internal)]
        )

    def impose(self, state: State) -> None:
        """Replace this shard's state.

        A shard adds guards to its rules, which changes their fingerprints. The driver has already
        compared the rules with the saved ones, so we give the saved state the shard's fingerprints.
        """
        rules = {
            name: attrs.evolve(
                state.rules[name], fingerprint=fingerprint(t.rule._analysis.conditions)
            )
            for name, t in self._internals.productions.items()
            if name in state.rules
        }
        transfer.impose(self._internals, attrs.evolve(state, rules=rules))
        self._rounds.forget_calls()

    def checkpoint(self) -> bytes:
        """Everything that `_resume` needs to make this shard again, pickled."""
        routes = [outbox.route for outbox in self._outboxes.values()]
        definitions = routes, self._specs, self._endings
        return packed(
            (self._now, definitions, transfer.capture(self._internals), self._rounds.owed)
        )

    def _resume(self, checkpoint: bytes) -> None:
        self._now, (routes, specs, endings), state, owed = wire.loads(checkpoint)
        for route in routes:
            self._open(route)
        self.define(specs)
        for name, data in endings.items():
            self.set_on_unmatch(name, data)
        self.impose(state)
        self._rounds.owed = owed


class Actor:
    """The object that Ray runs in a shard's process. It has no shard until `rebuild` is called."""

    def __init__(self) -> None:
        self._shard: Shard | None = None
        self._last: tuple[int, bytes | None] = (0, None)  # The latest call's number, and its reply.
        gc.freeze()  # Otherwise each full garbage collection would walk all of Ray's objects.
        warnings.filterwarnings("ignore", ".* is used only once")  # The driver has warned already.

    def rebuild(self, options: ShardOptions, checkpoint: bytes | None, log: list[bytes]) -> bytes:
        """Make the shard afresh, and return a pickled `Reply` that says whether that failed."""
        self._shard, self._last, failure = None, (0, None), None
        try:
            self._shard = Shard(options, checkpoint, log)
        except Exception as error:
            failure = Failure.of(error, options.partition.number)
        return wire.dumps(Reply(None, failure, [], {}, None))

    def answer(self, number: int, deferred: bytes | None, command: bytes) -> bytes | None:
        """Run a command, and return a pickled `Reply`, or None if the shard must be rebuilt.

        `deferred` runs first. It is in the log already, so if it fails the shard has fallen behind.
        Calls are numbered because Ray may send one twice, and a command must run only once.
        """
        if number < self._last[0]:  # This is a repeat of an old call, whose reply is gone.
            return None
        if self._shard is not None and number > self._last[0]:
            if deferred is not None and wire.loads(self._shard.answer(deferred)).failure:
                self._shard, self._last = None, (number, None)
            else:
                self._last = number, self._shard.answer(command)
        return self._last[1]
