import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numba
import pytest
from numba.core import caching

from baseband.kernels.jit import kernel
from hw import jit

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
    for name in [n for n in sys.modules if n.startswith(("scratch", "baseband.kernels", "hw"))]:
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
    monkeypatch.delitem(sys.modules, "hw.kernel_cache", raising=False)
    monkeypatch.delattr(caching, "IndexDataCacheFile")
    monkeypatch.delattr("numba.core.cpu.CPUTargetOptions")
    monkeypatch.setattr(numba, "njit", lambda **options: asked.append(options) or (lambda f: f))
    asked = []
    assert kernel(lambda: 5)() == kernel(inner=True)(lambda: 5)() == 5
    assert asked == [{"nogil": True, "error_model": "numpy", "fastmath": False}] * 2


def fail(*_, **__):
    raise RuntimeError("numba has changed")


def rename_on_new_caches(monkeypatch, name):
    create = caching.Cache.__init__

    def create_and_rename(self, function):
        create(self, function)
        self.renamed = self.__dict__.pop(name)

    monkeypatch.setattr(caching.Cache, "__init__", create_and_rename)


CHANGES = {
    "a missing class": lambda patch: patch.delattr(caching, "FunctionCache"),
    "a renamed index": lambda patch: rename_on_new_caches(patch, "_cache_file"),
    "a renamed locator": lambda patch: rename_on_new_caches(patch, "_impl"),
    "another constructor": lambda patch: patch.setattr(caching.Cache, "__init__", lambda _: None),
    "another load": lambda patch: patch.setattr(caching.Cache, "load_overload", lambda _: None),
    "a failing load": lambda patch: patch.setattr(caching.IndexDataCacheFile, "load", fail),
    "a failing save": lambda patch: patch.setattr(caching.IndexDataCacheFile, "save", fail),
}


@pytest.fixture
def fresh_cache(monkeypatch, tmp_path):
    """An empty cache folder, and a ``cache`` module that is imported anew."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    import_module("hw.kernel_cache")
    monkeypatch.delitem(sys.modules, "hw.kernel_cache")
    return tmp_path


def five():
    return 5


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_numbas_cache_only_makes_kernels_compile_again(
    monkeypatch, fresh_cache, change
):
    CHANGES[change](monkeypatch)
    for _ in range(2):
        compiled = kernel(five)
        assert compiled() == 5
        assert not compiled.stats.cache_hits


def test_an_index_that_would_ignore_our_digest_is_not_used(monkeypatch, fresh_cache):
    rename_on_new_caches(monkeypatch, "_cache_file")
    monkeypatch.setattr(caching.Cache, "_save_overload", lambda *_: saved.append(1))
    saved = []
    assert kernel(five)() == 5
    assert saved == []


def test_the_cache_passes_on_whatever_numba_calls_it_with(monkeypatch, fresh_cache):
    calls = []
    for name in ("load_overload", "save_overload"):
        monkeypatch.setattr(caching.Cache, name, lambda _, *a, **k: calls.append((a, k)))
        getattr(kernel(five)._cache, name)(1, 2, 3, new=4)
    assert calls == [((1, 2, 3), {"new": 4})] * 2


def test_inner_kernels_compile_without_the_undocumented_options(monkeypatch, fresh_cache):
    monkeypatch.setattr(jit, "_is_option", lambda _: False)
    inner = jit.kernel(inner=True)(five)
    assert jit.kernel(lambda: 2 * inner())() == 10
