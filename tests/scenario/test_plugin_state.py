"""A plug-in's own state does not stop it from resuming. A change by its user does."""

import subprocess
import sys
from functools import partial
from importlib import import_module
from itertools import product

import numpy as np
import pytest

import baseband as bb
from baseband.scenario import fingerprint

LAB = """
import collections, functools, types
import numpy as np

GAIN, TABLE, MEMO, SEEN, CALLS, LAZY = 1.0, np.ones(2), {"gain": 1.0}, set(), 0, None
STATS, LOG = collections.Counter(), collections.deque()
SPACE, RNG = types.SimpleNamespace(gain=1.0, calls=0), np.random.default_rng(0)
SCRATCH = np.zeros(3)

def helper(g): return g.sum(axis=-2).conj().swapaxes(-1, -2) * GAIN * TABLE[0]

def memo(g):
    alias = MEMO
    alias[len(alias)] = g.shape
    SEEN.add(g.shape)
    return helper(g) * MEMO["gain"]

def counter(g):
    global CALLS, LAZY
    CALLS += 1
    LAZY = np.ones(1) if LAZY is None else LAZY
    return helper(g) * LAZY

def library_objects(g, log=[]):
    log.append(1), LOG.append(1), STATS.update("a"), RNG.random()
    SPACE.calls += 1
    SCRATCH[:] += 1
    return helper(g) * SPACE.gain

@functools.lru_cache
def ones(size): return np.ones(size)
def cached(g): return helper(g) * ones(1)

def make():
    memo, calls = {}, 0
    def inner(g):
        nonlocal calls
        calls += 1
        memo[calls] = 1
        return helper(g)
    return inner
closure = make()

class Model:
    gain, total = 1.0, 0
    def __call__(self, g):
        Model.total += 1
        self.last = g
        return helper(g) * self.gain
model = Model()

def channel(rng, *shape):
    global CALLS
    CALLS += 1
    return rng.normal(size=shape)
"""
STATEFUL = ["memo", "counter", "library_objects", "cached", "closure", "model"]
FILE_FORMS = ["state_lab.py:{}", "front.py:{}"]


@pytest.fixture
def lab(tmp_path, monkeypatch):
    (tmp_path / "state_lab.py").write_text(LAB)
    (tmp_path / "front.py").write_text("from state_lab import *")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield import_module("state_lab")
    del sys.modules["state_lab"]


def sweep(beamformer):
    """A sweep that calls the plug-in many times, and keeps a checkpoint."""
    keys = {"pattern.beamformer": beamformer, "channel.block": 50}
    scenario = bb.load_scenario("near-far-1x2", keys)
    return bb.ber_sweep(scenario, [0, 6], vectors=200, workers=1, checkpoint="checkpoint")


@pytest.mark.parametrize(
    ("name", "form"),
    [*product(STATEFUL, ["function", "state_lab:{}"]), *product(["counter"], FILE_FORMS)],
)
def test_it_resumes_in_the_same_process(lab, name, form):
    def part():
        return getattr(lab, name) if form == "function" else form.format(name)

    first, again = sweep(part()), sweep(part())
    assert (again.points, again.plugins) == (first.points, first.plugins)


def test_two_plug_ins_may_share_a_counter(lab):
    keys = {"pattern.beamformer": lab.counter, "channel.model": lab.channel}
    first, again = (bb.rate_study(bb.load_scenario("near-far-1x2", keys), 2) for _ in range(2))
    assert lab.CALLS > 20 and len(first.plugins) == 2 and again.plugins == first.plugins


def test_a_plug_in_that_has_run_has_the_hashes_of_a_new_process(lab):
    """So a checkpoint resumes in either process, whatever experiments came before it."""
    script = (
        "import state_lab; from baseband.scenario.fingerprint import fingerprint\n"
        f"for name in {STATEFUL}: print(fingerprint(getattr(state_lab, name)))"
    )
    fresh = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    for name, expected in zip(STATEFUL, fresh, strict=True):
        scenario = bb.load_scenario("near-far-1x2", {"pattern.beamformer": getattr(lab, name)})
        for _ in range(2):
            assert bb.rate_study(scenario, 2).plugins[0].sha256 == expected


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("memo", "GAIN = 2.0"),
        ("memo", "TABLE[0] = 2"),
        ("memo", "MEMO['gain'] = 2.0"),
        ("memo", "MEMO['new'] = 1"),
        ("memo", "MEMO = {'gain': 2.0}"),
        ("counter", "def helper(g): return g[..., 0]"),
        ("counter", "LAZY = -np.ones(1)"),
        ("library_objects", "SPACE.gain = 2.0"),
        ("library_objects", "SCRATCH[1] = -1"),
        ("cached", "GAIN = 2.0"),
        ("closure", "GAIN = 2.0"),
        ("model", "model.gain = 2.0"),
        ("model", "Model.gain = 2.0"),
    ],
)
def test_an_edit_beside_the_state_or_inside_it_is_refused(lab, name, edit):
    sweep(getattr(lab, name))
    exec(edit, vars(lab))
    with pytest.raises(bb.InputError, match="plug-in that has changed"):
        sweep(getattr(lab, name))


def test_the_hash_that_stored_checkpoints_hold_does_not_change():
    """Bytecode differs between versions of Python, so this function holds data alone."""
    part = partial(dict, {"a": [1, 2.5, None], "b": {3}}, table=np.arange(3.0))
    assert fingerprint.fingerprint(part).startswith("4e59360a4dfc884f78e4ce80")
