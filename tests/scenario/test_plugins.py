import hashlib
import json
import re
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import baseband as bb
import hw
from baseband.link.bench import BACKENDS
from baseband.report.style import PaperFigure
from baseband.scenario.fingerprint import fingerprint
from hw.radio_settings import BACKEND_NAMES
from tests.hw.benches import libiio  # noqa: F401
from tests.scenario import plugins

FILE = Path(plugins.__file__)
BASE = {"pattern.power": "fixed-ratio", "link.detector": "sic", "link.estimator": "ls"}
BASE |= {"channel.snr_db": 14, "waveform.symbols": 11}
CLONES = {
    "pattern.beamformer": "zf",
    "pattern.power": "quarter",
    "link.detector": "sic",
    "link.estimator": "ls",
    "channel.model": "rayleigh",
    "radio.backend": "emulator",
}


def scenario(changes=None, preset="pluto-2x3"):
    return bb.load_scenario(preset, BASE | (changes or {}))


def clones(form, keys=CLONES):
    forms = {
        "file": lambda name: f"{FILE}:{name}",
        "module": lambda name: f"tests.scenario.plugins:{name}",
        "function": lambda name: getattr(plugins, name),
    }
    return {key: forms[form](CLONES[key]) for key in keys}


def errors(result):
    users = result.points[0].users if result.kind == "ber" else result.users
    return [user.errors for user in users]


def sweep(source, **options):
    source = bb.load_scenario(source, {"channel.block": 100})
    return bb.ber_sweep(source, 14, **{"vectors": 4000, "workers": 1} | options)


@cache
def built_in_run(code):
    return bb.run_link(scenario({"link.code": code}), frames=2)


@cache
def built_in_sweep(level):
    return sweep(scenario(), level=level)


@pytest.mark.parametrize(
    ("key", "code"), [*((key, "none") for key in CLONES), ("link.detector", "ldpc")]
)
def test_a_copy_of_a_built_in_part_gives_its_counts_on_the_link(key, code):
    theirs = bb.run_link(scenario(clones("file", [key]) | {"link.code": code}), frames=2)
    ours = built_in_run(code)
    assert errors(theirs) == pytest.approx(errors(ours), abs=2) and sum(errors(ours)) > 100
    (record,) = theirs.plugins
    assert (record.key, record.sha256) == (key, hashlib.sha256(FILE.read_bytes()).hexdigest())
    assert all(view.worst.stages for view in theirs.diagnostics) and theirs.diagnostics


@pytest.mark.parametrize("level", ["symbol", "waveform"])
@pytest.mark.parametrize(("form", "workers"), [("file", 2), ("module", 1), ("function", 2)])
def test_copies_give_the_same_sweep(form, workers, level):
    theirs = sweep(scenario(clones(form)), level=level, workers=workers)
    assert errors(theirs) == pytest.approx(errors(built_in_sweep(level)), abs=2)


@pytest.mark.parametrize("streams", ["shared", "independent"])
def test_copies_give_the_same_rates(streams):
    keys = {"pattern.streams": streams}
    theirs, ours = (bb.rate_study(scenario(keys | own), 40) for own in (clones("file"), {}))
    assert (theirs.delivered_rate, theirs.sum_rate) == pytest.approx(
        (ours.delivered_rate, ours.sum_rate)
    )


def test_copies_give_the_same_goodput():
    keys = ["pattern.beamformer", "pattern.power", "link.detector"]
    theirs, ours = (
        bb.goodput_study(scenario(own, "pluto-1x2"), 5, drops=2, workers=1)
        for own in (clones("file", keys) | {"link.estimator": "polynomial"}, {})
    )
    assert [p.goodput_bps for p in theirs.points] == [p.goodput_bps for p in ours.points]


@pytest.mark.usefixtures("libiio")
def test_every_door_is_open_on_the_virtual_lab_and_to_the_doctor():
    own = clones("file") | {"radio.backend": f"{FILE}:pluto"}
    theirs, ours = (bb.run_link(scenario(keys), frames=2, virtual=True) for keys in (own, {}))
    assert errors(theirs) == pytest.approx(errors(ours), rel=0.02)
    easy = scenario(own | {"channel.snr_db": 30}, "pluto-1x2")
    found = bb.diagnose(easy, transmit=True, virtual=True)
    assert found.ready and found.emulated and len(found.plugins) == 6
    (point,) = sweep(easy, virtual=True, vectors=1000).points
    assert point.tx_gain_db < easy.radio.tx_gain_db and point.snr_db == pytest.approx(14, abs=2)


