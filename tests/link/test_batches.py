"""A frame gives the same result in any batch, whatever has befallen the frames beside it."""

import numpy as np
import pytest

from baseband import decode_capture, load_scenario, run_link
from baseband.detection.detect import DETECTORS
from baseband.experiments.decode import groups
from baseband.link.payload import known_payload
from baseband.link.scoring import Scorer, frame_result
from baseband.link.transmit import transmit
from baseband.waveform.demodulator import FoundFrame
from baseband.waveform.estimation import ESTIMATORS
from baseband.waveform.header import FrameHeader
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import find_frames
from baseband.waveform.training import training_of
from tests.helpers import description_for
from tests.reference import gaussian
from tests.waveform.test_motion import faded

LAYOUT = FrameLayout(symbols=32)
CASES = ("still", "burst", "tone", "fade", "drop", "nan", "swapped", "still")


def found_frame(number, case):
    """Two users share a beam, with other shares of the power in each frame."""
    rng, weak = np.random.default_rng(number), 0.1 + number / 100
    owners = (1, 0) if case == "swapped" else (0, 1)
    weights = np.sqrt([[[1 - weak, weak]]])
    description = description_for(LAYOUT, weights, np.ones(96), owners, (2, 2), (1.0, 1.0))
    data, header = known_payload(1, description, number), FrameHeader(False, number, 1)
    frame = transmit(data, np.ones((96, 1, 1)), description, header)
    samples = np.pad(frame, ((0, 0), (100, 100)))
    samples = samples + gaussian(rng, *samples.shape) / 50
    if case == "burst":
        samples[:, 3000:3600] += gaussian(rng, 600)
    if case == "tone":
        samples += 0.2 * np.exp(0.7j * np.arange(samples.shape[1]))
    if case == "fade":
        samples = faded(frame, rng, 200, 34)
    if case == "drop":
        samples = np.delete(samples, slice(4000, 4050), axis=1)
    sync = find_frames(samples, LAYOUT)[0]
    if case == "nan":
        samples[:, 4060] = np.nan
    return FoundFrame(samples.astype(np.complex64), sync, description)


@pytest.mark.parametrize("detector", DETECTORS)
@np.errstate(invalid="ignore")
def test_rare_frames_leave_the_others_in_their_batch_as_they_are_alone(detector):
    scorer = Scorer(load_scenario("pluto-1x2", {"link.detector": detector, "seed": 1}))
    frames = [found_frame(number, case) for number, case in enumerate(CASES)]
    together = scorer.score_frames(frames, [[0, 1]] * len(frames))
    for case, frame, scores in zip(CASES, frames, together, strict=True):
        for user, score in enumerate(scores):
            ((alone,),) = scorer.score_frames([frame], [[user]])
            assert frame_result(score) == frame_result(alone)
            assert score.status == ("broken" if case in ("drop", "nan") else "found")
            assert (score.interference_time > 0) == (case == "burst")
            assert (score.interference_band > 0) == (case == "tone")
            assert (score.motion_share > 0) == (case == "fade")
            if score.detail:
                np.testing.assert_array_equal(score.detail.symbols, alone.detail.symbols)
            if case in ("still", "swapped"):
                assert score.errors == 0


@pytest.mark.parametrize("estimator", ESTIMATORS.values())
def test_the_estimates_of_a_batch_are_those_of_the_general_steps(estimator):
    layout, rng = FrameLayout(symbols=4, tx_ports=3, beams=3), np.random.default_rng(0)
    training, symbols = training_of(layout, sounding=False), layout.ofdm_symbols(sounding=False)
    reference = layout.reference(symbols)[:, layout.data].T[:, None]
    frames = []
    for delay in (0, 2, 0, 20):  # They need one term, a few more, and many.
        channel = 30 * np.exp(2j * np.pi * delay * layout.carriers / layout.fft_size)
        noise = gaussian(rng, len(channel), 2, symbols)
        frames.append((channel[:, None, None] * reference + noise).astype(np.complex64))
    channels, errors = training.of_batch(frames, estimator)
    for values, channel, error in zip(frames, channels, errors, strict=True):
        alone = training.smoothed(training.least_squares(values, np.ones(symbols)), estimator)
        np.testing.assert_allclose(channel, alone.by_carrier[0], atol=1e-3)
        np.testing.assert_allclose(error, alone.variance[0], rtol=1e-3)


def test_a_recording_gives_the_live_counts_with_any_size_of_batch(tmp_path, monkeypatch):
    keys = {"pattern.power": "fixed-ratio", "channel.snr_db": 12, "waveform.symbols": 8}
    live = run_link(load_scenario("pluto-2x3", keys), frames=7, record=tmp_path)
    assert all(user.errors for user in live.users)
    for values in (1, 8000, 1 << 20):
        monkeypatch.setattr(groups, "_BATCH_VALUES", values)
        decoded = decode_capture(tmp_path, workers=1)
        assert (decoded.frames, decoded.diagnostics) == (live.frames, live.diagnostics)
