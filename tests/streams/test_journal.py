"""The journal: what it keeps, what it refuses, and what becomes of damage."""

import asyncio
import os
import random
import shutil
import sqlite3
import sys
from contextlib import closing
from ipaddress import ip_address
from pathlib import Path

import attrs
import format_2
import pytest
from support import A, B, Pair, record

from rete import Engine, Fact, FactError, InputError, RuleError, V, call
from rete.snapshots import ledger

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal"


def crash_copy(path):
    """The files as they would be if the process died now."""
    copy = path.with_name(f"copy-{len(list(path.parent.iterdir()))}")
    for suffix in ("", "-wal"):
        if os.path.exists(f"{path}{suffix}"):
            shutil.copy(f"{path}{suffix}", f"{copy}{suffix}")
    return copy


def after_crash(path, prepare=lambda engine: None, **options):
    engine = Engine(**options)
    result = prepare(engine)
    engine.restore(crash_copy(path), classes=[A, B, Pair])
    return engine, result


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def seen(engine):
    return record(engine, A.of(V.x), ~B.of(V.x), name="seen")


def test_each_kind_of_change_is_there_when_its_call_returns(path):
    now = 0
    with closing(Engine(clock=lambda: now)) as engine:
        engine.insert(A(0))
        engine.persist(path)
        for change in (
            lambda: engine.insert(A(1), A(2), ttl=5),
            lambda: engine.insert(A(2), ttl=50),
            lambda: engine.modify(A(0), x=(1.0, None, "\ud800\n")),
            lambda: engine.load(Pair, [(n, str(n)) for n in range(5000)]),
            lambda: engine.retract(Pair(7, "7")),
        ):
            change()
            assert set(after_crash(path, clock=lambda: now)[0].facts(Fact)) == set(
                engine.facts(Fact)
            )
        with engine.transaction(), engine.assuming(B(1)):
            engine.insert(B(2))
            assert after_crash(path)[0].count(B) == 0
    now = 10
    assert after_crash(path, clock=lambda: now)[0].count(A) == 2


def test_only_the_callback_in_hand_runs_again(path):
    again = []
    with closing(Engine()) as engine:

        def define(engine, look):
            @engine.rule(A.of(V.x))
            def each(x, engine):
                engine.insert(B(x))
                look(x)

        def look(x):
            log = []
            other, _ = after_crash(path, lambda other: define(other, log.append))
            again.append((other.count(B), other.run(), log))
            if x == 1:
                raise KeyError

        define(engine, look)
        engine.persist(path)
        engine.insert(A(0), A(1), A(2))
        with pytest.raises(KeyError):
            engine.run()
        engine.run()
    assert again == [(0, 3, [0, 1, 2]), (1, 2, [1, 2]), (1, 1, [2])]


def test_an_async_callback_is_in_hand_until_it_ends(path):
    def define(engine):
        engine.rule(A.of(V.x), name="slow")(slow)

    async def slow(x, engine):
        engine.insert(B(x))
        await asyncio.sleep(0)
        other, _ = after_crash(path, define)
        states.append((other.count(B), "next run" in str(other.why_not("slow"))))

    states = []
    with closing(Engine()) as engine:
        define(engine)
        engine.persist(path)
        engine.insert(A(1))
        asyncio.run(engine.run_async())
        assert states == [(1, True)]
        assert after_crash(path, define)[0].run() == 0


def test_a_match_that_has_ended_fires_anew_and_a_changed_rule_starts_afresh(path):
    with closing(Engine()) as engine:
        seen(engine)
        engine.persist(path)
        engine.insert(A(1), A(2))
        engine.run()
        engine.insert(B(1))
        engine.run()
        engine.retract(B(1))
        assert after_crash(path, seen)[0].run() == 1
        assert after_crash(path, lambda e: record(e, A.of(V.x), name="seen"))[0].run() == 2
        engine.remove("seen")
        assert after_crash(path, seen)[0].run() == 2


def test_the_facts_of_programs_keep_their_owners(path):
    text = ".decl n(x: number) n(1). n(2)."
    with closing(Engine()) as engine:
        engine.persist(path)
        engine.add_program(text, name="p")
        engine.insert(engine.relation("n")(2))
        other, _ = after_crash(path, lambda e: e.add_program(text, name="p"))
        other.remove("p")
        assert [fact.x for fact in other.facts(Fact)] == [2]


