"""Exports, played through a channel of this file's own and recorded as other programs would."""

import json
import re

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import scipy.signal
import scipy.special
import sigmf

from baseband.errors import InputError, RunError
from baseband.experiments.decode.recording import decode_capture
from baseband.experiments.export import export_waveform
from baseband.experiments.run import run_link
from baseband.scenario.loading import load_scenario

SHORT = {"waveform.symbols": 16, "pattern.power": "fixed-ratio"}
SCENARIO = load_scenario("pluto-1x2", SHORT)
RATE_HZ = SCENARIO.radio.sample_rate_hz
# Gap, sync word, and 5 + 2 + 16 + 1 symbols of 160 samples.
FRAME = 320 + 320 + 24 * 160
CFO = 0.013


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    export_waveform(SCENARIO, folder, frames=4)
    return folder


def noise(shape, deviation=1.0, seed=1):
    return np.random.default_rng(seed).normal(0, deviation / 2**0.5, (*shape, 2)) @ [1, 1j]


@pytest.fixture(scope="module")
def air(export):
    """Twelve frames, with a carrier offset, DC and a little noise."""
    played = np.tile(np.fromfile(export / "tx.port1.cf32", np.complex64), 3)
    shifted = played * np.exp(2j * np.pi * CFO * np.arange(len(played)) + 1j)
    return shifted + 0.01 + noise(played.shape, 0.005)


@pytest.fixture
def decode(tmp_path, export):
    def decode(samples, **options):
        np.save(tmp_path / "rx.npy", samples)
        return decode_capture(tmp_path / "rx.npy", **{"description": export} | options)

    return decode


def counts(result):
    return [(user.frames_found, user.frames_lost, user.errors) for user in result.users]


def lost(result):
    return [row.frame for row in result.frames if row.user == 1 and row.status != "found"]


def other_ofdm(symbols):
    """A stand-in for Wi-Fi: 64-point OFDM in packets, each with a periodic preamble."""
    body = np.fft.ifft(noise((symbols, 64)) * (np.abs(np.fft.fftfreq(64)) < 0.42), norm="ortho")
    packets = np.hstack([body[:, -16:], body]).reshape(-1, 20 * 80)
    packets[:, :160], packets[:, -200:] = np.tile(noise((16,)), 10), 0
    return packets.ravel() + noise((packets.size,), 0.02)


def test_all_files_of_an_export_hold_the_same_waveform(tmp_path):
    result = export_waveform(load_scenario("adrv9009-4x2x3", SHORT), tmp_path, frames=2)
    theirs = sigmf.fromfile(result.files[0])
    theirs.validate()
    samples = theirs.read_samples()
    assert samples.shape == (result.samples, 4)
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "tx.mat")["tx"], samples)
    np.testing.assert_array_equal(np.fromfile(tmp_path / "tx.port2.cf32", "<c8"), samples[:, 1])
    counted = np.fromfile(tmp_path / "tx.ci16", "<i2").reshape(-1, 4, 2) @ [1, 1j]
    np.testing.assert_allclose(counted / 32767, samples, atol=1 / 32767)
    assert counts(decode_capture(tmp_path)) == [(2, 0, 0)] * 3
    with pytest.raises(InputError, match="--overwrite"):
        export_waveform(SCENARIO, tmp_path)


def test_an_export_says_what_it_cannot_precode(tmp_path):
    result = export_waveform(load_scenario("pluto-2x3", {"pattern.power": "min-ber"}), tmp_path)
    assert result.scenario.pattern.power == "fixed-ratio"
    assert "needs a sounded channel" in result.warnings[0]
    assert "no beam is steered" in " ".join(result.warnings)


def test_ber_of_a_played_export_is_that_of_qpsk_in_noise(tmp_path, decode):
    one_user = {"array.users": 1, "pattern.scheme": "oma", "radio.users": []}
    export_waveform(load_scenario("pluto-1x2", one_user), tmp_path / "one", frames=1)
    played = np.tile(np.fromfile(tmp_path / "one" / "tx.port1.cf32", np.complex64), 20)
    snr = 10 ** (7 / 10)
    deviation = np.sqrt(played[640:12_000].var() * 128 / 104 / snr)
    (user,) = decode(played + noise(played.shape, deviation), description=tmp_path / "one").users
    ideal, half_db_worse = (0.5 * scipy.special.erfc((s / 2) ** 0.5) for s in (snr, snr / 1.122))
    assert user.frames_found == 20
    assert 0.97 * ideal < user.ber < half_db_worse


