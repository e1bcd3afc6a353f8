"""No use of the public interface crashes the interpreter, or leaves a wrong answer behind."""

import contextlib
import copy
import gc
import pickle
import random
import sys
import threading
import weakref

import pytest
from support import A, B, C, Edge, Order, Pair, Path, Same, found, lower_thresholds, record

from rete import Engine, ReteError, RuleError, RuleSet, V, agg, either
from yieldindex import Database


class Hostile:
    """Behaves as its number does, but first calls `mischief`."""

    mischief = staticmethod(lambda: None)

    def __init__(self, number):
        self.number = number

    def __hash__(self):
        Hostile.mischief()
        return self.number % 3 + 2**40

    def __eq__(self, other):
        Hostile.mischief()
        return isinstance(other, Hostile) and self.number == other.number

    def __lt__(self, other):
        Hostile.mischief()
        return self.number < other.number

    def __repr__(self):
        return f"Hostile({self.number})"


@contextlib.contextmanager
def mischief(chance, acts):
    def act():
        if chance.random() < 0.02:
            chance.choice(acts)()

    former, Hostile.mischief = Hostile.mischief, staticmethod(act)
    try:
        yield
    finally:
        Hostile.mischief = staticmethod(former)


def fail():
    raise ValueError("mischief")


QUERIES = [
    (Path.of(V.x, V.y), ~A.of(V.y)),
    (Edge.of(V.x), Pair.of(V.y), V.x < V.y),
    (A.of(V.x), V.least == agg.min(V.y, Edge.of(V.x, V.y))),
    (either(A.of(V.x), Same.of(V.x, V.x)), V.all == agg.collect(V.y, Pair.of(V.x, V.y))),
]


def hostile_engine():
    engine = Engine(on_error=lambda error: None)
    engine.register_codec(Hostile, lambda value: value.number, Hostile)
    engine.derive(Path.of(V.x, V.y), when=[Edge.of(V.x, V.y)])
    engine.derive(Same.of(V.x, V.y), when=[Pair.of(V.x, V.y)])
    engine.transitive(Path)
    engine.equivalence(Same)
    for number, conditions in enumerate(QUERIES):
        rule = engine.rule(*conditions, name=f"rule {number}")(lambda: None)
    rule.on_unmatch(lambda: None)
    return engine


@pytest.mark.parametrize("seed", range(20))
def test_values_that_raise_or_call_back(seed, tmp_path):
    chance, engine = random.Random(seed), hostile_engine()

    def fact():
        values = [Hostile(chance.randrange(8)) for _ in range(2)]
        return chance.choice([A(values[0]), Edge(*values), Edge(*values), Pair(*values)])

    acts = [
        lambda: engine.insert(fact(), fact(), ttl=chance.choice([None, 1000])),
        lambda: engine.retract(fact()),
        lambda: engine.load(B, [(str(chance.random()),) for _ in range(100)]),
        lambda: engine.modify(chance.choice(engine.facts(Pair) or [Pair(0, 0)]), y=Hostile(1)),
        lambda: engine.run(),
        lambda: list(engine.match(*chance.choice(QUERIES))),
        lambda: engine.why(Path(Hostile(1), Hostile(2))),
        lambda: engine.why_not("rule 0"),
        lambda: engine.classes(Same),
        lambda: engine.rule(A.of(Hostile(1)), Edge.of(V.x), name="extra")(lambda: None),
        lambda: engine.remove("extra"),
        lambda: engine.save(tmp_path / "state", classes=[A, B]),
        lambda: engine.restore(tmp_path / "state"),
    ]
    with mischief(chance, [fail] * 4 + acts):
        for _ in range(150):
            with contextlib.suppress(ReteError, ValueError):
                chance.choice(acts)()
    # A test that has raised may have left stale matches, so both start from the facts.
    engine.save(tmp_path / "state", classes=[A, B])
    fresh = hostile_engine()
    for each in (engine, fresh):
        each.restore(tmp_path / "state", classes=[B])
    for conditions in QUERIES:
        assert set(engine.match(*conditions)) == set(fresh.match(*conditions))


@pytest.mark.parametrize("seed", range(10))
def test_the_same_in_yieldindex(seed):
    chance, database = random.Random(seed), Database()
    left, right = database.relation(2), database.relation(2)
    view = database.join(left, right, [(1, 0)])

    def rows():
        return [(Hostile(chance.randrange(40)), Hostile(chance.randrange(40))) for _ in range(5)]

    verbs = [left.insert, right.insert, left.delete, right.delete]
    acts = [lambda: chance.choice(verbs)(*rows()), lambda: list(view), lambda: rows()[0] in left]
    with mischief(chance, [fail, fail, *acts]):
        for _ in range(300):
            with contextlib.suppress(RuntimeError, ValueError):
                chance.choice(acts)()
    assert set(view) == {(*a, *b) for a in left for b in right if a[1] == b[0]}


def in_threads(work):
    errors = []

    def guarded(number):
        try:
            work(number)
        except BaseException as error:
            errors.append(error)

    threads = [threading.Thread(target=guarded, args=(number,)) for number in range(8)]
    former = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        sys.setswitchinterval(former)
    for error in errors:
        raise error


