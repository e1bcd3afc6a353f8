"""What a callback on a shard gets as its `engine` parameter.

It behaves like an `Engine` wherever one shard can give the right answer alone, and raises
`RuleError` wherever it cannot. It also records the callback's edits, which `rounds` logs.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from rete.cluster.batches import check_fact
from rete.cluster.changes import Changes, Edit
from rete.cluster.locality import locate, patterns_in
from rete.cluster.placement import address_of, home_of
from rete.engine import Engine
from rete.errors import RuleError
from rete.language.analysis import analyse
from rete.language.conditions import ConditionLike, lower
from rete.language.durations import seconds
from rete.language.schema import is_any_fact, schema_of
from rete.matching.matches import Matches
from rete.runtime.core import Duration

F = TypeVar("F")


class ShardEngine:
    """Edits of the shard's own facts are made at once, and all others when the round ends.

    The methods take the same arguments as those of `Engine`.
    """

    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self._engine = changes.engine
        self._edits: list[Edit] = []  # What the current callback has done on this shard.
        self._is_halted = False

    def insert(self, *facts: object, ttl: Duration | None = None) -> None:
        """Add facts on any shard: all of them, or none."""
        due = None if ttl is None else self._changes.internals.timers.now() + seconds(ttl, "ttl")
        self._make([Edit("insert", fact, due) for fact in facts])

    def retract(self, *facts: object) -> None:
        """Remove inserted facts from any shard."""
        self._make([Edit("retract", fact) for fact in facts])

    def modify(self, fact: F, /, **changes: object) -> F:
        """Return the changed copy. If the fact is elsewhere and proves to be gone, `run` raises."""
        new: F = self._make([Edit("modify", fact, changes)])
        return new

    def _make(self, edits: list[Edit]) -> Any:
        """Make each edit here, or queue it for the shards that have its fact."""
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
        """A block whose edits, the queued ones too, are undone if it raises."""
        edits, messages = len(self._edits), len(self._changes.messages)
        try:
            with self._engine.transaction():
                yield
        except BaseException:
            del self._edits[edits:], self._changes.messages[messages:]
            raise

    def halt(self) -> None:
        """End this shard's round, and the run once the other shards have ended theirs."""
        self._is_halted = True
        self._engine.halt()

    def match(self, /, *conditions: ConditionLike, **given: object) -> Matches:
        """Match copied facts, and those at an address on this shard, which must be given."""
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
        """The facts of a class that is copied to every shard."""
        self._check_class_read(cls)
        return self._engine.facts(cls)

    def count(self, cls: type, /) -> int:
        """The number of facts of a class that is copied to every shard."""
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
        """Refuse to read facts that are elsewhere, or that may be out of date during a round."""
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
