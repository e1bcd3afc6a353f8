"""Running out of memory, Ctrl-C, and sizes that would overflow a stack."""

import itertools
import os
import random
import signal
import subprocess
import sys
import threading

import pytest
from model import faults
from support import A, B, C, Clock, Edge, Pair, Path, Same, found, record

from rete import Engine, LimitError, RuleError, V, agg, call
from rete.runtime.limits import allowed_memory

LIMIT = 20_000_000
CROSS = [Edge.of(V.a), Edge.of(V.b), Edge.of(V.c)]
RUNAWAYS = {
    "counting": lambda e: e.derive(A.of(V.x + 1), when=[A.of(V.x)], name="bad"),
    "text": lambda e: e.derive(A.of(call(lambda x: f"{x}" + "x" * 999, V.x)), [A.of(V.x)], "bad"),
    "tuples": lambda e: e.derive(
        A.of(call(lambda x: (f"{x}!" + "x" * 999,), V.x)), [A.of(V.x)], "bad"
    ),
    "doubling": lambda e: e.derive(A.of(V.x * 2**4000 + 1), when=[A.of(V.x)], name="bad"),
    "derived product": lambda e: e.derive(A.of(V.a * 10**6 + V.b * 1000 + V.c), CROSS, "bad"),
    "product": lambda e: record(e, *CROSS, name="bad"),
    "tracked product": lambda e: record(e, *CROSS[:2], name="bad", after=1),
    "faulty product": lambda e: record(e, *CROSS[:2], V.a / 0 > V.b, name="bad"),
}


def used(engine):
    return engine._network.budget.used


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("runaway", RUNAWAYS)
def test_a_runaway_is_named_and_can_be_removed(runaway, threads):
    engine = Engine(max_memory=LIMIT, threads=threads)
    engine.derive(A.of(V.x), when=[B.of(V.x)], name="good")
    log = record(engine, A.of(V.x), V.x == 0, name="reader")
    engine.load(Edge, [(n, n) for n in range(500)])
    engine.insert(B(0))
    engine.run()
    RUNAWAYS[runaway](engine)
    for _ in range(2):
        with pytest.raises(LimitError, match=r"'bad' .*max_memory \(20 MB\)") as raised:
            engine.run()
        assert (raised.value.rule, raised.value.limit) == ("bad", LIMIT)
        assert used(engine) < LIMIT / 20
    engine.remove("bad")
    assert (engine.run(), log, engine.count(Edge), engine.facts(A)) == (0, [0], 500, [A(0)])


def test_a_closure_and_a_query_are_named():
    engine = Engine(max_memory=LIMIT)
    engine.load(Edge, [(n, n + 1) for n in range(10_000)])
    with pytest.raises(LimitError, match="this call") as raised:
        engine.match(*CROSS)
    assert raised.value.rule is None
    engine.derive(Path.of(V.x, V.y), when=[Edge.of(V.x, V.y)], name="copy")
    closure = engine.transitive(Path)
    with pytest.raises(LimitError) as raised:
        engine.count(Path)
    assert raised.value.rule == closure.name


def test_facts_that_fill_the_engine_can_be_retracted():
    engine = Engine(max_memory=1e6)
    with pytest.raises(LimitError):
        engine.load(Pair, [(n, n) for n in range(200_000)])
    with pytest.raises(LimitError):
        for number in itertools.count():
            engine.insert(Pair(number, str(number)))
    assert engine.count(Pair) == number > 1000
    engine.retract(*engine.facts(Pair))
    for number in range(50_000):
        engine.insert(Pair(number, str(number) * 1000))
        engine.retract(Pair(number, str(number) * 1000))
    assert used(engine) < 1e6


@pytest.mark.parametrize("in_bulk", [False, True])
def test_facts_that_are_refused_leave_the_rules_as_they_were(in_bulk):
    engine = Engine(max_memory=4e6)
    record(engine, A.of(V.x))
    while used(engine) < 3.5e6:
        engine.insert(*(A(engine.count(A) + n) for n in range(100)))
        engine.run()
    before, rows = used(engine), [(-n,) for n in range(1, 200_000)]
    with pytest.raises(LimitError, match="this call"):
        engine.load(A, rows) if in_bulk else engine.insert(*(A(*row) for row in rows))
    assert engine.run() == engine._network.resets == 0 and used(engine) < before * 1.02


