"""Infers the primitive type, or *kind*, of each expression in one alternative of a rule.

`lowering` needs kinds because an operator's meaning depends on them: `7 / 2` is 3 as a number and
3.5 as a float. Each expression starts with the kinds that it could have. Every use narrows them,
and expressions that must agree are unified. It is a mistake if no kind is left. If several are
left, the first in `_ALL` is chosen.

A variable from a Python field without a Soufflé type gets the kind `ANY`, unless its uses narrow it
to one kind.
"""

from __future__ import annotations

from collections.abc import Sequence

from rete.datalog.functors import UNSIGNED_LIMIT
from rete.datalog.scopes import written_name
from rete.datalog.syntax import Mistake, SyntaxNode
from rete.datalog.vocabulary import ANY, Signature, Type, Vocabulary

# The kinds, in order of preference for an expression that could have several.
_ALL = ("number", "unsigned", "float", "symbol")
_NUMERIC, _INTEGRAL = _ALL[:3], _ALL[:2]
_NUMBER, _SYMBOL = ("number",), ("symbol",)
_MANY = 1 << 30
_TOO_LARGE = f"an unsigned goes up to {UNSIGNED_LIMIT - 1}, as it has 32 bits. Use a number."

# Functors whose arguments and result all have one kind: the kinds allowed, and the least and the
# most arguments.
_UNIFORM = {
    "+": (_ALL, 2, 2),
    **dict.fromkeys("-*/^", (_NUMERIC, 2, 2)),
    **dict.fromkeys("% band bor bxor bshl bshr bshru land lor lxor".split(), (_INTEGRAL, 2, 2)),
    "neg": (("number", "float"), 1, 1),
    "bnot": (_INTEGRAL, 1, 1),
    "lnot": (_INTEGRAL, 1, 1),
    "min": (_ALL, 2, _MANY),
    "max": (_ALL, 2, _MANY),
    "cat": (_SYMBOL, 1, _MANY),
    "range": (_NUMERIC, 2, 3),
}
# The other functors: the kinds allowed for each argument, and for the result.
_FIXED: dict[str, tuple[Sequence[tuple[str, ...]], tuple[str, ...]]] = {
    "ord": ([_ALL], _NUMBER),
    "strlen": ([_SYMBOL], _NUMBER),
    "substr": ([_SYMBOL, _NUMBER, _NUMBER], _SYMBOL),
    "to_number": ([_ALL], _NUMBER),
    "to_unsigned": ([_ALL], ("unsigned",)),
    "to_float": ([_ALL], ("float",)),
    "to_string": ([_ALL], _SYMBOL),
    "match": ([_SYMBOL, _SYMBOL], _ALL),
    "contains": ([_SYMBOL, _SYMBOL], _ALL),
}


def kinds_of_constant(node: SyntaxNode) -> tuple[str, ...]:
    """The kinds that a constant can have. `1` may be a number, an unsigned or a float."""
    if isinstance(node.value, str | float):
        return _SYMBOL if isinstance(node.value, str) else ("float",)
    is_unsigned = 0 <= node.value < UNSIGNED_LIMIT
    if node.kind == "unsigned":
        if not is_unsigned:
            raise Mistake(_TOO_LARGE, node.span)
        return ("unsigned",)
    if node.value.bit_length() > 1000:
        return _NUMBER
    return _NUMERIC if is_unsigned else ("number", "float")


def signature_of(atom: SyntaxNode, vocabulary: Vocabulary) -> Signature:
    """The signature of an atom's relation. Raises if the number of arguments does not fit."""
    start, end = atom.span
    signature = vocabulary.relation(atom.value, (start, min(end, start + len(atom.value))))
    if len(atom.parts) != len(signature.types):
        message = f"wrong number of arguments: {len(atom.parts)} for {signature}."
        raise Mistake(message, atom.span, atom.value)
    return signature


class _Unknown:
    """The kinds still possible for a set of unified expressions, as a node of a union-find.

    Only the `kinds` and `is_python` of the `root` are current.
    """

    def __init__(self, kinds: tuple[str, ...] = _ALL) -> None:
        self.kinds = kinds
        self.is_python = False  # it comes from a Python field that can hold anything
        self.parent: _Unknown | None = None

    @property
    def root(self) -> _Unknown:
        unknown = self
        while unknown.parent is not None:
            unknown = unknown.parent
        return unknown


