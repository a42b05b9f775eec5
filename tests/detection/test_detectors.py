import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baseband.detection.detect import DETECTORS as BUILT_IN
from baseband.detection.detect import detect
from baseband.detection.model import linear_model
from baseband.detection.spatial_filter import spatial_filter
from baseband.errors import InputError
from baseband.modulation.qam import constellation, labels_to_bits
from baseband.precoding.beamformers import zf_beams
from baseband.precoding.pattern import fixed_ratio_power, pattern_matrix
from tests import reference
from tests.reference import gaussian, transmit

DETECTORS = list(reference.DETECTORS)
PAPER = np.sqrt(fixed_ratio_power(pattern_matrix(3, 5)))


def paper_channels(rng, count):
    """``G_k F`` of the five users, ``[count, users, rx, beams]``. Users 1 to 3 have nulls."""
    channels = gaussian(rng, count, 5, 4, 16)
    return channels @ zf_beams(channels[:, :3])[:, None]


@st.composite
def links(draw):
    """Any small link: complex weights with gaps, mixed modulations, more beams than antennas."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rx, beams = draw(st.integers(1, 4)), draw(st.integers(1, 3))
    widths = draw(st.lists(st.sampled_from([2, 2, 4, 6, 8]), min_size=1, max_size=4))
    while sum(widths) > 10:
        widths.pop()
    used = rng.random((beams, len(widths))) < 0.6
    used[rng.integers(beams, size=len(widths)), np.arange(len(widths))] = True
    weights = gaussian(rng, *used.shape) * used * 0.6 ** np.arange(len(widths))
    channel, noise = gaussian(rng, rx, beams), 10 ** -rng.uniform(0, 4)
    vectors = draw(st.sampled_from([1, 37, 300]))
    received = transmit(rng, channel, weights, noise, widths, vectors)[1]
    return received, channel, weights, noise, widths


@given(links())
def test_the_filter_is_equation_6(link):
    _, channel, weights, noise, _ = link
    expected = reference.mmse_filter(channel, weights, noise)
    np.testing.assert_allclose(spatial_filter(channel, weights, noise), expected, atol=1e-8)


def test_the_filter_keeps_its_digits_on_beams_of_very_different_gain():
    channel = gaussian(np.random.default_rng(1), 4, 3) * [3e6, 1e4, 1e3]
    response = spatial_filter(channel, np.eye(3), 1.0).conj().T @ channel
    gram = channel.conj().T @ channel  # the same filter, from the other side, is well posed
    np.testing.assert_allclose(response, np.linalg.solve(gram + np.eye(3), gram), atol=1e-6)


@pytest.mark.parametrize("detector", DETECTORS)
@given(links())
def test_decisions_match_the_literal_reference(detector, link):
    streams = range(len(link[-1]))
    expected = np.array([reference.DETECTORS[detector](*link, stream) for stream in streams])
    # Single precision may tip a vector that lies on a boundary.
    assert (detect(*link, streams, detector).labels != expected).any(axis=0).sum() <= 1


@pytest.mark.parametrize("detector", DETECTORS)
def test_each_block_has_its_own_channel_weights_and_noise(detector):
    rng = np.random.default_rng(2)
    channel = paper_channels(rng, 2)
    weights = PAPER * np.exp(2j * np.pi * rng.random((2, 1, 3, 5)))
    noise = 10 ** -rng.uniform(1, 3, (2, 5))
    received = transmit(rng, channel, weights, 0.01, [2] * 5, 70)[1]
    found = detect(received, channel, weights, noise, [2] * 5, [3, 0], detector)
    assert found.labels.shape == found.symbols.shape == (2, 5, 2, 70)
    for block, user in ((0, 3), (1, 4), (1, 0)):
        link = received[block, user], channel[block, user], weights[block, 0], noise[block, user]
        expected = [reference.DETECTORS[detector](*link, [2] * 5, stream) for stream in (3, 0)]
        np.testing.assert_array_equal(found.labels[block, user], expected)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("noise", [0.0, 1e-18, 1e-9])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
def test_no_error_without_noise_at_any_level(detector, noise, scale):
    rng = np.random.default_rng(3)
    channel = (paper_channels(rng, 20) * scale).astype(np.complex64)
    labels, received = transmit(rng, channel, PAPER, noise * scale**2, [2] * 5, 64)
    for user in range(5):
        found = detect(
            received[:, user], channel[:, user], PAPER, noise * scale**2, [2] * 5, [user], detector,
            soft=True,
        )  # fmt: skip
        np.testing.assert_array_equal(found.labels[:, 0], labels[:, user, user])
        np.testing.assert_array_equal(found.llrs[:, 0, :, 1] < 0, labels[:, user, user] & 1)
        assert np.isfinite(found.llrs).all()


@pytest.mark.parametrize("detector", DETECTORS)
def test_symbols_are_unbiased_and_have_the_stated_variance(detector):
    rng = np.random.default_rng(4)
    channel = gaussian(rng, 3, 2)
    weights = np.array([[1, 0.3j, 0], [0.8, 0.2, 0.05]])
    labels, received = transmit(rng, channel, weights, 4e-4, [2, 2, 2], 20_000)
    found = detect(received, channel, weights, 4e-4, [2, 2, 2], range(3), detector)
    sent = constellation(2)[labels]
    np.testing.assert_allclose((found.symbols * sent.conj()).mean(axis=1), 1, atol=0.02)
    np.testing.assert_allclose((abs(found.symbols - sent) ** 2).mean(axis=1), found.variance, 0.06)


@pytest.mark.parametrize("detector", DETECTORS)
def test_a_column_of_zeros_is_a_stream_that_is_not_there(detector):
    rng = np.random.default_rng(5)
    channel, weights = gaussian(rng, 2, 2), gaussian(rng, 2, 2) * [1, 0.4]
    received = transmit(rng, channel, weights, 0.05, [2, 4], 200)[1]
    plain = detect(received, channel, weights, 0.05, [2, 4], [0, 1], detector, soft=True)
    padded = np.insert(weights, [0, 1, 2], 0, axis=1)
    found = detect(received, channel, padded, 0.05, [8, 2, 8, 4, 8], [1, 3, 2], detector, soft=True)
    np.testing.assert_array_equal(found.labels[:2], plain.labels)
    np.testing.assert_allclose(found.llrs[:2, :, :4], plain.llrs, rtol=1e-3, atol=1e-3)
    assert found.variance[2] == np.inf
    assert not (found.symbols[2].any() or found.llrs[2].any() or found.llrs[0, :, 2:].any())


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("channel", [[[1, 0]], [[0, 0]]])
def test_a_stream_on_a_nulled_beam_gives_no_information(detector, channel):
    found = detect(np.ones((1, 5)), channel, np.eye(2), 0.1, [2, 2], [1], detector, soft=True)
    assert found.variance.tolist() == [np.inf]
    assert not (found.symbols.any() or found.llrs.any())


@pytest.mark.parametrize("detector", ["sic", "mmse-sic"])
@pytest.mark.parametrize("snr_db", [80, 110])
@pytest.mark.parametrize("width", [1, 2, 4, 6, 8])
def test_estimates_of_nulled_beams_that_are_only_noise_leave_no_floor(detector, snr_db, width):
    """Only beam 0 arrives. A later stream there leaves 3% of the eye, far more than the noise."""
    rng, noise, widths = np.random.default_rng(width), 10 ** (-snr_db / 10), [width, 2, 2]
    later = 0.97 * np.sqrt(3 / (2 ** max(width, 2) - 1))
    weights = np.array([[1, later, 0], [1, 0, later], [1, 0, 0]])
    true = gaussian(rng, 30, 4, 3) * [1, 0, 0]
    estimate = true + np.sqrt(noise / 4) * gaussian(rng, 30, 4, 3)
    labels, received = transmit(rng, true, weights, noise, widths, 200)
    link = received, estimate, weights, noise, widths
    found = detect(*link, [0, 1], detector, soft=True)
    np.testing.assert_array_equal(found.labels, labels[:, :2])
    bits = labels_to_bits(labels[:, 0], width).reshape(30, 200, width)
    np.testing.assert_array_equal(found.llrs[:, 0, :, :width] < 0, bits)
    # What a report draws has the later stream and the noise in it, and nothing more.
    expected = constellation(width)[labels[:, 0]] + later * constellation(2)[labels[:, 1]]
    stages = detection_stages(*link, 0, detector)[0]
    np.testing.assert_allclose(stages[:, -1], expected, atol=20 * np.sqrt(noise))


def test_sic_is_the_papers_on_faint_beams_while_noise_causes_errors():
    rng = np.random.default_rng(8)
    channel = gaussian(rng, 4, 3) * [1, 0.005, 0.005]
    link = transmit(rng, channel, PAPER, 0.02, [2] * 5, 5000)[1], channel, PAPER, 0.02, [2] * 5
    np.testing.assert_array_equal(detect(*link, [0]).labels[0], reference.sic(*link, 0))


def detection_stages(received, channel, weights, noise, widths, stream, detector):
    model = linear_model(channel, weights, noise, widths, received.shape)
    symbols, cancelled = BUILT_IN[detector].stages(model, model.blocks_of(received), stream)
    return np.stack(symbols, axis=1), cancelled


@pytest.mark.parametrize("detector", ["sic", "mmse-sic"])
def test_stages_show_each_cancellation(detector):
    rng = np.random.default_rng(6)
    channel, weights = np.array([[2j]]), np.array([[1, 0.4, 0.1]])
    labels, received = transmit(rng, channel, weights, 1e-10, [2] * 3, 50)
    samples, cancelled = detection_stages(received, channel, weights, 1e-10, [2] * 3, 2, detector)
    parts = weights.T * constellation(2)[labels] / 0.1
    np.testing.assert_allclose(samples[0], [parts[k:].sum(axis=0) for k in range(3)], atol=1e-3)
    assert cancelled.tolist() == [[0, 1]]


@pytest.mark.parametrize("detector", DETECTORS)
def test_the_last_stage_is_the_detectors_output(detector):
    rng = np.random.default_rng(7)
    channel = paper_channels(rng, 6)[:, 3]
    link = transmit(rng, channel, PAPER, 0.01, [2] * 5, 40)[1], channel, PAPER, 0.01, [2] * 5
    samples, cancelled = detection_stages(*link, 3, detector)
    np.testing.assert_array_equal(samples[:, -1], detect(*link, [3], detector).symbols[:, 0])
    assert samples.shape[1] == cancelled.shape[1] + 1 > 1


GOOD = {
    "received": np.ones((2, 9)), "channel": np.eye(2), "weights": np.ones((2, 3)),
    "noise_variance": 0.1, "widths": [2, 2, 2], "wanted": [0],
}  # fmt: skip


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"received": np.ones((3, 9))}, r"received \[3, 9\]"),
        ({"received": np.ones(9)}, "do not fit"),
        ({"received": np.full((2, 9), np.nan)}, "received holds NaN"),
        ({"received": np.full((2, 9), np.inf), "detector": "ml"}, "received holds NaN"),
        ({"channel": np.full((2, 2), np.inf)}, "NaN or infinity"),
        ({"channel": np.ones((4, 2, 2)), "noise_variance": [1, 1, 1]}, "leading axes"),
        ({"noise_variance": -1}, "0 or more"),
        ({"widths": [2, 2]}, "each of 3 streams"),
        ({"widths": [2, 3, 2]}, "2, 4, 6 or 8"),
        ({"wanted": [3]}, "from 0 to 2"),
        ({"wanted": [-1]}, "from 0 to 2"),
        ({"detector": "zf"}, "sic, mmse-sic, ml"),
        ({"detector": "ml", "widths": [8, 8, 8]}, r"2\^24 hypotheses.*mmse-sic"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        detect(**GOOD | change)


@pytest.mark.parametrize("detector", DETECTORS)
def test_nothing_to_detect_is_no_error(detector):
    for change, shape in (
        ({"wanted": []}, (0, 9)),
        ({"received": np.ones((2, 0))}, (1, 0)),
        ({"received": np.ones((0, 2, 9))}, (0, 1, 9)),
    ):
        assert detect(**GOOD | change, detector=detector, soft=True).labels.shape == shape
