"""Files with headers, names or text in them, against the numbers that went in."""

import json
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf

from baseband.capture.opening import list_recordings
from baseband.errors import InputError
from tests.capture.reading import opened, read

PARTS = np.random.default_rng(1).integers(-2000, 2000, (2, 1200, 2))
SAMPLES = PARTS @ [1, 1j]
COLUMNS = PARTS.swapaxes(0, 1).reshape(-1, 4)
BYTES = PARTS[0].astype("<i2").tobytes()


def assert_reads(path, expected, **options):
    samples, recording = read(path, **options)
    np.testing.assert_array_equal(samples, expected)
    return recording


def meta_header(size, entry=b"\x09\x07", extra=b""):
    """A header of GNU Radio's File Meta Sink, for a stream of shorts at 2 MS/s."""

    def item(name, form, *values):
        return entry + struct.pack(f">BH{len(name)}s{form}", 2, len(name), name, *values)

    extras = item(b"rx_freq", "Bd", 4, 915e6) + extra + b"\6"
    return b"".join(
        [
            item(b"strt", "BQ", 11, 149 + len(extras)),
            item(b"bytes", "BQ", 11, size),
            item(b"cplx", "B", 0),
            item(b"type", "Bi", 3, 1),
            item(b"size", "Bi", 3, 2),
            item(b"rx_time", "BIBQBd", 12, 2, 11, 0, 4, 0.0),
            item(b"rx_rate", "Bd", 4, 2e6),
            item(b"version", "Bi", 3, 0),
            b"\6",
            extras,
        ]
    )


@pytest.mark.parametrize("killed", [False, True])
def test_gnu_radio_headers_between_the_samples(tmp_path, killed):
    # The first segment ends between an I and its Q, and the second is empty.
    vector = b"\x09\x07\x02\x00\x01v\x0a\x00" + struct.pack(">I", 2) + b"\1\0\0ab"
    (tmp_path / "a.dat").write_bytes(
        meta_header(1002)
        + BYTES[:1002]
        + meta_header(0)
        + meta_header(2000, extra=vector)
        + BYTES[1002:3002]
        + meta_header(0 if killed else len(BYTES) - 3002)
        + BYTES[3002:]
    )
    recording = assert_reads(tmp_path / "a.dat", SAMPLES[:1])
    assert (recording.sample_rate_hz, recording.centre_hz, recording.warnings) == (2e6, 915e6, [])


def test_gnu_radio_headers_detached_or_cut(tmp_path):
    (tmp_path / "a").write_bytes(BYTES)
    (tmp_path / "a.hdr").write_bytes(meta_header(len(BYTES)))
    assert assert_reads(tmp_path / "a", SAMPLES[:1]).sample_rate_hz == 2e6
    for rest in (meta_header(400)[:20], meta_header(400)):
        (tmp_path / "b.ci16").write_bytes(meta_header(400) + BYTES[:400] + rest)
        assert "cut short" in str(assert_reads(tmp_path / "b.ci16", SAMPLES[:1, :100]).warnings[0])


def wav_header(size, kind=b"RIFF", chunks=b""):
    form = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 2, 48000, 192000, 4, 16)
    return kind + bytes(4) + b"WAVE" + chunks + form + struct.pack("<4sI", b"data", size)


TAGS = struct.pack("<4sI", b"LIST", 1000) + bytes(1000)


