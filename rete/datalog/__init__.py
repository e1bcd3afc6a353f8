"""Datalog text in Soufflé's dialect, lowered to the same conditions as Python's."""