def test_a_value_that_cannot_be_saved_is_refused_until_it_has_a_codec(path):
    class Token:
        pass

    class Note(Fact):
        token: Token
        extra: object = attrs.field(eq=False, default=None)

    def define(engine):
        engine.register_codec(Token, lambda token: 0, lambda data: Token())
        return record(engine, Note.of(V.token), name="note")

    with closing(Engine()) as engine:
        engine.persist(path)
        with pytest.raises(FactError, match=r"Note\.token .* register_codec"):
            engine.insert(A(1), Note(Token()))
        assert engine.count(Fact) == 0
        define(engine)
        engine.insert(Note(Token(), [1]), Note(Token(), {"a": 2}))
        engine.run()
        other, _ = after_crash(path, define)
        assert [note.extra for note in other.facts(Note)] == [[1], {"a": 2}]
        assert other.run() == 0


@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit, asyncio.CancelledError])
@pytest.mark.parametrize("is_async", [False, True])
def test_an_interrupted_callback_is_called_again(path, stop, is_async):
    def plain():
        raise stop

    async def awaiting():
        await asyncio.sleep(0)
        raise stop

    with closing(Engine()) as engine:
        engine.rule(A.of(), name="send")(awaiting if is_async else plain)
        engine.persist(path)
        engine.insert(A(1))
        with pytest.raises(stop):
            asyncio.run(engine.run_async())
    assert after_crash(path, lambda e: record(e, A.of(), name="send"))[0].run() == 1


def test_a_waiting_match_that_cannot_be_saved_is_reported_once(path):
    with closing(Engine()) as engine:
        engine.rule(A.of(V.x), V.address == call(ip_address, V.x), after=100)(lambda: None)
        engine.persist(path)
        engine.insert(A("192.0.2.1"))
        with pytest.raises(FactError, match="register_codec"):
            engine.run()
        engine.insert(B(1))
    assert after_crash(path)[0].count(Fact) == 2


def test_a_rule_that_comes_after_persist_is_warned_of(path, caplog):
    for _ in range(2):
        with closing(Engine()) as engine:
            engine.persist(path, [A])
            seen(engine)
            engine.insert(A(1))
            engine.run()
    assert ["'seen' was added after persist()" in each for each in caplog.messages] == [True]


def test_size_follows_the_live_state(path):
    def size():
        return sum(file.stat().st_size for file in path.parent.iterdir())

    with closing(Engine()) as engine:
        seen(engine)
        engine.persist(path, sync=False)
        engine.load(A, [(f"{n:0100}",) for n in range(60_000)])
        engine.run(10)
        full = size()
        engine.retract(*engine.facts(A))
        for n in range(6000):
            engine.insert(A(n))
            engine.run()
            engine.retract(A(n - 10))
        assert size() < 5e6 < full
    assert size() < 200_000


def test_a_snapshot_becomes_a_journal_and_a_snapshot_may_replace_one(path):
    engine = Engine()
    engine.insert(A(1))
    engine.save(path, classes=[A])
    with closing(Engine()) as second:
        second.persist(path, [A])
        second.insert(A(2))
        crashed = crash_copy(path)
    assert after_crash(path)[0].count(A) == 2
    engine.save(crashed, classes=[A])
    with closing(Engine()) as third:
        third.persist(crashed, [A])
        assert third.count(A) == after_crash(crashed)[0].count(A) == 1


def test_a_journal_has_one_engine_and_an_engine_one_journal(path):
    with closing(Engine()) as engine:
        engine.persist(path)
        link = path.with_name("link")
        link.symlink_to(path)
        for method in (Engine().persist, Engine().restore):
            with pytest.raises(InputError, match="an engine has"):
                method(link)
        for method in (engine.save, engine.restore, engine.persist):
            with pytest.raises(RuleError, match="journal"):
                method(path)
        with engine.transaction(), pytest.raises(RuleError, match="inside a transaction"):
            engine.close()
        engine.insert(A(1))
    engine.insert(A(2))
    assert after_crash(path)[0].facts(A) == [A(1)]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_leaves_the_journal_alone(path):
    with closing(Engine()) as engine:
        engine.persist(path)
        engine.insert(A(1))
        if not (child := os.fork()):
            try:
                engine.insert(A(2))
            except RuleError:
                engine.close()
                engine.insert(A(3))
            finally:
                os._exit(engine.facts(A) != [A(1), A(3)])
        assert os.waitpid(child, 0)[1] == 0
        engine.insert(A(4))
        assert after_crash(path)[0].facts(A) == [A(1), A(4)]


@pytest.fixture
def crashed(path, monkeypatch):
    """A crashed journal of A(0) to A(59), with folded entries and a write-ahead log."""
    monkeypatch.setattr(ledger, "MOST_CHANGES", 25)
    with closing(Engine()) as engine:
        engine.insert(*map(A, range(20)))
        engine.persist(path)
        for n in range(20, 60):
            engine.insert(A(n))
        copy = crash_copy(path)
    folder = path.with_name("crashed")
    folder.mkdir()
    for suffix in ("", "-wal"):
        shutil.move(f"{copy}{suffix}", folder / f"journal{suffix}")
    return folder / "journal"