class Kinds:
    """The result of inference on one head and body: `kinds[node]` is the kind of an expression."""

    def __init__(self, head: SyntaxNode, body: SyntaxNode, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary
        self._variables: dict[str, _Unknown] = {}
        self._expressions: dict[SyntaxNode, _Unknown] = {}
        # Atoms go first, so that an error points at what disagrees with the declarations.
        atoms = [node for node in body.walk() if node.kind == "atom"]
        for atom in [*atoms, head]:
            for part, type in zip(atom.parts, signature_of(atom, vocabulary).types, strict=True):
                if part.kind == "variable":
                    self._argument(part, type, atom)
        self._literal(body)
        for part, type in zip(head.parts, signature_of(head, vocabulary).types, strict=True):
            self._argument(part, type, head)
        self._check_subtypes([*(node for node in body.parts if node.kind == "atom"), head])

    def __getitem__(self, node: SyntaxNode) -> str:
        unknown = self._expressions[node].root
        return ANY if unknown.is_python and len(unknown.kinds) > 1 else unknown.kinds[0]

    def _literal(self, node: SyntaxNode) -> None:
        if node.kind == "atom":
            types = signature_of(node, self._vocabulary).types
            for part, type in zip(node.parts, types, strict=True):
                if part.kind != "wildcard":
                    self._argument(part, type, node)
        elif node.kind == "comparison":
            sides = [part for part in node.parts if part.kind != "wildcard" or node.value != "="]
            unknowns = [self._of(side).root for side in sides]
            # Python compares a field that can hold anything with constants of any kind.
            is_free = any(u.is_python for u in unknowns) and any(
                s.kind == "constant" for s in sides
            )
            if len(sides) == 2 and not is_free:
                self._unify(unknowns[0], sides[1], node.value)
        elif node.kind == "call":
            self._of(node)
        else:
            for part in node.parts:
                self._literal(part)

    def _argument(self, node: SyntaxNode, type: Type, atom: SyntaxNode) -> None:
        if type.kind != ANY:
            self._narrow(node, (type.kind,), atom.value)
        elif (unknown := self._of(node).root) and node.kind == "variable":
            unknown.is_python = True

    def _narrow(self, node: SyntaxNode, kinds: tuple[str, ...], user: str) -> _Unknown:
        """Restrict an expression to `kinds`. `user` names what requires them, for the error."""
        unknown = self._of(node).root
        left = tuple(kind for kind in unknown.kinds if kind in kinds)
        if not left:
            is_whole = node.kind == "constant" and type(node.value) is int
            if is_whole and kinds == ("unsigned",) and node.value >= UNSIGNED_LIMIT:
                raise Mistake(_TOO_LARGE, node.span)
            what = written_name(node.value) if node.kind == "variable" else "this"
            raise Mistake(
                f"{what} is of type {unknown.kinds[0]}, but {'-' if user == 'neg' else user} needs "
                f"{' or '.join(kinds)} here. Convert it with to_number, to_unsigned, to_float or "
                "to_string.",
                node.span,
            )
        unknown.kinds = left
        return unknown

    def _unify(self, unknown: _Unknown, node: SyntaxNode, user: str) -> None:
        other = self._narrow(node, unknown.root.kinds, user)
        if other is not unknown.root:
            other.is_python |= unknown.root.is_python
            unknown.root.parent = other

    def _of(self, node: SyntaxNode) -> _Unknown:
        if node not in self._expressions:
            self._expressions[node] = self._infer(node)
        return self._expressions[node]

    def _infer(self, node: SyntaxNode) -> _Unknown:
        if node.kind == "variable":
            return self._variables.setdefault(node.value, _Unknown())
        if node.kind == "wildcard":
            raise Mistake("_ stands only for a whole argument of an atom in a body.", node.span)
        if node.kind in ("constant", "unsigned"):
            return _Unknown(kinds_of_constant(node))
        if node.kind == "cast":
            return self._cast(node)
        if node.kind == "aggregate":
            self._literal(node.parts[1])
            allowed = _ALL if node.value in ("min", "max") else _NUMERIC
            value = self._narrow(node.parts[0], allowed, node.value)
            return {"count": _Unknown(_INTEGRAL), "mean": _Unknown(("float",))}.get(
                node.value, value
            )
        if node.value in _FIXED or node.value[0] == "@":
            arguments, result = _FIXED.get(node.value) or self._declared(node)
            _check_count(node, len(arguments), len(arguments))
            for part, kinds in zip(node.parts, arguments, strict=True):
                self._narrow(part, kinds, node.value)
            return _Unknown(result)
        kinds, least, most = _UNIFORM[node.value]
        _check_count(node, least, most)
        unknown = _Unknown(kinds)
        for part in node.parts:
            self._unify(unknown, part, node.value)
        return unknown

    def _declared(self, node: SyntaxNode) -> tuple[list[tuple[str, ...]], tuple[str, ...]]:
        functor = self._vocabulary.functor(node.value, node.span)
        return [(kind,) for kind in functor.parameters], (functor.result,)

    def _cast(self, node: SyntaxNode) -> _Unknown:
        """Type `as(x, T)`, where x must have T's kind unless a non-float is cast to an integer."""
        kind = self._vocabulary.type_named(node.value, node.span).kind
        operand = self._of(node.parts[0]).root
        if kind in operand.kinds or kind not in _INTEGRAL or operand.kinds == ("float",):
            self._narrow(node.parts[0], (kind,), "as")
        return _Unknown((kind,))

    def _check_subtypes(self, atoms: Sequence[SyntaxNode]) -> None:
        """Refuse a variable that stands for attributes of two types with no value in common.

        The head is the last atom. A variable that only it has is computed, and fits any subtype.
        """
        seen: dict[str, list[Type]] = {}
        for atom in atoms:
            for part, type in zip(
                atom.parts, signature_of(atom, self._vocabulary).types, strict=True
            ):
                if part.kind == "variable" and (atom is not atoms[-1] or part.value in seen):
                    for other in seen.setdefault(part.value, []):
                        if not type.overlaps(other):
                            name = written_name(part.value)
                            raise Mistake(
                                f"{name} is of type {other.name}, but {atom.value} needs "
                                f"{type.name} here. If so meant, write as({name}, {type.name}).",
                                part.span,
                            )
                    seen[part.value].append(type)


def _check_count(node: SyntaxNode, least: int, most: int) -> None:
    if not least <= len(node.parts) <= most:
        number = least if least == most else f"{least} or {most}"
        message = f"wrong number of arguments: {node.value} takes {number}."
        raise Mistake(message, node.span, node.value)
