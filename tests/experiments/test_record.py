"""A run's own recording: valid SigMF, and the same counts as the live run."""

import json
import multiprocessing
import os
import resource
import shutil
import time
from dataclasses import replace

import numpy as np
import pytest
import sigmf

from baseband.errors import InputError, RunError
from baseband.experiments.decode.recording import decode_capture
from baseband.experiments.run import run_link
from baseband.link.bench import Bench
from baseband.scenario.loading import load_scenario

SHORT = {"waveform.symbols": 12, "link.frames": 6, "pattern.power": "fixed-ratio"}
MULTIPATH = {"channel.model": "multipath"}
NOISY = load_scenario("pluto-2x3", SHORT | {"channel.snr_db": 20})


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, run_link(NOISY, record=folder)


@pytest.fixture
def run(tmp_path, recorded):
    """The result of a run, of which ``tmp_path`` holds a copy of the recording."""
    shutil.copytree(recorded[0], tmp_path, dirs_exist_ok=True)
    return recorded[1]


def edit(folder, change):
    path = folder / "run.sigmf-meta"
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def statuses(result):
    return {frame.status for frame in result.frames}


@pytest.mark.parametrize(
    ("preset", "changes", "expected"),
    [
        ("paper-3x5", {"link.frames": 1, "pattern.streams": "independent"}, {"found"}),
        ("pluto-1x2", {"link.modulation": ["qpsk", "16qam"]}, {"found"}),
        ("pluto-2x3", {"channel.user_gain_db": [0, -60, 0]}, {"found", "not found"}),
        ("pluto-2x3", {"impairments.stale_bursts": 12, "link.frames": 1}, {"not found"}),
        ("pluto-2x3", {"pattern.power": "sum-rate"}, {"found", "not served"}),
        ("pluto-2x3", MULTIPATH | {"pattern.power": "min-ber", "link.frames": 1}, {"found"}),
        (
            "pluto-2x3",
            {"link.code": "ldpc", "channel.snr_db": -2, "link.frames": 6},
            {"found", "not found"},
        ),
        ("pluto-2x3", {"waveform.pilot_interval": 5, "channel.doppler_hz": 50}, {"found"}),
    ],
)
def test_decoding_repeats_the_live_run(tmp_path, preset, changes, expected):
    try:
        live = run_link(
            load_scenario(preset, SHORT | {"link.frames": 3} | changes), record=tmp_path
        )
        decoded = decode_capture(tmp_path)
    except RunError as error:
        live = error.result
        with pytest.raises(RunError, match="no frame found") as again:
            decode_capture(tmp_path)
        decoded = again.value.result
    assert statuses(live) >= expected
    assert (decoded.users, decoded.frames) == (live.users, live.frames)
    assert (decoded.scenario, decoded.diagnostics) == (live.scenario, live.diagnostics)


def test_decoding_follows_pilots_that_change_between_soundings(tmp_path):
    keys = {"adaptive.scheme": "sdma", "array.tx_antennas": 4, "channel.model": "multipath"}
    keys |= {"channel.snr_db": 8, "waveform.sounding_interval": 1, "link.frames": 4}
    keys |= {"channel.delay_spread_s": 1e-6}
    live = run_link(load_scenario("pluto-2x3", SHORT | keys), record=tmp_path)
    meta = json.loads((tmp_path / "run.sigmf-meta").read_text())
    described = [each["pdma:description"] for each in meta["captures"][1::2]]
    assert len({(each["pilot_symbols"], each["pilot_blocks"]) for each in described}) > 1
    decoded = decode_capture(tmp_path)
    assert (decoded.users, decoded.frames) == (live.users, live.frames)
    assert sum(user.codeword_errors for user in live.users) < live.users[0].codewords

    edit(tmp_path, lambda meta: meta["captures"][1]["pdma:description"].update(pilot_blocks=99))
    with pytest.raises(InputError, match="pilots or carriers; restore the file"):
        decode_capture(tmp_path)


def test_a_recording_keeps_its_own_layout_where_this_release_would_choose_another(
    tmp_path, monkeypatch, pdma
):
    keys = {"array.tx_antennas": 32, "link.code": "ldpc", "link.frames": 1}
    earlier = {"_sounding_comb": lambda *_: 1, "_HIGH_ARRAY_GAIN": 1000}
    with monkeypatch.context() as patch:
        for name, value in earlier.items():
            patch.setattr(f"baseband.waveform.layout.{name}", value)
        live = run_link(load_scenario("pluto-2x3", SHORT | keys), record=tmp_path)
    sizes = {"fft_size": 128, "cyclic_prefix": 32, "symbols": 12, "tx_ports": 32, "beams": 2}
    edit(tmp_path, lambda meta: meta["global"].update({"pdma:layout": sizes}))
    assert live.users[0].goodput_bps > 0
    assert decode_capture(tmp_path).users == live.users
    shutil.copytree(tmp_path, copy := tmp_path / "copy")
    totals = pdma("decode", tmp_path / "run.sigmf-meta", copy, "--json", "--workers", 1).json
    assert totals["users"][0]["goodput_bps"] == live.users[0].goodput_bps


