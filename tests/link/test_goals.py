"""The goal max-min and the floors, against theory."""

import re

import numpy as np
import pytest

import baseband as bb
from baseband.experiments.compare.counts import BatchSums, LinkCounts
from baseband.experiments.compare.figures import goodput_fields
from baseband.link.figures import air_time_s
from baseband.link.goals import goal_warnings, goal_weights
from baseband.notices import sentences
from baseband.scenario.schema import layout_of


def one_antenna(users, keys):
    array = {"tx_antennas": 1, "rx_antennas": 1, "users": users}
    return bb.load_scenario({"array": array, "adaptive": {"scheme": "tdma"}}, keys)


def time_shared(scenario, rates_mbps):
    """The Mbit/s that each user gets in each sounding, if the best weighted rate is sent alone."""
    soundings, users = rates_mbps.shape
    sounding_s = air_time_s(scenario, layout_of(scenario)) * scenario.waveform.sounding_interval
    got = np.zeros((soundings, users))
    for n, rates in enumerate(rates_mbps):
        bits = got.sum(axis=0) * 1e6 * sounding_s
        weights = goal_weights(scenario, bits, n, np.ones(users, bool), np.ones(users))
        user = np.argmax(weights * rates)
        got[n, user] = rates[user]
    return got


@pytest.mark.parametrize("far_db", [0, 20])
def test_two_users_reach_the_max_min_rates_of_theory(far_db):
    far, near = 10 ** (far_db / 10), 1000
    # NOMA gives the near user the power p at which 1 + near·p = (1 + far) / (1 + far·p).
    power = max(np.roots([near * far, near + far, -far]))
    theory = {"tdma": 1 / (1 / np.log2(1 + far) + 1 / np.log2(1 + near))}
    theory["noma"] = np.log2(1 + near * power)
    keys = {"channel.model": "awgn", "channel.snr_db": 30, "adaptive.goal": "max-min"}
    keys["channel.user_gain_db"] = [far_db - 30, 0]
    for scheme, rate in theory.items():
        result = bb.rate_study(one_antenna(2, keys | {"adaptive.scheme": scheme}), 60)
        # Two users lose at most 0.28 / α, which is 2% here, and one drop of the 60.
        assert 0.96 * rate < min(user.delivered_rate for user in result.users) <= rate * (1 + 1e-6)


def test_beside_a_user_out_of_reach_the_others_still_get_their_max_min():
    scenario = one_antenna(3, {"adaptive.goal": "max-min"})
    goodputs = time_shared(scenario, np.tile([0.0, 1, 9], (200, 1))).mean(axis=0)
    assert goodputs[1:].min() == pytest.approx(0.9, rel=0.02)
    (warning,) = sentences(goal_warnings(scenario, goodputs * 1e6, 400))
    assert warning.startswith("nothing reached user(s) 1,")


@pytest.mark.parametrize(
    ("keys", "floor", "best"),
    [
        ({"adaptive.goal": "sum"}, 0.5, [0.5, 5]),
        ({"adaptive.goal": "sum", "adaptive.weights": [0, 1]}, 0.5, [0.5, 5]),
        ({"adaptive.goal": "fair"}, 0.7, [0.7, 3]),
        ({"adaptive.goal": "fair"}, 0.2, [0.5, 5]),
        ({"adaptive.goal": "max-min"}, 0.95, [0.95, 0.5]),
    ],
)
def test_the_goal_gets_the_time_that_a_floor_leaves(keys, floor, best):
    scenario = one_antenna(2, keys | {"adaptive.min_rate_bps": [floor * 1e6, 0]})
    goodputs = time_shared(scenario, np.tile([1.0, 10], (400, 1))).mean(axis=0)
    assert goodputs / [1, 10] == pytest.approx(np.divide(best, [1, 10]), abs=0.02)
    assert not list(goal_warnings(scenario, goodputs * 1e6, 800))


def test_a_run_is_told_of_a_floor_that_chance_cannot_explain():
    scenario = one_antenna(2, {"adaptive.min_rate_bps": 1e6})
    (warning,) = sentences(goal_warnings(scenario, [0.95e6, 0.8e6], 200))
    assert warning.startswith("user 2 got 0.8 Mbit/s, and so missed")


def test_the_intervals_of_the_minimum_and_of_its_differences_cover():
    scenario = one_antenna(3, {"adaptive.goal": "max-min"})

    def counts(got):
        link = LinkCounts.new(3)
        link.history.soundings = len(got)
        link.batches = [
            BatchSums(codewords=[], failed=[], bits=bits.tolist(), frames=2)
            for bits in got.reshape(20, 2, 3).sum(axis=1)
        ]
        return link

    figures = []
    for gains in np.random.default_rng(1).exponential(10, (40, 40, 3)):
        rates = np.log2(1 + gains)
        scheduled, equal_shares = counts(time_shared(scenario, rates)), counts(rates / 3)
        links = [(scheduled,), (equal_shares,), (scheduled, equal_shares)]
        figures.append([[*goodput_fields("x", np.min, scenario, *each).values()] for each in links])
    value, low, high = np.moveaxis(figures, 2, 0)
    covered = (low < value.mean(axis=0)) & (value.mean(axis=0) < high)
    assert (covered.mean(axis=0) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 40)).all()
    # The jackknife of the minimum itself is about three times too wide.
    assert ((high - value).mean(axis=0) < 2 * 1.96 * value.std(axis=0)).all()


def test_a_run_names_its_goal_and_a_floor_that_it_missed(pdma):
    keys = ["adaptive.scheme=tdma", "adaptive.goal=max-min", "adaptive.min_rate_bps=[0,1e9]"]
    outcome = pdma("run", "pluto-1x2", "--frames", 4, *(f"--set={key}" for key in keys))
    assert "the worst user" in outcome.out
    assert re.findall(r"user (\d) got .* missed its", outcome.err) == ["2"]
