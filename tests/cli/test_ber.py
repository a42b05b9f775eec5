import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from baseband.experiments.ber.sweep import BerSweep

QUICK = ("ber", "paper-3x7", "--workers", "1", "--vectors", "4e4")
SMALL = ("ber", "pluto-1x2", "--workers", "1", "--vectors", "2000")


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache" / "lsa-pdma"


def test_the_table_says_which_csi_and_bounds_a_point_with_no_errors(pdma, cache):
    done = pdma(*QUICK, "--snr", "-5:60:65")
    assert (done.status, done.err) == (0, "")
    assert "perfect CSI" in done.out and "symbol level" in done.out
    low, high = (line.split() for line in done.out.splitlines()[5:7])
    assert (low[0], high[0], len(low)) == ("-5", "60", 8)
    assert low[1][0].isdigit() and high[1].startswith("<")
    assert not list(cache.iterdir())


def test_files_agree_and_are_not_replaced_unasked(pdma, tmp_path):
    out = tmp_path / "my curves"
    command = (*SMALL, "--snr", "10,20", "--grid", "link.csi=perfect,estimated", "--out", out)
    result = pdma(*command, "--json").json
    assert json.loads((out / "ber.json").read_text()) == result
    assert (out / "ber.png").read_bytes().startswith(b"\x89PNG")
    assert (out / "ber.pdf").read_bytes().startswith(b"%PDF")
    rows = list(csv.DictReader((out / "ber.csv").read_text().splitlines()))
    assert [(row["csi"], float(row["snr_db"]), int(row["errors"])) for row in rows] == [
        (point["settings"]["link.csi"], point["snr_db"], user["errors"])
        for point in result["points"]
        for user in point["users"]
    ]

    other = pdma(*command, "--set", "seed=2")
    assert other.status == 2 and "--overwrite" in other.err
    (out / "ber-checkpoint.json").unlink()
    assert pdma(*command).status == 2
    assert json.loads((out / "ber.json").read_text()) == result


def test_running_again_resumes_after_a_kill_and_after_ctrl_c(pdma, cache, monkeypatch):
    command = ["ber", "pluto-1x2", "--snr", "10", "--workers", "1", "--vectors", "1e6", "--json"]
    whole = pdma(*command).json["points"][0]
    # The child saves after its first step, and is then killed.
    script = (
        "import os, sys, baseband.experiments.ber.sweep as b, baseband.cli.main as m\n"
        "import baseband.study.engine as e; e._SAVE_SECONDS = -1\n"
        "run, die = b.BerSweep.run, lambda *_: os.kill(os.getpid(), 9)\n"
        "b.BerSweep.run = lambda s, workers, path, _: run(s, workers, path, die)\n"
        "m.main(sys.argv[1:])"
    )
    killed = subprocess.run([sys.executable, "-c", script, *command], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL and list(cache.glob("*.json"))

    def run_one_step(sweep, workers, path, _):
        run(sweep, workers, path, lambda *_: signal.default_int_handler(signal.SIGINT, None))

    run = BerSweep.run
    with monkeypatch.context() as patch:
        patch.setattr(BerSweep, "run", run_one_step)
        stopped = pdma(*command)
    assert (stopped.status, stopped.json["points"][0]["stop"]) == (130, None)
    assert "resuming at 26%" in stopped.err  # 256 of the 1,000 blocks
    assert "resumes" in stopped.err and "Traceback" not in stopped.err
    again = pdma(*command)
    assert "resuming at 51%" in again.err
    assert again.json["points"][0]["users"] == whole["users"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--snr 0:30:0", "never lead from 0 to 30"),
        ("--snr 30:0:2", "never lead from 30 to 0"),
        ("--snr 0-30", "START:END:STEP"),
        ("--snr nan", "from -100 to 200"),
        ("--snr 0:30:1e-9", "larger steps"),
        ("--vectors 0", "--vectors must be"),
        ("--vectors 1.5", "whole number"),
        ("--vectors 10 --errors 5", "--max-vectors in its place"),
        ("--precision 10", "0.1 asks for"),
        ("--level frames", "symbol or waveform"),
        ("--level symbol --virtual", "leave out --level symbol"),
        ("--workers 0", "from 1 to"),
        ("--grid link.detecter=ml", "link.detector"),
        ("--grid link.detector", "no values"),
        ("--grid link.modulation=[qpsk,qpsk", "not closed"),
        ("--method importance --grid channel.block=1,2", "no effect with --method importance"),
        ("--grid link.detector=sic,zf", "link.detector=zf"),
        ("--grid channel.snr_db=1,2", "--snr"),
        ("--grid seed=1 --grid seed=2", "twice"),
        ("--grid seed=1:200", "the limit is 2000"),
        ("--grid link.modulation=qpsk,256qam --set link.detector=ml", "=256qam: ml would try"),
        ("--snr 3 --ebn0 3", "give one"),
        ("--set pattern.normalize=false", "rate studies"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(pdma, arguments, message):
    done = pdma("ber", *arguments.split())
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_overwrite_leaves_no_figure_of_the_earlier_sweep(pdma, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    (tmp_path / "bler.png").touch()
    assert pdma(*SMALL, "--snr", 10, "--out", tmp_path).status == 2
    assert pdma(*SMALL, "--snr", 10, "--out", tmp_path, "--overwrite").status == 0
    assert not (tmp_path / "bler.png").exists()
