"""The receiver on channels that move, which are built here from Jakes's sum of tones."""

import numpy as np
import pytest
from scipy.special import j0

import baseband as bb
from baseband.link.observation import in_blocks, in_sent_order
from baseband.link.transmit import transmit
from baseband.modulation.qam import modulate
from baseband.report.findings import finding
from baseband.waveform.demodulator import demodulate_sounding
from baseband.waveform.estimation import least_squares_estimate, polynomial_estimate
from baseband.waveform.header import FrameHeader
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import sounding_frame
from baseband.waveform.sync import find_frames
from baseband.waveform.tracking import BrokenFrame
from tests.helpers import description_for
from tests.reference import gaussian
from tests.waveform.test_frame import HEADER, demodulate_data, one_user_frame

ONCE = FrameLayout()
REPEATED = FrameLayout(pilot_interval=8, pilot_symbols=1)
SYMBOL_RATE_HZ = 24e3
ONE_USER = {
    "array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1},
    "channel": {"model": "tdl-c", "delay_spread_s": 200e-9, "snr_db": 22, "speed_kmh": 30},
}


def faded(frame, rng, doppler_hz, snr_db, taps=4):
    """Each port's frame through equal taps that fade independently, to one antenna with noise."""
    sent = np.pad(frame, ((0, 0), (100, 100)))
    samples, coarse = np.arange(sent.shape[1]), np.arange(0, sent.shape[1] + 40, 40)
    received = gaussian(rng, len(samples)) * 10 ** (-snr_db / 20)
    for port in sent:
        for delay in range(taps):
            shifts = doppler_hz / 3.84e6 * np.cos(rng.uniform(0, np.pi, 16))
            gain = gaussian(rng, 16) @ np.exp(2j * np.pi * np.outer(shifts, coarse))
            received += np.roll(port, delay) * np.interp(samples, coarse, gain) / (16 * taps) ** 0.5
    return received[None].astype(np.complex64)


def demodulated(samples, description, estimator=polynomial_estimate):
    sync = find_frames(samples, description.layout)[0]
    return demodulate_data(samples, sync, description, estimator)


def misfits(frame, description, symbols):
    """``[payload symbols]``, the power of ``y − G F M s`` over what the decoder is told."""
    seen = in_blocks(frame, description)
    sent = symbols.reshape(-1, 1, 96).T
    if frame.symbol_channels is None:
        misfit = abs(seen.received - seen.responses @ sent) ** 2 / seen.symbol_noise
        return misfit.mean(axis=(0, 1)) / seen.noise_variance
    misfit = abs(seen.received - seen.responses @ in_sent_order(sent)) ** 2
    return misfit.reshape(-1, 96).mean(axis=1) / seen.noise_variance


@pytest.mark.parametrize("doppler_hz", [0, 67, 400])
def test_the_estimate_is_near_the_wiener_bound_and_states_its_error(doppler_hz):
    rng, radians = np.random.default_rng(1), 2 * np.pi * doppler_hz / SYMBOL_RATE_HZ
    frame, description, symbols = one_user_frame(REPEATED, rng)
    pilots, payload = 5 + 9 * np.arange(9), [each for each in range(6, 77) if each % 9 != 5]
    among = j0(radians * np.subtract.outer(pilots, pilots)) + np.eye(9) / 100
    across = j0(radians * np.subtract.outer(pilots, payload))
    bound = 100 * np.mean(1 - (across * np.linalg.solve(among, across)).sum(axis=0))
    stated, ratios = [], []
    for _ in range(8):
        found = demodulated(faded(frame, rng, doppler_hz, 20), description, least_squares_estimate)
        assert found.symbol_noise.max() == found.carrier_noise.max() == 1
        stated.append(found.noise_variance)
        ratios.append(misfits(found, description, symbols).mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)
    assert np.mean(np.multiply(ratios, stated)) == pytest.approx(1 + bound, rel=0.12)


