"""The shards as the driver sees them: commands that survive a shard's death, through a log.

The driver is the process that holds the `Cluster`. For each shard it keeps a checkpoint, and a log
of the commands since. Those two are the truth, and a shard's process is only a cache of them.

Invariants:

- A change has happened exactly when it is in the log. The entries of one command join the log for
  all shards in one step, so a command happens everywhere or nowhere.
- A shard is marked as out of sync before a command is sent, and as in sync again only when the log
  agrees with it. A shard that is out of sync is rebuilt before its next command. Deaths, refused
  commands and Ctrl-C are all repaired in this one way.
- An edit that one shard makes for another stays in `undelivered` until it is in the receiver's log.
- The pool gives up on a shard only before a command is logged, so that error changes nothing.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping, Sequence
from itertools import count
from typing import Any

import ray

from rete.cluster import wire
from rete.cluster.batches import packed
from rete.cluster.link import Link, stop_actor
from rete.cluster.runtime import is_forked
from rete.cluster.shard import ShardOptions
from rete.cluster.wire import Command, Reply

_LEAST_LOG = 4 << 20  # A shard's log may reach this many bytes, however small its checkpoint.
_EXPANSION = 200  # A shard may need this many bytes of memory for each byte of a batch.
_CLOSE_TIMEOUT = 10  # At closing, a shard has this many seconds to finish its last batch.
_ENTRY_COST = 1000  # Even a tiny log entry takes as long to replay as this many bytes do.

_LOG = logging.getLogger("rete")


class ShardPool:
    """Sends commands to shards. A command's `verb` names a method of `Shard`.

    Attributes:
        undelivered: Pairs of a shard's number and a message of edits for that shard.
        rebuilds: How often any shard has been rebuilt.
        now: The time that is sent with each command.
    """

    def __init__(self, options: Sequence[ShardOptions]) -> None:
        self._links = [Link(each, _LEAST_LOG) for each in options]
        self.shards = range(len(options))
        self._log: list[tuple[int, bytes]] = []
        self._numbers = count(1)
        self.undelivered: list[tuple[int, bytes]] = []
        self.rebuilds = 0
        self.now = 0.0

    def close(self) -> None:
        if is_forked() or not ray.is_initialized():
            return
        # Ray would print an error for each call that it cuts short, so we let them finish.
        calls = [link.enqueued for link in self._links if isinstance(link.enqueued, ray.ObjectRef)]
        try:
            ray.wait(calls, num_returns=len(calls), timeout=_CLOSE_TIMEOUT)
        finally:
            for link in self._links:
                stop_actor(link.actor)

    @property
    def next_due(self) -> float:
        """The time of the earliest timer on any shard."""
        return min(link.next_due for link in self._links)

    def note_progress(self) -> None:
        """Forgive the shards' deaths so far, as a new call has begun or a rule has fired.

        A successful command is not enough. Forwarding starts afresh after every death, so a shard
        that always dies at the same later step would otherwise be rebuilt for ever.
        """
        for link in self._links:
            link.losses.clear()

    def read(self, verb: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Reply]:
        """Run a command that changes nothing, on each shard that has `arguments`."""
        replies = self._gather(self._commands(verb, arguments))
        for shard in replies:
            self._links[shard].is_in_sync = True
        _raise_any(replies)
        return replies

    def execute(
        self, verb: str, arguments: Mapping[int, tuple[Any, ...]], delivers: bool = False
    ) -> dict[int, Reply]:
        """Run a command and log it. If any shard refuses, the command has happened on none.

        `delivers` says that the command disposes of all the undelivered messages.
        """
        return self._execute(verb, self._commands(verb, arguments), delivers)

    def enqueue(self, verb: str, arguments: Mapping[int, tuple[Any, ...]], may_defer: bool) -> None:
        """Like `execute`, for a command that only a lack of memory could make a shard refuse.

        If every shard surely has room, the command is logged without waiting for replies. With
        `may_defer` it is not even sent yet, and shares a call with the command that follows.
        """
        commands = self._commands(verb, arguments)
        links = {shard: self._links[shard] for shard in commands}
        for link in links.values():
            link.await_enqueued()
        if not all(
            link.is_in_sync and link.room > _EXPANSION * len(commands[shard])
            for shard, link in links.items()
        ):
            self._execute(verb, commands, False)
            return
        for link in links.values():
            link.is_in_sync = False
        self._log += commands.items()
        for shard, link in links.items():
            if may_defer and link.deferred is None:
                link.deferred = commands[shard]
            else:
                link.enqueued = link.submit(next(self._numbers), commands[shard])
            link.room -= _EXPANSION * len(commands[shard])
        self._count_logged(commands.items())

    def _execute(
        self, verb: str, commands: Mapping[int, bytes], delivers: bool
    ) -> dict[int, Reply]:
        replies = self._gather(commands)
        for shard, reply in replies.items():
            # These two commands undo themselves when they fail, which saves a rebuild.
            if reply.failure is not None and verb in ("change", "edit"):
                self._links[shard].is_in_sync = True
        _raise_any(replies)
        entries = [(shard, reply.entry or commands[shard]) for shard, reply in replies.items()]
        messages = [message for reply in replies.values() for message in reply.messages.items()]
        # There is no function call between these two lines, so Ctrl-C cannot separate them.
        self._log += entries
        self.undelivered = messages if delivers else self.undelivered + messages
        self._count_logged(entries)
        return replies

    def _count_logged(self, entries: Collection[tuple[int, bytes]]) -> None:
        """Mark the shards of new entries as in sync, and checkpoint those whose log is too long."""
        for shard, entry in entries:
            self._links[shard].is_in_sync = True
            self._links[shard].log_allowance -= len(entry) + _ENTRY_COST
        self._take_checkpoints([s for s, _ in entries if self._links[s].log_allowance < 0])

    def _commands(self, verb: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, bytes]:
        """Pickle each shard's command. Arguments that shards share are pickled only once."""
        distinct = {id(each): each for each in arguments.values()}
        made = {key: packed(Command(verb, self.now, each)) for key, each in distinct.items()}
        return {shard: made[id(each)] for shard, each in arguments.items()}

    def _gather(self, commands: Mapping[int, bytes]) -> dict[int, Reply]:
        """Get a reply to every command, rebuilding each shard that is lost on the way."""
        replies: dict[int, Reply] = {}
        while waiting := [shard for shard in commands if shard not in replies]:
            for shard in waiting:
                self._links[shard].give_up_if_failing()
            self._rebuild([shard for shard in waiting if not self._links[shard].is_in_sync])
            asked = [shard for shard in waiting if self._links[shard].is_in_sync]
            for shard in asked:
                self._send(shard, commands[shard])
            for shard in asked:
                if reply := self._receive(shard):
                    link, replies[shard] = self._links[shard], reply
                    link.next_due, link.room = reply.next_due, reply.room
        return {shard: replies[shard] for shard in commands}

    def _send(self, shard: int, command: bytes) -> None:
        link = self._links[shard]
        link.call = link.submit(next(self._numbers), command)

    def _receive(self, shard: int) -> Reply | None:
        try:
            return self._links[shard].receive()
        except BaseException:  # After Ctrl-C, no shard may go on firing by itself.
            for link in self._links:
                if link.call is not None:
                    link.replace_actor()
            raise

    def _log_of(self, shard: int) -> list[bytes]:
        return [entry for owner, entry in self._log if owner == shard]

    def _rebuild(self, shards: Sequence[int]) -> None:
        """Load each shard's checkpoint and replay its log. A shard that dies stays out of sync."""
        for shard in shards:
            self.rebuilds += 1
            self._links[shard].start_rebuild(self._log_of(shard))
        for shard in shards:
            reply = self._receive(shard)
            if reply and reply.failure:
                raise reply.failure.exception()
            self._links[shard].is_in_sync = reply is not None
            # A replay works out which callbacks are still owed (see `rounds`). A second replay
            # of the same log could find others, so the result is fixed in a checkpoint.
            if reply and self._log_of(shard):
                self._take_checkpoints([shard])

    def _take_checkpoints(self, shards: Sequence[int]) -> None:
        """A shard that dies meanwhile keeps its log, and is rebuilt at its next command."""
        command = wire.dumps(Command("checkpoint", self.now, ())) if shards else b""
        for shard in shards:
            self._send(shard, command)
        for shard in shards:
            link, reply = self._links[shard], self._receive(shard)
            if reply and reply.failure:
                _LOG.warning("shard %d keeps its whole log: %s", shard, reply.failure.text)
                link.log_allowance = sum(map(len, self._log_of(shard)))
            elif reply:
                rest = [entry for entry in self._log if entry[0] != shard]
                link.checkpoint, self._log = reply.result, rest
                link.log_allowance = max(_LEAST_LOG, 2 * len(reply.result))
            link.is_in_sync = reply is not None


def _raise_any(replies: Mapping[int, Reply]) -> None:
    for reply in replies.values():
        if reply.failure is not None:
            raise reply.failure.exception()