def tapped(backend, change):
    receive = backend.receive
    backend.receive = lambda count: change(receive(count))
    return backend


def test_the_file_holds_the_adc_counts_and_marks_the_frames(tmp_path):
    bursts = []
    with Bench.of(NOISY).open(NOISY) as backend:
        tapped(backend, lambda taken: bursts.append(taken) or taken)
        live = run_link(NOISY, backend=backend, record=tmp_path)
    theirs = sigmf.fromfile(str(tmp_path / "run.sigmf-meta"), autoscale=False)
    theirs.validate()
    assert theirs.get_global_field("core:datatype") == "ci16_le"
    given = np.hstack([np.vstack([burst.samples for burst in taken]) for taken in bursts])
    np.testing.assert_array_equal(theirs.read_samples().T, given)
    marks = [mark for mark in theirs.get_annotations() if mark["core:label"].startswith("frame")]
    assert len(marks) == sum(user.frames_found for user in live.users) == 18
    for mark in marks:  # A frame opens with 320 silent samples.
        own = given[int(mark["core:comment"].split()[1]) - 1, mark["core:sample_start"] :]
        assert own[20:300].var() < 0.5 * own[340:620].var()


def test_a_backend_without_a_converter_that_overflows_and_sticks(tmp_path):
    history = []

    def spoil(taken):
        history.append(taken)
        late = len(history) > 5
        taken = [*taken[:2], history[:5][-1][2]]
        return [
            replace(burst, samples=burst.samples / 3000, full_scale=1.0, overflow=late and not user)
            for user, burst in enumerate(taken)
        ]

    with Bench.of(NOISY).open(NOISY) as backend:
        live = run_link(NOISY, backend=tapped(backend, spoil), record=tmp_path)
    assert statuses(live) == {"found", "overflow", "stale"}
    assert decode_capture(tmp_path).frames == live.frames


def test_another_detector_gives_what_it_would_have_given_live(tmp_path, run):
    decoded = decode_capture(tmp_path, overrides=["link.detector=SIC"])
    assert decoded.users == run_link(load_scenario(NOISY, {"link.detector": "sic"})).users
    assert decoded.users != run.users
    with pytest.raises(InputError, match="cannot set seed"):
        decode_capture(tmp_path, overrides={"seed": 2})


def test_annotations_are_only_hints_and_nothing_that_the_scenario_names_is_opened(tmp_path, run):
    edit(tmp_path, lambda meta: meta.update(annotations=[{"core:sample_start": 10**15}]))
    channel = {"model": "file", "path": str(tmp_path / "gone.npy")}
    edit(tmp_path, lambda meta: meta["global"]["pdma:scenario"]["channel"].update(channel))
    assert decode_capture(tmp_path, overrides={"link.detector": "ml"}).frames == run.frames


def test_frames_are_found_when_the_samples_have_moved(tmp_path, run):
    data = tmp_path / "run.sigmf-data"
    other = np.random.default_rng(1).normal(0, 300, (7777, 6)).astype("<i2").tobytes()
    data.write_bytes(other + data.read_bytes() + other)
    with pytest.raises(InputError, match="checksum mismatch"):
        decode_capture(tmp_path)
    decoded = decode_capture(tmp_path, skip_checksum=True)
    (warning,) = decoded.warnings  # and none of an adjacent signal
    assert "whole file was searched" in warning
    for found, live in zip(decoded.users, run.users, strict=True):
        assert (found.frames_found, found.frames_lost, found.bits) == (6, 0, live.bits)
        assert found.errors == pytest.approx(live.errors, rel=0.2)


def test_frames_are_found_when_samples_were_taken_out(tmp_path, run):
    data = tmp_path / "run.sigmf-data"
    data.write_bytes(data.read_bytes()[12 * 3000 :])
    decoded = decode_capture(tmp_path)
    assert "whole file was searched" in " ".join(decoded.warnings)
    assert [user.frames_found for user in decoded.users] == [6, 6, 6]


