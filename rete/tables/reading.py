"""`decision_table`: reads a source, checks all of it, and makes it a derivation."""

from __future__ import annotations

from typing import Literal

from rete.errors import FactError, RuleError, show
from rete.language.schema import is_any_fact, schema_of
from rete.ruleset import RuleSet


def decision_table(
    source: object,
    /,
    *,
    when: type,
    then: type,
    hit: Literal["first", "all", "unique"] = "first",
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    quoting: bool | None = None,
    sheet: str | None = None,
) -> RuleSet:
    """Read a table whose rows are rules: each derives a `then` from each `when` that it fits.

    A column that is named after a field of `when` is a test, and one that is named after a field of
    `then` is a result. Put "when " or "then " before a name that both have. A field of `then` that
    has no column is copied from `when`. A test is an empty cell or `-`, a value, a list such as
    `gold, vip`, a comparison such as `>= 100`, an interval such as `[50..100)`, or `not(...)`.

    Args:
        source: Anything that `Engine.load` reads, with a header. The options `encoding`,
            `delimiter`, `decimal`, `dayfirst`, `quoting` and `sheet` are as they are there.
        when: The class of the facts to judge.
        then: The class of the facts to derive.
        hit: Which of the rows that fit apply: the "first", or "all". With "unique", a table in
            which two rows could fit one fact is refused.

    Returns:
        A rule set, for `Engine` or `add_rules`.

    Raises:
        InputError: The source cannot be read, a header or a cell is bad, or rows overlap.
        RuleError: `hit` is invalid.
        FactError: `when` or `then` is not a fact class.

    >>> class Order(Fact):
    ...     id: int
    ...     amount: int
    >>> class Discount(Fact):
    ...     id: int
    ...     percent: int
    >>> rows = [("amount", "percent"), (">= 100", 10), ("[50..100)", 5)]
    >>> engine = Engine(decision_table(rows, when=Order, then=Discount))
    >>> engine.insert(Order(1, 70))
    >>> engine.facts(Discount)
    [Discount(id=1, percent=5)]
    """
    # The readers are imported only now, which keeps `import rete` quick.
    from rete.data.loading import Options
    from rete.tables.compiler import compile_table

    if hit not in ("first", "all", "unique"):
        raise RuleError(f'hit must be "first", "all" or "unique", not {show(hit)}.')
    if any(is_any_fact(schema_of(cls).cls) for cls in (when, then)):
        raise FactError("Fact is only a base class. Name one of its subclasses.")
    options = Options(encoding, delimiter, None, decimal, dayfirst, quoting, 1, sheet)
    rules = RuleSet()
    rules._derive([compile_table(source, when, then, hit, options)], None)
    return rules
