"""What runs an engine: changes to facts, the lock, transactions and the firing loop.

`rete.engine.Engine` extends `EngineBase`, which extends `Core`. Start with `core`.

- `core`: the compiled calls that a program makes for each event, such as `insert` and `run`.
- `engine_base`: adds and removes rules, derivations and programs.
- `dormancy`: puts that off, for the rules of a rule set, until facts reach them.
- `internals`: what the project's other packages may do to an engine.
- `store`: changes inserted facts one object at a time, and keeps the undo log for rollbacks.
- `bulk_load`: changes many facts at once, by columns.
- `lock`: lets one caller at a time into the engine, and recovers from failures.
- `transactions`, `tasks`: the blocks of transactions, and their sharing among async tasks.
- `run_loop`, `serving`: the recognise-act cycle, and its driver for asyncio.
- `event_clock`, `arrivals`, `waiting_events`, `timeline`: event time, from insertion to playing.
- `firings`: what `on_fire` is told.
- `program_facts`: the facts that Datalog programs state.
- `inspection`, `stored_query`: the public calls that explain an engine, and `Query`.
- `limits`, `overruns`: the memory limit, and the errors for exceeding it.
"""
