"""The rete command."""