@pytest.mark.usefixtures("libiio")
def test_virtual_sends_nothing_through_a_backend_that_may_be_real():
    def real(given):
        backend = plugins.emulator(given)
        backend.describe, backend.transmit = (lambda: {"name": "usrp"}), sent.append
        backend.stop = lambda: None
        return backend

    sent = []
    with pytest.raises(bb.InputError, match="does not say that it is emulated"):
        bb.run_link(scenario({"radio.backend": real}), virtual=True)
    assert not sent


def test_closures_are_curves_of_a_grid_and_reach_workers():
    def with_mu(mu):
        return lambda effective, pattern: np.sqrt(bb.fixed_ratio_power(pattern, mu))

    theirs = sweep(scenario(), grid={"pattern.power": [with_mu(0.1), with_mu(0.3)]}, workers=2)
    ours = sweep(scenario(), grid={"pattern.mu": [0.1, 0.3]})
    assert [point.users for point in theirs.points] == [point.users for point in ours.points]
    assert len({record.sha256 for record in theirs.plugins}) == 2


def test_a_path_starts_at_the_scenarios_file_and_may_import_its_neighbours(tmp_path):
    (tmp_path / "lab_neighbour.py").write_text("from baseband import zf_beams as form")
    (tmp_path / "Lab.py").write_text("import lab_neighbour\nMy_ZF = lab_neighbour.form")
    (tmp_path / "s.toml").write_text('[pattern]\nbeamformer = "Lab.py:My_ZF"')
    assert bb.rate_study(tmp_path / "s.toml", 5).sum_rate == pytest.approx(
        bb.rate_study({}, 5).sum_rate
    )


def test_what_holds_for_a_built_in_part_is_not_claimed_for_another():
    def theory(keys, preset="pluto-1x2"):
        result = sweep(scenario(keys, preset), level="waveform", vectors=1)
        return result.points[0].users[0].theory_ber

    assert theory({}) > 0
    for key in CLONES.keys() - {"link.estimator"}:
        assert theory(clones("function", [key])) is None
    assert theory({"pattern.beamformer": "mrt"}, "pluto-2x3") is None
    with pytest.raises(bb.InputError, match=r"min-ber.*has none for .*plugins:sic"):
        bb.run_link(scenario({"pattern.power": "min-ber", "link.detector": plugins.sic}))
    with pytest.raises(bb.InputError, match="the paper's reading of equation"):
        scenario({"pattern.normalize": False, "pattern.beamformer": plugins.zf})


def spoilt(key, spoil):
    def part(*arguments, **options):
        found = getattr(plugins, CLONES[key])(*arguments, **options)
        if key == "link.detector":
            return bb.Detection(found.labels, spoil(found.symbols), found.variance)
        return spoil(found)

    return part


