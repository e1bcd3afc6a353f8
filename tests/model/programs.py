"""Random conditions, as plain data that both the engine and the naive evaluator can be given.

A term is ("var", name), ("const", value), ("cycled", term), ("abs", term), ("in", term, values),
("among", term, terms), ("subscript", terms, place) or (operator, left, right). A condition is one
of these, where `inside` is a list of conditions:

    ("pattern", cls, {field: term}, use, name)
    ("test", term)
    ("let", term, name)
    ("python", name)                               a lambda that calls `is_odd`
    ("group" | "absent" | "exists", inside)
    ("forall", domain, inside)
    ("either", [inside, ...])
    ("aggregate", function, term, inside, name)    without a name, the test `result > 1`
    ("by", key, aggregate)                         that aggregate, with `by=` a variable inside it
    ("each", terms, name, index)                   over a tuple of the terms

A pattern's `use` is None, or says why its fact is bound to `name`: only to be reported ("name"), to
test `fact.x != 0` ("attribute"), or to be passed to `ends_in_one` ("whole").
"""

import itertools
import math
import operator

import attrs

import rete
from rete import Fact, V


class A(Fact):
    x: object
    y: object


class SubA(A):
    z: object


class B(Fact):
    x: object
    y: object


class C(Fact):
    x: object


class D(Fact):
    x: object
    y: object


class E(Fact):
    x: object
    y: object


class Keyed(Fact, key="x"):
    x: object
    y: object


# Repeats in these lists are weights. There are few values, so that facts often join.
CLASSES = [A, A, B, B, B, C, D, D, E, E, Keyed, SubA]
PAIRS = [A, B, D, D, E, E]
# Most values are small, so that facts join. The large ones lie where the encoding changes.
VALUES = [*range(4)] * 6 + [4, None, 1.0, True, 2.5] * 2 + [-0.0, 2**30, 2**53 + 1, 2.0**53, 2**63]
VALUES += [math.nan, math.inf, -math.inf]


def same(one, other):
    """Equality as the engine has it. The model's only NaN is `math.nan`, which is itself."""
    return one is other or one == other


def _have_the_same_fields(one, other):
    return type(one) is type(other) and vars(one) == vars(other)


for each in CLASSES:
    each.__eq__ = _have_the_same_fields
OPERATORS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": operator.floordiv,
    "%": operator.mod,
}
AGGREGATES = ["count", "sum", "min", "max", "mean", "collect", "median", "top", "odd", "any_odd"]
AGGREGATES += ["one_plus_sum"]
STEPS = [1, 1, 2, 0.5, -1]
COMPARISONS = ["==", "!=", "<", "<=", ">", ">="]


def fields(cls):
    return ["x", "y"] if cls is Fact else [field.name for field in attrs.fields(cls)]


def random_fact(random):
    cls = random.choice(CLASSES)
    return cls(*(random.choice(VALUES) for _ in fields(cls)))


def is_odd(value):
    return value is not None and value % 2 == 1


def ends_in_one(fact):
    return attrs.astuple(fact)[-1] == 1


def cycled(value):
    """A Python function for conditions to call. Its few results keep recursion finite."""
    return None if value is None or not math.isfinite(value) else (value + 1) % 4


