"""Event time done the slow way: tick by tick, working out every rule afresh after every step.

Each rule is given twice, as conditions and as plain Python over a `Moment`. `history` makes a
random stream, `expected` ticks through it, and `Replay` feeds it to an engine in random batches.
"""

import itertools
from collections import Counter
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from support import lower_thresholds

from rete import Engine, EventClock, Fact, RuleSet, V, absent, agg, either, exists, forall

KEEP = 12
_NEW_YORK = ZoneInfo("America/New_York")
_BEFORE_FALL_BACK = datetime(2024, 11, 3, 5, 40, tzinfo=UTC)
# How a tick is written as a time, and how long it is in seconds.
FORMS = {
    "whole": (lambda tick: tick - 5, 1),
    "tenths": (lambda tick: 1.7e9 + tick * 0.1, 0.1),
    "naive": (lambda tick: datetime(2025, 1, 1) + timedelta(microseconds=tick), 1e-6),
    "zoned": (lambda tick: (_BEFORE_FALL_BACK + timedelta(minutes=tick)).astimezone(_NEW_YORK), 60),
}


class Row(NamedTuple):
    kind: str
    tick: int
    id: int
    user: int
    amount: int


class Moment:
    """The events that are kept at one step. `edge` is the first tick whose leavings are to come."""

    def __init__(self):
        self.rows, self.now, self.edge = [], 0, 0

    def __call__(self, kind, window=None, user=None):
        return [
            row
            for row in self.rows
            if row.kind == kind
            and user in (None, row.user)
            and (window is None or row.tick + window >= self.edge)
        ]

    def amounts(self, kind, window, user=None):
        return [row.amount for row in self(kind, window, user)]


class Schema:
    """The classes and rules of a stream whose ticks have some form."""

    def __init__(self, form):
        self.time, self.unit = _, unit = FORMS[form]

        class Pay(Fact, time="at", keep=KEEP * unit):
            at: object
            id: int
            user: int
            amount: int

        class Login(Fact, time="at"):
            at: object
            id: int
            user: int
            amount: int

        class Big(Fact, time="at"):
            at: object
            user: int

        class Busy(Fact):
            user: int

        self.classes = {"pay": Pay, "login": Login}
        u, i, a = V.user, V.id, V.amount

        def pay(window, **fields):
            return Pay.of(user=u, **fields).within(window * unit)

        def login(window, **fields):
            return Login.of(user=u, **fields).within(window * unit)

        self.derivations = [
            (Big.of(V.at, u), [Pay.of(V.at, user=u, amount=a), a > 5]),
            (Busy.of(u), [agg.count(pay(4), by=u) >= 2]),
        ]
        users = range(3)
        # name: (conditions, the variables to log, the matches as (what is logged, more), ticks)
        self.rules = {
            "each": ([pay(0, id=i)], "id", lambda m: {(p.id,) for p in m("pay", 0)}, 0),
            "kept": ([Pay.of(id=i)], "id", lambda m: {(p.id,) for p in m("pay")}, 0),
            "sum": (
                [pay(0, id=i), agg.sum(a, pay(5, amount=a)) > 8],
                "id",
                lambda m: {(p.id,) for p in m("pay", 0) if sum(m.amounts("pay", 5, p.user)) > 8},
                0,
            ),
            "filtered sum": (
                [login(0, id=i), V.total == agg.sum(a * 2, pay(6, amount=a), a % 3 > 0)],
                "id total",
                lambda m: {
                    (q.id, sum(2 * each for each in m.amounts("pay", 6, q.user) if each % 3))
                    for q in m("login", 0)
                },
                0,
            ),
            "no even": (
                [login(1, id=i), absent(pay(5, amount=a), a % 2 == 0)],
                "id",
                lambda m: {
                    (q.id,)
                    for q in m("login", 1)
                    if all(each % 2 for each in m.amounts("pay", 5, q.user))
                },
                0,
            ),
            "some odd": (
                [login(2, id=i), exists(Pay.of(amount=a).within(unit), a % 2 == 1)],
                "id",
                lambda m: {
                    (q.id,) for q in m("login", 2) if any(each % 2 for each in m.amounts("pay", 1))
                },
                0,
            ),
            "count by": (
                [agg.count(pay(3), by=u) >= 2],
                "user",
                lambda m: {(each,) for each in users if len(m("pay", 3, each)) >= 2},
                0,
            ),
            "largest": (
                [V.top == agg.max(a, Pay.of(amount=a).within(KEEP * unit))],
                "top",
                lambda m: {(max(amounts),) for amounts in [m.amounts("pay", KEEP)] if amounts},
                0,
            ),
            "no login": (
                [pay(0, id=i), absent(login(6))],
                "id",
                lambda m: {(p.id,) for p in m("pay", 0) if not m("login", 6, p.user)},
                0,
            ),
            "uncovered": (
                [Pay.of(id=i, user=u), absent(login(2))],
                "id",
                lambda m: {(p.id,) for p in m("pay") if not m("login", 2, p.user)},
                0,
            ),
            "pair": (
                [login(4, id=V.other), pay(2, id=i)],
                "id other",
                lambda m: {(p.id, q.id) for p in m("pay", 2) for q in m("login", 4, p.user)},
                0,
            ),
            "either": (
                [either(pay(1, id=i), login(3, id=i, amount=1))],
                "id",
                lambda m: {
                    (p.id,) for p in m("pay", 1) + [q for q in m("login", 3) if q.amount == 1]
                },
                0,
            ),
            "all small": (
                [login(5, id=i), forall(pay(3, amount=a), a < 4)],
                "id",
                lambda m: {
                    (q.id,) for q in m("login", 5) if max([0, *m.amounts("pay", 3, q.user)]) < 4
                },
                0,
            ),
            "derived event": (
                [login(7, id=i), exists(Big.of(user=u).within(2 * unit))],
                "id",
                lambda m: {
                    (q.id,) for q in m("login", 7) if max([0, *m.amounts("pay", 2, q.user)]) > 5
                },
                0,
            ),
            "busy": (
                [Busy.of(u)],
                "user",
                lambda m: {(each,) for each in users if len(m("pay", 4, each)) >= 2},
                2,
            ),
            "unanswered": (
                [login(9, id=i), absent(pay(1))],
                "id",
                lambda m: {(q.id,) for q in m("login", 9) if not m("pay", 1, q.user)},
                3,
            ),
            "to the last": ([Pay.of(id=i)], "id", lambda m: {(p.id,) for p in m("pay")}, KEEP),
            "own wait": (
                [login(6, id=i, amount=a)],
                "id amount",
                lambda m: {(q.id, q.amount) for q in m("login", 6)},
                "amount",
            ),
        }

    def fact(self, row):
        return self.classes[row.kind](self.time(row.tick), *row[2:])

    def ruleset(self, names, endings, log):
        """`log` is called with a rule's name, whether it is an ending, and the values."""
        ruleset = RuleSet()
        for head, conditions in self.derivations:
            ruleset.derive(head, conditions)
        for name in names:
            conditions, shown, _, ticks = self.rules[name]

            def callback(is_ending, name=name, shown=shown):
                return lambda **values: log(name, is_ending, *map(values.get, shown.split()))

            after = (V.amount if ticks == "amount" else ticks) * self.unit
            rule = ruleset.rule(*conditions, name=name, after=after)(callback(False))
            if name in endings:
                rule.on_unmatch(callback(True))
        return ruleset


