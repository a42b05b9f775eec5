"""Frames as arrays, saved channels, and rows."""

import csv
import io
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import baseband as bb
from tests.hw.benches import libiio  # noqa: F401

SHORT = {"waveform.symbols": 4, "pattern.power": "fixed-ratio", "pattern.order": "listed"}
MULTIPATH = SHORT | {
    "channel.model": "multipath",
    "channel.delay_spread_s": 3e-7,
    "channel.snr_db": 27,
}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder, live = tmp_path_factory.mktemp("run"), []
    result = bb.run_link(
        bb.load_scenario("pluto-2x3", MULTIPATH), frames=12, record=folder,
        save_channel=folder / "measured.npz", on_frame=live.append,
    )  # fmt: skip
    return folder, result, live


@pytest.fixture(scope="module")
def arrays(recorded):
    return list(bb.read_frames(recorded[0]))


def counted(frames, detector):
    errors = Counter()
    for f in frames:
        found = bb.detect(
            f.received, f.channel, f.weights, f.noise_variance, f.widths, f.wanted, detector
        )
        errors[f.user] += np.bitwise_count(found.labels ^ f.labels[:, f.wanted]).sum()
    return [errors[user] for user in sorted(errors)]


@pytest.mark.parametrize("detector", ["sic", "mmse-sic", "ml"])
def test_detect_on_the_arrays_gives_the_counts_of_decode(recorded, arrays, detector):
    folder, _, live = recorded
    decoded = bb.decode_capture(folder, overrides={"link.detector": detector})
    expected = [user.errors for user in decoded.users]
    assert sum(expected) > 0
    assert counted(arrays, detector) == counted(live, detector) == expected


def test_the_arrays_obey_the_model_with_their_noise(arrays):
    left = [
        np.mean(abs(f.received - f.channel @ f.weights @ f.sent) ** 2) / f.noise_variance
        for f in arrays
    ]
    assert len(left) == 36 and np.mean(left) == pytest.approx(1, abs=0.1)


def test_a_loop_is_read_with_its_own_payload_on_every_pass(tmp_path):
    bb.export_waveform(bb.load_scenario("pluto-1x2", SHORT), tmp_path / "tx", frames=2)
    loop = np.tile(np.fromfile(tmp_path / "tx/tx.port1.cf32", np.complex64), 3)
    noise = np.random.default_rng(1).normal(size=(len(loop), 2)) @ [1e-3, 1e-3j]
    (0.5 * loop + noise).astype(np.complex64).tofile(tmp_path / "rx.cf32")
    state = np.geterr()
    with pytest.warns(UserWarning, match="one receiver"):
        frames = [
            frame
            for frame in bb.read_frames(tmp_path / "rx.cf32", description=tmp_path / "tx")
            if np.geterr() == state
        ]
    assert [f.frame for f in frames if f.user == 2] == [1, 2, 3, 4, 5, 6]
    assert counted(frames, "sic") == [0, 0]

    measured = tmp_path / "measured.npz"
    result = bb.decode_capture(
        tmp_path / "rx.cf32", description=tmp_path / "tx", save_channel=measured
    )
    saved = np.load(measured)
    assert abs(saved["response"]) == pytest.approx(np.ones((6, 2, 1, 1, 96)), abs=0.15)
    assert saved["snr_db"] == pytest.approx(result.users[0].snr_db, abs=0.3)

    noise.astype(np.complex64).tofile(tmp_path / "rx.cf32")
    with pytest.raises(bb.RunError, match="no frame found"), pytest.warns(UserWarning, match="one"):
        next(bb.read_frames(tmp_path / "rx.cf32", description=tmp_path / "tx"))


def test_a_callback_sees_a_files_own_bits_and_cannot_spoil_the_run(tmp_path):
    def spoil(frame):
        errors.extend(counted([frame], "sic"))
        frame.weights[:] = frame.channel[:] = 0

    errors = []
    (tmp_path / "a").write_bytes(bytes(range(256)))
    link = bb.load_scenario("pluto-1x2", {"channel.model": "awgn"} | SHORT)
    result = bb.run_link(link, send={1: tmp_path / "a"}, out=tmp_path, on_frame=spoil)
    assert result.failure is None and len(errors) > 4 and not any(errors)


def test_the_saved_channel_is_the_true_one(tmp_path):
    taps = np.random.default_rng(2).normal(size=(3, 3, 1, 2, 3, 2)) @ [1, 1j]
    np.save(tmp_path / "true.npy", taps)
    file = {"channel.model": "file", "channel.path": tmp_path / "true.npy", "channel.snr_db": 20}
    array = {"array": {"tx_antennas": 2, "rx_antennas": 1, "beams": 2, "users": 3}}
    bb.run_link(
        bb.load_scenario(array, SHORT | file), frames=6, save_channel=tmp_path / "measured.npz"
    )
    saved = np.load(tmp_path / "measured.npz")
    true = taps @ np.exp(-2j * np.pi * np.outer(range(3), saved["frequency_hz"]) / 3.84e6)
    power = np.mean(abs(true) ** 2)
    assert np.mean(abs(saved["response"]) ** 2) == pytest.approx(1, abs=1e-4)
    assert saved["snr_db"] == pytest.approx(20 + 10 * np.log10(power), abs=0.3)
    assert np.std(abs(saved["response"]) - abs(true) / power**0.5) < 0.07
    # A receiver's own phase and delay are lost, and what lies between the TX ports is not.
    measured, exact = (g[..., 0, :] * g[..., 1, :].conj() for g in (saved["response"], true))
    assert abs(np.angle(np.sum(measured * exact.conj(), axis=-1))).max() < 0.05


