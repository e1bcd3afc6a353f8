"""Saves the state of an engine to a file, and restores it.

A snapshot holds the inserted facts, their timers, and which matches have fired. It holds no rules,
plans or derived tables: the restoring program supplies the rules, and the rest is computed again.
Saving goes through these forms, and restoring goes back:

    engine --transfer--> State --parts--> JSON parts --files--> SQLite file

- `persistence` has the public calls of `Engine`.
- `saving` has `save` and `restore`, which lead from a `State` to a file and back.
- `state` defines `State`, and `matches` the form that a rule's matches have in it.
- `values` encodes single values as JSON.
- `classes` finds the program's class for each saved name.
- `streams` does for event time what `transfer` does for the rest.

A journal has the same state in small entries, so that each change can be written as it is made:

    engine --journal, rule_follower--> entries --ledger--> SQLite file

It is read back as parts. `recovery` deals with what a crash leaves, and with the file's lock.

`rete.language.fingerprints` tells whether a rule is still the rule that was saved.

docs/reference/snapshot-format.md specifies the file.
"""
