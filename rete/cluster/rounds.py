"""A shard's rounds of firing, and how they are replayed after the shard has died.

A rebuilt shard must know which matches have fired, but it must not call their callbacks again. The
log therefore records each round: how many callbacks it called, and the edits that they made to the
shard's facts. A replay fires as many matches with the callbacks switched off, and makes the
recorded edits in their place.

Matches that tie in the firing order may be taken in another order by a replay. That matters only
if the round left something unfired, so such a round also records its calls. A match that the replay
takes, but that was never really called, is owed. Owed calls come first in later rounds.

Invariant: each match that the engine counts as fired has had its callback called, or is in `owed`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from rete.cluster.callbacks import ShardEngine
from rete.cluster.changes import Changes, Edit
from rete.language.rules import Callback

# A call is ((the rule's name, whether the callback is its on_unmatch), the arguments).
Call = tuple[tuple[str, bool], tuple[Any, ...]]


class Round(NamedTuple):
    """What the log records of a round.

    Attributes:
        count: How many callbacks were called.
        edits: The edits that each call made on this shard, by the call's number from 1.
        calls: The calls, or None if the round left nothing to fire.
    """

    count: int  # type: ignore[assignment]
    edits: dict[int, list[Edit]]
    calls: list[Call] | None


class Outcome(NamedTuple):
    """What the driver is told of a round. `is_quiet` means that nothing is left to fire."""

    fired: int
    is_quiet: bool
    is_halted: bool
    has_calls: bool
    has_edits: bool


class Rounds:
    """Plays and replays one shard's rounds. The shard's callbacks all go through `wrapped`."""

    def __init__(self, changes: Changes, report: Callable[[BaseException], None]) -> None:
        self._changes, self._engine, self._report = changes, changes.engine, report
        self._shard_engine = ShardEngine(changes)
        self._callbacks: dict[tuple[str, bool], Callable[..., object]] = {}
        self._calls: list[Call] = []
        self._edits: dict[int, list[Edit]] = {}
        self._replayed: Round | None = None
        # How often replays have taken each call, less how often it was really made.
        self._balance: Counter[Call] = Counter()
        self.owed: list[Call] = []

    def wrapped(self, rule: Any, is_ending: bool, callback: Callback) -> Callback:
        """The callback to give the engine. It records each call, and in a replay skips the user's.

        `is_ending` is true for a rule's `on_unmatch` callback.
        """
        key, function = (rule, is_ending), callback.function
        names = tuple(name for name in callback.parameters if name != "engine")
        is_plain = names == callback.parameters and not callback.keywords

        def call(*values: Any) -> object:
            self._calls.append((key, values))
            if self._replayed is not None:
                self._replay_call(self._replayed)
                return None
            if is_plain:
                return function(*values)
            return self._with_engine(callback, dict(zip(names, values, strict=True)))

        self._callbacks[key] = call
        return Callback(call, names, (), False)

    def forget(self, rule: Any) -> None:
        """Drop the callbacks and owed calls of a rule that is being removed or replaced."""
        self.owed = [call for call in self.owed if call[0][0] != rule]
        self._balance = Counter({c: n for c, n in self._balance.items() if c[0][0] != rule})
        for is_ending in (False, True):
            self._callbacks.pop((rule, is_ending), None)

    def forget_calls(self) -> None:
        self.owed, self._balance = [], Counter()

    def _with_engine(self, callback: Callback, values: dict[str, Any]) -> object:
        """Call a callback that may edit facts. End the round if an edit must travel first."""
        shard_engine, messages = self._shard_engine, self._changes.messages
        shard_engine._edits, start = [], len(messages)
        try:
            result = callback.call({**values, "engine": shard_engine})
        except BaseException:
            del messages[start:]
            raise
        if shard_engine._edits:
            self._edits[len(self._calls)] = shard_engine._edits
        if any(
            map(self._changes.must_wait, [*shard_engine._edits, *(e for _, e in messages[start:])])
        ):
            self._engine.halt()
        return result

    def play(self, limit: int | None) -> tuple[Outcome, Round]:
        """Fire up to `limit` matches. Return what to tell the driver, and what to log."""
        self._calls, self._edits, self._shard_engine._is_halted = [], {}, False
        engine, loop = self._engine, self._changes.internals.loop
        before, fired = loop.firings, 0
        try:
            if self.owed:  # An owed call is a whole round, so its edits travel before the next.
                key, values = self.owed.pop(0)
                fired = not key[1]
                with engine.transaction():
                    self._callbacks[key](*values)
            else:
                engine.run(limit)
        except BaseException as error:
            self._report(error)
        is_quiet = loop.is_idle(loop.outermost) and not self.owed
        fired += loop.firings - before
        outcome = Outcome(
            fired, is_quiet, self._shard_engine._is_halted, bool(self._calls), bool(self._edits)
        )
        played = Round(len(self._calls), self._edits, None if is_quiet else self._calls)
        self._calls, self._edits = [], {}
        return outcome, played

    def replay(self, played: Round) -> None:
        """Repeat a logged round's effects on this shard, without calling any callback."""
        self._replayed, self._calls, self._edits = played, [], dict(played.edits)
        if self.owed:
            self.owed.pop(0)
            played = played._replace(calls=None if played.calls is None else [])
        elif played.count or played.calls is None:
            self._engine.run()
        while self._edits:
            self._apply(min(self._edits))
        if played.calls is None:
            self._engine.run()
            self._balance.clear()
        else:
            self._balance.update(self._calls)
            self._balance.subtract(played.calls)
        self._replayed, self._calls = None, []

    def end_replays(self) -> None:
        """Once the whole log is replayed, work out which calls are owed."""
        self.owed += self._balance.elements()
        self._balance.clear()

    def _replay_call(self, played: Round) -> None:
        """Make the edits of the current call, and stop where the logged round stopped."""
        self._apply(len(self._calls))
        if played.calls is not None and len(self._calls) >= played.count:
            self._engine.halt()

    def _apply(self, number: int) -> None:
        for edit in self._edits.pop(number, ()):
            self._changes.apply(edit)
