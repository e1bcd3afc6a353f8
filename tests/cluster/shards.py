"""Classes and helpers for the tests of clusters.

Every new shard imports this module, so it imports nothing that is slow to load, such as pytest.
"""

import ast
import os
import signal
import subprocess
import sys
from collections import Counter
from itertools import count

import attrs

from rete import Engine, Fact, V, call
from rete.cluster.placement import shard_of


class Link(Fact, address="x"):
    x: object
    y: object


class Back(Fact, address="y"):
    x: object
    y: object


class Reach(Fact, address="x"):
    x: object
    y: object


class Far(Reach):
    pass


class Level(Fact, address="x", key="x"):
    x: object
    y: object


class Node(Fact, address="x"):
    x: object


class Shared(Fact):
    x: object
    y: object


class Flag(Fact):
    x: object


class Note(Fact, address="x"):
    x: object
    payload: object = attrs.field(default=None, eq=False)


class Effect(Fact, address="x"):
    """In random histories, callbacks insert this and the next two, and nothing negates them."""

    x: object
    y: object


class Echo(Fact, address="y"):
    x: object
    y: object


class Tally(Fact):
    x: object


def empty(cluster, folder):
    for name in list(cluster._defined):
        cluster.remove(name)
    Engine().save(folder / "empty")
    cluster.restore(folder / "empty")
    cluster._coordinator._errors.clear()
    return cluster


def address_on(shard, shards=3):
    return next(number for number in count() if shard_of(number, shards) == shard)


def process_of(cluster, shard):
    address = address_on(shard, len(cluster._shards))
    [match] = cluster.match(~Note.of(V.x, V._), V.pid == call(os.getpid), x=address)
    return match.pid


def kill(cluster, shard):
    os.kill(process_of(cluster, shard), signal.SIGKILL)


def python(*arguments, **environment):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **environment}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)


class Diary:
    """A list of plain values that several processes can add to."""

    def __init__(self, path):
        self.path = path
        path.write_text("")

    def add(self, entry):
        with self.path.open("a") as file:
            file.write(f"{entry!r}\n")

    def entries(self):
        return [ast.literal_eval(line) for line in self.path.read_text().splitlines()]

    def take(self):
        entries = Counter(self.entries())
        self.path.write_text("")
        return entries
