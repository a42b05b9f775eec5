"""Recordings that are tuned away, crowded, slipped, misread or repeated, against what was sent."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import scipy.signal
import scipy.special

from baseband.errors import InputError, RunError
from baseband.experiments.decode.recording import decode_capture
from baseband.experiments.export import export_waveform
from baseband.scenario.loading import load_scenario

SHORT = {"waveform.symbols": 16, "pattern.power": "fixed-ratio"}
SCENARIO = load_scenario("pluto-1x2", SHORT)
RATE_HZ = SCENARIO.radio.sample_rate_hz
FRAME = 320 + 320 + 24 * 160
CLEAN, FEW_CLEAN = [(8, 0, 0)] * 2, [(3, 0, 0)] * 2


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    export_waveform(SCENARIO, folder, frames=32)
    return folder


@pytest.fixture(scope="module")
def sent(export):
    """Eight frames of unit power, and a little of the next."""
    samples = np.fromfile(export / "tx.port1.cf32", np.complex64)[: 8 * FRAME + 300]
    return samples / samples.std()


@pytest.fixture(scope="module")
def few(sent):
    """Three frames, and a little of the next."""
    return sent[: 3 * FRAME + 300]


def noise(count, deviation=0.03, seed=1):
    return np.random.default_rng(seed).normal(0, deviation / 2**0.5, (count, 2)) @ [1, 1j]


def received(sent, ratio=1, offset_hz=0.0):
    """At ``ratio`` times the frames' rate, with noise 30 dB down and a DC spike."""
    wide = scipy.signal.resample(sent, round(len(sent) * ratio))
    shifted = wide * np.exp(2j * np.pi * offset_hz / (ratio * RATE_HZ) * np.arange(len(wide)))
    return shifted + noise(len(wide)) + 0.5


def neighbour(count, low, high, power):
    """Noise between two frequencies, in cycles a sample."""
    inside = (np.fft.fftfreq(count) - low) % 1 < high - low
    samples = np.fft.ifft(noise(count, seed=2) * inside)
    return samples * power**0.5 / samples.std()


def numbers(samples, scale=500):
    return np.rint(scale * np.stack([samples.real, samples.imag], axis=-1)).ravel()


@pytest.fixture
def decode(tmp_path, export):
    def decode(samples, name="rx.npy", **options):
        (np.save if name.endswith(".npy") else lambda path, x: x.tofile(path))(
            tmp_path / name, samples
        )
        return decode_capture(tmp_path / name, description=export, **options)

    return decode


def counts(result):
    return [(user.frames_found, user.frames_lost, user.errors) for user in result.users]


def said(result):
    return " ".join(result.warnings)


@pytest.mark.parametrize(
    ("ratio", "offset_hz", "options"),
    [
        (1.25, 400e3, {}),
        (8, 11.317e6, {}),
        (4, -5e6, {"offset_hz": -5.01e6}),
        (2.5, 2.5e6, {"sample_rate_hz": None}),
    ],
)
def test_offset_tuning(decode, few, ratio, offset_hz, options):
    samples = received(few, ratio, offset_hz)
    result = decode(samples, **{"sample_rate_hz": ratio * RATE_HZ} | options)
    assert counts(result) == FEW_CLEAN
    # A measured rate is only as good as the clock error that the receiver follows.
    scale_error = 120e-6 * ("sample_rate_hz" in options)
    assert result.users[0].cfo_hz == pytest.approx(offset_hz, abs=30, rel=scale_error)
    assert result.users[0].snr_db > 29


def test_an_offset_that_is_stated_wrongly_or_swapped(decode, few):
    samples, rate = received(few, 2, 2e6), {"sample_rate_hz": 2 * RATE_HZ}
    result = decode(samples, offset_hz=-2e6, **rate)
    assert counts(result) == FEW_CLEAN
    assert "+2.000 MHz from the recording's centre, not the -2.000" in said(result)
    result = decode(samples.imag + 1j * samples.real, **rate)
    assert (counts(result), "swapped" in said(result)) == (FEW_CLEAN, True)
    with pytest.raises(InputError, match=r"outside a recording.*--sample-rate"):
        decode(samples, offset_hz=2e6)
    assert "reaches past its edge" in said(decode(received(few, 1, 600e3)))


