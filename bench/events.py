"""Events that come one at a time. Each is built as a fact, inserted, run and retracted."""

import random
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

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
    sensor: int | str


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


class Rating(Fact):
    sensor: str
    most: float
    since: datetime


class Measurement(Fact):
    sensor: str
    value: float
    at: datetime


def _clips_event(alert: Callable[..., None], constructs: list[str], facts: list[str]) -> Any:
    """A CLIPS function that handles one event, which costs one call from Python and not three."""
    import clips

    peer = clips.Environment()
    peer.define_function(alert, "alert")
    for construct in ["(deftemplate muted (slot sensor))", *constructs]:
        peer.build(construct)
    for fact in facts:
        peer.assert_string(fact)
    return peer, peer.find_function("event")


def _race(
    what: str, ours: Callable[[], object], theirs: Callable[[], object], expected: list[Any]
) -> Result:
    (own, found), (other, found_by_peer) = medians(ours, theirs, rounds=9)
    check(what, found, expected)
    check(f"{what}, in CLIPS", found_by_peer, expected)
    detail = f"{versus(other / EVENTS, own / EVENTS)}; {len(expected) / EVENTS:.0%} fire"
    return Result(f"{what}, CLIPS / ours", other / own, detail, at_least=5)


def against_clips(data: Path) -> Iterator[Result]:
    yield _on_integers()
    yield _on_real_values()


def _on_integers() -> Result:
    events = readings(SENSORS, 1000)
    expected = [(s, value) for s, value in events if value > LIMITS[s] and s not in MUTED]
    alerts: list[object] = []

    def alert(sensor: int, value: int) -> None:
        alerts.append((sensor, value))

    constructs = [
        "(deftemplate limit (slot sensor) (slot most))",
        "(deftemplate reading (slot sensor) (slot value))",
        """(defrule over (limit (sensor ?s) (most ?most)) (not (muted (sensor ?s)))
             (reading (sensor ?s) (value ?v&:(> ?v ?most))) => (alert ?s ?v))""",
        """(deffunction event (?s ?v)
             (bind ?fact (assert (reading (sensor ?s) (value ?v)))) (run) (retract ?fact))""",
    ]
    facts = [f"(limit (sensor {sensor}) (most {most}))" for sensor, most in LIMITS.items()]
    _peer, event = _clips_event(alert, constructs, facts + [f"(muted (sensor {s}))" for s in MUTED])

    def in_clips() -> object:
        alerts.clear()
        for sensor, value in events:
            event(sensor, value)
        return list(alerts)

    return _race("an event of integers", play(monitor(alert), alerts, events), in_clips, expected)


def _on_real_values() -> Result:
    """Each event has a string key, and a float and a time that no other has.

    CLIPS has no datetimes, so it gets seconds, which are converted before the clock starts.
    """
    rng, start = random.Random(1), datetime(2025, 1, 1, tzinfo=UTC)
    names = [f"sensor-{sensor}" for sensor in range(SENSORS)]
    ratings = {names[s]: (most + 0.5, start + timedelta(seconds=s)) for s, most in LIMITS.items()}
    muted = {names[sensor] for sensor in MUTED}
    events = [
        (rng.choice(names), rng.uniform(0, 1000), start + timedelta(seconds=n + rng.random()))
        for n in range(EVENTS)
    ]
    in_seconds = [(sensor, value, at.timestamp()) for sensor, value, at in events]
    expected = [
        (sensor, value)
        for sensor, value, at in events
        if value > ratings[sensor][0] and at > ratings[sensor][1] and sensor not in muted
    ]
    alerts: list[object] = []

    def alert(sensor: str, value: float) -> None:
        alerts.append((sensor, value))

    engine = Engine()
    engine.rule(
        Measurement.of(V.sensor, V.value, V.at),
        Rating.of(V.sensor, V.most, V.since),
        V.value > V.most,
        V.at > V.since,
        ~Muted.of(V.sensor),
    )(alert)
    engine.insert(*(Rating(name, *rating) for name, rating in ratings.items()), *map(Muted, muted))
    constructs = [
        "(deftemplate rating (slot sensor) (slot most) (slot since))",
        "(deftemplate measurement (slot sensor) (slot value) (slot at))",
        """(defrule over (rating (sensor ?s) (most ?most) (since ?since)) (not (muted (sensor ?s)))
             (measurement (sensor ?s) (value ?v&:(> ?v ?most)) (at ?at&:(> ?at ?since)))
             => (alert ?s ?v))""",
        """(deffunction event (?s ?v ?at)
             (bind ?fact (assert (measurement (sensor ?s) (value ?v) (at ?at))))
             (run) (retract ?fact))""",
    ]
    facts = [
        f'(rating (sensor "{name}") (most {most}) (since {since.timestamp()}))'
        for name, (most, since) in ratings.items()
    ]
    _peer, event = _clips_event(
        alert, constructs, facts + [f'(muted (sensor "{s}"))' for s in muted]
    )

    def in_rete() -> object:
        alerts.clear()
        for sensor, value, at in events:
            measurement = Measurement(sensor, value, at)
            engine.insert(measurement)
            engine.run()
            engine.retract(measurement)
        return list(alerts)

    def in_clips() -> object:
        alerts.clear()
        for sensor, value, at in in_seconds:
            event(sensor, value, at)
        return list(alerts)

    return _race("an event of a string, a float and a time", in_rete, in_clips, expected)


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
