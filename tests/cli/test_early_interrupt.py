import subprocess
import sys
from pathlib import Path

import pytest

# Ctrl-C arrives as typer is imported, in a library that mishandles it in one of these ways.
SCRIPT = """
import ctypes, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)

def press():
    signal.raise_signal(signal.SIGINT)

def blame_the_installation():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("reinstall") from None

def hang():
    press(), press()
    print("still loading")

def lose_in_a_callback_from_c():
    ctypes.CFUNCTYPE(None)(press)()
    for _ in range(3000):
        time.sleep(0.01)
    print("still loading")

class Lose:
    def __del__(self):
        raise KeyboardInterrupt

class Finder:
    def find_spec(self, name, *_):
        if name == "typer":
            globals()[sys.argv.pop()]()

sys.meta_path.insert(0, Finder())
from baseband.__main__ import main
main()
"""


@pytest.mark.parametrize(
    "how", ["blame_the_installation", "hang", "lose_in_a_callback_from_c", "Lose"]
)
def test_ctrl_c_during_the_imports_exits_with_130_and_says_nothing(how):
    command = [sys.executable, "-c", SCRIPT, "--version", how]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"")


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("ctypes.CFUNCTYPE(None)(press)(); sys.exit(0)", 130),  # it ends before the retry
        ("caught(); sys.exit(1)", 130),
        ("caught(); sys.exit(0)", 0),  # as `pdma lab` does
        ("sys.exit(2)", 2),
    ],
)
def test_the_status_after_a_ctrl_c_that_did_not_end_the_command(command, status):
    script = f"""
import contextlib, ctypes, signal, sys, types
signal.signal(signal.SIGINT, signal.default_int_handler)
def press():
    signal.raise_signal(signal.SIGINT)
def caught():
    with contextlib.suppress(KeyboardInterrupt):
        press()
def command():
    {command}
sys.modules["baseband.cli.main"] = types.SimpleNamespace(main=command)
from baseband.__main__ import main
main()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True
    )
    assert (done.returncode, done.stderr) == (status, b"")
