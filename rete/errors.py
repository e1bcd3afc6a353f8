"""The exceptions that users see, and the helpers that word their messages.

Every layer of `rete` imports this module, so it imports nothing from the package.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

_EXCERPT = 100  # The most characters of a source line that an error shows.


class Place(NamedTuple):
    """A position in a file. `line` counts from 1, and `start` is an index into its `text`.

    In a `sheet` of a workbook, `line` is the row, and `start` is the index of the column, or -1.
    """

    file: str
    line: int | None = None
    text: str | None = None
    start: int = 0
    width: int = 1
    sheet: str | None = None

    def __str__(self) -> str:
        if self.sheet is not None:
            return f"{self.file}, sheet {self.sheet!r}" + f", row {self.line}" * bool(self.line)
        return self.file if self.line is None else f"{self.file}:{self.line}"

    def point(self, message: str) -> str:
        """Return the message with this position, the source line, and carets under the mistake."""
        if self.sheet is not None and self.line and self.start >= 0:
            return f"{self}, cell {_column_letters(self.start)}{self.line}: {message}"
        if self.text is None:
            return f"{self}: {message}"
        cut = max(0, self.start - _EXCERPT * 2 // 3) if len(self.text) > _EXCERPT else 0
        kept = self.text[cut : cut + _EXCERPT].replace("\t", " ")
        shown = "".join(character if character.isprintable() else "?" for character in kept)
        carets = "^" * max(1, min(self.width, len(shown) - self.start + cut))
        margin = " " * (self.start - cut)
        return f"{self}:{self.start + 1}: {message}\n    {shown}\n    {margin}{carets}"


def _column_letters(index: int) -> str:
    return (_column_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


class ReteError(Exception):
    """The base class of the engine's errors. Catch it to handle any of them.

    Attributes:
        file: The Datalog program or data file that has the mistake, or None.
        line: The line of the mistake in that file, counted from 1, or None.

    >>> try:
    ...     Engine().add_program("reach(a, b) :-")
    ... except ReteError as error:
    ...     print(error.file, error.line)
    <program> 1
    """

    def __init__(self, message: str, *, place: Place | None = None) -> None:
        super().__init__(place.point(message) if place else message)
        self.file = place.file if place else None
        self.line = place.line if place else None


class FactError(ReteError):
    """A fact, a fact class or a change to a fact is not acceptable.

    Typical causes are a mutable class, an unhashable value, a `modify` of a fact that is not there,
    and a value that cannot be saved.

    Attributes:
        fact: The fact concerned, or None.
        field: The name of the field concerned, or None.

    >>> class Ticket(Fact):
    ...     id: int
    >>> try:
    ...     Engine().insert(Ticket([7, 8]))
    ... except FactError as error:
    ...     print(error.field)
    id
    """

    def __init__(self, message: str, *, fact: object = None, field: str | None = None) -> None:
        super().__init__(message)
        self.fact = fact
        self.field = field


class RuleError(ReteError):
    """A rule, derivation, query or option has a mistake, or a call was made where it cannot be.

    Attributes:
        rule: The name of the definition that has the mistake, or None.
        name: The variable, field or other name that is wrong, or None.
        cycle: The classes by which one would depend on itself through a negation or an aggregate.
            It is empty for other mistakes.
        column: The position in the `line` of a Datalog program, counted from 1, or None.

    >>> class Stock(Fact):
    ...     item: str
    ...     on_hand: int
    >>> Stock.of(onhand=0)
    Traceback (most recent call last):
    rete.errors.RuleError: Stock has no field 'onhand'. Did you mean 'on_hand'?
    """

    def __init__(
        self,
        message: str,
        *,
        rule: str | None = None,
        name: str | None = None,
        cycle: Sequence[type] = (),
        place: Place | None = None,
    ) -> None:
        super().__init__(message, place=place)
        self.column = place.start + 1 if place and place.line else None
        self.rule = rule
        self.name = name
        self.cycle = tuple(cycle)

    def __str__(self) -> str:
        return f"{self.rule}: {self.args[0]}" if self.rule and not self.file else str(self.args[0])


class ConditionError(ReteError):
    """A condition raised an exception, which is this error's `__cause__`.

    The facts concerned do not match. The error is reported once, and the next call works. To avoid
    it, put a test that rules out the bad values before the condition.

    Attributes:
        rule: The name of the rule that was affected, or None if it was a query or another read.
        condition: The condition, as text.
        bindings: The values of the variables, by name.
        others: Further errors that appeared at the same time.

    >>> class Order(Fact):
    ...     id: int
    ...     amount: int
    >>> engine = Engine()
    >>> engine.insert(Order(1, 0))
    >>> try:
    ...     engine.match(Order.of(amount=V.amount), 100 / V.amount > 1)
    ... except ConditionError as error:
    ...     print(error.bindings, type(error.__cause__).__name__)
    {'amount': 0} ZeroDivisionError
    """

    def __init__(
        self,
        message: str,
        *,
        rule: str | None = None,
        condition: str = "",
        bindings: Mapping[str, object] | None = None,
        place: Place | None = None,
    ) -> None:
        super().__init__(message, place=place)
        self.rule = rule
        self.condition = condition
        self.bindings = dict(bindings or {})
        self.others: tuple[ConditionError, ...] = ()


class InputError(ReteError):
    """Data or a snapshot cannot be read, or does not fit its fact class.

    Attributes:
        row: The number of the bad row, counted from 0, or None.
        column: The name of the field whose cell is bad, or None.
        sheet: The name of the workbook's sheet that has the cell, or None. `line` is its row there.

    >>> class Stock(Fact):
    ...     item: str
    ...     on_hand: int
    >>> try:
    ...     Engine().load(Stock, [("bolt", 12), ("nut", 90, "spare")])
    ... except InputError as error:
    ...     print(error.row)
    1
    """

    def __init__(
        self,
        message: str,
        *,
        row: int | None = None,
        column: str | None = None,
        place: Place | None = None,
    ) -> None:
        super().__init__(message, place=place)
        self.sheet = place.sheet if place else None
        self.row = row
        self.column = column


class LimitError(ReteError):
    """The engine stopped at `max_firings` or `max_memory`. You can go on using it.

    Attributes:
        rule: The name of the rule or derivation that is most to blame, or None.
        limit: The limit that was reached, in firings or in bytes.

    >>> class Ticket(Fact):
    ...     id: int
    >>> engine = Engine(max_firings=100)
    >>> @engine.rule(Ticket.of(V.id))
    ... def follow_up(id, engine):
    ...     engine.insert(Ticket(id + 1))
    >>> engine.insert(Ticket(1))
    >>> try:
    ...     engine.run()
    ... except LimitError as error:
    ...     print(error.rule, error.limit)
    follow_up 100
    """

    def __init__(
        self,
        message: str,
        *,
        rule: str | None = None,
        limit: int | None = None,
        place: Place | None = None,
    ) -> None:
        super().__init__(message, place=place)
        self.rule = rule
        self.limit = limit


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to a wrong one, or else lists them."""
    names = list(known)
    import difflib  # Only an error needs it, and every import lengthens the start.

    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"The choices are {', '.join(names)}." if names else "There are none."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show(value: object) -> str:
    """Return a value's repr for a message, cut short if it is long, even if `repr` raises."""
    try:
        text = repr(value)
    except Exception:
        return object.__repr__(value)
    return text if len(text) <= 200 else text[:197] + "..."


def show_bindings(bindings: Mapping[str, object]) -> str:
    """Names that begin with "?" are the engine's own."""
    return ", ".join(f"{name}={show(value)}" for name, value in bindings.items() if name[0] != "?")