def test_a_held_estimate_ages_as_the_decoder_is_told_and_fading_is_not_noise():
    rng = np.random.default_rng(2)
    frame, description, symbols = one_user_frame(ONCE, rng)
    ratios, snrs = [], []
    for _ in range(12):
        samples = faded(frame, rng, 67, 30, taps=8)
        found = demodulated(samples, description)
        ratios.append(misfits(found, description, symbols).reshape(4, -1).mean(axis=1))
        at_pilots = samples[0, 100 + ONCE.first_symbol + 5 * 160 :][:320]
        snrs.append(found.snr / (1000 * np.mean(abs(at_pilots) ** 2) * 128 / 104))
        assert found.motion_noise[-1] > 30 * found.motion_noise[0]
    assert np.abs(10 * np.log10(np.mean(ratios, axis=0))).max() < 1.5
    assert np.mean(snrs) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(("doppler_hz", "taps", "snr_db"), [(300, 1, 40), (300, 6, 5)])
def test_a_fade_is_neither_a_broken_frame_nor_interference(doppler_hz, taps, snr_db):
    rng = np.random.default_rng(3)
    frame, description, _ = one_user_frame(ONCE, rng)
    for _ in range(12):
        found = demodulated(faded(frame, rng, doppler_hz, snr_db, taps), description)
        assert found.symbol_noise.max() == found.carrier_noise.max() == 1


# Ten samples rotate all tracking pilots nearly alike. After 330, the last symbol lies in a gap.
@pytest.mark.parametrize("dropped", [1, 10, 160, 330, 1000])
def test_dropped_samples_are_told_from_a_fade(dropped):
    rng = np.random.default_rng(dropped)
    frame, description, _ = one_user_frame(REPEATED, rng)
    for doppler_hz, where in ((67, 2500), (300, 7000), (300, 12_000)):
        samples = faded(np.hstack([frame, frame[:, :1100]]), rng, doppler_hz, 20)
        with pytest.raises(BrokenFrame):
            demodulated(np.delete(samples, np.s_[where : where + dropped], axis=1), description)


def test_a_burst_on_a_block_of_pilots_spoils_only_its_own_symbols():
    rng = np.random.default_rng(4)
    frame, description, symbols = one_user_frame(REPEATED, rng)
    samples = faded(frame, rng, 150, 25)
    start = 100 + REPEATED.first_symbol + 30 * 160
    samples[0, start : start + 5 * 160] += 2 * gaussian(rng, 5 * 160)
    found = demodulated(samples, description)
    assert np.flatnonzero(found.symbol_noise > 1).tolist() == [30, 31, 32, 33, 34]
    assert found.noise_variance < 1.3 and misfits(found, description, symbols).max() < 2


def test_phase_noise_is_not_taken_for_a_fast_fade():
    rng = np.random.default_rng(5)
    frame, description, symbols = one_user_frame(REPEATED, rng)
    for _ in range(3):
        samples = faded(frame, rng, 67, 25)
        # A linewidth of 20 Hz. Left to the interpolation, it would triple the noise.
        walk = np.cumsum(rng.normal(size=samples.shape[1])) * (2 * np.pi * 20 / 3.84e6) ** 0.5
        found = demodulated(samples * np.exp(1j * walk).astype(np.complex64), description)
        assert misfits(found, description, symbols).mean() * found.noise_variance < 1.6


def test_a_closing_block_holds_the_phase_of_a_payload_with_array_gain():
    """The tracking pilots have 10 dB, and the payload 28. Alone, they would double its noise."""
    rng, layout = np.random.default_rng(6), FrameLayout(pilot_symbols=1, pilot_blocks=2)
    description = description_for(layout, np.ones((1, 1, 1)), np.ones(96), (0,))
    bits = rng.integers(2, size=(1, 2 * layout.vectors))
    sent = np.pad(transmit(list(bits), np.full((96, 1, 1), 8), description, HEADER)[0], 100)
    ratios = []
    for _ in range(20):
        samples = (sent + gaussian(rng, len(sent)) * 0.1**0.5)[None].astype(np.complex64)
        found = demodulated(samples, description)
        ratios.append(misfits(found, description, modulate(bits[0])).mean())
    assert np.mean(ratios) < 1.15


