"""Questions cost what bears on them, and the engine builds a class in full when that costs less."""

import random
from dataclasses import dataclass
from itertools import count

import pytest
from support import A, B, Edge, Pair, Path, Same, all_work, force, found, record

from bench.workloads import ANDERSEN
from rete import (
    ConditionError,
    Engine,
    Fact,
    LimitError,
    V,
    agg,
    call,
    either,
    exists,
    one_of,
    pattern,
)
from rete.runtime.internals import Internals


class Member(Fact):
    member: str
    group: str


class Inside(Fact):
    item: str
    folder: str


class Grant(Fact):
    who: str
    item: str


class Within(Fact):
    item: str
    folder: str


class Above(Fact):
    member: str
    group: str


class Banned(Fact):
    user: str
    item: str


class Can(Fact):
    user: str
    item: str


class Request(Fact):
    id: int
    user: str
    item: str


u, g, h, d, f = V.u, V.g, V.h, V.d, V.f
GROUPS = [(Above.of(u, g), [Member.of(u, g)]), (Above.of(u, h), [Above.of(u, g), Member.of(g, h)])]
FOLDERS = [
    (Within.of(d, f), [Inside.of(d, f)]),
    (Within.of(d, h), [Within.of(f, h), Inside.of(d, f)]),
]
DIRECT = (Can.of(u, d), [Grant.of(u, d)])
BY_GROUP = (Can.of(u, d), [Above.of(u, g), Grant.of(g, d)])
BY_FOLDER = (Can.of(u, d), [Can.of(u, f), Inside.of(d, f)])
SELF_OR_GROUP, SELF_OR_FOLDER = either(u == g, Above.of(u, g)), either(d == f, Within.of(d, f))
SPELLINGS = {
    "tutorial": [*GROUPS, DIRECT, BY_GROUP, BY_FOLDER],
    "one class": [DIRECT, BY_FOLDER, (Can.of(u, d), [Can.of(g, d), Member.of(u, g)])],
    "closures": [
        (Above.of(u, g), [Member.of(u, g)]),
        (Above.of(u, h), [Above.of(u, g), Above.of(g, h)]),
        *FOLDERS,
        (Can.of(u, d), [Grant.of(g, f), Above.of(u, g), Within.of(d, f)]),
    ],
    "either": [*GROUPS, *FOLDERS, (Can.of(u, d), [Grant.of(g, f), SELF_OR_GROUP, SELF_OR_FOLDER])],
    "exists": [
        *GROUPS,
        *FOLDERS,
        (
            Can.of(u, d),
            [Member.of(u), Inside.of(d), exists(Above.of(u, g), Grant.of(g, f), Within.of(d, f))],
        ),
    ],
    "negation in the recursion": [
        *GROUPS,
        (Banned.of(u, d), [Above.of(u, g), Pair.of(g, d)]),
        BY_GROUP,
        (Can.of(u, d), [Can.of(u, f), Inside.of(d, f), ~Banned.of(u, d)]),
    ],
    "aggregate": [
        *GROUPS,
        *FOLDERS,
        (
            Can.of(u, d),
            [
                Member.of(u),
                Inside.of(d),
                agg.count(Above.of(u, g), Grant.of(g, f), Within.of(d, f)) > 0,
            ],
        ),
    ],
}


def company(teams, clauses=SPELLINGS["tutorial"], **options):
    """Everyone may read the public folder, so `Can` is quadratic. Each team has a folder too."""
    engine = Engine(**options)
    for head, conditions in clauses:
        engine.derive(head, conditions)
    numbers = range(teams)
    engine.load(Member, [(f"u{n}", f"team{n}") for n in numbers])
    engine.load(Member, [(f"team{n}", f"floor{n // 5}") for n in numbers])
    engine.load(Member, [(f"floor{n // 5}", "all") for n in numbers])
    engine.load(
        Inside, [(f"{kind}{n}", f"{kind}s{n}") for n in numbers for kind in ("memo", "plan")]
    )
    engine.load(Inside, [(f"memos{n}", "public") for n in numbers])
    engine.load(Grant, [("all", "public"), *((f"team{n}", f"plans{n}") for n in numbers)])
    return engine


