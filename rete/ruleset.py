"""The methods that add and remove rules and derivations, and `RuleSet`.

`Definitions` checks each definition with `rete.language`, and has `rete.definitions` keep it under
a unique name. That is all that a `RuleSet` does. `Engine` and `Cluster` inherit the same methods.
"""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from numbers import Real
from types import FrameType, FunctionType
from typing import Any, TypeVar

from rete.data.mismatches import mismatch_warnings
from rete.definitions.bundles import Bundles
from rete.definitions.registry import Registry, about
from rete.errors import RuleError, show
from rete.language.analysis import analyse
from rete.language.checks import typo_warnings
from rete.language.clauses import Clause, best_clause, clause, closure_clauses
from rete.language.conditions import ConditionLike, Pattern, lower
from rete.language.dependencies import Dependencies
from rete.language.durations import computed_wait, seconds
from rete.language.expressions import Condition, Expr
from rete.language.rules import Bundle, Codec, Derivation, Rule, group_name
from rete.language.terms import Term

T = TypeVar("T")


class Definitions(Registry):
    """The methods that a rule set, an engine and a cluster have in common."""

    def rule(
        self,
        *conditions: ConditionLike,
        salience: float = 0,
        name: str | None = None,
        after: float | timedelta | Expr | None = None,
        group: str | None = None,
    ) -> Callable[[Callable[..., object]], Rule]:
        """Make a decorator that adds a rule, which calls a function once for each match.

        The function runs during `run`, and may change facts. Its parameters are filled by name:
        each receives the variable of that name, `engine` receives the engine, and `**values` the
        remaining variables. A new rule also matches the facts that are already there.

        Args:
            *conditions: Patterns such as `Stock.of(V.item)`, tests such as `V.left < 20`, and
                functions whose parameters name variables. All of them must hold together.
            salience: The rule's priority. Matches of a higher salience fire first.
            name: The rule's name. A definition that has this name already is replaced. The default
                is the function's name, with a number if that is in use.
            after: How long a match must hold before it fires, in seconds or as a timedelta, or an
                expression of the match that gives either.
            group: The rule then fires only in a run that names this group.

        Returns:
            A decorator, which adds the rule and returns it as a `Rule`.

        Raises:
            RuleError: A condition or an option is invalid, the function is a generator, or one of
                its required parameters is not a variable.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> engine = Engine()
        >>> engine.insert(Stock("bolt", 12), Stock("nut", 90))
        >>> @engine.rule(Stock.of(V.item, V.left), V.left < 20)
        ... def reorder(item, left):
        ...     print(f"only {left} of {item} left")
        >>> engine.run()
        only 12 of bolt left
        1
        """
        with about("rule", name):
            if not isinstance(salience, Real) or math.isnan(salience):
                raise RuleError(f"salience must be a number, not {show(salience)}.")
            delay = after if after is None or isinstance(after, Expr) else seconds(after, "after")
            group = None if group is None else group_name(group)
            is_lone_function = len(conditions) == 1 and not isinstance(
                conditions[0], Condition | tuple | type
            )
            if is_lone_function and _is_being_decorated(conditions[0], sys._getframe(1)):
                raise _bare_decorator(conditions[0])
            try:
                terms = lower(conditions)
                if isinstance(delay, Expr):
                    terms = (*terms, computed_wait(delay._term))
                analysis = analyse(terms)
            except RuleError:
                if is_lone_function and callable(conditions[0]):
                    raise _bare_decorator(conditions[0]) from None
                raise
        warn_of_typos(terms)

        def decorate(callback: Callable[..., object]) -> Rule:
            function = callback.callback if isinstance(callback, Rule) else callback
            default = getattr(function, "__name__", type(function).__name__)
            with about("rule", name or default), self._locked():
                title = name or self._free_name(default)
                rule = Rule(title, function, analysis, salience, delay, group)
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
        """Define facts that hold exactly while some conditions do, like a view in a database.

        Derived facts are up to date whenever they are read, without a `run`. The conditions may
        depend on the head's own class, except through a negation or an aggregate.

        Args:
            head: A pattern for the fact that each match gives. Fields left out take their defaults.
            when: The conditions, as for `rule`.
            name: The derivation's name. A definition that has this name already is replaced. The
                default is the name of the head's class, with a number if that is in use.

        Returns:
            The derivation, which you can pass to `remove`.

        Raises:
            RuleError: A condition is invalid, the head lacks a required field, or a class would
                depend on itself through a negation or an aggregate.

        >>> class Stock(Fact):
        ...     item: str
        ...     on_hand: int
        >>> class SoldOut(Fact):
        ...     item: str
        >>> engine = Engine()
        >>> engine.insert(Stock("bolt", 0), Stock("nut", 90))
        >>> sold_out = engine.derive(SoldOut.of(V.item), when=[Stock.of(V.item, 0)])
        >>> engine.facts(SoldOut)
        [SoldOut(item='bolt')]
        """
        with about("derivation", name):
            single = isinstance(when, Condition) or not isinstance(when, Iterable)
            terms = lower([when] if single else when)
            made = clause(head, terms)
        warn_of_typos([*terms, head._term])
        return self._derive([made], name)

    def transitive(self, cls: type, /) -> Derivation:
        """Derive the pair (a, c) wherever a class has (a, b) and (b, c), to any depth.

        Args:
            cls: A fact class with exactly two fields.

        Returns:
            The derivation, which you can pass to `remove`.

        Raises:
            RuleError: The class does not have exactly two fields.
            FactError: `cls` is not a fact class.

        >>> class PartOf(Fact):
        ...     part: str
        ...     whole: str
        >>> engine = Engine()
        >>> engine.insert(PartOf("spoke", "wheel"), PartOf("wheel", "bicycle"))
        >>> closure = engine.transitive(PartOf)
        >>> PartOf("spoke", "bicycle") in engine
        True
        """
        return self._derive(closure_clauses(cls, "transitive", symmetric=False), None)

    def equivalence(self, cls: type, /) -> Derivation:
        """Make a class of pairs mean "is the same as", by making it symmetric and transitive.

        The engine stores the groups of linked values, not all their pairs. `Engine.classes` lists
        the groups.

        Args:
            cls: A fact class with exactly two fields.

        Returns:
            The derivation, which you can pass to `remove`.

        Raises:
            RuleError: The class does not have exactly two fields.
            FactError: `cls` is not a fact class.

        >>> class Same(Fact):
        ...     a: str
        ...     b: str
        >>> engine = Engine()
        >>> engine.insert(Same("colour", "color"), Same("color", "hue"))
        >>> synonyms = engine.equivalence(Same)
        >>> Same("hue", "colour") in engine
        True
        """
        return self._derive(closure_clauses(cls, "equivalence", symmetric=True), None)

    def least(self, cls: type, field: str, /) -> Derivation:
        """Of the facts of a class that differ only in one field, let just the least one hold.

        This applies inside a recursion too, so shortest paths come to an end on a graph with
        cycles. An inserted fact that is beaten is hidden until it is the least again. Reading the
        class raises `LimitError` if a cycle keeps lowering a value.

        Args:
            cls: A fact class. Its subclasses are not affected.
            field: The name of the field to compare.

        Returns:
            The derivation, which you can pass to `remove`.

        Raises:
            RuleError: The class has no such field, or has another `least` or `greatest` already.
            FactError: `cls` is not a fact class.

        >>> class Offer(Fact):
        ...     item: str
        ...     price: int
        >>> engine = Engine()
        >>> cheapest = engine.least(Offer, "price")
        >>> engine.insert(Offer("bolt", 12), Offer("bolt", 9))
        >>> engine.facts(Offer)
        [Offer(item='bolt', price=9)]
        """
        return self._derive([best_clause(cls, field, "least")], None)

    def greatest(self, cls: type, field: str, /) -> Derivation:
        """Of the facts of a class that differ only in one field, let just the greatest one hold.

        This is the mirror image of `least`.

        Args:
            cls: A fact class. Its subclasses are not affected.
            field: The name of the field to compare.

        Returns:
            The derivation, which you can pass to `remove`.

        Raises:
            RuleError: The class has no such field, or has another `least` or `greatest` already.
            FactError: `cls` is not a fact class.

        >>> class Score(Fact):
        ...     player: str
        ...     points: int
        >>> engine = Engine()
        >>> record = engine.greatest(Score, "points")
        >>> engine.insert(Score("Ann", 12), Score("Ann", 9))
        >>> engine.facts(Score)
        [Score(player='Ann', points=12)]
        """
        return self._derive([best_clause(cls, field, "greatest")], None)

    def remove(self, definition: Rule | Derivation | Bundle | str, /) -> None:
        """Remove a rule, a derivation, a Datalog program, or all that one `add_rules` has added.

        A rule's pending matches never fire. Facts that only this definition derived or stated go.

        Args:
            definition: The `Rule`, `Derivation`, `Program` or `Bundle`, or its name.

        Raises:
            RuleError: There is no such definition here.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(7))
        >>> @engine.rule(Ticket.of(V.id))
        ... def announce(id): ...
        >>> engine.remove(announce)
        >>> engine.run()
        0
        """
        with self._locked():
            self._remove(definition)

    def register_codec(
        self,
        cls: type[T],
        encode: Callable[[T], object],
        decode: Callable[[Any], T],
        name: str | None = None,
    ) -> None:
        """Teach `save` and `restore` a class of values that snapshots cannot hold by themselves.

        Args:
            cls: The exact class of the values. A subclass needs a codec of its own.
            encode: Turns a value into types that can be saved, such as text, numbers and tuples.
            decode: Turns the result of `encode` back into the value.
            name: What a snapshot calls the codec. The default is the name of the class.

        Raises:
            RuleError: The arguments are not a class and two functions, or another class has a
                codec of this name.

        >>> from ipaddress import IPv4Address
        >>> engine = Engine()
        >>> engine.register_codec(IPv4Address, encode=str, decode=IPv4Address)
        """
        if not (isinstance(cls, type) and callable(encode) and callable(decode)):
            raise RuleError("register_codec() takes a class, and a function for each direction.")
        with about("codec", name), self._locked():
            self._add_codec(Codec(cls, name or cls.__name__, encode, decode))

    def _derive(self, clauses: Sequence[Clause], name: str | None) -> Derivation:
        with about("derivation", name or clauses[0].head.__name__), self._locked():
            derivation = Derivation(name or self._free_name(clauses[0].head.__name__), clauses)
            self._define(derivation.name, derivation, name is not None)
        return derivation


class RuleSet(Definitions, Bundles):
    """Rules and derivations that are kept apart from any engine. A rule set holds no facts.

    Use one to define rules in a module, and to start any number of engines from them.
    `Engine(rules)` takes the definitions that the rule set has at that moment.

    >>> class Ticket(Fact):
    ...     id: int
    >>> rules = RuleSet()
    >>> @rules.rule(Ticket.of(V.id))
    ... def announce(id):
    ...     print("new ticket", id)
    >>> engine = Engine(rules)
    >>> engine.insert(Ticket(7))
    >>> engine.run()
    new ticket 7
    1
    """

    _is_rule_set = True

    def __init__(self) -> None:
        self._start_definitions(Dependencies())

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._summary()}>"


def _is_being_decorated(function: object, caller: FrameType) -> bool:
    """Tell whether `function` came from a bare `@engine.rule`, which lacks its conditions.

    A function without parameters is also a valid test, so only its position gives the mistake away:
    the code of a decorated function begins at the line of its first decorator.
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


def warn_of_typos(conditions: Sequence[Term], given: Sequence[str] | None = ()) -> None:
    for message in [*typo_warnings(conditions, given), *mismatch_warnings(conditions)]:
        warnings.warn(message, stacklevel=3)
