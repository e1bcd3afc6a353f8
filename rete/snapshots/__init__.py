"""Saves the state of an engine to a file, and restores it.

A snapshot holds the inserted facts, their timers, and which matches have fired. It holds no rules,
plans or derived tables: the restoring program supplies the rules, and the rest is computed again.
Saving goes through these forms, and restoring goes back:

    engine --transfer--> State --parts--> JSON parts --files--> SQLite file

- `saving` has `save` and `restore`, which lead from a `State` to a file and back.
- `state` defines `State`, and `matches` the form that a rule's matches have in it.
- `values` encodes single values as JSON.
- `classes` finds the program's class for each saved name.

`rete.language.fingerprints` tells whether a rule is still the rule that was saved.

docs/reference/snapshot-format.md specifies the file.
"""
