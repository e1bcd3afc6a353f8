"""What a callback on a shard gets as its `engine`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from rete.cluster.batches import check_fact
from rete.cluster.changes import Changes, Edit
from rete.cluster.locality import locate, patterns_in
from rete.cluster.placement import address_of, home_of
from rete.core import Duration
from rete.engine import Engine
from rete.errors import RuleError
from rete.language.analysis import analyse
from rete.language.conditions import ConditionLike, lower
from rete.language.rules import seconds
from rete.language.schema import is_any_fact, schema_of
from rete.matching.matches import Matches

F = TypeVar("F")


class ShardEngine:
    """Changes to the shard's own facts are made at once, and the others when its round ends."""

    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self._engine = changes.engine
        self._edits: list[Edit] = []  # made here, by the callback in hand
        self._is_halted = False

    def insert(self, *facts: object, ttl: Duration | None = None) -> None:
        due = None if ttl is None else self._engine._network.timers.now() + seconds(ttl, "ttl")
        self._make([Edit("insert", fact, due) for fact in facts])

    def retract(self, *facts: object) -> None:
        self._make([Edit("retract", fact) for fact in facts])

    def modify(self, fact: F, /, **changes: object) -> F:
        new: F = self._make([Edit("modify", fact, changes)])
        return new

    def _make(self, edits: list[Edit]) -> Any:
        if len(edits) > 1:
            with self.transaction():
                return [self._make([edit]) for edit in edits]
        for edit in edits:
            check_fact(edit.fact, self._changes.matched)
            home = home_of(edit.fact, self._changes.partition.shards)
            if home == self._changes.partition.number:
                result = self._changes.apply(edit)
                self._edits.append(edit)
                return result
            new = None
            if edit.verb == "modify":
                new = schema_of(type(edit.fact)).evolve(edit.fact, edit.detail)
                check_fact(new, self._changes.matched)
            self._changes.messages.append((home, edit))
            return new
        return None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        edits, messages = len(self._edits), len(self._changes.messages)
        try:
            with self._engine.transaction():
                yield
        except BaseException:
            del self._edits[edits:], self._changes.messages[messages:]
            raise

    def halt(self) -> None:
        self._is_halted = True
        self._engine.halt()

    def match(self, /, *conditions: ConditionLike, **given: object) -> Matches:
        terms = lower(conditions)
        home = locate(analyse(terms, list(given)), given)
        kind, address = home.address or (None, None)
        is_known = kind == "const" or address in given
        self._check_read(
            (pattern[1] for pattern in patterns_in(terms)),
            not home.is_addressed
            or (
                is_known
                and self._changes.partition(address if kind == "const" else given[str(address)])
            ),
        )
        return self._engine.match(*conditions, **given)

    def facts(self, cls: type[F], /) -> list[F]:
        self._check_class_read(cls)
        return self._engine.facts(cls)

    def count(self, cls: type, /) -> int:
        self._check_class_read(cls)
        return self._engine.count(cls)

    def __contains__(self, fact: object) -> bool:
        home = home_of(fact, self._changes.partition.shards)
        self._check_read([type(fact)], home in (None, self._changes.partition.number))
        return fact in self._engine

    def _check_class_read(self, cls: type) -> None:
        waiting, is_copied = [schema_of(cls).cls], not is_any_fact(cls)
        while waiting and is_copied:
            is_copied = address_of(waiting[-1]) is None
            waiting += type.__subclasses__(waiting.pop())
        self._check_read([cls], is_copied)

    def _check_read(self, classes: Iterable[type], is_here: bool) -> None:
        if not is_here:
            raise RuleError(
                "in a cluster, a callback can read only copied facts and those at its own address. "
                "Give the address, or forward the facts with a derivation."
            )
        forwarded = self._changes.forwarded()
        for cls in classes:
            if any(issubclass(each, cls) for each in forwarded):
                raise RuleError(
                    f"{cls.__name__} is derived across shards, so a callback cannot read it in "
                    "mid-round. Match it in the rule's conditions."
                )

    def __getattr__(self, name: str) -> NoReturn:
        if name[0] != "_" and hasattr(Engine, name):
            raise RuleError(f"in a cluster, a callback cannot call {name}(). Call it between runs.")
        raise AttributeError(name)