class Writer:
    """Writes conditions in which every variable is bound before it is used."""

    def __init__(self, random, in_derivation=False):
        self.random = random
        self.in_derivation = in_derivation
        self.names = (f"v{number}" for number in itertools.count())

    def conditions(self, bound, depth=0, may_raise=True):
        """Write a list of conditions, and add the variables that they bind to `bound`."""
        random = self.random
        written = [self.pattern(bound)] if random.random() < 0.9 else []
        for _ in range(random.choice([0, 1, 1, 2, 2, 3] if depth == 0 else [0, 0, 1, 1, 2])):
            written.append(self.condition(bound, depth, written))
        # Inside a negation, a fault that a later condition would rule out may go either way.
        if may_raise and depth < 2 and bound and random.random() < 0.15:
            written.append(
                ("test", (">", ("//", ("const", 3), self.variable(bound)), ("const", 1)))
            )
            if depth == 0 and random.random() < 0.5:
                written.append(self.condition(bound, depth, written))
        return written or [self.pattern(bound)]

    def condition(self, bound, depth, before):
        random = self.random
        kinds = ["pattern"] * (5 if sum(c[0] in ("pattern", "group") for c in before) < 3 else 0)
        kinds += ["test", "test", "test", "let", "python", "one_of", "each"] if bound else []
        if depth < 2:
            kinds += ["not", "not", "absent", "exists", "forall", "either", "aggregate"]
            kinds += ["ranged", "ranged", "ranged", "any_test"] if bound else []
        if depth == 0 and len(before) < 2:
            kinds.append("group")
        kind = random.choice(kinds or ["pattern"])
        if kind == "pattern":
            return self.pattern(bound)
        if kind == "test":
            return self.test(bound, bound)
        if kind == "any_test":
            return ("either", [[self.test(bound, bound)] for _ in range(2)])
        if kind == "ranged":
            return self.ranged(bound, depth)
        if kind == "let":
            return ("let", self.expression(bound, constants=False), self.fresh(bound))
        if kind == "each":
            among = bound[-2:] if random.random() < 0.5 else bound
            members = [self.expression(among, constants=False) for _ in range(2)]
            name = random.choice(bound) if random.random() < 0.5 else self.fresh(bound)
            return ("each", members, name, self.fresh(bound))
        if kind == "python":
            return ("python", self.variable(bound)[1])
        if kind == "one_of" and random.random() < 0.4:
            members = (self.variable(bound), self.expression(bound))
            return ("test", ("among", self.variable(bound), members))
        if kind == "one_of":
            return ("test", ("in", self.variable(bound), tuple(random.sample(VALUES, 4))))
        if kind == "not":
            return ("absent", [self.pattern(list(bound))])
        if kind == "group":
            return ("group", [self.pattern(bound), self.pattern(bound)])
        if kind == "either":
            return self.either(bound, depth)
        inside = list(bound)
        scope = self.conditions(inside, depth + 1, may_raise=kind != "forall")
        if kind == "forall":
            return ("forall", scope, self.conditions(inside, depth + 2))
        if kind == "aggregate":
            return self.aggregate(bound, inside, scope)
        return (kind, scope)

    def aggregate(self, bound, inside, scope):
        random, name = self.random, None
        function = random.choice(AGGREGATES)
        term, own = self.expression(inside), [each for each in inside if each not in bound]
        is_number = function not in ("collect", "top")
        if not is_number or random.random() > 0.3:
            is_endless = self.in_derivation and function not in ("min", "max")
            name = self.fresh(bound if is_number and not is_endless else [])
        written = ("aggregate", function, term, scope, name)
        if own and random.random() < 0.3:
            bound.append(random.choice(own))
            return ("by", bound[-1], written)
        return written

    def test(self, own, bound):
        """A comparison of one of the `own` variables. It is often linear, so that it is solved."""
        random, symbol = self.random, self.random.choice(COMPARISONS + COMPARISONS[2:])
        left, right, step = (
            self.variable(own),
            self.variable(bound),
            ("const", random.choice(STEPS)),
        )
        forms = [(left, self.expression(bound))] * 3 + [(left, right)] * 2
        forms += [
            (left, ("+", right, step)),
            (("-", left, right), step),
            (("-", right, left), step),
        ]
        forms += [(("abs", ("-", left, right)), step), (("*", left, ("const", -2)), right)]
        return ("test", (symbol, *random.choice(forms)))

    def ranged(self, bound, depth):
        """A nested scope that is tied to the outer variables by inequalities."""
        random, inside = self.random, list(bound)
        name = next(self.names)
        scope = [self.pattern(inside, name)]
        if random.random() < 0.15:
            scope.append(self.pattern(inside))
        own = [each for each in inside if each not in bound]
        outer = [random.choice(bound)] if random.random() < 0.7 else bound
        tests = [self.test([name] if random.random() < 0.8 else own, outer) for _ in range(2)]
        scope += tests[: random.choice([1, 1, 2])]
        if depth == 0 and random.random() < 0.2:
            scope.append(("test", (">", ("//", ("const", 3), self.variable(own)), ("const", 0))))
        kind = random.choice(["absent", "exists", "forall", "count", "count", "sum", "min", "max"])
        if kind == "forall":
            return (
                kind,
                scope[:1],
                [self.test([name], outer) for _ in range(random.choice([1, 2]))],
            )
        if kind in ("absent", "exists"):
            return (kind, scope)
        is_endless = self.in_derivation and kind in ("count", "sum")
        result = None if is_endless or random.random() < 0.4 else self.fresh(bound)
        return ("aggregate", kind, self.expression(own), scope, result)

    def either(self, bound, depth):
        shared = next(self.names) if self.random.random() < 0.6 else None
        alternatives = []
        for _ in range(self.random.choice([2, 2, 3])):
            inside = list(bound)
            first = [self.pattern(inside, shared)] if self.random.random() < 0.7 else []
            if shared and not first:
                first = [("let", self.expression(bound), shared)]
            if not first or self.random.random() < 0.3:
                first.append(self.condition(inside, depth + 1, first))
            alternatives.append(first)
        if shared:
            bound.append(shared)
        return ("either", alternatives)

    def pattern(self, bound, must_bind=None):
        random = self.random
        cls = Fact if not self.in_derivation and random.random() < 0.04 else random.choice(CLASSES)
        known, terms = list(bound), {}
        for field in fields(cls):
            chance = random.random()
            if must_bind and not terms:
                terms[field] = ("var", must_bind)
                bound.append(must_bind)
            elif chance < 0.35 and bound:
                terms[field] = self.variable(bound)
            elif chance < 0.75:
                terms[field] = ("var", self.fresh(bound))
            elif chance < 0.85:
                terms[field] = ("const", random.choice(VALUES))
            elif chance < 0.9 and known:
                terms[field] = self.expression(known)
        use = random.choice([None] * 12 + ["name", "name", "attribute", "whole"])
        return ("pattern", cls, terms, None if cls is Fact else use, use and next(self.names))

    def fresh(self, bound):
        bound.append(next(self.names))
        return bound[-1]

    def variable(self, bound):
        return ("var", self.random.choice(bound))

    def expression(self, bound, constants=True):
        chance = self.random.random()
        if not bound or (constants and chance < 0.3):
            return ("const", self.random.choice(VALUES))
        if chance < 0.65:
            return self.variable(bound)
        if chance < 0.75:
            return ("cycled", self.variable(bound))
        if chance < 0.79:
            members = (self.variable(bound), self.variable(bound))
            return ("subscript", members, self.random.choice([0, 1, -1]))
        step = (self.random.choice("+-"), self.variable(bound), ("const", 1))
        return ("%", step, ("const", 4))


