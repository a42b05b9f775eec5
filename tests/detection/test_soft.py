import commpy
import numpy as np
import pytest
from scipy.special import expit

from baseband.analysis.theory import sic_ber
from baseband.detection.detect import detect
from baseband.modulation.qam import constellation, labels_to_bits
from baseband.precoding.beamformers import zf_beams
from baseband.precoding.pattern import fixed_ratio_power, pattern_matrix
from tests import reference
from tests.reference import gaussian, transmit


@pytest.mark.parametrize("width", [2, 4, 6, 8])
def test_points_llrs_and_ber_match_commpy(width):
    modem, rng = commpy.MQAMModulator(2**width), np.random.default_rng(width)
    ours = reference.nearest_label(modem.constellation, width)
    np.testing.assert_allclose(constellation(width)[ours], modem.constellation, atol=1e-6)
    assert len(set(ours)) == 2**width

    # Its labels are not 3GPP's: each of its bits is one of ours, perhaps inverted.
    signs = 1.0 - 2 * labels_to_bits(ours.astype(np.uint8), width).reshape(-1, width)
    to_theirs = signs.T @ (1 - 2 * modem.bit_labels) / 2**width
    assert (np.abs(to_theirs).sum(axis=0) == 1).all()

    noise = 0.25 * 6 / (2**width - 1)
    bits = rng.integers(2, size=8000 * width)
    received = modem.modulate(bits) + np.sqrt(noise) * gaussian(rng, 8000)
    theirs = modem.soft_demodulate(received, noise).reshape(-1, width)
    for detector in reference.DETECTORS:
        found = detect(received[None], [[1]], [[1]], noise, [width], [0], detector, soft=True)
        # Its LLRs are max-log, which leaves out at most log 2 on a one-sided grid like this.
        np.testing.assert_allclose(
            found.llrs[0] @ to_theirs, theirs, 1e-4, 1e-4 if width == 2 else 0.7
        )
        decided = (1.0 - 2 * labels_to_bits(found.labels[0], width).reshape(-1, width)) @ to_theirs
        np.testing.assert_array_equal((decided < 0).ravel(), modem.demodulate(received))
    errors = (modem.demodulate(received) != bits).sum()
    assert abs(errors - sic_ber([1], [width], 0, 1 / noise) * len(bits)) < 4 * np.sqrt(errors)


@pytest.mark.parametrize(("rx", "noise"), [(1, 0.3), (1, 0.003), (3, 0.03)])
def test_ml_llrs_are_exact(rx, noise):
    rng, widths = np.random.default_rng(rx), [4, 2, 6]
    channel, weights = gaussian(rng, rx, 2), gaussian(rng, 2, 3)
    link = transmit(rng, channel, weights, noise, widths, 40)[1], channel, weights, noise, widths
    llrs = detect(*link, range(3), "ml", soft=True).llrs
    for stream, width in enumerate(widths):
        expected = reference.exact_llrs(*link, stream)
        np.testing.assert_allclose(llrs[stream, :, :width], expected, rtol=1e-4, atol=2e-3)


@pytest.mark.parametrize("detector", reference.DETECTORS)
@pytest.mark.parametrize(
    ("beams", "users", "rx", "width", "mu", "snr_db", "user"),
    [
        (3, 5, 4, 2, 0.25, 12, 0),  # the later users are strong interference
        (3, 5, 4, 2, 0.25, 20, 3),  # cancellations go wrong, and other beams leak
        (2, 3, 1, 2, 0.25, 25, 2),  # the filter cannot part the beams
        (1, 2, 1, 4, 0.25, 25, 1),  # the eye is closed
        (1, 2, 2, 6, 0.01, 35, 1),
    ],
)
def test_llrs_are_calibrated(detector, beams, users, rx, width, mu, snr_db, user):
    """Of the bits whose LLRs give them a chance p of being wrong, a share p is wrong."""
    rng, noise = np.random.default_rng(8), 10 ** (-snr_db / 10)
    pattern = pattern_matrix(beams, users, "pdma" if beams > 1 else "pnoma")
    weights = np.sqrt(fixed_ratio_power(pattern, mu))
    channels = gaussian(rng, 500, users, rx, beams * rx + 2 * (rx > 2))
    channel = channels[:, user] @ zf_beams(channels[:, :beams])
    labels, received = transmit(rng, channel, weights, noise, [width] * users, 64)
    found = detect(received, channel, weights, noise, [width] * users, [user], detector, soft=True)
    llrs = found.llrs.ravel()
    wrong = (llrs < 0) != labels_to_bits(labels[:, user], width).ravel()
    chance = expit(-np.abs(llrs))
    assert wrong.sum() > 500
    for low, high in ((0, 1), (1, 2), (2, 4), (4, np.inf)):
        inside = (low <= np.abs(llrs)) & (np.abs(llrs) < high)
        expected = chance[inside].sum()
        assert abs(wrong[inside].sum() - expected) < 4 * np.sqrt(expected) + 0.03 * expected + 2


@pytest.mark.parametrize("detector", ["sic", "mmse-sic"])
def test_safe_decisions_stand_in_for_a_sum_that_would_be_too_large(detector):
    rng, weights, widths = np.random.default_rng(9), np.array([[1, 0.03, 0.001]]), [8, 8, 4]
    labels, received = transmit(rng, np.ones((1, 1)), weights, 1e-7, widths, 300)
    llrs = detect(received, [[1]], weights, 1e-7, widths, [2], detector, soft=True).llrs[0]
    alone = received - weights[:, :2] @ constellation(8)[labels[:2]]
    expected = reference.exact_llrs(alone, np.ones((1, 1)), weights[:, 2:], 1e-7, [4], 0)
    np.testing.assert_allclose(llrs, expected, rtol=0.01, atol=0.02)
