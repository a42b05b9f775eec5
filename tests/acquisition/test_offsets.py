"""A signal decodes alike wherever it lies in a wide recording."""

import numpy as np
import pytest
import scipy.signal

from baseband import decode_capture, export_waveform, load_scenario

SCENARIO = load_scenario("pluto-1x2", {"waveform.symbols": 16, "pattern.power": "fixed-ratio"})
RATE_HZ = SCENARIO.radio.sample_rate_hz
FRAME = 320 + 320 + 24 * 160
# To the outer edge of the outermost subcarrier.
HALF_BAND_HZ = 52.5 / 128 * RATE_HZ


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    export_waveform(SCENARIO, folder, frames=4)
    return folder


def noise(count, deviation, seed):
    return np.random.default_rng(seed).normal(0, deviation / 2**0.5, (count, 2)) @ [1, 1j]


def on_air(export, rate_hz, offset_hz):
    """Three frames of unit power."""
    sent = np.fromfile(export / "tx.port1.cf32", np.complex64)[: 3 * FRAME + 384]
    wide = scipy.signal.resample(sent / sent.std(), round(len(sent) * rate_hz / RATE_HZ))
    return wide * np.exp(2j * np.pi * offset_hz / rate_hz * np.arange(len(wide)))


def assert_decodes(samples, rate_hz, offset_hz, export, tmp_path):
    """With a DC spike, and noise that gives 30.5 dB at the frames' own rate."""
    np.save(tmp_path / "rx.npy", samples + 0.5 + noise(len(samples), 0.03, seed=1))
    result = decode_capture(
        tmp_path / "rx.npy", description=export, sample_rate_hz=rate_hz, users=[2]
    )
    (user,) = result.users
    assert (user.frames_found, user.frames_lost, user.errors) == (3, 0, 0)
    assert user.cfo_hz == pytest.approx(offset_hz, abs=50)
    return user


@pytest.mark.parametrize(
    ("rate_hz", "offset_hz"),
    [
        (7.68e6, HALF_BAND_HZ - 3.84e6),  # at the edges
        (20e6, 10e6 - HALF_BAND_HZ),
        (10e6, 1.753e6),
        # From 0.75 of the frames' rate, the signal's edge aliases to an offset that is searched.
        (10e6, 2.9e6),
        (20e6, -3.1e6),
    ],
)
def test_offsets_up_to_the_edge(export, tmp_path, rate_hz, offset_hz):
    samples = on_air(export, rate_hz, offset_hz)
    assert assert_decodes(samples, rate_hz, offset_hz, export, tmp_path).snr_db > 29


def test_an_offset_that_aliases_with_a_neighbour_beyond_it(export, tmp_path):
    samples = on_air(export, 20e6, 2.95e6)
    beyond = np.abs(np.fft.fftfreq(len(samples), 1 / 20e6) - 5.7e6) < 1e6
    neighbour = np.fft.ifft(noise(len(samples), 1, seed=2) * beyond)
    assert_decodes(samples + 3 * neighbour / neighbour.std(), 20e6, 2.95e6, export, tmp_path)


def test_a_dac_image_at_the_centre_is_not_taken_for_the_signal(export, tmp_path):
    samples = on_air(export, 20e6, RATE_HZ) + 0.05 * on_air(export, 20e6, 0)
    assert assert_decodes(samples, 20e6, RATE_HZ, export, tmp_path).snr_db > 29


def test_faint_frames_are_found_far_from_the_centre(export, tmp_path):
    samples = on_air(export, 10e6, 2.9e6)
    deviation = (10e6 / RATE_HZ / 10 ** (-5 / 10)) ** 0.5  # an SNR of -5 dB
    np.save(tmp_path / "rx.npy", samples + noise(len(samples), deviation, seed=1))
    result = decode_capture(tmp_path / "rx.npy", description=export, sample_rate_hz=10e6)
    user = result.users[0]
    assert user.frames_found >= 2
    assert user.cfo_hz == pytest.approx(2.9e6, abs=RATE_HZ / 128 / 2)  # half a subcarrier
