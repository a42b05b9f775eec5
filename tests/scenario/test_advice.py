"""A warning is true, and following its remedy removes it."""

import re
from itertools import product

import numpy as np
import pytest

import baseband as bb
from baseband.link.checks import check_waveform_link
from baseband.precoding.eye import eye_opening
from baseband.precoding.pattern import fixed_ratio_power
from baseband.scenario.checks import check_link
from baseband.scenario.parts import policy_of

ONE_BEAM = {
    "array.tx_antennas": 1,
    "array.rx_antennas": 1,
    "array.beams": 1,
    "pattern.scheme": "pnoma",
}


def remedies(warning):
    """Each ``key = value`` after the semicolon, as for --set."""
    found = re.findall(r'(\w+\.\w+) = (\[.*\]|"[\w-]+"|[\d.e-]*\d)', warning.rpartition("; ")[2])
    return [f"{key}={value}" for key, value in found]


def kind(warning):
    return re.sub(r"[\d.]+", "", warning.partition(";")[0])


def check_all_advice(scenario):
    warnings = check_waveform_link(scenario)
    for warning in warnings:
        for remedy in remedies(warning):
            after = check_waveform_link(bb.load_scenario(scenario, [remedy]))
            assert kind(warning) not in map(kind, after), (warning, remedy)
    return warnings


@pytest.mark.parametrize("detector", ["sic", "mmse-sic", "ml"])
@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam"])
def test_the_advised_mu_is_lower_and_all_below_it_work(detector, modulation):
    advised = 0
    for users, mu in product([2, 3], [1 / 36, 1 / 9, 0.25, 0.5, 1, 4]):
        keys = {"link.detector": detector, "link.modulation": modulation, "pattern.mu": mu}
        scenario = bb.load_scenario({}, ONE_BEAM | keys | {"array.users": users})
        for warning in check_all_advice(scenario):
            highest = float(remedies(warning)[0].partition("=")[2])
            assert highest < mu
            for lower in np.geomspace(highest / 20, highest, 15):
                policy = policy_of(scenario)
                assert eye_opening(policy, fixed_ratio_power(policy.pattern, lower)) > 0
            advised += 1
    assert advised


@pytest.mark.parametrize(
    ("preset", "overrides"),
    [
        ("paper-3x5", "pattern.streams=independent"),
        ("paper-3x7", "pattern.streams=independent pattern.beamformer=rzf"),
        ("paper-3x5", "pattern.power=sum-rate pattern.min_rate=1"),
        ("paper-3x5", "pattern.min_rate=1 pattern.subbands=2 link.code_rate=0.3"),
        ("paper-3x5", "channel.doppler_hz=5"),
        ("paper-3x7", "link.estimator=ls"),
        ("pluto-2x3", "pattern.mu=0.1"),
        ("pluto-2x3", "pattern.power=fixed-ratio link.detector=sic"),
        ("pluto-1x2", "channel.model=rayleigh"),
    ],
)
def test_following_a_remedy_removes_the_warning(preset, overrides):
    warnings = check_all_advice(bb.load_scenario(preset, overrides.split()))
    assert warnings and all(map(remedies, warnings))


def test_ml_is_not_advised_where_it_would_be_refused():
    keys = ["array.rx_antennas=1", "link.modulation=64qam", "pattern.mu=0.01"]
    (warning,) = check_all_advice(bb.load_scenario("paper-3x5", keys))
    assert warning.endswith("give each user 3 antennas")


def test_qpsk_at_a_quarter_never_closes_the_eye():
    array = {"tx_antennas": 12, "rx_antennas": 1, "beams": 12, "users": 64}
    warnings = check_link(bb.load_scenario({"array": array}))
    assert not any("eye" in warning for warning in warnings)
    assert "put at most 20 users on a beam" in warnings[0]
    assert check_link(bb.load_scenario({}, ONE_BEAM | {"array.users": 20})) == []


def test_an_export_sends_every_stream_and_says_nothing_else(tmp_path):
    scenario = bb.load_scenario("paper-3x5", ["pattern.streams=independent", "waveform.symbols=2"])
    exported = bb.export_waveform(scenario, tmp_path, frames=1)
    decoded = bb.decode_capture(tmp_path / "tx.sigmf-meta")
    assert not any("not sent" in warning for warning in exported.warnings + decoded.warnings)
    assert [user.bits // (2 * 2 * 96) for user in decoded.users] == [3, 2, 2, 1, 1]
