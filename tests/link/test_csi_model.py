"""The one model of estimated CSI at symbol level, against theory."""

import numpy as np
import pytest

from baseband import ber_sweep, load_scenario
from baseband.link.symbol_level.coded import _observe
from baseband.link.symbol_level.link import PILOTS, SymbolLink
from baseband.link.symbol_level.motion import Reception
from baseband.precoding.csi_error import complex_noise

ONE_USER = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}


@pytest.mark.parametrize("csi", ["estimated", "perfect"])
@pytest.mark.parametrize("power", [0.25, 1, 16])
def test_a_coded_receiver_is_told_the_noise_that_its_estimate_leaves(csi, power):
    link = SymbolLink(load_scenario(ONE_USER, {"link.csi": csi, "channel.snr_db": 7}))
    rng, draws = np.random.default_rng(1), 20_000
    channel = complex_noise(rng, (draws, 1, 1, 2), 1.0)
    # Half of the draws have a far weaker M, which a mean over the batch would miss.
    weights = np.eye(2) * np.sqrt(np.resize([power, 0.01], draws) / 2)[:, None, None, None] + 0j
    sent = np.exp(2j * np.pi * rng.random((draws, 1, 2, 1))).astype(np.complex64)
    seen = _observe(link, Reception(channel), weights, sent, rng)
    left = np.abs(seen.received - seen.channel @ seen.weights @ sent[:, 0]) ** 2
    for half in (left[::2], left[1::2]):  # an exponential variable's deviation equals its mean
        assert half.mean() == pytest.approx(seen.noise_variance, rel=4 / half.size**0.5)


def test_bpsk_in_rayleigh_fading_has_the_ber_of_a_noisy_phase_reference():
    keys = {"link.modulation": "bpsk", "channel.block": 1}
    (point,) = ber_sweep(load_scenario(ONE_USER, keys), 0, vectors=2**18, workers=1).points
    # The correlation of g + w with g + e, at unit noise.
    exact = (1 - 1 / np.sqrt(2 * (1 + 1 / PILOTS))) / 2
    assert point.users[0].ber == pytest.approx(exact, abs=4 * (exact * (1 - exact) / 2**18) ** 0.5)
