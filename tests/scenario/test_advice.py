"""A refusal or a warning is true, and following its remedy removes it."""

import re
from itertools import product

import numpy as np
import pytest

import baseband as bb
from baseband.notices import sentences
from baseband.precoding.eye import eye_opening
from baseband.precoding.pattern import fixed_ratio_power
from baseband.scenario.checks import check_link, serving_remedy
from baseband.scenario.parts import policy_of
from tests.helpers import run_warnings
from tests.scenario import plugins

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
    warnings = sentences(run_warnings(scenario))
    for warning in warnings:
        for remedy in remedies(warning):
            after = sentences(run_warnings(bb.load_scenario(scenario, [remedy])))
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
            policy = policy_of(scenario)
            for lower in np.geomspace(highest / 20, highest, 15):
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
        ("paper-two-clusters", "channel.cross_gain_db=-20"),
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
    warnings = sentences(check_link(bb.load_scenario({"array": array})))
    assert not any("eye" in warning for warning in warnings)
    assert "put at most 20 users on a beam" in warnings[0]
    assert check_link(bb.load_scenario({}, ONE_BEAM | {"array.users": 20})) == []


def test_an_export_sends_every_stream_and_says_nothing_else(tmp_path):
    scenario = bb.load_scenario("paper-3x5", ["pattern.streams=independent", "waveform.symbols=2"])
    exported = bb.export_waveform(scenario, tmp_path, frames=1)
    decoded = bb.decode_capture(tmp_path / "tx.sigmf-meta")
    assert not any("not sent" in warning for warning in exported.warnings + decoded.warnings)
    assert [user.bits // (2 * 2 * 96) for user in decoded.users] == [3, 2, 2, 1, 1]


PAIRS = {  # the tutorial's pairs.toml
    "array": {"tx_antennas": 2, "rx_antennas": 1, "users": 4},
    "channel": {"model": "rician", "user_gain_db": [-18, -18, 0, 0]},
}
OWN_DETECTOR = f"link.detector={plugins.__name__}:sic"
SHARES = "pattern.power=shares pattern.shares="
MANY_BITS = "array.rx_antennas=1 link.modulation=64qam pattern.mu=0.01"

# Each row is a bad scenario (a source and overrides), words of its complaint, and its remedies:
# {the remedy as the message words it: the overrides that it means}. "-key" leaves an override out.
ADVICE = [
    # Loading, and single keys
    ("paper-3x5", "link.detecter=ml", "not a known key",
     {"did you mean link.detector?": "-link.detecter link.detector=ml"}),
    ("paper-3x5", "link.snr=3", "not a known key",
     {"did you mean channel.snr_db?": "-link.snr channel.snr_db=3"}),
    ("paper-3x5", "link.detector", "cannot set",
     {"as in link.detector=ml": "-link.detector link.detector=ml"}),
    ("paper-3x5", "link.modulation=qpsk link.modulation.2=bpsk", "cannot set",
     {"set the whole value": "-link.modulation.2 link.modulation=[qpsk,bpsk,qpsk,qpsk,qpsk]"}),
    ("paper-3x5", 'waveform.fft_size="256"', "waveform.fft_size is",
     {"without quotes": "waveform.fft_size=256"}),
    ("paper-3x5", "channel.user_gain_db=3", "channel.user_gain_db is",
     {"a list in [brackets]": "channel.user_gain_db=[3,3,3,3,3]"}),
    ("paper-3x5", "pattern.mu=0", "pattern.mu is 0", {"or equal to 0.000001": "pattern.mu=1e-06"}),
    ("paper-3x5", "radio.carrier_hz=2,4GHz", "radio.carrier_hz is",
     {'as in "2.4 GHz"': 'radio.carrier_hz="2.4GHz"'}),
    ("pluto-2x3", "radio.devices.tx={}", "is missing", {"add it": "radio.devices.tx.board=pluto"}),
    # The schema
    ("paper-3x5", "link.modulation=[qpsk]", "1 values for 5 users",
     {"one for each": "link.modulation=[qpsk,qpsk,qpsk,qpsk,bpsk]",
      "a single value for all": "link.modulation=qpsk"}),
    ("near-far-1x2", "array.users=3", "2 values for 3 users",
     {"one for each": "channel.user_gain_db=[-10,0,0]"}),
    ("pluto-2x3", "adaptive.weights=[0,0,0]", "are all 0",
     {"some user a weight above 0": "adaptive.weights=[0,1,0]"}),
    ("paper-3x5", "pattern.matrix=[[1,1,0],[1,0,1]] array.users=4", "pattern.matrix is for",
     {"set array.beams = 2 and array.users = 3": "array.beams=2 array.users=3"}),
    ("paper-3x5", "pattern.normalize=false pattern.beamformer=rzf array.tx_antennas=4",
     "paper's reading", {"set pattern.normalize = true": "pattern.normalize=true"}),
    ("paper-3x7", f"pattern.order=best {OWN_DETECTOR}", "part of the min-ber search",
     {'pattern.order = "listed"': "pattern.order=listed",
      'pattern.order = "gain"': "pattern.order=gain"}),
    ("pluto-1x2", "link.code=ldpc link.modulation=bpsk link.code_rate=0.2 waveform.symbols=1",
     "beside its CRC",
     {"raise waveform.symbols": "waveform.symbols=2", "link.code_rate": "link.code_rate=0.5"}),
    # The pattern, the beamformer and the power policy
    (PAIRS, "", "zero forcing needs",
     {"array.tx_antennas = 3": "array.tx_antennas=3",
      'pattern.beamformer = "rzf"': "pattern.beamformer=rzf"}),
    (PAIRS, "pattern.beamformer=eigen-zf", "eigen-zf needs",
     {"array.tx_antennas = 3": "array.tx_antennas=3",
      'pattern.beamformer = "rzf"': "pattern.beamformer=rzf"}),
    ("paper-3x5", "array.tx_antennas=8", "zero forcing needs",
     {"array.tx_antennas = 12": "array.tx_antennas=12",
      "array.rx_antennas = 2": "array.rx_antennas=2",
      'pattern.beamformer = "eigen-zf"': "pattern.beamformer=eigen-zf"}),
    (PAIRS, "array.beams=2", "has patterns for", {'scheme = "pnoma"': "pattern.scheme=pnoma"}),
    ("paper-3x5", "pattern.scheme=oma", "one user on each beam",
     {"array.users = 3": "array.users=3", 'pattern.scheme = "pnoma"': "pattern.scheme=pnoma"}),
    ("paper-3x5", "array.users=2", "at least as many users", {"array.beams = 2": "array.beams=2"}),
    ("paper-3x5", "pattern.matrix=[[1,0],[1,0]]", "user 2 has no beam",
     {"give it a 1": "pattern.matrix=[[1,0],[1,1]]"}),
    ("pluto-1x2", "pattern.power=shares", "is missing", {"give 2 shares": f"{SHARES}[0.8,0.2]"}),
    ("pluto-1x2", f"{SHARES}[4,1]", "add up to 5", {"add up to 1": f"{SHARES}[0.8,0.2]"}),
    ("pluto-1x2", f"{SHARES}[0.5,0.5]", "close the eye",
     {"earlier users more than later ones": f"{SHARES}[0.8,0.2]"}),
    ("pluto-2x3", OWN_DETECTOR, "has none for",
     {'pattern.power = "fixed-ratio"': "pattern.power=fixed-ratio"}),
    # The checks of any link
    ("paper-3x5", "pattern.normalize=false", "unbounded power",
     {"set pattern.normalize = true": "pattern.normalize=true"}),
    ("paper-3x5", "link.detector=ml link.modulation=256qam", "hypotheses",
     {'link.detector = "mmse-sic"': "link.detector=mmse-sic",
      "link.modulation": "link.modulation=16qam"}),
    ("paper-3x5", "pattern.streams=independent", "zero forcing hides",
     {"pattern.matrix = [[1, 0, 0, 1, 0], [0, 1, 0, 0, 0], [0, 0, 1, 0, 1]]":
      "pattern.matrix=[[1,0,0,1,0],[0,1,0,0,0],[0,0,1,0,1]]"}),
    ("paper-3x5", "array.rx_antennas=1", "cannot separate",
     {'set link.detector = "ml"': "link.detector=ml"}),
    ("paper-3x5", MANY_BITS, "cannot separate",
     {"give each user 3 antennas": "array.rx_antennas=3"}),
    ("paper-3x5", f"{MANY_BITS} array.tx_antennas=4", "cannot separate",
     {"give each user 3 antennas, and the transmitter 9":
      "array.rx_antennas=3 array.tx_antennas=9"}),
    # The checks of the waveform link
    ("paper-3x5", "array.tx_antennas=256 waveform.symbols=500 waveform.fft_size=256",
     "samples in all",
     {"waveform.symbols": "waveform.symbols=64", "waveform.fft_size": "waveform.fft_size=128"}),
    ("pluto-2x3", "radio.backend=pluto link.csi=perfect", "true channel",
     {'set link.csi = "estimated"': "link.csi=estimated"}),
    ("pluto-2x3", "channel.model=multipath channel.delay_spread_s=3e-6", "outlasts",
     {"waveform.cyclic_prefix": "waveform.cyclic_prefix=256 waveform.fft_size=512"}),
    ("pluto-1x2", "channel.model=rayleigh", "share a port", {"radio.users = []": "radio.users=[]"}),
    ("pluto-2x3", "impairments.cfo_hz=2e6", "that the receiver searches",
     {"raise radio.sample_rate_hz": "radio.sample_rate_hz=30.72e6"}),
    ("pluto-2x3", "waveform.symbols=1024", "clocks slip",
     {"lower waveform.symbols": "waveform.symbols=512"}),
]  # fmt: skip


def warnings_of(source, overrides):
    return sentences(run_warnings(bb.load_scenario(source, overrides)))


@pytest.mark.parametrize(
    ("source", "bad", "complaint", "remedy", "change"),
    [(*row, remedy, change) for *row, each in ADVICE for remedy, change in each.items()],
)
def test_each_remedy_works(source, bad, complaint, remedy, change):
    try:
        messages = warnings_of(source, bad.split())
    except bb.InputError as error:
        messages = [str(error)]
    (message,) = (message for message in messages if complaint in message)
    assert remedy in message.partition(complaint)[2]

    overrides = bad.split() + change.split()
    if change.startswith("-"):
        left_out, *added = change[1:].split()
        overrides = [each for each in bad.split() if each.partition("=")[0] != left_out] + added
    assert not any(complaint in warning for warning in warnings_of(source, overrides))


@pytest.mark.parametrize(
    ("bad", "remedy", "good"),
    [
        (
            "[radio]\ncarrier_hz = 2.4 GHz",
            'carrier_hz = "2.4 GHz"',
            '[radio]\ncarrier_hz = "2.4 GHz"',
        ),
        ('[channel]\npath = "C:\\lab\\g.npy"', "single", "[channel]\npath = 'C:\\lab\\g.npy'"),
    ],
)
def test_the_remedies_for_bad_toml_work(tmp_path, bad, remedy, good):
    (tmp_path / "s.toml").write_text(bad)
    with pytest.raises(bb.InputError, match=remedy):
        bb.load_scenario(tmp_path / "s.toml")
    (tmp_path / "s.toml").write_text(good)
    assert bb.load_scenario(tmp_path / "s.toml")


def test_a_least_rate_serves_every_user_as_advised():
    scenario = bb.load_scenario("paper-3x5", ["pattern.power=sum-rate"])
    assert "raise pattern.min_rate" in serving_remedy(scenario)
    assert bb.rate_study(scenario, 3).users_served < 5
    assert bb.rate_study(bb.load_scenario(scenario, ["pattern.min_rate=0.5"]), 3).users_served == 5
    assert serving_remedy(bb.load_scenario("paper-3x5")) == ""
