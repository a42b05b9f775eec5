"""No command loses another's work, or hides that its own was cut."""

import subprocess
import sys

import pytest

import baseband as bb
from baseband.capture import sigmf_writer
from baseband.experiments.ber.sweep import BerSweep
from baseband.report import page

SWEEP = ("ber", "pluto-1x2", "--vectors", 100, "--workers", 1)


def test_a_failed_report_does_not_hide_that_the_recording_was_cut(pdma, tmp_path, monkeypatch):
    def full_after_three(file, offset, data):
        if offset > 250_000 * 2:
            raise OSError(28, "No space left on device")
        write_at(file, offset, data)

    def refuse(path, _):
        raise bb.InputError(f"cannot write {path}: No space left on device")

    write_at = sigmf_writer._write_at
    monkeypatch.setattr(sigmf_writer, "_write_at", full_after_three)
    monkeypatch.setattr(page, "write_whole", refuse)
    monkeypatch.setattr(page, "_page", lambda _: [])
    outcome = pdma("run", "pluto-1x2", "--record", tmp_path, "--report", tmp_path / "r.html")
    assert outcome.status and "r.html" in outcome.err and "recording to" in outcome.err


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_a_second_sweep_into_one_folder_is_refused(pdma, tmp_path, monkeypatch, flags):
    def meanwhile(sweep, *options):
        monkeypatch.setattr(BerSweep, "run", run)
        second.append(pdma(*SWEEP, "--snr", 9, "--out", tmp_path, *flags))
        run(sweep, *options)

    run, second = BerSweep.run, []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr(BerSweep, "run", meanwhile)
    assert pdma(*SWEEP, "--snr", 5, "--out", tmp_path).status == 0
    assert second[0].status == 2 and "being written by another command" in second[0].err
    assert bb.load_result(tmp_path / "ber.json").points[0].snr_db == 5
    assert not list(tmp_path.glob(".*"))


def test_overwrite_leaves_a_recording_that_is_being_written(tmp_path):
    def meanwhile(*_):
        with pytest.raises(bb.InputError, match="being written"):
            bb.run_link("pluto-1x2", frames=1, record=tmp_path, overwrite=True)

    bb.run_link("pluto-1x2", frames=2, record=tmp_path, progress=meanwhile)
    assert bb.decode_capture(tmp_path).users[0].frames_found == 2
    assert bb.run_link("pluto-1x2", frames=1, record=tmp_path, overwrite=True).failure is None


def test_a_claim_ends_with_a_process_that_is_killed(tmp_path):
    script = (
        "import os, sys, pathlib; from baseband.files import claimed\n"
        "with claimed(pathlib.Path(sys.argv[1])): os._exit(9)"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, tmp_path / "run.sigmf-data"]).returncode == 9
    )
    assert bb.run_link("pluto-1x2", frames=1, record=tmp_path).failure is None
