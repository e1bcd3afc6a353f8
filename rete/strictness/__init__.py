"""Finds the answers that could depend on a condition that raised, for `Engine(strict=True)`.

The network takes a condition that raises for false, and an ordering with None too. Under a negation
that turns into true, so a broken deny rule would allow. A strict engine gives such a condition a
third value, *in doubt*, and refuses every answer that the doubt can reach.

Doubt is found by more rules. From

    Denied(user) :- Clearance(user, level), level < 3.
    Allowed(user, door) :- Key(user, door), !Denied(user).

come clauses for hidden classes, which have the fields that are known, and the fault:

    Denied?(user, fault) :- Clearance(user, level), "level < 3 raises fault".
    Allowed?(user, door, fault) :- Key(user, door), Denied?(user, fault).

They are derived like any others, so they follow changes, and are built only as far as is asked.

- `normal_form` puts conditions into the form and the order that the rewriting needs.
- `rewriting` turns conditions into those that match where their answer is in doubt.
- `faults` has the values and functions that the rewritten conditions use.
- `programs` keeps the hidden classes of one engine.

`rete.matching.doubters` asks the questions, on behalf of a query or a rule.
"""
