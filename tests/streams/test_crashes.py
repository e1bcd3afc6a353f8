"""Real processes that are killed, or run out of disk, while they keep a journal."""

import random
import subprocess
import sys
import time
from collections import Counter

import pytest

from rete import Engine, InputError

# It prints "+n" when the insertion of event n has returned, and "!n" in the callback for it. With
# a limit on the size of files, it lifts that at the first failure and tries again.
WORKER = """
import os, resource, signal, sys
from rete import Engine, EventClock, Fact, V
from rete.snapshots import ledger

class Item(Fact, time="at", keep=30):
    at: int
    text: str

class Count(Fact, key="name"):
    name: str
    value: int

path, sync, end, limit = sys.argv[1], sys.argv[2] == "True", int(sys.argv[3]), int(sys.argv[4])
ledger.MOST_CHANGES = 12
clock = EventClock(lateness=3)
engine = Engine(clock=clock)

def say(text):
    os.write(1, f"{text}\\n".encode())

def value(name):
    return sum(match.n for match in engine.match(Count.of(name, V.n)))

@engine.rule(Item.of(V.at))
def handle(at):
    say(f"!{at}")
    engine.insert(Count("handled", value("handled") + 1))

def insert(n):
    with engine.transaction():
        engine.insert(Item(n, "x" * 200), Count("read", n + 1))

def attempt(work, *arguments):
    before = value("read")
    try:
        work(*arguments)
    except OSError:
        assert value("read") == before
        say("full")
        if limit % 2:
            os._exit(0)
        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
        work(*arguments)

engine.persist(path, [Count], sync)
say(f"={value('read')}")
if limit:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
for n in range(value("read"), end):
    attempt(insert, n)
    say(f"+{n}")
    attempt(engine.run)
attempt(clock.advance, end)
attempt(engine.run)
say(f"#{value('handled')}")
"""


def start(path, sync, end, limit=0):
    command = [sys.executable, "-c", WORKER, path, str(sync), str(end), str(limit)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def finish_and_check(path, lives):
    """`lives` has the lines of each process so far."""
    end = max(int(line[1:]) for life in lives for line in life if line[0] in "+=") + 5
    with start(path, True, end) as worker:
        lives = [*lives, worker.stdout.read().split()]
    assert lives[-1][-1] == f"#{end}"  # Each callback's change counts once.
    returned, calls, in_hand = 0, Counter(), Counter()
    for life in lives:
        last = None
        for line in [*life, "died"]:
            if line[0] == "=":
                assert int(line[1:]) >= returned
            elif line[0] == "+":
                returned, last = int(line[1:]) + 1, None
            elif line[0] == "!":
                calls[last := int(line[1:])] += 1
            elif last is not None:
                in_hand[last] += 1
                last = None
    assert sorted(calls) == list(range(end))
    assert all(count <= 1 + in_hand[n] for n, count in calls.items())


@pytest.mark.parametrize("sync", [True, False])
def test_kill_9_loses_nothing_and_repeats_only_the_callback_in_hand(tmp_path, sync):
    """One write in four is a fold, and some of the kills strike while the file is being opened."""
    rng, lives, opening = random.Random(1), [], 1.0
    for life in range(16):
        began = time.monotonic()
        with start(tmp_path / "journal", sync, 10**9) as worker:
            first = ""
            if life % 3 == 2:
                time.sleep(opening * rng.uniform(0.85, 1))
            else:
                first, opening = worker.stdout.readline(), time.monotonic() - began
                assert first
                time.sleep(rng.uniform(0, 0.05))
            worker.kill()
            lives.append((first + worker.stdout.read()).split())
    finish_and_check(tmp_path / "journal", lives)


def test_a_full_disk_loses_nothing(tmp_path):
    """With an odd limit the process dies at the failure, and with an even one it goes on."""
    rng, lives = random.Random(1), []
    for life in range(12):
        limit = 2 * rng.randrange(30_000, 150_000) + life % 2
        done = max([int(line[1:]) for each in lives for line in each if line[0] == "+"], default=0)
        with start(tmp_path / "journal", True, done + 60, limit) as worker:
            lives.append(worker.stdout.read().split())
        assert worker.returncode == 0
        assert "full" in lives[-1]
    finish_and_check(tmp_path / "journal", lives)


def test_a_second_process_is_refused(tmp_path):
    with start(tmp_path / "journal", False, 10**9) as worker:
        try:
            assert worker.stdout.readline() == "=0\n"
            with pytest.raises(InputError, match="an engine has"):
                Engine().persist(tmp_path / "journal")
            assert worker.poll() is None
        finally:
            worker.kill()