def pair(cls, first, second):
    return ("pattern", cls, {"x": ("var", first), "y": ("var", second)}, None, None)


def spreading(cls, edges, verb):
    """Clauses that carry the best `y` along edges: as it is, or one worse for each edge."""
    worse = ("+" if verb == "least" else "-", ("var", "c"), ("const", 1))
    return [
        (
            ("pattern", cls, {"x": ("var", "b"), "y": cost}, None, None),
            [pair(cls, "a", "c"), pair(edges, "a", "b")],
        )
        for cost in (("var", "c"), worse)
    ]


def random_derivations(random):
    """A list of (head, conditions). Often the shapes that a closure module takes over."""
    head, other, third = (random.choice(PAIRS) for _ in range(3))
    transitive = (pair(head, "a", "c"), [pair(head, "a", "b"), pair(head, "b", "c")])
    shapes = [
        [transitive],
        [transitive, (pair(head, "b", "a"), [pair(head, "a", "b")])],
        [(pair(head, "a", "b"), [pair(other, "a", "b")])],
        [(pair(head, "a", "c"), [pair(other, "a", "b"), pair(head, "b", "c")])],
        [(pair(head, "a", "c"), [pair(head, "a", "b"), pair(other, "c", "b")])],
        [(pair(head, "a", "b"), [pair(other, "k", "a"), pair(third, "k", "b")])],
        [
            (
                pair(head, "a", "c"),
                [pair(head, "b", "c"), pair(other, "a", "b"), ("absent", [pair(third, "b", "c")])],
            )
        ],
        [
            (
                pair(head, "a", "c"),
                [pair(head, "a", "b"), pair(other, "b", "c"), ("absent", [pair(third, "c", "b")])],
            )
        ],
        [
            (
                pair(head, "a", "b"),
                [pair(other, "p", "a"), pair(head, "p", "q"), pair(third, "q", "b")],
            )
        ],
    ]
    if random.random() < 0.5:
        chosen = random.choice(shapes)
        if chosen is shapes[5] and random.random() < 0.5:
            chosen[0][1].append(("test", ("!=", ("var", "a"), ("var", "b"))))
        return chosen
    writer, bound = Writer(random, in_derivation=True), []
    conditions = writer.conditions(bound)
    cls = random.choice([*PAIRS, C, SubA])
    terms = {field: writer.expression(bound) for field in fields(cls)}
    return [(("pattern", cls, terms, None, None), conditions)]


