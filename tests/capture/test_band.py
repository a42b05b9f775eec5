import numpy as np
import pytest

from baseband.acquisition.tuning import ANTI_ALIAS, BAND_ONLY
from baseband.capture.band import MixedDown, Resampled
from tests.capture.reading import opened


def test_tones_are_moved_and_then_kept_or_stopped(tmp_path):
    kept, stopped = [-0.41, 0.1, 0.41], [-0.4343, 0.436, 0.44, 0.5]
    tones = np.exp(2j * np.pi * np.outer(kept + stopped, np.arange(20_000)))
    np.save(tmp_path / "a.npy", 3 + tones * np.exp(2j * np.pi * 0.3 * np.arange(20_000)))
    with opened(tmp_path / "a.npy") as recording:
        view = Resampled(MixedDown(recording.samples, 0.3), 1.0, BAND_ONLY)
        pieces = np.hstack([view.read(start, 1234) for start in range(0, view.count, 1234)])
    np.testing.assert_allclose(pieces[:3, 100:-100], tones[:3, 100:-100], atol=1e-3)
    assert np.abs(pieces[3:, 100:-100]).max() < 10 ** (-65 / 20)


@pytest.mark.parametrize("oversampling", [2, 20 / 3.84, 4 / 3.84, 1.0002, 0.9375])
def test_tones_land_where_theory_puts_them(tmp_path, oversampling):
    def tones(times):
        return np.exp(2j * np.pi * np.outer([0.39, -0.2], times))

    np.save(tmp_path / "a.npy", tones(np.arange(20_000) / oversampling))
    with opened(tmp_path / "a.npy") as recording:
        view = Resampled(recording.samples, oversampling, ANTI_ALIAS)
        whole = view.read(0, 10**9)
        pieces = np.hstack([view.read(start, 1234) for start in range(0, view.count, 1234)])
    assert whole.shape[1] == pytest.approx(20_000 / oversampling, abs=1)
    np.testing.assert_allclose(pieces, whole, atol=1e-5)
    np.testing.assert_allclose(whole[:, 30:-30], tones(np.arange(view.count))[:, 30:-30], atol=1e-3)


def test_a_neighbour_outside_the_band_does_not_alias(tmp_path):
    np.save(tmp_path / "a.npy", np.exp(2j * np.pi * 0.61 / 4 * np.arange(4000)))
    with opened(tmp_path / "a.npy") as recording:
        assert np.abs(Resampled(recording.samples, 4.0, ANTI_ALIAS).read(50, 900)).max() < 1e-3


def test_the_sharp_filter_also_resamples(tmp_path):
    frequencies = np.array([[0.41], [-0.4343], [0.9]])
    np.save(tmp_path / "a.npy", np.exp(2j * np.pi * frequencies * np.arange(5000) / 2.6))
    with opened(tmp_path / "a.npy") as recording:
        kept, *stopped = Resampled(recording.samples, 2.6, BAND_ONLY).read(100, 1500)
    np.testing.assert_allclose(kept, np.exp(2j * np.pi * 0.41 * np.arange(100, 1600)), atol=1e-3)
    assert np.abs(stopped).max() < 10 ** (-65 / 20)