def test_eight_threads_use_every_verb_of_one_engine(tmp_path):
    engine = Engine(threads=2)
    lower_thresholds(engine, 8)
    engine.transitive(Edge)
    log = record(engine, Order.of(V.id, status="done"))

    def work(own):
        for turn in range(25):
            order, start = Order((own, turn)), f"{own}:{turn}"
            engine.load(Edge, [(start, n) for n in range(20)] + [(n, n + 1) for n in range(20)])
            rule = engine.rule(Edge.of(start, V.y), name=f"rule {own}")(lambda: None)
            with engine.transaction():
                engine.insert(order, ttl=1000)
                engine.modify(order, status="done")
            engine.run()
            matches = engine.match(Edge.of(start, V.y))
            engine.remove(rule)
            engine.retract(*(Edge(start, n) for n in range(20)))
            assert {match.y for match in matches} == set(range(21))
            assert engine.why(Edge(0, 2)) and engine.stats().nodes
        engine.save(tmp_path / "state")

    in_threads(work)
    assert sorted(log) == [(own, turn) for own in range(8) for turn in range(25)]
    engine.restore(tmp_path / "state")
    assert (engine.run(), engine.count(Order)) == (0, 200)


def test_eight_threads_have_an_engine_each_on_one_rule_set():
    rules = RuleSet()
    rules.transitive(Edge)
    rules.rule(Edge.of(0, V.y), V.n == agg.count(Edge.of(V.y)))(
        lambda n, engine: engine.insert(A(n))
    )

    def work(own):
        for size in range(own + 2, 200, 16):
            engine = Engine(rules, threads=2)
            engine.load(Edge, [(n, n + 1) for n in range(size)])
            assert engine.run() == engine.count(A) == size

    in_threads(work)


def test_eight_threads_share_a_database():
    database = Database()
    left, right = database.relation(2), database.relation(2)
    view = database.join(left, right, [(1, 0)])
    right.insert(*((n, str(n)) for n in range(10)))

    def work(own):
        for turn in range(3):
            left.insert(*((f"{own} {turn} {n}", n % 10) for n in range(5000)))
            assert len(view) >= 5000

    in_threads(work)
    assert len(view) == 120_000


def test_things_can_be_used_after_they_have_been_removed():
    engine = Engine()
    derivation = engine.derive(B.of(V.x), when=[A.of(V.x)])
    rule = engine.rule(B.of(V.x))(lambda x: x)
    query = engine.query(B.of(V.x).bind(V.fact))
    engine.insert(*(A(str(n)) for n in range(2000)))
    matches = query()
    halfway = iter(matches)
    next(halfway)
    for definition in (rule, derivation):
        engine.remove(definition)
        for verb in (engine.remove, engine.plan, engine.why_not):
            with pytest.raises(RuleError, match="there is no rule"):
                verb(definition)
    engine.retract(*engine.facts(A))
    engine.insert(*(C(f"other {n}") for n in range(9000)))
    rule.on_unmatch(lambda: None)
    assert (len(query()), rule(5), engine.run()) == (0, 5, 0)
    del engine, query
    gc.collect()
    assert [match.fact for match in halfway] == [B(str(n)) for n in range(1, 2000)]


def test_an_engine_that_was_never_set_up_or_is_copied():
    class Forgetful(Engine):
        def __init__(self):
            pass

    for verb in ("insert", "retract", "run", "halt", "match", "stats", "query"):
        with pytest.raises((AttributeError, TypeError)):
            getattr(Forgetful(), verb)()()
    with pytest.raises((AttributeError, TypeError)), Forgetful().transaction():
        pass
    engine = Engine()
    with pytest.raises(RuleError, match="set up already"):
        engine.__init__()
    for duplicate in (copy.copy, copy.deepcopy, pickle.dumps):
        with pytest.raises(TypeError, match="pickle"):
            duplicate(engine)


def test_a_transaction_that_is_ended_wrongly(engine):
    transaction = engine.transaction()
    with pytest.raises(RuleError, match="must end"):
        transaction.__exit__(None, None, None)
    with transaction:
        engine.insert(A(1))

        def end_elsewhere(number):
            with pytest.raises(RuleError, match="must end"):
                transaction.__exit__(None, None, None)

        in_threads(end_elsewhere)
    assert found(engine, A.of(V.x)) == [1]


def test_conditions_that_are_nested_without_end(engine):
    sum, group = V.x, A.of(V.x)
    for _ in range(200_000):
        sum, group = sum + 1, (group,)
    for conditions in ([A.of(V.x), sum > 0], [group]):
        for verb in (engine.match, engine.query, engine.rule):
            with pytest.raises((RuleError, RecursionError)):
                verb(*conditions)


def test_a_finalizer_that_calls_the_engine_is_refused(engine):
    refusals = []

    class Parting:
        def __del__(self):
            try:
                engine.insert(B(1))
            except RuleError:
                refusals.append(True)

    for _ in range(1000):
        engine.insert(A(Parting()))
        engine.retract(*engine.facts(A))
    assert refusals and engine.count(A) == 0


def test_a_dropped_engine_is_collected_through_every_kind_of_cycle(tmp_path):
    class Owner:
        def __init__(self):
            self.engine = engine = Engine(on_error=self.note, clock=self.now)
            engine.register_codec(Owner, self.now, self.note)
            engine.add_program(".decl n(x: number) n(1).")
            engine.derive(B.of(V.x), when=[A.of(V.x), lambda x: 1 / (x is not self)])
            engine.rule(A.of(V.x), after=1)(self.note).on_unmatch(self.note)
            engine.rule(B.of(V.x), ~C.of(self))(self.note)
            self.query = engine.query(A.of(V.x))
            engine.insert(A(self), A(1), Order(1, notes=self), ttl=5)
            engine.run()
            self.matches = self.query(x=self), engine.match(A.of(self))
            engine.save(tmp_path / "state", classes=[Order])

        def note(self, x):
            self.last = x

        def now(self, *_):
            return 0

    owner = Owner()
    gone, budget = weakref.ref(owner.engine), owner.engine._network.budget
    del owner
    gc.collect()
    assert gone() is None
    gc.collect()  # the first has only run the query's finalizer
    assert budget.used == 0