def test_core_frequency_chooses_between_two_copies(tmp_path, export, sent):
    fewer = np.where(np.arange(len(sent)) < 4 * FRAME, 2 * sent, 0)
    (received(sent, 4, 4e6) + received(fewer, 4, -1e6)).astype("<c8").tofile(
        tmp_path / "a.sigmf-data"
    )
    document = {
        "global": {"core:datatype": "cf32_le", "core:sample_rate": 4 * RATE_HZ},
        "captures": [{"core:frequency": SCENARIO.radio.carrier_hz - 4e6}],
    }
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(document))
    assert counts(decode_capture(tmp_path, description=export)) == CLEAN


def without_gaps(samples, frames):
    """The silent gap before each of these frames is dropped, so the last symbols stand in it."""
    return np.delete(samples, [frame * FRAME + np.arange(310) for frame in frames])


def test_a_dropped_gap_is_not_taken_for_the_dc_spike(decode, sent):
    result = decode(without_gaps(received(sent, 1, 0.23 * RATE_HZ), [2, 5]), offset_hz=883_200)
    assert counts(result) == CLEAN
    assert max(frame.evm_db for frame in result.frames if frame.user == 2) < -24


def test_a_dc_spike_that_drifts_and_zeros_for_dropped_samples(decode, sent):
    samples = received(sent, 2, 750e3)
    samples += np.repeat(np.linspace(0, 0.4, 9), 2 * FRAME)[: len(samples)]
    samples[5 * FRAME :][:40] = 0
    assert counts(decode(samples, sample_rate_hz=2 * RATE_HZ)) == [(7, 1, 0)] * 2


@pytest.mark.parametrize(
    ("ratio", "offset_hz", "low_hz", "high_hz", "power_db"),
    [
        (2, 0, 1.7e6, 2.1e6, 10),
        (4, -3e6, -1.25e6, 4e6, 30),
        (1, 0, 1.7e6, 2.1e6, 10),
        (1, 0, -1.9e6, -1.7e6, -10),
        (1, 90e3, 1.8e6, 1.8002e6, 30),
    ],
)
def test_a_neighbour(decode, few, ratio, offset_hz, low_hz, high_hz, power_db):
    samples, rate_hz = received(few, ratio, offset_hz), ratio * RATE_HZ
    samples += neighbour(len(samples), low_hz / rate_hz, high_hz / rate_hz, 10 ** (power_db / 10))
    result = decode(samples, sample_rate_hz=rate_hz)
    assert counts(result) == FEW_CLEAN
    assert result.users[0].snr_db > 26
    assert "filtered out" in said(result)


def test_a_neighbour_that_is_another_export(tmp_path, decode, few):
    export_waveform(load_scenario(SCENARIO, {"seed": 2}), tmp_path / "other", frames=4)
    other = np.fromfile(tmp_path / "other" / "tx.port1.cf32", np.complex64)[: len(few)]
    samples = received(few, 4, 5e6) + received(3 * other / other.std(), 4)
    assert counts(decode(samples, sample_rate_hz=4 * RATE_HZ)) == FEW_CLEAN


@pytest.mark.parametrize(
    ("ratio", "positions", "broken", "swapped"),
    [
        (1, [0], [], False),
        (1, [0], [], True),
        (1, [3.6], [4], True),
        (1, [0, 2.5, 5.5], [3, 6], False),
        (2, [6.7], [7], False),
    ],
)
def test_a_slip_of_half_a_sample(decode, sent, ratio, positions, broken, swapped):
    samples = received(sent, ratio, 20e3)
    stream = numbers(1j * samples.conj() if swapped else samples)
    stream = np.delete(stream, [int(2 * ratio * FRAME * position) for position in positions])
    result = decode(stream.astype("<i2"), "rx.ci16", sample_rate_hz=ratio * RATE_HZ)
    assert counts(result) == [(8 - len(broken), len(broken), 0)] * 2
    assert [row.frame for row in result.frames[::2] if row.status == "broken"] == broken
    assert f"slipped by half a sample {len(positions)} time" in said(result)
    assert ("swapped" in said(result)) == swapped


