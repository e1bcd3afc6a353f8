"""Large batches, which take other paths than small ones, and may take several threads."""

import os
import random
import signal
import threading
import warnings
from fractions import Fraction

import pytest
from support import A, B, Edge, Pair, Path, Same, lower_thresholds, record

from rete import Engine, RuleError, V, agg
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
    engine = Engine(threads=2)
    engine.derive(Path.of(V.x, V.z), when=[Edge.of(V.x, V.y), Edge.of(V.y, V.z)])
    engine.load(Edge, [(n // 30, n % 997) for n in range(30_000)])
    assert helpers_started(monkeypatch, lambda: engine.count(Path)) == 1
    engine.insert(Edge(0, 500))
    assert engine.count(Path) > 100_000

    def change():
        for n in range(100):
            engine.insert(Edge(n, 1000 + n))
            engine.count(Path)

    assert helpers_started(monkeypatch, change) == 0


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
    pairs = [Edge.of(V.k, V.x), Edge.of(V.k, V.y), V.x != V.y, ~Pair.of(V.x, V.y)]
    engine.derive(A.of(V.x), when=pairs)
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


def amount(chance):
    """Mostly plain numbers, some with variants, and a few that only Python can calculate with."""
    number = chance.randrange(40)
    return chance.choices([number, number / 2, True, Fraction(number, 3), None], [40, 40, 9, 1, 1])[
        0
    ]


MIXED = {
    "test": [Edge.of(V.x, V.a), Pair.of(V.x, V.y), V.a - V.y > 3],
    "assignment": [Edge.of(V.x, V.a), Pair.of(V.x, V.b), V.y == V.a * V.b],
    "range": [Edge.of(V.x, V.a), Pair.of(V._, V.y), V.y > V.a + 35],
    "sum": [Edge.of(V.x), V.y == agg.sum(V.a, Edge.of(V.x, V.a))],
    "max": [Pair.of(V.x), V.y == agg.max(V.a, Edge.of(V.x, V.a))],
}


def mixed_history(shape, threads, batch):
    engine, chance = Engine(threads=threads), random.Random(1)
    lower_thresholds(engine, batch)
    edges = [Edge(chance.randrange(150), amount(chance)) for _ in range(5000)]
    engine.derive(Same.of(V.x, V.y), when=MIXED[shape])
    engine.insert(*(Pair(n % 150, amount(chance)) for n in range(170)))
    steps = []
    for change, facts in [
        (engine.insert, edges),
        (engine.retract, edges[::4]),
        (engine.insert, edges),
    ]:
        change(*facts)
        steps.append(engine.facts(Same))
    return steps


@pytest.mark.parametrize("shape", MIXED)
def test_odd_values_give_the_same_facts_in_the_same_order_on_any_threads(shape):
    alone = mixed_history(shape, 1, 16)
    assert repr(alone) == repr(mixed_history(shape, 2, 16)) == repr(mixed_history(shape, 5, 16))
    assert list(map(set, alone)) == list(map(set, mixed_history(shape, 1, 1 << 40)))


@pytest.mark.parametrize("shape", ["test", "assignment", "range", "sum"])
def test_floats_and_booleans_do_not_turn_the_threads_off(monkeypatch, shape):
    engine = Engine(threads=2)
    engine.load(Edge, [(n // 3, n % 7 / 2 if n % 3 else True) for n in range(105_000)])
    engine.load(Pair, [(n, n / 110 if shape != "assignment" else n) for n in range(4000)])
    engine.derive(Same.of(V.x, V.y), when=MIXED[shape])
    assert helpers_started(monkeypatch, lambda: engine.count(Same)) == 1


def helpers_started(monkeypatch, work):
    workers._dismiss_helpers()
    started, start = [], workers.start_new_thread
    monkeypatch.setattr(workers, "start_new_thread", lambda *call: started.append(start(*call)))
    work()
    monkeypatch.undo()
    return len(started)


def test_a_child_process_starts_helpers_of_its_own():
    def count():
        engine = Engine(threads=2)
        engine.derive(Path.of(V.x, V.z), when=[Edge.of(V.x, V.y), Edge.of(V.y, V.z)])
        engine.load(Edge, [(n // 30, n % 997) for n in range(30_000)])
        return engine.count(Path)

    assert count() == 900_000 and workers._idle
    with warnings.catch_warnings(action="ignore"):  # The test runner has threads of its own.
        child = os.fork()
    if not child:
        os._exit(0 if count() == 900_000 else 1)
    assert not workers._idle and os.waitpid(child, 0)[1] == 0 and count() == 900_000


def test_a_large_batch_in_which_few_rows_pass_still_reports_its_fault():
    errors = []
    engine = Engine(on_error=errors.append)
    engine.load(Pair, [(n, n) for n in range(10_000)])
    engine.load(Edge, [(n, n - 7) for n in range(20_000)])
    engine.derive(A.of(V.x), when=[Edge.of(V.x, V.a), Pair.of(V.x, V.b), V.b // V.a > 3])
    assert engine.facts(A) == [A(8), A(9)]
    assert [type(error.__cause__) for error in errors] == [ZeroDivisionError]


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_strata_that_share_their_inputs(threads):
    engine = Engine(threads=threads)
    engine.load(Edge, [(n % 5003, n * 7 % 30_011) for n in range(30_000)])
    engine.load(Pair, [(n, n % 11) for n in range(0, 30_000, 3)])
    engine.derive(A.of(V.y), when=[Pair.of(V.x, 3), Edge.of(V.x, V.y)])
    engine.derive(B.of(V.y), when=[Pair.of(V.x, 4), Edge.of(V.x, V.y)])
    engine.derive(Path.of(V.x, V.z), when=[Pair.of(V.x, V.z), Edge.of(V.x, V.y), Pair.of(V.y, V.z)])
    engine.derive(Same.of(V.x, V.y), when=[A.of(V.x), B.of(V.y), Path.of(V.x, V.y)])
    engine.count(Same)
    edges, labels = (
        [(e.source, e.target) for e in engine.facts(Edge)],
        {n: n % 11 for n in range(0, 30_000, 3)},
    )
    assert {a.x for a in engine.facts(A)} == {y for x, y in edges if labels.get(x) == 3}
    assert {b.x for b in engine.facts(B)} == {y for x, y in edges if labels.get(x) == 4}
    paths = {Path(x, labels[x]) for x, y in edges if labels.get(x, -1) == labels.get(y)}
    assert set(engine.facts(Path)) == paths


@pytest.mark.parametrize(
    "keys", [range(20_000), range(9000, -9000, -1), [*range(9000), 10**8, "a", 3]]
)
def test_an_index_whose_keys_are_dense_at_first(engine, keys):
    engine.load(A, [(key,) for key in keys[::7]])
    query = engine.query(A.of(V.x), Pair.of(V.x, V.y))
    for start in range(0, len(keys), 5000):
        engine.load(Pair, [(key, start) for key in keys[start : start + 5000]])
        engine.insert(Pair(keys[0], -start))
        engine.retract(A(keys[0]))
        query()
        engine.insert(A(keys[0]))
        pairs = {(p.x, p.y) for p in engine.facts(Pair) if A(p.x) in engine}
        assert {(match.x, match.y) for match in query()} == pairs
