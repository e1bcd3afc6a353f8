"""Packed tables and incremental joins through the Yield index. It knows rows, never rules."""

from yieldindex.database import Accesses, Database, Relation, View

__all__ = ["Accesses", "Database", "Relation", "View"]
