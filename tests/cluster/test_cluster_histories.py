"""Random histories of order-independent programs, on a cluster and on one engine."""

import os
import random
import warnings
from collections import Counter

import attrs
import pytest
from shards import (
    Back,
    Diary,
    Echo,
    Effect,
    Far,
    Flag,
    Level,
    Link,
    Node,
    Reach,
    Shared,
    Tally,
    kill,
)

from rete import Engine, Fact, FactError, RuleError, V, absent, agg, either, exists
from rete.cluster import pool
from rete.cluster.placement import address_of

VALUES = [0, 1, 2, 3, 4, 5, 0, 1, 2, 1.0]
ADDRESSED = [Link, Link, Back, Back, Reach, Reach, Node, Level]
COPIED = [Shared, Flag]


def names(cls):
    return [field.name for field in attrs.fields(cls)]


def random_fact(chance):
    cls = chance.choice([*ADDRESSED, *COPIED, Far])
    return cls(*(chance.choice(VALUES) for _ in names(cls)))


def random_conditions(chance):
    """They share one address, and bind the variables that are returned with them."""
    bound, is_variable = [], chance.random() < 0.9

    def pattern(known, classes=(*ADDRESSED, *COPIED)):
        cls, fields = chance.choice(classes), {}
        for name in names(cls):
            variable = chance.choice(["here", "a", "b", "c", None])
            if name == address_of(cls):
                variable, fields[name] = is_variable and "here", V.here if is_variable else 1
            elif variable:
                fields[name] = V[variable]
            known += [variable] if variable else []
        return cls.of(**fields)

    conditions = [pattern(bound) for _ in range(chance.choice([1, 1, 2, 2, 3]))]
    if "here" not in bound:
        conditions.append(Flag.of(V.here))
        bound.append("here")
    kind = chance.choice(["none"] * 4 + ["absent", "absent", "exists", "count", "either", "test"])
    inner = pattern([])
    if kind in ("absent", "exists"):
        conditions.append((absent if kind == "absent" else exists)(inner))
    elif kind == "count":
        conditions.append(V.n == agg.count(inner) % 4)
        bound.append("n")
    elif kind == "either":
        conditions.append(either(exists(inner), V.here > 2))
    elif kind == "test":
        conditions.append(V[chance.choice(bound)] != V.here + 1)
    return conditions, bound


def random_derivation(chance):
    if chance.random() < 0.4:  # cycles of support that go round the shards
        return chance.choice(
            [
                (Node.of(V.y), [Node.of(V.x), Link.of(V.x, V.y)]),
                (Back.of(V.x, V.y), [Link.of(V.x, V.y)]),
                (Link.of(V.y, V.x), [Link.of(V.x, V.y)]),
                (Reach.of(V.x, V.z), [Back.of(V.x, V.y), Reach.of(V.y, V.z)]),
                (Shared.of(V.x, V.y), [Reach.of(V.x, V.y)]),
                (Reach.of(V.y, V.x), [Shared.of(V.x, V.y)]),
            ]
        )
    conditions, bound = random_conditions(chance)
    cls = chance.choice([*ADDRESSED, *COPIED, Far])
    return cls.of(*(V[chance.choice(bound)] for _ in names(cls))), conditions


