import numpy as np
import pytest

from baseband.precoding.pattern import pattern_matrix
from baseband.precoding.plan import radiated_power
from baseband.precoding.transmitter import feasible_plan
from tests.helpers import policy_for
from tests.reference import gaussian

CHANNELS = 10 * gaussian(np.random.default_rng(0), 4, 3, 5, 2, 8)


@pytest.mark.parametrize("power", ["fixed-ratio", "sum-rate"])
@pytest.mark.parametrize("streams", ["shared", "independent"])
def test_unit_power_is_radiated_and_every_stream_that_is_sent_can_arrive(power, streams):
    policy = policy_for(pattern_matrix(3, 5), order="gain", power=power, streams=streams)
    plan = feasible_plan(CHANNELS, policy)
    assert radiated_power(plan.beams, plan.carrier_weights) == pytest.approx(1)
    for i, owners in enumerate(plan.owners):
        heard = CHANNELS[i, 0, owners] @ plan.beams[i, 0] @ plan.carrier_weights[i, 0]
        own = np.linalg.norm(np.diagonal(heard, axis1=0, axis2=2), axis=0)
        assert np.array_equal(own > 1e-6, plan.weights[i, 0].any(axis=0))


def test_order_by_gain_puts_the_weakest_user_first():
    channels = CHANNELS * np.array([100, 1, 1e4, 10, 1e3])[:, None, None]
    plan = feasible_plan(channels, policy_for(pattern_matrix(3, 5), order="gain"))
    assert (plan.owners == [1, 3, 0, 4, 2]).all()
