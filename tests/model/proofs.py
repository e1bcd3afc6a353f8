"""Checks each step of a proof against the naive evaluator."""

from itertools import pairwise

import attrs

from model import naive
from model.programs import same


def facts_used(proof):
    return [step.fact for step in proof.premises if step.fact is not None]


def check_proof(proof, inserted, derivations, facts, above=()):
    """Assert that each step of a proof follows from its premises, and that none rests on itself.

    `derivations` maps each name to its clauses, `facts` has all the facts that hold, and `above`
    has the ids of the steps that lead here.
    """
    if proof.fact is not None:
        assert proof.fact in facts and id(proof) not in above
    if proof.kind == "inserted":
        assert proof.fact in inserted and not proof.premises
    elif proof.kind == "chain":
        assert {type(link) for link in facts_used(proof)} == {type(proof.fact)}
        assert _is_chain(proof, type(proof.fact)(*attrs.astuple(proof.fact)[::-1]) in facts)
    elif proof.kind == "derived":
        # Positive patterns see only the premises, while negations and aggregates see everything.
        evaluator = _FromPremises(facts, facts_used(proof))
        assert proof.fact in [
            cls(**{field: naive.evaluate(term, bindings) for field, term in terms.items()})
            for (_, cls, terms, _, _), conditions in derivations[proof.rule]
            for bindings, _ in evaluator.matches(conditions)
        ]
    for premise in proof.premises:
        check_proof(premise, inserted, derivations, facts, (*above, id(proof)))


def _is_chain(proof, may_turn):
    """Whether the premises link the fact's two ends. With `may_turn`, links may be reversed."""
    links = [attrs.astuple(link) for link in facts_used(proof)]
    start, end = attrs.astuple(proof.fact)
    if (
        same(links[0][0], start)
        and same(links[-1][1], end)
        and all(same(a[1], b[0]) for a, b in pairwise(links))
    ):
        return True
    reached = {start}
    for link in links:
        reached = set(link) if reached & set(link) else set()
    return may_turn and end in reached


class _FromPremises(naive.Evaluator):
    def __init__(self, facts, premises):
        super().__init__(premises)
        self._whole = naive.Evaluator(facts)

    def _inside(self, conditions, bindings):
        return self._whole._inside(conditions, bindings)

    def _groups(self, key, conditions, bindings):
        return self._whole._groups(key, conditions, bindings)
