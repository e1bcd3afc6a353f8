"""Defining rules and derivations, under their names."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from numbers import Real
from types import FrameType, FunctionType
from typing import Any, TypeVar

from rete.errors import RuleError, counted, show, suggestion
from rete.language.analysis import analyse
from rete.language.checks import typo_warnings
from rete.language.clauses import Clause, clause, closure_clauses
from rete.language.conditions import ConditionLike, Pattern, lower
from rete.language.dependencies import Dependencies
from rete.language.expressions import Condition
from rete.language.rules import Codec, Derivation, Program, Rule, seconds
from rete.language.terms import Term

T = TypeVar("T")


class Definitions:
    """What an engine and a rule set have in common."""

    def _start_definitions(self, dependencies: Dependencies) -> None:
        self._dependencies = dependencies
        self._defined: dict[str, Rule | Derivation] = {}
        self._names: dict[Rule | Derivation, str] = {}
        self._explicit: set[str] = set()
        self._last_number: dict[str, int] = {}
        self._codecs: dict[str, Codec] = {}

    def _summary(self) -> str:
        kinds = [type(definition) for definition in list(self._defined.values())]
        parts = [counted(kinds.count(Rule), "rule"), counted(kinds.count(Derivation), "derivation")]
        if Program in kinds:
            parts.append(counted(kinds.count(Program), "program"))
        return ", ".join(parts)

    def _turn(self) -> AbstractContextManager[object]:
        return nullcontext()

    def _handing_over(
        self, name: str, old: Rule | Derivation | None, new: Rule | Derivation | None
    ) -> AbstractContextManager[object]:
        """The block in which a name changes hands. Its start may refuse."""
        return nullcontext()

    def _install(self, name: str, definition: Rule | Derivation) -> None:
        if isinstance(definition, Derivation):
            self._dependencies.add(definition._clauses, name)

    def _uninstall(self, name: str, definition: Rule | Derivation) -> None:
        if isinstance(definition, Derivation):
            self._dependencies.remove(definition._clauses)

    def rule(
        self,
        *conditions: ConditionLike,
        salience: float = 0,
        name: str | None = None,
        after: float | timedelta | None = None,
    ) -> Callable[[Callable[..., object]], Rule]:
        """Decorate a function to be called once for each match, with variables by their names.

        A parameter named `engine` gets the engine. A `name` that is in use is taken over.
        With `after`, a match fires only once it has held for that many seconds.
        """
        with about("rule", name):
            if not isinstance(salience, Real) or math.isnan(salience):
                raise RuleError(f"salience must be a number, not {show(salience)}.")
            delay = None if after is None else seconds(after, "after")
            is_lone_function = len(conditions) == 1 and not isinstance(
                conditions[0], Condition | tuple | type
            )
            if is_lone_function and _is_being_decorated(conditions[0], sys._getframe(1)):
                raise _bare_decorator(conditions[0])
            try:
                terms = lower(conditions)
                analysis = analyse(terms)
            except RuleError:
                if is_lone_function and callable(conditions[0]):
                    raise _bare_decorator(conditions[0]) from None
                raise
        warn_of_typos(terms)

        def decorate(callback: Callable[..., object]) -> Rule:
            function = callback.callback if isinstance(callback, Rule) else callback
            default = getattr(function, "__name__", type(function).__name__)
            with about("rule", name or default), self._turn():
                rule = Rule(name or self._free_name(default), function, analysis, salience, delay)
                namesake = self._defined.get(default)
                if name is None and isinstance(namesake, Rule) and default != "<lambda>":
                    if namesake.callback != function:
                        warnings.warn(
                            f"there is a rule {default!r} already, so this one is added as "
                            f"{rule.name!r}. Pass name= to replace it, or to keep both quietly.",
                            stacklevel=2,
                        )
                self._define(rule.name, rule, name is not None)
            return rule

        return decorate

    def derive(
        self, head: Pattern, when: Iterable[ConditionLike], name: str | None = None
    ) -> Derivation:
        """Make `head` hold exactly while the conditions do."""
        with about("derivation", name):
            single = isinstance(when, Condition) or not isinstance(when, Iterable)
            terms = lower([when] if single else when)
            made = clause(head, terms)
        warn_of_typos([*terms, head._term])
        return self._derive([made], name)

    def transitive(self, cls: type, /) -> Derivation:
        """Close a class of pairs: (a, b) and (b, c) give (a, c)."""
        return self._derive(closure_clauses(cls, "transitive", symmetric=False), None)

    def equivalence(self, cls: type, /) -> Derivation:
        """Make a class of pairs symmetric and transitive, and keep it as classes, not as pairs."""
        return self._derive(closure_clauses(cls, "equivalence", symmetric=True), None)

    def remove(self, definition: Rule | Derivation | str, /) -> None:
        """Take out a rule, a derivation or a program, given as itself or by its name."""
        with self._turn():
            self._define(self._name_of(definition), None, False)

    def register_codec(
        self,
        cls: type[T],
        encode: Callable[[T], object],
        decode: Callable[[Any], T],
        name: str | None = None,
    ) -> None:
        """Let snapshots hold values of exactly this class, as what `encode` makes of them.

        A snapshot knows the codec by its `name`, which is the class's by default.
        """
        if not (isinstance(cls, type) and callable(encode) and callable(decode)):
            raise RuleError("register_codec() takes a class, and a function for each direction.")
        with about("codec", name), self._turn():
            self._add_codec(Codec(cls, name or cls.__name__, encode, decode))

    def _add_codec(self, codec: Codec) -> None:
        other = self._codecs.get(codec.name, codec).cls
        if (other.__module__, other.__qualname__) != (codec.cls.__module__, codec.cls.__qualname__):
            raise RuleError(f"{other!r} has a codec of this name already. Pass another name=.")
        self._codecs[codec.name] = codec

    def _name_of(self, definition: Rule | Derivation | str) -> str:
        name = (
            self._names.get(definition) if isinstance(definition, Rule | Derivation) else definition
        )
        if not isinstance(name, str) or name not in self._defined:
            hint = suggestion(name, self._defined) if isinstance(name, str) else ""
            raise RuleError(
                f"there is no rule or derivation {show(definition)} here. {hint}".strip()
            )
        return name

    def _derive(self, clauses: Sequence[Clause], name: str | None) -> Derivation:
        with about("derivation", name or clauses[0].head.__name__), self._turn():
            derivation = Derivation(name or self._free_name(clauses[0].head.__name__), clauses)
            self._define(derivation.name, derivation, name is not None)
        return derivation

    def _include(self, other: Definitions) -> None:
        for codec in other._codecs.values():
            self._add_codec(codec)
        for name, definition in other._defined.items():
            if definition not in self._names:
                explicit = name in other._explicit
                self._define(name if explicit else self._free_name(name), definition, explicit)

    def _free_name(self, wanted: str) -> str:
        name, number = wanted, self._last_number.get(wanted, 1)
        while name in self._defined:
            number = self._last_number[wanted] = number + 1
            name = f"{wanted}-{number}"
        return name

    def _define(self, name: str, definition: Rule | Derivation | None, explicit: bool) -> None:
        """Give a name to a definition, or take it from the one that has it."""
        old = self._defined.get(name)
        if isinstance(definition, Derivation):
            replaced = old._clauses if isinstance(old, Derivation) else ()
            self._dependencies.check(definition._clauses, replaced)
        # `_defined` changes in one step. If Ctrl-C stops the rest, an engine redoes it from there.
        with self._handing_over(name, old, definition):
            if old is not None:
                del self._defined[name]
            if definition is not None:
                self._defined[name] = definition
        if old is not None:
            del self._names[old]
            self._explicit.discard(name)
            self._uninstall(name, old)
        if definition is not None:
            self._install(name, definition)
            self._names[definition] = name
            if explicit:
                self._explicit.add(name)


class RuleSet(Definitions):
    """Rules and derivations apart from any engine. `Engine(rules)` starts with a copy of them."""

    def __init__(self) -> None:
        self._start_definitions(Dependencies())

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._summary()}>"


def _is_being_decorated(function: object, caller: FrameType) -> bool:
    """A function without parameters is a valid test, so only its place shows a bare decorator.

    A decorated function's code begins at the line of its first decorator.
    """
    return (
        isinstance(function, FunctionType)
        and function.__name__ != "<lambda>"
        and function.__code__.co_firstlineno == caller.f_lineno
        and function.__code__ in caller.f_code.co_consts
    )


def _bare_decorator(function: object) -> RuleError:
    name = getattr(function, "__name__", None) or show(function)
    return RuleError(
        f"rule() was given the function {name} and no pattern. It takes conditions and returns "
        "the decorator, so call it: @engine.rule(Order.of(id=V.id)), and not a bare @engine.rule."
    )


@contextmanager
def about(kind: str, name: object) -> Iterator[None]:
    """Put the name of a definition on the errors found in it."""
    if name is not None and not (isinstance(name, str) and name):
        raise RuleError(f"the name of a {kind} must be text, not {show(name)}.")
    try:
        yield
    except RuleError as error:
        error.rule = error.rule or name
        raise


def warn_of_typos(conditions: Sequence[Term], given: Sequence[str] = ()) -> None:
    for message in typo_warnings(conditions, given):
        warnings.warn(message, stacklevel=3)
