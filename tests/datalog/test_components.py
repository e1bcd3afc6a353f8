"""Components, and the user's functors."""

import pytest

from rete import ConditionError, Engine, RuleError, RuleSet


def rows(engine, name):
    return {tuple(vars(fact).values()) for fact in engine.facts(engine.relation(name))}


def run(text, **options):
    engine = Engine()
    engine.add_program(text, **options)
    return engine


GRAPH = """
    .comp Graph<Node> {
        .decl edge(a: Node, b: Node)
        .decl path(a: Node, b: Node) overridable
        path(a, b) :- edge(a, b).
        path(a, c) :- path(a, b), edge(b, c).
    }
"""


def test_each_instance_has_its_own_relations_which_follow_changes(tmp_path):
    text = f"""{GRAPH}
        .init roads = Graph<symbol>  .init calls = Graph<number>
        roads.edge("a", "b").roads.edge("b", "c").  calls.edge(1, 2).
    """
    engine = run(text)
    assert rows(engine, "roads.path") == {("a", "b"), ("b", "c"), ("a", "c")}
    assert rows(engine, "calls.path") == {(1, 2)}
    engine.retract(engine.relation("roads.edge")("a", "b"))
    engine.save(tmp_path / "state")
    engine = run(text)
    engine.restore(tmp_path / "state")
    assert rows(engine, "roads.path") == {("b", "c")}


def test_inheritance_adds_rules_and_an_override_replaces_them():
    engine = run(f"""{GRAPH}
        .comp Both<T> : Graph<T> {{ edge(b, a) :- edge(a, b). }}
        .comp Near : Both<number> {{ .override path  path(a, b) :- edge(a, b), a < b. }}
        .init near = Near  near.edge(2, 1).  near.edge(2, 3).
    """)
    assert rows(engine, "near.path") == {(1, 2), (2, 3)}


def test_names_are_claimed_by_the_innermost_instance_that_declares_them():
    engine = run("""
        .decl n, log(x: number)  n(1).
        .comp Outer<Part> {
            .type Id <: number
            .decl n(x: Id)  n(2).
            .comp Inner { .decl m(x: Id)  m(as(x + 10, Id)) :- n(x). }
            .init inner = Inner  .init part = Part
            log(x) :- inner.m(x); part.m(x).
        }
        .comp Given { .decl m(x: number)  m(7). }
        .init outer = Outer<Given>
        .decl top(x: outer.Id)  top(x) :- outer.inner.m(x).
    """)
    assert (rows(engine, "log"), rows(engine, "top")) == ({(12,), (7,)}, {(12,)})


def test_a_base_lends_its_components_and_may_be_a_parameter():
    engine = run("""
        .comp Base<T> { .comp Box { .decl item(x: T) } }
        .comp User<B> : B<symbol> { .init box = Box  box.item("a"). }
        .init user = User<Base>
    """)
    assert rows(engine, "user.box.item") == {("a",)}


def test_text_that_only_looks_like_components_means_what_it_did():
    engine = run("""
        .decl init, comp, functor, override, stateful, once(x: number).decl a(x: number)
        a(1).init(2).comp(3).functor(4).override(5).stateful(6).once(7).
        a(y) :- init(x), y = x.a(9).
        a(8) :- true.a(10).
    """)
    assert rows(engine, "a") == {(1,), (2,), (8,), (9,), (10,)}


DOUBLING = "".join(f".comp C{n} {{ .init a = C{n + 1} .init b = C{n + 1} }}" for n in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (".init a = Grahp<number>" + GRAPH, "no component Grahp. Did you mean 'Graph'"),
        (".init a = Graph" + GRAPH, "takes 1 type argument"),
        (".init a = Graph<City>" + GRAPH, "no type 'City'"),
        (".init a = Graph<number> .init a = Graph<number>" + GRAPH, "instance a is declared twice"),
        (".comp A {} .comp A {}", "component A is declared twice"),
        (".comp A : B {} .comp B : A {} .init a = A", "inherits from itself"),
        (".comp A { .init a = A } .init a = A", "contains itself"),
        (".comp A : Graph<number> { .override edge }" + GRAPH, "edge as overridable"),
        (".override a", "belongs in a component"),
        (".comp A { .functor f(): number } .init a = A", "outside all components"),
        (".comp A { .decl a(x: number)", "ends too soon"),
        (DOUBLING + ".comp C60 {} .init a = C0", "too many instances"),
        (".decl a(x: number) a(@f(1)).", "@f is not declared"),
        (".functor g(): number .decl a(x: number) a(@g()).", "no function has been given for @g"),
        (".functor f(symbol): number .decl a(x: number) a(@f(1)).", "@f needs symbol"),
        (".functor f(symbol): number .decl a(x: number) a(@f()).", "@f takes 1"),
        (".functor f(symbol): number .functor f(): number", "functor f is declared twice"),
    ],
)
def test_a_mistake_has_its_place(text, message):
    with pytest.raises(RuleError, match=rf"(?s)^<program>:\d+:\d+: .*{message}"):
        run(text, functors={"f": len})


FUNCTORS = """
    .functor shout(word: symbol, times: number): symbol stateful
    .functor share(number): float
    .decl word(w: symbol, n: number)  .decl loud(w: symbol, s: float)
    loud(@shout(w, n), @share(n)) :- word(w, n), n != 0.
"""


def test_a_functor_is_a_python_function_and_is_guarded_like_a_division():
    rules = RuleSet()
    functors = {"shout": lambda word, times: word + "!" * times, "share": lambda n: 1 // n}
    rules.add_program(FUNCTORS, functors=functors)
    engine = Engine(rules)
    word = engine.relation("word")
    engine.insert(word("a", 1), word("b", 0), word("c", 2))
    assert repr(sorted(rows(engine, "loud"))) == "[('a!', 1.0), ('c!!', 0.0)]"
    engine.retract(word("a", 1))
    assert rows(engine, "loud") == {("c!!", 0)}


def test_a_functor_that_returns_another_type_is_a_fault():
    engine = run(FUNCTORS + 'word("a", 1).', functors={"shout": lambda *_: 7, "share": float})
    with pytest.raises(ConditionError, match="@shout is declared to give a symbol, but returned 7"):
        rows(engine, "loud")


def test_a_reload_with_other_functions_derives_again():
    engine = Engine()
    for value in (1, 2):
        rules = RuleSet()
        text = ".functor f(): number .decl a(x: number) a(@f())."
        rules.add_program(text, functors={"f": lambda value=value: value})
        engine.add_rules(rules, name="all")
        assert rows(engine, "a") == {(value,)}


def test_the_variable_that_takes_an_aggregate_may_be_used_inside_it():
    engine = run("""
        .decl section(start: number, end: number)  .decl last(end: number)
        section(0, 4).  section(5, 9).
        last(End) :- End = max E : { section(_, End), E = End }.
    """)
    assert rows(engine, "last") == {(9,)}


def test_a_computed_value_fits_unrelated_subtypes():
    engine = run("""
        .type A <: symbol  .type B <: symbol  .decl n(i: number)  .decl o(a: A, b: B)  n(1).
        o(s, s) :- n(i), s = cat("[", to_string(i), "]").
    """)
    assert rows(engine, "o") == {("[1]", "[1]")}