def test_a_sounding_counts_its_own_change_as_error_and_not_as_noise():
    rng, layout = np.random.default_rng(7), FrameLayout(tx_ports=16)
    frame = sounding_frame(layout, FrameHeader(sounding=True, number=0, tag=1))
    lags = np.subtract.outer(np.arange(16), np.arange(16))
    change = 1 - j0(2 * np.pi * 200 / SYMBOL_RATE_HZ * lags).mean()
    soundings = []
    for _ in range(6):
        samples = faded(frame, rng, 200, 35, taps=1)
        (sync,) = find_frames(samples, layout)
        soundings.append(demodulate_sounding(samples, sync, layout, polynomial_estimate))
    power = np.mean([abs(each.channel) ** 2 for each in soundings])
    assert 10 * np.log10(power) == pytest.approx(35, abs=2)
    assert 0.5 < np.mean([each.error for each in soundings]) / power / change < 2


def test_errors_are_blamed_on_motion_until_the_pilots_repeat():
    keys = {"link.modulation": "16qam"}
    once = bb.run_link(bb.load_scenario(ONE_USER, keys), frames=4)
    assert once.users[0].frames_lost == 0 and once.diagnostics[0].error_shares.motion > 0.8
    assert "waveform.pilot_interval" in finding(once.users[0], once.frames, once.diagnostics[0])
    assert any("set waveform.pilot_interval" in each for each in once.warnings)
    repeated = bb.run_link(
        bb.load_scenario(ONE_USER, keys | {"waveform.pilot_interval": 8}), frames=4
    )
    assert repeated.users[0].ber < once.users[0].ber / 5
    assert repeated.diagnostics[0].error_shares.noise > 0.7 and not repeated.warnings


def nearest_qpsk(received, channel, weights, noise_variance, widths, wanted, soft=False):
    gain = channel @ weights
    symbols = received / gain
    parts = np.stack([symbols.real, symbols.imag], axis=-1)
    variance = noise_variance / abs(gain[..., 0]) ** 2
    llrs = parts * 8**0.5 / variance[..., None, None]
    return bb.Detection((parts < 0) @ [2, 1], symbols, variance, llrs if soft else None)


@pytest.mark.parametrize("detector", ["sic", nearest_qpsk], ids=["built-in", "plug-in"])
def test_a_recording_and_its_arrays_give_the_errors_of_the_live_run(detector, tmp_path):
    keys = {"waveform.pilot_interval": 8, "channel.snr_db": 12, "channel.speed_kmh": 120}
    keys |= {"link.code": "ldpc", "link.detector": detector, "waveform.symbols": 24}
    frames = []
    live = bb.run_link(
        bb.load_scenario(ONE_USER, keys), frames=2, record=tmp_path, on_frame=frames.append
    )
    if detector == "sic":
        assert bb.decode_capture(tmp_path).users == live.users
        frames = list(bb.read_frames(tmp_path))
    errors = 0
    for f in frames:
        found = bb.detect(f.received, f.channel, f.weights, f.noise_variance, f.widths, f.wanted)
        errors += np.bitwise_count(found.labels ^ f.labels[:, f.wanted]).sum()
        assert f.subcarriers.tolist() == ONCE.carriers.tolist() * 24
    assert errors / (2 * 2 * 96 * 24) == pytest.approx(live.users[0].raw_ber)
    assert errors > 50 and live.users[0].codeword_errors == 0


def test_an_adaptive_user_at_30_kmh_keeps_its_bler_and_45_percent_of_its_goodput():
    keys = {"adaptive.scheme": "tdma", "link.code": "ldpc", "waveform.pilot_interval": 8}
    moving, still = (
        bb.run_link(bb.load_scenario(ONE_USER, keys | {"channel.speed_kmh": kmh}), frames=frames)
        for kmh, frames in ((30, 20), (0, 10))
    )
    settled = moving.frames[8:]
    failed = sum(frame.codeword_errors for frame in settled)
    assert failed < 2 * 0.05 * sum(frame.codewords for frame in settled)
    assert moving.users[0].goodput_bps > 0.45 * still.users[0].goodput_bps