@pytest.mark.parametrize("key", list(CLONES)[:5])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda value: value[..., :1, :, None][0], r"of shape \[.*\], where \[.*\] is expected"),
        (lambda value: value * np.nan, "NaN"),
        (lambda value: None, "of type NoneType"),
        (lambda value: 1 / 0, r"ZeroDivisionError \(division by zero\) at test_plugins.py, line"),
    ],
    ids=["shape", "nan", "nothing", "exception"],
)
def test_a_fault_names_the_plug_in_and_what_was_expected(key, spoil, message):
    broken = scenario({key: spoilt(key, spoil)})
    for run in (bb.run_link, sweep):
        with pytest.raises(bb.RunError, match=f"{key} = .*spoilt.*{message}.*; it is called with"):
            run(broken)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda found: found.labels, "not a baseband.Detection"),
        (lambda found: replace(found, labels=found.labels + 4), "whole numbers from 0"),
        (lambda found: replace(found, llrs=None), "llrs of type NoneType"),
    ],
)
def test_a_detector_must_give_labels_and_on_a_coded_link_llrs(returned, message):
    keys = {"link.detector": lambda *a, **k: returned(plugins.sic(*a, **k)), "link.code": "ldpc"}
    with pytest.raises(bb.RunError, match=message):
        bb.run_link(scenario(keys))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("gone.py:f", None, "No such file"),
        ("lab.py:g", "def f(): pass", "there is no function g there; it defines f"),
        ("lab.py:f", "def f(:", "SyntaxError"),
        ("lab.py:f", "import sys; sys.exit(3)", "SystemExit"),
        ("no_such_package.lab:f", None, "ModuleNotFoundError"),
        ("lab.py", None, "'lab.py:name'"),
    ],
)
def test_a_plug_in_that_does_not_load_is_bad_input(
    pdma, name, text, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.py").write_text(text or "")
    outcome = pdma("run", "--set", f"pattern.beamformer={name}")
    assert outcome.status == 2 and "pattern.beamformer" in outcome.err and message in outcome.err


@pytest.mark.parametrize("method", ["transmit", "receive", "next_block", "close"])
@pytest.mark.parametrize("error", [OSError("unplugged"), KeyboardInterrupt()])
def test_a_backend_that_raises_keeps_the_results_so_far(method, error):
    def failing(given):
        def call(*arguments):
            if len(done) >= 2:
                raise error
            return original(*arguments)

        backend = plugins.emulator(given)
        original = getattr(backend, method)
        setattr(backend, method, call)
        return backend

    done = []
    with pytest.raises((bb.RunError, KeyboardInterrupt)) as caught:
        easy = scenario({"radio.backend": failing, "channel.snr_db": 40}, "pluto-1x2")
        bb.run_link(easy, frames=3, progress=lambda *_: done.append(1))
    result = caught.value.result
    assert [user.frames_found for user in result.users] == [len(done)] * 2
    assert re.match(r"interrupted|radio.backend = .*failing.* raised OSError", result.failure)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: np.clip(x.view(np.float32), -200, 200).view(np.complex64), "ADC clipped"),
        (lambda x: x * np.nan, r"radio.backend = .* gave user 1 NaN"),
        (lambda x: x, None),
    ],
)
def test_what_a_backend_does_not_say_is_read_from_its_samples(change, message):
    def silent(given):
        backend = plugins.emulator(given)
        receive = backend.receive
        backend.receive = lambda count: [hw.Burst(change(b.samples)) for b in receive(count)]
        return backend

    result = bb.run_link(scenario({"radio.backend": silent}, "pluto-1x2"), frames=1)
    assert re.search(message, result.warnings[0]) if message else not result.warnings


@pytest.mark.parametrize("key", [*CLONES, "adaptive.scheme"])
@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("def f(*arguments): sys.exit(0)", 1),
        ("sys.exit(0)", 2),
        ("def __getattr__(name): sys.exit()", 2),
    ],
    ids=["call", "load", "look-up"],
)
def test_a_plug_in_cannot_end_the_command_in_silence(pdma, tmp_path, key, text, status):
    (tmp_path / "lab.py").write_text(f"import sys\n{text}")
    outcome = pdma("run", "near-far-1x2", "--set", f"{key}={tmp_path / 'lab.py'}:f")
    assert outcome.status == status
    assert re.search(rf"{key} = .*lab.py:f.*SystemExit.* at lab.py, line 2", outcome.err)


def test_a_fault_in_an_installed_plug_in_names_its_line():
    with pytest.raises(bb.RunError, match=r"raised TypeError .* at \w+\.py, line \d+"):
        bb.rate_study(scenario({"pattern.beamformer": "numpy:eye"}), 2)


