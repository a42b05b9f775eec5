"""The general closed form against the textbook's special cases."""

import numpy as np
import pytest
from scipy import integrate, stats

from baseband.analysis.theory import sic_ber

Q = stats.norm.sf
SNRS = pytest.mark.parametrize("snr", [0.5, 10, 300])


@SNRS
@pytest.mark.parametrize("width", [2, 4, 6, 8])
def test_gray_qam_in_awgn_is_cho_and_yoons_sum(snr, width):
    side, total = 2 ** (width // 2), 0
    for k in range(1, width // 2 + 1):
        i = np.arange(int((1 - 2.0**-k) * side))
        share = i * 2 ** (k - 1) / side
        weight = (-1) ** np.floor(share) * (2 ** (k - 1) - np.floor(share + 0.5))
        total += 2 / side * weight @ Q((2 * i + 1) * np.sqrt(3 * snr / (side**2 - 1)))
    assert sic_ber([1], [width], 0, snr) == pytest.approx(total / (width // 2), rel=1e-9)


@SNRS
def test_qpsk_in_rayleigh(snr):
    assert sic_ber([1], [2], 0, snr, 1) == pytest.approx((1 - np.sqrt(snr / (2 + snr))) / 2)


@SNRS
def test_two_user_noma_with_wrong_cancellations(snr):
    a, b = np.sqrt(0.8 * snr), np.sqrt(0.2 * snr)
    first = (Q(a + b) + Q(a - b)) / 2
    second = Q(b) + (Q(a - b) - Q(a + b) - Q(2 * a - b) + Q(2 * a + b)) / 2
    found = [sic_ber([0.8**0.5, 0.2**0.5], [2, 2], user, snr) for user in (0, 1)]
    assert found == pytest.approx([first, second], rel=1e-9)


def test_fading_is_the_mean_over_a_gamma_gain():
    link = [0.95, 0.2], [4, 2], 1
    mean = integrate.quad(lambda g: sic_ber(*link, 100 * g) * stats.gamma.pdf(g, 3), 0, 30)[0]
    assert sic_ber(*link, 100, fading=3) == pytest.approx(mean, rel=1e-5)


def test_a_closed_eye_has_a_floor():
    assert sic_ber([1, 1], [2, 2], 0, 1e12) == pytest.approx(0.25)