def by_rule(engine, *conditions):
    log, ids = record(engine, *conditions), count()

    def ask(user, item):
        engine.insert(request := Request(next(ids), user, item))
        del log[:]
        engine.run()
        engine.retract(request)
        return bool(log)

    return ask


def by_derivation(engine):
    engine.derive(A.of(V.id), [Can.of(u, d), Request.of(V.id, u, d)])
    return by_rule(engine, A.of(V.id))


def by_negation(engine):
    is_refused = by_rule(engine, Request.of(V.id, u, d), ~Can.of(u, d))
    return lambda user, item: not is_refused(user, item)


READERS = {
    "in": lambda e: lambda user, item: Can(user, item) in e,
    "match": lambda e: lambda user, item: bool(e.match(Can.of(user, item))),
    "given": lambda e: lambda user, item: bool(e.match(Can.of(u, d), u=user, d=item)),
    "why": lambda e: lambda user, item: bool(e.why(Can(user, item))),
    "rule": lambda e: by_rule(e, Request.of(V.id, u, d), Can.of(u, d)),
    "derivation": by_derivation,
    "negation": by_negation,
}


def steps(plan):
    return [plan.label, *(label for each in plan.inputs for label in steps(each))]


def is_built(engine, cls):
    return Internals(engine).catalog.planned(cls) is not None


@pytest.mark.parametrize(
    ("spelling", "reader"),
    [*((each, "in") for each in SPELLINGS), *(("tutorial", each) for each in list(READERS)[1:])],
)
def test_a_check_costs_the_same_whatever_the_size_of_the_data(spelling, reader):
    def cost(teams):
        engine = company(teams, SPELLINGS[spelling])
        ask = READERS[reader](engine)

        def work(n):
            assert ask(f"u{n}", f"memo{n + 1}") and ask(f"u{n}", f"plan{n}")
            assert not ask(f"u{n}", f"plan{n + 1}")
            engine.insert(Grant(f"team{n}", f"plans{n + 1}"))
            assert ask(f"u{n}", f"plan{n + 1}")
            engine.retract(Grant(f"team{n}", f"plans{n + 1}"))
            assert not ask(f"u{n}", f"plan{n + 1}")

        work(0)
        assert engine.stats().tuple_accesses < 20 * teams
        return all_work(engine, lambda: work(50))

    if reader == "why":  # Each proof has new plans, whose indexes are freed again.
        assert cost(4000) <= 5 * cost(1000)
    else:
        assert cost(4000) <= 1.5 * cost(1000)


def test_a_rule_notices_the_changes_that_bear_on_a_standing_request():
    engine, ended = company(1000), []
    granted = engine.rule(Request.of(V.id, u, d), Can.of(u, d), name="granted")(lambda: None)
    granted.on_unmatch(lambda id: ended.append(id))
    engine.insert(Request(1, "u1", "plan9"))
    assert engine.run() == 0
    for change, fact, firings, endings in [
        (engine.insert, Member("floor0", "team9"), 1, []),
        (engine.retract, Inside("plan9", "plans9"), 1, [1]),
        (engine.insert, Can("u1", "plan9"), 2, [1]),
    ]:
        change(fact)
        engine.run()
        assert (engine.stats().rules["granted"].firings, ended) == (firings, endings)
    assert "derive Can on demand, by user, item" in steps(engine.plan(granted))


@pytest.mark.parametrize("begins", ["empty", "small", "counted"])
def test_a_class_that_was_small_is_not_built_once_it_is_large(begins):
    engine = company(0 if begins == "empty" else 5, max_memory=100e6)
    ask = READERS["rule"](engine)
    assert not ask("u1", "nothing") and Can("u1", "nothing") not in engine
    if begins == "counted":
        assert engine.count(Can) > 0
    engine.load(Member, [(f"u{n}", "all") for n in range(20_000)])
    engine.load(Inside, [(f"memo{n}", "public") for n in range(20_000)])
    engine.insert(Grant("all", "public"))
    assert ask("u777", "memo888") and Can("u777", "memo888") in engine
    assert engine.stats().tuple_accesses < 200_000


