"""A strict engine refuses each answer that a fault could have changed, and no other."""

import math

import attrs
import pytest
from support import A, B, Edge, Pair, Path, all_work, found, record

from rete import ConditionError, Engine, Fact, V, agg, call, each, either, forall


class Clearance(Fact, key="user"):
    user: str
    level: object


class Member(Fact):
    user: str
    team: str


class Denied(Fact):
    user: str


class Allowed(Fact):
    user: str


DENIALS = {
    "comparison": [Clearance.of(V.user, V.level), V.level < 3],
    "function": [Clearance.of(V.user, V.level), lambda level: int(level) < 3],
    "bound fact": [Clearance.of().bind(V.c), V.user == V.c.user, V.c.level + 0 < 3],
    "binding": [Clearance.of(V.user, V.level), V.n == call(int, V.level), V.n < 3],
    "negation": [Clearance.of(V.user, V.level), ~(V.level >= 3)],
    "forall": [Member.of(V.user), ~forall(Clearance.of(V.user, V.level), V.level >= 3)],
    "either": [Clearance.of(V.user, V.level), either(V.level < 3, A.of(V.user))],
    "aggregate": [agg.sum(V.n + 0, Clearance.of(V.user, V.n), V.n >= 0, by=V.user) < 3],
    "each": [Clearance.of(V.user, V.level), each(V.n, call(lambda n: (n + 0,), V.level)), V.n < 3],
}


def policy(denial, **options):
    engine = Engine(**options)
    engine.derive(Denied.of(V.user), when=denial)
    engine.derive(Allowed.of(V.user), when=[Member.of(V.user), ~Denied.of(V.user)])
    engine.insert(*(Member(user, "staff") for user in ("ann", "bob", "eve")))
    engine.insert(Clearance("ann", 5), Clearance("bob", 1))
    return engine


@pytest.mark.parametrize("bad", ["high", None])
@pytest.mark.parametrize("denial", DENIALS.values(), ids=DENIALS)
def test_a_user_with_a_malformed_clearance_is_never_allowed_and_others_are_unaffected(denial, bad):
    engine = policy(denial, strict=True)
    allowed = engine.query(Allowed.of(V.user))
    engine.insert(Clearance("eve", bad))
    reads = [
        lambda: Allowed("eve") in engine,
        lambda: Denied("eve") in engine,
        lambda: allowed(user="eve"),
        lambda: engine.match(Allowed.of("eve")),
        lambda: engine.facts(Allowed),
        lambda: engine.count(Denied),
        lambda: engine.why(Allowed("eve")),
    ]
    for read in reads * 2:
        with pytest.raises(ConditionError, match="Denied") as caught:
            read()
        assert isinstance(caught.value.__cause__, TypeError | ValueError)
        assert Allowed("ann") in engine and Allowed("bob") not in engine
        assert allowed(user="ann") and engine.match(Allowed.of("ann"))
    assert repr(engine.why_not(Denied("eve")))
    engine.insert(Clearance("eve", 4))
    assert found(engine, Allowed.of(V.user)) == ["ann", "eve"]
    assert {type(fact) for fact in engine.facts(Fact)} == {Member, Clearance, Allowed, Denied}


def test_without_strict_such_a_rule_denies_nothing():
    engine = policy(DENIALS["comparison"])
    engine.insert(Clearance("eve", None))
    assert Allowed("eve") in engine


@pytest.mark.parametrize("bad", ["high", None, math.nan])
def test_a_rule_holds_back_only_the_match_in_doubt(bad):
    errors = []
    engine = policy(DENIALS["comparison"], strict=True, on_error=errors.append)
    log = record(engine, Member.of(V.user), ~Denied.of(V.user), name="admit")
    engine.insert(Clearance("eve", bad), Member("zoe", "staff"))
    assert (engine.run(), engine.run()) == (2, 0) and log == ["ann", "zoe"]
    assert [(error.rule, error.bindings["user"]) for error in errors] == [("admit", "eve")] * 2
    with pytest.raises(ConditionError):
        engine.match(Allowed.of("eve"))
    engine.insert(Clearance("eve", 4))
    assert engine.run() == 1 and log[-1] == "eve" and len(errors) == 2


