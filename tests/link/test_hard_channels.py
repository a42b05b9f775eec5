"""The receiver with interference, weak signals, long multipath and beams that fail."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample
from scipy.stats import norm

import baseband as bb
import hw
from baseband.link.port import look_for
from baseband.report.findings import finding
from baseband.waveform.header import FrameHeader, correct_header, header_chips
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import dac_scale, sounding_frame
from tests.waveform.test_frame import HEADER, one_user_frame

ONE = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
FIXED = {"pattern.power": "fixed-ratio", "pattern.order": "listed"}
LAYOUT = FrameLayout()
FIRST_SYMBOL = LAYOUT.first_symbol


def white(rng, count, power=1.0):
    return rng.normal(size=(count, 2)) @ [1, 1j] * (power / 2) ** 0.5


class Wire(hw.Backend):
    """A wire with noise. ``spoil`` gets each data frame's samples, at unit power a subcarrier."""

    name, tx_ports, rx_antennas, sample_rate_hz = "wire", 1, 1, 3.84e6

    def __init__(self, snr_db, spoil, users=1):
        self.users, self.spoil, self.noise = users, spoil, 10 ** (-snr_db / 10)
        self.rng = np.random.default_rng(1)

    def transmit(self, samples):
        self.frame = samples[0] / dac_scale(LAYOUT, 12)

    def receive(self, count):
        return [
            hw.Burst(self.received(count)[None].astype(np.complex64)) for _ in range(self.users)
        ]

    def received(self, count):
        samples = np.pad(self.frame, (0, count - len(self.frame)))
        samples = samples + white(self.rng, count, self.noise)
        samples = self.spoil(samples, self.rng) if len(self.frame) == LAYOUT.length() else samples
        return 0.01 * np.roll(samples, 300) * np.exp(2j * np.pi * 0.013 * np.arange(count))

    def stop(self):
        pass

    def describe(self):
        return {"name": self.name, "emulated": True}


def burst(first, symbols, sir_db):
    def spoil(samples, rng):
        start, count = FIRST_SYMBOL + first * 160, symbols * 160
        samples[start : start + count] += white(rng, count, 10 ** (-sir_db / 10))
        return samples

    return spoil


def run(snr_db, spoil, frames=6, **keys):
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    return bb.run_link(bb.load_scenario(ONE, keys), frames=frames, backend=Wire(snr_db, spoil))


@pytest.mark.parametrize(
    ("first", "symbols", "sir_db"),
    [(20, 12, 3), (40, 1, -15), (40, 1, 12), (60, 12, -5), (10, 45, -15), (10, 45, 12)],
)
def test_a_frame_that_a_burst_hits_is_scored(first, symbols, sir_db):
    result = run(25, burst(first, symbols, sir_db))
    (user,) = result.users
    hit = min(symbols, 71 - first) / 64
    expected = hit * norm.sf((10 ** (-sir_db / 10) + 10**-2.5) ** -0.5)
    assert user.frames_found == 6
    assert user.ber == pytest.approx(expected, rel=0.2, abs=2e-4)
    assert user.interference_time == pytest.approx(symbols / 72, abs=0.01)
    assert user.snr_db == pytest.approx(25, abs=0.7)
    assert "had interference in bursts" in result.warnings[-1]


@pytest.mark.parametrize(("first", "symbols"), [(-4, 2), (0, 1), (5, 1), (4, 1)])
def test_a_burst_on_the_gap_the_header_or_a_pilot_costs_the_payload_nothing(first, symbols):
    (user,) = run(25, burst(first, symbols, -10), link__modulation="16qam").users
    assert (user.frames_found, user.errors) == (6, 0)
    assert user.evm_db < -23.5


@pytest.mark.parametrize("sir_db", [-20, -5])
def test_the_decoder_discounts_what_was_hit(sir_db):
    """Each codeword loses 2 or 3 of its 11 symbols, and rate 1/2 can spare 5."""

    def spoil(samples, rng):
        for first in range(9, 70, 11):
            burst(first, 3, sir_db)(samples, rng)
        return samples

    (user,) = run(15, spoil, link__code="ldpc").users
    assert user.raw_ber > 0.05 and (user.codewords, user.codeword_errors) == (36, 0)


@pytest.mark.parametrize("subcarrier", [20, -11.3, 30.5])
def test_a_tone_costs_only_its_neighbourhood(subcarrier):
    def tone(samples, _):
        return samples + 2 * np.exp(2j * np.pi * subcarrier / 128 * np.arange(len(samples)))

    result = run(20, tone, link__code="ldpc")
    (user,) = result.users
    assert (user.frames_found, user.codeword_errors) == (6, 0)
    assert "of its subcarriers" in result.warnings[-1]


