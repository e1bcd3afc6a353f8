"""What users write, and its checked form. Nothing in this package knows of an engine.

What users write:

    facts          `Fact`, the base class of facts
    expressions    variables, and the expressions that operators build from them
    conditions     patterns, negation, alternatives and `each`
    aggregates     `agg`
    durations      lengths of time, and waits that are computed from a match
    terms          the nested tuples that expressions and conditions are kept as
    schema         one description of a fact class, whichever library made it

How a list of conditions is checked:

    analysis       turns terms into items; start reading here
    bindings       decides where each variable gets its value
    choices        finds the tests that allow a field only a few known values
    ordering       puts the items in an order in which they can be evaluated
    items          the result, which `rete.planning` reads
    checks         the checks and warnings that need only the variables' names

Definitions:

    clauses        one head with its conditions, the unit of a derivation
    inlining       puts the bodies of Datalog's inline relations into a clause
    dependencies   which derived classes read which, and their strata
    rules          `Rule`, `Derivation` and `Program`
"""
