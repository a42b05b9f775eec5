"""Over all keys and commands: a key either changes the result, or is named as having no effect."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import baseband as bb
import hw
from baseband.experiments import export, goodput
from baseband.experiments.compare.setups import contest_key_uses
from baseband.experiments.rate import study as rate
from baseband.link.bench import Bench
from baseband.notices import notice, sentences
from baseband.scenario.key_use import Usage
from baseband.scenario.loading import PRESETS
from baseband.scenario.schema import KEYS, value_of
from tests.helpers import run_warnings
from tests.hw.benches import libiio  # noqa: F401

BASE = {
    "array": {"tx_antennas": 5, "rx_antennas": 2, "beams": 2, "users": 3},
    "channel": {"snr_db": 12, "block": 50},
    "link": {"frames": 2},
    "waveform": {"symbols": 3, "fft_size": 64, "cyclic_prefix": 16},
    "impairments": {"clock_ppm": 5},
}
TWO_PORTS = {"device": "b", "ports": [1, 2]}
OTHER = {
    "array": {
        "tx_antennas": 6, "rx_antennas": 1, "beams": 1, "users": 2,
        "clusters": 2, "grouping": "gain",
    },
    "pattern": {
        "scheme": "pnoma", "matrix": [[1, 0, 1], [0, 1, 1]], "order": "gain", "beamformer": "mrt",
        "power": "sum-rate", "mu": 0.1, "shares": [0.7, 0.2, 0.1], "min_rate": 0.1, "epsilon": 0.1,
        "streams": "independent", "normalize": False, "subbands": 2,
    },
    "link": {
        "modulation": "16qam", "detector": "ml", "estimator": "ls", "csi": "perfect",
        "csi_error_db": -5, "code": "ldpc", "code_rate": 0.8, "frames": 3, "feedback_delay_s": 0.01,
    },
    "channel": {
        "model": "cell", "snr_db": 5, "block": 70, "path": "nowhere.npy", "delay_spread_s": 5e-7,
        "doppler_hz": 50, "user_gain_db": [-3, 0, 2], "k_factor_db": 3,
        "user_angle_deg": [-9, 0, 70], "layout": "taps", "frequency_hz": [-1e6, 1e6],
        "variable": "H", "normalize": True, "axes": ["user", "rx", "tx"], "speed_kmh": 20,
        "cross_gain_db": -9,
    },
    "waveform": {
        "fft_size": 128, "cyclic_prefix": 8, "symbols": 4, "sounding_interval": 1, "backoff_db": 3,
        "pilot_interval": 1,
    },
    "impairments": {
        "clock_ppm": 40, "cfo_hz": 1e4, "delay_samples": 9, "phase_noise_hz": 300, "dc_offset": 0.9,
        "iq_gain_db": 2, "iq_phase_deg": 9, "adc_bits": 4, "adc_backoff_db": 0,
        "tx_gain_error_db": 3, "tx_phase_error_deg": 90, "tx_delay_error_samples": 2,
        "stale_bursts": 1,
    },
    "radio": {
        "backend": "pluto", "carrier_hz": 5.8e9, "sample_rate_hz": 1e7, "tx_gain_db": -9,
        "rx_gain_db": 9, "timeout_s": 1, "retries": 1, "tx_fifo_samples": 1024,
        "transmitters": ["b"],
        "devices": {"b": {"board": "pluto-2t2r", "uri": "ip:127.0.0.1:1"}},
        "users": [TWO_PORTS] * 3,
    },
    "adaptive": {
        "scheme": "tdma", "goal": "sum", "weights": [1, 2, 3], "target_bler": 0.4,
        "min_rate_bps": 1e5,
    },
}  # fmt: skip
VALUES = {f"{name}.{key}": value for name, table in OTHER.items() for key, value in table.items()}
# What a key needs beside it, if the scenario is to stay one that can be.
WITH = {
    "array.beams": {"pattern.scheme": "pnoma"},
    "radio.users": {"radio.devices": {"b": {"board": "pluto-2t2r"}}},
}


def value_for(users, key):
    return (
        VALUES[key][:users]
        if key.startswith(("channel.user_", "adaptive.weights"))
        else VALUES[key]
    )


def exported(scenario, folder):
    result = bb.export_waveform(scenario, folder, frames=2, overwrite=True)
    meta = json.loads(Path(result.files[0]).read_text())
    stated = meta["global"]["core:sample_rate"], meta["captures"][0]["core:frequency"]
    return result, (meta["global"]["core:sha512"], stated)


def swept(scenario, **options):
    result = bb.ber_sweep(scenario, 12, workers=1, **options)
    return result, result.points[0].users


def figures(result, *names):
    return result, result.model_dump(include=set(names))


COMMANDS = {
    "run": lambda s, _: figures(bb.run_link(s), "users"),
    "ber": lambda s, _: swept(s, vectors=2000),
    "ber-waveform": lambda s, _: swept(s, level="waveform", vectors=288),
    "rate": lambda s, _: figures(bb.rate_study(s, 4), "users"),
    "export": exported,
}
# An export's keys that act on its warnings, on its tag, or only when it is decoded.
INDIRECT = {"link.detector", "link.estimator", "radio.tx_fifo_samples"}
SEEN_BY_MODEL = ("channel.", "waveform.", "radio.", "pattern.subbands", "link.feedback")
TOGETHER = {key for key in KEYS if key.startswith(("channel.", "impairments.", "radio.", "wave"))}
TOGETHER -= {"channel.model", "channel.axes", "channel.speed_kmh", "channel.doppler_hz"}
TOGETHER -= {"radio.backend", "radio.devices", "radio.transmitters", "radio.users"}
IN_THE_TAG = ("pattern.", "array.grouping", "link.code_rate")


def named(result):
    form = r"(.*?) (has no effect|have no effect|= \S+ needs a sounded channel)"
    heads = [re.match(form, warning) for warning in result.warnings]
    return {key for head in heads if head for key in head[1].split(", ")}


def test_every_key_is_tried():
    assert tuple(VALUES) == KEYS


@pytest.mark.parametrize(
    ("command", "model"),
    [*((command, "multipath") for command in COMMANDS), ("ber", "rician"), ("rate", "rayleigh")],
)
def test_a_key_changes_the_result_or_is_named(command, model, tmp_path):
    base = {"channel.model": model}
    if command == "run":  # its EVM shows any change, and errors would be split by cause, slowly
        base["channel.snr_db"] = 50

    def outcome(keys):
        return COMMANDS[command](bb.load_scenario(BASE, base | keys), tmp_path)

    # Keys that are named even at their present values can all be changed in one run.
    present = bb.load_scenario(BASE, base)
    first, usual = outcome({key: value_of(present, key) for key in TOGETHER})
    together = named(first) & TOGETHER
    result, found = outcome({key: VALUES[key] for key in together})
    assert found == usual and named(result) >= together

    wrong = []
    for key, value in VALUES.items():
        if key in together or (model != "multipath" and not key.startswith(SEEN_BY_MODEL)):
            continue
        beside = WITH.get(key, {})
        try:
            result, found = outcome(beside | {key: value})
        except (bb.InputError, hw.SettingError):
            continue
        same = found == (outcome(beside)[1] if beside else usual)
        # A frame's tag is made of all keys of its pattern and code, and moves the noise a little.
        if (
            command != "ber"
            and command != "rate"
            and key.startswith(IN_THE_TAG)
            and key in named(result)
        ):
            continue
        if same != (key in named(result)) and not (command == "export" and key in INDIRECT):
            wrong.append((key, same))
    assert wrong == [] or (command, wrong) == ("rate", [("link.csi", True)])


def test_goodput_is_the_same_without_all_that_it_names():
    def study(keys):
        small = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
        small["waveform"] = {"fft_size": 64, "symbols": 8}
        return bb.goodput_study(bb.load_scenario(small, keys), 10, drops=2, workers=1)

    usual = study({})
    # Of these, the first needs other keys, the second cannot stand beside channel.layout, and the
    # others are tried with what goodput does anyway.
    unused = goodput.USAGE.unused(bb.load_scenario({"adaptive": {"scheme": "pattern"}})).keys() - {
        "radio.users",
        "channel.axes",
        "link.csi",
        "link.code",
    }
    changed = study({key: value_for(1, key) for key in unused} | {"channel.model": "rayleigh"})
    assert named(changed) == unused and changed.points == usual.points
    for key in set(KEYS) - unused - {"channel.axes"}:
        if key.startswith(("waveform.", "radio.sample", "channel.")):
            assert study({key: value_for(1, key)}).points != usual.points, key


@pytest.mark.usefixtures("libiio")
def test_the_virtual_lab_is_the_same_without_all_that_it_names():
    def run(keys):
        return bb.run_link(bb.load_scenario("pluto-1x2", keys), frames=1, virtual=True)

    preset = bb.load_scenario("pluto-1x2")
    unused = Usage(["adaptive", "link.frames"], Bench.of(preset, True).key_uses).unused(preset)
    keys = {key: value_for(2, key) for key in unused if not key.startswith(IN_THE_TAG)}
    del keys["channel.layout"]  # it excludes channel.axes
    del keys["channel.speed_kmh"]  # it excludes channel.doppler_hz
    changed = run(keys | {"channel.model": preset.channel.model})
    assert named(changed) == keys.keys() and changed.users == run({}).users


@pytest.mark.parametrize("preset", PRESETS)
def test_a_presets_own_values_are_not_the_users(preset):
    scenario = bb.load_scenario(bb.load_scenario(preset), {"seed": 2})
    others = (Usage([], each) for each in (Bench.of(scenario).key_uses, contest_key_uses))
    of_rate = Usage(["adaptive"], partial(rate._key_uses, sweeps_snr=False))
    for usage in (export.USAGE, goodput.USAGE, of_rate, *others):
        assert usage.warnings(scenario) == []


def test_real_radios_use_no_emulated_channel():
    scenario = bb.load_scenario("pluto-1x2", ["radio.backend=pluto", "channel.snr_db=5"])
    assert sentences(run_warnings(scenario)) == ["channel.snr_db has no effect on real radios"]


@pytest.mark.parametrize(
    "grid",
    [
        "link.feedback_delay_s=0,0.1",
        "impairments.cfo_hz=0,1e4",
        "link.code_rate=0.3,0.6",
        "channel.k_factor_db=3,6",
    ],
)
def test_a_grid_over_an_unused_key_is_refused(grid):
    with pytest.raises(bb.InputError, match=f"--grid {grid.partition('=')[0]} .*no effect"):
        bb.ber_sweep("paper-3x5", 10, grid=[grid])


def test_a_grid_over_a_user_s_port_is_refused_at_symbol_level():
    with pytest.raises(bb.InputError, match=r"--grid radio\.users\.2\.device .*no effect"):
        bb.ber_sweep("pluto-2x3", 10, grid=["radio.users.2.device=rx1,rx2"])


def test_a_key_that_only_some_curves_use_is_named_for_the_others():
    grid = ["channel.model=rayleigh,multipath", "channel.delay_spread_s=1e-7,2e-7"]
    result = bb.ber_sweep("pluto-1x2", 10, grid=grid, vectors=10, workers=1)
    assert re.match("with channel.model=rayleigh.*delay_spread_s has no effect", result.warnings[0])


@pytest.mark.parametrize("gain_db", [30, -80])
@pytest.mark.parametrize("command", ["run", "ber", "ber-waveform", "rate", "goodput"])
def test_every_command_warns_of_a_file_at_another_level(command, gain_db, tmp_path):
    np.save(tmp_path / "h.npy", np.full((1, 2, 1, 1), 10 ** (gain_db / 20)))
    file = {"channel.model": "file", "channel.path": tmp_path / "h.npy", "link.frames": 1}
    other = {"goodput": lambda s, _: (bb.goodput_study(s, -30, drops=1, workers=1),)}
    result = (COMMANDS | other)[command](bb.load_scenario("pluto-1x2", file), tmp_path)[0]
    assert any(f"mean power of {gain_db:+.1f} dB" in warning for warning in result.warnings)


@pytest.mark.parametrize("command", ["rate", "ber"])
@pytest.mark.parametrize("layout", ["frequency", "taps"])
def test_the_sample_rate_acts_on_a_frequency_response_and_not_on_taps(command, layout, tmp_path):
    hertz = np.linspace(-8e6, 8e6, 65)
    response = (1 + np.exp(-2j * np.pi * hertz * 150e-9)) / 2**0.5
    np.save(
        tmp_path / "h.npy",
        np.tile(response if layout == "frequency" else [0.8, 0.6j], (1, 2, 1, 1, 1)),
    )
    keys = {"channel.path": tmp_path / "h.npy", "channel.layout": layout, "channel.snr_db": 12}
    if layout == "frequency":
        keys["channel.frequency_hz"] = [-8e6, 8e6]
    (result, slow), (_, fast) = (
        COMMANDS[command](bb.load_scenario("pluto-1x2", keys | {"radio.sample_rate_hz": hz}), None)
        for hz in (2e6, 8e6)
    )
    assert ("radio.sample_rate_hz" in named(result)) == (slow == fast) == (layout == "taps")


@pytest.mark.parametrize("keys", [{}, {"adaptive.scheme": "pattern", "link.csi": "perfect"}])
def test_each_setting_that_a_reason_names_makes_its_keys_act(keys, tmp_path):
    np.save(tmp_path / "h.npy", np.ones((3, 2, 5)))
    scenario = bb.load_scenario(BASE, keys)
    usage, tried = Usage(["adaptive"], Bench.of(scenario).key_uses), 0
    for key, reason in usage.unused(scenario).items():
        if remedy := re.search(r'set (\S+) = "(.*)"', reason):
            needed = {
                "pattern.shares": VALUES["pattern.shares"],
                "channel.path": tmp_path / "h.npy",
            }
            changed = bb.load_scenario(
                scenario, needed | {"channel.model": "rayleigh", remedy[1]: remedy[2]}
            )
            assert key not in usage.unused(changed), reason
            tried += 1
    assert tried > 10


@pytest.mark.parametrize("command", ["ber", "rate", "export"])
@pytest.mark.parametrize("in_file", [False, True])
def test_a_shared_port_is_named_by_a_command_that_has_no_ports(command, in_file, tmp_path):
    radio = {"devices": {"b": {"board": "pluto-2t2r"}}, "users": [TWO_PORTS] * 3}
    scenario = bb.load_scenario(BASE, {f"radio.{key}": value for key, value in radio.items()})
    if in_file:
        scenario = bb.load_scenario(BASE | {"radio": radio})
    result, _ = COMMANDS[command](scenario, tmp_path)
    assert {"radio.devices", "radio.users"} <= named(result)


def test_many_users_copies_of_one_warning_are_folded_only_where_the_same_words_apply():
    def lost(users, snr_db):
        each = (notice("lost", "user {user} lost {n}", user=user, n=user) for user in users)
        return [warning.prefixed("at {snr_db} dB, ", snr_db=snr_db) for warning in each]

    assert sentences([*lost([1, 2, 3, 4], 0), notice("other", "other"), *lost([5, 6], 9)]) == [
        "at 0 dB, user 1 lost 1 (the same warning applies to users 2, 3, 4)",
        "other",
        "at 9 dB, user 5 lost 5",
        "at 9 dB, user 6 lost 6",
    ]
