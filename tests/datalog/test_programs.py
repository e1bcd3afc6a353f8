"""Text in a running engine, beside Python."""

import pytest
from support import Pair, found, record

from rete import Engine, Fact, RuleError, V

PATHS = """
    .decl edge, path(from: number, to: number)
    edge(1, 2). edge(2, 3).
    path(x, y) :- edge(x, y).
    path(x, z) :- path(x, y), edge(y, z).
"""


def pairs(engine, name):
    return found(engine, engine.relation(name).of(V.x, V.y))


def test_a_callback_watches_what_text_derives(engine):
    program = engine.add_program(PATHS)
    edge, path = engine.relation("edge"), engine.relation("path")
    fired = record(engine, path.of(from_=1, to=V.y))
    engine.insert(edge(3, 4))
    engine.run()
    assert sorted(fired) == [2, 3, 4]
    engine.retract(edge(2, 3))
    assert pairs(engine, "path") == [(1, 2), (3, 4)]
    engine.remove(program)
    assert (engine.facts(edge), engine.count(path)) == ([edge(3, 4)], 0)


def test_text_reads_and_derives_python_classes(engine):
    class Stock(Fact):
        item: str
        left: int | None
        weight: float = 1

    class Low(Fact):
        item: object

    engine.add_program("Low(item) :- Stock(item, n, w), n / 2 < 5, w / 2 > 0.25.")
    engine.insert(Stock("nut", 9), Stock("bolt", 10), Stock("pin", None))
    assert engine.facts(Low) == [Low("nut")]
    assert engine.relation("Stock") is Stock


def make_class():
    class Link(Fact):
        a: int

    return Link


def test_a_class_is_found_among_those_given_and_those_known(engine):
    first, second = make_class(), make_class()
    with pytest.raises(RuleError, match="Link is not declared"):
        engine.add_program("Link(1).")
    engine.insert(first(0))
    engine.add_program(".decl Link(n: number) Link(1).")
    assert engine.count(first) == 2
    other = Engine()
    other.insert(first(0), second(0))
    with pytest.raises(RuleError, match="2 classes named Link"):
        other.add_program("Link(1).")
    other.add_program("Link(1).", classes=[second])
    assert (other.count(first), other.count(second)) == (1, 2)


def test_programs_share_their_declarations(engine):
    engine.add_program(f".type Node <: number {PATHS}")
    engine.add_program(".decl edge(a: number, b: number) .decl top(n: Node) top(x) :- path(x, 3).")
    assert found(engine, engine.relation("top").of(V.n)) == [1, 2]
    with pytest.raises(RuleError, match=r"does not fit edge\("):
        engine.add_program(".decl edge(a: symbol)")
    with pytest.raises(RuleError, match=r"does not fit Pair\("):
        engine.add_program(".decl Pair(y: number, x: number)", classes=[Pair])


@pytest.mark.parametrize(
    "mistake", ["oops(1).", "new(x) :- path(x, _), !new(x).", "edge(x, x) :- new(x), !path(x, x)."]
)
def test_a_program_that_is_refused_adds_nothing(engine, mistake):
    engine.add_program(PATHS, name="rules")
    before = pairs(engine, "path"), engine.stats().nodes
    for name in (None, "rules"):
        with pytest.raises(RuleError):
            engine.add_program(f"{PATHS} .decl new(x: number) edge(8, 9). {mistake}", name=name)
    assert (pairs(engine, "path"), engine.stats().nodes) == before
    with pytest.raises(RuleError, match="no program has a relation 'new'"):
        engine.relation("new")


def test_a_program_that_is_replaced_keeps_the_facts_that_both_state(engine):
    engine.add_program(PATHS, name="rules")
    fired = record(engine, engine.relation("edge").of(V.x, V.y))
    engine.run()
    engine.add_program(PATHS.replace("edge(2, 3)", "edge(2, 5)"), name="rules")
    engine.run()
    assert fired == [(1, 2), (2, 3), (2, 5)]
    assert pairs(engine, "path") == [(1, 2), (1, 5), (2, 5)]


def test_a_replacement_may_change_a_declaration(engine):
    engine.add_program(".decl a(x: number) a(1).", name="rules")
    for _ in range(2):
        engine.add_program('.decl a(x: symbol, y: number) a("b", 2).', name="rules")
        assert pairs(engine, "a") == [("b", 2)]


@pytest.mark.parametrize("how", ["before", "insert", "load", "program", "failed"])
def test_a_stated_fact_stays_while_anything_else_holds_it(engine, how):
    engine.add_program(".decl a(x: number)")
    a = engine.relation("a")
    if how == "before":
        engine.insert(a(1))
    program = engine.add_program("a(1). a(2).")
    if how == "insert":
        engine.insert(a(1))
    elif how == "load":
        engine.load(a, [(1,)])
    elif how == "program":
        engine.add_program("a(1).")
    elif how == "failed":
        with pytest.raises(KeyError), engine.transaction():
            engine.insert(a(1))
            raise KeyError
    engine.remove(program)
    assert engine.facts(a) == ([] if how == "failed" else [a(1)])


def test_a_callback_adds_a_program(engine):
    engine.add_program(".decl go() go().")
    engine.rule(engine.relation("go").of())(lambda engine: engine.add_program(PATHS))
    engine.run()
    assert len(pairs(engine, "path")) == 3


def test_attributes_become_fields_whatever_their_names(engine):
    engine.add_program(
        ".decl r(class: number, ?x: number, x: number, _y: number, self: number, of: number)"
    )
    assert repr(engine.relation("r")(*range(6))) == "r(class_=0, x=1, x_=2, y=3, self_=4, of_=5)"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_may_have_any_usual_encoding(engine, tmp_path, encoding):
    path = tmp_path / "rules.dl"
    path.write_bytes('// é\r\n.decl a(x: symbol)\r\na("José").\r\n.input a\r\n'.encode(encoding))
    engine.add_program(path)
    assert found(engine, engine.relation("a").of(V.x)) == ["José"]
    with pytest.raises(RuleError, match=r"pathlib\.Path"):
        engine.add_program(str(path))
