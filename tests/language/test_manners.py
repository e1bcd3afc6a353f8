"""How the engine's objects behave at a prompt, and what slips of the hand are told."""

import copy
import enum
import math
import operator
import os
import pickle

import pydantic
import pytest
from support import A, B, Edge, Pair, record

from rete import Engine, Fact, FactError, RuleError, RuleSet, V
from rete.cli.shell import Shell
from rete.runtime.limits import allowed_memory


@pytest.mark.parametrize("entry", ["?- nope(x).", "watch nope", "why nope(1)", "a(x) :- nope(x)."])
def test_the_shell_never_offers_its_own_relation(engine, entry):
    said = []
    shell = Shell(engine, said.append)
    for each in (".decl a(x: number)", "?- a(x).", entry, "relations"):
        shell.enter(each)
    assert "The choices are a." in said[-2] and "answer" not in "".join(said)


@pytest.mark.parametrize("function", [len, math.trunc, operator.pos, reversed, list])
def test_a_function_that_cannot_wait_for_a_variable_says_to_use_call(function):
    with pytest.raises(RuleError, match=r"call\(function, V.x\)"):
        function(V.x)


@pytest.mark.parametrize(
    "function", [pow, divmod, operator.lshift, operator.rshift, operator.xor, operator.matmul]
)
def test_so_does_an_operator_on_either_side(function):
    for operands in ((V.x, 2), (2, V.x)):
        with pytest.raises(RuleError, match=r"call\(function, V.x\)"):
            function(*operands)


@pytest.mark.parametrize("owner", [Engine(), RuleSet()], ids=["engine", "rule set"])
def test_a_bare_decorator_is_named(owner):
    with pytest.raises(RuleError, match=r"bare @engine\.rule"):

        @owner.rule
        def with_a_parameter(x): ...

    with pytest.raises(RuleError, match=r"bare @engine\.rule"):

        @owner.rule
        def without(): ...

    with pytest.raises(RuleError, match=r"bare @engine\.rule"):

        @owner.rule
        async def asynchronous(engine): ...


def test_a_function_alone_is_still_a_condition(engine):
    def is_open():
        return True

    engine.rule(is_open)(lambda: None)
    engine.rule(lambda: True)(lambda: None)
    assert engine.run() == 2


@pytest.mark.parametrize("order", [1, -1])
def test_a_pydantic_model_cannot_be_a_fact(order):
    class Model(pydantic.BaseModel):
        x: int

    for base in (pydantic.BaseModel, Model):
        with pytest.raises(FactError, match=r"both Fact and pydantic\.BaseModel"):

            class Both(*[base, Fact][::order]):
                y: int


def test_objects_say_what_they_are():
    rules = RuleSet()
    rules.transitive(Edge)
    record(rules, A.of(V.x))
    engine = Engine(rules)
    engine.insert(A(1), A(2))
    engine.add_program(".decl n(x: number)")
    assert repr(rules) == "<RuleSet: 1 rule, 1 derivation>"
    assert repr(engine) == "<Engine: 1 rule, 1 derivation, 1 program, 2 inserted facts>"
    assert repr(engine.query(A.of(V.x), V.x > 1)) == "<Query A.of(x=V.x), V.x > 1>"


def test_matches_become_dicts_and_can_be_pickled(engine):
    engine.insert(Pair(1, 2.5), Pair("a", None))
    matches = engine.match(Pair.of(V.x, V.y).bind(V.pair))
    first = {"x": 1, "y": 2.5, "pair": Pair(1, 2.5)}
    assert dict(matches[0]) == {**matches[0]} == first
    assert "x" in matches[0] and "z" not in matches[0]
    for duplicate in (copy.copy, copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v))):
        assert list(duplicate(matches)) == list(matches) and duplicate(matches[0]) == matches[0]
        assert len(duplicate(engine.match(Pair.of()))) == 2
    assert engine.match(Pair.of(V.keys, 2.5))[0].keys == 1


def cell():
    class Colour(enum.Enum):
        RED = 1

    class Item(Fact):
        x: object

    return Item, Colour


def test_explanations_notice_a_class_that_was_defined_again(engine):
    (old, old_colour), (new, new_colour) = cell(), cell()
    engine.derive(B.of(V.x), [old.of(V.x)])
    for name, condition in {
        "direct": old.of(),
        "derived": B.of(),
        "constant": A.of(old_colour.RED),
        "unrelated": Pair.of(),
    }.items():
        record(engine, condition, name=name)
    assert "again" not in repr(engine.why_not("direct"))
    engine.insert(new(1), A(new_colour.RED))
    for told in (engine.why_not("direct"), engine.why_not("derived"), engine.why(B(1))):
        assert "The class Item has been defined again" in repr(told)
    assert "The class Colour has been defined again" in repr(engine.why_not("constant"))
    assert "again" not in repr(engine.why_not("unrelated"))


def test_max_memory_has_a_default_without_sysconf(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "sysconf")
    assert allowed_memory(tmp_path) == 8e9
    (tmp_path / "proc").mkdir()
    (tmp_path / "proc/meminfo").write_text("MemTotal:     2000 kB\nMemFree: 1 kB\n")
    assert allowed_memory(tmp_path) == 2_048_000
