"""Explains why a fact holds, why a rule does not fire, and what the network looks like.

- `proofs` finds a proof of a fact.
- `obstacles` finds the condition that keeps a rule from matching.
- `absences` does that for each derivation of a fact that does not hold.
- `asking` runs the temporary queries that those need.
- `namesakes` adds a hint to their answers when a class has been defined twice.
- `plans` describes the network's nodes, and `drawing` draws that description.
- `scans` tells which nodes scan, and why.
- `stats` gathers an engine's statistics.
- `reports` has the objects that users get back.
"""
