"""The SigMF reader and writer, against the sigmf package."""

import errno
import json
import os
import resource
from contextlib import contextmanager

import jsonschema
import numpy as np
import pytest
import sigmf

from baseband.capture import metadata, sigmf_writer
from baseband.capture.sigmf_writer import SigmfWriter
from baseband.errors import InputError, RunError
from tests.capture.reading import opened

PARTS = np.random.default_rng(1).integers(-100, 100, (50, 3, 2))
SAMPLES = (PARTS @ [1, 1j]).T.astype(np.complex64)
HEADER = {"core:datatype": "ci16_le", "core:num_channels": 3, "core:sample_rate": 1e6}
# The package's own ``validate`` checks its schema again on each call, which is slow.
SCHEMA = sigmf.schema.get_schema()
VALIDATOR = jsonschema.validators.validator_for(SCHEMA)(SCHEMA)


def read_sigmf(path):
    with opened(path) as recording:
        recording.verify()
    return recording


def append(writer, filler=300):
    start = {"core:sample_start": writer.count}
    segment = start | {"pdma:sample_count": 50, "pdma:filler": [0.25] * (filler // 5)}
    writer.append(SAMPLES, [segment], [start | {"core:sample_count": 20}])


def assert_valid(base, appends):
    theirs = sigmf.fromfile(f"{base}.sigmf-meta", autoscale=False)
    VALIDATOR.validate(json.loads(base.with_suffix(".sigmf-meta").read_text()))
    assert len(theirs.get_captures()) == len(theirs.get_annotations()) == appends
    np.testing.assert_array_equal(theirs.read_samples().T, np.tile(SAMPLES, appends))
    ours = read_sigmf(base.with_suffix(".sigmf-data"))
    np.testing.assert_array_equal(ours.samples.read(0, 10**6), np.tile(SAMPLES, appends))
    assert not ours.warnings
    return ours


@pytest.fixture
def pair(tmp_path):
    with SigmfWriter(tmp_path / "a", HEADER) as writer:
        for _ in range(3):
            append(writer)
    return tmp_path / "a.sigmf-meta"


def edit(path, **keys):
    document = json.loads(path.read_text())
    document["global"] |= {f"core:{key}": value for key, value in keys.items()}
    path.write_text(json.dumps(document))


def test_the_pair_is_valid_after_every_append(tmp_path):
    with SigmfWriter(tmp_path / "a", HEADER) as writer:
        for done in range(1, 7):
            append(writer, filler=3000)
            assert not assert_valid(tmp_path / "a", done).checksums
    assert assert_valid(tmp_path / "a", 6).checksums


def test_the_metadata_is_copied_only_when_it_has_doubled(tmp_path):
    sizes = set()
    with SigmfWriter(tmp_path / "a", HEADER) as writer:
        for _ in range(1000):
            append(writer)
            sizes.add((tmp_path / "a.sigmf-meta").stat().st_size)
    assert sum(sizes) < 5 * (tmp_path / "a.sigmf-meta").stat().st_size


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("filler", [10, 3000], ids=["samples fill it", "metadata fills it"])
def test_a_full_disk_leaves_every_append_readable(tmp_path, filler):
    with (
        files_limited_to(30_100),
        pytest.raises(OSError, match="too large"),
        SigmfWriter(tmp_path / "a", HEADER) as writer,
    ):
        while True:
            append(writer, filler)
    assert writer.count > 100
    assert_valid(tmp_path / "a", writer.count // 50)
    assert len(list(tmp_path.iterdir())) == 2


def test_samples_that_only_partly_fit_are_taken_back(tmp_path, monkeypatch):
    def write_half(file, offset, data):
        os.pwrite(file.fileno(), data[:301], offset)
        raise OSError(errno.ENOSPC, "No space left on device")

    with SigmfWriter(tmp_path / "a", HEADER) as writer:
        append(writer)
        monkeypatch.setattr(sigmf_writer, "_write_at", write_half)
        with pytest.raises(OSError, match="No space"):
            append(writer)
    assert assert_valid(tmp_path / "a", 1).checksums


def test_the_writer_stops_where_the_reader_would_refuse(tmp_path, monkeypatch):
    monkeypatch.setattr(metadata, "MAX_METADATA_BYTES", 20_000)
    with pytest.raises(RunError, match="limit"), SigmfWriter(tmp_path / "a", HEADER) as writer:
        while True:
            append(writer)
    assert assert_valid(tmp_path / "a", writer.count // 50).checksums
    assert (tmp_path / "a.sigmf-meta").stat().st_size > 18_000


def test_an_entry_torn_at_any_byte_costs_that_entry_alone(tmp_path):
    path = tmp_path / "a.sigmf-meta"
    with SigmfWriter(tmp_path / "a", HEADER) as writer:
        append(writer, 10)
        append(writer, 10)
        before = path.read_bytes()
        append(writer, 10)
        after = path.read_bytes()
    changed = [index for index in range(len(after)) if before[index] != after[index]]
    segment_end = after.rindex(b"]}") + 1
    for tear in changed:
        path.write_bytes(after[:tear] + before[tear:])
        assert len(metadata.read_metadata(path).segments) == 2 + (tear > segment_end)


def test_cut_metadata_keeps_its_whole_entries(pair):
    os.truncate(pair, pair.read_text().rindex("pdma:filler"))
    found = metadata.read_metadata(pair)
    assert [segment.start for segment in found.segments] == [0, 50]
    assert "cut short" in str(found.warnings[0])


def test_damage_in_the_middle_is_not_repaired(pair):
    pair.write_text(pair.read_text().replace('start":50,', 'start":50,,', 1))
    with pytest.raises(InputError, match=r"line \d+ column"):
        read_sigmf(pair)


@pytest.mark.parametrize("order", ["le", "be"])
@pytest.mark.parametrize("number", ["f32", "f64", "i32", "i16", "i8", "u32", "u16", "u8"])
def test_every_complex_type(tmp_path, number, order):
    bits = int(number[1:])
    dtype = np.dtype(f"{'<' if order == 'le' else '>'}{number[0]}{bits // 8}")
    middle = 2 ** (bits - 1) if number[0] == "u" else 0
    (PARTS + middle).astype(dtype).tofile(tmp_path / "a.sigmf-data")
    header = HEADER | {"core:datatype": f"c{number}" + f"_{order}" * (bits > 8)}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": header}))
    samples = read_sigmf(tmp_path / "a.sigmf-meta").samples.read(0, 50)
    np.testing.assert_array_equal(samples, SAMPLES + (0.5 + 0.5j) * bool(middle))


def test_a_dataset_with_a_header_and_a_trailer(tmp_path):
    (tmp_path / "b.dat").write_bytes(b"head" + PARTS.astype("<i2").tobytes() + b"end")
    document = {
        "global": HEADER | {"core:dataset": "b.dat", "core:trailing_bytes": 3},
        "captures": [{"core:sample_start": 0, "core:header_bytes": 4}],
    }
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(document))
    recording = read_sigmf(tmp_path / "a.sigmf-meta")
    np.testing.assert_array_equal(recording.samples.read(0, 99), SAMPLES)
    assert not recording.warnings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_metadata_as_windows_saves_it(pair, encoding):
    edit(pair, datatype=" CI16_LE", sample_rate="1e6", num_channels=3.0)
    pair.write_bytes(pair.read_text().replace(", ", ",\r\n").encode(encoding))
    recording = read_sigmf(pair)
    assert (recording.sample_rate_hz, recording.samples.count) == (1e6, 150)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"num_channels": 10**12}, "core:num_channels is 1000000000000"),
        ({"num_channels": True}, "core:num_channels"),
        ({"sample_rate": float("nan")}, "core:sample_rate"),
        ({"sample_rate": "3,84"}, "core:sample_rate is '3,84'"),
        ({"trailing_bytes": 2**60}, "leave nothing"),
        ({"datatype": "rf32_le"}, "real samples"),
        ({"hw": "\ud800"}, "not JSON"),
        ({"datatype": "ci12"}, "not a sample type"),
        ({"version": "2.0.0"}, "newer"),
        ({"extensions": [{"name": "pdma", "version": "2.0.0"}]}, "newer"),
        ({"dataset": "../a.sigmf-data"}, "beside the metadata"),
        ({"sha512": "0" * 128}, "checksum mismatch"),
    ],
)
def test_bad_keys_are_named(pair, keys, message):
    edit(pair, **keys)
    with pytest.raises(InputError, match=message):
        read_sigmf(pair)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("[1]", "not a JSON object"),
        ("{}", "lacks global"),
        ("[" * 100_000, "not JSON"),
        ("9" * 100_000, "not JSON"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_documents(pair, text, message):
    pair.write_text(text)
    with pytest.raises(InputError, match=message):
        read_sigmf(pair)


def test_a_cut_data_file_is_not_called_a_checksum_mismatch(pair):
    os.truncate(pair.with_suffix(".sigmf-data"), 120 * 12)
    recording = read_sigmf(pair)
    assert (recording.samples.count, recording.checksums) == (120, ())
    assert "cut short" in str(recording.warnings[0])


@pytest.mark.parametrize(("gone", "kept"), [("meta", "data"), ("data", "meta")])
def test_half_a_pair(pair, gone, kept):
    pair.with_suffix(f".sigmf-{gone}").unlink()
    with pytest.raises(InputError, match=f"a.sigmf-{gone}, is missing"):
        read_sigmf(pair.with_suffix(f".sigmf-{kept}"))
