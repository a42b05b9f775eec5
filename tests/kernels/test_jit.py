import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

from baseband.kernels.jit import kernel

CALLER = """
from baseband.kernels.jit import kernel
from scratch.callee import constant

@kernel
def doubled():
    return 2 * constant()
"""
CALLEE = """
from baseband.kernels.jit import kernel

@kernel(inner=True)
def constant():
    return {}
"""
# Each round imports the package anew, as another process would.
ROUNDS = """
import importlib, pathlib, sys
def run():
    for name in [n for n in sys.modules if n.startswith(("scratch", "baseband.kernels"))]:
        del sys.modules[name]
    doubled = importlib.import_module("scratch.caller").doubled
    print(doubled(), len(doubled.stats.cache_hits))
run()
run()
callee = pathlib.Path("scratch/callee.py")
callee.write_text(callee.read_text().replace("21", "500"))
run()
for path in pathlib.Path().rglob("*.nb[ic]"):
    path.write_bytes(path.read_bytes()[:40])
run()
run()
"""


def test_the_cache_is_used_until_a_callee_changes_and_survives_damage(tmp_path):
    package = tmp_path / "scratch"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE.format(21))
    paths = {"PYTHONPATH": str(Path(__file__).parents[2]), "NUMBA_CACHE_DIR": str(tmp_path / "c")}
    done = subprocess.run(
        [sys.executable, "-c", ROUNDS], cwd=tmp_path, env=os.environ | paths, text=True,
        capture_output=True, check=True,
    )  # fmt: skip
    assert done.stdout.splitlines() == ["42 0", "42 1", "1000 0", "1000 0", "1000 1"]
    assert len(list(tmp_path.rglob("*.nbi"))) == 1


@pytest.mark.parametrize("writable_at_import", [False, True])
def test_a_kernel_runs_where_nothing_can_be_written(monkeypatch, writable_at_import):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    def add(a, b):
        return a + b

    compiled = kernel(add) if writable_at_import else None
    monkeypatch.setattr(caching.os, "makedirs", refuse)
    assert (compiled or kernel(add))(2, 3) == 5


def test_a_kernel_runs_when_numbas_internals_have_moved(monkeypatch):
    monkeypatch.delitem(sys.modules, "baseband.kernels.cache", raising=False)
    monkeypatch.delattr(caching, "IndexDataCacheFile")
    monkeypatch.delattr("numba.core.cpu.CPUTargetOptions")
    monkeypatch.setattr(numba, "njit", lambda **options: asked.append(options) or (lambda f: f))
    asked = []
    assert kernel(lambda: 5)() == kernel(inner=True)(lambda: 5)() == 5
    assert asked == [{"nogil": True, "error_model": "numpy"}] * 2
