"""Derived facts: strata, and the modules that keep them."""
