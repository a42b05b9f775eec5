from dataclasses import replace

import numpy as np
import pytest

from baseband.analysis.rates import equivalent_gains, paper_rates
from baseband.precoding.allocation import InfeasibleError
from baseband.precoding.pattern import pattern_matrix, selected_users
from baseband.precoding.plan import radiated_power
from baseband.precoding.sum_rate import strongest_first
from baseband.precoding.transmitter import feasible_plan, plan_transmission
from tests.helpers import policy_for

POLICY = policy_for(pattern_matrix(3, 5), power="sum-rate", any_entry=True)
SELECTED = selected_users(POLICY.pattern)


def rayleigh(drops, carriers=1, snr_db=0.0):
    rng = np.random.default_rng(7)
    return rng.normal(size=(drops, carriers, 5, 4, 12, 2)) @ [1, 1j] * 10 ** (snr_db / 20)


def by_user(plan):
    """``M`` as ``[batch, 1, beams, users]``."""
    return plan.weights @ np.eye(5)[plan.owners][:, None]


@pytest.mark.parametrize(("streams", "count"), [("shared", 5), ("independent", 9)])
def test_one_allocation_for_the_band_gives_each_beam_to_one_user(streams, count):
    policy = replace(POLICY, streams=streams)
    plan = feasible_plan(rayleigh(6, 4, 20), policy)
    weights = plan.weights
    assert weights.shape == (6, 1, 3, count) and (np.diff(plan.owners) >= 0).all()
    assert (np.count_nonzero(weights, axis=-1) == 1).all()
    np.testing.assert_allclose((abs(weights) ** 2).sum(axis=(1, 2, 3)), 1)


def test_only_pdma_may_leave_its_pattern():
    free = by_user(feasible_plan(rayleigh(20, snr_db=20), POLICY))
    kept = by_user(feasible_plan(rayleigh(20, snr_db=20), replace(POLICY, any_entry=False)))
    assert free[..., POLICY.pattern == 0].any() and not kept[..., POLICY.pattern == 0].any()


@pytest.mark.parametrize("streams", ["shared", "independent"])
def test_floors_still_hold_at_the_radiated_power(streams):
    channels = rayleigh(200, snr_db=20)
    plan = plan_transmission(channels, replace(POLICY, min_rate=1.0, epsilon=0.02, streams=streams))
    good = plan.feasible
    assert 100 < good.sum() < 200 and not plan.weights[~good].any()
    sent, effective = plan.carrier_weights[good], (channels @ plan.beams[:, :, None])[good]
    np.testing.assert_allclose(radiated_power(plan.beams[good], sent), 1)
    # In the unit of equation (8): a third of the radiated power.
    powers = 3 * abs(sent) ** 2 @ np.eye(5)[plan.owners[good]][:, None]
    gains = equivalent_gains(effective / 3**0.5, plan.held_weights[good] * 3**0.5)
    with_gain = [[1, 0, 0, 1, 0], [0, 1, 0, 0, 0], [0, 0, 1, 0, 1]]
    assert (paper_rates(gains, powers) >= np.array(with_gain) - 1e-9).all()
    assert (powers[..., np.arange(3), SELECTED] >= 3 * 0.02 - 1e-9).all()


def test_the_power_named_for_an_infeasible_link_does_and_a_little_less_does_not():
    policy = replace(POLICY, min_rate=2.0)
    with pytest.raises(InfeasibleError, match=r"C3 \(pattern.min_rate = 2\).*dB more") as caught:
        feasible_plan(rayleigh(5, 3), policy)
    needed_db = 10 * np.log10(caught.value.needed_power)
    weights = by_user(feasible_plan(rayleigh(5, 3, needed_db), policy))
    assert weights.any(axis=2).all()
    with pytest.raises(InfeasibleError):
        feasible_plan(rayleigh(5, 3, needed_db - 0.1), policy)


def test_epsilon_may_take_the_whole_power_but_no_more():
    weights = by_user(feasible_plan(rayleigh(2), replace(POLICY, epsilon=1 / 3)))
    np.testing.assert_allclose(abs(weights[:, 0]) ** 2, [np.eye(3, 5) / 3] * 2, atol=1e-12)
    with pytest.raises(InfeasibleError, match=r"C1.*lower pattern.epsilon to 1/3"):
        feasible_plan(rayleigh(2), replace(POLICY, epsilon=0.4))


def test_streams_are_ordered_so_that_each_outweighs_the_later_ones_on_its_beams():
    crossed = [[1, 0, 7, 0], [0, 0, 1, 9]]
    in_order = [[5, 0, 1, 0], [0, 0, 0, 2]]
    weights, owners = strongest_first(
        np.array([[crossed], [in_order]]) + 0j, np.tile(range(4), (2, 1))
    )
    assert owners.tolist() == [[1, 3, 2, 0], [0, 1, 2, 3]]
    assert weights[:, 0].tolist() == [[[0, 0, 7, 1], [0, 9, 1, 0]], in_order]
