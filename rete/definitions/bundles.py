"""Adds many definitions in one step: those of a rule set, or those of a Datalog text."""

from __future__ import annotations

import copy
import os
import sys
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from rete.definitions.registry import Definition, Registry, about
from rete.errors import RuleError, show
from rete.language.clauses import Clause
from rete.language.items import atoms_in
from rete.language.rules import Bundle, Derivation, Program
from rete.language.terms import same_terms

# The Datalog compiler is imported when it is first needed, which keeps `import rete` quick.
if TYPE_CHECKING:
    from rete.datalog.directives import Transfer
    from rete.datalog.syntax import SourceText
    from rete.definitions.programs import Programs


class Bundles(Registry):
    """The methods that a rule set and an engine have, and a cluster lacks."""

    def add_rules(self, ruleset: Registry, /, name: str | None = None) -> Bundle:
        """Add all the definitions of a `RuleSet`, or none of them.

        Args:
            ruleset: The rule set, as it is at this moment.
            name: A name for the whole. What has this name already is replaced, in one step. A rule
                that keeps its name and its conditions also keeps what has fired and what is
                waiting, even if its callback, salience or group is new.

        Returns:
            The bundle of definitions, which you can pass to `remove`.

        Raises:
            RuleError: `ruleset` is no `RuleSet`, or does not go with the definitions that stay.

        >>> class Ticket(Fact):
        ...     id: int
        >>> def rules_that_say(word):
        ...     rules = RuleSet()
        ...     rules.rule(Ticket.of(V.id), name="announce")(lambda id: print(word, id))
        ...     return rules
        >>> engine = Engine()
        >>> support = engine.add_rules(rules_that_say("ticket"), name="support")
        >>> engine.insert(Ticket(7))
        >>> fired = engine.run()
        ticket 7
        >>> support = engine.add_rules(rules_that_say("case"), name="support")
        >>> engine.insert(Ticket(8))
        >>> fired = engine.run()
        case 8
        """
        if not getattr(ruleset, "_is_rule_set", False) or ruleset is self:
            raise RuleError(f"add_rules() takes another RuleSet, not {show(ruleset)}.")
        with about("rule set", name), self._locked():
            title = name or self._free_name("rules", self._bundles)
            former = self._bundles.get(title, Bundle(title, {}))
            going = self._only_in(former) + [title] * (title in self._defined)
            self._bundles[title] = Bundle(title, self._include(ruleset, former._members, going))
            return self._bundles[title]

    def _include(
        self, other: Registry, former: Mapping[str, Definition], going: Collection[str]
    ) -> dict[str, Definition]:
        """Add the codecs and definitions of `other`, and remove those that are `going`.

        `former` has what an earlier version of it gave, by its own names. Return the like.
        """
        codecs, offered = list(other._codecs.values()), dict(other._defined)
        for codec in codecs:
            self._check_codec(codec)
        names = self._names_for(offered, other._explicit, former, going)
        has_programs = any(isinstance(each, Program) for each in offered.values())
        programs = copy.copy(self._programs) if has_programs else None
        staying = self._program_names({*going, *names.values()}) if has_programs else []
        changes: dict[str, Definition | None] = dict.fromkeys(going)
        members = {}
        for own_name, definition in offered.items():
            name = names[own_name]
            old, new = self._defined.get(name), definition
            if programs and isinstance(definition, Program):
                new = programs.adopt(definition, name, staying, self._known_classes())
                staying.append(name)
            changes.pop(name, None)
            if old is new or (old is not None and _derives_alike(old, new)):
                new = old
            else:
                changes[name] = new
            members[own_name] = new
        try:
            self._define_all(changes, [names[n] for n in other._explicit if n in names], other)
        finally:
            if all(self._defined.get(name) is new for name, new in changes.items()):
                self._codecs.update({codec.name: codec for codec in codecs})
                self._stand_ins.update(
                    {offered[n]: new for n, new in members.items() if new is not offered[n]}
                )
                if programs:
                    self._programs = programs
        return members

    def _names_for(
        self,
        offered: Mapping[str, Definition],
        explicit: Collection[str],
        former: Mapping[str, Definition],
        going: Collection[str],
    ) -> dict[str, str]:
        """The name here for each of a rule set's. Only those that a user chose replace others'."""
        if not self._defined:
            return {own: own for own in offered}
        names = {own: here for own, each in offered.items() if (here := self._name_here(each))}
        taken, free = set(names.values()), set(going)
        for own in [*filter(explicit.__contains__, offered), *offered]:
            if own not in names:
                earlier = self._names.get(former[own], own) if own in former else own
                wanted = own if own in explicit or earlier not in free else earlier
                is_free = (own in explicit or wanted in free) and wanted not in taken
                names[own] = wanted if is_free else self._free_name(own, taken)
                taken.add(names[own])
        return names

    def add_program(
        self,
        text: str | os.PathLike[str],
        /,
        *,
        name: str | None = None,
        classes: Iterable[type] = (),
        functors: Mapping[str, Callable[..., object]] | None = None,
        include_dirs: Iterable[str | os.PathLike[str]] = (),
        macros: Mapping[str, object] | None = None,
    ) -> Program:
        """Add derivations and facts that are written in Datalog: all of them, or none.

        The text can name the fact classes in `classes`, those that are known here, and those that
        the calling code can name. It can also declare its own, which `Engine.relation` returns.

        Args:
            text: The program in Soufflé's dialect, or the `pathlib.Path` of a file that holds it.
            name: The program's name. A definition that has this name already is replaced.
            classes: Fact classes for the text to use.
            functors: A function for each functor that the text declares with `.functor`, by name.
            include_dirs: The folders in which `#include` looks. Text that is given as a string can
                include only files inside these.
            macros: Macros to define first, by name. Each value is taken as program text.

        Returns:
            The program, which you can pass to `remove`.

        Raises:
            RuleError: The text has a mistake. The message shows the line.
            InputError: The file cannot be read.

        >>> class Road(Fact):
        ...     start: str
        ...     end: str
        >>> engine = Engine()
        >>> engine.insert(Road("Ayr", "Bath"))
        >>> program = engine.add_program("Road(b, a) :- Road(a, b).")
        >>> Road("Bath", "Ayr") in engine
        True
        """
        from rete.datalog.sources import SourceOptions, source_of

        caller = sys._getframe(1)
        scope = ChainMap(dict(caller.f_locals), caller.f_globals)
        source = source_of(text, name or "program", SourceOptions(include_dirs, macros, functors))
        return self._add_source(source, name, classes, scope)[0]

    @cached_property
    def _programs(self) -> Programs:
        from rete.definitions.programs import Programs

        return Programs(self._stored_values)

    def _stored_values(self) -> Iterable[object]:
        """The values of the facts, which Datalog's `ord` numbers."""
        return ()

    def _known_classes(self) -> Iterable[type]:
        """The fact classes that Datalog text can name."""
        analyses = (analysis for each in self._defined.values() for analysis in each._analyses())
        matched = (atom.cls for each in analyses for atom, _ in atoms_in(each.scope.items))
        return dict.fromkeys([*self._dependencies.clauses, *matched])

    def _program_names(self, without: Collection[str]) -> list[str]:
        return [n for n, d in self._defined.items() if isinstance(d, Program) and n not in without]

    def _add_source(
        self,
        source: SourceText,
        name: str | None,
        classes: Iterable[type],
        scope: Mapping[str, object],
    ) -> tuple[Program, Sequence[Transfer]]:
        """Compile and define Datalog text. Return the program and its I/O directives."""
        with about("program", name), self._locked():
            title, programs = name or self._free_name("program"), copy.copy(self._programs)
            others, known = self._program_names([title]), self._known_classes()
            program, transfers = programs.compile(source, title, others, known, classes, scope)
            try:
                self._define(title, program, name is not None)
            finally:
                if self._defined.get(title) is program:
                    self._programs = programs
            return program, transfers


def _derives_alike(old: Definition, new: Definition) -> bool:
    """Can an old derivation or program stay in the place of a new one, with all that it derived?"""
    if isinstance(old, Program) and isinstance(new, Program):
        return old._text is not None and old._text.is_like(new._text)
    if not (type(old) is type(new) is Derivation and len(old._clauses) == len(new._clauses)):
        return False
    return all(map(_is_same_clause, old._clauses, new._clauses))


def _is_same_clause(old: Clause, new: Clause) -> bool:
    before, after = old.analysis, new.analysis
    return (old.head, old.best) == (new.head, new.best) and same_terms(
        (before.conditions, before.results), (after.conditions, after.results)
    )