def test_a_whole_that_one_fact_blows_up_is_given_up():
    engine = company(0, max_memory=200e6)
    engine.retract(Grant("all", "public"))
    engine.load(Member, [(f"u{n}", "all") for n in range(20_000)])
    engine.load(Inside, [(f"memo{n}", "public") for n in range(20_000)])
    assert engine.count(Can) == 0 and Can("u1", "memo1") not in engine
    engine.insert(Grant("all", "public"))
    assert Can("u1", "memo1") in engine and not is_built(engine, Can)


def test_what_is_kept_is_bounded_and_costs_inserts_nothing():
    engine, chance, sizes = company(3000), random.Random(1), []
    engine._network.thresholds = engine._network.thresholds._replace(kept_rows=2000)
    for _ in range(6):
        for _ in range(500):
            assert Can(f"u{chance.randrange(3000)}", f"memo{chance.randrange(3000)}") in engine
        sizes.append(engine.stats().bytes)
    assert max(sizes) < 1.1 * sizes[0] + 200_000
    assert (
        all_work(engine, lambda: engine.load(Member, [(f"u{n}", "new") for n in range(999)])) <= 999
    )
    first, again = (all_work(engine, lambda: Can("u7", "plan7") in engine) for _ in range(2))
    assert again < 5 < first


def chain(length, text):
    engine = Engine()
    engine.add_program(f".decl edge, path(a: number, b: number) .decl o(b: number) {text}")
    engine.load(engine.relation("edge"), [(n, n + 1) for n in range(length)])
    return engine


COPY = "path(x, y) :- edge(x, y). "
CLOSURES = {
    "left": COPY + "path(x, z) :- path(x, y), edge(y, z).",
    "right": COPY + "path(x, z) :- edge(x, y), path(y, z).",
    "doubly": COPY + "path(x, z) :- path(x, y), path(y, z).",
    "both": COPY + "path(x, z) :- edge(x, y), path(y, z). path(x, z) :- path(x, y), edge(y, z).",
    "guarded": COPY + "path(x, z) :- edge(x, y), y >= 0, !edge(y, y), path(y, z).",
}


@pytest.mark.parametrize("is_one_shot", [False, True])
@pytest.mark.parametrize(
    "question",
    [
        "o(b) :- path(0, b).",
        "o(a) :- path(a, 2000).",
        "o(b) :- edge(_, b), path(0, b).",
        "o(b) :- edge(b, _), !path(5, b). o(b) :- path(5, b), b < 2000.",
        ".decl start(a: number) start(0). o(b) :- start(a), path(a, b).",
    ],
)
@pytest.mark.parametrize("closure", CLOSURES)
def test_a_constant_in_a_body_is_demand(closure, question, is_one_shot):
    engine = chain(2000, f"{CLOSURES[closure]} {question}")
    answer = engine.relation("o")
    if is_one_shot:
        Internals(engine).expect_no_changes()
        assert Internals(engine).derive_once([answer], [answer]) == {answer: 2000}
    assert engine.count(answer) == 2000
    assert engine.stats().tuple_accesses < 50 * 2000


def test_a_relation_that_text_generates_is_asked_on_demand():
    engine = chain(
        0, "edge(i, i + 1) :- i = range(0, 3000). o(b) :- path(0, b). " + CLOSURES["right"]
    )
    assert engine.count(engine.relation("o")) == 3000 and engine.stats().bytes < 3e6