def test_each_engine_has_its_own_memory():
    small, large = Engine(max_memory=1e6), Engine()

    @small.rule(A.of(), lambda: large.load(Pair, [(n, n) for n in range(200_000)]) or True)
    def fill():
        large.load(Edge, [(n, n) for n in range(200_000)])

    small.insert(A(1))
    assert small.run() == 1 and used(small) < 1e5 < 4e6 < used(large)


@pytest.mark.parametrize("size", [0, -1, "1GB", True, float("nan")])
def test_max_memory_must_be_a_size(size):
    with pytest.raises(RuleError, match="number of bytes"):
        Engine(max_memory=size)


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "5000", "memory.max": "9000"}),
        ("0::/outside", {"memory.max": "5000\n"}),
        ("4:cpu,memory:/a\n3:pids:/b", {"memory/a/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_default_follows_the_cgroup(tmp_path, line, limits):
    machine = allowed_memory(tmp_path)
    files = {"proc/self/cgroup": line, **{f"sys/fs/cgroup/{n}": v for n, v in limits.items()}}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert allowed_memory(tmp_path) == 5000
    assert 0 < Engine()._network.budget.limit <= machine * 3 / 4


def test_the_command_line_has_the_limit(tmp_path):
    (program := tmp_path / "up.dl").write_text(
        ".decl n(x: number)\n.output n\nn(0).\nn(x + 1) :- n(x)."
    )
    command = [sys.executable, "-m", "rete", "run", program, "-D", tmp_path, "--max-memory"]
    stopped, refused = (
        subprocess.run([*command, size], capture_output=True, text=True) for size in ("5MB", "lots")
    )
    assert stopped.returncode == 1 and "up.dl:4:" in stopped.stderr and "(5 MB)" in stopped.stderr
    assert refused.returncode == 2 and "500MB" in refused.stderr
    assert list(tmp_path.iterdir()) == [program]


@pytest.mark.parametrize("seed", [0, 1, 6, 13, 15])
def test_a_failure_at_each_allocation_in_turn(seed):
    struck = 0
    for number in itertools.count(1):
        allocations = faults.Allocations([number])
        struck += faults.play(seed, allocations, steps=20).total()
        if allocations.left < 1 << 50:  # the history has fewer allocations than that
            break
    assert struck > 50


@pytest.mark.parametrize("kind", [faults.Allocations, faults.Interrupts])
@pytest.mark.usefixtures("interruptible")
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # struck between an open() and its `with`
def test_faults_at_random_points(kind):
    chance, most = random.Random(0), 6 if kind is faults.Allocations else 12
    struck = sum(
        (
            faults.play(seed, kind([int(2 ** chance.uniform(0, most)) for _ in range(300)]))
            for seed in range(40)
        ),
        start=faults.Counter(),
    )
    assert {"insert", "load", "run", "match", "count", "restore"} <= struck.keys()


def in_transaction(engine):
    with engine.transaction():
        engine.insert(Pair(2, 2))


@pytest.mark.skipif(
    sys.version_info >= (3, 12), reason="Python frees a function's code if it cannot allocate it"
)
@pytest.mark.parametrize(
    ("call", "after"),
    [
        (lambda engine: engine.insert(Pair(2, 2)), [Pair(1, 1), Pair(2, 2)]),
        (in_transaction, [Pair(1, 1), Pair(2, 2)]),
        (lambda engine: engine.modify(Pair(1, 1), y=2), [Pair(1, 2)]),
        (lambda engine: engine._catalog.relations[A].table.column(0), [Pair(1, 1)]),
    ],
    ids=["insert", "transaction", "modify", "comprehension"],
)
def test_a_failure_at_each_of_pythons_allocations_in_turn(call, after):
    hooks, struck = pytest.importorskip("_testcapi"), 0
    for number in range(60):
        engine, values = Engine(clock=(clock := Clock())), [f"value {n}" for n in range(20)]
        log = record(engine, Pair.of(V.x, V.y))
        engine.insert(*map(A, values))
        engine.insert(Pair(1, 1), ttl=5)
        engine.run()
        engine.count(A)
        spare = values * 3  # so that releasing one twice shows here, and not as a crash
        holders = min(map(sys.getrefcount, spare))
        try:
            hooks.set_nomemory(number, number + 1)
            try:
                call(engine)
            finally:
                hooks.remove_mem_hooks()
        except MemoryError:
            struck += 1
        assert min(map(sys.getrefcount, spare)) >= holders
        engine.run()
        assert (pairs := engine.facts(Pair)) in ([Pair(1, 1)], after)
        assert {Pair(*values) for values in log} == {Pair(1, 1), *pairs}
        clock.now = 5
        assert engine.facts(Pair) == [pair for pair in pairs if pair.x == 2]
    assert struck


EVERY_PAIR = [Edge.of(V.k, V.x), Edge.of(V.k, V.y), ~Pair.of(V.x, V.y)]
KERNELS = {
    "join": lambda e: e.derive(C.of(V.x), [*EVERY_PAIR, V.x != V.y]),
    "inequality": lambda e: e.derive(C.of(V.x), [*EVERY_PAIR, V.x < V.y]),
    "fixpoint": lambda e: e.derive(C.of(V.x + 1), [C.of(V.x), Edge.of(0, 99)]),
    "built-in": lambda e: e.derive(C.of(V.x), [Edge.of(0, V.x), call(sum, range(10**6)) > V.x]),
    "aggregate": lambda e: e.derive(C.of(agg.max(V.x + V.y, Edge.of(0, V.x), Edge.of(0, V.y))), []),
}


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_stops_work_that_would_take_hours(kernel, threads):
    engine = Engine(threads=threads)
    log = record(engine, C.of(V.x))
    engine.load(Edge, [(0, n) for n in range(500_000)])
    engine.insert(C(0))
    engine.run()
    derivation = KERNELS[kernel](engine)
    former = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.3)
            engine.run()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, former)
    engine.remove(derivation)
    assert (engine.run(), len(log), engine.count(Edge), engine.count(C)) == (0, 1, 500_000, 1)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_stops_a_thread_that_waits_for_its_turn(engine):
    has_begun, may_end = threading.Event(), threading.Event()

    def hold():
        with engine.transaction():
            has_begun.set()
            may_end.wait()

    (holder := threading.Thread(target=hold)).start()
    has_begun.wait()
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        engine.insert(A(1))
    may_end.set()
    engine.insert(A(2))
    holder.join()
    assert engine.facts(A) == [A(2)]


