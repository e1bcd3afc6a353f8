"""How definitions go into an engine and out again. `Engine` adds the rest of the public calls.

`Definitions` keeps the names of rules, derivations and programs. This class makes each change of
those take effect in the network.

Invariant: `_defined` is the truth. If Ctrl-C or a lack of memory cuts a change short, `_recover`
rebuilds the productions and the derivations from it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from rete.definitions.bundles import Bundles
from rete.definitions.prerequisites import Prerequisites, Unit
from rete.definitions.registry import Definition, Handover, Registry, clauses_of
from rete.errors import RuleError
from rete.language.clauses import Clause
from rete.language.items import atoms_in
from rete.language.rules import Codec, Derivation, Program, Rule
from rete.language.terms import same_terms
from rete.matching.production import Production
from rete.matching.reading import FactReader
from rete.network.windows import NEEDS_CLOCK
from rete.ruleset import Definitions
from rete.runtime.core import Core
from rete.runtime.dormancy import Dormitory
from rete.runtime.lock import EngineLock
from rete.runtime.program_facts import state, withdraw
from rete.runtime.transactions import Change


class EngineBase(Core, Definitions, Bundles):
    """An engine's `Core`, with the hooks through which `Definitions` changes it."""

    def _start(self, is_strict: bool) -> None:
        """Finish setting up, once `Core` has been."""
        if is_strict:
            from rete.strictness.programs import Doubts

            self._catalog.doubts = Doubts(self._catalog)
        self._start_definitions(self._catalog.dependencies)
        self._dormitory = Dormitory(self._catalog, self._install)
        self._reader = FactReader(self._catalog, self._on_error)
        # What each rule is to remember from a snapshot, once the network has been reset.
        self._recalled: Mapping[str, tuple[Any, Any, Any]] | None = None

    def _start_with(self, ruleset: Registry) -> None:
        """Add a rule set to an engine that is being made.

        If it is the first, nothing changes hands, so its tables are copied and not gone through.
        """
        known = ruleset._prerequisites()
        needs_care = known.has_programs or (known.has_windows and self._timeline is None)
        if needs_care or self._defined or self._codecs or self._catalog.doubts is not None:
            self._include(ruleset, {}, ())
            return
        self._defined.update(ruleset._defined)
        self._names.update(ruleset._names)
        self._explicit.update(ruleset._explicit)
        self._codecs.update(ruleset._codecs)
        self._agenda.admit(known.rules)
        self._admit(known, dict(known.tickets))

    def _locked(self) -> EngineLock:
        """The lock that `Definitions` holds while it changes a definition."""
        return self._lock

    def _handing_over(self, handovers: Sequence[Handover]) -> AbstractContextManager[object]:
        """A transaction around a change of definitions. It swaps the programs' stated facts."""
        news = [each.new for each in handovers if isinstance(each.new, Program)]
        olds = [each.old for each in handovers if isinstance(each.old, Program)]

        def restate(is_replay: bool = False) -> None:
            # The new programs' facts come first, so that those which both state stay. By the time
            # of a replay, another task may have removed a new one.
            for new in news:
                if not is_replay or new in self._names:
                    state(new, self._catalog, self._store)
            for old in olds:
                if not (is_replay and old in self._names):
                    withdraw(old, self._catalog, self._store)
            if self._store.redo is not None:
                self._store.redo.append(partial(restate, True))

        return Change(self._store, restate)

    def _define_all(
        self,
        changes: Mapping[str, Definition | None],
        explicit: Iterable[str],
        source: Any = None,
    ) -> None:
        may_have_windows = source is None or source._prerequisites().has_windows
        for name, new in changes.items() if may_have_windows and self._timeline is None else ():
            if new is not None and any(each.has_windows for each in new._analyses()):
                raise RuleError(NEEDS_CLOCK, rule=name)
        if journal := self._store.journal:
            journal.will_redefine()
        try:
            if self._dormitory.tickets:
                olds = [self._defined[name] for name in changes if name in self._defined]
                self._dormitory.wake(
                    [*(each for each in olds if isinstance(each, Rule)), *clauses_of(olds)]
                )
            super()._define_all(changes, explicit, source)
        except MemoryError:
            self._network.needs_reset = True  # If the definitions stand, `_recover` installs them.
            if any(self._defined.get(name) is not new for name, new in changes.items()):
                raise
        if journal:
            journal.has_redefined()

    def _add_codec(self, codec: Codec) -> None:
        super()._add_codec(codec)
        if self._store.journal is not None:
            self._store.journal.use_codecs()

    def _check(self, added: Sequence[Clause], replaced: Collection[Clause]) -> None:
        self._dependencies.check([*added, *self._dormitory.clauses()], replaced)

    def _take_effect(self, handovers: Sequence[Handover], source: Any) -> None:
        if self._catalog.doubts is not None and clauses_of(d for h in handovers for d in h[1:]):
            self._catalog.doubts.forget()
        # The rules of a rule set take the places of those that they replace, in their own order.
        olds = [name for name, old, _ in handovers if source and isinstance(old, Rule)]
        news = [name for name, _, new in handovers if isinstance(new, Rule)]
        places = sorted([self._productions[name].seniority for name in olds])
        first = self._agenda.admit(len(news))
        ranks = dict(zip(news, [*places, *range(first, first + len(news))], strict=False))
        if olds:
            handovers = [each for each in handovers if not self._keeps_memory(each, ranks)]
        # A class that is never without a derivation is edited, and not derived again.
        can_overlap = source is not None and self._can_overlap(handovers)
        tickets: dict[Unit, tuple[str, int]] = {}
        for name, old, new in handovers:
            if old is not None and not (can_overlap and isinstance(old, Derivation)):
                self._uninstall(name, old)
            if isinstance(new, Rule):
                tickets[new] = name, ranks[name]
            elif new is not None:
                tickets |= dict.fromkeys(new._clauses, (name, 0))
        if source is not None and not can_overlap and self._catalog.doubts is None:
            return self._admit(source._prerequisites(), tickets)
        self._install(tickets)
        if can_overlap:
            self._catalog.remove(clauses_of(each.old for each in handovers))

    def _admit(self, prerequisites: Prerequisites, tickets: dict[Unit, tuple[str, int]]) -> None:
        """Set up the units of a rule set that cannot wait, and leave the others dormant."""
        counts = prerequisites.counts
        self._install({unit: tickets.pop(unit) for unit in list(tickets) if unit not in counts})
        self._dormitory.admit(prerequisites, tickets)

    def _can_overlap(self, handovers: Sequence[Handover]) -> bool:
        replaced = set(clauses_of(each.old for each in handovers))
        if not replaced or not replaced.isdisjoint(added := clauses_of(h.new for h in handovers)):
            return False
        try:
            self._dependencies.check(added, ())
        except RuleError:
            return False
        return True

    def _keeps_memory(self, handover: Handover, ranks: Mapping[str, int]) -> bool:
        """If a new rule has the conditions of the old, give it the old one's production."""
        name, old, new = handover
        if not (isinstance(old, Rule) and isinstance(new, Rule)):
            return False
        before, after = old._analysis, new._analysis
        is_identical = same_terms(before.conditions, after.conditions)
        if not is_identical:
            from rete.language.fingerprints import fingerprint

            classes = [[atom.cls for atom, _ in atoms_in(a.scope.items)] for a in (before, after)]
            prints = [fingerprint(each.conditions) for each in (before, after)]
            if classes[0] != classes[1] or prints[0] != prints[1]:
                return False
        self._productions[name].replace_rule(new, is_identical, ranks[name])
        return True

    def _install(self, tickets: Mapping[Unit, tuple[str, int]]) -> None:
        """Set up rules and clauses, each with the name of its definition and its seniority."""
        clauses: dict[str, list[Clause]] = {}
        for unit, (name, seniority) in tickets.items():
            if isinstance(unit, Rule):
                self._catalog.declare(unit._analysis)
                production = Production(name, unit, seniority, self._agenda, self._catalog, self)
                self._productions[name] = production
            else:
                clauses.setdefault(name, []).append(unit)
        for name, own in clauses.items():
            self._catalog.add(own, name)

    def _uninstall(self, name: str, definition: Rule | Derivation) -> None:
        if isinstance(definition, Derivation):
            self._catalog.remove(definition._clauses)
        else:
            self._productions[name].close()
            del self._productions[name]

    def _recover(self) -> None:
        super()._recover()
        self._reader.reset()
        if self._catalog.doubts is not None:
            self._catalog.doubts.forget(is_reset=True)
        for name, production in list(self._productions.items()):
            if self._defined.get(name) is not production.rule:
                self._uninstall(name, production.rule)
        tickets: dict[Unit, tuple[str, int]] = {}
        for name, definition in self._defined.items():
            if isinstance(definition, Derivation):
                tickets |= dict.fromkeys(definition._clauses, (name, 0))
            elif name not in self._productions:
                dormant = self._dormitory.tickets.get(definition)
                tickets[definition] = dormant or (name, self._agenda.admit(1))
        self._install(tickets)
        self._dormitory.tickets.clear()
        self._names = {definition: name for name, definition in self._defined.items()}
        if self._recalled is not None:
            for name, production in self._productions.items():
                production.recall(*self._recalled.get(name, ((), (), ())))
            self._recalled = None

    def _stored_values(self) -> Iterable[object]:
        values: Iterable[object] = self._network.dictionary.values()
        return values

    def _known_classes(self) -> Iterable[type]:
        return {**self._catalog.relations, **self._dormitory.classes}

    def _declared_classes(self) -> list[type]:
        """The classes of the programs' relations. This does not import the Datalog compiler."""
        has_programs = "_programs" in vars(self)
        return [each.cls for each in self._programs.signatures.values()] if has_programs else []
