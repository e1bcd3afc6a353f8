"""The examples in the docstrings of `Cluster` run as they are written."""

import doctest

import pytest

from rete import Engine, Fact, V
from rete.cluster import Cluster

PUBLIC = [Cluster, *(each for name, each in vars(Cluster).items() if not name.startswith("_"))]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda each: each.__name__)
def test_example(cluster, public):
    names = {"__name__": "__main__", "cluster": cluster}
    names.update(Cluster=Cluster, Engine=Engine, Fact=Fact, V=V)
    test = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
