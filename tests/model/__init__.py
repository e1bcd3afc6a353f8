"""A naive model of the engine, and random programs and histories on which to compare the two."""
