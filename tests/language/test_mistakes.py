"""Mistakes in rules, callbacks and options get a helpful error or warning."""

import pytest
from support import A, B, Order, Pair, record

from rete import Engine, Fact, RuleError, V, absent, agg, call, either, exists, one_of

RULES = {
    "Did you mean 'amount'": lambda: [Order.of(amont=1)],
    "Order has no field 'staus'": lambda: [Order.of().bind(V.o), V.o.staus == 1],
    "2 fields by position": lambda: [A.of(1, 2)],
    "twice": lambda: [A.of(1, x=2)],
    "payload": lambda: [Order.of(notes=V.notes)],
    "is payload": lambda: [Order.of().bind(V.o), V.o.notes == 1],
    "list the test as a condition": lambda: [A.of(lambda x: x > 0)],
    "unhashable": lambda: [A.of([1, 2])],
    "nothing binds the variable 'limt'.*Did you mean 'limit'": lambda: [A.of(V.limit), V.limt > 1],
    "nothing binds the variable 'y'": lambda: [A.of(V.x), lambda y: y],
    "stays inside": lambda: [exists(A.of(V.x)), V.x > 1],
    "every alternative": lambda: [either(A.of(V.x), B.of(V.y)), V.x > 1],
    "nothing binds": lambda: [V.x == V.y + 1, V.y == V.x - 1],
    "whole field": lambda: [A.of(V._ + 1)],
    "named engine": lambda: [A.of(V.engine)],
    "V.x == None": lambda: [A.of(V.x), V.x is None],
    r"Write A\.of": lambda: [A],
    "group them in a tuple": lambda: [[A.of()]],
    "at least one condition": lambda: [absent()],
    "not a value": lambda: [A.of(B.of())],
    r"bind\(\) takes a variable": lambda: [A.of().bind("a")],
    "takes a function": lambda: [call(5)],
    "collection of values": lambda: [A.of(V.x), one_of(V.x, "abc")],
    "needs at least one": lambda: [agg.count() > 0],
}


@pytest.mark.parametrize("message", RULES)
def test_a_mistake_in_a_rule_is_refused_and_replaces_nothing(engine, message):
    fired = record(engine, A.of(V.x), name="rule")
    before = engine.stats()
    with pytest.raises(RuleError, match=message):
        record(engine, *RULES[message](), name="rule")
    assert engine.stats() == before
    engine.insert(A(1))
    assert (engine.run(), fired) == (1, [1])


@pytest.mark.parametrize(
    ("mistake", "spelling"),
    [
        (lambda: V.x > 1 and V.y > 1, "commas"),
        (lambda: V.x > 1 or V.y > 1, "either"),
        (lambda: not A.of(), "~"),
        (lambda: 0 < V.x < 9, "0 < V.x, V.x < 9"),
        (lambda: V.x in [1, 2], "one_of"),
        (lambda: V.x in {1, 2}, "one_of"),
        (lambda: 1 in V.x, "one_of"),
        (lambda: {1: 2}[V.x], "call"),
        (lambda: f"{V.x:>5}", "call"),
        (lambda: str(V.x), "call"),
        (lambda: "%d" % V.x, "call"),  # noqa: UP031
        (lambda: V.x**2, "call"),
        (lambda: list(V.x), "each"),
        (lambda: V.x.lower(), r"call\(V.x.lower"),
        (lambda: (V.x > 1) & (V.y > 1), "commas"),
        (lambda: A.of() | B.of(), "either"),
    ],
)
def test_using_an_expression_as_a_value_gives_the_right_spelling(mistake, spelling):
    with pytest.raises(RuleError, match=spelling):
        mistake()


def test_an_unknown_callback_parameter_gets_the_nearest_name(engine):
    with pytest.raises(RuleError, match=r"report.*'itme'.*Did you mean 'item'") as raised:

        @engine.rule(A.of(V.item))
        def report(itme):
            pass

    assert (raised.value.rule, raised.value.name, engine.stats().nodes) == ("report", "itme", 0)


def test_a_callback_that_run_would_not_execute_is_refused(engine):
    async def coroutine():
        yield

    def generator():
        yield

    for callback in (coroutine, generator):
        with pytest.raises(RuleError, match="without yield"):
            engine.rule(A.of())(callback)


def test_a_variable_used_once_inside_a_negation_warns(engine):
    with pytest.warns(UserWarning, match="V.itme is used only once") as caught:
        engine.rule(A.of(V.item), ~B.of(V.itme))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("head", "when", "message"),
    [
        (Pair.of(V.x), [A.of(V.x)], r"no value for Pair\.y"),
        (B.of(V.y), [A.of(V.x)], "nothing binds the variable 'y'"),
        (B(1), [A.of()], "must be a pattern"),
        (B.of(1).bind(V.b), [A.of()], "cannot bind"),
        (Fact.of(x=1), [A.of()], "Fact itself"),
        (B.of(V.x), [Fact.of(x=V.x)], "Fact itself"),
    ],
)
def test_a_mistake_in_a_derivation(engine, head, when, message):
    with pytest.raises(RuleError, match=message):
        engine.derive(head, when=when)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: Engine(order="latest"),
        lambda: Engine(max_firings=-1),
        lambda: Engine(on_error="ignore"),
        lambda: Engine([]),
        lambda: Engine().run(1.5),
        lambda: Engine().rule(salience="high"),
        lambda: Engine().rule(name=5),
    ],
)
def test_a_bad_option_is_refused(mistake):
    with pytest.raises(RuleError):
        mistake()
