import numpy as np
import pytest

from baseband.precoding.beamformers import radiated_power
from baseband.precoding.pattern import pattern_matrix
from baseband.precoding.policy import Policy
from baseband.precoding.transmitter import choose_precoder
from tests.reference import gaussian

CHANNELS = 10 * gaussian(np.random.default_rng(0), 4, 3, 5, 2, 8)


@pytest.mark.parametrize("power", ["fixed-ratio", "sum-rate"])
@pytest.mark.parametrize("streams", ["shared", "independent"])
def test_unit_power_is_radiated_and_every_stream_that_is_sent_can_arrive(power, streams):
    policy = Policy(pattern_matrix(3, 5), (2,) * 5, "gain", power, streams=streams)
    precoder = choose_precoder(CHANNELS, policy)
    assert radiated_power(precoder.beams, precoder.carrier_weights) == pytest.approx(1)
    for i, owners in enumerate(precoder.owners):
        heard = CHANNELS[i, 0, owners] @ precoder.beams[i, 0] @ precoder.carrier_weights[i, 0]
        own = np.linalg.norm(np.diagonal(heard, axis1=0, axis2=2), axis=0)
        assert np.array_equal(own > 1e-6, precoder.weights[i, 0].any(axis=0))


def test_order_by_gain_puts_the_weakest_user_first():
    channels = CHANNELS * np.array([100, 1, 1e4, 10, 1e3])[:, None, None]
    precoder = choose_precoder(channels, Policy(pattern_matrix(3, 5), (2,) * 5, "gain"))
    assert (precoder.owners == [1, 3, 0, 4, 2]).all()
