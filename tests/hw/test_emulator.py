"""Each fault of the emulator, measured on a tone or an impulse against its definition."""

import numpy as np
import pytest
from scipy.special import j0

from hw import ChannelSettings, Emulator, Impairments, RadioSettings, SettingError

RATE_HZ = 3.84e6
TONE = 0.1 * np.exp(2j * np.pi * np.arange(64) * 5 / 64)[None]


def received(waveform=TONE, count=64_000, snr_db=150, **faults):
    """One user's burst through a unit channel, with the receive gain taken out."""
    channel = ChannelSettings(model="awgn", snr_db=snr_db)
    emulator = Emulator(1, 1, channel=channel, impairments=Impairments(**faults))
    emulator.transmit(waveform)
    (burst,) = emulator.receive(count)
    return burst.samples[0] / burst.full_scale / 10 ** (burst.gain_db / 20)


def frequency_hz(samples):
    phase = np.unwrap(np.angle(samples.astype(complex)))
    return np.polyfit(np.arange(len(phase)), phase, 1)[0] * RATE_HZ / (2 * np.pi)


def test_noise_lies_snr_below_the_reference_power():
    assert np.var(received(0 * TONE, snr_db=17)) == pytest.approx(10**-1.7, rel=0.02)


def test_a_fractional_delay_gives_the_periodic_sinc():
    samples = received(np.eye(1, 63), 63, delay_samples=10.25, adc_backoff_db=25)
    offset = np.arange(63) - 10.25
    np.testing.assert_allclose(abs(samples), abs(np.sinc(offset) / np.sinc(offset / 63)), atol=1e-4)


def test_one_crystal_moves_both_carrier_and_sample_clock():
    expected = (5 / 64 * RATE_HZ - 2.4e9 * 50e-6 + 1000) / (1 + 50e-6)
    assert frequency_hz(received(clock_ppm=50, cfo_hz=1000)) == pytest.approx(expected, abs=0.01)


def test_phase_noise_walks_at_its_linewidth():
    samples = received(phase_noise_hz=200)
    steps = np.angle(samples[64::64] * samples[:-64:64].conj())
    assert np.var(steps) == pytest.approx(2 * np.pi * 200 * 64 / RATE_HZ, rel=0.12)


def test_iq_imbalance_gives_the_textbook_image():
    spectrum = np.abs(np.fft.fft(received(count=64, iq_gain_db=1, iq_phase_deg=5))) ** 2
    gain, skew = 10**0.05, np.cos(np.deg2rad(5))
    image = (1 - 2 * gain * skew + gain**2) / (1 + 2 * gain * skew + gain**2)
    assert spectrum[-5] / spectrum[5] == pytest.approx(image, rel=0.01)


def test_the_converter_quantises_offsets_and_clips():
    faults = Impairments(adc_bits=8, dc_offset=[0.1, 0], adc_backoff_db=[20, 3])
    emulator = Emulator(1, 2, impairments=faults)
    quiet, loud = emulator.receive(200_000)
    assert np.array_equal(quiet.samples, quiet.samples.round())
    assert abs(quiet.samples.mean()) == pytest.approx(12.8, abs=0.1)
    assert quiet.clipped == 0
    assert (loud.samples.real.min(), loud.samples.real.max()) == (-128, 127)
    # Each of I and Q is 6 dB below full scale, so it passes it at two deviations.
    assert loud.clipped == pytest.approx(1 - 0.9545**2, rel=0.07)


def test_stale_bursts_hold_the_previous_waveform():
    channel = ChannelSettings(model="awgn", snr_db=80)
    emulator = Emulator(1, 1, channel=channel, impairments=Impairments(stale_bursts=2))
    emulator.transmit(TONE)
    for _ in range(3):
        emulator.receive(64)
    emulator.transmit(TONE.conj())
    signs = [np.sign(frequency_hz(emulator.receive(640)[0].samples[0])) for _ in range(4)]
    assert signs == [1, 1, -1, -1]


def test_users_on_one_port_receive_the_same_and_loopback_has_no_offset():
    radio = RadioSettings(
        devices={"tx": {"board": "pluto"}, "far": {"board": "pluto"}},
        users=[{"device": "tx"}, {"device": "tx"}, {"device": "far"}],
    )
    channel = ChannelSettings(model="awgn")  # a deep fade would spoil the measured frequency
    emulator = Emulator(1, 3, channel=channel, radio=radio, impairments=Impairments(clock_ppm=10))
    emulator.transmit(TONE)
    first, second, far = (burst.samples[0] for burst in emulator.receive(6400))
    assert np.array_equal(first, second)
    assert frequency_hz(first) == pytest.approx(300e3, abs=10)
    assert frequency_hz(far) == pytest.approx(276e3, abs=10)


