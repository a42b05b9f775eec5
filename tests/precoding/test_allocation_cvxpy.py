import numpy as np
import pytest

from baseband.analysis.rates import paper_rates
from baseband.errors import InputError
from baseband.precoding.allocation import InfeasibleError, optimal_power
from baseband.precoding.allocation_cvxpy import optimal_power_cvxpy

GAINS = np.array([[1.0, 4.0], [9.0, 2.0]])


def test_a_cap_on_each_beam_splits_the_problem_into_one_for_each_beam():
    powers = optimal_power_cvxpy(
        GAINS, 10, min_rate=0.5, constraints=lambda p: [p.sum(axis=1) <= [2, 3]]
    )
    alone = optimal_power(GAINS[:, None], [2, 3], min_rate=0.5)[:, 0]
    np.testing.assert_allclose(powers, alone, atol=1e-6)


def test_a_heavier_weak_user_gets_the_broadcast_channels_known_split():
    # The marginal utilities w / (a + z) of the two users cross at z = 0.5.
    powers = optimal_power_cvxpy([[1.0, 4.0]], 10, weights=[2, 1])
    np.testing.assert_allclose(powers, [[9.5, 0.5]], atol=1e-3)


@pytest.mark.parametrize("weights", [[1, 3], [1.5, 1], [0, 1]])
def test_no_point_of_a_grid_has_a_higher_weighted_rate(weights):
    steps = np.indices((41, 41, 41)).reshape(3, -1).T
    steps = steps[steps.sum(axis=1) <= 40]
    grid = np.column_stack([steps, 40 - steps.sum(axis=1)]).reshape(-1, 2, 2) / 10
    best = (paper_rates(GAINS, grid) * weights).sum(axis=(1, 2)).max()
    found = paper_rates(GAINS, optimal_power_cvxpy(GAINS, 4, weights=weights)) * weights
    assert best - 1e-7 <= found.sum() < best + 0.01


def test_extra_constraints_that_cannot_hold_say_what_power_would_do():
    with pytest.raises(InfeasibleError, match=r"extra constraints.*would do") as caught:
        optimal_power_cvxpy(GAINS, 10, constraints=lambda p: [p >= 3])
    assert (caught.value.constraint, caught.value.needed_power) == ("extra", pytest.approx(12))
    with pytest.raises(InfeasibleError, match="no total power would do"):
        optimal_power_cvxpy(GAINS, 10, min_rate=1, constraints=lambda p: [p[0, 0] == 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gains": GAINS[None]}, "one drop"),
        ({"gains": np.ones((64, 64))}, "up to 1024 gains"),
        ({"weights": [1, 2, 3]}, "weights must be"),
        ({"weights": [1, -1]}, "not negative"),
        ({"constraints": lambda p: p[0, 0] <= 1}, "a list"),
        ({"constraints": lambda p: [p[0, 0] ** 2 >= 1]}, "convexity"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        optimal_power_cvxpy(**{"gains": GAINS, "total_power": 1.0} | arguments)
