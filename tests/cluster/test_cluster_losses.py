"""Every way in which Ray can report that a shard's reply is lost."""

from collections import Counter
from itertools import chain, repeat
from types import SimpleNamespace

import pytest
import ray
from ray import exceptions
from shards import Flag, Link, Node, address_on

from rete import Engine, Fact, LimitError, ReteError, V
from rete.cluster import link, wire

OBJECT = ("00", None, "")  # An object's ID, its owner's address, and where it was made.
OUT_OF_MEMORY = exceptions.OutOfMemoryError("the node was low on memory")
LOST = exceptions.ObjectLostError(*OBJECT)


def in_an_argument(error):
    return exceptions.RayTaskError("answer", "", error, ip="127.0.0.1").as_instanceof_cause()


ERRORS = [
    OUT_OF_MEMORY,
    LOST,
    exceptions.ActorDiedError(),
    exceptions.ActorUnavailableError("no connection", None),
    exceptions.ActorUnschedulableError("no node"),
    exceptions.NodeDiedError("no heartbeat"),
    exceptions.WorkerCrashedError(),
    exceptions.OwnerDiedError(*OBJECT),
    exceptions.ObjectFetchTimedOutError(*OBJECT),
    exceptions.ObjectReconstructionFailedError("00"),
    exceptions.ObjectStoreFullError(),
    exceptions.OutOfDiskError(),
    exceptions.RaySystemError("the worker did not start"),
    in_an_argument(LOST),
    in_an_argument(OUT_OF_MEMORY),
]


class FaultyActor:
    """Stands in front of a real actor, and makes the calls that `fails` picks raise `error`.

    The shard does the work of such a call, unless `at_sending` is set. To save starting processes,
    this object also serves as its own replacement.
    """

    def __init__(self, actor):
        self.error, self.fails, self.at_sending = None, lambda verb: False, False
        self.failed, self._lost, self._get = [], set(), ray.get
        self.answer = SimpleNamespace(remote=lambda *a: self._call(actor.answer, a))
        self.rebuild = SimpleNamespace(remote=lambda *a: self._call(actor.rebuild, a))

    def _call(self, method, arguments):
        verb = wire.loads(arguments[-1]).verb if isinstance(arguments[-1], bytes) else "rebuild"
        if not self.fails(verb):
            return method.remote(*arguments)
        self.failed.append(verb)
        assert len(self.failed) < 50, "the cluster never gives up"
        if self.at_sending:
            raise self.error
        self._lost.add(call := method.remote(*arguments))
        return call

    def get(self, call):
        result = self._get(call)
        if call in self._lost:
            raise self.error
        return result


@pytest.fixture
def faulty(cluster, monkeypatch):
    """The actor of shard 1."""
    faulty = FaultyActor(cluster._pool._links[1].actor)
    monkeypatch.setattr(cluster._pool._links[1], "actor", faulty)
    monkeypatch.setattr(link, "_start_actor", lambda: faulty)
    monkeypatch.setattr(link, "stop_actor", lambda actor: None)
    monkeypatch.setattr(ray, "get", faulty.get)
    yield faulty
    cluster._pool._links[1].is_in_sync = False


def program(each):
    each.derive(Node.of(V.y), when=[Node.of(V.x), Link.of(V.x, V.y)])
    each.rule(Node.of(V.x))(lambda x, engine: engine.insert(Flag(x)))
    each.insert(Node(0), *(Link(n, n + 1) for n in range(6)))
    each.retract(Link(4, 5))
    return each.run(), Counter(each.facts(Fact))


@pytest.mark.parametrize("error", ERRORS, ids=lambda error: type(error).__name__)
def test_a_shard_is_rebuilt_whatever_ray_calls_its_loss(cluster, faulty, error):
    faulty.error, faulty.fails = error, lambda verb: verb == "fire" and not faulty.failed
    assert program(cluster) == program(Engine()) and faulty.failed == ["fire"]


@pytest.mark.parametrize("at_sending", [False, True])
@pytest.mark.parametrize(
    "step", ["define", "change", "exchange", "receive", "facts", "checkpoint", "rebuild"]
)
def test_a_call_may_be_lost_at_any_step(cluster, faulty, step, at_sending):
    faulty.error, faulty.at_sending = LOST, at_sending
    faulty.fails = lambda verb: verb == step and not faulty.failed
    if step in ("checkpoint", "rebuild"):
        cluster._pool._links[1].is_in_sync = False
    assert program(cluster) == program(Engine()) and faulty.failed == [step]


@pytest.mark.parametrize("at_sending", [False, True])
def test_a_batch_that_was_not_waited_for_is_not_lost(cluster, faulty, at_sending):
    nodes = list(map(Node, range(30)))
    cluster.insert(*nodes)
    faulty.error, faulty.at_sending = OUT_OF_MEMORY, at_sending
    faulty.fails = lambda verb: not faulty.failed
    cluster.retract(*nodes[:10])
    assert cluster._pool._links[1].enqueued is not None
    cluster.retract(*nodes[10:20])
    assert set(cluster.facts(Node)) == set(nodes[20:]) and faulty.failed == ["change"]


@pytest.mark.parametrize("steps", [{"fire"}, {"fire", "rebuild"}, {"fire", "checkpoint"}])
@pytest.mark.parametrize("error", [OUT_OF_MEMORY, in_an_argument(OUT_OF_MEMORY)])
def test_a_shard_that_is_always_killed_for_memory_is_given_up_on(cluster, faulty, error, steps):
    cluster.rule(Node.of())(lambda: None)
    cluster.insert(Node(address_on(1)))
    faulty.error, faulty.fails = error, steps.__contains__
    with pytest.raises(LimitError, match=r"shard 1 has died 4 times .* out of memory") as raised:
        cluster.run()
    assert raised.value.__cause__ is error and len(faulty.failed) == 4
    faulty.fails = lambda verb: False
    assert (cluster.run(), cluster.count(Node)) == (1, 1)


@pytest.mark.parametrize("step", ["exchange", "fire"])
def test_deaths_that_make_forwarding_start_again_do_not_go_on_for_ever(cluster, faulty, step):
    """Each command succeeds at its second attempt, but then all the forwarding is done again."""
    attempts = Counter()

    def every_other(verb):
        attempts[verb] += 1
        return verb == step and attempts[verb] % 2

    faulty.error, faulty.fails = LOST, every_other
    with pytest.raises(ReteError, match=r"died 4 times in a row \(ObjectLostError\)"):
        program(cluster)


def test_a_run_that_makes_progress_survives_any_number_of_deaths(cluster, faulty):
    here = address_on(1)
    cluster.rule(Flag.of(V.n).bind(V.flag), Node.of(here), V.n < 6)(
        lambda flag, engine: engine.modify(flag, x=flag.x + 1)
    )
    cluster.insert(Node(here), Flag(0))
    is_lost = chain([True, False] * 6, repeat(False))
    faulty.error, faulty.fails = OUT_OF_MEMORY, lambda verb: verb == "fire" and next(is_lost)
    assert (cluster.run(), cluster.facts(Flag)) == (6, [Flag(6)]) and len(faulty.failed) == 6
