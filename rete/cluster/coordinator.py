"""Leads the shards through a run, as a series of rounds.

In a round, each shard that may have something to fire does so on its own. Between rounds, the
coordinator delivers the edits that callbacks made for other shards, and brings the forwarded
facts up to date. The run ends when no shard is active.

Invariants:

- No round begins while a message is undelivered, or a class that a rule reads is out of date.
- During a run, every shard that may have something to fire is in `_active`.
- An error from a shard waits in `_errors` until it is raised or given to `on_error`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from rete.cluster.forwarding import Forwarding
from rete.cluster.pool import ShardPool
from rete.cluster.rounds import Outcome
from rete.cluster.wire import Reply
from rete.errors import LimitError, ReteError, RuleError
from rete.network.timers import Timers

_ROUND = 100_000  # The most firings in a shard's round, and so the most that a death can repeat.


class Coordinator:
    """The driver's side of `run`. Setting `is_halted` ends the run after the current round."""

    def __init__(
        self,
        pool: ShardPool,
        forwarding: Forwarding,
        clock: Timers,
        on_error: Callable[[Exception], object] | None,
    ) -> None:
        self._pool, self._forwarding, self._clock = pool, forwarding, clock
        self._on_error = on_error
        self._active = forwarding.woken  # Shared, so that forwarding can wake a shard.
        self._errors: list[BaseException] = []
        self._is_running = self.is_halted = False

    def tick(self) -> None:
        """Read the clock, and wake the shards if a timer is due.

        Shards have no clocks. Each command carries this time, so a fact's copies expire together.
        """
        self._pool.now = self._clock.now()
        if self._pool.now >= self._pool.next_due:
            self._forwarding.unsettle()
            self._active.update(self._pool.shards)

    def deliver(self) -> None:
        """Deliver the edits that shards have made for each other, until none is left."""
        while self._pool.undelivered:
            messages: dict[int, list[bytes]] = {}
            for shard, message in self._pool.undelivered:
                messages.setdefault(shard, []).append(message)
            self._forwarding.unsettle()
            self._active.update(messages)
            arguments = {shard: (own,) for shard, own in messages.items()}
            self._errors += reports(self._pool.execute("receive", arguments, delivers=True))

    def run(self, limit: int, prepare: Callable[[], Iterable[type]]) -> int:
        """Run rounds until the shards are quiet, and return the number of firings.

        `prepare` is called before each round, and returns the classes that the rules read.
        """
        if self._is_running:
            raise RuleError("run() cannot be called from on_error. A run goes on by itself.")
        self._is_running, self.is_halted, fired = True, False, 0
        self._active.update(self._pool.shards)
        try:
            while True:
                self.deliver()
                self._hand_over_errors()
                if self.is_halted or fired >= limit:
                    return fired
                self.tick()
                self._forwarding.settle(prepare())
                if not self._active:
                    return fired
                fired += self._round(limit - fired)
        finally:
            self._is_running = False

    def _round(self, limit: int) -> int:
        """Share `limit` firings among the active shards, and return how many they made."""
        share, extra = divmod(limit, len(self._active))
        limits = {s: min(_ROUND, share + (n < extra)) for n, s in enumerate(sorted(self._active))}
        try:
            replies = self._pool.execute("fire", {s: (most,) for s, most in limits.items() if most})
        except BaseException:
            self._forwarding.unsettle()
            raise
        self._errors += reports(replies)
        outcomes: dict[int, Outcome] = {shard: reply.result for shard, reply in replies.items()}
        self._active -= {shard for shard, outcome in outcomes.items() if outcome.is_quiet}
        if any(outcome.is_halted for outcome in outcomes.values()):
            self.is_halted = True
        if any(outcome.has_edits for outcome in outcomes.values()):
            self._forwarding.unsettle()
        if any(outcome.has_calls for outcome in outcomes.values()):
            self._pool.note_progress()
        return sum(outcome.fired for outcome in outcomes.values())

    def _hand_over_errors(self) -> None:
        """Give each waiting error to `on_error`, or raise the first that it may not have."""
        while self._errors:
            error = self._errors.pop(0)
            if (
                not self._on_error
                or isinstance(error, LimitError)
                or not isinstance(error, Exception)
            ):
                raise error
            self._on_error(error)
            self._active.update(self._pool.shards)  # `on_error` may have changed any fact.


def reports(replies: Mapping[int, Reply]) -> list[BaseException]:
    """The errors of callbacks and conditions in some replies.

    Every shard meets the same error in a copied fact, so such an error is listed only once.
    """
    errors, told = [], set[str]()
    for reply in replies.values():
        own = [(failure.text, failure.exception()) for failure in reply.reports]
        errors += [e for text, e in own if text not in told or not isinstance(e, ReteError)]
        told.update(text for text, _ in own)
    return errors
