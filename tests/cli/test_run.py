import signal
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import pytest

from baseband import load_scenario
from baseband.report import live


def test_the_table_has_a_row_for_each_user_and_says_it_is_emulated(pdma):
    outcome = pdma("run", "pluto-1x2", "--frames", 2)
    assert (outcome.status, outcome.err) == (0, "")
    assert "emulated awgn channel" in outcome.out
    rows = [line.split() for line in outcome.out.splitlines() if line.split()[0].isdigit()]
    assert [row[:3] for row in rows] == [["1", "24576", "0"], ["2", "24576", "0"]]


def test_json_stands_alone_on_stdout_and_warnings_go_to_both(pdma):
    outcome = pdma("run", "pluto-1x2", "--frames", 1, "--set", "pattern.mu=1", "--json")
    result = outcome.json
    assert (result["format"], result["seed"]) == (1, 1)
    assert load_scenario(result["scenario"]).pattern.mu == 1
    assert result["users"][0]["errors"] > 0
    assert result["warnings"][0] in outcome.err


def test_no_frame_found_exits_with_1_and_gives_no_ber(pdma):
    outcome = pdma("run", "pluto-1x2", "--frames", 1, "--set", "channel.snr_db=-20", "--json")
    assert outcome.status == 1
    assert "no frame found" in outcome.err
    assert [(user["ber"], user["frames_lost"]) for user in outcome.json["users"]] == [(None, 1)] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "link.detecter=ml"], "did you mean link.detector"),
        (["--frames", "0"], "link.frames"),
        (["nowhere.toml"], "neither a file nor a preset"),
        (["--set", "channel.model=file", "--set", "channel.path=none.npy"], "none.npy"),
        (["--report", "run.sigmf-data"], "end its name in .html"),
        (["--report", "nowhere/r.html"], "does not exist"),
        (["--set", "\x1b[2J=1"], r"\x1b[2J is not a known key"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(pdma, arguments, message):
    outcome = pdma("run", *arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert outcome.err.count("\n") == 1


def test_init_writes_a_scenario_that_runs_and_keeps_an_existing_file(pdma, tmp_path):
    path = tmp_path / "my lab.toml"
    assert pdma("init", path, "--preset", "pluto-1x2").status == 0
    assert pdma("run", path, "--frames", 1).status == 0
    assert pdma("init", path).status == 2
    assert tomllib.loads(path.read_text(encoding="utf-8"))["array"]["users"] == 2


def test_live_runs_until_it_is_stopped_and_then_gives_the_totals(pdma, monkeypatch):
    def clock():
        """Two readings for each table, a second apart. The kill comes after the third frame."""
        yield from range(5)
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=clock().__next__))
    keys = ["--set", "link.frames=1", "--set", "waveform.symbols=4"]
    outcome = pdma("run", "pluto-1x2", "--live", *keys)
    assert (outcome.err.count("Ctrl-C"), outcome.status) == (2, 0)
    assert outcome.out.splitlines()[-1].split()[:3] == ["2", str(3 * 4 * 96 * 2), "0"]


def test_the_demo_prints_one_table_and_says_what_it_holds_for(pdma):
    out = pdma("run", "--frames", 2, "--set", "channel.snr_db=50").out
    assert out.count("\nuser ") == 1 and "< 1.6e-4" in out  # 3.69 errors in 24,576 bits
    assert "only for the channels of this run" in out and out.count("too few frames") == 1


def test_help_loads_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "baseband", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "pydantic", "matplotlib", "cvxpy", "adi"}