def parts(samples, scale):
    return np.rint(scale * np.stack([samples.real, samples.imag], axis=-1))


def write_sigmf(path, samples):
    parts(samples, 2**28).astype(">i4").tofile(path)
    header = {"core:datatype": "ci32_be", "core:sample_rate": RATE_HZ, "core:version": "1.0.0"}
    path.with_suffix(".sigmf-meta").write_text(json.dumps({"global": header}))


WRITERS = {
    "a.cf32": lambda path, x: (1e-9 * x).astype("c8").tofile(path),
    "a.ci16": lambda path, x: parts(x, 2047).astype("<i2").tofile(path),
    "a.ci8": lambda path, x: parts(x, 127).astype("i1").tofile(path),
    "a.cu8": lambda path, x: (parts(x, 127) + 128).astype("u1").tofile(path),
    "a.mat": lambda path, x: scipy.io.savemat(path, {"rx": x}, do_compression=True),
    "a.wav": lambda path, x: scipy.io.wavfile.write(path, int(RATE_HZ), parts(x, 9e3).astype("i2")),
    "a.sigmf-data": write_sigmf,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_starting_and_ending_mid_frame(tmp_path, export, air, name):
    WRITERS[name](tmp_path / name, air[2000 : 6 * FRAME - 2000])
    result = decode_capture(tmp_path / name, description=export, users=[2])
    assert counts(result) == [(4, 0, 0)]
    assert [row.frame for row in result.frames] == [2, 3, 4, 5]
    assert result.users[0].cfo_hz == pytest.approx(CFO * RATE_HZ, abs=20)
    assert not result.warnings


def test_no_frame_is_missed_or_doubled_where_the_search_s_blocks_meet(decode, air):
    quiet = noise((62_000 + FRAME,), 0.005)
    for shift in range(0, FRAME, 499):
        samples = np.concatenate([quiet[: 62_000 + shift], air[: 2 * FRAME]])
        assert counts(decode(samples, users=[2])) == [(2, 0, 0)]


@pytest.mark.parametrize(
    ("first", "count", "expected"),
    [
        (2 * FRAME + 2500, 1, [3]),
        (2 * FRAME + 2500, 160, [3]),
        (2 * FRAME + 2500, 3000, [3, 4]),
        (2 * FRAME + 2500, FRAME, [3, 4]),
        (2 * FRAME + 2500, 2 * FRAME + 77, [3, 4, 5]),
        (2 * FRAME + 2500, FRAME - 2500 + 250, [3]),
        (2 * FRAME, FRAME, [2, 3]),  # the samples cannot show that it did not begin in frame 2
        (2 * FRAME + 50, 100, []),
    ],
)
def test_dropped_samples_lose_frames_and_add_no_errors(decode, air, first, count, expected):
    result = decode(np.delete(air[: 7 * FRAME], slice(first, first + count)))
    assert lost(result) == expected
    assert counts(result) == [(7 - len(expected), len(expected), 0)] * 2


def test_a_drop_that_rotates_all_pilots_alike(decode, air):
    """Every second frame loses 10 samples, each at another place."""
    starts = 2 * FRAME * np.arange(12) + np.arange(1500, FRAME - 400, 230)
    dropped = np.delete(np.tile(air, 2), starts[:, None] + np.arange(10))
    assert counts(decode(dropped + noise(dropped.shape, 1e-4))) == [(12, 12, 0)] * 2


@pytest.mark.parametrize(
    ("filler", "count", "expected"),
    [(0, 10, [3]), (0, 5 * FRAME, [3, 4, 5, 6, 7, 8]), (np.nan, 1, [3]), (np.inf, 1, [3])],
)
def test_overwritten_samples_lose_frames(decode, air, filler, count, expected):
    spoilt = air.copy()
    spoilt[2 * FRAME + 2500 :][:count] = filler
    result = decode(spoilt)
    assert (lost(result), result.users[1].errors) == (expected, 0)
    assert ("NaN" in result.warnings[0]) == (filler != 0)


def test_a_drop_too_weak_for_the_pilots_is_still_seen(decode, air):
    weak = air + noise(air.shape, 0.2, seed=2)
    assert lost(decode(weak)) == []
    assert lost(decode(np.delete(weak, slice(2 * FRAME + 2500, 2 * FRAME + 2660)))) == [3]


def test_each_user_on_its_own_channel_expects_the_same_frames(decode, air):
    air = air[: 7 * FRAME]
    late = np.where(np.arange(len(air)) < 5 * FRAME, noise(air.shape, 0.005), air)
    assert counts(decode([late, air])) == [(2, 5, 0), (7, 0, 0)]
    assert counts(decode([late, air], users=[2, 1])) == [(7, 0, 0), (2, 5, 0)]
    deaf = decode([air, noise(air.shape)])
    assert counts(deaf) == [(7, 0, 0), (0, 7, 0)]
    assert deaf.users[1].ber is None
    assert "space for 5 more" in " ".join(decode(late).warnings)


def test_swapped_i_and_q(decode, air):
    result = decode(air.imag + 1j * air.real, users=[1])
    assert counts(result) == [(12, 0, 0)]
    assert "swapped" in result.warnings[0]


@pytest.mark.parametrize(
    ("ratio", "told"), [(0.9, True), (1.0005, True), (0.9, False), (1.0005, False), (2.6, False)]
)
def test_another_sample_rate(decode, air, ratio, told):
    air = air[: 4 * FRAME]
    samples = scipy.signal.resample(air, round(len(air) * ratio))
    rate_hz = RATE_HZ * len(samples) / len(air)
    result = decode(samples, users=[2], sample_rate_hz=rate_hz if told else None)
    assert counts(result) == [(4, 0, 0)]
    assert result.users[0].cfo_hz == pytest.approx(CFO * RATE_HZ, abs=20)
    named = re.findall(r"fit a sample rate of ([\d.]+) MS/s", " ".join(result.warnings))
    assert list(map(float, named)) == pytest.approx([] if told else [rate_hz / 1e6], rel=1e-4)


def test_interleaved_channels_are_not_taken_for_a_faster_rate(tmp_path, export, air):
    np.stack([air, 0.5j * air], axis=1)[: 3 * FRAME].astype("c8").tofile(tmp_path / "a.cf32")
    with pytest.raises(InputError, match=r"--sample-rate 7680000.*--channels.* to 2$"):
        decode_capture(tmp_path / "a.cf32", description=export)
    assert counts(decode_capture(tmp_path / "a.cf32", description=export, channels=2))[1][0] == 3


def test_a_short_pause_between_passes_loses_nothing(decode, air):
    assert counts(decode(np.insert(air, 4 * FRAME, noise((2000,), 0.005)))) == [(12, 0, 0)] * 2


def test_clipping_is_named(decode, air):
    assert "clipped" in decode(parts(air, 9000).clip(-2048, 2047)).warnings[0]


@pytest.mark.parametrize(
    "samples",
    [noise((10_000,)), other_ofdm(120), np.exp(0.3j * np.arange(10_000)), np.zeros(9, complex)],
    ids=["noise", "other OFDM", "tone", "zeros"],
)
def test_other_signals_give_no_frame_and_no_ber(decode, samples):
    with pytest.raises(RunError, match="no frame found") as failure:
        decode(samples)
    assert [user.ber for user in failure.value.result.users] == [None, None]
    with pytest.raises(RunError, match="no frame found"):
        decode(samples, description=None)


def test_exactly_our_frames_are_found_amid_other_ofdm(tmp_path, decode, air):
    def spliced(ours):
        return np.concatenate([other_ofdm(140)[:11_111], ours / ours.std(), other_ofdm(120)])

    assert counts(decode(spliced(air))) == [(12, 0, 0)] * 2
    run_link(SCENARIO, frames=2, record=tmp_path / "run")
    recorded = sigmf.fromfile(str(tmp_path / "run" / "run.sigmf-meta")).read_samples()[:, 0]
    assert counts(decode(spliced(recorded), description=tmp_path / "run")) == [(2, 0, 0)] * 2


def test_the_cause_of_a_failure_is_named(tmp_path, decode, air):
    export_waveform(load_scenario(SCENARIO, {"seed": 2}), tmp_path / "other", frames=4)
    for samples, options, error, message in [
        (air, {"description": None}, InputError, "12 PDMA frame.*--description"),
        (air[:FRAME], {"description": tmp_path / "other"}, InputError, "another run or export"),
        (air, {"users": [3]}, InputError, "--user is 3"),
        (air[:3000] * np.nan, {}, InputError, "NaN"),
        (air[:3000], {}, RunError, "no whole data frame"),
        (air[::2], {"sample_rate_hz": RATE_HZ / 2}, RunError, "cannot be used"),
        (air[np.flatnonzero(np.arange(3 * FRAME) % 3001 > 40)], {}, RunError, "dropped samples"),
    ]:
        with pytest.raises(error, match=message):
            decode(samples, **options)
