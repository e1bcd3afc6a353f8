"""A run that will see no change, as in `rete run`, derives the same facts in less memory."""

import os
import random
import warnings

import attrs
import pytest
from model import naive, programs
from support import Edge, Pair, Path, Same, lower_thresholds

from rete import Engine, V
from rete.data.packing import Batch
from rete.runtime.internals import Internals


def load(engine, cls, rows):
    Internals(engine).load(cls, [Batch([list(column) for column in zip(*rows, strict=True)], [])])


def rows_of(engine, cls):
    table = Internals(engine).table_of(cls)
    return {table.values(row)[: len(attrs.fields(cls))] for row in table.live_rows()}


def check_random_program(chance):
    engine, clauses = Engine(threads=3, on_error=lambda error: None), []
    lower_thresholds(engine, chance.choice([1, 3, 4096]))
    for _ in range(5):
        for head, conditions in programs.random_derivations(chance):
            if naive.levels([*clauses, (head, conditions)]) is not None:
                clauses.append((head, conditions))
                engine.derive(*programs.to_engine([head]), programs.to_engine(conditions))
    facts = [
        f
        for f in (programs.random_fact(chance) for _ in range(25))
        if type(f) is not programs.Keyed
    ]
    expected, _ = naive.all_facts(facts, clauses)
    Internals(engine).expect_no_changes()
    classes = list(dict.fromkeys(programs.CLASSES))
    for cls in classes:
        if rows := [attrs.astuple(fact) for fact in facts if type(fact) is cls]:
            load(engine, cls, rows)
    wanted = chance.sample(classes, 4)
    sizes = Internals(engine).derive_once(wanted, wanted[:2])
    for cls in wanted:
        rows = {attrs.astuple(fact) for fact in expected if type(fact) is cls}
        assert sizes[cls] == len(rows)
        assert cls not in wanted[:2] or rows_of(engine, cls) == rows


@pytest.mark.parametrize("seed", range(2))
def test_random_programs_agree_with_the_naive_evaluator(seed):
    chance = random.Random(seed)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(int(os.environ.get("RETE_EXAMPLES", "400")) // 10):
            try:
                check_random_program(random.Random(chance.getrandbits(32)))
            except naive.TooLarge:
                continue


def test_only_what_is_to_be_written_is_kept():
    def used(is_one_shot):
        engine = Engine()
        engine.derive(Path.of(V.x, V.z), when=[Edge.of(V.x, V.y), Edge.of(V.y, V.z)])
        engine.derive(Same.of(V.x, V.z), when=[Path.of(V.x, V.y), Path.of(V.y, V.z)])
        engine.derive(Pair.of(V.x, V.y), when=[Same.of(V.x, V.y), V.x < 10])
        if is_one_shot:
            Internals(engine).expect_no_changes()
        load(engine, Edge, [(n, n + 1) for n in range(100_000)])
        if is_one_shot:
            assert Internals(engine).derive_once([Same, Pair], [Pair])[Same] == 99_997
        assert rows_of(engine, Pair) == {(n, n + 4) for n in range(10)}
        return engine._network.budget.used

    assert used(True) < used(False) / 20
