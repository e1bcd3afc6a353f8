"""Fact classes and helpers that many tests share."""

import attrs

from rete import Engine, Fact


class A(Fact):
    x: object


class B(Fact):
    x: object


class C(Fact):
    x: object


class Pair(Fact):
    x: object
    y: object


class Edge(Fact):
    source: object
    target: object


class Path(Fact):
    source: object
    target: object


class Same(Fact):
    a: object
    b: object


class Order(Fact):
    id: int
    amount: object = 0
    status: str = "new"
    notes: object = attrs.field(default=None, eq=False)


def record(engine, *conditions, log=None, **options):
    """Add a rule, and return the list that gets the values of each firing."""
    log = [] if log is None else log
    engine.rule(*conditions, **options)(lambda **values: log.append(_values(values)))
    return log


def _values(bindings):
    values = tuple(bindings.values())
    return values[0] if len(values) == 1 else values


def found(engine, /, *conditions, **given):
    """The values of each match, in a fixed order."""
    return sorted((_values(vars(match)) for match in engine.match(*conditions, **given)), key=repr)


def accesses(engine, work):
    """How many stored rows some work fetches through indexes."""
    before = engine._network.meter.tuple_accesses
    work()
    return engine._network.meter.tuple_accesses - before


def all_work(engine, work):
    """What some work adds to the engine's counters, with one more for each look at a rule."""

    def total():
        meter, looks = engine._network.meter, sum(p.visits for p in engine._productions.values())
        return meter.index_accesses + meter.tuple_accesses + meter.rows_read + looks

    before = total()
    work()
    return total() - before


def derived(text, relation):
    """The sorted rows of one relation of a program."""
    engine = Engine()
    engine.add_program(text)
    return sorted(attrs.astuple(fact) for fact in engine.facts(engine.relation(relation)))


class Clock:
    def __init__(self):
        self.now = 0

    def __call__(self):
        return self.now


def lower_thresholds(engine, bulk_rows):
    """Scale every threshold so that this many rows count as a large change, and not 4,096."""
    network, factor = engine._network, bulk_rows / 4096
    network.workers.thresholds.scale(factor)
    network.thresholds = network.thresholds.scaled(factor)


def force(engine, derives):
    """Make an engine derive "in full", or "on demand" wherever a pattern has any value."""
    never = 1 << 40
    changes = {"small_inputs": never, "trial_bytes": never}
    if derives == "on demand":
        changes = {
            "small_inputs": -1,
            "narrow_demand": 0,
            "covered_percent": never,
            "few_goals": never,
        }
    engine._network.thresholds = engine._network.thresholds._replace(**changes)
    return engine
