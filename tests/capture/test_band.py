import numpy as np

from baseband.acquisition.tuning import PASSBAND, STOPBAND
from baseband.capture.band import LowPassed, MixedDown
from baseband.capture.opening import open_recording


def test_tones_are_moved_and_then_kept_or_stopped(tmp_path):
    kept, stopped = [-0.41, 0.1, 0.41], [-0.4343, 0.436, 0.44, 0.5]
    tones = np.exp(2j * np.pi * np.outer(kept + stopped, np.arange(20_000)))
    np.save(tmp_path / "a.npy", 3 + tones * np.exp(2j * np.pi * 0.3 * np.arange(20_000)))
    with open_recording(tmp_path / "a.npy") as recording:
        view = LowPassed(MixedDown(recording.samples, 0.3), PASSBAND, STOPBAND)
        pieces = np.hstack([view.read(start, 1234) for start in range(0, view.count, 1234)])
    np.testing.assert_allclose(pieces[:3, 100:-100], tones[:3, 100:-100], atol=1e-3)
    assert np.abs(pieces[3:, 100:-100]).max() < 10 ** (-65 / 20)
