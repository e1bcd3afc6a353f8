"""Puts the flattened literals of a body in the order in which `lowering` hands them to the engine.

The order of a Datalog body means nothing, but in the engine a condition that can raise is guarded
only by those before it. So `z = 10 / y, a(y), y != 0` has to become `a(y), y != 0, z = 10 / y`.

In general the atoms go first, and the other literals follow from the least risky to the most, each
once its variables are bound. The exception is an equality that computes a value for an atom. It
goes before that atom, so that the atom can be searched by the value instead of scanned.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rete.datalog.syntax import Mistake, SyntaxNode, is_equality

# The scale of risk, from least to most: no computation, a computation that cannot fail, an
# aggregate, a `range` (which multiplies the matches), and an operation that can raise.
PLAIN, COMPUTES, AGGREGATES, MULTIPLIES, CAN_FAIL = range(5)


class BodyLiteral(NamedTuple):
    """A literal, with what `schedule` needs to know in order to place it."""

    literal: SyntaxNode
    names: frozenset[str]  # its variables, apart from those of its own scopes
    risk: int
    # The literal's text. It breaks ties, so that the written order does not.
    key: str

    def defines(self, bound: set[str]) -> str | None:
        """The variable that this equality can assign once `bound` have values, or None."""
        if is_equality(self.literal) and len(unknown := self.names - bound) == 1:
            for side, other in (self.literal.parts, self.literal.parts[::-1]):
                if side.kind == "variable" and side.value in unknown - other.names():
                    return str(side.value)
        return None

    @property
    def computed(self) -> set[str]:
        """The variables that stand alone on one side, if this equality computes something."""
        sides = self.literal.parts if is_equality(self.literal) and self.risk > PLAIN else ()
        return {side.value for side in sides if side.kind == "variable"}


def schedule(steps: Sequence[BodyLiteral], known: frozenset[str]) -> list[SyntaxNode]:
    """Order the literals, given the variables that are `known` from enclosing scopes."""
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
    """Choose the literal to place next. `others` is sorted by risk."""
    ready = [step for step in others if step.names <= bound or step.defines(bound)]
    if not atoms and not ready:
        message = "this needs a value that can only be worked out from its own result."
        raise Mistake(message, others[0].literal.span)
    if not atoms or not others:
        return [*atoms, *ready][0]

    # `keys` are the equalities that compute a value to join on, and those that they depend on.
    wanted = set().union(*(atom.names for atom in atoms)) - bound
    awaited = set().union(*(step.computed for step in others)) - bound
    keys = [step for step in others if step.computed & wanted or _is_shared(step, others, bound)]
    while more := [s for s in others if s not in keys and _feeds(s, keys, bound | wanted)]:
        keys += more
    usable = [step for step in ready if step in keys and step.defines(bound)]
    # A key that is cheap and cannot fail goes at once.
    if usable and usable[0].risk <= COMPUTES:
        return usable[0]
    # A riskier key waits for the atoms that need no computed value, and then for the cheap tests.
    free = [atom for atom in atoms if not atom.names & awaited]
    if not free and usable:
        guards = [step for step in ready if step.risk <= COMPUTES]
        return [*guards, *usable][0]
    # Prefer an atom that joins with what is bound, and then one that supplies a key's input.
    needed = set().union(*(step.names for step in keys)) - bound
    return min(free or atoms, key=lambda atom: (not atom.names & bound, not atom.names & needed))


def _is_shared(step: BodyLiteral, others: Sequence[BodyLiteral], bound: set[str]) -> bool:
    """Whether another equality computes the same unbound variable, which makes the two a join."""
    return any(other is not step and other.computed & step.computed - bound for other in others)


def _feeds(step: BodyLiteral, keys: Sequence[BodyLiteral], available: set[str]) -> bool:
    """Whether `step` could define a variable that one of `keys` needs and is not `available`."""
    sides = step.literal.parts if is_equality(step.literal) else ()
    names = {side.value for side in sides if side.kind == "variable"} - available
    return any(names & key.names for key in keys)
