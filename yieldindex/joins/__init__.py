"""Incremental joins, and the kernels that run them."""
