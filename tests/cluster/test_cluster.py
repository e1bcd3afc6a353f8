"""Facts, rules and derivations on a cluster of shards."""

import dataclasses
import enum
import os
import signal
import threading
import uuid
from collections import Counter

import psutil
import pytest
from shards import (
    Back,
    Diary,
    Flag,
    Level,
    Link,
    Node,
    Note,
    Reach,
    Shared,
    address_on,
    kill,
    process_of,
)
from support import found

from rete import (
    ConditionError,
    Engine,
    Fact,
    FactError,
    LimitError,
    ReteError,
    RuleError,
    RuleSet,
    V,
    agg,
    call,
    each,
)
from rete.cluster import Cluster
from rete.cluster.placement import shard_of


@pytest.fixture
def diary(tmp_path):
    return Diary(tmp_path / "diary")


def commands(cluster, work):
    before = next(cluster._pool._numbers)
    work()
    return next(cluster._pool._numbers) - before - 1


def test_an_engine_ignores_addresses(engine):
    engine.insert(Link(1, 2), Link(2, 3))
    assert found(engine, Link.of(V.x, V.y), Link.of(V.y, V.z)) == [(1, 2, 3)]
    with pytest.raises(FactError, match=r"address of Wrong .* Did you mean 'device'"):

        class Wrong(Fact, address="devise"):
            device: str


def test_facts_go_in_batches_to_where_their_callbacks_run(cluster, diary):
    cluster.rule(Link.of(V.x, V.y))(lambda x, y: diary.add((x, y, os.getpid())))
    links = [Link(x, y) for y in range(100) for x in range(30)]
    assert commands(cluster, lambda: cluster.insert(*links)) == 3
    assert cluster.run() == 3000
    processes = {(x, process) for x, _, process in diary.entries()}
    assert len(processes) == 30 and len({process for _, process in processes} - {os.getpid()}) == 3
    for own in {process for _, process in processes}:
        order = [(y, x) for x, y, process in diary.entries() if process == own]
        assert order == sorted(order)


@pytest.mark.parametrize(
    ("conditions", "given", "shards"),
    [
        ([Link.of(V.x, V.y), Node.of(V.x)], {"x": True}, 1),
        ([Link.of(1, V.y)], {}, 1),
        ([Link.of(V.x, V.y)], {"y": 2}, 3),
    ],
)
def test_a_query_that_gives_the_address_asks_one_shard(cluster, conditions, given, shards):
    cluster.insert(Link(1, 2), Link(2, 3), Node(1.0))
    assert commands(cluster, lambda: cluster.match(*conditions, **given)) == shards
    matches = cluster.match(*conditions, **given)
    assert [match.y for match in matches] == matches.to_arrow()["y"].to_pylist() == [2]


@pytest.mark.parametrize("last", [0, 65_535, 65_536, -1, 2**30, 2**70, True, 1.0, None])
def test_values_keep_their_type_in_a_batch(cluster, last):
    facts = [Shared(n, value) for n, value in enumerate([3, 2, last])]
    cluster.insert(*facts)
    assert repr(cluster.facts(Shared)) == repr(facts)


def test_each_and_an_aggregate_by_the_address_work_on_each_shard(cluster):
    cluster.insert(*(Link(x, (x, y, y)) for x in range(6) for y in (10, 20)))
    elements = [Link.of(V.x, V.y), each(V.n, V.y)]
    matches = cluster.match(V.top == agg.top(3, V.n, *elements, by=V.x))
    assert sorted((m.x, m.top) for m in matches) == [(x, (20, 20, 10)) for x in range(6)]
    assert [list(dict(m)) for m in cluster.match(*elements)] == [["x", "y", "n"]] * 36


def test_rules_on_copied_facts_fire_once(cluster, diary):
    cluster.rule(Flag.of(V.x))(lambda x: diary.add(("flag", x)))
    cluster.rule(Flag.of(V.x), ~Node.of(V.x))(lambda x: diary.add(("no node", x)))
    cluster.rule()(lambda: diary.add("start"))
    cluster.insert(Flag(1), Flag(2), Node(2))
    assert cluster.run() == 4 and cluster.count(Flag) == 2
    assert diary.take() == Counter(["start", ("flag", 1), ("flag", 2), ("no node", 1)])


