"""Fixtures for all tests. The folders mirror the packages, and `model` has the naive evaluator."""

import gc
import signal

import pytest

from rete import Engine


@pytest.fixture
def engine():
    return Engine()


@pytest.fixture
def interruptible():
    """A shell's background job ignores Ctrl-C. Python drops one that strikes in the collector's
    callbacks, and Hypothesis has put one there."""
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.collect()
    gc.disable()
    yield
    gc.enable()
    signal.signal(signal.SIGINT, former)
