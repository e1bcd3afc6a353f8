"""Leads the shards through a run: rounds of firing, with the mail delivered between them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from rete.cluster.forwarding import Forwarding
from rete.cluster.pool import ShardPool
from rete.cluster.rounds import Outcome
from rete.cluster.wire import Reply
from rete.errors import LimitError, ReteError, RuleError
from rete.network.timers import Timers

_ROUND = 100_000  # firings, at most, that a shard's death can make repeat


class Coordinator:
    def __init__(
        self,
        pool: ShardPool,
        forwarding: Forwarding,
        clock: Timers,
        on_error: Callable[[Exception], object] | None,
    ) -> None:
        self._pool, self._forwarding, self._clock = pool, forwarding, clock
        self._on_error = on_error
        self._active = forwarding.woken  # the shards that may have something to fire
        self._errors: list[BaseException] = []  # for `run` to raise
        self._is_running = self.is_halted = False

    def tick(self) -> None:
        """The shards have no clocks. They are told the time, so that copies expire together."""
        self._pool.now = self._clock.now()
        if self._pool.now >= self._pool.next_due:
            self._forwarding.unsettle()
            self._active.update(self._pool.shards)

    def deliver(self) -> None:
        while self._pool.undelivered:
            messages: dict[int, list[bytes]] = {}
            for shard, message in self._pool.undelivered:
                messages.setdefault(shard, []).append(message)
            self._forwarding.unsettle()
            self._active.update(messages)
            arguments = {shard: (own,) for shard, own in messages.items()}
            self._errors += reports(self._pool.execute("receive", arguments, delivers=True))

    def run(self, limit: int, prepare: Callable[[], Iterable[type]]) -> int:
        """`prepare` is called before each round, and gives the classes that the rules read."""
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
        while self._errors:
            error = self._errors.pop(0)
            if (
                not self._on_error
                or isinstance(error, LimitError)
                or not isinstance(error, Exception)
            ):
                raise error
            self._on_error(error)
            self._active.update(self._pool.shards)  # it may have changed anything


def reports(replies: Mapping[int, Reply]) -> list[BaseException]:
    """Each shard meets a fault in copied facts, which is told once."""
    errors, told = [], set[str]()
    for reply in replies.values():
        own = [(failure.text, failure.exception()) for failure in reply.reports]
        errors += [e for text, e in own if text not in told or not isinstance(e, ReteError)]
        told.update(text for text, _ in own)
    return errors