@pytest.mark.parametrize(
    ("question", "size"),
    [
        ("o(b) :- edge(a, b), diff(a, b).", 2000),
        ("o(b) :- edge(b, _), !diff(b, b).", 2000),
        ("o(a) :- diff(a, _).", 2001),
        ("o(a) :- diff(a, 3), diff(4, a).", 1999),
        ("o(c) :- c = count : diff(7, _).", 1),
        ("o(0). o(b) :- o(a), edge(a, b), diff(a, b).", 2001),
        (COPY + "path(x, z) :- path(x, y), diff(y, z), edge(y, z). o(b) :- path(0, b).", 2000),
    ],
)
def test_an_inline_relation_is_never_built(question, size):
    declared = ".decl n(a: number) .decl diff(a: number, b: number) inline "
    rules = "n(a), n(b) :- edge(a, b). diff(a, b) :- n(a), n(b), a != b. "
    engine = chain(2000, declared + rules + question)
    assert engine.count(engine.relation("o")) == size
    assert engine.stats().tuple_accesses < 50 * 2000


def test_an_inline_relation_still_takes_inserted_facts_and_further_clauses():
    engine = chain(
        3, ".decl odd(a: number) inline odd(a) :- edge(a, _), a % 2 = 1. o(a) :- odd(a)."
    )
    odd, o = engine.relation("odd"), engine.relation("o")
    assert engine.facts(o) == [o(1)]
    engine.insert(odd(7))
    assert found(engine, pattern(o, V.x)) == [1, 7]
    engine.retract(odd(7))
    assert engine.facts(o) == [o(1)]
    engine.add_program("odd(a) :- edge(_, a), a > 2.")
    assert found(engine, pattern(o, V.x)) == found(engine, pattern(odd, V.x)) == [1, 3]


def test_many_questions_have_the_class_built_and_cost_about_that():
    def graph():
        engine = chain(600, CLOSURES["right"])
        return engine, engine.relation("path")

    whole, path = graph()
    full = all_work(whole, lambda: whole.count(path))
    engine, path = graph()
    query, chance = engine.query(pattern(path, V.a, V.b)), random.Random(1)
    for number in range(20_000):
        a, b = chance.randrange(600), chance.randrange(600)
        assert len(query(a=a, b=b)) == (a < b)
        if number == 0:
            assert "derive path on demand, by a, b" in steps(engine.plan(query))
    assert "derive path" in steps(engine.plan(query))
    assert engine.stats().tuple_accesses < 5 * full


def test_goals_that_repeat_each_others_work_have_the_class_built():
    engine = chain(
        8000, "path(x, x) :- edge(_, x), !edge(x, _). path(x, z) :- edge(x, y), path(y, z)."
    )
    engine.load(A, [(n,) for n in range(0, 8000, 10)])
    assert set(found(engine, A.of(V.a), pattern(engine.relation("path"), V.a, V.b))) == {
        (n, 8000) for n in range(0, 8000, 10)
    }
    assert engine.stats().tuple_accesses < 50 * 8000


def test_a_question_that_needs_nearly_everything_costs_under_twice_the_whole():
    def analysis():
        engine, chance = Engine(), random.Random(1)
        engine.add_program(ANDERSEN)
        for name, size in {"address": 60, "assign": 900, "load": 100, "store": 100}.items():
            rows = [(chance.randrange(300), chance.randrange(300)) for _ in range(size)]
            engine.load(engine.relation(name), rows)
        return engine, pattern(engine.relation("answer"), V.y, V.x)

    (whole, everything), (engine, asked) = analysis(), analysis()
    expected = sorted((y, x) for y, x in found(whole, everything) if y == 5)
    assert len(expected) > 30 and sorted(found(engine, asked, y=5)) == expected
    assert engine.stats().tuple_accesses < 2 * whole.stats().tuple_accesses


def test_values_flow_through_an_equivalence_and_into_an_aggregate():
    engine, calls = Engine(), []
    engine.equivalence(Same)
    engine.derive(Same.of(V.a, V.b), [Edge.of(V.a, V.b), call(lambda a: not calls.append(a), V.a)])
    engine.derive(Pair.of(V.a, agg.count(Same.of(V.a))), [Edge.of(V.a)])
    engine.load(Edge, [(n, n + 1) for n in range(5000) if n % 10 != 9])
    assert found(engine, Pair.of(25, V.size)) == [10] and set(calls) == set(range(20, 29))
    engine.insert(Edge(29, 30))
    assert found(engine, Pair.of(25, V.size)) == [20]