def test_a_refusal_shows_a_derivation_that_works(cluster):
    with pytest.raises(RuleError, match="share one address variable") as raised:
        cluster.rule(Link.of(V.a, V.b), Node.of(V.b), name="hop")(lambda: None)
    assert raised.value.rule == "hop" and not cluster._defined
    scope = {"Fact": Fact, "V": V, "Link": Link, "rules": cluster}
    exec("if True:\n" + str(raised.value).split("\n", 1)[1], scope)
    cluster.insert(Link(0, 1), Link(0, 2), Node(2))
    assert found(cluster, scope["LinkAtY"].of(V.a, V.b), Node.of(V.b)) == [(0, 2)]


class Base(Fact):
    x: int


class Placed(Base, address="x"):
    pass


class Loose(Fact, key="y", address="x"):
    x: int
    y: int


LOCK = threading.Lock()


async def later(): ...


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda c: c.equivalence(Link), "equivalence across shards"),
        (lambda c: c.least(Link, "y"), "cannot keep least"),
        (lambda c: c.transitive(Link), "transitively across shards"),
        (lambda c: c.match(V.n == agg.count(Link.of(V.x))), "look at every shard"),
        (lambda c: c.match(Flag.of(), ~Node.of()), "look at every shard"),
        (lambda c: c.match(Node.of(1), Node.of(2)), "different shards"),
        (lambda c: c.match(Fact.of(x=V.x)), "Fact itself"),
        (lambda c: c.match(Base.of()), "another address"),
        (lambda c: c.rule(Node.of())(later), "await"),
        (lambda c: c.rule(Node.of())(lambda: c.halt()), "parameter `engine`"),
        (lambda c: c.rule(Node.of())(lambda lock=LOCK: 0), "cannot be sent"),
        (lambda c: c.insert(Node(1), Loose(1, 2)), "must include its address"),
        (lambda c: c.insert(Node(1), Node([])), "not hashable"),
        (lambda c: c.insert(Node(1), 5), "not a fact class"),
        (lambda c: c.insert(Node(1), Node(range(3))), "Node.x: .* cannot be an address"),
        (lambda c: c.insert(Node(1), Flag((1, object()))), "equals only itself"),
        (lambda c: c.insert(Node(1), Note(2, threading.Lock())), "cannot be sent"),
        (lambda c: c.modify(Node(1), x=2), "has not been inserted"),
        (lambda c: Cluster(shards=0), "from 1 up"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(cluster, act, message):
    with pytest.raises((RuleError, FactError), match=message):
        act(cluster)
    assert (cluster.count(Fact), cluster._defined) == (0, {})


def test_a_fact_that_one_shard_cannot_take_is_taken_by_none(cluster):
    class Homesick:
        def __reduce__(self):
            return int, ("only here",)

    with pytest.raises(ValueError, match="only here"):
        cluster.insert(Note(address_on(0)), Note(address_on(1), Homesick()))
    assert cluster.count(Note) == 0


def test_a_cycle_of_support_across_shards_goes_with_its_seed(cluster):
    cluster.derive(Node.of(V.y), when=[Node.of(V.x), Link.of(V.x, V.y)])
    cluster.insert(Node(0), Node(100), *(Link(n, (n + 1) % 12) for n in range(12)))
    cluster.insert(*(Link(100, n) for n in range(101, 500)))
    assert cluster.count(Node) == 412
    cluster.retract(Link(100, 101))
    assert commands(cluster, lambda: cluster.count(Node)) < 12  # it does not start again
    cluster.retract(Node(0))
    assert cluster.count(Node) == 399


def test_removing_a_derivation_withdraws_what_it_forwarded(cluster):
    derivation = cluster.derive(Node.of(V.y), when=[Link.of(V.x, V.y)])
    cluster.load(Link, [(n, n + 1) for n in range(10)])
    assert cluster.count(Node) == 10
    cluster.remove(derivation)
    assert cluster.count(Node) == 0


def test_derivations_are_settled_before_a_callback_sees_them(cluster, diary):
    cluster.derive(Back.of(V.x, V.x + 1), when=[Node.of(V.x)])
    cluster.derive(Reach.of(V.x, V.y), when=[Back.of(V.x, V.y)])
    cluster.rule(Link.of(V.x))(lambda x, engine: engine.insert(Node(x)))
    cluster.rule(Node.of(V.x), ~Reach.of(V.x), salience=1)(lambda x: diary.add(x))
    cluster.load(Link, [(n, n) for n in range(10)])
    assert (cluster.run(), cluster.count(Reach), diary.entries()) == (10, 10, [])


def test_a_callback_changes_facts_anywhere(cluster):
    @cluster.rule(Level.of(V.x, V.y).bind(V.level), V.y > 0)
    def pass_on(level, engine):
        engine.retract(Node(level.x + 1))
        assert engine.modify(level, y=0) in engine
        engine.insert(Level(level.x + 1, level.y - 1), Flag(level.x))

    @cluster.rule(Flag.of(4), Shared.of(V.x, "new").bind(V.shared))
    def finish(shared, engine):
        engine.modify(shared, y=("done", engine.count(Flag), len(engine.match(Flag.of(V.x)))))

    cluster.insert(Level(0, 5), Shared(0, "new"), *map(Node, range(7)))
    assert cluster.run() == 6
    assert found(cluster, Level.of(V.x, 0)) == [0, 1, 2, 3, 4, 5]
    assert (found(cluster, Node.of(V.x)), cluster.facts(Shared)) == (
        [0, 6],
        [Shared(0, ("done", 5, 5))],
    )


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda engine: engine.count(Link), "only copied facts"),
        (lambda engine: engine.match(Link.of(V.x)), "only copied facts"),
        (lambda engine: Node(address_on(1)) in engine, "only copied facts"),
        (lambda engine: engine.count(Flag), "derived across shards"),
        (lambda engine: engine.remove("rule"), "cannot call remove"),
        (lambda engine: engine.modify(Flag(7), x=8), "has not been inserted"),
        (lambda engine: engine.insert(Note(0, threading.Lock())), "cannot be sent"),
    ],
)
def test_what_a_callback_cannot_do_is_refused(cluster, act, message):
    cluster.derive(Flag.of(V.x), when=[Link.of(V.x)])
    cluster.rule(Node.of())(act)
    cluster.insert(Node(address_on(0)))
    with pytest.raises(ReteError, match=message):
        cluster.run()
    assert cluster.run() == 0


