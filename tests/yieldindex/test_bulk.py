"""Large batches, which take other paths than small ones, and may take several threads."""

import os
import random
import signal
import threading

import pytest
from support import A, B, Edge, Pair, Path, Same, lower_thresholds, record

from rete import Engine, RuleError, V
from yieldindex.parallel import workers

SHAPES = {
    "stored": [Edge.of(V.a, V.x), Same.of(V.a, V.b), Edge.of(V.b, V.y)],
    "carried": [Same.of(V.x, V.a), Edge.of(V.a, V.y), V.x != V.a],
    "non-linear": [Same.of(V.x, V.a), Pair.of(V.a, V.b), Same.of(V.b, V.y), ~Edge.of(V.x, V.y)],
    "ordered": [Same.of(V.a, V.b), Pair.of(V.a, V.x), Edge.of(V.b, V.y), V.x < V.y],
}


def history(shape, threads, batch, name=int):
    """The firings of a reader of a recursive relation, as facts come and go in large batches."""
    engine, rng = Engine(threads=threads), random.Random(1)
    lower_thresholds(engine, batch)
    edges = [Edge(name(a), name(a + rng.randrange(1, 30))) for a in range(120) for _ in range(6)]
    engine.derive(Same.of(V.x, V.y), when=[Edge.of(V.p, V.x), Edge.of(V.p, V.y)])
    engine.derive(Same.of(V.x, V.y), when=SHAPES[shape])
    engine.insert(*edges[100:], *(Pair(name(n), name(n + 9)) for n in range(0, 120, 2)))
    fired, steps = record(engine, Same.of(V.x, V.y)), []
    for change, facts in [
        (engine.insert, edges[:100]),
        (engine.retract, edges[400:420]),
        (engine.retract, edges[::3]),
        (engine.insert, edges),
    ]:
        change(*facts)
        engine.run()
        steps.append((list(fired), set(engine.facts(Same))))
        fired.clear()
    return steps


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", [int, "{:03}".format], ids=["numbers", "symbols"])
def test_results_and_firing_order_are_the_same_for_every_thread_count(shape, name):
    alone = history(shape, 1, 16, name)
    assert alone == history(shape, 2, 16, name) == history(shape, 5, 16, name)
    row_by_row = history(shape, 1, 1 << 40, name)
    assert [(set(fired), facts) for fired, facts in alone] == [(set(f), s) for f, s in row_by_row]


def test_small_changes_start_no_thread(monkeypatch):
    workers._dismiss_helpers()
    started = []
    start = workers.start_new_thread
    monkeypatch.setattr(workers, "start_new_thread", lambda *call: started.append(start(*call)))
    engine = Engine(threads=2)
    engine.derive(Path.of(V.x, V.z), when=[Edge.of(V.x, V.y), Edge.of(V.y, V.z)])
    engine.load(Edge, [(n // 30, n % 997) for n in range(30_000)])
    assert engine.count(Path) > 100_000 and started
    engine.insert(Edge(0, 500))
    engine.count(Path)
    workers._dismiss_helpers()
    started.clear()
    for n in range(100):
        engine.insert(Edge(n, 1000 + n))
        engine.count(Path)
    assert not started


@pytest.mark.parametrize("threads", [1, 3])
def test_independent_strata_are_built_side_by_side(threads):
    engine = Engine(threads=threads)
    engine.transitive(Edge)
    engine.transitive(Pair)
    engine.equivalence(Same)
    for cls in (Edge, Pair, Same):
        engine.load(cls, [(n, n + 1) for n in range(20_000) if n % 10 != 9])
    engine.derive(A.of(V.x), when=[Edge.of(V.x, V.y), Pair.of(V.x, V.y), Same.of(V.x, V.y)])
    assert (engine.count(A), engine.count(Edge), engine.count(Same)) == (18_000, 90_000, 200_000)


@pytest.mark.parametrize("reasons", [2047, 2048, 70_000])
def test_counters_widen_when_they_must(engine, reasons):
    engine.derive(Path.of(V.x, 0), when=[Pair.of(V.x)])
    engine.derive(Path.of(V.y, V.z), when=[Path.of(V.x, V.z), Edge.of(V.x, V.y)])
    engine.insert(Edge(1, 2), Edge(2, 1), Pair(5, 0))
    assert engine.count(Path) == 1
    engine.load(Pair, [(1, n) for n in range(reasons)])
    assert engine.count(Path) == 3
    engine.insert(Path(7, 7))  # the first row with a token
    engine.retract(*(Pair(1, n) for n in range(1, reasons)))
    assert engine.count(Path) == 4
    engine.retract(Pair(1, 0))
    assert set(engine.facts(Path)) == {Path(5, 0), Path(7, 7)}


def test_a_million_recursive_reasons_for_one_row(engine):
    engine.derive(B.of(0), when=[B.of(V.x), Edge.of(V.x, V.y), Pair.of(V.x, V.z), V.y != V.z])
    engine.load(Edge, [(1, n) for n in range(1100)])
    engine.load(Pair, [(1, -n) for n in range(1, 1100)])
    engine.insert(B(1))
    assert engine.count(B) == 2
    engine.retract(B(1))
    assert engine.count(B) == 0


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_among_threads_leaves_the_engine_usable():
    engine = Engine(threads=2)
    engine.derive(A.of(V.x), when=[Edge.of(V.k, V.x), Edge.of(V.k, V.y), V.x != V.y])
    engine.load(Edge, [(0, n) for n in range(200_000)])
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        engine.count(A)
    engine.retract(*(Edge(0, n) for n in range(10, 200_000)))
    assert engine.count(A) == 10


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2"])
def test_threads_must_be_a_count(threads):
    with pytest.raises(RuleError, match="threads"):
        Engine(threads=threads)
