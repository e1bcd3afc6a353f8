"""Random rules, each in several equivalent spellings, to hunt for costs that grow too fast.

A rule matches an `Event`, and has one or two *features*. Each feature lists its spellings. The
events' times come in several kinds of value, and their keys in one large group or many small ones.
"""

import random
import warnings
from collections import Counter
from datetime import date, datetime, timedelta
from decimal import Decimal

from support import all_work

from rete import Engine, Fact, V, absent, agg, either, exists, forall, one_of


class Event(Fact):
    key: object
    at: object
    amount: int
    note: int = 0


class Span(Fact):
    key: object
    start: object
    end: object


class Result(Fact):
    key: object
    at: object
    first: object
    second: object


# For each kind of value, the nth time and the length of n steps.
KINDS = {
    "integers": (lambda n: n, lambda n: n),
    "large integers": (lambda n: 2**40 + n, lambda n: n),
    "floats": (lambda n: n * 0.25, lambda n: n * 0.25),
    "decimals": (lambda n: Decimal(n) / 4, lambda n: Decimal(n) / 4),
    "datetimes": (lambda n: datetime(2026, 1, 1) + timedelta(0, n), lambda n: timedelta(0, n)),
    "dates": (lambda n: date(2001, 1, 1) + timedelta(n), timedelta),
}
k, t = V.k, V.t


def features(u, w, found, steps):
    """The spellings of each feature. `u` and `w` are its own variables, and `found` its result."""
    other, sized, near = Event.of(k, u), Event.of(k, u, w), steps(3)
    before = [[u < t], [t > u], [u - t < steps(0)], [u + near < t + near]]
    window = [[u < t, u >= t - near], [t > u, t - u <= near], [u + near >= t, u < t]]
    span = Span.of(k, u, w)
    return {
        "window": [[other, *tests, found == u] for tests in window],
        "around": [
            [other, abs(u - t) <= near, found == u],
            [other, abs(t - u) <= near, found == u],
            [other, u >= t - near, u <= t + near, found == u],
        ],
        "next": [
            [Event.of(k, t + steps(1)), found == 0],
            [other, u == t + steps(1), found == 0],
            [other, u - t == steps(1), found == 0],
            [exists(other, u == t + steps(1)), found == 0],
            [exists(other, u > t, u <= t + steps(1)), found == 0],
        ],
        "neighbours": [
            [other, one_of(u, [t - steps(1), t + steps(1)]), found == u],
            [other, either(u == t - steps(1), u == t + steps(1)), found == u],
            [either(u == t - steps(1), u == t + steps(1)), other, found == u],
            [other, abs(u - t) == steps(1), found == u],
        ],
        "previous": [[found == agg.max(u, other, *tests)] for tests in before],
        "latest": [
            [t == agg.max(u, other), found == 0],
            [t >= agg.max(u, other), found == 0],
            [found == agg.max(u, other), t == found],
            [absent(other, u > t), found == 0],
            [forall(other, u <= t), found == 0],
            [agg.count(other, u > t) == 0, found == 0],
        ],
        "last three": [
            [agg.count(other, u > t) < 3, found == 0],
            [agg.count(other, t < u) <= 2, found == 0],
        ],
        "has a later": [
            [exists(other, u > t), found == 0],
            [t < agg.max(u, other), found == 0],
            [agg.count(other, u > t) > 0, found == 0],
        ],
        "not alone": [
            [exists(other, u != t), found == 0],
            [agg.count(other, u != t) >= 1, found == 0],
            [agg.count(other) > 1, found == 0],
            [exists(other, either(u < t, u > t)), found == 0],
        ],
        "window sum": [[found == agg.sum(w, sized, *tests)] for tests in window]
        + [[found == agg.sum(w * 1, sized, w >= 0, *window[0])]],
        "window peak": [[found == agg.max(w, sized, *tests)] for tests in window],
        "larger earlier": [
            [exists(sized, u < t, w > 2), found == 0],
            [agg.count(sized, w > 2, u < t) > 0, found == 0],
            [t > agg.min(u, sized, w > 2), found == 0],
        ],
        "within a span": [
            [span, u <= t, t < w, found == u],
            [span, w > t, t >= u, found == u],
            [span, t - u >= steps(0), w - t > steps(0), found == u],
        ],
        "outside all spans": [
            [absent(span, u <= t, t < w), found == 0],
            [agg.count(span, u <= t, t < w) == 0, found == 0],
            [absent(span, w > t, t - u >= steps(0)), found == 0],
        ],
    }


FEATURES = list(features(V.u, V.w, V.found, int))


class Case:
    """One random rule, with its kind of values and its shape of data."""

    def __init__(self, seed):
        chance = random.Random(seed)
        self.seed = seed
        self.kind = chance.choice(list(KINDS))
        self.names = [FEATURES[seed % len(FEATURES)], *chance.sample(FEATURES, chance.randrange(2))]
        self.group = chance.choice([10**9, 10**9, 7])
        self.is_rule = chance.random() < 0.5

    def spellings(self):
        """Each spelling of the first feature, with a random one of the second."""
        chance, steps = random.Random(self.seed), KINDS[self.kind][1]
        first, *second = (
            features(V[f"u{n}"], V[f"w{n}"], V[f"found{n}"], steps)[name]
            for n, name in enumerate(self.names)
        )
        rest = second[0] if second else [[V.found1 == 0]]
        return [[Event.of(k, t), *spelling, *chance.choice(rest)] for spelling in first]

    def costs(self, conditions, size):
        """The work for each fact or result in bulk, and then in small changes. Also the answers."""
        time, chance, engine = KINDS[self.kind][0], random.Random(self.seed), Engine()
        with warnings.catch_warnings(action="ignore"):
            if self.is_rule:
                engine.rule(*conditions)(lambda: None)
            else:
                engine.derive(Result.of(k, t, V.found0, V.found1), conditions)
            query = engine.query(*conditions) if self.is_rule else None
        events = [Event(n // self.group, time(n), n * 7 % 5) for n in range(size + 40)]
        spans = [Span(n // self.group, time(n), time(n + 3)) for n in range(0, size, 4)]

        def answers():
            if query is None:
                return Counter((each.key, each.at) for each in engine.facts(Result))
            return Counter((match.k, match.t) for match in query())

        def change(gone, new):
            engine.retract(*gone)
            engine.insert(*new)
            return all_work(engine, engine.run if self.is_rule else lambda: engine.count(Result))

        bulk = change([], events[:size] + spans) / (size + answers().total())
        steps = [([], [event]) for event in events[size:]]
        for fact in [events[size + 39], *chance.sample(events, 12), *chance.sample(spans, 6)]:
            steps += [([fact], []), ([], [fact])]
        # The dearest few are left out, as they pay for indexes and for new plans.
        small = sorted(change(*step) for step in steps)[:-4]
        return bulk, sum(small) / len(small), answers()
