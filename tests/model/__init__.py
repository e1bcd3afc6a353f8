"""A naive model of the engine, and random programs and histories on which to compare the two.

- `programs` writes random conditions as plain data, and translates them for the engine.
- `naive` evaluates the same data by nested loops, and `proofs` checks the engine's proofs with it.
- `world` applies each step of a history to an engine and to the model, and compares them.
- `test_state_machine` lets Hypothesis choose the steps, and `faults` adds failures to them.
- `texts` stands apart, and writes random Datalog text.
"""
