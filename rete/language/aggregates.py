"""`agg`, whose methods build the terms of aggregates. `rete.network.accumulators` computes them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from rete.errors import RuleError, show
from rete.language.conditions import ConditionLike, nested
from rete.language.expressions import WILDCARD, Condition, Expr, term_of

By: TypeAlias = Expr | Sequence[Expr] | None


def _aggregate(
    kind: str, expression: object, conditions: Sequence[object], by: By, *options: object
) -> Expr:
    """Fingerprints depend on the term, so it has no trace of a `by` or options that are unused."""
    terms = nested(f"agg.{kind}", conditions)
    keys = by if isinstance(by, tuple | list) else () if by is None else (by,)
    for key in keys:
        if not isinstance(key, Expr) or key._term[0] != "var" or key._term == WILDCARD:
            raise RuleError(
                f"by= takes variables such as V.user, not {show(key)}. To group by an expression, "
                "name it among the aggregate's conditions, as in V.hour == V.when.hour."
            )
    if keys:
        terms += (("by", *map(term_of, keys)),)
    if any(isinstance(option, Condition) for option in options):
        raise RuleError(f"agg.{kind}() takes a constant for start=, and not an expression.")
    return Expr(("agg", kind, term_of(expression), terms, *[("const", options)] * bool(options)))


class Aggregates:
    """The aggregates `count`, `sum`, `min`, `max`, `mean`, `median`, `top`, `collect`, `custom`.

    An aggregate is an expression that computes one value from all the matches of its conditions.
    Variables that are bound outside it group those matches, as GROUP BY does in SQL. Variables that
    are bound only inside are not visible outside. Values that are None are skipped.

    With `by=`, the aggregate binds those variables itself, and has one match for each group that is
    not empty.

    >>> class Reading(Fact):
    ...     sensor: str
    ...     celsius: float
    >>> engine = Engine()
    >>> engine.insert(Reading("attic", 20), Reading("attic", 24), Reading("cellar", 9))
    >>> highest = agg.max(V.other, Reading.of(V.sensor, V.other))
    >>> peaks = engine.match(Reading.of(V.sensor, V.celsius), V.celsius == highest)
    >>> sorted((peak.sensor, peak.celsius) for peak in peaks)
    [('attic', 24), ('cellar', 9)]
    """

    def count(self, *conditions: ConditionLike, by: By = ()) -> Expr:
        """Make an expression for the number of matches of some conditions, which may be 0.

        Args:
            *conditions: The conditions whose matches are counted.
            by: The variable, or a tuple of them, by which to group the matches.

        Raises:
            RuleError: There is no condition, or an argument is not a condition.

        >>> class Ticket(Fact):
        ...     id: int
        >>> engine = Engine()
        >>> engine.insert(Ticket(1), Ticket(2))
        >>> engine.match(V.tickets == agg.count(Ticket.of()))
        Matches([Match(tickets=2)])
        """
        return _aggregate("count", 1, conditions, by)

    def sum(
        self, expression: object, /, *conditions: ConditionLike, by: By = (), start: object = 0
    ) -> Expr:
        """Make an expression for the sum of a value over some matches, or 0 if there are none.

        Floats are summed exactly and rounded once, so no error builds up as facts come and go.

        Args:
            expression: The value to add for each match. None is skipped.
            *conditions: The conditions that give the matches.
            by: The variable, or a tuple of them, by which to group the matches.
            start: The sum over nothing, such as `timedelta(0)`. The values are added to it.

        Raises:
            RuleError: There is no condition, or one of them is not a condition.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 70))
        >>> engine.match(V.total == agg.sum(V.amount, Order.of(amount=V.amount)))
        Matches([Match(total=120)])
        """
        is_plain = type(start) is int and start == 0
        return _aggregate("sum", expression, conditions, by, *[] if is_plain else [start])

    def min(self, expression: object, /, *conditions: ConditionLike, by: By = ()) -> Expr:
        """Make an expression for the smallest value over some matches.

        If there is no value, the enclosing rule or query does not match.

        Args:
            expression: The value of each match. None and NaN are skipped.
            *conditions: The conditions that give the matches.
            by: The variable, or a tuple of them, by which to group the matches.

        Raises:
            RuleError: There is no condition, or one of them is not a condition.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 70))
        >>> engine.match(V.smallest == agg.min(V.amount, Order.of(amount=V.amount)))
        Matches([Match(smallest=50)])
        """
        return _aggregate("min", expression, conditions, by)

    def max(self, expression: object, /, *conditions: ConditionLike, by: By = ()) -> Expr:
        """Make an expression for the largest value over some matches.

        If there is no value, the enclosing rule or query does not match.

        Args:
            expression: The value of each match. None and NaN are skipped.
            *conditions: The conditions that give the matches.
            by: The variable, or a tuple of them, by which to group the matches.

        Raises:
            RuleError: There is no condition, or one of them is not a condition.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 70))
        >>> engine.match(V.largest == agg.max(V.amount, Order.of(amount=V.amount)))
        Matches([Match(largest=70)])
        """
        return _aggregate("max", expression, conditions, by)

    def mean(self, expression: object, /, *conditions: ConditionLike, by: By = ()) -> Expr:
        """Make an expression for the average of a value over some matches.

        If there is no value, the enclosing rule or query does not match.

        Args:
            expression: The value of each match. None is skipped.
            *conditions: The conditions that give the matches.
            by: The variable, or a tuple of them, by which to group the matches.

        Raises:
            RuleError: There is no condition, or one of them is not a condition.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 70))
        >>> engine.match(V.average == agg.mean(V.amount, Order.of(amount=V.amount)))
        Matches([Match(average=60.0)])
        """
        return _aggregate("mean", expression, conditions, by)

    def collect(self, expression: object, /, *conditions: ConditionLike, by: By = ()) -> Expr:
        """Make an expression for the frozenset of the values over some matches, which may be empty.

        Args:
            expression: The value of each match. None is skipped.
            *conditions: The conditions that give the matches.
            by: The variable, or a tuple of them, by which to group the matches.

        Raises:
            RuleError: There is no condition, or one of them is not a condition.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 50))
        >>> engine.match(V.amounts == agg.collect(V.amount, Order.of(amount=V.amount)))
        Matches([Match(amounts=frozenset({50}))])
        """
        return _aggregate("collect", expression, conditions, by)

    def median(self, expression: object, /, *conditions: ConditionLike, by: By = ()) -> Expr:
        """Make an expression for the middle value over some matches, as `statistics.median` does.

        If there is no value, the enclosing rule or query does not match.

        Args:
            expression: The value of each match. None and NaN are skipped.
            *conditions: The conditions that give the matches.
            by: The variable, or a tuple of them, by which to group the matches.

        Raises:
            RuleError: There is no condition, or one of them is not a condition.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 70), Order(3, 70))
        >>> engine.match(V.typical == agg.median(V.amount, Order.of(amount=V.amount)))
        Matches([Match(typical=70)])
        """
        return _aggregate("median", expression, conditions, by)

    def top(self, k: int, expression: object, /, *conditions: ConditionLike, by: By = ()) -> Expr:
        """Make an expression for a tuple of the k largest values, largest first and with repeats.

        Args:
            k: The most values that the tuple has.
            expression: The value of each match. None and NaN are skipped.
            *conditions: The conditions that give the matches.
            by: The variable, or a tuple of them, by which to group the matches.

        Raises:
            RuleError: `k` is not a whole number of at least 0, there is no condition, or one of
                them is not a condition.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 70), Order(3, 70))
        >>> engine.match(V.largest == agg.top(2, V.amount, Order.of(amount=V.amount)))
        Matches([Match(largest=(70, 70))])
        """
        if isinstance(k, Condition | bool) or not hasattr(k, "__index__") or k < 0:
            raise RuleError(f"agg.top() takes the number of values first, not {show(k)}.")
        return _aggregate("top", expression, conditions, by, operator.index(k))

    def custom(
        self,
        expression: object,
        /,
        *conditions: ConditionLike,
        start: object,
        add: Callable[[Any, Any], object],
        remove: Callable[[Any, Any], object] | None = None,
        result: Callable[[Any], object] | None = None,
        by: By = (),
    ) -> Expr:
        """Make an aggregate of your own, which keeps a state for each group.

        Values come in no particular order, so the result should not depend on that. If one of the
        functions raises, the group has a `ConditionError` and no result until its values change.

        Args:
            expression: The value of each match. None is skipped.
            *conditions: The conditions that give the matches.
            start: The state of an empty group. Each group gets a deep copy.
            add: Takes a state and a value, and returns the state with that value.
            remove: Returns the state without the value. If it is not given, a group that loses a
                value is computed again.
            result: Turns a state into the result, which must be hashable. By default the state is
                the result.
            by: The variable, or a tuple of them, by which to group the matches.

        Raises:
            RuleError: A function is not callable, there is no condition, or one of them is not a
                condition.

        >>> class Order(Fact):
        ...     id: int
        ...     amount: int
        >>> engine = Engine()
        >>> engine.insert(Order(1, 50), Order(2, 70), Order(3, 70))
        >>> import math
        >>> divisor = agg.custom(V.amount, Order.of(amount=V.amount), start=0, add=math.gcd)
        >>> engine.match(V.divisor == divisor)
        Matches([Match(divisor=10)])
        """
        for name, function in (("add", add), ("remove", remove), ("result", result)):
            is_left_out = function is None and name != "add"
            if not is_left_out and (not callable(function) or isinstance(function, Condition)):
                raise RuleError(f"agg.custom() takes a function for {name}=, not {show(function)}.")
        return _aggregate("custom", expression, conditions, by, start, add, remove, result)

    def __repr__(self) -> str:
        return "agg"


# A new aggregate also needs an accumulator in rete/network/accumulators.py.
agg = Aggregates()