def test_an_alert_is_not_cleared_by_a_fault():
    engine = policy(DENIALS["comparison"], strict=True)
    log = record(engine, Denied.of(V.user), name="lock")
    engine.rules["lock"].on_unmatch(lambda user: log.append(f"unlock {user}"))
    engine.run()
    engine.insert(Clearance("bob", "high"))
    with pytest.raises(ConditionError):
        engine.run()
    assert log == ["bob"]
    engine.insert(Clearance("bob", 9))
    engine.run()
    assert log == ["bob", "unlock bob"]


@pytest.mark.parametrize(
    "test",
    [either(V.level == None, V.level < 3), (V.level != None, V.level < 3)],  # noqa: E711
)
def test_a_rule_that_provides_for_none_is_in_no_doubt(test):
    engine = policy([Clearance.of(V.user, V.level), test], strict=True)
    engine.insert(Clearance("eve", None))
    assert (Allowed("eve") in engine) == isinstance(test, tuple)


def test_doubt_follows_a_recursion_only_as_far_as_it_reaches():
    engine = Engine(strict=True)
    engine.derive(Path.of(V.a, V.b), when=[Edge.of(V.a, V.b), Pair.of(V.b, V.n), 1 / V.n > 0])
    engine.transitive(Path)
    engine.insert(*(Edge(n, n + 1) for n in range(6)), *(Pair(n, int(n != 3)) for n in range(7)))
    assert Path(0, 2) in engine and Path(3, 6) in engine and Path(6, 0) not in engine
    with pytest.raises(ConditionError, match="ZeroDivisionError"):
        assert Path(0, 6) not in engine


def test_an_aggregate_a_constructor_or_a_ranking_that_raises():
    class Positive(Fact):
        user: str
        level: int = attrs.field(validator=attrs.validators.gt(0))

    engine = Engine(strict=True)
    engine.insert(Pair("ann", 1), Pair("eve", 0), Pair("eve", "two"))
    engine.derive(Positive.of(V.user, V.n), when=[Pair.of(V.user, V.n)])
    total = engine.query(A.of(V.user), agg.sum(V.n, Pair.of(V.user, V.n)) > 0)
    engine.insert(A("ann"), A("eve"))
    assert total(user="ann") and engine.match(Positive.of("ann"))
    for read in (lambda: total(user="eve"), lambda: engine.match(Positive.of("eve"))) * 2:
        with pytest.raises(ConditionError):
            read()
    engine.least(Pair, "y")
    for _ in range(2):
        with pytest.raises(ConditionError, match="least"):
            engine.facts(Pair)


def test_datalog_text_and_requests():
    engine = Engine(strict=True)
    engine.add_program("B(x) :- Pair(x, n), 6 / n > 1.  A(x) :- Pair(x, _), !B(x).")
    for _ in range(2):
        with engine.assuming(Pair(1, 0), Pair(2, 6)):
            assert A(2) in engine
            with pytest.raises(ConditionError):
                assert A(1) in engine
    assert engine.facts(A) == engine.facts(B) == []


def test_a_check_costs_the_same_however_many_users_there_are():
    def work(users):
        engine = policy(DENIALS["comparison"], strict=True)
        engine.load(Member, [(f"u{n}", "staff") for n in range(users)])
        engine.load(Clearance, [(f"u{n}", n % 7 or "high") for n in range(users)])

        def checks():
            for number in range(30):
                with engine.assuming(Member("new", "staff"), Clearance("new", number)):
                    assert (Allowed("new") in engine) == (number >= 3)

        checks()
        return all_work(engine, checks)

    assert work(8000) <= 1.5 * work(1000)
