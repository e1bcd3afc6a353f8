import pytest

from rete import Engine


@pytest.fixture
def engine():
    return Engine()
