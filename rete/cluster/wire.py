"""What passes between the processes of one cluster, as bytes."""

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

_complete: WeakSet[type] = WeakSet()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        """A class that travels by value would have its attributes replaced at each arrival."""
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
    """An exception on its way to the caller. Not every one survives pickling."""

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
    """Pickle calls an exception's class with its `args`, which many constructors do not take."""
    for form in (error, _Bare(error)):
        with suppress(Exception):
            loads(data := dumps(form))
            return data
    return None


class _Bare:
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
    result: Any
    failure: Failure | None  # of the command, which has then changed nothing
    reports: list[Failure]  # of callbacks and conditions
    messages: dict[int, bytes]  # changes for other shards, by their numbers
    entry: bytes | None  # what to log, if not the command itself
    next_due: float = 0  # of its timers
    room: int = 0  # bytes that it can surely take
