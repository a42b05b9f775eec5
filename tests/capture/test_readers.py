"""Each reader against files written by numpy, scipy, the wave module and the sigmf package."""

import os
import struct
import wave

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from baseband.capture.opening import list_recordings
from baseband.errors import InputError
from tests.capture.reading import read

PARTS = np.random.default_rng(1).integers(-100, 100, (3, 500, 2))
SAMPLES = PARTS @ [1, 1j]


@pytest.mark.parametrize(
    ("name", "number", "middle"),
    [("a.cf32", "<f4", 0), ("a.CI16", "<i2", 0), ("a.ci8", "i1", 0), ("a.cu8", "u1", 128)],
)
def test_raw_type_comes_from_the_ending(tmp_path, name, number, middle):
    (PARTS[0] + middle).astype(number).tofile(tmp_path / name)
    samples, recording = read(tmp_path / name)
    np.testing.assert_array_equal(samples[0], SAMPLES[0] + (0.5 + 0.5j) * bool(middle))
    assert not recording.warnings


def test_raw_channels_are_interleaved_and_a_cut_keeps_whole_samples(tmp_path):
    path = tmp_path / "a.bin"
    path.write_bytes(PARTS.swapaxes(0, 1).astype(">i2").tobytes()[:-5])
    samples, recording = read(path, datatype="ci16_be", channels=3)
    np.testing.assert_array_equal(samples, SAMPLES[:, :-1])
    assert "cut short" in str(recording.warnings[0])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (SAMPLES[0], SAMPLES[:1]),
        (SAMPLES.astype(">c8"), SAMPLES),
        (SAMPLES.T, SAMPLES),
        (SAMPLES[:1].T, SAMPLES[:1]),
        (PARTS[0].astype(np.int16), SAMPLES[:1]),
        (PARTS[0].T.astype(np.float32), SAMPLES[:1]),
    ],
)
def test_arrays_in_any_orientation(tmp_path, array, expected, order):
    np.save(tmp_path / "a.npy", np.asarray(array, order=order))
    variables = {"note": "text", "Fs": 2e6, "taps": np.ones(9), "rx": array, "setup": {"gain": 3}}
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=order == "F")
    np.testing.assert_array_equal(read(tmp_path / "a.npy")[0], expected)
    samples, recording = read(tmp_path / "a.mat")
    np.testing.assert_array_equal(samples, expected)
    assert recording.sample_rate_hz == 2e6


def test_mat_with_two_candidates_needs_a_name(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"tx": SAMPLES[0], "received": SAMPLES[1]})
    with pytest.raises(InputError, match=r"tx, received.*--variable"):
        read(tmp_path / "a.mat")
    np.testing.assert_array_equal(read(tmp_path / "a.mat", variable="received")[0][0], SAMPLES[1])


def test_a_damaged_number_type_which_would_crash_scipy_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": SAMPLES[0]})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    data[176] = 8
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "a.mat")


def test_big_endian_mat_whose_parts_are_stored_in_different_types(tmp_path):
    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    body = (
        element(6, struct.pack(">II", 0x806, 0))
        + element(5, struct.pack(">ii", 500, 1))
        + element(1, b"x")
        + element(1, PARTS[0, :, 0].astype("i1").tobytes())
        + element(3, PARTS[0, :, 1].astype(">i2").tobytes())
    )
    path = tmp_path / "a.mat"
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI" + element(14, body))
    np.testing.assert_array_equal(read(path, datatype="ci16")[0], SAMPLES[:1])


@pytest.mark.parametrize("number", ["i2", "i4", "f4", "f8"])
def test_wav(tmp_path, number):
    scipy.io.wavfile.write(tmp_path / "a.wav", 48000, PARTS[0].astype(number))
    samples, recording = read(tmp_path / "a.wav")
    np.testing.assert_array_equal(samples[0], SAMPLES[0])
    assert recording.sample_rate_hz == 48000


def test_wav_of_24_bits(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, 3, 48000, 0, "NONE", ""))
        file.writeframes(b"".join(struct.pack("<i", 999 * n)[:3] for n in PARTS[0].ravel()))
    np.testing.assert_array_equal(read(tmp_path / "a.wav")[0][0], 999 * SAMPLES[0])


WRITERS = {
    "a.npy": lambda path: np.save(path, SAMPLES[0]),
    "a.wav": lambda path: scipy.io.wavfile.write(path, 8000, PARTS[0].astype("f8")),
    "a.mat": lambda path: scipy.io.savemat(path, {"fs": 1e6, "x": SAMPLES[0]}),
    "z.mat": lambda path: scipy.io.savemat(path, {"x": SAMPLES[0]}, do_compression=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_gives_what_is_whole(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    os.truncate(path, path.stat().st_size - 203)
    samples, recording = read(path)
    assert 250 < samples.shape[1] < 500
    np.testing.assert_array_equal(samples[0], SAMPLES[0, : samples.shape[1]])
    assert "cut short" in str(recording.warnings[0])


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    name=st.sampled_from(list(WRITERS)),
    changes=st.dictionaries(st.integers(0, 280), st.integers(0, 255), max_size=6),
    size=st.integers(0, 400) | st.none(),
)
def test_a_damaged_header_is_read_or_refused(tmp_path, name, changes, size):
    path = tmp_path / name
    WRITERS[name](path)
    data = bytearray(path.read_bytes())
    for index, value in changes.items():
        data[index] = value
    path.write_bytes(data[:size])
    try:
        assert read(path)[0].size > 0
    except InputError as error:
        assert ";" in str(error) or "empty" in str(error)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.cf32", lambda path: path.touch(), "empty"),
        ("a.cf32", os.mkfifo, "not a regular file"),
        ("a.dat", lambda path: path.write_bytes(bytes(64)), "--datatype"),
        ("a.npy", lambda path: np.save(path, np.array([{}, {}, {}])), "object"),
        ("a.npy", lambda path: np.save(path, np.ones(9)), "save complex"),
        ("a.npy", lambda path: np.save(path, np.ones((2, 3, 9), complex)), "shape"),
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file" + bytes(600)), "damaged"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"x": np.ones(9)}), "no array of samples"),
        ("a.wav", lambda path: scipy.io.wavfile.write(path, 8000, np.ones(9)), "1 channel"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


def test_a_folder_lists_each_recording_once(tmp_path):
    (tmp_path / "day 2").mkdir()
    wanted = ["a.sigmf-meta", "day 2/b.ci16", "lone.sigmf-data", "z.sigmf.gz"]
    for name in [*wanted, "a.sigmf-data", "._a.sigmf-meta", "notes.txt"]:
        (tmp_path / name).touch()
    assert list_recordings(tmp_path) == [tmp_path / name for name in wanted]