def test_samples_follow_the_true_channel_with_its_port_errors():
    faults = Impairments(tx_gain_error_db=2, tx_phase_error_deg=90, tx_delay_error_samples=0.5)
    channel = ChannelSettings(model="multipath", delay_spread_s=5e-7, snr_db=150)
    emulator = Emulator(3, 1, 4, channel=channel, impairments=faults)
    ports = np.array([1, 0.5j, -0.7])
    emulator.transmit(ports[:, None] * TONE)
    (burst,) = emulator.receive(64)
    ratio = (burst.samples @ TONE[0].conj()) / (emulator.true_channel([300e3])[0, 0] @ ports)
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-3)


def test_port_errors_have_the_stated_spread():
    faults = Impairments(tx_gain_error_db=1, tx_phase_error_deg=10, tx_delay_error_samples=0.2)
    emulator = Emulator(256, 1, channel=ChannelSettings(model="awgn"), impairments=faults)
    centre, edge = emulator.true_channel([0, RATE_HZ / 8])[:, 0, 0]
    assert np.std(20 * np.log10(abs(centre))) == pytest.approx(1, rel=0.15)
    assert np.std(np.angle(centre, deg=True)) == pytest.approx(10, rel=0.15)
    assert np.std(np.angle(edge / centre)) * 8 / (2 * np.pi) == pytest.approx(0.2, rel=0.15)


def test_doppler_has_the_autocorrelation_of_jakes():
    channel = ChannelSettings(model="multipath", delay_spread_s=0, doppler_hz=1000, snr_db=150)
    emulator = Emulator(1, 8, 64, channel=channel)
    emulator.transmit(np.full((1, 16), 0.1))
    samples = np.concatenate([burst.samples for burst in emulator.receive(3000)])
    lags = np.arange(0, 3000, 500)
    correlation = samples[:, 0].conj() @ samples[:, lags] / np.vdot(samples[:, 0], samples[:, 0])
    np.testing.assert_allclose(correlation, j0(2 * np.pi * 1000 * lags / RATE_HZ), atol=0.12)


def moving(model="multipath", **faults):
    channel = ChannelSettings(model=model, delay_spread_s=4e-7, doppler_hz=900, snr_db=150)
    emulator = Emulator(3, 2, 2, channel=channel, impairments=Impairments(**faults))
    emulator.next_block()
    return emulator


def mismatch(found, expected):
    """The relative error that is left after the best common gain and phase."""
    gain = np.vdot(expected, found) / np.vdot(expected, expected)
    return np.linalg.norm(found - gain * expected) / np.linalg.norm(found)


@pytest.mark.parametrize("model", ["rician", "multipath", "tdl-d", "cdl-c"])
@pytest.mark.parametrize("start_s", [None, 0.0, 0.3])
def test_samples_follow_the_true_channel_at_their_times(model, start_s):
    emulator = moving(model, tx_delay_error_samples=0.5, tx_phase_error_deg=90, delay_samples=700)
    ports, chosen = np.array([1, 0.5j, -0.7]), np.arange(0, 6000, 250)
    emulator.receive(5000)
    # Copies have 2560 samples. A burst starts 700 before one: here the first after sample 5000.
    times_s = (3 * 2560 - 700 + chosen) / RATE_HZ
    if start_s is not None:
        emulator.start_at(start_s)
        times_s = start_s + (chosen - 700) % 2560 / RATE_HZ
    emulator.transmit(ports[:, None] * np.tile(TONE, 40))
    burst, true = emulator.receive(6000)[1], []
    for time_s in times_s:
        emulator.start_at(time_s)
        true.append(emulator.true_channel([300e3])[0, 1] @ ports)
    assert mismatch(burst.samples[:, chosen], np.transpose(true) * TONE[0, chosen % 64]) < 1e-3


def test_after_start_at_the_bursts_that_are_taken_have_no_effect_on_the_channel():
    waveform = np.random.default_rng(1).normal(size=(3, 1000, 2)) @ [0.1, 0.1j]

    def copy_in_burst(earlier_bursts, **faults):
        emulator = moving(**faults)
        emulator.start_at(0)
        emulator.transmit(waveform[:, :500])
        for _ in range(earlier_bursts):
            emulator.receive(777)
        emulator.start_at(0.15)
        at_start = emulator.true_channel([0])
        emulator.transmit(waveform)
        burst = [emulator.receive(2000) for _ in range(1 + earlier_bursts)][-1][0]
        assert np.array_equal(emulator.true_channel([0]), at_start)
        return burst.samples[:, faults["delay_samples"] :][:, :1000]

    plain = copy_in_burst(0, delay_samples=0)
    assert mismatch(copy_in_burst(3, delay_samples=613, stale_bursts=2), plain) < 1e-3


@pytest.mark.parametrize("time_s", [-1, np.nan, np.inf])
def test_start_at_needs_a_time_within_the_drop(time_s):
    with pytest.raises(SettingError, match="at least 0"):
        moving().start_at(time_s)


def test_wiring_must_fit_the_array():
    radio = RadioSettings(devices={"tx": {"board": "pluto"}}, users=[{"device": "tx"}])
    with pytest.raises(SettingError, match=r"radio\.users"):
        Emulator(1, 2, radio=radio)
