"""``transmit`` into ``receive``, on frames that no scenario can ask for yet."""

from dataclasses import replace

import numpy as np
import pytest

from baseband.detection import sic
from baseband.detection.detect import DETECTORS, detect
from baseband.link.payload import known_payload
from baseband.link.receive import receive
from baseband.link.scoring import Scorer
from baseband.link.transmit import transmit
from baseband.scenario.loading import load_scenario
from baseband.scenario.parts import Receiver
from baseband.waveform.demodulator import FoundFrame
from baseband.waveform.estimation import polynomial_estimate
from baseband.waveform.header import FrameHeader
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import find_frames
from tests.helpers import description_for
from tests.reference import gaussian

LAYOUT = FrameLayout(symbols=11)


def over_a_wire(description, snr_db):
    data = known_payload(1, description, 0)
    frame = transmit(data, np.ones((96, 1, 1)), description, FrameHeader(False, 0, 1))
    samples = np.pad(frame, ((0, 0), (50, 50)))
    samples = samples + gaussian(np.random.default_rng(0), *samples.shape) * 10 ** (-snr_db / 20)
    samples = samples.astype(np.complex64)
    return data, samples, find_frames(samples, LAYOUT)[0]


def layered():
    """User 1 has two streams, of which user 2 must decode the first. User 3 gets nothing."""
    weights = np.sqrt([[[0.9, 0.095, 0.005, 0]]])
    plain = description_for(
        LAYOUT, weights, np.ones(96), (0, 1, 0, 2), (2, 2, 4, 2), (0.4, 0.75, 0.5, 0.5)
    )
    return replace(plain, decoders=plain.decoders | np.outer([1, 0, 0, 0], [0, 1, 0]).astype(bool))


@pytest.mark.parametrize("detector", DETECTORS)
def test_each_stream_has_its_own_modulation_rate_and_decoders(detector):
    description = layered()
    data, samples, sync = over_a_wire(description, 38)
    receiver = Receiver(polynomial_estimate, DETECTORS[detector])
    frames = list(receive([FoundFrame(samples, sync, description)], [[0, 1]], receiver))
    assert [frame.streams.tolist() for frame in frames] == [[0, 2], [0, 1]]
    for frame in frames:
        for stream, found in zip(frame.streams, frame.decoded.data, strict=True):
            assert np.array_equal(found, data[stream])


def test_a_user_is_credited_with_its_own_streams_alone():
    description = layered()
    _, samples, sync = over_a_wire(description, 38)
    frames = [FoundFrame(samples, sync, description)]
    first, second, third = Scorer(load_scenario({})).score_frames(frames, [[0, 1, 2]])[0]
    # 1056 symbols × bits per symbol × rate, less the CRC.
    assert (first.good_bits, second.good_bits) == (821 + 2088, 1560)
    assert (first.errors, second.errors, third.status) == (0, 0, "not served")


def test_soft_detection_plans_each_stream_once(monkeypatch):
    planned, plan = [], sic._plan_sic
    monkeypatch.setattr(sic, "_plan_sic", lambda *given: planned.append(given[4]) or plan(*given))
    detect(np.ones((1, 4)), [[1]], [[1, 0.4, 0.1]], 1e-3, [2] * 3, [0, 1, 2], soft=True)
    assert planned == [0, 1, 2]
