"""What the project's other packages may do to an engine, beyond its public calls.

Snapshots, the cluster and the command line go through this class and never touch an engine's
private attributes. It is not public, and may change in any release.

Each method takes the engine's lock itself, unless it says otherwise. To use `store`, `catalog` or
`productions` directly, hold `lock`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any

from rete.derivation.one_shot import derive_once
from rete.errors import LimitError
from rete.language.rules import Derivation, Program, Rule
from rete.language.schema import schema_of
from rete.runtime import bulk_load
from rete.runtime.engine_base import EngineBase
from yieldindex.storage.budget import OverBudget
from yieldindex.storage.table import Table

if TYPE_CHECKING:
    from rete.data.packing import Batch
    from rete.datalog.directives import Transfer
    from rete.datalog.syntax import SourceText
    from rete.datalog.vocabulary import Signature


class Internals:
    """A view of one engine. It has no state of its own, so any number may exist."""

    def __init__(self, engine: EngineBase) -> None:
        self._engine = engine
        self.lock = engine._lock
        self.loop = engine._loop
        self.store = engine._store
        self.catalog = engine._catalog
        self.productions = engine._productions
        self.defined: Mapping[str, Rule | Derivation] = engine._defined
        self.timers = engine._network.timers
        self.timeline = engine._timeline
        self.budget = engine._network.budget

    # Definitions.

    def define(self, name: str, definition: Rule | Derivation | None) -> None:
        """Add or replace the definition with this name. None removes it."""
        with self.lock:
            self._engine._define(name, definition, True)

    def add_source(
        self, source: SourceText, name: str | None = None, classes: Iterable[type] = ()
    ) -> tuple[Program, Sequence[Transfer]]:
        """Add Datalog text. Return it as a program, with its input and output directives."""
        return self._engine._add_source(source, name, classes, {})

    @property
    def signatures(self) -> Mapping[str, Signature]:
        """The relations that programs have declared, by name."""
        return self._engine._programs.signatures

    # Changing facts.

    def atomic(self) -> AbstractContextManager[None]:
        """A transaction that belongs to the thread. The block must not await."""
        return self._engine._atomic()

    def load(self, cls: type, batches: Iterable[Batch]) -> None:
        """Insert all the batches, or none if one is refused."""
        try:
            with self.atomic():
                with self.lock:
                    self.catalog.relation(cls)  # Programs can name the class even if no row comes.
                if schema_of(cls).time:  # Lateness is judged once, as the call begins.
                    return self._engine.insert(*_facts_in(cls, batches))
                for columns, facts in batches:
                    if columns is None:
                        self._engine.insert(*facts)
                    else:
                        self._load_batch(cls, columns)
        except LimitError:
            with self.lock:
                self.store.give_back_room()
            raise

    def _load_batch(self, cls: type, columns: Sequence[Any]) -> None:
        with self.lock:
            try:
                insert = partial(bulk_load.load, self.store, self.catalog.relation(cls), columns)
                start = self.store.clock
                insert()
                if self.store.redo is not None:
                    self.store.note_redo(insert, start, len(columns[0]))
            except OverBudget:
                raise self._engine._refusal() from None

    def change_columns(self, cls: type, columns: Sequence[Any], is_gain: bool) -> None:
        """Insert rows if `is_gain`, or else retract them. A transaction must be open."""
        with self.lock:
            change = bulk_load.load if is_gain else bulk_load.unload
            change(self.store, self.catalog.relation(cls), columns)

    def clear(self, cls: type) -> None:
        """Retract every fact of exactly this class. A transaction must be open."""
        with self.lock:
            bulk_load.clear(self.store, self.catalog.relation(cls))

    def expire_at(self, fact: object, due: float) -> None:
        """Set the time on the engine's clock at which an inserted fact is retracted."""
        with self.lock:
            self.store.expire_at(fact, due)

    def recall(self, recalled: Mapping[str, tuple[Any, Any, Any]]) -> None:
        """Give each rule these arguments for `Production.recall`. The caller holds the lock.

        It happens as the lock is released, in a reset of the network. A reset that is cut short is
        begun again, so no rule can be left out.
        """
        self._engine._recalled = recalled
        self.catalog.network.needs_reset = True

    # Reading facts.

    def is_inserted(self, fact: object) -> bool:
        with self.lock:
            relation = self.catalog.relation(type(fact))
            return relation.row_of(fact, relation.table) >= 0

    def due_of(self, fact: object) -> float | None:
        """When an inserted fact expires, if it does."""
        with self.lock:
            due: float | None = self.store.due_of(fact)
            return due

    def expect_no_changes(self) -> None:
        """Promise to load facts, call `derive_once`, read what that keeps, and do nothing else."""
        self.catalog.network.is_one_shot = True

    def derive_once(self, classes: Sequence[type], kept: Collection[type]) -> dict[type, int]:
        """The sizes of exactly these classes. Only those in `kept` can be read afterwards."""

        def count(cls: type) -> int:
            return self._engine._reader.count(cls, lambda each: each is cls)

        with self.lock:
            return derive_once(self.catalog, classes, kept, count)

    def table_of(self, cls: type) -> Table:
        """A table with a row for each fact of exactly this class, beginning with its fields."""
        with self.lock:
            return self._engine._reader.table_of(cls)

    def facts(self, cls: type, is_wanted: Callable[[type], bool]) -> list[Any]:
        """As `Engine.facts`, but only of the subclasses that are wanted."""
        with self.lock:
            return self._engine._reader.facts(cls, is_wanted)

    def count(self, cls: type, is_wanted: Callable[[type], bool]) -> int:
        with self.lock:
            return self._engine._reader.count(cls, is_wanted)


def _facts_in(cls: type, batches: Iterable[Batch]) -> Iterator[object]:
    for columns, facts in batches:
        yield from (
            facts if columns is None else map(schema_of(cls).build, zip(*columns, strict=True))
        )