def test_a_neighbour_outside_the_band_does_not_blind_the_search():
    def neighbour(samples, rng):
        beside = abs(np.fft.fftfreq(len(samples)) - 0.47) < 0.025
        return samples + np.fft.ifft(np.fft.fft(white(rng, len(samples), 10 / 0.05)) * beside)

    (user,) = run(20, neighbour, link__code="ldpc").users
    assert (user.frames_found, user.codeword_errors) == (6, 0)


@pytest.mark.parametrize(
    ("dropped", "symbol"), [(1, 8), (1, 69), (7, 40), (160, 8), (160, 69), (1000, 40), (4096, 69)]
)
@pytest.mark.parametrize("with_burst", [False, True])
def test_dropped_samples_are_still_told_from_a_burst(dropped, symbol, with_burst):
    def drop(samples, rng):
        samples[LAYOUT.length() :] = white(rng, len(samples) - LAYOUT.length())
        samples = burst(20, 8 * with_burst, -5)(samples, rng)
        at = FIRST_SYMBOL + symbol * 160 + 70
        return np.pad(np.delete(samples, slice(at, at + dropped)), (0, dropped))

    assert [frame.status for frame in run(20, drop, frames=2).frames] == ["broken"] * 2


@pytest.mark.parametrize(
    ("preset", "snr_db"),
    [
        ("pluto-2x3", 15),
        ("pluto-2x3", 60),
        ("adrv9009-2x3", 60),
        ("paper-3x5", 15),
        ("paper-two-clusters", 60),
    ],
)
def test_a_radios_own_faults_are_neither_interference_nor_a_leak(preset, snr_db):
    keys = FIXED | {"channel.snr_db": snr_db, "channel.model": "multipath"}
    keys["waveform.symbols"] = 24
    result = bb.run_link(bb.load_scenario(preset, keys), frames=1)
    assert not any("interference" in each or "leakage" in each for each in result.warnings)


def weak_bursts(frame, snr_db, count):
    rng = np.random.default_rng(2)
    for _ in range(count):
        delay = rng.integers(200, 600)
        samples = np.pad(frame[0], (delay, 800 - delay))
        samples = samples * np.exp(2j * np.pi * rng.uniform(-0.2, 0.2) * np.arange(len(samples)))
        samples += white(rng, len(samples), 10 ** (-snr_db / 10))
        yield hw.Burst(samples[None].astype(np.complex64))


def test_99_frames_in_100_are_found_at_minus_3_db():
    layout = FrameLayout(symbols=1)
    frame = one_user_frame(layout, np.random.default_rng(1))[0]
    statuses = [look_for(HEADER, each, layout).status for each in weak_bursts(frame, -3, 200)]
    assert statuses.count("found") >= 198


@pytest.mark.parametrize("snr_db", [-3, -30])
@pytest.mark.parametrize("change", [{"number": 4}, {"tag": 1235}, {"sounding": False}])
def test_no_other_frame_and_no_noise_passes_for_the_expected_one(change, snr_db):
    layout, sent = FrameLayout(symbols=1), FrameHeader(sounding=True, number=5, tag=1234)
    bursts = weak_bursts(sounding_frame(layout, sent), snr_db, 20)
    statuses = {look_for(replace(sent, **change), each, layout).status for each in bursts}
    assert "found" not in statuses and ("stale" in statuses) == (snr_db == -3)


def test_the_header_is_corrected_in_its_doubtful_bits():
    llrs = 8.0 * header_chips(HEADER, 56)
    llrs[[3, 30, 41, 55]] *= -0.1
    assert correct_header(llrs) == HEADER


def test_a_weak_recording_decodes_as_the_live_run_and_by_search(tmp_path):
    keys = {"channel.model": "awgn", "channel.snr_db": -3, "waveform.symbols": 4}
    live = bb.run_link(bb.load_scenario(ONE, keys), frames=20, record=tmp_path / "run")
    assert bb.decode_capture(tmp_path / "run").users == live.users
    (tmp_path / "run/run.sigmf-data").rename(tmp_path / "raw.ci16")
    (user,) = bb.decode_capture(tmp_path / "raw.ci16", description=tmp_path / "run").users
    assert user.frames_found >= 19
    assert 0 < 10 * np.log10(0.5 / norm.isf(user.ber) ** 2) < 1.7  # the loss in dB, in short frames


@pytest.mark.parametrize("gains", [(1, 0.2), (1, 0.6j), (0.4, -1)])
def test_a_path_anywhere_in_the_prefix_costs_little(gains, tmp_path):
    taps = np.zeros(28, complex)
    taps[[0, 27]] = gains / np.linalg.norm(gains)
    np.save(tmp_path / "h.npy", taps.reshape(1, 1, 1, 1, -1))
    file = {"channel.model": "file", "channel.path": tmp_path / "h.npy", "channel.snr_db": 40}
    (user,) = bb.run_link(bb.load_scenario(ONE, file), frames=8).users
    ideal_db = 10 * np.log10(np.mean(abs(np.fft.fft(taps, 128)[LAYOUT.carriers]) ** -2)) - 40
    # Two pilots that cannot be smoothed add half of the noise, and tracking the phase a fifth.
    assert ideal_db < user.evm_db < ideal_db + 10 * np.log10(1.7) + 0.3


