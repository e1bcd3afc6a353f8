"""The shards as the driver sees them: commands that survive a death, through a log."""

from __future__ import annotations

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from itertools import count
from typing import Any

import ray
from ray.exceptions import RayActorError

from rete.cluster import wire
from rete.cluster.batches import packed
from rete.cluster.shard import Actor, Options
from rete.cluster.wire import Command, Failure, Reply
from rete.errors import ReteError

_DEATHS = 4  # in a row, after which a call gives up
_LEAST_LOG = 4 << 20  # bytes that a shard's log may reach, however small its checkpoint
_SWELLING = 200  # bytes that a shard may need for each byte of a batch
_CLOSING = 10  # seconds that a shard is given to take its last batch
_ENTRY_COST = 1000  # what replaying any entry is reckoned at, in bytes

_LOG = logging.getLogger("rete")


class _Link:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.actor = _start_actor()
        self.checkpoint: bytes | None = None
        self.allowance = _LEAST_LOG  # of the log, until the next checkpoint
        self.is_in_sync = False  # it has exactly what its checkpoint and log would give
        self.call: Any = None  # whose reply has not been taken
        self.posted: Any = None  # a call before that, which is in the log already
        self.held: bytes | None = None  # a command in the log, which goes with the next one
        self.next_due = math.inf
        self.room = 0  # bytes that it can surely take


def _start_actor() -> Any:
    options = {"max_restarts": -1, "max_task_retries": 2, "scheduling_strategy": "SPREAD"}
    actors: Any = ray.remote(Actor)
    return actors.options(num_cpus=0, **options).remote()


