"""What the user is told while kernels compile."""

import numpy as np
import pytest

from baseband.cli import main as cli
from baseband.compiling import note_compiling, watching_compiler
from baseband.kernels.jit import kernel


@pytest.fixture
def new_kernel(monkeypatch, tmp_path):
    """Makes one kernel anew, as each process would, with a cache that starts empty."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def multiply(left, right, products):
        for index in range(len(left)):
            products[index] = left[index] * right[index]

    return lambda: kernel(multiply)


def test_a_command_says_once_that_it_compiles_and_the_next_does_not(
    new_kernel, monkeypatch, capsys
):
    def command(*_, **__):
        for kind in (int, float):
            new_kernel()(*np.ones((3, 2), kind))

    monkeypatch.setattr(cli, "app", command)
    for compiles in (True, False):
        cli.main([])
        assert capsys.readouterr() == ("", f"{cli.COMPILING}\n" if compiles else "")


def test_nobody_is_told_after_the_block():
    told = []
    with watching_compiler(lambda: told.append(1)):
        pass
    note_compiling()
    assert told == []