class RotatedPort(hw.Emulator):
    """Port 2 is rotated by ``angle`` in data frames, against the sounding."""

    angle = 0.0

    def transmit(self, samples):
        data = samples.shape[1] > 8000
        super().transmit(samples * np.array([[1], [np.exp(1j * self.angle * data)]], np.complex64))


@pytest.mark.parametrize("angle", [0, 0.2])
def test_leakage_is_the_tangent_of_half_the_phase_error(angle, tmp_path):
    keys = FIXED | {"pattern.scheme": "oma", "array.users": 2, "radio.users": []}
    radios = RotatedPort(2, 2, 1, channel=hw.ChannelSettings(model="awgn", snr_db=50))
    radios.angle = angle
    result = bb.run_link(
        bb.load_scenario("pluto-2x3", keys), frames=2, backend=radios, record=tmp_path
    )
    for user in result.users:
        expected = pytest.approx(20 * np.log10(np.tan(angle / 2)), abs=0.3) if angle else None
        assert user.leakage_db == expected or (not angle and user.leakage_db < -45)
    assert sum("they are not nulled" in each for each in result.warnings) == 2 * bool(angle)
    assert bb.decode_capture(tmp_path).users == result.users


def test_doppler_is_warned_of_and_shown(pdma):
    keys = ["channel.model=multipath", "channel.doppler_hz=5", "pattern.power=fixed-ratio"]
    options = [part for key in keys for part in ("--set", key)]
    done = pdma("run", "pluto-2x3", "--frames", 4, "--live", *options)
    assert "leakage dB" in done.out and "leak dB" in done.err
    assert "they are not nulled" in done.err and "interference" not in done.err


def test_swapped_i_and_q_are_named():
    class Swapped(Wire):
        def received(self, count):
            return 1j * super().received(count).conj()

    result = bb.run_link(ONE, frames=1, backend=Swapped(20, lambda samples, _: samples))
    assert "I and Q are swapped" in result.failure


def shares_and_advice(result, user):
    view = result.diagnostics[user]
    assert sum(dict(view.error_shares).values()) == pytest.approx(1, abs=0.01)
    return view.error_shares, finding(result.users[user], result.frames, view)


def test_errors_are_split_as_theory_splits_them():
    keys = {"channel.model": "awgn", "channel.snr_db": 12, "pattern.mu": 0.25}
    keys["waveform.symbols"] = 256  # with fewer errors in a frame, chance moves a share by 0.1
    result = bb.run_link(bb.load_scenario("pluto-1x2", keys), frames=6)
    far, near = (10**1.2 * np.array([0.8, 0.2])) ** 0.5
    first, advice = shares_and_advice(result, 0)
    alone, together = norm.sf(far), (norm.sf(far - near) + norm.sf(far + near)) / 2
    assert first.noise == pytest.approx(alone / together, abs=0.02) and first.other_users > 0.9
    assert "Other users' signals limit it" in advice
    second, advice = shares_and_advice(result, 1)
    assert second.other_users / second.noise == pytest.approx(together / norm.sf(near), rel=0.15)
    assert "Noise limits it" in advice and "It gets 20.0% of the power" in advice


def test_each_other_cause_is_named_where_it_is_the_only_one():
    def rotated(estimate, carriers, variance):
        return estimate * np.exp(0.7j)

    for cause, advice, result in (
        ("interference", "Interference limits", run(25, burst(20, 12, 0))),
        ("channel_estimate", "estimate limits", run(25, burst(0, 0, 0), link__estimator=rotated)),
        ("noise", "Noise limits", run(5, burst(0, 0, 0))),
    ):
        shares, text = shares_and_advice(result, 0)
        assert getattr(shares, cause) > 0.9 and advice in text


@pytest.mark.parametrize("ratio", [1.002, 1.005])
def test_a_weak_recording_at_a_slightly_wrong_rate_never_passes_for_a_bad_link(ratio, tmp_path):
    bb.export_waveform(bb.load_scenario(ONE, {"waveform.symbols": 16}), tmp_path, frames=8)
    sent = np.fromfile(tmp_path / "tx.port1.cf32", np.complex64) / dac_scale(LAYOUT, 12)
    rng, bers = np.random.default_rng(1), []
    for _ in range(2):
        received = resample(sent, round(len(sent) * ratio))
        (received + white(rng, len(received), 0.5)).astype(np.complex64).tofile(
            tmp_path / "rx.cf32"
        )
        try:
            bers.append(bb.decode_capture(tmp_path / "rx.cf32", description=tmp_path).users[0].ber)
        except bb.RunError as error:
            assert "wrong sample rate" in str(error)
    assert bers == pytest.approx([norm.sf(2**0.5)] * len(bers), abs=0.015)
