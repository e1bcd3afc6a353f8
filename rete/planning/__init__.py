"""Turns checked conditions into nodes, and merges those into the network."""