class ShardPool:
    """A change counts once it is in `_log`. A shard that may have done more is rebuilt.

    `mail` has the changes that one shard has made for another, until they are in its log too.
    """

    def __init__(self, options: Sequence[Options]) -> None:
        self._links = [_Link(each) for each in options]
        self.shards = range(len(options))
        self._log: list[tuple[int, bytes]] = []
        self._numbers = count(1)
        self.undelivered: list[tuple[int, bytes]] = []
        self.rebuilds = 0
        self.now = 0.0

    def close(self) -> None:
        if not ray.is_initialized():
            return
        # Ray would print an error for each call that it cuts short.
        posted = [link.posted for link in self._links if link.posted is not None]
        try:
            ray.wait(posted, num_returns=len(posted), timeout=_CLOSING)
        finally:
            for link in self._links:
                ray.kill(link.actor)

    @property
    def next_due(self) -> float:
        return min(link.next_due for link in self._links)

    def ask(self, verb: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Reply]:
        """For commands that change nothing."""
        replies = self._gather(self._commands(verb, arguments))
        for shard in replies:
            self._links[shard].is_in_sync = True
        _raise_any(replies)
        return replies

    def tell(
        self, verb: str, arguments: Mapping[int, tuple[Any, ...]], delivers: bool = False
    ) -> dict[int, Reply]:
        """Every shard carries out its command, or else none has."""
        return self._tell(verb, self._commands(verb, arguments), delivers)

    def post(self, verb: str, arguments: Mapping[int, tuple[Any, ...]], may_defer: bool) -> None:
        """The same for a command that cannot be refused. If there is room, it does not wait.

        With `may_defer` it can share a call with the next command, which is expected soon.
        """
        commands = self._commands(verb, arguments)
        links = {shard: self._links[shard] for shard in commands}
        for link in links.values():
            self._await_posted(link)
        if not all(
            k.is_in_sync and k.room > _SWELLING * len(commands[s]) for s, k in links.items()
        ):
            self._tell(verb, commands, False)
            return
        for link in links.values():
            link.is_in_sync = False
        self._log += commands.items()
        for shard, link in links.items():
            if may_defer and link.held is None:
                link.held = commands[shard]
            else:
                link.posted = self._submit(link, commands[shard])
            link.room -= _SWELLING * len(commands[shard])
        self._count_logged(commands.items())

    def _await_posted(self, link: _Link) -> bool:
        """False if the shard has not carried it out, and so must be rebuilt."""
        if link.posted is None:
            return True
        try:
            data = ray.get(link.posted)
        except RayActorError:
            data = None
        reply: Reply | None = data and wire.loads(data)
        is_done = reply is not None and reply.failure is None
        link.room = reply.room if reply else 0
        link.is_in_sync, link.posted = link.is_in_sync and is_done, None
        return is_done

    def _tell(self, verb: str, commands: Mapping[int, bytes], delivers: bool) -> dict[int, Reply]:
        replies = self._gather(commands)
        for shard, reply in replies.items():
            if reply.failure is not None and verb in ("change", "edit"):  # which undo themselves
                self._links[shard].is_in_sync = True
        _raise_any(replies)
        entries = [(shard, reply.entry or commands[shard]) for shard, reply in replies.items()]
        messages = [message for reply in replies.values() for message in reply.messages.items()]
        # With no call between these, Ctrl-C cannot come between them.
        self._log += entries
        self.undelivered = messages if delivers else self.undelivered + messages
        self._count_logged(entries)
        return replies

    def _count_logged(self, entries: Collection[tuple[int, bytes]]) -> None:
        for shard, entry in entries:
            self._links[shard].is_in_sync = True
            self._links[shard].allowance -= len(entry) + _ENTRY_COST
        self._take_checkpoints([shard for shard, _ in entries if self._links[shard].allowance < 0])

    def _commands(self, verb: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, bytes]:
        distinct = {id(each): each for each in arguments.values()}
        made = {key: packed(Command(verb, self.now, each)) for key, each in distinct.items()}
        return {shard: made[id(each)] for shard, each in arguments.items()}

    def _gather(self, commands: Mapping[int, bytes]) -> dict[int, Reply]:
        replies: dict[int, Reply] = {}
        for _ in range(_DEATHS):
            waiting = [shard for shard in commands if shard not in replies]
            self._rebuild([shard for shard in waiting if not self._links[shard].is_in_sync])
            asked = [shard for shard in waiting if self._links[shard].is_in_sync]
            for shard in asked:
                self._send(shard, commands[shard])
            for shard in asked:
                if data := self._receive(shard, None):
                    replies[shard] = wire.loads(data)
                    link, reply = self._links[shard], replies[shard]
                    link.next_due, link.room = reply.next_due, reply.room
            if len(replies) == len(commands):
                return {shard: replies[shard] for shard in commands}
        raise ReteError(
            f"shard {min(commands.keys() - replies.keys())} has died {_DEATHS} times in a row. A "
            "callback may be ending its process, or it may lack memory. No fact has been lost."
        )

    def _send(self, shard: int, command: bytes) -> None:
        link = self._links[shard]
        link.call = self._submit(link, command)

    def _submit(self, link: _Link, command: bytes) -> Any:
        link.is_in_sync, held, link.held = False, link.held, None
        return link.actor.answer.remote(next(self._numbers), held, command)

    def _receive(self, shard: int, if_dead: Any) -> Any:
        link = self._links[shard]
        try:
            result = ray.get(link.call)
            result = result if self._await_posted(link) else if_dead
        except RayActorError:
            result = if_dead
            self._replace_actor(link)
        except BaseException:  # Ctrl-C, after which no shard is to go on by itself
            for each in self._links:
                if each.call is not None:
                    self._replace_actor(each)
            raise
        link.call = None
        return result

    def _replace_actor(self, link: _Link) -> None:
        former, link.actor = link.actor, _start_actor()
        ray.kill(former)
        link.call = None

    def _rebuild(self, shards: Sequence[int]) -> None:
        for shard in shards:
            link = self._links[shard]
            if link.call is not None:  # Ctrl-C has left it at work, perhaps for ever
                self._replace_actor(link)
            self.rebuilds += 1
            link.posted = link.held = None
            log = [entry for owner, entry in self._log if owner == shard]
            link.call = link.actor.rebuild.remote(link.options, link.checkpoint, log)
        for shard in shards:
            link = self._links[shard]
            failure: Failure | bool | None = self._receive(shard, False)
            if isinstance(failure, Failure):
                raise failure.exception()
            link.is_in_sync = failure is None
            # What it owes after this replay must not be worked out again from the same log.
            if link.is_in_sync and any(owner == shard for owner, _ in self._log):
                self._take_checkpoints([shard])

    def _take_checkpoints(self, shards: Sequence[int]) -> None:
        """A shard that dies meanwhile keeps its log, and is rebuilt at its next command."""
        command = wire.dumps(Command("checkpoint", self.now, ())) if shards else b""
        for shard in shards:
            self._send(shard, command)
        for shard in shards:
            link, data = self._links[shard], self._receive(shard, None)
            reply: Reply | None = data and wire.loads(data)
            if reply and reply.failure:
                _LOG.warning("shard %d keeps its whole log: %s", shard, reply.failure.text)
                link.allowance = sum(len(entry) for owner, entry in self._log if owner == shard)
            elif reply:
                rest = [entry for entry in self._log if entry[0] != shard]
                link.checkpoint, self._log = reply.result, rest
                link.allowance = max(_LEAST_LOG, 2 * len(reply.result))
            link.is_in_sync = reply is not None


def _raise_any(replies: Mapping[int, Reply]) -> None:
    for reply in replies.values():
        if reply.failure is not None:
            raise reply.failure.exception()
