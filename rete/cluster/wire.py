"""The commands, replies and exceptions that pass between a cluster's processes, and their pickling.

We pickle them ourselves rather than leave it to Ray, so that the driver can log the very bytes that
it sends, and so that a value that cannot travel is refused before anything has changed.
"""

from __future__ import annotations

import io
import pickle
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakSet

from ray import cloudpickle

from rete.errors import ReteError

_complete: WeakSet[type] = WeakSet()  # The classes that this process has in full.


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        """Let a class be filled in only the first time that it arrives in a process.

        cloudpickle sends the whole of a class that cannot be imported. Left alone, it would replace
        the class's methods with copies at each arrival, even in the process that defined it.
        """
        recipe = super().reducer_override(value)  # type: ignore[no-untyped-call]
        if not isinstance(value, type) or recipe is NotImplemented or len(recipe) < 6:
            return recipe
        _complete.add(value)
        return (*recipe[:5], partial(_fill_once, recipe[5]))


def _fill_once(fill: Callable[[type, Any], object], cls: type, state: Any) -> None:
    if cls not in _complete:
        fill(cls, state)
        _complete.add(cls)


def dumps(value: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(value)  # type: ignore[no-untyped-call]
    return file.getvalue()


loads = pickle.loads


class Failure(NamedTuple):
    """An exception on its way to the driver. `text` stands in if it does not survive pickling."""

    error: bytes | None
    cause: bytes | None
    text: str
    trace: str

    @classmethod
    def of(cls, error: BaseException, shard: int) -> Failure:
        trace = "".join(traceback.format_tb((error.__cause__ or error).__traceback__))
        is_own = isinstance(error, ReteError) and error.__cause__ is None
        return cls(
            _attempt(error),
            _attempt(error.__cause__),
            "".join(traceback.format_exception_only(error)).strip(),
            "" if is_own else f"on shard {shard}:\n{trace}".rstrip(),
        )

    def exception(self) -> BaseException:
        """The exception to raise, with the shard's traceback as a note."""
        try:
            error: BaseException = loads(self.error or b"")
        except Exception:
            error = ReteError(self.text)
        with suppress(Exception):
            BaseException.__setattr__(error, "__cause__", loads(self.cause or b""))
        if self.trace:
            vars(error).setdefault("__notes__", []).append(self.trace)
        return error


def _attempt(error: BaseException | None) -> bytes | None:
    """Pickle an exception in a form that unpickles again, or return None.

    Unpickling calls the class with the exception's `args`, which many constructors do not accept.
    """
    for form in (error, _Bare(error)):
        with suppress(Exception):
            loads(data := dumps(form))
            return data
    return None


class _Bare:
    """Pickles an exception so that it is rebuilt without calling its `__init__`."""

    def __init__(self, error: Any) -> None:
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        return _assemble, (type(self._error), self._error.args, vars(self._error))


def _assemble(cls: type[BaseException], args: tuple[Any, ...], attributes: Any) -> BaseException:
    error = cls.__new__(cls, *args)
    vars(error).update(attributes)
    return error


class Command(NamedTuple):
    """A method of `Shard`, to be called with the clock at `now`."""

    verb: str
    now: float
    arguments: tuple[Any, ...]


class Reply(NamedTuple):
    """A shard's answer to a command.

    Attributes:
        result: What the command returned.
        failure: What the command raised instead. It is then not logged.
        reports: The errors of callbacks and conditions, which do not fail the command.
        messages: The pickled edits for other shards, by their numbers.
        entry: What to log, if that is not the command itself.
        next_due: The time of the shard's earliest timer.
        room: The bytes of memory that the shard can surely still use.
    """

    result: Any
    failure: Failure | None
    reports: list[Failure]
    messages: dict[int, bytes]
    entry: bytes | None
    next_due: float = 0
    room: int = 0
