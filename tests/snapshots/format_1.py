"""The program that saved format_1.rete. Every release must read that file: never write it again."""

import enum
import math
import uuid
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from ipaddress import IPv4Address
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import NamedTuple
from zoneinfo import ZoneInfo

import attrs

from rete import Engine, Fact, V, agg, call, either, one_of


class Level(enum.Enum):
    LOW = 1
    HIGH = 2


class Mode(enum.Flag):
    READ = 1
    WRITE = 2


class Spot(NamedTuple):
    x: float
    y: float


class Sample(Fact):
    number: int
    value: object = attrs.field(eq=False)


class Job(Fact, key="id"):
    id: int
    level: Level
    tries: int = 0


class Needs(Fact):
    job: int
    other: int


OTHER_CLASSES = [Sample, Mode, Spot]
VALUES = [
    *(None, True, 2**70, -0.0, math.nan, 1j, "é", "\udc80", b"\0", bytearray(b"a"), Decimal("1.0")),
    *(Fraction(2, 3), date(2026, 1, 2), time(3, 4, tzinfo=UTC), timedelta(1, 2, 3), range(3)),
    datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Oslo")),
    *(uuid.UUID(int=7), Path("a"), PurePosixPath("/b"), PureWindowsPath("c:/"), (1, [2]), {3}),
    *(frozenset({4}), {"k": 1.0}, Mode.READ | Mode.WRITE, Spot(1, 2), IPv4Address("192.0.2.1")),
]
SAMPLES = [Sample(*pair) for pair in enumerate(VALUES)]
STILL_TO_FIRE = [
    ("done", Job(3, Level.LOW)),
    ("done", Job(4, Level.LOW)),
    ("linked", 1, 4),
    ("late", 1),
    ("linked", 1, 4),
    ("late", 2),
    ("linked", 2, 0),
    ("open", Job(5, Level.HIGH)),
    ("linked", 5, 0),
]


def is_real(id):
    return id > 0


def engine(now):
    made, log = Engine(clock=now if callable(now) else lambda: now), []
    made.register_codec(IPv4Address, str, IPv4Address)
    made.add_program("Needs(1, 2).", name="plan", classes=[Needs])
    made.transitive(Needs)

    @made.rule(Job.of(V.id).bind(V.job), is_real)
    def opened(job):
        log.append(("open", job))

    opened.on_unmatch(lambda job: log.append(("done", job)))

    @made.rule(Job.of(V.id, Level.HIGH), one_of(V.id, {1, 2}), after=15)
    def late(id):
        log.append(("late", id))

    @made.rule(
        either(Needs.of(V.id), Job.of(V.id, Level.HIGH)),
        V.n == agg.sum(call(abs, V.other) * 2, Needs.of(V.id, V.other)),
    )
    def linked(id, n):
        log.append(("linked", id, n))

    return made, log


def save(path):
    now = 0
    made, _ = engine(lambda: now)
    made.insert(*SAMPLES, Job(1, Level.HIGH), Job(2, Level.HIGH), Job(3, Level.LOW), Needs(2, 3))
    made.insert(Job(4, Level.LOW), ttl=10)
    made.run()
    now = 5
    made.insert(Job(1, Level.HIGH, tries=1), Job(5, Level.HIGH))
    made.retract(Job(3, Level.LOW), Needs(2, 3))
    made.save(path)
