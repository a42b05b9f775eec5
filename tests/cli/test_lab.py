import json
import shlex
import signal
from types import SimpleNamespace

import pytest

from baseband.cli.lab import command_line
from tests.hw.benches import libiio  # noqa: F401


@pytest.mark.usefixtures("libiio")
def test_the_printed_command_runs_on_the_lab_and_a_kill_ends_it(pdma, capsys, monkeypatch):
    result = {}

    def while_serving(_):
        command = capsys.readouterr().out.splitlines()[-1]
        assert command.startswith("pdma run")
        result.update(pdma(*shlex.split(command)[1:], "--frames", 2, "--json").json)
        assert callable(signal.getsignal(signal.SIGTERM)), "a kill would end the tests"
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("baseband.cli.lab.time", SimpleNamespace(sleep=while_serving))
    changes = ("--set", "channel.snr_db=19", "--set", "impairments.tx_gain_error_db=0")
    assert pdma("lab", "pluto-1x2", *changes).status == 0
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
