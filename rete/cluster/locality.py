"""Where the matches of some conditions are, if all the facts of each are on one shard."""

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
    """`address` is a variable or a constant, or None if a match is wherever its one fact is."""

    is_addressed: bool
    address: Term | None = None
    needs_guard: bool = False  # or other shards could match too, as they lack the facts that block


class Partition(NamedTuple):
    """One shard among so many. Called with an address, it tells whether that is its own."""

    number: int
    shards: int

    def __call__(self, address: object) -> bool:
        return shard_asked_about(address, self.shards) == self.number

    def guard(self, address: Term) -> list[Term]:
        if address[0] == "const":
            return [] if self(address[1]) else [_NEVER]
        return [("call", ("const", self), address)]

    def confine(self, conditions: Sequence[Term], home: Locality) -> list[Term]:
        """The conditions, with only those matches that belong here."""
        if not home.is_addressed:
            return [_NEVER, *conditions] if self.number else list(conditions)
        return [
            *(self.guard(home.address) if home.address and home.needs_guard else ()),
            *conditions,
        ]


def patterns_in(terms: Sequence[Term]) -> Iterator[Term]:
    return (part for term in terms for part in walk(term) if part[0] == "pattern")


def locate(analysis: Analysis, given: Collection[str] = ()) -> Locality:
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
    # Whichever has the other's address among its fields can be sent there.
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
