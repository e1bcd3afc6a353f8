"""The driver's connection to one shard's Ray actor.

Ray has many errors for a call that gets no reply: the actor died or cannot be reached, its node
died, the memory monitor killed it, or the call's argument or result was lost from the object store
or did not fit there. Some of them arrive wrapped in `RayTaskError`. A shard sends its own errors,
and those of callbacks, inside a normal reply, so every `RayError` means the same thing here: we no
longer know what the shard has done. The link replaces the actor, and `pool` rebuilds the shard.

Nothing that a rebuild needs stays in Ray's object store. Checkpoints and log entries are bytes in
the driver, so losing a node loses none of them.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError

from rete.cluster import wire
from rete.cluster.shard import Actor, ShardOptions
from rete.cluster.wire import Reply
from rete.errors import LimitError, ReteError

_MOST_LOSSES = 4  # A call gives up on a shard that is lost this often with no progress between.
_OPTIONS = {
    "num_cpus": 0,  # There may be more shards than processors.
    "scheduling_strategy": "SPREAD",
    "memory": 1,  # Ray ignores SPREAD, and picks a node at random, if an actor asks for nothing.
    "max_restarts": 0,  # We replace a dead actor ourselves. A restart would hide why it died.
    "max_task_retries": 2,  # Ray may send a call again when a connection has broken.
}


class Link:
    """One shard's actor, the calls that are on their way to it, and what we know of its state.

    A call is an `ObjectRef`, or the `RayError` with which Ray refused to send it.

    Attributes:
        is_in_sync: The shard has exactly the state that its checkpoint and log would give.
        call: The call whose reply the driver is about to wait for.
        enqueued: An earlier call, which is in the log already and was sent without waiting.
        deferred: A command that is in the log already, and will travel with the next one.
        losses: Why each reply was lost since the last progress. None if Ray gave no error.
        log_allowance: The bytes by which the log may grow before the next checkpoint.
        room: The bytes of memory that the shard can surely still use.
        next_due: The time of the shard's earliest timer.
    """

    def __init__(self, options: ShardOptions, log_allowance: int) -> None:
        self.options = options
        self.actor = _start_actor()
        self.checkpoint: bytes | None = None
        self.is_in_sync = False
        self.call: Any = None
        self.enqueued: Any = None
        self.deferred: bytes | None = None
        self.losses: list[RayError | None] = []
        self.log_allowance = log_allowance
        self.room = 0
        self.next_due = math.inf

    def submit(self, number: int, command: bytes) -> Any:
        """Send a command, after the deferred one if there is one, and return the call."""
        self.is_in_sync, deferred, self.deferred = False, self.deferred, None
        return self._invoke("answer", number, deferred, command)

    def start_rebuild(self, log: list[bytes]) -> None:
        if self.call is not None:  # Ctrl-C has left the actor at work, perhaps for ever.
            self.replace_actor()
        self.enqueued = self.deferred = None
        self.call = self._invoke("rebuild", self.options, self.checkpoint, log)

    def _invoke(self, method: str, *arguments: object) -> Any:
        """Ray stores a large argument first, which can fail. `receive` deals with that error."""
        try:
            return getattr(self.actor, method).remote(*arguments)
        except RayError as error:
            return error

    def receive(self) -> Reply | None:
        """Wait for the reply to `call`. None means that the shard must be rebuilt."""
        reply = self._fetch(self.call)
        is_valid = reply is not None and self.await_enqueued()
        self.call = None
        return reply if is_valid else None

    def await_enqueued(self) -> bool:
        """Wait for the enqueued call. False means that the shard must be rebuilt."""
        if self.enqueued is None:
            return True
        reply = self._fetch(self.enqueued)
        is_done = reply is not None and reply.failure is None
        self.room = reply.room if reply else 0
        self.is_in_sync, self.enqueued = self.is_in_sync and is_done, None
        return is_done

    def _fetch(self, call: Any) -> Reply | None:
        try:
            if isinstance(call, RayError):
                raise call
            data = ray.get(call)
        except RayError as error:
            self.losses.append(error)
            self.replace_actor()
            return None
        if data is None:
            self.losses.append(None)
            return None
        reply: Reply = wire.loads(data)
        return reply

    def replace_actor(self) -> None:
        """Start an empty actor. The former one may still be running callbacks, so it is killed."""
        self.is_in_sync = False
        former, self.actor = self.actor, _start_actor()
        stop_actor(former)
        self.call = self.enqueued = None

    def give_up_if_failing(self) -> None:
        """Raise if the shard has been lost so often that another attempt is unlikely to help."""
        if len(self.losses) < _MOST_LOSSES:
            return
        errors = [error for error in self.losses if error is not None]
        memory_kills = [error for error in errors if isinstance(error, OutOfMemoryError)]
        summary = (
            f"shard {self.options.partition.number} has died {len(self.losses)} times in a row"
        )
        if memory_kills:
            raise LimitError(
                f"{summary}: Ray killed it because its machine ran out of memory. Free some memory "
                "there, add a machine, or remove the rule that needs so much. With max_memory set, "
                "a shard stops before it is killed. No fact has been lost."
            ) from memory_kills[-1]
        cause = errors[-1] if errors else None
        raise ReteError(
            f"{summary}{f' ({type(cause).__name__})' if cause else ''}. A callback may be ending "
            "its process, or it may lack memory. No fact has been lost."
        ) from cause


def _start_actor() -> Any:
    actors: Any = ray.remote(Actor)
    return actors.options(**_OPTIONS).remote()


def stop_actor(actor: Any) -> None:
    with suppress(RayError):  # An actor that Ray no longer knows has stopped already.
        ray.kill(actor)