def test_a_signal_far_from_the_centre_is_not_called_slipped(decode, few, monkeypatch):
    """A slip then only makes an image outside the band, so chance can suggest one."""
    monkeypatch.setattr("baseband.acquisition.misread._shows_slip", lambda *_: True)
    wide = scipy.signal.resample(few + noise(len(few)), round(2.5 * len(few)))
    stream = numbers(wide * np.exp(2j * np.pi * 0.29 * np.arange(len(wide))), 3000)
    result = decode(stream.astype("<i2"), "rx.ci16", sample_rate_hz=2.5 * RATE_HZ, users=[2])
    assert (counts(result), result.warnings) == (FEW_CLEAN[:1], [])


def test_a_slip_among_interleaved_channels_is_refused(decode, sent):
    stream = numbers(np.stack([received(sent), received(1j * sent)], axis=1))
    with pytest.raises(InputError, match="slipped by half a sample"):
        decode(np.delete(stream, 18 * FRAME).astype("<i2"), "rx.ci16", channels=2)


@pytest.mark.parametrize(
    ("number", "scale", "middle", "given", "right"),
    [
        ("i1", 25, 0, "cu8", "ci8"),
        ("<f4", 500, 0, "ci32", "cf32"),
        ("<f4", 500, 0, "ci16", "cf32"),
        ("<i2", 5000, 0, "ci8", "ci16"),
        (">i2", 500, 0, "ci16", "ci16_be"),
    ],
)
def test_a_wrong_sample_type_is_named(decode, sent, number, scale, middle, given, right):
    stream = (numbers(received(sent[: 2 * FRAME]), scale) + middle).astype(number)
    with pytest.raises(InputError, match=f"set --datatype.* to {right}(_le)?$"):
        decode(stream, "rx.iq", datatype=given)


def test_the_datatype_that_is_advised_for_sigmf_decodes(tmp_path, export, sent):
    numbers(received(sent[: 3 * FRAME])).astype("<i2").tofile(tmp_path / "rx.sigmf-data")

    def decode_as(datatype):
        (tmp_path / "rx.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": datatype}}))
        return decode_capture(tmp_path, description=export)

    with pytest.raises(InputError, match=r"core:datatype, to ci16_le$") as refusal:
        decode_as("cu16_le")
    assert counts(decode_as(str(refusal.value).split()[-1])) == [(3, 0, 0)] * 2


def test_a_bad_link_is_not_called_misread(decode, sent):
    impulses = 40 * (np.random.default_rng(3).random(len(sent)) < 0.004)
    for extra in (noise(len(sent), 1), noise(len(sent), 1) * impulses / 4):
        try:
            result = decode((sent + extra).astype("<c8"), "rx.cf32")
        except RunError as failure:
            result = failure.result
        assert len(result.frames) >= 12
        assert "slipped" not in said(result)


def test_sigmf_without_its_count_of_channels(tmp_path, export, few):
    np.stack([received(few), 0.5j * few], axis=1).astype("<c8").tofile(tmp_path / "a.sigmf-data")
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": "cf32_le"}}))
    with pytest.raises(InputError, match=r"set --channels.* to 2$"):
        decode_capture(tmp_path, description=export)
    assert counts(decode_capture(tmp_path, description=export, channels=2)) == FEW_CLEAN


@pytest.mark.parametrize("shape", [(2, -1), (4, -1), (-1, 1500), (-1, 120)])
def test_buffers_as_rows(decode, sent, shape):
    result = decode(received(sent[:18_000]).reshape(shape))
    assert counts(result) == [(4, 0, 0)] * 2
    assert "successive buffers" in said(result)


def test_buffers_with_gaps_and_true_antennas(decode, sent):
    samples = received(sent)
    result = decode([samples[start:][: 2 * FRAME] for start in (0, 11_000, 24_000)], users=[1])
    assert (result.users[0].frames_found, result.users[0].errors) == (4, 0)
    result = decode([samples, 1j * sent, noise(len(sent))], users=[1])
    assert (counts(result), "buffers" in said(result)) == (CLEAN[:1], False)