def history(random, lateness):
    """Some events in an order of arrival in which none is late, from tick 0 on."""
    ticks = itertools.accumulate(random.choices([0, 0, 1, 1, 2, 3, 20], k=random.randint(1, 40)))
    rows = [
        Row(random.choice(["pay", "pay", "login"]), tick, id, random.randrange(3), amount)
        for id, tick in enumerate(ticks)
        for amount in [random.randrange(9)]
    ]
    return sorted(rows, key=lambda row: row.tick + random.uniform(0, lateness))


def expected(schema, names, endings, rows, end):
    """How often each firing, with its tick, happens before the tick `end`."""
    firings, moment = Counter(), Moment()
    states = {name: {} for name in names}  # The tick at which each match is due, or "fired".

    def settle(deadlines=False):
        for name, state in states.items():
            _, _, matches, ticks = schema.rules[name]
            now = matches(moment)
            for match in state.keys() - now:
                if state.pop(match) == "fired" and name in endings:
                    firings[moment.now, name, True, *match] += 1
            for match in now:
                wait = match[1] if ticks == "amount" else ticks
                due = state.setdefault(match, moment.now + wait)
                if due == moment.now and (deadlines or not wait):
                    state[match] = "fired"
                    firings[moment.now, name, False, *match] += 1

    for tick in range(end):
        moment.now = moment.edge = tick
        for row in rows:
            if row.tick == tick:
                moment.rows.append(row)
                settle()
        settle(deadlines=True)
        moment.edge += 1
        moment.rows = [r for r in moment.rows if r.kind != "pay" or r.tick + KEEP > tick]
        settle()
    return firings


class Replay:
    """An engine on a stream, which counts its firings as `expected` does."""

    def __init__(self, schema, names, endings, lateness, batch, **options):
        self.schema, self.lateness, self.batch, self.options = schema, lateness, batch, options
        self.ruleset = schema.ruleset(names, endings, self.log)
        self.firings = Counter()
        self.start()

    def start(self):
        self.clock = EventClock(self.lateness * self.schema.unit)
        self.engine = Engine(self.ruleset, clock=self.clock, **self.options)
        if self.batch:
            lower_thresholds(self.engine, self.batch)

    def log(self, *firing):
        since = self.clock.now - self.schema.time(0)
        seconds = since.total_seconds() if isinstance(since, timedelta) else since
        self.firings[round(seconds / self.schema.unit), *firing] += 1

    def finish(self, end):
        self.clock.advance(self.schema.time(end))
        self.engine.run()
