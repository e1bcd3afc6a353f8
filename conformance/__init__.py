"""Runners for other projects' test suites. None of their cases is in this repository."""
