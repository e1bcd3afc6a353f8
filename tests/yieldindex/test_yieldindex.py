"""The `yieldindex` package on its own, without the engine."""

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from yieldindex import Database

values = st.sampled_from([0, 1, 1.0, 2, "a", None, 2**40])
rows = st.lists(st.tuples(values, values), max_size=6)
changes = st.tuples(st.sampled_from(["insert", "delete", "read", "churn"]), st.booleans(), rows)


@seed(0)
@settings(deadline=None, database=None, max_examples=200)
@given(
    st.lists(changes, max_size=25),
    st.sampled_from([[], [(1, 0)], [(0, 0), (1, 1)], [(0, 1), (1, 0)]]),
)
def test_views_agree_with_set_comprehensions(history, on):
    database = Database()
    relations, models = [database.relation(2), database.relation(2)], [set(), set()]
    joined, unjoined = database.join(*relations, on), database.without(*relations, on)
    for action, side, batch in [*history, ("read", 0, [])]:
        if action == "insert":
            relations[side].insert(*batch)
            models[side].update(batch)
        elif action == "delete":
            relations[side].delete(*batch)
            models[side].difference_update(batch)
        elif action == "churn":
            passing = [(str(n), str(n)) for n in range(300)]
            relations[side].insert(*passing)
            len(joined)
            relations[side].delete(*passing)
        else:
            pairs = {
                a + b for a in models[0] for b in models[1] if all(a[i] == b[j] for i, j in on)
            }
            assert (set(joined), len(joined)) == (pairs, len(pairs))
            assert set(unjoined) == models[0] - {pair[:2] for pair in pairs}
            assert set(relations[side]) == models[side]
            assert all((row in relations[side]) == (row in models[side]) for row in batch)


def test_a_partner_finds_a_dummy_tuple_with_the_search_that_stores_it():
    database = Database()
    left, right = database.relation(2), database.relation(2)
    view = database.join(left, right, [(0, 0)])
    left.insert(("first", 1))
    right.insert(("first", 1))
    assert len(view) == 1
    left.insert(("key", 1), ("key", 2))
    assert len(view) == 1
    waiting = database.accesses()
    assert waiting.tuple_accesses == 1

    right.insert(("key", 3))
    assert len(view) == 3
    assert database.accesses() == (waiting.index_accesses + 1, waiting.tuple_accesses + 2)


def test_bad_input_changes_nothing():
    database = Database()
    relation = database.relation(2)
    with pytest.raises(ValueError, match="2 values"):
        relation.insert((1, 2), (3,))
    with pytest.raises(TypeError, match="unhashable"):
        relation.insert((1, 2), (3, []))
    with pytest.raises(ValueError, match="no columns"):
        database.join(relation, relation, [(0, 2)])
    with pytest.raises(ValueError, match="this database"):
        Database().join(relation, relation, [])
    assert len(relation) == 0
