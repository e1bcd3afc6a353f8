"""A strict engine beside the naive model, which guesses at each test that is in doubt.

An answer that the engine gives must be the model's however it guesses. An engine may refuse only
if the model has had to guess. The steps are those of `World`, with other ways to read.
"""

import warnings
from collections import Counter
from random import Random
from unittest.mock import patch

from support import force

from model import naive
from model.programs import CLASSES, VALUES, Writer, random_fact, same, to_engine
from model.world import World
from rete import ConditionError, Engine


class StrictWorld(World):
    def new_engine(self):
        self.conditions, self.fired = {}, []
        engine = Engine(order=self.order, strict=True, clock=self.time)
        return force(engine, self.derives) if self.derives else engine

    def answers(self, ask, random):
        """What `ask` makes of the facts under several guesses, and whether any was needed."""
        found, guessed = [], []
        for chance, salt in [(0, 0), (1, 0), (0.5, random.random()), (0.5, random.random())]:

            def guess(_, test, bindings, chance=chance, salt=salt):
                guessed.append(test)
                values = [(n, v) for n, v in sorted(bindings.items()) if repr(n) in repr(test)]
                return (
                    Random(repr((salt, test, [v == v and hash(v) for _, v in values]))).random()
                    < chance
                )

            with patch.object(naive.Evaluator, "guess", guess):
                self.state = None
                found.append(ask(self.current()[0]))
        self.state = None
        return found, bool(guessed)

    def check(self, read, ask, random):
        expected, has_guessed = self.answers(ask, random)
        try:
            got = read()
        except ConditionError:
            assert has_guessed
        else:
            assert expected == [got] * len(expected)

    def query(self, random):
        if not self.queries or random.random() < 0.4:
            bound = []
            self.queries = [*self.queries[-3:], (Writer(random).conditions(bound), bound)]
        conditions, bound = random.choice(self.queries)
        given = {
            n: random.choice(VALUES)
            for n in random.sample(bound, min(len(bound), random.randint(0, 1)))
        }
        self.log.append(("query", to_engine(conditions), given))

        def read():
            with warnings.catch_warnings(action="ignore"):
                matches = self.engine.match(*to_engine(conditions), **given)
            return Counter(frozenset(vars(match).items()) for match in matches)

        def ask(facts):
            found = (bindings for bindings, _ in naive.Evaluator(facts).matches(conditions))
            return Counter(
                frozenset(b.items()) for b in found if all(same(b[n], given[n]) for n in given)
            )

        self.check(read, ask, random)

    def compare_facts(self, random):
        cls, probe = random.choice(CLASSES), random_fact(random)
        self.log.append(("facts", cls, probe))
        self.check(lambda: probe in self.engine, lambda facts: probe in facts, random)
        self.check(
            lambda: Counter(self.engine.facts(cls)),
            lambda facts: Counter(fact for fact in facts if isinstance(fact, cls)),
            random,
        )

    def add_rule(self, random):
        name = f"r{random.randrange(3)}"
        self.conditions[name] = Writer(random).conditions([])
        self.log.append(("rule", name, to_engine(self.conditions[name])))
        with warnings.catch_warnings(action="ignore"):
            decorate = self.engine.rule(*to_engine(self.conditions[name]), name=name)
        decorate(lambda **bindings: self.fired.append((name, frozenset(bindings.items()))))

    def run(self, random):
        """A rule fires only for what surely holds, and raises if anything else might."""
        self.log.append(("run",))
        self.fired, doubting = [], set()
        try:
            self.engine.run()
        except ConditionError as error:
            doubting = {each.rule for each in (error, *error.others)}
        for name, conditions in self.conditions.items():
            expected, has_guessed = self.answers(
                lambda facts, conditions=conditions: {
                    frozenset(b.items()) for b, _ in naive.Evaluator(facts).matches(conditions)
                },
                random,
            )
            fired = {values for rule, values in self.fired if rule == name}
            assert all(fired <= each for each in expected)
            assert has_guessed if name in doubting else expected == expected[:1] * len(expected)

    def assuming(self, random):
        facts, before = [random_fact(random) for _ in range(3)], dict(self.inserted)
        self.log.append(("assuming", facts))
        with self.engine.assuming(*facts):
            self.put_all(facts, None)
            for step in random.choices(["query", "run", "retract", "compare_facts"], k=3):
                getattr(self, step)(random)
        self.inserted, self.state = before, None


STRICT_STEPS = {
    "insert": 6,
    "load": 2,
    "retract": 4,
    "modify": 2,
    "add_rule": 2,
    "add_derivation": 4,
    "remove": 0.5,
    "assuming": 1,
    "run": 4,
    "query": 6,
    "compare_facts": 4,
}
