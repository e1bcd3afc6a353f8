"""Events that come one at a time. Each is built as a fact, inserted, run and retracted."""

import random
from collections.abc import Callable, Iterator
from pathlib import Path

from bench.harness import Result, check, medians, versus
from rete import Engine, Fact, V

SENSORS = 1000
EVENTS = 100_000
LIMITS = {sensor: 728 + sensor % 100 for sensor in range(SENSORS)}
MUTED = range(0, SENSORS, 10)


class Limit(Fact):
    sensor: int
    most: int


class Muted(Fact):
    sensor: int


class Reading(Fact):
    sensor: int
    value: int


def readings(sensors: int, values: int) -> list[tuple[int, int]]:
    rng = random.Random(1)
    return [(rng.randrange(sensors), rng.randrange(values)) for _ in range(EVENTS)]


def play(
    engine: Engine, alerts: list[object], events: list[tuple[int, int]]
) -> Callable[[], object]:
    def work() -> object:
        alerts.clear()
        for sensor, value in events:
            reading = Reading(sensor, value)
            engine.insert(reading)
            engine.run()
            engine.retract(reading)
        return list(alerts)

    return work


def monitor(alert: Callable[[int, int], None]) -> Engine:
    """An engine that calls `alert` for a reading over its limit, unless the sensor is muted."""
    engine = Engine()
    engine.rule(
        Reading.of(V.sensor, V.value),
        Limit.of(V.sensor, V.most),
        V.value > V.most,
        ~Muted.of(V.sensor),
    )(alert)
    engine.insert(*(Limit(*pair) for pair in LIMITS.items()), *map(Muted, MUTED))
    return engine


def against_clips(data: Path) -> Iterator[Result]:
    import clips

    events = readings(SENSORS, 1000)
    expected = [(s, value) for s, value in events if value > LIMITS[s] and s not in MUTED]
    alerts: list[object] = []

    def alert(sensor: int, value: int) -> None:
        alerts.append((sensor, value))

    engine = monitor(alert)
    peer = clips.Environment()
    peer.define_function(alert)
    for construct in (
        "(deftemplate limit (slot sensor) (slot most))",
        "(deftemplate muted (slot sensor))",
        "(deftemplate reading (slot sensor) (slot value))",
        """(defrule over (limit (sensor ?s) (most ?most)) (not (muted (sensor ?s)))
             (reading (sensor ?s) (value ?v&:(> ?v ?most))) => (alert ?s ?v))""",
        """(deffunction event (?s ?v)
             (bind ?fact (assert (reading (sensor ?s) (value ?v)))) (run) (retract ?fact))""",
    ):
        peer.build(construct)
    for sensor, most in LIMITS.items():
        peer.assert_string(f"(limit (sensor {sensor}) (most {most}))")
    for sensor in MUTED:
        peer.assert_string(f"(muted (sensor {sensor}))")
    event = peer.find_function("event")

    def in_clips() -> object:
        alerts.clear()
        for sensor, value in events:
            event(sensor, value)
        return list(alerts)

    (ours, found), (theirs, found_by_peer) = medians(play(engine, alerts, events), in_clips)
    check("events", found, expected)
    check("events in CLIPS", found_by_peer, expected)
    detail = f"{versus(theirs / EVENTS, ours / EVENTS)}; {len(expected) / EVENTS:.0%} fire"
    yield Result("time of an event, CLIPS / ours", theirs / ours, detail, at_least=3)


def many_rules(data: Path) -> Iterator[Result]:
    """Each event fires one rule, however many there are."""

    def keyed(count: int) -> tuple[Engine, list[object]]:
        engine, alerts = Engine(), []

        def alert(value: int) -> None:
            alerts.append(value)

        for sensor in range(count):
            engine.rule(Reading.of(sensor, V.value))(alert)
        engine.run()
        return engine, alerts

    small, large = keyed(10), keyed(10_000)
    narrow, wide = readings(10, 1000), readings(10_000, 1000)
    (few, first), (many, second), (spread, third) = medians(
        play(*small, narrow), play(*large, narrow), play(*large, wide), rounds=9
    )
    for found, events in ((first, narrow), (second, narrow), (third, wide)):
        check("keyed rules", found, [value for _, value in events])
    for kind, seconds in (("the same events", many), ("events for all of them", spread)):
        detail = versus(seconds / EVENTS, few / EVENTS)
        yield Result(f"10,000 constant-keyed rules / 10, {kind}", seconds / few, detail, at_most=2)

    def stepped(count: int) -> Callable[[], object]:
        engine, alerts = Engine(), []
        for threshold in range(count):
            engine.rule(Reading.of(value=V.value), V.value > threshold)(lambda: alerts.append(1))
        engine.run()
        return play(engine, alerts, [(sensor, 1) for sensor in range(EVENTS // 5)])

    (few, first), (many, second) = medians(stepped(50), stepped(5000))
    check("threshold rules", (len(first), len(second)), (EVENTS // 5, EVENTS // 5))
    detail = versus(many * 5 / EVENTS, few * 5 / EVENTS)
    yield Result("time of an event, 5,000 threshold rules / 50", many / few, detail, at_most=2)


def many_timers(data: Path) -> Iterator[Result]:
    """Each event sets a timer, and its retraction ends it."""

    def among(count: int) -> Callable[[], object]:
        engine = Engine(clock=lambda: 0)
        engine.rule(Reading.of(V.sensor, V.value), V.value > 800)(lambda: None)
        for number in range(count):
            engine.insert(Muted(number), ttl=1 + number % 1000)

        def work() -> object:
            for sensor, value in readings(SENSORS, 1000):
                engine.insert(reading := Reading(sensor, value), ttl=value + 1)
                engine.run()
                engine.retract(reading)
            return engine.count(Muted)

        return work

    (few, first), (many, second) = medians(among(1000), among(1_000_000))
    check("facts with timers", (first, second), (1000, 1_000_000))
    detail = versus(many / EVENTS, few / EVENTS)
    yield Result("time of an event, a million timers / a thousand", many / few, detail, at_most=2)