def to_engine(conditions):
    """Translate conditions from plain data into the engine's own objects."""
    return [made for condition in conditions for made in _conditions(condition)]


def _conditions(condition):
    match condition:
        case ("pattern", cls, terms, use, name):
            pattern = cls.of(**{field: _value(term) for field, term in terms.items()})
            yield pattern.bind(V[name]) if use else pattern
            if use == "attribute":
                yield V[name].x != 0
            if use == "whole":
                yield rete.call(ends_in_one, V[name])
        case ("test", term):
            yield _value(term)
        case ("let", term, name):
            yield V[name] == _value(term)
        case ("python", name):
            yield eval(f"lambda {name}: is_odd({name})")
        case ("group", inside):
            yield tuple(to_engine(inside))
        case ("absent" | "exists" as kind, inside):
            yield getattr(rete, kind)(*to_engine(inside))
        case ("forall", domain, inside):
            yield rete.forall(tuple(to_engine(domain)), *to_engine(inside))
        case ("either", alternatives):
            yield rete.either(*(tuple(to_engine(each)) for each in alternatives))
        case ("each", members, name, index):
            yield rete.each(V[name], tuple(map(_value, members)), index=V[index])
        case ("aggregate", *_):
            yield _aggregate(*condition[1:])
        case ("by", key, aggregate):
            yield _aggregate(*aggregate[1:], by=V[key])


def _count_in(count, value):
    return count + is_odd(value)


def _count_out(count, value):
    return count - is_odd(value)


def _either_odd(found, value):
    return max(found, int(is_odd(value)))


_CUSTOM = {
    "odd": {"start": 0, "add": _count_in, "remove": _count_out},
    "any_odd": {"start": 0, "add": _either_odd},
}


def _aggregate(function, term, inside, name, **options):
    arguments = {"count": [], "top": [2, _value(term)]}.get(function, [_value(term)])
    if function == "one_plus_sum":
        function, options["start"] = "sum", 1
    make = rete.agg.custom if function in _CUSTOM else getattr(rete.agg, function)
    result = make(*arguments, *to_engine(inside), **options, **_CUSTOM.get(function, {}))
    return V[name] == result if name else result > 1


def _value(term):
    match term:
        case ("var", name):
            return V[name]
        case ("const", value):
            return value
        case ("cycled", inside):
            return rete.call(cycled, _value(inside))
        case ("in", inside, values):
            return rete.one_of(_value(inside), values)
        case ("among", inside, members):
            return rete.one_of(_value(inside), [_value(member) for member in members])
        case ("subscript", members, place):
            return rete.call(tuple, tuple(map(_value, members)))[place]
        case ("abs", inside):
            return abs(_value(inside))
        case (symbol, left, right):
            return OPERATORS[symbol](_value(left), _value(right))