class TwoArguments(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


@pytest.mark.parametrize("error", [SystemExit(0), TwoArguments(1, 2)], ids=["exit", "error"])
@pytest.mark.parametrize("in_result", [False, True])
def test_a_fault_keeps_its_cause(error, in_result):
    class Lazy:
        def __array__(self, *arguments, **options):
            raise error

    def part(channels):
        return Lazy() if in_result else Lazy().__array__()

    with pytest.raises(bb.RunError, match=r"pattern\.beamformer = ") as caught:
        bb.rate_study(scenario({"pattern.beamformer": part}), 2)
    causes = [caught.value]
    while causes[-1].__cause__:
        causes.append(causes[-1].__cause__)
    assert causes[-1] is error


def test_an_edited_plug_in_is_never_resumed_as_the_old_one(tmp_path):
    path, state = tmp_path / "lab.py", tmp_path / "state"
    path.write_text("import baseband\ndef f(g): return baseband.zf_beams(g)\n")
    named = scenario({"pattern.beamformer": f"{path}:f"})
    first = sweep(named, checkpoint=state)
    assert json.loads(state.read_text())["plugins"] == [first.plugins[0].model_dump()]
    assert sweep(named, checkpoint=state).points == first.points
    path.write_text("import baseband\ndef f(g): return baseband.zf_beams(g + 1)\n")
    for source in (named, first.scenario):
        with pytest.raises(bb.InputError, match="plug-in that has changed"):
            sweep(source, checkpoint=state)


NOTEBOOK = """
import numpy as np
ALPHA, TABLE, OTHER = 0.1, {"w": np.ones(3)}, 1
def helper(x): return x * ALPHA
class Model:
    gain = 2
    def __call__(self, x): return self.gain * x in {"a", "b", "c"}
model = Model()
def part(g, scale=1): return [helper(x) * TABLE["w"] * model(x) for x in g]
"""


def notebook_fingerprint(text):
    exec(text, cells := {"__name__": "__main__"})
    return fingerprint(cells["part"])


@pytest.mark.parametrize(
    ("old", "new"),
    [("0.1", "0.2"), ("ones", "zeros"), ("x * A", "x + A"), ("gain = 2", "gain = 3"), ("=1", "=2")],
)
def test_a_notebook_function_changes_with_all_that_it_refers_to(old, new):
    assert notebook_fingerprint(NOTEBOOK.replace(old, new)) != notebook_fingerprint(NOTEBOOK)


def test_a_notebook_function_is_the_same_in_a_new_process_and_after_unrelated_edits():
    script = NOTEBOOK.replace("}, 1", "}, 2") + (
        "from baseband.scenario.fingerprint import fingerprint; print(fingerprint(part))"
    )
    printed = subprocess.check_output([sys.executable, "-c", "\n\n" + script], text=True)
    assert printed.strip() == notebook_fingerprint(NOTEBOOK)


def test_recordings_and_results_never_import_and_open_without_the_plug_in(
    pdma, tmp_path, monkeypatch
):
    monkeypatch.setattr(PaperFigure, "picture", lambda self, ending, dpi: b"")
    path, mark = tmp_path / "lab.py", tmp_path / "imported"
    path.write_text(FILE.read_text() + f"open({str(mark)!r}, 'w').close()")
    own = scenario({key: f"{path}:{name}" for key, name in CLONES.items()})
    live = bb.run_link(own, frames=2, record=tmp_path / "rec")
    live.save(tmp_path / "run.json")
    sweep(own, grid={"link.detector": ["ml", f"{path}:sic"]}).save(tmp_path / "ber.json")
    mark.unlink()

    for name in ("run", "ber"):
        assert pdma("report", tmp_path / f"{name}.json").status == 0
    assert live.plugins[0].sha256 in (tmp_path / "run.html").read_text()
    decoded = bb.decode_capture(tmp_path / "rec")
    assert decoded.scenario.link.detector == "mmse-sic"
    assert any("a recording never loads code" in warning for warning in decoded.warnings)
    built_in = bb.decode_capture(
        tmp_path / "rec", overrides=["link.detector=sic", "link.estimator=ls"]
    )
    assert errors(built_in) == errors(live) and len(built_in.plugins) == 4
    assert not mark.exists()

    asked = [f"link.detector={path}:sic", f"link.estimator={path}:ls"]
    assert errors(bb.decode_capture(tmp_path / "rec", overrides=asked)) == errors(live)
    assert mark.exists()


def test_hw_takes_a_channel_function_but_imports_nothing():
    channel = hw.ChannelSettings(model=lambda rng, *shape: np.full((*shape, 2), 0.5))
    assert hw.Emulator(1, 1, channel=channel).true_channel([0]).ravel() == pytest.approx([1])
    with pytest.raises(hw.SettingError, match="loads no plug-in"):
        hw.Emulator(1, 1, channel=hw.ChannelSettings(model=f"{FILE}:rayleigh"))


def test_every_backend_that_a_scenario_can_name_is_in_the_table():
    assert tuple(BACKENDS) == BACKEND_NAMES
