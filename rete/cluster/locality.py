"""Works out on which shard the matches of some conditions are.

A shard sees only its own facts and the copied ones. It can find a match only if all the addressed
patterns share one address, so `locate` refuses any other conditions, and suggests a remedy.

Invariant: each match is found by exactly one shard. Usually that is the only shard with the facts.
Where others could match too, `Partition.confine` adds a guard, which is a test that only the right
shard passes. Conditions on copied facts alone are matched on shard 0.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from rete.cluster.placement import address_of, check_class, shard_asked_about
from rete.errors import FactError, RuleError
from rete.language.items import Analysis
from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import Term, describe, flattened, walk

_NEVER: Term = ("const", False)


class Locality(NamedTuple):
    """Where the matches of some conditions are.

    Attributes:
        is_addressed: Some pattern is on a class that has an address.
        address: The variable or constant that the addressed patterns share. It is None if there is
            only one such pattern, and a match is simply wherever its fact is.
        needs_guard: Other shards could match too. For example, a negated pattern holds on every
            shard that lacks the fact.
    """

    is_addressed: bool
    address: Term | None = None
    needs_guard: bool = False


class Partition(NamedTuple):
    """The addresses that belong to one shard. Call it with an address to ask about that one."""

    number: int
    shards: int

    def __call__(self, address: object) -> bool:
        return shard_asked_about(address, self.shards) == self.number

    def guard(self, address: Term) -> list[Term]:
        """The conditions, if any, that hold only when `address` belongs to this shard."""
        if address[0] == "const":
            return [] if self(address[1]) else [_NEVER]
        return [("call", ("const", self), address)]

    def confine(self, conditions: Sequence[Term], home: Locality) -> list[Term]:
        """The conditions, restricted to the matches that belong on this shard."""
        if not home.is_addressed:
            return [_NEVER, *conditions] if self.number else list(conditions)
        return [
            *(self.guard(home.address) if home.address and home.needs_guard else ()),
            *conditions,
        ]


def patterns_in(terms: Sequence[Term]) -> Iterator[Term]:
    """Every pattern in some terms, including those inside negations and aggregates."""
    return (part for term in terms for part in walk(term) if part[0] == "pattern")


def locate(analysis: Analysis, given: Collection[str] = ()) -> Locality:
    """Find where the matches are, or raise `RuleError` if one could span shards.

    `given` names the variables whose values a query supplies.
    """
    patterns = list(patterns_in([*analysis.conditions, *analysis.results]))
    for pattern in patterns:
        _check_pattern(pattern[1])
    addressed = [pattern for pattern in patterns if address_of(pattern[1])]
    if not addressed:
        return Locality(False)
    first, address = addressed[0], _address_in(addressed[0])
    leads = any(first is condition for condition in flattened(analysis.conditions))
    for other in addressed[1:]:
        if address is None or address[0] not in ("var", "const") or _address_in(other) != address:
            raise _apart(first, other)
    if address is not None and address[0] == "const":
        return Locality(True, address, True)
    if address is not None and address[0] == "var":
        if address[1] in analysis.scope.variables or address[1] in given:
            return Locality(True, address, not leads)
    if leads and len(addressed) == 1:
        return Locality(True)
    raise RuleError(
        f"{describe(first)} would have to look at every shard, as nothing outside it gives its "
        f"address. Bind {first[1].__name__}.{address_of(first[1])} in a pattern of the rule, "
        f"or forward the facts to every shard with a derivation:\n{_forwarding(first[1], None)}"
    )


def _address_in(pattern: Term) -> Term | None:
    address: Term | None = dict(pattern[2]).get(address_of(pattern[1]))
    return address


def _check_pattern(cls: type) -> None:
    """Refuse a pattern whose class, with its subclasses, does not have a single address field."""
    if is_any_fact(cls):
        raise RuleError("a cluster cannot match Fact itself. Name the classes, in either().")
    waiting = [cls]
    while waiting:
        try:
            check_class(waiting[-1], [cls])
        except FactError as error:
            raise RuleError(str(error), name=error.field) from None
        waiting += type.__subclasses__(waiting.pop())


def _apart(first: Term, second: Term) -> RuleError:
    # A fact that has the other's address in one of its fields can be forwarded there.
    """The error for two patterns with different addresses."""
    ways = [
        (moved[1], field)
        for moved, fixed in ((first, second), (second, first))
        for field, value in moved[2]
        if value == _address_in(fixed) and field != address_of(moved[1])
    ]
    cls, field = ways[0] if ways else (first[1], None)
    return RuleError(
        f"{describe(first)} and {describe(second)} may be on different shards: all addressed "
        f"patterns must share one address variable. Forward {cls.__name__} to "
        f"{'the other address' if field else 'every shard'} with a derivation, and match that:\n"
        f"{_forwarding(cls, field)}"
    )


def _forwarding(cls: type, address: str | None) -> str:
    """Source code for a derivation that sends a class's facts to `address`, or to all shards."""
    fields = schema_of(cls).columns
    name = (
        f"{cls.__name__}At{address.title().replace('_', '')}" if address else f"Any{cls.__name__}"
    )
    variables = ", ".join(f"V.{field}" for field in fields)
    lines = [
        f'class {name}(Fact, address="{address}"):' if address else f"class {name}(Fact):",
        *(f"    {field}: object" for field in fields),
        f"rules.derive({name}.of({variables}), when=[{cls.__name__}.of({variables})])",
    ]
    return "\n".join(f"    {line}" for line in lines)
