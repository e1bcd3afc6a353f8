"""How definitions go into an engine and out again. `Engine` adds the rest of the public calls.

`Definitions` keeps the names of rules, derivations and programs. This class makes each change of
those take effect in the network.

Invariant: `_defined` is the truth. If Ctrl-C or a lack of memory cuts a change short, `_recover`
rebuilds the productions and the derivations from it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from rete.definitions.bundles import Bundles
from rete.definitions.registry import Definition, Handover, clauses_of
from rete.errors import RuleError
from rete.language.items import atoms_in
from rete.language.rules import Derivation, Program, Rule
from rete.language.terms import same_terms
from rete.matching.production import Production
from rete.matching.reading import FactReader
from rete.ruleset import Definitions
from rete.runtime.core import Core
from rete.runtime.lock import EngineLock
from rete.runtime.program_facts import state, withdraw
from rete.runtime.transactions import Change


class EngineBase(Core, Definitions, Bundles):
    """An engine's `Core`, with the hooks through which `Definitions` changes it."""

    def _start(self) -> None:
        """Finish setting up, once `Core` has been."""
        self._start_definitions(self._catalog.dependencies)
        self._reader = FactReader(self._catalog, self._on_error)
        # What each rule is to remember from a snapshot, once the network has been reset.
        self._recalled: Mapping[str, tuple[Any, Any, Any]] | None = None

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
        is_reload: bool = False,
    ) -> None:
        try:
            super()._define_all(changes, explicit, is_reload)
        except MemoryError:
            if any(self._defined.get(name) is not new for name, new in changes.items()):
                raise
            self._network.needs_reset = True  # The definitions stand, and `_recover` installs them.

    def _take_effect(self, handovers: Sequence[Handover], is_reload: bool) -> None:
        names = [each.name for each in handovers if isinstance(each.old, Rule)]
        seniorities = sorted([self._productions[name].seniority for name in names])
        reloaded = [each.name for each in handovers if isinstance(each.new, Rule)]
        if is_reload and names:
            handovers = [each for each in handovers if not self._keeps_memory(each)]
        # A class that is never without a derivation is edited, and not derived again.
        can_overlap = is_reload and self._can_overlap(handovers)
        late = [each for each in handovers if can_overlap and isinstance(each.old, Derivation)]
        for name, old, _ in handovers:
            if old is not None and not (can_overlap and isinstance(old, Derivation)):
                self._uninstall(name, old)
        for name, _, new in handovers:
            if new is not None:
                self._install(name, new)
        self._catalog.remove(clauses_of(each.old for each in late))
        if is_reload and names:
            # The new rules take the old ones' places among the others, in their own order.
            for place, name in enumerate(reloaded):
                self._productions[name].rank(seniorities[place] if place < len(names) else 0)

    def _can_overlap(self, handovers: Sequence[Handover]) -> bool:
        added = clauses_of(each.new for each in handovers)
        replaced = set(clauses_of(each.old for each in handovers))
        if not replaced or not replaced.isdisjoint(added):
            return False
        try:
            self._dependencies.check(added, ())
        except RuleError:
            return False
        return True

    def _keeps_memory(self, handover: Handover) -> bool:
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
        self._productions[name].replace_rule(new, is_identical)
        return True

    def _install(self, name: str, definition: Rule | Derivation) -> None:
        if isinstance(definition, Derivation):
            self._catalog.add(definition._clauses, name)
        else:
            self._catalog.declare(definition._analysis)
            self._productions[name] = Production(
                name, definition, self._agenda, self._catalog, self
            )

    def _uninstall(self, name: str, definition: Rule | Derivation) -> None:
        if isinstance(definition, Derivation):
            self._catalog.remove(definition._clauses)
        else:
            self._productions[name].close()
            del self._productions[name]

    def _recover(self) -> None:
        super()._recover()
        self._reader.reset()
        for name, production in list(self._productions.items()):
            if self._defined.get(name) is not production.rule:
                self._uninstall(name, production.rule)
        for name, definition in self._defined.items():
            if name not in self._productions:
                self._install(name, definition)
        self._names = {definition: name for name, definition in self._defined.items()}
        if self._recalled is not None:
            for name, production in self._productions.items():
                production.recall(*self._recalled.get(name, ((), (), ())))
            self._recalled = None

    def _stored_values(self) -> Iterable[object]:
        values: Iterable[object] = self._network.dictionary.values()
        return values

    def _known_classes(self) -> Iterable[type]:
        return list(self._catalog.relations)

    def _declared_classes(self) -> list[type]:
        """The classes of the programs' relations. This does not import the Datalog compiler."""
        has_programs = "_programs" in vars(self)
        return [each.cls for each in self._programs.signatures.values()] if has_programs else []
