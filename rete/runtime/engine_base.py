"""How definitions go into an engine and out again. `Engine` adds the rest of the public calls.

`Definitions` keeps the names of rules, derivations and programs. This class makes each change of
those take effect in the network.

Invariant: `_defined` is the truth. If Ctrl-C or a lack of memory cuts a change short, `_recover`
rebuilds the productions and the derivations from it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from rete.language.rules import Derivation, Program, Rule
from rete.matching.production import Production
from rete.matching.reading import FactReader
from rete.ruleset import Definitions, about
from rete.runtime.core import Core
from rete.runtime.lock import EngineLock
from rete.runtime.program_facts import state, withdraw
from rete.runtime.transactions import Change

# The Datalog compiler is imported when it is first needed, which keeps `import rete` quick.
if TYPE_CHECKING:
    from rete.datalog.directives import Transfer
    from rete.datalog.syntax import SourceText
    from rete.runtime.programs import Programs


class EngineBase(Core, Definitions):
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

    def _handing_over(
        self, name: str, old: Rule | Derivation | None, new: Rule | Derivation | None
    ) -> AbstractContextManager[object]:
        """A transaction around a change of definition. It swaps the programs' stated facts."""

        def restate(is_replay: bool = False) -> None:
            # The new program's facts come first, so that those which both state stay. By the time
            # of a replay, another task may have removed the new one.
            if isinstance(new, Program) and (not is_replay or new in self._names):
                state(new, self._catalog, self._store)
            if isinstance(old, Program) and not (is_replay and old in self._names):
                withdraw(old, self._catalog, self._store)
            if self._store.redo is not None:
                self._store.redo.append(partial(restate, True))

        return Change(self._store, restate)

    def _define(self, name: str, definition: Rule | Derivation | None, explicit: bool) -> None:
        try:
            super()._define(name, definition, explicit)
        except MemoryError:
            if self._defined.get(name) is not definition:
                raise
            self._network.needs_reset = True  # The definition stands, and `_recover` installs it.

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

    @cached_property
    def _programs(self) -> Programs:
        from rete.runtime.programs import Programs

        return Programs(self._catalog)

    def _declared_classes(self) -> list[type]:
        """The classes of the programs' relations. This does not import the Datalog compiler."""
        has_programs = "_programs" in vars(self)
        return [each.cls for each in self._programs.signatures.values()] if has_programs else []

    def _add_source(
        self,
        source: SourceText,
        name: str | None,
        classes: Iterable[type],
        scope: Mapping[str, object],
    ) -> tuple[Program, Sequence[Transfer]]:
        """Compile and define Datalog text. Return the program and its I/O directives."""
        with about("program", name), self._lock:
            title = name or self._free_name("program")
            others = [n for n, d in self._defined.items() if isinstance(d, Program) and n != title]
            compiled, vocabulary = self._programs.compile(source, title, others, classes, scope)
            program = Program(title, compiled.clauses, compiled.facts)
            try:
                self._define(title, program, name is not None)
            finally:
                if self._defined.get(title) is program:
                    self._programs.accept(vocabulary)
            return program, compiled.transfers
