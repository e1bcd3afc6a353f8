"""Files that are damaged, foreign or old, and saves that are cut short."""

import fcntl
import os
import random
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import format_1
import pytest
from support import A, Pair, record

from rete import Engine, FactError, InputError, V
from rete.data.replacing import replacing
from rete.snapshots import files, parts
from rete.snapshots.parts import Part

TESTS = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    engine = Engine()
    record(engine, A.of(V.x), name="seen")
    engine.load(A, [(f"value {n}",) for n in range(300)])
    engine.run(100)
    engine.save(tmp_path / "state")
    return tmp_path / "state"


def assert_refused(path, message):
    engine = Engine()
    log = record(engine, A.of(V.x), name="seen")
    engine.insert(A(1), A(2))
    engine.run(1)
    with pytest.raises(InputError, match=message) as raised:
        engine.restore(path)
    assert raised.value.file == str(path)
    assert (engine.run(), log, engine.facts(A)) == (1, [1, 2], [A(1), A(2)])


def test_a_truncated_file_is_refused(path):
    whole = path.read_bytes()
    for size in [0, 15, 99, *range(100, len(whole), 512), *range(0, len(whole), 4096), -1]:
        path.write_bytes(whole[:size])
        assert_refused(path, "cut short|lost its beginning")


def test_a_changed_byte_is_refused_unless_it_held_nothing(path):
    whole, parts, chance, refusals = path.read_bytes(), files.read(path), random.Random(0), 0
    for place in [*range(120), *range(3900, 4200), *chance.sample(range(len(whole)), 400)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << chance.randrange(8)
        path.write_bytes(damaged)
        try:
            assert files.read(path) == parts
        except InputError:
            refusals += 1
            assert_refused(path, "cannot restore")
    assert refusals > 300


def test_foreign_and_newer_files_are_refused(path, tmp_path):
    assert_refused(tmp_path / "missing", "No such file")
    assert_refused(tmp_path, "directory")
    assert_refused(Path(__file__), "not a snapshot")
    for file, statement, message in [
        (tmp_path / "other", "CREATE TABLE parts (x)", "not a snapshot"),
        (path, "CREATE VIEW more AS SELECT 1", "damaged"),
        (path, "PRAGMA user_version = 3", "format 3, and this release reads up to 2"),
    ]:
        with closing(sqlite3.connect(file)) as database:
            database.execute(statement)
        assert_refused(file, message)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"value 7"', b'["eval","1"]', "no sense"),
        (b'"value 7"', b'{"a":1}', "no sense"),
        (b'"value 207"', b'["list"]', "not hashable"),
        (b'"value 7"', b'["zone","../os"]', "no time zone"),
        (b'"value 7",', b"", "no sense"),
        (b'"born":[1,', b'"born":[-1,', "no sense"),
        (b'"born":[1,', b'"born":[2,', "no sense"),
        (b'"born":[1,', b'"born":["1",', "no sense"),
        (b'"variables":{"x"', b'"variables":{"y"', "no sense"),
        (b'{"x":["value 0"', b'{"x":[["list"]', "no sense"),
        (b'"count":100', b'"count":99', "no sense"),
        (b'"count":100', b'"count":100.0', "no sense"),
        (b'"times":[1,', b'"times":["1",', "no sense"),
        (b'"unfired":[]', b'"unfired":[[100,null]]', "no sense"),
        (b'"unfired":[]', b'"unfired":[[1,"soon"]]', "no sense"),
        (b'"support","A"', b'"subprocess","Popen"', "no rule names"),
    ],
)
def test_a_file_that_is_sealed_but_wrong_is_refused(path, old, new, message):
    files.write(path, [Part(kind, body.replace(old, new)) for kind, body in files.read(path)])
    assert_refused(path, message)


def test_a_file_of_format_1_carries_on():
    engine, log = format_1.engine(now=20)
    engine.restore(TESTS / "format_1.rete", classes=format_1.OTHER_CLASSES)
    assert list(map(repr, engine.facts(format_1.Sample))) == list(map(repr, format_1.SAMPLES))
    engine.run()
    assert log == format_1.STILL_TO_FIRE


SAVER = """
import resource, signal, sys
from support import Pair
from rete import Engine

engine = Engine()
if sys.argv[2:]:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
for generation in range(1, 10_000):
    engine.retract(*engine.facts(Pair))
    engine.load(Pair, [(generation, str(n) * 500) for n in range(1000)])
    print(generation, flush=True)
    try:
        engine.save(sys.argv[1], classes=[Pair])
    except OSError as error:
        sys.exit(f"{type(error).__name__} with {engine.count(Pair)} facts")
"""


def start_saver(*arguments):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", SAVER, *map(str, arguments)]
    return subprocess.Popen(command, stdout=-1, stderr=-1, text=True, env=environment)


