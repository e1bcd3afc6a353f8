"""What runs an engine: changes to facts, the lock, transactions and the firing loop."""
