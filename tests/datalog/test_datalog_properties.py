"""Properties of random Datalog text when it is printed, reordered or mutated."""

import re
from pathlib import Path

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from model.texts import DECLARATIONS, node, numbers, oddities, printed, rules, shape, variables

from rete import ConditionError, Engine, RuleError
from rete.datalog.parser import parse
from rete.datalog.syntax import SourceText

EXAMPLE = (Path(__file__).parents[2] / "examples/flights/flights.dl").read_text()
SAMPLE = rf"""{EXAMPLE}
.type U = City | City .output trip(IO=stdout, delimiter="\t") flight("Lisbon", "b", 1).
"""
PIECES = [
    *'()[]{},.;:!_"$#@-<=|\\\n\0é',
    ":-",
    "/*",
    "//",
    ".decl",
    ".type",
    "count",
    "min",
    "x",
    "0",
    "1.5",
    "eqrel",
    "inline",
]

steady = settings(
    deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)


def outcome(text):
    """The facts, or None after an error, which must have a place."""
    errors = []
    engine = Engine(on_error=errors.append)
    try:
        engine.add_program(text)
    except RuleError as error:
        errors.append(error)
        facts = None
    else:
        names = re.findall(r"\w+", text) & engine._programs._vocabulary.relations.keys()
        facts = {name: sorted(map(repr, engine.facts(engine.relation(name)))) for name in names}
    for error in errors:
        assert isinstance(error, RuleError | ConditionError)
        assert 1 <= error.line <= text.count("\n") + text.count("\r") + 1 and "^" in str(error)
    return facts


@steady
@given(st.lists(rules(variables | numbers | oddities), max_size=3))
def test_a_printed_program_parses_as_itself(drawn):
    statements = parse(SourceText(SAMPLE, "sample")) + drawn
    assert shape(parse(SourceText("\n".join(map(printed, statements)), "printed"))) == shape(
        statements
    )


@settings(steady, max_examples=150)
@given(rules(), st.data())
def test_the_order_of_a_body_does_not_matter(rule, data):
    shuffled = rule._replace(body=node("and", None, *data.draw(st.permutations(rule.body.parts))))
    assert outcome(DECLARATIONS + printed(rule)) == outcome(DECLARATIONS + printed(shuffled))


@settings(steady, max_examples=400)
@given(
    st.just(SAMPLE) | rules().map(lambda rule: DECLARATIONS + printed(rule)),
    st.randoms(use_true_random=True),
)
def test_a_mutated_program_gives_a_result_or_a_located_error(text, random):
    tokens = re.findall(r"\.?\w+\s*|.", re.sub("//.*", "", text), re.DOTALL)
    for _ in range(random.randint(1, 2)):
        place = random.randrange(len(tokens))
        tokens[place : place + random.randint(0, 2)] = random.sample(
            [*PIECES, *tokens], random.randint(0, 1)
        )
    outcome("".join(tokens))
