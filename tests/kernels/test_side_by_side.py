"""What runs on several blocks at once, or on a single vector, against plain numpy."""

import numpy as np
import pytest

from baseband.detection.detect import DETECTORS
from baseband.detection.model import linear_model
from baseband.detection.spatial_filter import spatial_filter
from baseband.precoding.beamformers import BEAMFORMERS
from tests.reference import gaussian


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


@pytest.mark.parametrize("blocks", [1, 8, 13])
def test_each_block_gets_its_own_filter(blocks):
    rng = np.random.default_rng(blocks)
    h, m, noise = gaussian(rng, blocks, 4, 3), gaussian(rng, blocks, 3, 5), rng.random(blocks)
    spread = h @ m @ adjoint(m)
    expected = np.linalg.solve(spread @ adjoint(h) + noise[:, None, None] * np.eye(4), spread)
    np.testing.assert_allclose(spatial_filter(h, m, noise), expected, atol=1e-10)


@pytest.mark.parametrize(("beams", "rx", "tx"), [(3, 4, 16), (2, 1, 2), (1, 2, 3)])
def test_compiled_beams_are_those_of_equation_1(beams, rx, tx):
    channels = gaussian(np.random.default_rng(0), 13, beams, rx, tx).astype(complex)
    channels[:, 0] *= 1e-3
    rows, ones = channels.reshape(13, -1, tx), np.repeat(np.eye(beams), rx, axis=0)
    expected = np.linalg.pinv(rows) @ ones
    np.testing.assert_allclose(BEAMFORMERS["zf"].form(channels), expected, rtol=1e-6, atol=1e-6)
    inverse = np.linalg.inv(rows @ adjoint(rows) + beams * rx * np.eye(beams * rx))
    np.testing.assert_allclose(
        BEAMFORMERS["rzf"].form(channels), adjoint(rows) @ inverse @ ones, atol=1e-10
    )
    best = np.linalg.svd(channels)[2][:, :, 0]  # each user's best direction
    received = np.abs(best @ BEAMFORMERS["eigen-zf"].form(channels))
    gains = np.linalg.norm(channels, 2, axis=(2, 3))
    np.testing.assert_allclose(received * gains[..., None], [np.eye(beams)] * 13, atol=1e-6)


def test_channels_may_be_singular_or_zero():
    channels = np.ones((9, 2, 1, 3))
    channels[0] = 0
    assert np.isfinite(BEAMFORMERS["zf"].form(channels)).all()


@pytest.mark.parametrize("name", ["sic", "mmse-sic"])
def test_a_vector_is_detected_alone_as_among_others(name):
    rng, bits = np.random.default_rng(2), [1, 4, 2, 6]
    h, m, y = gaussian(rng, 40, 2, 2), gaussian(rng, 40, 2, 4), gaussian(rng, 40, 2, 5)
    m[::2, :, 2] = 0
    detector, model = DETECTORS[name], linear_model(h, m, 0.1, bits)
    together = detector(y, h, m, 0.1, bits, range(4))
    alone = detector(y[..., :1], h, m, 0.1, bits, range(4))
    np.testing.assert_array_equal(alone.labels, together.labels[..., :1])
    np.testing.assert_allclose(alone.symbols, together.symbols[..., :1], rtol=1e-4, atol=1e-4)
    for stream in range(4):
        labels = detector.decisions(model, stream)(model.blocks_of(y), 0)
        np.testing.assert_array_equal(labels, together.labels[:, stream])
