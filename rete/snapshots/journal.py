"""Follows a persisted engine, and writes each change to its `Ledger` before the call returns.

The store calls `commit` as an outermost transaction ends, and its undo log tells which rows have
come and gone. Whatever else changes is noted in a set, and read in its state at the next write.
Entries gather in `staged`, and go to the file as one record.

Invariants:

- After each record, the file has a state that `save` could have written.
- `staged` and the sets have every difference between the engine and the file. So a failed write
  loses nothing: it notes what its rollback will change, and the next write sets the file right.
- A firing is written only once its callback has ended. If that write fails, the firing is undone.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from json.encoder import encode_basestring_ascii
from typing import Any

import cython

from rete.errors import FactError
from rete.language.fingerprints import digest_of_facts
from rete.language.rules import Codec, Program
from rete.network.class_node import ClassNode
from rete.network.nodes import Network
from rete.network.time_tags import FactVersion
from rete.runtime.internals import Internals
from rete.runtime.store import Store
from rete.runtime.timeline import Timeline
from rete.runtime.waiting_events import Event
from rete.snapshots import entries
from rete.snapshots.classes import full_name
from rete.snapshots.entries import CLASS, EVENT, FACT, KINDS, to_text
from rete.snapshots.ledger import MOST_CHANGES, Ledger
from rete.snapshots.parts import described, refusal
from rete.snapshots.rule_follower import RuleFollower
from rete.snapshots.streams import UNSTARTED, waiting_in
from rete.snapshots.values import InlineWriter, Unsavable
from yieldindex.storage.table import Table

if not cython.compiled:
    from yieldindex.native import NEVER, Size, Status, poll_signals

_LARGEST = sys.float_info.max


class Journal:
    """The caller of each method holds the engine's lock.

    Attributes:
        facts: The facts whose timers or owners have changed, by their ids, with their relations.
        events: The events that have begun or ceased to wait.
        rules: The productions that a run has come to.
        in_hand: The firing whose callback has not ended: the production, the table and row of its
            copy in a refraction, and else what it took from its tracker.
        ending: The same, from the callback's end until the firing has been written.
        forgotten: The rules that had matches in the file, but that the engine did not have.
    """

    def __init__(self, engine: Internals, ledger: Ledger, codecs: Mapping[str, Codec]) -> None:
        self.engine = engine
        self.store: Store = engine.store
        self.network: Network = engine.catalog.network
        self.timeline: Timeline | None = engine.timeline
        self.ledger = ledger
        self.codecs = codecs
        self.writer = InlineWriter(codecs.values())
        self.serials = count(1)
        self.staged: dict[int, str | None] = {}
        self.facts: dict[int, tuple[ClassNode, object]] = {}
        self.events: dict[Any, None] = dict.fromkeys(waiting_in(engine.timeline))
        self.rules: dict[Any, None] = dict.fromkeys(engine.productions.values())
        self.followers: dict[Any, RuleFollower] = {}
        self.in_hand: Any = None
        self.ending: Any = None
        self.forgotten: set[str] = set()
        self.classes_written: Size = 0
        self.progress: tuple[Any, ...] = UNSTARTED
        self.digests: dict[Program, str] = {}
        self.is_redefined: cython.bint = True

    def begin(self, known: Iterable[type]) -> None:
        """Replace what the file has by the engine's state. `known` is as for `to_parts`."""
        for relation in self.engine.catalog.relations.values():
            for row in relation.table.live_rows():
                self._stage_fact(relation, row)
        self._stage_rest()
        names = set(map(full_name, self.writer.classes))
        for name, cls in {full_name(cls): cls for cls in known}.items():
            if name not in names:
                self.writer.number(cls)
        self._stage_rest()
        self.ledger.replace(self.staged)
        self.staged.clear()
        self.events.clear()
        self.is_redefined = False

    def use_codecs(self) -> None:
        self.writer.use(self.codecs.values())

    def revisit(self, relation: ClassNode, fact: object) -> None:
        self.facts[id(fact)] = relation, fact

    def will_redefine(self) -> None:
        self.is_redefined = True

    def has_redefined(self) -> None:
        """A removed rule's matches go. If they cannot go now, they do with the next record."""
        self.is_redefined = True
        if not self.store.depth:
            with suppress(OSError, FactError):
                self.flush(True)
        if names := [name for name in self.forgotten if name in self.engine.defined]:
            self.forgotten.difference_update(names)
            logging.getLogger("rete").warning(
                "rule %r was added after persist(), which has dropped the record of its firings. "
                "It fires again for all its matches. Add rules before calling persist().",
                names[0],
            )

    def end_firing(self, error: BaseException | None) -> None:
        """The callback has ended. If it has raised, no commit follows, so write the firing now.

        Ctrl-C or a cancellation is how a program is stopped. As after a crash, that callback is to
        be called again.
        """
        if self.in_hand is None:
            return
        self.ending, self.in_hand = self.in_hand, None
        self.rules[self.ending[0]] = None
        if error is not None and not isinstance(error, Exception):
            self._take_back_firing()
        elif error is not None:
            try:
                self.flush(True)
            except BaseException:
                self._take_back_firing()
                raise

    def commit(self, is_urgent: cython.bint) -> None:
        """Write the outermost transaction. If this raises, it must be rolled back."""
        relation: ClassNode
        place: Size
        row: Size
        starts = {e[0]: e for e in reversed(self.store.undo_log) if type(e) is tuple}
        try:
            for relation, rows, deaths in starts.values():
                table: Table = relation.table
                for place in range(deaths, table.deaths.size):
                    if table.deaths.data[place] < rows:
                        self.staged[_key(table, table.deaths.data[place])] = None
                for row in range(rows, table.size):
                    poll_signals(row, 12)
                    if table.alive(row):
                        self._stage_fact(relation, row)
            if is_urgent or len(self.staged) > MOST_CHANGES:
                self.flush(is_urgent)
        except BaseException:
            self._expect_rollback(starts.values())
            self._take_back_firing()
            raise

    def _expect_rollback(self, starts: Any) -> None:
        relation: ClassNode
        place: Size
        row: Size
        for relation, rows, deaths in starts:
            table: Table = relation.table
            for row in range(rows, table.size):
                self.staged[_key(table, row)] = None
            for place in range(deaths, table.deaths.size):
                if table.deaths.data[place] < rows:
                    self.revisit(relation, relation.fact_at(table, table.deaths.data[place]))

    def _take_back_firing(self) -> None:
        ending, self.ending = self.ending, None
        if ending is not None:
            production, fired, row, taken = ending
            if row >= 0:
                cython.cast(Table, fired).kill(row)
            else:
                production.tracker.take_back(taken)
            self.rules[production] = None
            self.network.needs_reset = True  # The rule then finds the match again.

    def flush(self, is_urgent: cython.bint) -> None:
        self._stage_rest()
        if self.staged:
            self.ledger.write(self.staged, is_urgent)
            self.staged.clear()
        self.facts.clear()
        self.events.clear()
        self.is_redefined, self.ending = False, None

    def close(self) -> None:
        try:
            if self.ledger.is_ours:
                self.flush(True)
        finally:
            self.ledger.close()
            for follower in self.followers.values():
                follower.clear()

    def _stage_fact(self, relation: ClassNode, row: Size) -> Status:
        schema, table = relation.schema, relation.table
        values = list(table.values(row))
        tag, extras = values.pop(), {}
        born = tag.born if type(tag) is FactVersion else tag
        if relation.stated and tuple(values) in relation.stated:
            owners: Any = relation.stated[tuple(values)]
            extras["owners"] = sorted([program.name for program in owners])
        if relation.payload:
            fact = relation.fact_at(table, row)
            values += [getattr(fact, name) for name in schema.stored[len(values) :]]
        if type(tag) is FactVersion and tag.changed:
            extras["changed"] = tag.changed
        if self.network.timed and born in self.network.timed:
            extras["due"] = self.writer.value(self.network.timed[born].due)
        rest = f",{to_text(extras)}" if extras else ""
        self.staged[born * KINDS + FACT] = f"[{self._spelled(schema, values)}{rest}]"
        return 0

    def _stage_event(self, event: Event) -> Status:
        key = (event.number & (NEVER - 1)) * KINDS + EVENT
        self.staged[key] = None
        if event.is_waiting:
            schema = self.store.relation_of(event.fact).schema
            fact = self._spelled(schema, [getattr(event.fact, name) for name in schema.stored])
            is_own = "true" if event.number < 0 else "false"
            self.staged[key] = f'[["inline",0,"record",{fact}],{self._text(event.ttl)},{is_own}]'
        return 0

    def _spelled(self, schema: Any, values: Any) -> str:
        """A fact's class and its list of values, as JSON with a comma between them."""
        texts = []
        try:
            for value in values:
                texts.append(self._text(value))
        except (Unsavable, RecursionError) as error:
            name = schema.stored[len(texts)]
            fact = schema.rebuild(dict(zip(schema.stored, values, strict=True)))
            raise refusal(f"{schema.name}.{name}", error, fact=fact, field=name) from None
        number = self.writer.classes.get(schema.cls)
        return f"{self.writer.number(schema.cls) if number is None else number},[{','.join(texts)}]"

    def _text(self, value: Any) -> str:
        """A value as JSON. Most are of a few kinds, which take a tenth of the time this way."""
        if type(value) is int and -NEVER <= value <= NEVER:
            return str(value)
        if type(value) is float and -_LARGEST <= value <= _LARGEST:
            return repr(value)
        if type(value) is str and value.isascii():
            return encode_basestring_ascii(value)
        return "null" if value is None else to_text(self.writer.value(value))

    def _stage_rest(self) -> Status:
        """Stage what the sets name, as it is now."""
        relation: ClassNode
        for relation, fact in self.facts.values():
            row: Size = relation.row_of(fact, relation.table)
            if row >= 0:
                self._stage_fact(relation, row)
        for event in self.events:
            self._stage_event(event)
        if self.timeline is not None:
            self._stage_progress(self.timeline)
        if self.is_redefined:
            self._stage_definitions()
        if self.rules:
            self._stage_rules()
        if self.classes_written < len(self.writer.classes):
            self._stage_classes()
        return 0

    def _stage_progress(self, timeline: Timeline) -> Status:
        progress = (*timeline.position(), timeline.arrivals.watermark, timeline.arrivals.form)
        if progress != self.progress:
            text = f"[{','.join([self._text(each) for each in progress])}]"
            self.staged[entries.PROGRESS_KEY] = None if progress == UNSTARTED else text
            self.progress = progress
        return 0

    def _stage_definitions(self) -> None:
        programs = {n: each for n, each in self.engine.defined.items() if isinstance(each, Program)}
        if programs or self.digests:
            digests = {
                p: self.digests.get(p) or digest_of_facts(p._facts) for p in programs.values()
            }
            self.staged[entries.PROGRAMS_KEY] = to_text(
                {n: digests[p] for n, p in programs.items()}
            )
            self.digests = digests
        for production in [each for each in self.followers if not self._is_current(each)]:
            self.followers[production].remove()
            del self.followers[production]

    def _is_current(self, production: Any) -> bool:
        return self.engine.productions.get(production.name) is production

    def _stage_rules(self) -> None:
        for production in list(self.rules):
            if self.in_hand is not None and self.in_hand[0] is production:
                continue
            if self._is_current(production):
                if production not in self.followers:
                    follower = RuleFollower(production, self.staged, self.serials, self.writer)
                    self.followers[production] = follower
                try:
                    self.followers[production].catch_up()
                except (Unsavable, RecursionError) as error:
                    raise refusal(f"a match of rule {production.name!r}", error) from None
            del self.rules[production]

    def _stage_classes(self) -> None:
        classes = list(self.writer.classes)
        for number in range(self.classes_written, len(classes)):
            self.staged[number * KINDS + CLASS] = to_text(described(classes[number]))
        self.classes_written = len(classes)


def _key(table: Table, row: Size) -> int:
    """The key of a fact's entry, which is the same for all its versions."""
    tag = table.value(row, table.key_width)
    key: int = (tag.born if type(tag) is FactVersion else tag) * KINDS + FACT
    return key