def test_a_chain_of_100_000_steps(engine, tmp_path):
    engine.derive(A.of(V.y), when=[A.of(V.x), Edge.of(V.x, V.y)])
    engine.derive(Same.of(V.x, V.y), when=[Edge.of(V.x, V.y)])
    engine.equivalence(Same)
    engine.load(Edge, [(n, n + 1) for n in range(100_000)])
    engine.insert(A(0))
    assert engine.count(A) == 100_001 and Same(0, 100_000) in engine
    assert "A(x=100000)" in str(engine.why(A(100_000)))
    engine.retract(Edge(5, 6))
    assert engine.count(A) == 6


def test_a_chain_of_thousands_of_derivations_needs_no_deep_stack(engine):
    def work():
        declarations = "".join(f".decl r{n}(x: number)\n" for n in range(3001))
        engine.add_program(
            declarations + "".join(f"r{n + 1}(x) :- r{n}(x).\n" for n in range(3000))
        )
        first, last = engine.relation("r0"), engine.relation("r3000")
        log = record(engine, last.of(V.x))
        for number in range(2):
            engine.insert(first(number))
            engine.run()
        engine.remove("program")
        results.append((log, engine.count(last)))

    results, former = [], threading.stack_size(512 * 1024)
    try:
        (thread := threading.Thread(target=work)).start()
    finally:
        threading.stack_size(former)
    thread.join()
    assert results == [([0, 1], 0)]


def test_a_rule_of_100_conditions(engine):
    path = [Edge.of(V[f"n{n}"], V[f"n{n + 1}"]) for n in range(100)]
    others = [test for n in range(50) for test in (~B.of(V[f"n{n}"]), V[f"n{n}"] < 500)]
    fired = []
    engine.rule(*path, *others)(lambda n0: fired.append(n0))
    engine.derive(A.of(V.n100), when=path)
    engine.load(Edge, [(n, n + 1) for n in range(102)])
    engine.insert(B(0))
    assert (engine.run(), fired, found(engine, A.of(V.x))) == (2, [1, 2], [100, 101, 102])
    engine.retract(Edge(101, 102))
    assert len(engine.match(*path, *others)) == 1
