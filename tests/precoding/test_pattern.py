from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from baseband.errors import InputError
from baseband.precoding.eye import eye_opening, widest_open_mu
from baseband.precoding.pattern import (
    fixed_ratio_power,
    pattern_matrix,
    selected_users,
    stream_weights,
)
from tests.helpers import policy_for


def columns(matrix):
    return " ".join("".join(map(str, column)) for column in matrix.T)


def test_named_patterns():
    assert columns(pattern_matrix(3, 5)) == "111 110 011 100 001"  # the paper's (5)
    assert columns(pattern_matrix(3, 7)) == "111 110 101 011 100 010 001"
    assert columns(pattern_matrix(2, 2, "oma")) == "10 01"
    assert columns(pattern_matrix(2, 4, "pnoma")) == "10 01 10 01"
    assert columns(pattern_matrix(1, 3, "pnoma")) == "1 1 1"


@pytest.mark.parametrize("beams", range(1, 6))
def test_every_pdma_size_has_distinct_columns_of_falling_diversity(beams):
    for users in range(beams, 2**beams):
        pattern = pattern_matrix(beams, users)
        assert len(set(columns(pattern).split())) == users
        assert (np.diff(pattern.sum(axis=0)) <= 0).all()
        assert pattern[np.arange(beams), selected_users(pattern)].all()


@settings(max_examples=40)
@given(arrays(np.int64, (4, 6), elements=st.integers(0, 1), fill=st.nothing()))
def test_selected_users_match_a_search_of_all_choices(pattern):
    pattern[0, pattern.sum(axis=0) == 0] = 1
    choices = [c for c in permutations(range(6), 4) if pattern[range(4), c].all()]
    if choices:
        assert tuple(selected_users(pattern)) == min(choices, key=lambda c: (sum(c), c))
    else:
        with pytest.raises(InputError):
            selected_users(pattern)


@pytest.mark.parametrize("mu", [0.25, 1, 4])
def test_fixed_ratio_power_by_hand(mu):
    first, second = 1 / (1 + mu) / 2, mu / (1 + mu) / 2
    expected = [[first, second, 0], [first, 0, second]]
    np.testing.assert_allclose(fixed_ratio_power([[1, 1, 0], [1, 0, 1]], mu), expected)


def test_independent_streams_go_by_column_then_beam():
    amplitudes = np.array([[1.0, 2, 0], [3, 0, 4]])
    weights, owners = stream_weights(amplitudes, pattern_matrix(2, 3), "independent")
    assert weights.tolist() == [[1, 0, 2, 0], [0, 3, 0, 4]]
    assert owners.tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(
    ("widths", "edge"),
    [
        ((2, 2), 1.0),
        ((2, 2, 2), ((5**0.5 - 1) / 2) ** 2),  # √μ + μ = 1
        ((4, 4), 1 / 9),  # 3 √μ = 1
        ((2, 4), 5 / 9),  # 3 √(μ / 10) = √(1 / 2)
    ],
)
def test_the_eye_closes_where_the_later_users_reach_the_boundary(widths, edge):
    policy = policy_for(np.ones((1, len(widths)), dtype=int), widths)
    assert eye_at(policy, 0.99 * edge) > 0 >= eye_at(policy, edge)
    assert widest_open_mu(policy) < edge


def test_ml_needs_only_that_no_points_collide():
    policy = policy_for(np.ones((1, 2), dtype=int), (4, 4), detector="ml")
    assert eye_at(policy, 0.25) <= 0 < eye_at(policy, 0.16)


def eye_at(policy, mu):
    return eye_opening(policy, fixed_ratio_power(policy.pattern, mu))


def test_ties_between_selected_users_are_broken_exactly_on_many_beams():
    # Beams 1 and 2 must swap, which rules out the quick way. All other beams may take any column.
    pattern = np.ones((40, 40), dtype=int)
    pattern[1, 1:] = 0
    assert selected_users(pattern).tolist() == [1, 0, *range(2, 40)]