def test_a_modify_can_move_a_fact_with_its_timer(cluster):
    here, there = address_on(0), address_on(2)
    cluster.insert(Note(here, "kept"), Level(here, 0), ttl=5)
    assert cluster.modify(Note(here), x=there).payload == "kept"
    with pytest.raises(FactError, match="another shard may have that key"):
        cluster.modify(Level(here, 0), x=there)
    cluster.rule(Note.of(), name="any")(lambda: None)
    with pytest.raises(FactError, match="'any' does not mention it"):
        cluster.modify(Note(there), x=here)
    assert [(note.x, note.payload) for note in cluster.facts(Note)] == [(there, "kept")]
    cluster.clock.now += 5
    assert cluster.count(Fact) == 0


def test_errors_come_back_and_undo_their_callbacks(cluster):
    @dataclasses.dataclass(frozen=True)
    class Unpicklable(Exception):
        code: object

    @cluster.rule(Node.of(V.x))
    def fail(x, engine):
        engine.insert(Link(x, 0), Flag(x))
        if x < 2:
            raise [KeyError(x), Unpicklable(threading.Lock())][x]

    cluster.insert(Node(0), Node(2))
    with pytest.raises(KeyError) as raised:
        cluster.run()
    assert "in rule 'fail', with x=0" in raised.value.__notes__[0]
    assert "in fail" in raised.value.__notes__[1]
    cluster.insert(Node(1))
    with pytest.raises(ReteError, match="Unpicklable"):
        cluster.run()
    cluster.run()
    assert (cluster.facts(Link), cluster.facts(Flag)) == ([Link(2, 0)], [Flag(2)])
    cluster.derive(Shared.of(V.x, 1 / (V.x - 2)), when=[Flag.of(V.x)])
    cluster.rule(Node.of(), Shared.of())(lambda: None)
    with pytest.raises(ConditionError) as raised:
        cluster.run()
    assert isinstance(raised.value.__cause__, ZeroDivisionError) and cluster.run() == 0