@dataclass(frozen=True)
class Checked:
    source: int
    target: int

    def __post_init__(self):
        if self.source < 0 or self.target < 0:
            raise ValueError("negative")


@dataclass(frozen=True)
class Mirrored:
    source: int
    target: int

    def __post_init__(self):
        object.__setattr__(self, "source", abs(self.source))


def test_values_flow_through_a_constructor_that_only_checks_them(engine):
    engine.derive(pattern(Checked, V.x, V.y), [Edge.of(V.x, V.y)])
    engine.derive(pattern(Checked, V.x, V.z), [pattern(Checked, V.x, V.y), Edge.of(V.y, V.z)])
    engine.derive(pattern(Mirrored, -V.x, V.y), [Edge.of(V.x, V.y)])
    engine.derive(pattern(Mirrored, V.x, V.y), [Pair.of(V.x, V.y)])
    engine.load(Edge, [(n, n + 1) for n in range(2000)])
    engine.insert(Pair(-7, 1))
    assert len(engine.match(pattern(Checked, 0, V.y))) == 2000 and engine.why(Checked(5, 9))
    assert engine.stats().tuple_accesses < 50 * 2000
    assert found(engine, pattern(Mirrored, 7, V.y)) == [1, 8]


def test_demand_never_asks_for_ever_larger_values():
    engine = force(Engine(max_memory=20e6), "on demand")
    engine.derive(A.of(V.x), [A.of(V.x + 1), B.of(V.x)])
    engine.insert(A(3), B(1), B(2))
    assert [A(n) in engine for n in range(5)] == [False, True, True, True, False]


def test_an_answer_has_the_values_of_its_facts_and_not_of_the_question():
    engine = force(Engine(), "on demand")
    engine.derive(Path.of(V.x, V.y), [Edge.of(V.x, V.y)])
    engine.derive(Path.of(V.x, V.z), [Edge.of(V.x, V.y), Path.of(V.y, V.z)])
    engine.insert(Edge(1, 2), Edge(2, 3))
    assert repr(found(engine, Path.of(V.x, V.y), x=1.0)) == "[(1, 2), (1, 3)]"


def test_a_fault_is_reported_to_the_question_that_meets_it():
    engine = force(Engine(), "on demand")
    engine.derive(Pair.of(V.x, 6 // V.y), [Edge.of(V.x, V.y)], name="share")
    engine.insert(Edge("a", 2), Edge("b", 0))
    assert found(engine, Pair.of("a", V.n)) == [3]
    with pytest.raises(ConditionError, match="derivation 'share'"):
        engine.match(Pair.of("b", V.n))


def test_a_recursive_pattern_still_guards_the_tests_after_it():
    engine = force(Engine(), "on demand")
    engine.derive(Path.of(V.x, V.y), [Pair.of(V.x, V.y)])
    engine.derive(Path.of(V.x, V.z), [Path.of(V.y, V.z), Edge.of(V.x, V.y), 1 / V.y > 0])
    engine.insert(Edge(1, 2), Edge(1, 0), Pair(2, "end"))
    assert found(engine, Path.of(1, V.z)) == ["end"]
    engine.insert(Pair(0, "other"))
    with pytest.raises(ConditionError, match="ZeroDivisionError"):
        engine.match(Path.of(1, V.z))


def test_drawing_does_not_build_what_is_derived_on_demand(tmp_path):
    engine = company(2000, max_memory=20e6)
    record(engine, Request.of(V.id, u, d), Can.of(u, d))
    engine.draw(tmp_path / "network.dot")
    assert "on demand" in (tmp_path / "network.dot").read_text()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (CLOSURES["left"], r"path had reached [\d,]+ facts\. It is being built in full"),
        ("path(a, b) :- edge(a, _), edge(_, b).", "share no variable"),
        ("path(0, 0). path(a, b + 1) :- path(a, b).", r"keeps making new values for path\.b"),
    ],
)
def test_a_limit_error_says_what_grew(text, said):
    engine = Engine(max_memory=5e6)
    engine.add_program(f".decl edge, path(a: number, b: number) {text}")
    engine.load(engine.relation("edge"), [(n, n + 1) for n in range(3000)])
    with pytest.raises(LimitError, match=said) as raised:
        engine.count(engine.relation("path"))
    assert ("new values" in str(raised.value)) == ("new values" in said)


