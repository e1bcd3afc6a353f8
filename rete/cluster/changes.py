"""Makes changes to a shard's facts, and collects those that are meant for other shards.

An edit can affect the shard that made it by a detour: it changes a copied or forwarded fact, which
comes back only after the round. If that could end a match here, firing on would call a callback
that a single engine would not. `must_wait` finds such edits from the rules and derivations alone.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from rete.cluster.batches import ShardBatch, check_fact
from rete.cluster.locality import Partition
from rete.cluster.placement import address_of, home_of
from rete.cluster.specs import Internal
from rete.engine import Engine
from rete.errors import FactError
from rete.language.items import Atom, atoms_in
from rete.language.schema import schema_of
from rete.runtime.internals import Internals


class Edit(NamedTuple):
    """One change to one fact. "arrive" inserts a fact that a modify has moved from another shard.

    `detail` is the changed fields for "modify", and otherwise the time of expiry, or None.
    """

    verb: Literal["insert", "retract", "modify", "arrive"]
    fact: Any
    detail: Any = None


class Reach(NamedTuple):
    """How a change to one class can affect this shard's rules by way of other shards.

    Attributes:
        is_read: A rule here reads something that the change alters only after the round.
        is_monotone: Nothing on the way is negated, so a new fact can only add matches.
    """

    is_read: bool
    is_monotone: bool


class Changes:
    """Edits one shard's engine.

    Attributes:
        messages: The edits to send on, each with its shard's number, or None for all shards.
    """

    def __init__(self, engine: Engine, partition: Partition) -> None:
        self.engine, self.partition = engine, partition
        self.internals = Internals(engine)
        self.messages: list[tuple[int | None, Edit]] = []
        self._matched: set[type] | None = None
        self._reach: dict[type, Reach] = {}
        self._inboxes: list[type] = []

    def redefine(self, inboxes: Iterable[type]) -> None:
        """Forget what was worked out from the rules and derivations, as they have changed."""
        self._inboxes, self._reach, self._matched = list(inboxes), {}, None

    @property
    def matched(self) -> set[type]:
        """The classes of all the patterns in this shard's rules and derivations."""
        if self._matched is None:
            atoms = [*self._rule_atoms(), *(pair for _, pair in self._clause_atoms())]
            self._matched = {atom.cls for atom, _ in atoms}
        return self._matched

    def take_batches(self, batches: Sequence[ShardBatch], is_gain: bool, ttl: float | None) -> None:
        """Insert or retract batches in one transaction, by columns wherever that is possible."""
        engine = self.engine
        with engine.transaction():
            for batch in batches:
                cls, packed, _ = batch.groups[0]
                if packed and not (batch.order or schema_of(cls).key) and ttl is None:
                    self.internals.change_columns(cls, packed, is_gain)
                elif is_gain:
                    engine.insert(*batch.unpacked(), ttl=ttl)
                else:
                    engine.retract(*batch.unpacked())

    def apply(self, edit: Edit) -> Any:
        """Make an edit of a fact that belongs on this shard. A modify returns the new fact."""
        verb, fact, detail = edit
        engine = self.engine
        if verb == "modify":
            return self._modify(fact, detail)
        if verb == "retract":
            return engine.retract(fact)
        if verb == "arrive" and self.internals.is_inserted(fact):
            return None
        if detail is None:
            return engine.insert(fact)
        with engine.transaction():
            engine.insert(fact)
            return self.internals.expire_at(fact, detail)

    def _modify(self, fact: object, changes: Mapping[str, object]) -> Any:
        """Modify a fact here, and send it on if its new address is on another shard."""
        engine, address = self.engine, address_of(type(fact))
        with engine.transaction():
            new = engine.modify(fact, **changes)
            check_fact(new, self.matched)
            if address is not None and address in changes:
                if getattr(new, address) != getattr(fact, address):
                    self.check_move(fact, address)
            home = home_of(new, self.partition.shards)
            if home is not None and home != self.partition.number:
                due = self.internals.due_of(new)
                engine.retract(new)
                self.messages.append((home, Edit("arrive", new, due)))
            return new

    def check_move(self, fact: object, address: str) -> None:
        """Refuse a change of address that would not behave as it does on one engine.

        On another shard the fact is new, and every rule matches it afresh. One engine does that
        only for the rules that mention the changed field.
        """
        cls, reason = type(fact), None
        if schema_of(cls).key:
            reason = "another shard may have that key"
        for name, production in self.internals.productions.items():
            atoms = [p for p in atoms_in(production.rule._analysis.scope.items) if p[0].covers(cls)]
            if atoms and not any(atom.whole or address in atom.mentioned for atom, _ in atoms):
                reason = f"rule {name!r} does not mention it, and would fire again"
        if reason:
            raise FactError(
                f"a cluster cannot modify the address {cls.__name__}.{address}, as {reason}. "
                "Retract the fact, and insert the new one.",
                fact=fact,
                field=address,
            )

    def must_wait(self, edit: Edit) -> bool:
        """True if the edit could end a match on this shard by way of other shards."""
        cls = type(edit.fact)
        reach = self._reach.get(cls) or self._reach.setdefault(cls, self._trace(cls))
        is_gain = edit.verb == "insert" and not schema_of(cls).key
        return reach.is_read and not (is_gain and reach.is_monotone)

    def forwarded(self) -> set[type]:
        """The classes whose facts here depend on other shards."""
        return self._downstream(self._inboxes)

    def _trace(self, cls: type) -> Reach:
        reached = self._downstream([cls])
        late = reached
        if address_of(cls):
            late = self._downstream([each for each in reached if issubclass(each, Internal)])
        read = [negated for atom, negated in self._rule_atoms() if any(map(atom.covers, late))]
        on_the_way = [n for _, (atom, n) in self._clause_atoms() if any(map(atom.covers, reached))]
        return Reach(bool(read), not any(read + on_the_way))

    def _downstream(self, classes: Iterable[type]) -> set[type]:
        """These classes, and all that are derived from them, directly or not."""
        reached, waiting = set(classes), list(classes)
        while waiting:
            cls = waiting.pop()
            heads = {head for head, (atom, _) in self._clause_atoms() if atom.covers(cls)}
            waiting += heads - reached
            reached |= heads
        return reached

    def _rule_atoms(self) -> Iterator[tuple[Atom, bool]]:
        """Each pattern of each rule, with whether it is negated."""
        for production in self.internals.productions.values():
            yield from atoms_in(production.rule._analysis.scope.items)

    def _clause_atoms(self) -> Iterator[tuple[type, tuple[Atom, bool]]]:
        """The same for each clause of a derivation, after the class that the clause derives."""
        for head, clauses in self.internals.catalog.dependencies.clauses.items():
            yield from ((head, pair) for clause in clauses for pair in clause.atoms)
