"""The objects that stand for rules, derivations and programs once they have been checked.

`rete.ruleset` creates them. They hold no matches and no facts of an engine, so several engines can
share one. This module also works out which variables a rule's callback receives.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from rete.errors import RuleError, counted, show, suggestion
from rete.language.clauses import Clause
from rete.language.conditions import parameters_of
from rete.language.expressions import Expr
from rete.language.items import Analysis, shown_names
from rete.language.terms import WAIT

C = TypeVar("C", bound=Callable[..., object])


def group_name(group: object) -> str:
    if not isinstance(group, str) or not group:
        raise RuleError(f"the name of a group must be text, not {show(group)}.")
    return group


class Callback(NamedTuple):
    """A function and the names of its arguments. `keywords` is the tail of `parameters`."""

    function: Callable[..., object]
    parameters: tuple[str, ...]
    keywords: tuple[str, ...]
    is_async: bool

    def call(self, values: Mapping[str, object]) -> object:
        positional = self.parameters[: len(self.parameters) - len(self.keywords)]
        return self.function(
            *[values[n] for n in positional], **{n: values[n] for n in self.keywords}
        )


class Codec(NamedTuple):
    """A pair of functions that convert the values of one class for a snapshot, and back."""

    cls: type
    name: str
    encode: Callable[[Any], object]
    decode: Callable[[Any], object]


class Rule:
    """A rule, as the decorator `@engine.rule(...)` returns it.

    Pass it to `remove`, `why_not` or `plan`. It has its function's docstring, and can be called
    like the function.

    Attributes:
        name: The rule's name.
        callback: The decorated function.
        salience: The rule's priority. Matches of a higher salience fire first.
        after: The seconds for which a match must hold before it fires, an expression, or None.
        group: The group that a run must name to fire the rule, or None.

    >>> class Ticket(Fact):
    ...     id: int
    >>> engine = Engine()
    >>> @engine.rule(Ticket.of(V.id), salience=10)
    ... def announce(id): ...
    >>> announce.name, announce.salience
    ('announce', 10)
    """

    def __init__(
        self,
        name: str,
        callback: Callable[..., object],
        analysis: Analysis,
        salience: float,
        after: float | Expr | None = None,
        group: str | None = None,
    ) -> None:
        self.name = name
        self.callback = callback
        self.salience = salience
        self.__doc__ = callback.__doc__
        self._analysis = analysis
        self.after = after
        # The seconds to wait, or the variable that has them, or None if there is no wait.
        self._wait = WAIT if isinstance(after, Expr) else after or None
        self.group = group
        self._on_match = _callback(callback, shown_names(analysis.scope.variables))
        self._on_unmatch: Callback | None = None

    def on_unmatch(self, callback: C, /) -> C:
        """Decorate a function to be called when a match that has fired stops holding.

        Use it to clear an alert. The function is called during `run`, and not when the rule is
        removed.

        Args:
            callback: A function whose parameters are filled by name, as the rule's are, with the
                last values of the match.

        Returns:
            The same function.

        Raises:
            RuleError: The function is a generator, or has a required parameter that is not one of
                the rule's variables.

        >>> class Hold(Fact):
        ...     item: str
        >>> engine = Engine()
        >>> engine.insert(Hold("wheel"))
        >>> @engine.rule(Hold.of(V.item))
        ... def block(item): ...
        >>> @block.on_unmatch
        ... def release(item):
        ...     print("released", item)
        >>> fired = engine.run()
        >>> engine.retract(Hold("wheel"))
        >>> fired = engine.run()
        released wheel
        """
        try:
            self._on_unmatch = _callback(callback, shown_names(self._analysis.scope.variables))
        except RuleError as error:
            error.rule = self.name
            raise
        return callback

    def _analyses(self) -> list[Analysis]:
        return [self._analysis]

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        """Call the rule's function directly, as in a unit test. This does not count as a firing.

        Args:
            *arguments: The function's positional arguments.
            **named: The function's keyword arguments.

        Returns:
            Whatever the function returns.

        >>> class Ticket(Fact):
        ...     id: int
        >>> @RuleSet().rule(Ticket.of(V.id))
        ... def announce(id):
        ...     print("new ticket", id)
        >>> announce(id=7)
        new ticket 7
        """
        return self.callback(*arguments, **named)

    def __repr__(self) -> str:
        return f"<Rule {self.name!r}>"


class Derivation:
    """A definition of derived facts, as `derive`, `transitive`, `least` and the like return it.

    Pass it to `remove` to withdraw the facts that only it produces.

    Attributes:
        name: The derivation's name, which by default is that of the class that it derives.

    >>> class PartOf(Fact):
    ...     part: str
    ...     whole: str
    >>> Engine().transitive(PartOf)
    <Derivation 'PartOf'>
    """

    def __init__(self, name: str, clauses: Sequence[Clause]) -> None:
        self.name = name
        self._clauses = tuple(clauses)

    def _analyses(self) -> list[Analysis]:
        return [clause.analysis for clause in self._clauses]

    def __repr__(self) -> str:
        return f"<Derivation {self.name!r}>"


class Program(Derivation):
    """The derivations and facts of one Datalog text, as `add_program` returns them.

    Pass it to `remove` to take them all out.

    Attributes:
        name: The program's name.

    >>> Engine().add_program('.decl admin(name: symbol)  admin("Ann").', name="staff")
    <Program 'staff'>
    """

    def __init__(
        self, name: str, clauses: Sequence[Clause], facts: Sequence[object] = (), text: Any = None
    ) -> None:
        super().__init__(name, clauses)
        self._facts = facts
        self._text = text  # A `definitions.programs.ProgramText`.

    def __repr__(self) -> str:
        return f"<Program {self.name!r}>"


class Bundle:
    """The definitions that one call of `add_rules` has added. Pass it to `remove` to take them out.

    Attributes:
        name: The bundle's name.

    >>> Engine().add_rules(RuleSet(), name="pricing")
    <Bundle 'pricing': 0 definitions>
    """

    def __init__(self, name: str, members: Mapping[str, Rule | Derivation]) -> None:
        self.name = name
        self._members = members  # By the names that they have in their rule set.

    def __repr__(self) -> str:
        return f"<Bundle {self.name!r}: {counted(len(self._members), 'definition')}>"


def _callback(callback: Callable[..., object], variables: Sequence[str]) -> Callback:
    """Check a function's parameters against a rule's variables, and decide how to pass each."""
    if not callable(callback):
        raise RuleError(f"a rule decorates a function, not {show(callback)}.")
    forms = (callback, type(callback).__call__)
    if any(inspect.isgeneratorfunction(f) or inspect.isasyncgenfunction(f) for f in forms):
        raise RuleError("run() would never execute a generator. Use a def without yield.")
    known = [*variables, "engine"]
    positional: list[str] = []
    keywords: list[str] = []
    has_gap = False
    # A decorator's wrapper reports the signature of the function that it wraps, but may itself take
    # only **keywords. Unless the wrapper takes *arguments, passing by keyword is the safe choice.
    wrapper = getattr(callback, "__code__", None) if hasattr(callback, "__wrapped__") else None
    wants_keywords = wrapper is not None and not wrapper.co_flags & inspect.CO_VARARGS
    for parameter in parameters_of(callback):
        name = parameter.name
        if parameter.kind is parameter.VAR_KEYWORD:
            keywords += [other for other in variables if other not in positional + keywords]
        elif parameter.kind is parameter.VAR_POSITIONAL:
            continue
        elif name in known:
            by_keyword = has_gap or wants_keywords or parameter.kind is parameter.KEYWORD_ONLY
            by_position = parameter.kind is parameter.POSITIONAL_ONLY or not by_keyword
            if has_gap and by_position:
                raise RuleError(
                    f"the positional-only {name!r} follows one that is no variable.", name=name
                )
            (positional if by_position else keywords).append(name)
        elif parameter.default is parameter.empty:
            raise RuleError(
                f"the callback's parameter {name!r} is not a variable that every match has. "
                f"{suggestion(name, known)}",
                name=name,
            )
        else:
            has_gap = True
    is_async = any(map(inspect.iscoroutinefunction, forms))
    return Callback(callback, (*positional, *keywords), tuple(keywords), is_async)
