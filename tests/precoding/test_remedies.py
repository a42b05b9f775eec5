"""Every setting that a refusal or a warning of the precoder names is applied, and must work."""

import re

import numpy as np
import pytest

import baseband as bb
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import policy_of
from tests.reference import gaussian

PAIRS = {  # the tutorial's pairs.toml
    "array": {"tx_antennas": 2, "rx_antennas": 1, "users": 4},
    "channel": {"user_gain_db": [-18, -18, 0, 0]},
}
MIN_BER = "pattern.power=min-ber link.detector=ml"
SUM_RATE = "pattern.power=sum-rate link.detector=ml"
ONE_BEAM = "array.beams=1 pattern.scheme=pnoma"


def remedies(message):
    """The alternatives after the last semicolon, each as a list of overrides."""
    setting = r'(\w+\.\w+) = (\[.*\]|"[\w-]+"|true|[\d.e-]*\d)'
    found = (re.findall(setting, each) for each in message.rpartition("; ")[2].split(", or "))
    return [[f"{key}={value}" for key, value in each] for each in found if each]


def warnings_of(source, overrides):
    """Load the scenario, check its policy, and plan for one channel. Any step may refuse."""
    scenario = bb.load_scenario(source, overrides)
    policy, array = policy_of(scenario), scenario.array
    warnings = policy.power.check(policy)
    if not policy.power.searches:  # a search is slow, and refuses nothing more than its check
        shape = 1, 1, array.users, array.rx_antennas, array.tx_antennas
        plan = feasible_plan(100 * gaussian(np.random.default_rng(0), *shape), policy)
        assert np.isfinite(plan.beams @ plan.carrier_weights).all()
    return warnings


@pytest.mark.parametrize(
    ("source", "overrides", "count"),
    [
        (PAIRS, "", 2),
        (PAIRS, "pattern.beamformer=eigen-zf", 2),
        (PAIRS, "array.beams=2", 1),
        (PAIRS, "array.beams=2 pattern.scheme=oma", 1),
        (PAIRS, "array.beams=5 array.tx_antennas=8", 1),
        ("paper-3x5", "array.tx_antennas=8", 3),
        ("paper-3x5", "array.tx_antennas=2", 2),
        ("paper-3x5", "array.users=3 pattern.matrix=[[1,0,0],[1,0,0],[1,1,1]]", 1),
        ("pluto-2x3", "pattern.power=shares pattern.shares=[[0.4,0.1,0.1],[0.3,0,0.1]]", 1),
        ("paper-3x5", f"{MIN_BER} link.modulation=16qam", 3),
        ("paper-3x5", f"{MIN_BER} link.modulation=16qam pattern.order=best", 3),
        ("paper-3x5", f"{MIN_BER} array.beams=4 array.users=10", 2),
        ("paper-3x5", f"{ONE_BEAM} array.users=9 pattern.power=min-ber pattern.order=best", 1),
        ("paper-3x5", f"{MIN_BER} array.beams=5 array.users=31 array.rx_antennas=1", 1),
        ("paper-3x5", f"{MIN_BER} pattern.normalize=false pattern.order=best", 2),
        ("paper-3x5", f"{SUM_RATE} pattern.epsilon=0.4", 1),
        ("paper-3x5", f"{SUM_RATE} pattern.epsilon=0.4 pattern.min_rate=3", 1),
    ],
)
def test_each_remedy_of_a_refusal_is_accepted(source, overrides, count):
    with pytest.raises((bb.InputError, bb.InfeasibleError)) as refusal:
        warnings_of(source, overrides.split())
    alternatives = remedies(str(refusal.value))
    assert len(alternatives) == count
    for remedy in alternatives:
        warnings_of(source, overrides.split() + remedy)


@pytest.mark.parametrize(
    ("overrides", "count"),
    [
        ("pattern.mu=1", 1),
        ("link.modulation=16qam", 2),
        ("link.modulation=16qam link.detector=ml pattern.order=gain", 2),
        ("pattern.power=shares pattern.shares=[0.2,0.2,0.2,0.2,0.2]", 1),
        (f"{ONE_BEAM} pattern.power=shares pattern.shares=[0.2,0.2,0.2,0.2,0.2]", 1),
        (f"{SUM_RATE} pattern.min_rate=0.1", 1),
        (f"{SUM_RATE} pattern.min_rate=0.1 link.modulation=16qam pattern.mu=0.01", 1),
        (f"{MIN_BER} pattern.mu=0.1", 1),
        (f"{MIN_BER} pattern.mu=0.1 pattern.order=best", 1),
    ],
)
def test_each_remedy_of_a_warning_leaves_no_warning(overrides, count):
    (warning,) = warnings_of("paper-3x5", overrides.split())
    alternatives = remedies(str(warning))
    assert len(alternatives) == count
    for remedy in alternatives:
        assert warnings_of("paper-3x5", overrides.split() + remedy) == []


def test_a_mu_that_would_bury_the_weakest_users_leads_to_a_limit_on_the_users():
    crowded = f"{ONE_BEAM} array.users=8 link.modulation=256qam".split()
    (warning,) = warnings_of("paper-3x5", crowded)
    lower_mu = crowded + remedies(str(warning))[0]
    (too_many,) = warnings_of("paper-3x5", lower_mu)
    most = int(re.search(r"at most (\d+) users", str(too_many))[1])
    assert warnings_of("paper-3x5", [*lower_mu, f"array.users={most}"]) == []
    (too_wide,) = warnings_of("paper-3x5", [*lower_mu, f"array.users={most + 1}"])
    assert (too_wide.code, too_wide.values["most"]) == ("power-range-too-wide", most)


def test_zero_forcing_by_itself_suggests_no_other_beamformer():
    with pytest.raises(bb.InputError, match=r"array.tx_antennas = 6, or array.rx_antennas = 1$"):
        bb.zf_beams(np.ones((3, 2, 4)))
