"""The share of errors that is put down to the channel estimate."""

import numpy as np
import pytest

from baseband import load_scenario, run_link
from baseband.link.error_causes import _response_error

LINK = {"channel.model": "awgn", "channel.snr_db": 12, "waveform.symbols": 16}


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_perfect_csi_has_no_errors_from_the_estimate(seed):
    scenario = load_scenario("pluto-1x2", LINK | {"link.csi": "perfect", "seed": seed})
    views = run_link(scenario, frames=2).diagnostics
    assert [view.error_shares.channel_estimate for view in views] == [0, 0]


@pytest.mark.parametrize("error_power", [0, 0.1, 1])
def test_the_noise_that_is_left_has_the_true_power_and_is_the_true_noise(error_power):
    rng = np.random.default_rng(1)

    def gaussian(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    symbols = np.exp(0.5j * np.pi * rng.integers(0, 4, (960, 3, 16)))
    noise = gaussian(960, 1, 16)
    residual = noise + (error_power / 3) ** 0.5 * gaussian(960, 1, 3) @ symbols
    left = residual - _response_error(residual, symbols) @ symbols
    assert np.mean(abs(left) ** 2) == pytest.approx(1, abs=4 / noise.size**0.5)
    if not error_power:  # A plain least-squares fit would change 3/16 of the noise.
        assert np.mean(abs(left - noise) ** 2) < 1e-3
