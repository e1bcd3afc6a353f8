"""Text that is wrong, too large, or beyond the dialect."""

import pytest

from rete import RuleError

START = ".decl a(x: number)\n.decl s(x: symbol)\n"


def refusal(engine, text):
    """The error for one line after START, in which » marks where the caret must be."""
    with pytest.raises(RuleError) as caught:
        engine.add_program(START + text.replace("»", ""))
    error = caught.value
    assert (error.file, error.line) == ("<program>", 3)
    if "»" in text:
        assert error.column == text.index("»") + 1
    assert str(error).endswith("^")
    with pytest.raises(RuleError):
        engine.relation("a")
    return str(error)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a(1) »a(2).", "Expected a full stop"),
        ("a(1)»", "ends too soon"),
        ('s(»"open).', "no closing quote"),
        ("s(»'x').", "double quotes"),
        ("»/* open", "no */"),
        (r's("a»\d").', "not an escape"),
        ("a(x) :- a(x), not »a(1).", "`!name(...)`"),
        (".decl »max(x: number)", "keyword"),
        ("a(x) :- »aa(x).", "Did you mean 'a'"),
        (".output »b", "not declared"),
        ("»a(1, 2).", "wrong number of arguments"),
        ("a(»strlen(1, 2)).", "strlen takes 1"),
        ("a(»x) :- a(y).", "x is ungrounded"),
        ("a(x) :- a(x), !a(»y).", "y is ungrounded"),
        ("a(»y) :- _ = count : a(y).", "only min and max"),
        ("a(»_) :- a(1).", "_ stands only"),
        ("a(»x) :- s(x).", "x is of type symbol, but a needs number"),
        ('a(»"1").', "of type symbol"),
        ("a(x + »0.5) :- a(x).", "of type float"),
        ("a(x) :- a(x), x = count : { »a(y), y < 1 }.", "a <- a"),
        ("a(x) :- a(x), !»a(x + 1).", "a <- a"),
        (".decl r() r() :- x = »count : a(x).", "its own result"),
        (".decl »a(x: number)", "declared twice"),
        (".decl b(x: number, »x: number)", "declared twice"),
        (".decl b(x: »numbr)", "Did you mean 'number'"),
        (".decl »b(x: number) eqrel", "exactly two"),
        (".type »T = number | symbol", "one primitive type"),
        (".type »T = T", "in terms of itself"),
        ("a(»sin(1)).", "not a built-in functor"),
        ("a(x) :- »c.b(x).", "c.b is not declared"),
        (".decl u(x: unsigned) u(x band »0xFFFFFFFFFFFF) :- u(x).", "it has 32 bits"),
        (".input a(»IO=sqlite, dbname=x)", "IO=sqlite is not supported"),
        ('.input a(»columns="x")', "columns needs"),
        (".decl u(x: unsigned) u(»4294967296u).", "goes up to"),
    ],
)
def test_a_mistake_is_shown_where_it_stands(engine, text, words):
    assert words in refusal(engine, text)


@pytest.mark.parametrize(
    ("text", "feature"),
    [
        (".type R = »[x: number]", "records"),
        ("a(x) :- a(x), x != »nil.", "records"),
        (".type T = A »{} | B {x: number}", "ADTs"),
        ("a(x) :- x = »$A().", "ADTs"),
        (".decl c(x: number) »choice-domain x", "choice"),
        ("a(x) »<= a(y) :- x < y.", "subsumption"),
        ("a(x) :- x = »@@f y : 0, a(y).", "user-defined aggregates"),
        ("a(»autoinc()).", "autoinc"),
        ("a(»$).", "autoinc"),
        ("».limitsize a(n=3)", "limitsize"),
    ],
)
def test_a_feature_that_is_left_out_is_refused_by_name(engine, text, feature):
    message = refusal(engine, text)
    assert feature in message.splitlines()[0] and "are not supported" in message


def nested_counts(depth):
    return "count : { s(_), 0 < " * depth + "1" + " }" * depth


@pytest.mark.parametrize(
    ("build", "allowed", "refused", "words"),
    [
        (lambda n: f"a({'(' * n}1{')' * n}).", 99, 10**6, "100 deep"),
        (lambda n: f"a(x{' + 1' * n}) :- x = 1.", 99, 5000, "100 deep"),
        (lambda n: f"a(1) :- {'!' * n}s(_).", 98, 5000, "100 deep"),
        (lambda n: f"a({nested_counts(n)}).", 10, 11, "10 deep"),
        (lambda n: f"a(x) :- x = 1{', x != 0' * n}.", 499, 500, "500 literals"),
        (lambda n: f"a(max(0{', 1' * n})).", 9000, 10**6, "20,000 tokens"),
        (
            lambda n: f"a(1) :- true{''.join(f', (s(x{k}); a(y{k}))' for k in range(n))}.",
            5,
            60,
            "1,024",
        ),
        (lambda n: f"a({'9' * n}).", 1000, 1001, "1000 digits"),
        (lambda n: f"//{' ' * n}", 10**6, 1 << 24, "a line may have"),
    ],
)
def test_limits(engine, build, allowed, refused, words):
    assert words in refusal(engine, build(refused))
    engine.add_program(START + build(allowed))
    assert engine.count(engine.relation("a")) <= 1


def test_control_characters_do_not_reach_the_terminal(engine):
    assert "\x1b" not in refusal(engine, "a(\x1b[31m).")
