"""Puts the literals of a body in an order that the engine can follow.

The engine never evaluates a condition before those written earlier, so this is what makes a
guard work wherever the text has it: whatever can fail comes after all that does not need it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rete.datalog.syntax import Mistake, SyntaxNode, is_equality

# What a literal costs or risks, from least to most.
PLAIN, COMPUTES, AGGREGATES, MULTIPLIES, CAN_FAIL = range(5)


class BodyLiteral(NamedTuple):
    literal: SyntaxNode
    names: frozenset[str]  # its variables, apart from those of its own scopes
    risk: int
    key: str  # the same however the rule is ordered

    def defines(self, bound: set[str]) -> str | None:
        """The variable that it gives a value, if it is an equality with just that one unknown."""
        if is_equality(self.literal) and len(unknown := self.names - bound) == 1:
            for side, other in (self.literal.parts, self.literal.parts[::-1]):
                if side.kind == "variable" and side.value in unknown - other.names():
                    return str(side.value)
        return None

    @property
    def computed(self) -> set[str]:
        """The variables that it could compute."""
        sides = self.literal.parts if is_equality(self.literal) and self.risk > PLAIN else ()
        return {side.value for side in sides if side.kind == "variable"}


def schedule(steps: Sequence[BodyLiteral], known: frozenset[str]) -> list[SyntaxNode]:
    atoms = [step for step in steps if step.literal.kind == "atom"]
    others = sorted((step for step in steps if step not in atoms), key=lambda s: (s.risk, s.key))
    bound, ordered = set(known), []
    while atoms or others:
        step = _next(atoms, others, bound)
        (atoms if step.literal.kind == "atom" else others).remove(step)
        ordered.append(step.literal)
        bound |= step.names
    return ordered


def _next(
    atoms: Sequence[BodyLiteral], others: Sequence[BodyLiteral], bound: set[str]
) -> BodyLiteral:
    ready = [step for step in others if step.names <= bound or step.defines(bound)]
    if not atoms and not ready:
        message = "this needs a value that can only be worked out from its own result."
        raise Mistake(message, others[0].literal.span)
    if not atoms or not others:
        return [*atoms, *ready][0]

    # A value that an atom is searched by goes before the atom. So does what it is computed from.
    wanted = set().union(*(atom.names for atom in atoms)) - bound
    awaited = set().union(*(step.computed for step in others)) - bound
    keys = [step for step in others if step.computed & wanted or _is_shared(step, others, bound)]
    while more := [s for s in others if s not in keys and _feeds(s, keys, bound | wanted)]:
        keys += more
    usable = [step for step in ready if step in keys and step.defines(bound)]
    if usable and usable[0].risk <= COMPUTES:
        return usable[0]
    free = [atom for atom in atoms if not atom.names & awaited]
    if not free and usable:
        guards = [step for step in ready if step.risk <= COMPUTES]
        return [*guards, *usable][0]
    needed = set().union(*(step.names for step in keys)) - bound
    return min(free or atoms, key=lambda atom: (not atom.names & bound, not atom.names & needed))


def _is_shared(step: BodyLiteral, others: Sequence[BodyLiteral], bound: set[str]) -> bool:
    """Do two equalities compute one variable, and so join what they compute it from?"""
    return any(other is not step and other.computed & step.computed - bound for other in others)


def _feeds(step: BodyLiteral, keys: Sequence[BodyLiteral], available: set[str]) -> bool:
    sides = step.literal.parts if is_equality(step.literal) else ()
    names = {side.value for side in sides if side.kind == "variable"} - available
    return any(names & key.names for key in keys)
