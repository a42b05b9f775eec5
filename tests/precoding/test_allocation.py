import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from baseband.analysis.rates import paper_rates
from baseband.errors import InputError
from baseband.precoding.allocation import InfeasibleError, optimal_power
from baseband.precoding.allocation_cvxpy import optimal_power_cvxpy


def random_problem(seed, orders, zeros, ties, min_rate, epsilon_share):
    """A feasible problem whose gains span ``orders`` orders of magnitude."""
    rng = np.random.default_rng(seed)
    beams, users = rng.integers(1, 4), rng.integers(2, 6)
    exponents = rng.uniform(-0.5, 0.5, (beams, users))
    exponents.flat[rng.permutation(exponents.size)[:2]] = -0.5, 0.5
    gains = 10 ** (exponents * orders + rng.uniform(-1, 2))
    if zeros:
        gains[rng.random(gains.shape) < 0.3] = 0
    if ties:
        gains[:, 0] = gains[:, -1]
    total = 10 ** rng.uniform(0, 2)
    terms = {
        "min_rate": min_rate * (rng.random(gains.shape) < 0.8),
        "epsilon": epsilon_share * total,
        "selected": rng.integers(users, size=beams),
    }
    try:
        optimal_power(gains, total, **terms)
    except InfeasibleError as error:
        total = error.needed_power * rng.uniform(1.05, 3)
    return gains, total, terms


@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.sampled_from([12, 4, 1]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0, 0.05, 1]),
    st.sampled_from([0, 0.001, 0.2]),
)
def test_closed_form_and_cvxpy_agree_within_1e_6(seed, orders, zeros, ties, min_rate, epsilon):
    gains, total, terms = random_problem(seed, orders, zeros, ties, min_rate, epsilon)
    powers = optimal_power(gains, total, **terms)
    rates = paper_rates(gains, powers)
    reference = paper_rates(gains, optimal_power_cvxpy(gains, total, **terms))
    assert rates.sum() == pytest.approx(reference.sum(), abs=1e-6)
    assert (powers[np.arange(len(gains)), terms["selected"]] >= terms["epsilon"]).all()
    assert powers.min() >= 0 and powers.sum() <= total * (1 + 1e-12)
    assert (rates >= terms["min_rate"] * (gains > 0) - 1e-12).all()


@pytest.mark.parametrize("total", [1.5, 2.5, 3.2, 4, 6, 9, 20])
def test_they_agree_on_both_sides_of_where_c3_overtakes_epsilon(total):
    gains = [[2.0, 5.0, 30.0], [8.0, 4.0, 9.0]]
    terms = {"min_rate": 0.3, "epsilon": 0.4, "selected": [1, 0]}
    closed, solved = (f(gains, total, **terms) for f in (optimal_power, optimal_power_cvxpy))
    np.testing.assert_allclose(closed, solved, atol=1e-3)
    assert paper_rates(gains, closed).sum() >= paper_rates(gains, solved).sum() - 1e-8


def test_without_floors_it_is_textbook_water_filling_over_the_strongest_users():
    powers = optimal_power([[0.2, 1.0], [0.5, 0.1], [0.1, 0.05]], 5.0)
    np.testing.assert_allclose(powers, [[0, 3], [2, 0], [0, 0]], atol=1e-12)


def test_a_batch_is_its_drops_one_by_one():
    rng = np.random.default_rng(1)
    gains, totals = rng.uniform(1, 9, (2, 3, 2, 4)), rng.uniform(5, 9, (2, 3))
    terms = {"min_rate": 0.2, "epsilon": 0.5, "selected": [0, 2]}
    batch = optimal_power(gains, totals, **terms)
    for drop in np.ndindex(2, 3):
        assert (batch[drop] == optimal_power(gains[drop], totals[drop], **terms)).all()


def test_the_budget_is_spent_even_far_below_the_noise_and_never_without_gain():
    assert optimal_power([[1e-30], [1e-31]], 1.0).tolist() == [[1.0], [0.0]]
    assert not optimal_power([[0.0, -0.0]], 1.0, min_rate=1).any()


@pytest.mark.parametrize("solve", [optimal_power, optimal_power_cvxpy])
def test_infeasible_c3_names_the_least_power_that_a_linear_program_finds(solve):
    gains, terms = [[0.5, 2.0, 8.0]], {"min_rate": 1.0, "epsilon": 0.9, "selected": [1]}
    with pytest.raises(InfeasibleError, match=r"C3 \(min_rate\).*C2") as caught:
        solve(gains, 1.0, **terms)
    c3 = [[-1, 1, 1], [0, -1, 1], [0, 0, -1]]
    least = linprog([1, 1, 1], c3, [-2, -0.5, -0.125], bounds=[(0, None), (0.9, None), (0, None)])
    assert caught.value.constraint == "C3"
    assert caught.value.needed_power == pytest.approx(least.fun)
    printed = float(re.search(r"A total power of (\S+)", str(caught.value))[1])
    assert solve(gains, printed, **terms).sum() == pytest.approx(printed)


def test_infeasible_c1_is_told_from_c3_and_counted_in_a_batch():
    with pytest.raises(InfeasibleError, match=r"1 of 2 drops.*C1 \(epsilon\)") as caught:
        optimal_power(np.ones((2, 2, 2)), [5.0, 1.0], epsilon=0.75, selected=[0, 1])
    assert (caught.value.constraint, caught.value.needed_power) == ("C1", 1.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gains": [1.0, 2.0]}, "beams, users"),
        ({"gains": [[1.0, np.nan]]}, "gains must be finite"),
        ({"gains": [[1j, 2.0]]}, "real"),
        ({"total_power": 0}, "above 0"),
        ({"total_power": -3}, "total_power"),
        ({"min_rate": [1, 2, 3]}, "min_rate has shape"),
        ({"epsilon": 0.1}, "needs selected"),
        ({"epsilon": 0.1, "selected": [2]}, "from 0 to 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        optimal_power(**{"gains": [[1.0, 2.0]], "total_power": 1.0} | arguments)
