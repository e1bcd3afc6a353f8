"""`why` and `why_not` show the conditions of a text rule in Datalog."""

from contextlib import suppress

from hypothesis import HealthCheck, given, settings
from model.texts import DECLARATIONS, printed, rules

from rete import ConditionError, Engine, RuleError, V
from rete.datalog.parser import parse
from rete.datalog.syntax import Mistake, SourceText

TEXT = """
    .functor twice(number): number
    .decl n(x: number, name: symbol)  .decl bad(x: number)  .decl out(x: number)
    n(4, "four").  n(6, "six").  bad(3).
    out(x) :- n(x, ?name), !bad(x / 2), !match("t.*", ?name), @twice(x) band 3 != (x + 1) * 2,
        1 = count : { n(x - 0, _) }.
"""


def explained():
    engine = Engine()
    engine.add_program(TEXT, functors={"twice": lambda x: 2 * x})
    return engine, engine.relation("out")


def test_a_proof_has_the_values_in_the_text():
    engine, out = explained()
    proof = str(engine.why(out(4)))
    for line in [
        "nothing matches bad(4 / 2)",
        '!match("t.*", "four")',
        "@twice(4) band 3 != (4 + 1) * 2",
        "count : { n(4 - 0, _) }",
    ]:
        assert line in proof


def test_a_diagnosis_has_the_conditions_as_they_were_written():
    engine, out = explained()
    [rule] = engine.why_not(out(6)).derivations
    assert (rule.met[0], rule.unmet) == ("n(x, ?name)", "!bad(x / 2)")


def test_a_rule_in_python_keeps_its_own_spelling():
    engine, out = explained()
    rule = engine.rule(out.of(6), out.of(V.x))(lambda: None)
    assert engine.why_not(rule).unmet == "out.of(x=6)"


@settings(
    max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(rules())
def test_what_is_shown_of_any_rule_is_datalog(rule):
    engine = Engine()
    with suppress(RuleError, ConditionError):
        engine.add_program(DECLARATIONS + printed(rule))
        for each in engine.why_not(engine.relation(rule.heads[0].value).of()).derivations:
            for text in filter(None, [*each.met, each.unmet]):
                assert ".of(" not in text and "V." not in text
                # A part of an expression that can fail is shown alone, and is no literal.
                assert any(is_valid(f"r() :- {form}.") for form in (text, f"x = {text}")), text


def is_valid(text):
    try:
        return bool(parse(SourceText(text, "shown")))
    except Mistake:
        return False