def test_an_exception_keeps_its_class_whatever_its_constructor_takes(cluster):
    class Refused(Exception):
        def __init__(self, code, reason):
            super().__init__(f"{code}: {reason}")
            self.code = code

    @cluster.rule()
    def refuse():
        raise Refused(7, "no")

    with pytest.raises(Refused, match="7: no") as raised:
        cluster.run()
    assert raised.value.code == 7


def test_a_shard_at_its_limit_can_be_read_saved_and_relieved(cluster, tmp_path):
    here, there = address_on(0, 2), address_on(1, 2)
    with Cluster(shards=2, max_memory=3e6) as small:
        small.rule(Node.of())(lambda engine: engine.insert(Link(there, "x" * 4_000_000)))
        small.insert(Node(here))
        assert small.run() == 1
        with pytest.raises(LimitError):
            small.insert(Link(there, "more"))
        small._pool._links[1].is_in_sync = False
        small.save(tmp_path / "state", classes=[Link])
        small.retract(*small.facts(Link))
        runaway = small.derive(Link.of(V.x, V.y + 1), when=[Link.of(V.x, V.y)])
        small.insert(Link(there, 0))
        with pytest.raises(LimitError) as raised:
            small.count(Link)
        small.remove(raised.value.rule)
        assert (runaway.name, small.count(Link)) == (raised.value.rule, 1)


def test_a_batch_that_was_accepted_but_does_not_fit_is_not_lost(cluster):
    with Cluster(shards=1, max_memory=1e6) as small:
        small.insert(Node(-1))
        small._pool._links[0].room = 1 << 40
        small.load(Node, [(n,) for n in range(200_000)])
        assert small.count(Node) == 200_001


def test_a_name_may_be_any_kind_of_text(cluster):
    name = enum.StrEnum("Names", "first").first
    cluster.rule(Node.of(), name=name)(lambda: None)
    cluster.insert(Node(1))
    assert cluster.run() == 1
    cluster.remove(name)


def test_halt_and_limit(cluster):
    cluster.rule(Link.of(V.x, V.y).bind(V.link))(
        lambda link, engine: engine.halt() if link.y == 50 else engine.modify(link, y=link.y + 1)
    )
    cluster.insert(Link(1, 0))
    assert (cluster.run(7), cluster.run(), cluster.facts(Link)) == (7, 44, [Link(1, 50)])


def test_classes_that_travel_by_value_stay_the_same(cluster):
    class Colour(enum.Enum):
        RED = 1

    class Paint(Fact, address="colour"):
        colour: Colour

        def name(self):
            return self.colour.name

    method = Paint.name
    cluster.rule(Node.of())(lambda engine: engine.insert(Paint(Colour.RED)))
    cluster.insert(Node(1))
    cluster.run()
    assert cluster.facts(Paint) == [Paint(Colour.RED)] and Paint.name is method


def test_killing_a_shard_in_mid_run_loses_nothing(cluster, diary, tmp_path):
    def program(each):
        each.derive(Node.of(V.y), when=[Node.of(V.x), Link.of(V.x, V.y)])

        @each.rule(Node.of(V.x))
        def visit(x, engine):
            engine.insert(Reach(x + 1, x), Flag(x % 7), Note(x, uuid.uuid4()))
            if each_is_cluster and x in (20, 45) and not (tmp_path / str(x)).exists():
                (tmp_path / str(x)).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            diary.add(x)

        each.insert(Node(0), *(Link(n, n + 1) for n in range(60) if n != 9))
        each.run()
        first = {note.x: note.payload for note in each.facts(Note)}
        each.insert(Link(9, 10))
        each.run()
        assert first.items() <= {note.x: note.payload for note in each.facts(Note)}.items()
        return Counter(each.facts(Fact)), diary.take()

    each_is_cluster = False
    facts, calls = program(Engine())
    each_is_cluster = True
    survived, repeated = program(cluster)
    assert survived == facts and repeated > calls and (tmp_path / "45").exists()
    assert [repeated[x] for x in range(10)] == [1] * 10  # a round that had ended does not repeat


