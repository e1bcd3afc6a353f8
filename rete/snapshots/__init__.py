"""Saving the state of an engine to a file, and carrying on from it."""
