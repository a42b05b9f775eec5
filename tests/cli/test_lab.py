import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from baseband.cli.lab import command_line
from tests.hw.benches import libiio  # noqa: F401


@pytest.mark.usefixtures("libiio")
def test_the_printed_command_runs_on_the_lab_and_a_kill_ends_it(pdma):
    command = [sys.executable, "-m", "baseband", "lab", "pluto-1x2", "--set", "channel.snr_db=19"]
    command += ["--set", "impairments.tx_gain_error_db=0"]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8", cwd=root) as lab:
        try:
            printed = next(line for line in lab.stdout if line.startswith("pdma run"))
            result = pdma(*shlex.split(printed)[1:], "--frames", 2, "--json").json
        finally:
            lab.terminate()
    assert lab.returncode == 0
    assert (result["backend"]["name"], result["backend"]["emulated"]) == ("pluto", True)
    assert result["users"][0]["snr_db"] == pytest.approx(19, abs=0.5)


def test_the_printed_command_is_quoted_for_the_platform():
    words = ["pdma", "run", r"labs\a.toml", "--set", "radio.carrier_hz=2.44 GHz"]
    windows = r'pdma run labs\a.toml --set "radio.carrier_hz=2.44 GHz"'
    assert command_line(words, "win32") == windows
    assert shlex.split(command_line(words, "linux")) == words


def test_json_is_one_line_with_every_uri(pdma, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("baseband.cli.lab.time.sleep", interrupt)
    (line,) = pdma("lab", "pluto-2x3", "--json").out.splitlines()
    uris = {device["uri"] for device in json.loads(line)["radio"]["devices"].values()}
    assert len(uris) == 4
    assert all(uri.startswith("ip:127.0.0.1:") for uri in uris)
