"""What reads the network: rules on the agenda, queries, and readers of facts.

`rete.network` computes the matches, this package decides what becomes of them, and `rete.runtime`
drives it. Start with `minirete`, and then read `production`.

From conditions to nodes:

- `minirete`: plans a rule or query, and merges the plan into the network.
- `kept_plans`: lets each engine of a rule set start from the plans of an earlier one.
- `replanning`: decides when a rule needs a new plan.
- `gate_plan`, `control_gate`: keep a large join standing while a rule's control facts change.
- `lazy_plan`, `lazy_gate`, `firing_bounds`: make a rule's matches only as they come to fire.
- `fan_out`: estimates which rules need that, or steady memories.
- `match_layout`: reads a match's variables, facts and times from a row.

Rules:

- `agenda`: which rule to look at or fire next.
- `production`: one rule inside one engine.
- `activations`: a rule's matches that are waiting to fire, in firing order.
- `action`: calls a rule's callback.
- `refraction`: remembers which matches have fired.
- `tracker`: does that for rules with `after` or `on_unmatch`.
- `triggers`: spares a rule on a stream the looks that cannot find a match.
- `hypotheses`: takes back what has fired in an `assuming` block.
- `continuity`: defines when a new row is the same match as an old one.

Queries and errors:

- `queries`, `matches`: conditions that are answered on demand, and their results.
- `reading`: lists, counts and looks up the facts of a class.
- `faults`, `fault_reports`: report each failure of a condition once.
- `doubters`: takes their place in a strict engine.
"""