def generation_in(path):
    engine = Engine()
    engine.restore(path, classes=[Pair])
    [generation] = {fact.x for fact in engine.facts(Pair)}
    assert engine.count(Pair) == 1000
    return generation


def test_a_kill_at_any_moment_leaves_the_old_snapshot_or_the_new(tmp_path):
    path, chance = tmp_path / "state", random.Random(0)
    for _ in range(25):
        with start_saver(path) as saver:
            assert [saver.stdout.readline() for _ in range(2)] == ["1\n", "2\n"]
            time.sleep(chance.random() * 0.05)
            saver.send_signal(signal.SIGKILL)
            last = int(["2", *saver.stdout.read().split()][-1])
        assert generation_in(path) in (last - 1, last)
        assert len(list(tmp_path.iterdir())) <= 2  # drafts do not pile up


@pytest.mark.parametrize("room", [0, 100, 5000, 700_000])
def test_a_full_disk_leaves_the_old_snapshot(tmp_path, engine, room):
    engine.load(Pair, [(0, n) for n in range(1000)])
    engine.save(path := tmp_path / "state", classes=[Pair])
    with start_saver(path, room) as saver:
        assert saver.communicate()[1] == "OSError with 1000 facts\n"
    assert (generation_in(path), list(tmp_path.iterdir())) == (0, [path])


def test_the_draft_is_synced_before_it_is_renamed_and_the_folder_after(path, engine, monkeypatch):
    old, sync, synced = path.stat().st_ino, os.fsync, []

    def watch(descriptor):
        synced.append((os.fstat(descriptor).st_ino, path.stat().st_ino))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", watch)
    engine.save(path)
    new = path.stat().st_ino
    assert synced == [(new, old), (path.parent.stat().st_ino, new)]


def test_a_save_keeps_links_and_permissions_and_replaces_only_files(path, tmp_path, engine):
    path.chmod(0o640)
    (link := tmp_path / "link ?#%").symlink_to(path)
    engine.save(link)
    engine.restore(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    for other in (tmp_path, tmp_path / "no" / "folder"):
        with pytest.raises(OSError, match=tmp_path.name):
            engine.save(other)


def test_a_save_waits_for_no_lock_and_spares_another_writers_draft(path, engine):
    folder, old = os.open(path.parent, os.O_RDONLY), os.open(path, os.O_RDONLY)
    for descriptor in (folder, old):
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    with replacing(path) as draft:
        engine.save(path)
        assert draft.exists()
        draft.write_bytes(b"theirs")
    os.close(folder), os.close(old)
    assert path.read_bytes() == b"theirs" and list(path.parent.iterdir()) == [path]


def test_a_save_never_replaces_the_file_behind_a_descriptor(path, engine):
    before = path.read_bytes()
    with path.open("ab") as file, pytest.raises(OSError, match="Not a file"):
        engine.save(f"/dev/fd/{file.fileno()}")
    assert path.read_bytes() == before


def test_large_facts_matches_and_objects_are_split_into_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_LARGE_PART", 5000)
    monkeypatch.setattr(parts, "_LARGEST_PART", 10_000)

    def new_engine():
        engine = Engine(clock=lambda: 0)
        rule = engine.rule(A.of(V.x), name="told")(lambda: None)
        rule.on_unmatch(lambda x: ended.append(x))
        return engine, record(engine, A.of(V.x), Pair.of(), name="plain", salience=1)

    ended, values = [], [f"{n}" * 300 if n % 2 else Pair(n, "x" * 900) for n in range(200)]
    engine, _ = new_engine()
    engine.insert(Pair(0, 0), *map(A, values), ttl=5)
    engine.run()
    engine.retract(*map(A, values[:50]))
    engine.insert(A("new"), A("x" * 4000))
    engine.save(path := tmp_path / "state")
    assert max(len(part.body) for part in files.read(path)) <= 10_000
    restored, log = new_engine()
    restored.restore(path)
    assert restored.facts(A) == engine.facts(A)
    assert (restored.run(), log, ended) == (4, ["new", "x" * 4000], values[:50])

    engine.insert(A("x" * 10_000))
    with pytest.raises(FactError, match=r"one A takes 10,\d+ bytes"):
        engine.save(path)


def test_a_save_warns_of_the_classes_that_restore_will_need(path, engine):
    record(engine, A.of(V.x))
    engine.add_program(".decl n(x: number)")
    engine.insert(A(format_1.Level.LOW), Pair(1, 2), engine.relation("n")(1))
    with pytest.warns(UserWarning, match=r"classes=\[Level, Pair\]") as caught:
        engine.save(path)
    assert caught[0].filename == __file__
    engine.save(path, classes=[format_1.Level, Pair])
    engine.restore(path, classes=[format_1.Level, Pair])
    assert engine.count(Pair) == 1
