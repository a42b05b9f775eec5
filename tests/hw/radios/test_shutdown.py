"""A user's script leaves the transmitter silent, however it ends."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from hw.radios.shutdown import uninterrupted
from tests.hw.benches import backend_for, board_of, lab_for, looped, settings, tone
from tests.hw.radios.test_joined_boards import BOARDS, PORTS, is_safe, two_boards

# It imports the libraries once, and then runs each script that it is sent in a process of its own.
LAUNCHER = """
import gc, json, os, signal, sys
import adi
from hw import Adrv9009, Pluto, RadioSettings
from hw.radios.samples import dac_words, np

dac_words(np.zeros((1, 1), np.complex64), 12)
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.freeze()
while line := sys.stdin.readline():
    script, radio = json.loads(line)
    if (child := os.fork()) == 0:
        radio = RadioSettings.model_validate_json(radio)
        exec(script)
        break
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""
# It has no `with` block, no `finally` and no handler.
CARELESS_SCRIPT = """
backend = Pluto(radio, 1)
backend.transmit([[0.5] * 64])
if (worker := os.fork()) == 0:
    signal.raise_signal(signal.SIGTERM)
os.waitpid(worker, 0)
print("pid", os.getpid(), flush=True)
assert sys.stdin.readline() == "end\\n"
"""
# It waits while both boards are loaded and armed.
ARMED_SCRIPT = """
from hw.radios import array, jesd204

jesd204._CLOCK_PAUSE_S = 0
array._expect = lambda *_: (print("pid", os.getpid(), flush=True), sys.stdin.readline())
Adrv9009(radio, 8).transmit([[0.5] * 64] * 8)
"""


class Scripts:
    def __init__(self, launcher):
        self.launcher = launcher

    def start(self, script, lab):
        self._say(json.dumps([script, lab.radio.model_dump_json()]))
        answer = self.launcher.stdout.readline()
        assert answer.startswith("pid "), "the script ended early"
        self.pid = int(answer.split()[1])

    def end(self, ending):
        """Send the script a line or a signal, and return its exit status."""
        if isinstance(ending, str):
            self._say(ending)
        else:
            os.kill(self.pid, ending)
        return int(self.launcher.stdout.readline())

    def _say(self, line):
        print(line, file=self.launcher.stdin, flush=True)


@pytest.fixture(scope="module")
def scripts():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    root = Path(__file__).parents[3]
    with subprocess.Popen([sys.executable, "-c", LAUNCHER], cwd=root, **pipes) as launcher:
        yield Scripts(launcher)


@pytest.mark.usefixtures("libiio")
@pytest.mark.parametrize(
    ("ending", "status"),
    [("end", 0), ("error", 1), (signal.SIGINT, -signal.SIGINT), (signal.SIGTERM, -signal.SIGTERM)],
)
def test_a_careless_script_ends_silent(scripts, ending, status):
    with lab_for(looped()) as lab:
        scripts.start(CARELESS_SCRIPT, lab)
        was_on_air = not lab.is_silent()
        assert (was_on_air, scripts.end(ending)) == (True, status)
        port = board_of(lab).ports[0]
        assert (port.tx_gain.value, port.tx_off.value) == (-89.75, 1)


@pytest.mark.usefixtures("libiio", "no_waits")
def test_sigterm_leaves_no_board_armed(scripts):
    with lab_for(two_boards(), PORTS) as lab:
        scripts.start(ARMED_SCRIPT, lab)
        were_armed = all(board_of(lab, name).tx.armed for name in BOARDS)
        assert (were_armed, scripts.end(signal.SIGTERM)) == (True, -signal.SIGTERM)
        assert all(is_safe(lab, name) for name in BOARDS)


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_waits_for_the_end_of_a_block(ctrl_c):
    steps = []
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        with uninterrupted():
            ctrl_c()
        steps.append("finished")
    assert steps == ["finished"]


def test_ctrl_c_while_a_buffer_is_freed_is_not_lost(libiio, ctrl_c, monkeypatch):
    """It also strikes again in the shutdown that follows, which must still finish."""
    iio, _ = libiio
    destroy, received = iio._buffer_destroy, []
    with lab_for(settings()) as lab:
        with pytest.raises(KeyboardInterrupt), backend_for(lab.radio) as backend:
            backend.transmit(tone())
            monkeypatch.setattr(iio, "_buffer_destroy", lambda buffer: (destroy(buffer), ctrl_c()))
            received.append(backend.receive(100))
        assert not received
        assert board_of(lab).ports[0].tx_off.value == 1


def test_ctrl_c_while_pyadi_connects_is_not_lost(libiio, ctrl_c, monkeypatch):
    monkeypatch.setattr(libiio[0], "_new_uri", lambda _: ctrl_c())
    with lab_for(looped()) as lab, pytest.raises(KeyboardInterrupt):
        backend_for(lab.radio)