def test_a_run_is_read_once_and_its_faulty_samples_are_named(tmp_path, run, monkeypatch):
    meta, data = json.loads((tmp_path / "run.sigmf-meta").read_text()), tmp_path / "run.sigmf-data"
    parts = np.fromfile(data, "<i2").reshape(-1, 6).astype("<f4")
    parts[:, :2] = parts[:, :2].clip(*np.percentile(parts[:, :2], [0.5, 99.5]))
    (mark,) = (
        each
        for each in meta["annotations"]
        if (each["core:label"], each["core:comment"]) == ("frame 2", "user 3")
    )
    spoilt = mark["core:sample_start"] + 2000
    parts[spoilt, 5] = np.nan
    parts.tofile(data)
    edit(tmp_path, lambda meta: meta["global"].update({"core:datatype": "cf32_le"}))
    monkeypatch.delattr("baseband.experiments.decode.opened.survey")
    decoded = decode_capture(tmp_path, skip_checksum=True)
    assert f"1 sample(s) are NaN or infinite, from sample {spoilt} on" in decoded.warnings[0]
    assert "clipped" in decoded.warnings[1]
    lost = [(row.frame, row.user, row.status) for row in decoded.frames if row.status != "found"]
    assert lost == [(2, 3, "broken")]


def test_a_cut_file_gives_its_frames_and_counts_the_rest_as_lost(tmp_path, run):
    data = tmp_path / "run.sigmf-data"
    os.truncate(data, data.stat().st_size * 2 // 3 + 5)
    decoded = decode_capture(tmp_path)
    assert decoded.frames[:12] == run.frames[:12]
    assert [frame.status for frame in decoded.frames[12:]] == ["missing"] * 6
    assert "cut short" in decoded.warnings[0]


def description_of(meta):
    return meta["captures"][1]["pdma:description"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda meta: meta["global"].pop("pdma:tag"), "lacks global.pdma:tag"),
        (lambda meta: meta["global"]["pdma:scenario"].update(format=2), "newer"),
        (lambda meta: meta["global"]["pdma:scenario"]["array"].update(users=10**9), "array.users"),
        (lambda meta: meta["global"]["pdma:layout"].update(symbols=10**12), "pdma:layout"),
        (lambda meta: meta["global"]["pdma:layout"].update(pilot_symbols=3), "pdma:layout"),
        (lambda meta: meta["global"]["pdma:layout"].update(sounding_comb=5), "pdma:layout"),
        (lambda meta: meta["global"]["pdma:layout"].update(windowing=4), "pdma:layout"),
        (lambda meta: meta["global"]["pdma:payload"].update(seed=2), "seed"),
        (lambda meta: meta["global"].update({"pdma:loop_frames": 10**12}), "loop_frames"),
        (lambda meta: meta["captures"][1].update({"pdma:sample_count": 10**15}), "sample_count"),
        (lambda meta: meta["captures"][2].update({"core:sample_start": 10**15}), "sample_start"),
        (lambda meta: meta["captures"].pop(2), "must be data frame 1"),
        (lambda meta: description_of(meta)["weights"][0].pop(), "does not fit"),
        (lambda meta: description_of(meta).update(owners=[0, 1, 7]), "does not fit"),
        (lambda meta: description_of(meta).update(scale=[float("nan")]), "finite"),
    ],
)
def test_bad_keys_of_the_extension_are_named(tmp_path, run, change, message):
    edit(tmp_path, change)
    with pytest.raises(InputError, match=message):
        decode_capture(tmp_path)


def test_a_recording_is_replaced_only_when_asked(tmp_path, run, recorded):
    with pytest.raises(InputError, match="--overwrite"):
        run_link(NOISY, frames=1, record=tmp_path)
    with pytest.raises(InputError, match="perfect"):
        run_link(load_scenario(NOISY, {"link.csi": "perfect"}), record=tmp_path, overwrite=True)
    for path in recorded[0].iterdir():
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()
    run_link(NOISY, frames=1, record=tmp_path, overwrite=True)
    assert decode_capture(tmp_path).frames == run.frames[:3]


@pytest.mark.usefixtures("recorded")  # numba has then written its cache
def test_a_full_disk_ends_the_run_and_keeps_its_frames(tmp_path):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (650_000, before[1]))
    try:
        with pytest.raises(RunError, match="Every finished frame") as stopped:
            run_link(NOISY, record=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert 0 < stopped.value.result.users[0].frames_found < 6
    assert decode_capture(tmp_path).users == stopped.value.result.users


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_killed_run_keeps_its_frames(tmp_path, recorded):
    options, meta = {"frames": 100_000, "record": tmp_path}, tmp_path / "run.sigmf-meta"
    fork = multiprocessing.get_context("fork")  # A new interpreter would take seconds to start.
    child = fork.Process(target=run_link, args=[NOISY], kwargs=options)
    child.start()
    try:
        while child.is_alive() and not (meta.exists() and "frame 7" in meta.read_text()):
            time.sleep(0.01)
    finally:
        child.kill()
        child.join()
    sigmf.fromfile(str(meta)).validate()
    decoded = decode_capture(tmp_path)
    assert decoded.users[0].frames_found >= 7
    assert decoded.frames[:18] == recorded[1].frames