def test_a_batch_for_a_dead_shard_is_not_lost(cluster):
    cluster.insert(Node(-1))
    os.kill(process_of(cluster, 1), signal.SIGKILL)
    cluster.insert(*map(Node, range(50)))
    cluster.retract(*map(Node, range(10)))
    assert cluster.count(Node) == 41


def test_a_shard_that_is_killed_from_outside_at_any_moment(cluster, diary):
    cluster.derive(Node.of(V.y), when=[Node.of(V.x), Link.of(V.x, V.y)])
    cluster.rule(Node.of(V.x))(
        lambda x, engine: diary.add(x) or engine.insert(Link(x, min(150, x + 1)))
    )
    cluster.insert(Node(0))
    killers = [threading.Timer(0.1 + n / 5, os.kill, (process_of(cluster, n), 9)) for n in range(3)]
    for killer in killers:
        killer.start()
    cluster.run()
    for killer in killers:
        killer.join()
    assert set(diary.entries()) == set(range(151)) and cluster.count(Node) == 151
    cluster.retract(Node(0))
    assert cluster.count(Node) == 0


def test_a_replay_in_which_ties_fall_otherwise_loses_no_callback(cluster, diary):
    cluster.derive(Reach.of(V.x, "second"), when=[Link.of(V.x)])
    cluster.derive(Reach.of(V.x, "first"), when=[Node.of(V.x)])
    cluster.rule(Reach.of(V.x, V.y))(lambda y: diary.add(y))
    cluster.insert(Node(address_on(0)))
    cluster.count(Reach)  # which the log does not have, so a replay derives them in written order
    cluster.insert(Link(address_on(0), 0))
    assert cluster.run(1) == 1 and diary.take() == Counter(["first"])
    for _ in range(2):
        kill(cluster, 0)
    cluster.run()
    assert diary.take() == Counter(["first", "second"])


def test_a_callback_that_always_kills_its_shard_is_given_up_on(cluster, monkeypatch):
    monkeypatch.setattr("rete.cluster.link._MOST_LOSSES", 2)  # Each death costs a new process.
    rule = cluster.rule(Node.of())(lambda: os._exit(1))
    cluster.insert(Node(1), Link(1, 2))
    with pytest.raises(ReteError, match="died 2 times"):
        cluster.run()
    cluster.remove(rule)
    assert (cluster.run(), cluster.count(Fact)) == (0, 2)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_stops_a_run_that_has_no_end(cluster):
    rule = cluster.rule(Node.of(V.x), call(sum, range(10**13)))(lambda: None)
    cluster.insert(Node(1))
    busy = psutil.Process(process_of(cluster, shard_of(1, 3)))
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        cluster.run()
    assert not psutil.wait_procs([busy], timeout=30)[1]
    cluster.remove(rule)
    assert cluster.facts(Node) == [Node(1)]


def test_a_snapshot_fits_another_number_of_shards(cluster, diary, tmp_path):
    rules, errors = RuleSet(), []
    rules.rule(Node.of(V.x), Flag.of(V.y), 1 / (V.x + 1) > 0, name="pair")(
        lambda x, y: diary.add((x, y))
    )
    with Cluster(rules, shards=2, order="newest", on_error=errors.append) as smaller:
        smaller.insert(Node(-1), Flag("a"), *map(Node, range(10)), Flag("b"))
        assert smaller.run(7) == 7 and [type(error) for error in errors] == [ConditionError] * 2
        smaller.retract(Node(-1))
        smaller.save(tmp_path / "state")
    with pytest.raises(RuleError, match="closed"):
        smaller.run()
    cluster._define("pair", rules.rules["pair"], True)
    cluster.restore(tmp_path / "state")
    assert cluster.run() == 13 and set(diary.take().values()) == {1}


def test_the_repr_counts_definitions_without_asking_the_shards(cluster):
    cluster.rule(Node.of())(lambda: None)
    assert repr(cluster) == "<Cluster: 3 shards, 1 rule, 0 derivations>"
    cluster.rule(Flag.of())(lambda: None)
    cluster.derive(Node.of(V.x), when=[Link.of(V.x)])
    assert repr(cluster) == "<Cluster: 3 shards, 2 rules, 1 derivation>"
    assert commands(cluster, lambda: repr(cluster)) == 0