@pytest.mark.parametrize(
    "choice",
    [
        lambda variable, values: one_of(variable, values),
        lambda variable, values: either(*(variable == value for value in values)),
    ],
)
def test_a_choice_of_constants_is_demand(choice):
    def work(teams):
        engine = company(teams, max_memory=100_000_000)

        def ask(n):
            users, items = [f"u{n}", f"u{n + 1}"], [f"plan{n}", "memo9", "nothing"]
            matches = engine.match(Can.of(u, d), choice(u, users), choice(d, items))
            expected = {(users[0], "memo9"), (users[0], items[0]), (users[1], "memo9")}
            assert {(match.u, match.d) for match in matches} == expected

        ask(3)  # The first question builds the indexes.
        return all_work(engine, lambda: ask(1))

    assert work(16_000) < 2 * work(4000)


def test_a_constant_is_demand_even_for_a_field_with_few_values():
    class May(Fact):
        user: str
        action: str
        item: str

    engine = company(4000, [], max_memory=100_000_000)
    engine.derive(May.of(u, "read", d), [Grant.of(u, d)])
    engine.derive(May.of(u, h, d), [May.of(g, h, d), Member.of(u, g)])
    engine.derive(May.of(u, h, d), [May.of(u, h, f), Inside.of(d, f)])
    engine.insert(May("team1", "write", "plans1"))
    assert len(engine.match(May.of(action="write"))) == 4


CHOICES = {
    "alone": lambda some, pick: [Path.of(u, d), one_of(u, some)],
    "before": lambda some, pick: [one_of(d, some), Path.of(u, d)],
    "both": lambda some, pick: [Path.of(u, d), one_of(u, some), either(d == pick, d == 2)],
    "joined": lambda some, pick: [A.of(u), Path.of(u, d), one_of(d, some)],
    "the joined field": lambda some, pick: [A.of(u), Path.of(u, d), one_of(u, some)],
    "twice": lambda some, pick: [Path.of(u, g), Path.of(g, d), either(one_of(g, some), g == pick)],
    "negated": lambda some, pick: [Edge.of(u, d), ~exists(Path.of(d, g), one_of(g, some))],
    "counted": lambda some, pick: [A.of(u), d == agg.count(Path.of(g), one_of(g, some))],
    "outside": lambda some, pick: [Path.of(u, d), exists(A.of(g), one_of(u, some))],
}


@pytest.mark.parametrize("shape", CHOICES)
def test_choices_give_the_same_answers_on_demand(shape):
    values = [0, 1, 1.0, 2, 3, 4, None, "x", frozenset([1]), (1, 2), float("nan")]

    def history(derives):
        engine, chance, seen = force(Engine(), derives), random.Random(1), []
        engine.derive(Path.of(u, d), [Edge.of(u, d)])
        engine.derive(Path.of(u, d), [Edge.of(u, g), Path.of(g, d)])
        engine.derive(Pair.of(u, d), CHOICES[shape]([1, "x", (1, 2)], 3))
        fired = record(engine, *CHOICES[shape]([0, None], frozenset([1])))
        for _ in range(60):
            change = chance.choice([engine.insert, engine.insert, engine.retract])
            change(Edge(*chance.choices(values, k=2)), A(chance.choice(values)))
            engine.run()
            some = [*chance.sample(values, chance.randrange(4)), *range(9, chance.choice([9, 40]))]
            matches = engine.match(*CHOICES[shape](some, pick := chance.choice(values)))
            seen.append((len(matches), len(fired), len(engine.match(Pair.of(pick)))))
        return seen

    assert history("on demand") == history("in full")
