"""Random Datalog text, and a printer for what the parser gives."""

from decimal import Decimal

from hypothesis import strategies as st

from rete.datalog.syntax import Declaration, Directive, SyntaxNode, TextRule, TypeDeclaration

DECLARATIONS = """
.decl a, c(x: number)
.decl b, d(x: number, y: number)
.decl s(x: symbol)
a(0). a(1). a(3). b(1, 2). b(2, 0). b(3, 3). s("k").
"""
INFIX = "+ - * / % ^ band bor bxor bshl bshr bshru land lor lxor".split()
PREFIX = {"neg": "-", "bnot": "bnot ", "lnot": "lnot "}


def node(kind, value=None, *parts):
    return SyntaxNode(kind, value, parts, (0, 0))


def nodes(kind, values, *parts):
    return st.builds(node, st.just(kind), st.sampled_from(values), *parts)


variables = nodes("variable", ["x", "y", "z"])
numbers = nodes("constant", [0, 1, 2, 3, -1])
oddities = st.one_of(
    st.builds(node, st.just("constant"), st.text(max_size=3) | st.floats(0, 1e20)),
    nodes("unsigned", [0, 7]),
)


def atoms(arguments, unary="a", binary="b"):
    return nodes("atom", unary, arguments) | nodes("atom", binary, arguments, arguments)


plain_atoms = atoms(variables | variables | numbers | nodes("wildcard", "_"))


def expressions(leaves):
    def grow(inner):
        return st.one_of(
            nodes("call", INFIX, inner, inner),
            nodes("call", ["min", "max"], inner, inner),
            nodes("call", ["range"], numbers, numbers),
            nodes("call", ["bnot", "lnot", "to_number"], inner),
            nodes("call", ["neg"], variables),
            nodes("cast", ["number"], inner),
            nodes("aggregate", ["sum", "min", "max"], inner, plain_atoms),
            nodes("aggregate", ["count"], st.just(node("constant", 1)), plain_atoms),
        )

    return st.recursive(leaves, grow, max_leaves=4)


def literals(values):
    def grow(inner):
        return (
            nodes("not", [None], inner)
            | nodes("and", [None], inner, inner)
            | nodes("or", [None], inner, inner)
        )

    comparisons = nodes("comparison", ["=", "!=", "<", "<=", ">", ">="], values, values)
    return st.recursive(
        plain_atoms | atoms(values) | comparisons | nodes("truth", [True, False]),
        grow,
        max_leaves=3,
    )


@st.composite
def rules(draw, leaves=variables | variables | numbers):
    """Mostly sound: x, y and z have values, and nothing is recursive."""
    values = expressions(leaves)
    grounds = [
        node("atom", "b", *(node("variable", n) for n in "xy")),
        node("atom", "a", node("variable", "z")),
    ]
    body = draw(st.permutations(grounds + draw(st.lists(literals(values), max_size=3))))
    return TextRule(
        draw(st.lists(atoms(values, "c", "d"), min_size=1, max_size=2)), node("and", None, *body)
    )


def quoted(text):
    escapes = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "\\r"}
    return '"' + "".join(escapes.get(character, character) for character in text) + '"'


def printed(thing):
    if isinstance(thing, TextRule):
        heads = ", ".join(map(printed, thing.heads))
        return f"{heads} :- {printed(thing.body)}." if thing.body else f"{heads}."
    if isinstance(thing, Declaration):
        attributes = ", ".join(f"{name.text}: {type.text}" for name, type in thing.attributes)
        return f".decl {thing.name.text}({attributes}) {' '.join(sorted(thing.qualifiers))}"
    if isinstance(thing, TypeDeclaration):
        members = " | ".join(member.text for member in thing.members)
        return f".type {thing.name.text} {'<:' if thing.is_subtype else '='} {members}"
    if isinstance(thing, Directive):
        options = ", ".join(f"{name.text}={quoted(value)}" for name, value in thing.options)
        return f".{thing.kind} {thing.name.text}({options})"
    kind, value, parts = thing.kind, thing.value, [printed(part) for part in thing.parts]
    if kind == "constant":
        if isinstance(value, float):
            return format(Decimal(repr(value)), "f") + ".0" * (
                "." not in format(Decimal(repr(value)), "f")
            )
        return quoted(value) if isinstance(value, str) else f"({value})"
    if kind in ("variable", "wildcard", "unsigned", "truth"):
        return {"unsigned": f"{value}u", "truth": str(value).lower()}.get(kind, value)
    if kind in ("and", "or", "not"):
        return f"{'!' * (kind == 'not')}({(', ' if kind == 'and' else '; ').join(parts)})"
    if kind == "aggregate":
        return f"({value} {parts[0] * (value != 'count')} : {{ {parts[1]} }})"
    if kind == "cast":
        return f"as({parts[0]}, {value})"
    if kind == "comparison":
        return f" {value} ".join(parts)
    if kind == "call" and (value in INFIX or value in PREFIX):
        return f"({PREFIX.get(value, '')}{f' {value} '.join(parts)})"
    return f"{value}({', '.join(parts)})"


def shape(thing):
    """A syntax tree without its positions in the text, so that two trees can be compared."""
    if isinstance(thing, SyntaxNode):
        return thing.kind, repr(thing.value), shape(thing.parts)
    if isinstance(thing, list | tuple):
        return thing.text if hasattr(thing, "span") else [shape(part) for part in thing]
    return thing
