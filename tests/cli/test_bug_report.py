"""The file that ``pdma doctor --bug-report`` writes."""

import json
import zipfile
from pathlib import Path

import pytest

from baseband.experiments.decode.recording import decode_capture
from baseband.experiments.saved import load_result
from tests.hw.benches import libiio  # noqa: F401

DOCTOR = ("doctor", "pluto-1x2", "--set", "waveform.symbols=4", "--set", "channel.snr_db=12")
STORED = Path(__file__).with_name("bug-report-1.zip")


def unpacked(path, folder):
    with zipfile.ZipFile(path) as archive:
        archive.extractall(folder)
    return json.loads((folder / "report.json").read_text()), load_result(folder / "doctor.json")


def counts(result):
    return [(user.bits, user.errors) for user in result.users]


@pytest.mark.usefixtures("libiio")
def test_it_holds_versions_settings_timings_and_frames_that_decode(pdma, tmp_path):
    path = tmp_path / "bench.zip"
    printed = pdma(*DOCTOR, "--virtual", "--transmit", "--json", "--bug-report", path).json
    report, result = unpacked(path, tmp_path / "files")
    assert (report["format"], json.loads(result.to_json())) == (1, printed)
    assert {"lsa-pdma", "python", "system", "libiio", "pyadi-iio"} <= set(report["versions"])
    board = report["boards"]["tx"]
    assert (board["facts"]["fw_version"], board["facts"]["iiod"]) == ("virtual", "0.24")
    rx_lo = "ad9361-phy/out_altvoltage0_frequency"
    assert (board["found"][rx_lo], board["in_use"][rx_lo]) == ("2400000000", "2440000000")
    assert board["in_use"]["ad9361-phy/out_voltage0_hardwaregain"] == "-40.000000 dB"
    assert set(report["timings_s"]) == {"read tx", "set up", "listen", "trial", "beams"}
    assert [frame["sounding"] for frame in report["frames"]] == [True, False, False] * 2
    stored, _ = unpacked(STORED, tmp_path / "stored")
    assert list(report) == list(stored)
    assert list(board) == list(stored["boards"]["tx"])
    assert list(report["frames"][0]) == list(stored["frames"][0])
    assert counts(decode_capture(path)) == counts(result)
    assert result.users[1].errors > 0


@pytest.mark.usefixtures("libiio")
def test_without_transmit_it_holds_the_boards_as_found(pdma, tmp_path):
    assert pdma(*DOCTOR, "--virtual", "--bug-report", tmp_path / "a.zip").status == 0
    report, _ = unpacked(tmp_path / "a.zip", tmp_path)
    assert report["boards"]["tx"]["found"]["ad9361-phy/debug/loopback"] == "0"
    assert (report["boards"]["tx"]["in_use"], report["frames"]) == ({}, [])


def test_a_fault_in_pdma_is_reported_with_its_traceback(pdma, tmp_path, monkeypatch):
    monkeypatch.setattr("baseband.link.loop.Link.step", lambda _: len(None))
    assert pdma(*DOCTOR, "--transmit", "--bug-report", tmp_path / "a.zip").status == 1
    report, result = unpacked(tmp_path / "a.zip", tmp_path)
    assert "TypeError" in report["traceback"]
    assert result.ready is False


def test_it_replaces_no_file_unasked(pdma, tmp_path):
    path = tmp_path / "a.zip"
    path.write_text("mine")
    refused = pdma(*DOCTOR, "--bug-report", path)
    assert (refused.status, path.read_text()) == (2, "mine")
    assert "--overwrite" in refused.err
    assert pdma(*DOCTOR, "--bug-report", tmp_path / "a.toml").status == 2
    assert pdma(*DOCTOR, "--bug-report", path, "--overwrite").status == 0
    assert zipfile.is_zipfile(path)


def test_the_findings_outlive_a_file_that_cannot_be_written(pdma, tmp_path, monkeypatch):
    path = tmp_path / "a.zip"
    monkeypatch.setattr("baseband.experiments.doctor.diagnose.try_link", lambda *_: path.touch())
    outcome = pdma(*DOCTOR, "--transmit", "--json", "--bug-report", path)
    assert (outcome.status, outcome.json["kind"], path.read_bytes()) == (1, "doctor", b"")


def test_a_stored_report_of_format_1_still_opens(tmp_path):
    report, result = unpacked(STORED, tmp_path)
    assert report["format"] == 1
    assert [user.bits for user in decode_capture(STORED).users] == [4 * 4 * 48 * 2] * 2
    assert [user.frames_found for user in result.users] == [4, 4]
