"""Recursions that are too large for the random histories, against an engine that starts afresh."""

import os
import random

import pytest
from support import lower_thresholds

from rete import Engine

DECLARATIONS = ".decl e, f, r, s(x: number, y: number)\n"
PROGRAMS = {
    "closure": "r(x, y) :- e(x, y). r(x, z) :- r(x, y), r(y, z).",
    "steps apart from the base": "r(x, y) :- f(x, y). r(x, z) :- r(x, y), e(y, z).",
    "steps before the base": "r(x, y) :- f(x, y). r(x, z) :- e(x, y), r(y, z).",
    "a closure in a recursion": """
        r(x, y) :- e(x, y). r(x, z) :- r(x, y), r(y, z). r(x, y) :- r(y, x), f(x, y).""",
    "same generation": "r(x, y) :- f(x, y). r(x, y) :- e(a, x), r(a, b), e(b, y).",
    "mutual": "r(x, y) :- f(x, y). s(x, z) :- r(x, y), e(y, z). r(x, z) :- s(x, y), e(y, z).",
    "computed": "r(x, 0) :- f(x, _). r(y, (n + 1) % 3) :- r(x, n), e(x, y), !f(y, x).",
    "with an inequality": """
        r(x, 0) :- f(x, _). r(y, 0) :- r(x, 0), e(x, y), 0 < count : { e(y, z), z > x }.""",
    "equivalence": "r(x, y) :- e(x, y). r(y, x) :- r(x, y). r(x, z) :- r(x, y), r(y, z).",
    "bundles": """
        r(x, y) :- e(x, k), e(y, k). r(x, y) :- f(x, y).
        r(y, x) :- r(x, y). r(x, z) :- r(x, y), r(y, z).""",
    "an equivalence in a recursion": """
        r(x, y) :- f(x, y). r(y, x) :- r(x, y). r(x, z) :- r(x, y), r(y, z).
        s(x, y) :- r(x, z), e(z, y). s(x, y) :- s(x, z), e(z, y), x < y.
        r(x, y) :- s(x, y), s(y, x).""",
}


def engine_with(program, facts, batch=None):
    engine = Engine()
    if batch:
        lower_thresholds(engine, batch)
    engine.add_program(DECLARATIONS + program)
    engine.insert(*(engine.relation(name)(x, y) for name, x, y in facts))
    return engine


def pairs(engine):
    return sorted((fact.x, fact.y) for fact in engine.facts(engine.relation("r")))


@pytest.mark.parametrize("seed", range(int(os.environ.get("RETE_RECURSIONS", "2"))))
@pytest.mark.parametrize("name", PROGRAMS)
def test_changes_leave_what_starting_again_would(name, seed):
    batch = [None, 1, 1, None][seed % 4]
    chance = random.Random(f"{name} {batch} {seed}")
    size = chance.choice([20, 40, 70])

    def fact():
        return chance.choice("eeeeeeeefr"[: 9 + seed % 2]), *chance.choices(range(size), k=2)

    facts = {fact() for _ in range(int(size * chance.choice([1.2, 1.8])))}
    engine = engine_with(PROGRAMS[name], facts, batch)
    for step in range(30):
        gone = chance.sample(sorted(facts), min(len(facts), chance.choice([0, 1, 1, 2, 7])))
        new = [fact() for _ in range(chance.choice([0, 0, 1, 3, 8]))]
        facts = facts.difference(gone).union(new)
        engine.retract(*(engine.relation(own)(x, y) for own, x, y in gone))
        engine.insert(*(engine.relation(own)(x, y) for own, x, y in new))
        expected = pairs(engine_with(PROGRAMS[name], facts))
        assert pairs(engine) == expected, step
        if step == 20:  # A lookup gives a closure its hash, and later changes go through that.
            assert (engine.relation("r")(0, 1) in engine) == ((0, 1) in expected)
