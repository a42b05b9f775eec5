import numpy as np
import pytest
from scipy.special import expit

from baseband.detection.detect import DETECTORS, detect
from baseband.detection.linear import LinearMmse
from baseband.detection.observation import Observation
from baseband.errors import InputError
from baseband.modulation.qam import labels_to_bits
from tests import reference
from tests.reference import gaussian, transmit


def literal_mmse(received, responses, noise, stream):
    """The unbiased estimate of one stream, and its SINR."""
    others = np.delete(responses, stream, axis=1)
    covariance = others @ others.conj().T + noise * np.eye(len(responses))
    row = responses[:, stream].conj() @ np.linalg.inv(covariance)
    sinr = (row @ responses[:, stream]).real
    return row @ received / sinr, sinr


@pytest.mark.parametrize("width", [1, 2, 4, 6, 8])
@pytest.mark.parametrize(("rx", "noise"), [(1, 0.3), (2, 0.02), (4, 1e-3)])
def test_separate_llrs_equal_the_sum_over_the_whole_constellation(width, rx, noise):
    rng, widths, one = np.random.default_rng(width), [2, width, 4], np.ones((1, 1))
    channel, weights = gaussian(rng, rx, 3), gaussian(rng, 3, 3) * [0.2, 1, 0.1]
    received = transmit(rng, channel, weights, noise, widths, 270)[1]
    found = LinearMmse()(received, channel, weights, noise, widths, [1], soft=True)
    symbols, sinr = literal_mmse(received, channel @ weights, noise, 1)
    np.testing.assert_allclose(found.symbols[0], symbols, atol=1e-5)
    assert found.variance[0] == pytest.approx(1 / sinr, rel=1e-5)
    assert np.array_equal(found.labels[0], reference.nearest_label(symbols, width))
    expected = reference.exact_llrs(symbols[None], one, one, 1 / sinr, [width], 0)
    np.testing.assert_allclose(found.llrs[0], expected, rtol=1e-4, atol=2e-3)
    # A second stream on an antenna of its own changes nothing, but makes `ml` search jointly.
    apart = np.stack([symbols, np.zeros_like(symbols)])
    joint = detect(apart, np.eye(2), np.eye(2), 1 / sinr, [width, 2], [0], "ml", soft=True)
    np.testing.assert_allclose(found.llrs[0], joint.llrs[0], rtol=1e-4, atol=2e-3)


@pytest.mark.parametrize(("rx", "width"), [(1, 4), (2, 8)])
def test_llrs_are_calibrated_when_each_vector_has_its_own_channel(rx, width):
    rng, widths, noise = np.random.default_rng(rx), [width, 8], 0.02
    channel, weights = gaussian(rng, 8000, rx, 2), np.diag([1, 0.1]) + 0j
    labels, received = transmit(rng, channel, weights, noise, widths, 1)
    observed = Observation(received, channel, weights[None], noise)
    llrs = LinearMmse().llrs_of(observed, widths, 0).ravel()
    wrong = (llrs < 0) != labels_to_bits(labels[:, 0], width).ravel()
    for low, high in ((0, 1), (1, 2), (2, 4), (4, np.inf)):
        inside = (low <= np.abs(llrs)) & (np.abs(llrs) < high)
        expected = expit(-np.abs(llrs[inside])).sum()
        assert abs(wrong[inside].sum() - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("detector", [LinearMmse(), *DETECTORS.values()], ids=lambda d: d.name)
def test_blocks_run_through_the_carriers_weights_again_and_again(detector):
    rng, widths, blocks = np.random.default_rng(3), [2, 4, 2], np.arange(3, 10)
    channel, weights = gaussian(rng, 12, 2, 2), gaussian(rng, 4, 2, 3)
    observed = Observation(gaussian(rng, 12, 2, 1), channel, weights, 0.1)
    left = np.array([False, True, True])
    remainder = observed.without(~left, 2 * observed.received).part(blocks, np.arange(1))
    tiled = np.tile(weights, (3, 1, 1))
    model = 2 * observed.received[blocks], channel[blocks], tiled[blocks] * left, 0.1
    expected = detector(*model, widths, [1], soft=True)
    llrs, found = (
        detector.llrs_of(remainder, widths, 1),
        detector.detection_of(remainder, widths, 1),
    )
    np.testing.assert_allclose(llrs, expected.llrs[:, 0], atol=1e-3)
    np.testing.assert_allclose(found.symbols, expected.symbols, atol=1e-5)
    assert np.array_equal(observed.model()[2], tiled)
    np.testing.assert_allclose(observed.responses, channel @ tiled, atol=1e-6)


@pytest.mark.parametrize("rx", [1, 2])
def test_a_stream_that_does_not_arrive_says_nothing(rx):
    received = gaussian(np.random.default_rng(0), rx, 5)
    found = LinearMmse()(received, np.ones((rx, 1)), [[1, 0]], 0.0, [2, 4], [1], soft=True)
    assert not found.labels.any() and not found.symbols.any() and not found.llrs.any()
    assert found.variance[0] == np.inf


@pytest.mark.parametrize("detector", [LinearMmse(), DETECTORS["ml"]], ids=lambda d: d.name)
@pytest.mark.parametrize("broken", ["received", "channel"])
def test_a_frame_that_is_not_finite_is_refused(detector, broken):
    arrays = {name: np.ones((1, 1, 1), complex) for name in ("received", "channel", "weights")}
    arrays[broken][:] = np.nan
    observed = Observation(**arrays, noise_variance=1.0)
    with pytest.raises(InputError, match=f"{broken}.* holds NaN"):
        detector.llrs_of(observed, [2], 0)