@pytest.mark.parametrize("trailer", [b"", TAGS], ids=["bare", "tagged"])
@pytest.mark.parametrize("kind", [b"RIFF", b"RF64"])
def test_wav_past_4_gib(tmp_path, kind, trailer):
    size = 2**32 + 8000
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, 0, size, size // 4, 0)
    header = wav_header(8000) if kind == b"RIFF" else wav_header(2**32 - 1, kind, sizes)
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(header)
        file.seek(len(header) + size - len(BYTES))
        file.write(BYTES + trailer)
    with opened(tmp_path / "a.wav") as recording:
        np.testing.assert_array_equal(recording.samples.read(size // 4 - 1200, 9999), SAMPLES[:1])
        assert bool(recording.warnings) == (kind == b"RIFF")


def test_wav_samples_after_the_stated_size_count_but_tags_do_not(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav_header(2000) + BYTES)
    assert "holds 1200" in str(assert_reads(tmp_path / "a.wav", SAMPLES[:1]).warnings[0])
    (tmp_path / "a.wav").write_bytes(wav_header(len(BYTES)) + BYTES + TAGS)
    assert not assert_reads(tmp_path / "a.wav", SAMPLES[:1]).warnings
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, COLUMNS.astype("i2"))
    assert_reads(tmp_path / "a.wav", SAMPLES)


def save_mat73(path, arrays):
    """As MATLAB does: after a block of 512 bytes, transposed, and complex as a pair of fields."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            array = np.atleast_2d(value).T
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file.create_dataset(name, data=array, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "plain.mat": scipy.io.savemat,
    "packed.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "hdf5.mat": save_mat73,
    "plain.npz": lambda path, arrays: np.savez(path, note="text", **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
}


def named(*names):
    return {name: COLUMNS[:, column].astype("f4") for column, name in enumerate(names)}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize(
    ("arrays", "variable", "channels"),
    [
        ({"rx": SAMPLES}, None, 2),
        ({"rx": SAMPLES.T.astype("c8")}, None, 2),
        ({"rx": PARTS[0].astype("i2")}, None, 1),
        ({"tx": SAMPLES[1], "rx": SAMPLES[0]}, "rx", 1),
        (dict(reversed(named(*(f"lpc_voltage{n}" for n in (8, 9, 10, 11))).items())), None, 2),
        (named("hpc_voltage0_i", "hpc_voltage0_q", "hpc_voltage1_i", "hpc_voltage1_q"), None, 2),
        (named("rxI", "rxQ", "time"), None, 1),
        (named("y", "x", "z"), "y, x", 1),
    ],
)
def test_named_arrays(tmp_path, name, arrays, variable, channels):
    SAVERS[name](tmp_path / name, arrays | {"Fs": 2e6})
    assert (
        assert_reads(tmp_path / name, SAMPLES[:channels], variable=variable).sample_rate_hz == 2e6
    )


@pytest.mark.parametrize(
    ("arrays", "variable", "message"),
    [
        (named("tx_i", "tx_q", "rx_i", "rx_q"), None, "several pairs.*--variable rx_i,rx_q"),
        (named("voltage1", "voltage2"), None, "no array of samples"),
        (named("a", "b"), "a", "I or Q is missing"),
        (named("a", "b"), "c", "called 'c'.*a, b"),
        ({"i": np.ones(9), "q": np.ones(8)}, None, "differ in length"),
    ],
)
def test_arrays_that_are_not_plainly_i_and_q(tmp_path, arrays, variable, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npz", variable=variable)


def test_a_changed_byte_in_an_npz_is_seen(tmp_path):
    np.savez(tmp_path / "a.npz", rx=SAMPLES)
    data = bytearray((tmp_path / "a.npz").read_bytes())
    data[20_000] ^= 1
    (tmp_path / "a.npz").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "a.npz")


def test_mat73_never_reads_another_file(tmp_path):
    (tmp_path / "other").write_bytes(BYTES)
    save_mat73(tmp_path / "other.mat", {"rx": SAMPLES})
    save_mat73(tmp_path / "a.mat", {})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["linked"] = h5py.ExternalLink(tmp_path / "other.mat", "rx")
        file.create_dataset("apart", (1200, 2), "<i2", external=tmp_path / "other")
        file.create_dataset("hollow", (10**12, 2), "<i2", chunks=(100, 2))
    for name, message in [("linked", "no array"), ("apart", "other files"), ("hollow", "never")]:
        with pytest.raises(InputError, match=message):
            read(tmp_path / "a.mat", variable=name)


def text_of(row, header="", end="\n"):
    return header + "".join(row(n, *values) + end for n, values in enumerate(COLUMNS.tolist()))


def commas(text):
    return text.replace(".", ",")


PLAIN = text_of(lambda n, i, q, *_: f"{i},{q}")
VSA = "InputZoom\tTRUE\nXStart\t0\nXDelta\t0.00000050000000000\nY\n"
TEXTS = {
    "IIO Oscilloscope": (text_of(lambda n, *v: "".join(f"{x}, " for x in v)) + "\n\n", 2),
    "its VSA text": (text_of(lambda n, i, q, *_: f"{i}\t{q}\t", VSA), 1),
    "semicolons": (text_of(lambda n, i, q, *_: commas(f"{i:.1f};{q:.1f}"), "I;Q\r\n", "\r\n"), 1),
    "quoted": (text_of(lambda n, i, q, *_: commas(f'"{i:.1f}" "{q:.1f}"').replace(" ", ",")), 1),
    "title and index": (text_of(lambda n, i, q, *_: f"{n},{i},{q}", "Run 7, 2 MS/s\n\n,a,b\n"), 1),
    "time": (text_of(lambda n, i, q, *_: f" {n / 2e6:.5f}  {i:e} {q:e}", "# saved\n"), 1),
    "by name": (text_of(lambda n, a, b, c, d: f"{b},{d},9,{a},{c}", "Q1,Q2,gain,I1,I2\n"), 2),
    "words": (text_of(lambda n, i, q, *_: f"12:00:{n};{i};;{q};ok, good", "at;I;;Q;note\n"), 1),
    "NumPy complex": (text_of(lambda n, i, q, *_: f" ({i:e}{q:+e}j)"), 1),
    "MATLAB complex": (text_of(lambda n, a, b, c, d: f"{a}{b:+}i,{c}{d:+}i"), 2),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_layouts(tmp_path, name):
    text, channels = TEXTS[name]
    (tmp_path / "a.csv").write_bytes(text.encode())
    recording = assert_reads(tmp_path / "a.csv", SAMPLES[:channels])
    assert recording.sample_rate_hz == (2e6 if "VSA" in name else None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("header", ["", "I (µV),Q (µV)\n"])
def test_text_encodings(tmp_path, encoding, header):
    rows = "".join(PLAIN.splitlines(keepends=True)[:30])
    (tmp_path / "a.csv").write_bytes((header + rows).encode(encoding))
    assert_reads(tmp_path / "a.csv", SAMPLES[:1, :30])


def test_text_that_is_cut_short(tmp_path):
    (tmp_path / "a.csv").write_text(PLAIN + "17,-")
    assert "line 1201" in str(assert_reads(tmp_path / "a.csv", SAMPLES[:1]).warnings[0])
    (tmp_path / "a.csv").write_text("n/a,5\n" + PLAIN)
    assert_reads(tmp_path / "a.csv", SAMPLES[:1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "\n5,x\n" + PLAIN, "line 1202 is '5,x'"),
        (PLAIN + "5,6,7\n" + PLAIN, "line 1201 is"),
        ("1,2\n,3\n" + PLAIN, "line 2 is"),
        (text_of(lambda n, i, *_: f"{n},{i}"), "1 column"),
        ("magnitude,phase\n" + PLAIN, "not pairs of I and Q"),
        (text_of(lambda n, i, q, *_: f"{i:,};{q:,}"), "thousands separator"),
        (PLAIN.replace("\n", ","), "one line for each instant"),
        ("see page 4\n", "no rows of numbers"),
    ],
    ids=lambda value: value[-12:],
)
def test_bad_text_is_named(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.csv")


def write_pair(path, data, captures=(), **keys):
    path.with_suffix(".sigmf-data").write_bytes(data)
    header = {f"core:{key}": value for key, value in ({"datatype": "ci16_le"} | keys).items()}
    document = {"global": header | {"core:version": "1.2.0"}, "captures": captures}
    path.with_suffix(".sigmf-meta").write_text(json.dumps(document | {"annotations": []}))
    return path.with_suffix(".sigmf-meta")


def test_sigmf_layouts(tmp_path):
    both = COLUMNS.astype("<i2").tobytes()
    assert_reads(write_pair(tmp_path / "a", both, datatype="ri16_le", num_channels=4), SAMPLES)
    assert_reads(write_pair(tmp_path / "b", both), SAMPLES, channels=2)
    captures = [
        {"core:sample_start": start, "core:header_bytes": 3, "core:frequency": 1e9 + 1e4 * start}
        for start in (0, 100)
    ]
    path = write_pair(tmp_path / "c", b"abc" + BYTES[:400] + b"def" + BYTES[400:], captures)
    assert "retuned" in str(assert_reads(path, SAMPLES[:1]).warnings[0])


def test_a_sigmf_collection_is_one_recording_in_its_own_order(tmp_path):
    names = [
        write_pair(tmp_path / n, x.astype("<i2").tobytes()).name
        for n, x in zip("za", PARTS, strict=True)
    ]
    sigmf.SigMFCollection(names, base_path=tmp_path).tofile(tmp_path / "all")
    (path,) = list_recordings(tmp_path)
    assert_reads(path, SAMPLES)
    for name, message in [("../z", "only name a file beside"), ("gone", "is missing")]:
        path.write_text(json.dumps({"collection": {"core:streams": [[name, ""]]}}))
        with pytest.raises(InputError, match=message):
            read(path)


def test_options_are_obeyed_or_refused(tmp_path):
    for name in ("raw.wav", "raw.npy", "raw.mat", "raw.csv", "raw.cf32"):
        (tmp_path / name).write_bytes(BYTES)
        for datatype in ("ci16", "sc16", ".CS16", "cs16_le"):
            assert_reads(tmp_path / name, SAMPLES[:1], datatype=datatype)
    (tmp_path / "wav.ci16").write_bytes(wav_header(len(BYTES)) + BYTES)
    np.save(tmp_path / "a.npy", PARTS[0].astype("<i2"))
    pair = write_pair(tmp_path / "a", BYTES, num_channels=1)
    for path in (tmp_path / "wav.ci16", tmp_path / "a.npy", pair):
        assert_reads(path, SAMPLES[:1], datatype="ci16", channels=1)
        with pytest.raises(InputError, match="are ci16, not cf32; leave out --datatype"):
            read(path, datatype="cf32")
        with pytest.raises(InputError, match="not 2; leave out --channels"):
            read(path, channels=2)


def test_results_in_a_folder_are_not_taken_for_recordings(tmp_path):
    (tmp_path / "rx.csv").write_text(PLAIN)
    np.savez(tmp_path / "rx.npz", rx=SAMPLES)
    (tmp_path / "frames.csv").write_text(text_of(lambda n, *_: f"a.ci16,{n},found,{n % 3},0"))
    (tmp_path / "ber.csv").write_text("snr_db,low,high\n0,0.1,0.2\n5,0.01,0.02\n")
    np.savez(tmp_path / "channel.npz", response=np.ones((2000, 1, 1, 1, 96), "c8"))
    assert list_recordings(tmp_path) == [tmp_path / "rx.csv", tmp_path / "rx.npz"]