def reopened(path):
    """How many facts a damaged journal gives, or None if it is refused and left as it was."""
    engine, before = Engine(), contents(path.parent)
    try:
        engine.persist(path, [A])
    except InputError:
        assert (contents(path.parent), engine.count(A)) == (before, 0)
        return None
    engine.close()
    assert engine.facts(A) == [A(n) for n in range(engine.count(A))]
    for name, data in before.items():
        path.with_name(name).write_bytes(data)
    return engine.count(A)


def test_a_torn_tail_is_dropped(crashed):
    log = Path(f"{crashed}-wal")
    whole, counts = log.read_bytes(), []
    for size in [*range(0, len(whole), 3001), len(whole)]:
        log.write_bytes(whole[:size])
        counts.append(reopened(crashed))
    assert counts == sorted(counts)
    assert set(counts) == set(range(20, 61))


@pytest.mark.parametrize("suffix", ["", "-wal", "closed"])
def test_other_damage_is_refused_or_does_no_harm(crashed, suffix):
    if suffix == "closed":
        with closing(Engine()) as engine:
            engine.persist(crashed, [A])
    file, rng = Path(f"{crashed}{suffix.replace('closed', '')}"), random.Random(1)
    whole, counts = file.read_bytes(), set()
    used = [place for place, byte in enumerate(whole) if byte]
    for place in [*range(0, 100, 3), *rng.sample(used, 120)]:
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        count = reopened(crashed)
        is_in_last_frame = suffix == "-wal" and place >= len(whole) - 4120
        assert count in (None, 59 if is_in_last_frame else 60), place
        counts.add(count)
    assert None in counts


@pytest.mark.parametrize(
    "edit", ["DELETE FROM entries WHERE key = 42", "DELETE FROM log WHERE number = 2"]
)
def test_a_missing_row_is_noticed(crashed, edit):
    with closing(sqlite3.connect(crashed, isolation_level=None)) as database:
        assert database.execute(edit).rowcount == 1
    assert reopened(crashed) is None


@pytest.mark.parametrize("data", [b"id,x\n1,2\n", b"SQLite format 3\0", b"\0" * 4096])
def test_another_kind_of_file_is_left_alone(path, data):
    path.write_bytes(data)
    assert reopened(path) is None


def test_a_folder_is_no_journal(tmp_path):
    with pytest.raises(InputError, match="regular file"):
        Engine().persist(tmp_path)
    with pytest.raises(FileNotFoundError):
        Engine().persist(tmp_path / "missing" / "journal")


@pytest.mark.parametrize("reaches_the_file", [False, True])
def test_a_failed_write_is_undone(path, monkeypatch, reaches_the_file):
    write, failures = ledger.Ledger.write, []

    def failing(self, *arguments):
        if not failures or reaches_the_file:
            write(self, *arguments)
        if failures:
            raise failures.pop()

    def define(engine):
        engine.rule(A.of(V.x), name="plain")(lambda x, engine: engine.insert(B(x)))
        tracked = engine.rule(A.of(V.x), name="tracked")(
            lambda x, engine: engine.insert(Pair(x, 0))
        )
        tracked.on_unmatch(lambda x, engine: engine.insert(Pair(x, 1)))

    monkeypatch.setattr(ledger.Ledger, "write", failing)
    with closing(Engine(on_error=sys.exit)) as engine:
        define(engine)
        engine.persist(path)
        for change in (
            lambda: engine.insert(A(1)),
            lambda: engine.run(1),
            engine.run,
            lambda: engine.modify(A(1), x=2),
            engine.run,
            lambda: engine.add_program(".decl n(x: number) n(1).", name="p"),
            lambda: engine.remove("p"),
        ):
            before = set(engine.facts(Fact)), list(engine.rules)
            failures.append(OSError("no space"))
            with pytest.raises(OSError, match="no space"):
                change()
            assert (set(engine.facts(Fact)), list(engine.rules)) == before
            change()
        expected = {A(2), B(1), B(2), Pair(1, 0), Pair(1, 1), Pair(2, 0)}
        other, _ = after_crash(path, define)
        assert set(engine.facts(Fact)) == set(other.facts(Fact)) == expected
        assert other.run() == 0


@pytest.mark.parametrize("name", ["format_2.rete", "format_2_journal.rete"])
@pytest.mark.parametrize("verb", ["restore", "persist"])
def test_a_file_of_format_2_carries_on(path, name, verb):
    shutil.copy(HERE / name, path)
    engine, clock, log = format_2.engine()
    getattr(engine, verb)(path)
    clock.advance(format_2.at(1000))
    engine.run()
    engine.close()
    assert log == format_2.STILL_TO_FIRE