def test_a_file_for_each_user_or_antenna(pdma, tmp_path, export, sent):
    late = np.where(np.arange(len(sent)) < 3 * FRAME, 0, sent)
    for name, samples in (("rx2.cf32", sent), ("rx10.cf32", late)):
        received(samples).astype("<c8").tofile(tmp_path / name)
    told = ("--description", export, "--json", "--workers", 1)
    assert "with --join" in pdma("decode", tmp_path, *told).err
    assert counts(decode_capture(tmp_path, description=export, join=True)) == [CLEAN[0], (5, 3, 0)]
    paths = (tmp_path / "rx10.cf32", tmp_path / "rx2.cf32")
    users = pdma("decode", *paths, "--join", "--offset", "-1 kHz", *told).json["users"]
    assert [user["frames_found"] for user in users] == [5, 8]
    for name, start in (("rx3.cf32", 0), ("rx10.cf32", 2000)):
        received(sent[start:]).astype("<c8").tofile(tmp_path / name)
    with pytest.raises(InputError, match="different times"):
        decode_capture(tmp_path, description=export, join=True)


@pytest.mark.parametrize(
    ("ratio", "first", "last", "lost"),
    [(1, 3.4, 3.8, 1), (2, 3.4, 3.8, 1), (1, 2.5, 3.5, 0), (2, 1.3, 5.7, 0), (1, 2.9, 3.6, 0)],
)
def test_a_duplicated_buffer_counts_each_frame_once(decode, sent, ratio, first, last, lost):
    samples, size = received(sent, ratio), ratio * FRAME
    twice = np.concatenate([samples[: int(last * size)], samples[int(first * size) :]])
    result = decode(twice, sample_rate_hz=ratio * RATE_HZ)
    assert counts(result) == [(8 - lost, lost, 0)] * 2
    assert "written twice" in said(result)


def test_a_copy_that_is_not_exact_and_a_long_drop(decode, export, sent):
    twice = np.concatenate([sent[: 5 * FRAME + 2000], sent[2 * FRAME + 3000 :]])
    assert counts(decode(received(twice))) == CLEAN
    loop = np.fromfile(export / "tx.port1.cf32", np.complex64)
    kept = np.concatenate([loop[: 2 * FRAME + 2000], loop[20 * FRAME - 500 : 22 * FRAME]])
    assert counts(decode(received(kept / kept.std()))) == [(4, 18, 0)] * 2


FLOWGRAPH = """
import sys
import pmt
from gnuradio import blocks, channels, gr

played, recorded, rate, deviation, count = sys.argv[1:]
graph = gr.top_block()
graph.connect(
    blocks.file_source(gr.sizeof_gr_complex, played, True),
    blocks.head(gr.sizeof_gr_complex, int(count)),
    channels.channel_model(noise_voltage=float(deviation), frequency_offset=0.002, noise_seed=1),
    sink := blocks.file_meta_sink(
        gr.sizeof_gr_complex, recorded, float(rate), 1, blocks.GR_FILE_FLOAT, True, 10_007,
        pmt.make_dict(), False,
    ),
)
graph.run()
sink.close()
"""


def gnu_radio_python():
    """GNU Radio belongs to the system's Python, and not to a virtual environment."""
    for python in filter(None, map(shutil.which, ("python3", "/usr/bin/python3"))):
        command = [python, "-c", "import gnuradio.channels"]
        if subprocess.run(command, capture_output=True, check=False).returncode == 0:
            return python
    return pytest.skip("GNU Radio is not installed")


def test_an_export_through_gnu_radio_has_the_ber_of_qpsk_in_noise(tmp_path):
    python = gnu_radio_python()
    one_user = {"array.users": 1, "pattern.scheme": "oma", "radio.users": []}
    export = export_waveform(load_scenario("pluto-1x2", one_user), tmp_path, frames=1)
    played, snr = tmp_path / "tx.port1.cf32", 10 ** (7 / 10)
    deviation = np.sqrt(np.fromfile(played, np.complex64)[640:12_000].var() * 128 / 104 / snr)
    arguments = [played, tmp_path / "rx.dat", RATE_HZ, deviation, 20 * export.samples + 300]
    subprocess.run([python, "-c", FLOWGRAPH, *map(str, arguments)], check=True, timeout=120)
    result = decode_capture(tmp_path / "rx.dat", description=tmp_path)
    (user,) = result.users
    ideal, half_db_worse = (0.5 * scipy.special.erfc((s / 2) ** 0.5) for s in (snr, snr / 1.122))
    assert (user.frames_found, user.frames_lost, result.warnings) == (20, 0, [])
    assert user.cfo_hz == pytest.approx(0.002 * RATE_HZ, abs=20)
    assert 0.97 * ideal < user.ber < half_db_worse