def test_decode_saves_what_the_run_saved_however_it_finds_the_frames(recorded, tmp_path):
    folder = recorded[0]
    live = np.load(folder / "measured.npz")
    bb.decode_capture(folder, save_channel=tmp_path / "own.npz")
    assert np.array_equal(np.load(tmp_path / "own.npz")["response"], live["response"])
    shutil.copy(folder / "run.sigmf-data", tmp_path / "raw.ci16")
    raw = {"description": folder, "channels": 3, "save_channel": tmp_path / "raw.npz"}
    bb.decode_capture(tmp_path / "raw.ci16", **raw)
    searched = np.load(tmp_path / "raw.npz")
    assert np.std(abs(searched["response"]) - abs(live["response"])) < 0.1
    assert searched["snr_db"] == pytest.approx(live["snr_db"], abs=0.3)


@pytest.mark.usefixtures("libiio")
@pytest.mark.parametrize("virtual", [False, True])
def test_a_replay_has_each_users_snr(virtual, tmp_path):
    link = bb.load_scenario("near-far-1x2", MULTIPATH)
    live = bb.run_link(link, frames=2, virtual=virtual, save_channel=tmp_path / "measured.npz")
    again = bb.load_scenario("near-far-1x2", SHORT | {"channel.path": tmp_path / "measured.npz"})
    replay = bb.run_link(again, frames=2)
    assert (again.channel.model, replay.warnings) == ("file", [])
    for first, second in zip(live.users, replay.users, strict=True):
        assert second.snr_db == pytest.approx(first.snr_db, abs=1)


def test_a_saved_channel_outweighs_all_but_the_keys_that_come_with_it(tmp_path):
    measured = Path(__file__).parents[1] / "stored" / "channel-1.npz"
    made = {"channel": {"model": "awgn", "snr_db": 5, "user_gain_db": [-9, 0, 0, 0, 0]}}
    for source in (made, bb.load_scenario(made)):
        channel = bb.load_scenario(source, {"channel.path": measured}).channel
        assert (channel.model, round(channel.snr_db), channel.user_gain_db) == ("file", 18, None)
    louder = bb.load_scenario("near-far-1x2", {"channel.path": measured, "channel.snr_db": 30})
    assert bb.load_scenario(louder, {"seed": 2}).channel == louder.channel
    assert (louder.channel.snr_db, louder.impairments.tx_gain_error_db) == (30, 0)
    assert bb.rate_study(louder, 2).warnings[0].endswith("leave out channel.snr_db")


def test_a_channel_is_kept_at_ctrl_c_and_never_replaced_unasked(tmp_path):
    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    link, path = bb.load_scenario("pluto-1x2", SHORT), tmp_path / "measured.npz"
    with pytest.raises(KeyboardInterrupt) as stopped:
        bb.run_link(link, save_channel=path, progress=interrupt)
    assert stopped.value.result.written == [str(path)]
    with pytest.raises(bb.InputError, match="already there"):
        bb.run_link(link, save_channel=path)
    with pytest.raises(bb.RunError, match="no sounding reached"):
        deaf = bb.load_scenario(link, {"channel.snr_db": -40})
        bb.run_link(deaf, frames=1, save_channel=path, overwrite=True)
    assert len(np.load(path)["response"]) == 2
    with pytest.raises(bb.InputError, match=r"\.npz"):
        bb.run_link(link, save_channel=tmp_path / "measured.npy")


def test_missed_soundings_are_warned_of(tmp_path):
    np.save(tmp_path / "h.npy", np.array([[1, 1], [1, 1e-4], [1, 1]]).reshape(3, 2, 1, 1))
    file = {"channel.model": "file", "channel.path": tmp_path / "h.npy", "radio.users": []}
    result = bb.run_link(
        bb.load_scenario("pluto-1x2", SHORT | file),
        frames=6,
        save_channel=tmp_path / "measured.npz",
    )
    assert "lacks 1 sounding" in result.warnings[-1]
    assert len(np.load(tmp_path / "measured.npz")["response"]) == 2


def test_the_commands_print_csv_and_name_their_files(pdma, tmp_path):
    files = [tmp_path / name for name in ("a.npz", "run.sigmf-data", "run.sigmf-meta")]
    run = pdma(
        "run", "pluto-1x2", "--frames", 2, "--csv", "--record", tmp_path, "--save-channel", files[0]
    )
    assert all(f"wrote {path}" in run.err for path in files)
    decode = pdma("decode", files[2], "--csv", "--save-channel", tmp_path / "b.npz")
    assert f"wrote {tmp_path / 'b.npz'}" in decode.err
    live, decoded = (list(csv.DictReader(io.StringIO(each.out))) for each in (run, decode))
    assert len(live) == 6 and [row | {"path": str(files[2])} for row in live] == decoded
    assert pdma("run", "--csv", "--json").status == 2
    assert pdma("decode", files[2], "--save-channel", files[0]).status == 2
    several = pdma(
        "decode",
        files[2],
        Path(__file__).parents[2] / "captures",
        "--save-channel",
        tmp_path / "c.npz",
    )
    assert several.status == 2 and "one recording" in several.err


@pytest.mark.parametrize(
    "path",
    [
        path
        for path in sorted((Path(__file__).parents[1] / "stored").glob("*.json"))
        if "checkpoint" not in path.name
    ],
    ids=lambda p: p.stem,
)
def test_every_kind_of_result_has_flat_rows(path):
    rows = bb.load_result(path).rows()
    assert rows and all(row.keys() == rows[0].keys() for row in rows)
    assert all(isinstance(cell, str | int | float | None) for row in rows for cell in row.values())


def test_the_rows_of_a_run_add_up_to_its_totals(recorded):
    result = recorded[1]
    for user in result.users:
        assert (
            sum(row["errors"] for row in result.rows() if row["user"] == user.user) == user.errors
        )