class History:
    def __init__(self, cluster, folder, seed):
        self.chance, self.folder, self.clock = random.Random(seed), folder, cluster.clock
        self.cluster, self.engine = cluster, Engine(clock=cluster.clock)
        self.diaries = {self.engine: Diary(folder / "engine"), cluster: Diary(folder / "cluster")}
        self.inserted, self.has_killed = [], False
        self.both(lambda each: each.derive(Echo.of(V.x, V.y), when=[Effect.of(V.x, V.y)]))
        self.define("echo", [Echo.of(V.a, V.here), Tally.of(V.a)], ["here", "a"], None, False)

    def both(self, act, refusal=(RuleError, FactError)):
        """Both do it, or both refuse."""
        try:
            expected = act(self.engine)
        except refusal as error:
            with pytest.raises(type(error)):
                act(self.cluster)
            return None, None
        return expected, act(self.cluster)

    def insert(self):
        facts = [random_fact(self.chance) for _ in range(self.chance.choice([1, 3, 8]))]
        ttl = self.chance.choice([None, None, None, 2])
        self.both(lambda each: each.insert(*facts, ttl=ttl))
        self.inserted += facts

    def load(self):
        cls = self.chance.choice([Link, Level, Shared])
        rows = [self.chance.choices(VALUES, k=2) for _ in range(5)]
        self.both(lambda each: each.load(cls, rows))
        self.inserted += [cls(*row) for row in rows]

    def retract(self):
        self.chance.shuffle(self.inserted)
        facts = [
            self.inserted.pop() for _ in range(min(len(self.inserted), self.chance.choice([1, 5])))
        ]
        self.both(lambda each: each.retract(*facts))

    def modify(self):
        fact = self.chance.choice(self.inserted or [Flag(0)])
        changes = {self.chance.choice(names(type(fact))): self.chance.choice(VALUES)}
        try:
            new = self.cluster.modify(fact, **changes)
        except FactError as error:
            if "the address" not in str(error):
                with pytest.raises(FactError):
                    self.engine.modify(fact, **changes)
        else:
            assert self.engine.modify(fact, **changes) == new
            self.inserted.append(new)

    def wait(self):
        self.clock.now += 1

    def derive(self):
        name, (head, conditions) = f"d{self.chance.randrange(6)}", random_derivation(self.chance)
        self.both(lambda each: each.derive(head, conditions, name=name))

    def close(self):
        verb = self.chance.choice(["transitive", "equivalence"])
        self.both(lambda each: getattr(each, verb)(Shared))

    def add_rule(self):
        conditions, bound = random_conditions(self.chance)
        effect = self.chance.choice([None, Effect, Tally])
        self.define(
            f"r{self.chance.randrange(4)}", conditions, bound, effect, self.chance.random() < 0.3
        )

    def define(self, name, conditions, bound, effect, tells_endings):
        options = {
            "salience": self.chance.choice([0, 1]),
            "after": self.chance.choice([None] * 4 + [1]),
        }
        variables = self.chance.choices(bound, k=len(names(effect or Tally)))
        for each, diary in self.diaries.items():

            def fire(engine, diary=diary, **values):
                diary.add((name, *sorted(values.items())))
                if effect:
                    engine.insert(effect(*map(values.get, variables)))

            rule = each.rule(*conditions, name=name, **options)(fire)
            if tells_endings:
                rule.on_unmatch(
                    lambda diary=diary, **v: diary.add(("ended", name, *sorted(v.items())))
                )

    def remove(self):
        name = self.chance.choice([*self.engine._defined][2:] or ["nothing"])
        self.both(lambda each: each.remove(name))

    def run(self):
        fired = self.cluster.run(self.chance.choice([0, 1, 3]))
        if self.chance.random() < 0.2:
            self.chance.choice([self.restart, self.kill])()
        fired += self.cluster.run()
        count = self.engine.run()
        expected, found = (diary.take() for diary in self.diaries.values())
        # After a death, a tied match of an unfinished run may be called twice.
        assert (
            (found >= expected and found.keys() == expected.keys())
            if self.has_killed
            else found == expected
        )
        assert fired >= count if self.has_killed else fired == count
        self.has_killed = False

    def query(self):
        conditions, bound = random_conditions(self.chance)
        given = {
            name: self.chance.choice(VALUES)
            for name in self.chance.sample(bound, self.chance.randrange(2))
        }
        expected, found = self.both(lambda each: Counter(each.match(*conditions, **given)), ())
        assert found == expected

    def compare(self):
        cls, probe = self.chance.choice([*ADDRESSED, *COPIED, Echo, Fact]), random_fact(self.chance)
        expected, found = self.both(lambda e: (Counter(e.facts(cls)), e.count(cls), probe in e), ())
        assert found == expected

    def restart(self):
        self.cluster.save(self.folder / "state", classes=[Effect, Tally, Flag])
        self.cluster.restore(self.folder / "state", classes=[Effect, Tally, Flag])

    def swap(self):
        """Each carries on from the other's snapshot."""
        classes = [*ADDRESSED, *COPIED, Far, Effect, Tally]
        self.cluster.save(self.folder / "of cluster", classes=classes)
        self.engine.save(self.folder / "of engine", classes=classes)
        self.cluster.restore(self.folder / "of engine", classes=classes)
        self.engine.restore(self.folder / "of cluster", classes=classes)

    def kill(self):
        shard = self.chance.randrange(3)
        if self.chance.random() < 0.1:
            kill(self.cluster, shard)
        else:  # the same, without the second that a process takes to start
            self.cluster._pool._links[shard].is_in_sync = False
        self.has_killed = True


STEPS = {
    **{"insert": 6, "load": 1, "retract": 4, "modify": 2, "wait": 1, "derive": 4, "close": 0.2},
    **{"add_rule": 2, "remove": 0.7, "run": 5, "query": 2, "compare": 4, "swap": 0.5, "kill": 0.3},
}
FIRST = int(os.environ.get("RETE_SEED", "0")) * 1000


@pytest.mark.parametrize("seed", range(FIRST, FIRST + int(os.environ.get("RETE_HISTORIES", "25"))))
def test_a_cluster_has_the_facts_and_firings_of_one_engine(cluster, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(pool, "_LEAST_LOG", 20_000)
    history = History(cluster, tmp_path, seed)
    with warnings.catch_warnings(action="ignore"):
        for step in [*history.chance.choices(list(STEPS), list(STEPS.values()), k=60), "run"]:
            getattr(history, step)()
    assert Counter(cluster.facts(Fact)) == Counter(history.engine.facts(Fact))
