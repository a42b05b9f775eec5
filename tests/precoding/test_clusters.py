from itertools import combinations

import numpy as np
import pytest

from baseband import InputError, load_scenario
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.clusters import group_members
from baseband.precoding.plan import precoder_of, with_streams
from baseband.precoding.transmitter import plan_transmission
from baseband.scenario.checks import check_link
from baseband.scenario.parts import policy_of, scheme_of, transmitter_knowledge
from baseband.scenario.schema import pattern_of
from tests.reference import gaussian

SIZES = {"tx_antennas": 4, "rx_antennas": 2, "beams": 2, "users": 3}
TOTALS = {"tx_antennas": 8, "rx_antennas": 2, "beams": 4, "users": 6, "clusters": 2}
BLOCK = [[1, 1, 0], [1, 0, 1]]


def one(keys):
    return load_scenario({"array": SIZES}, keys)


def two(keys):
    return load_scenario({"array": TOTALS}, keys)


def by_user(plan, draw=0):
    """The covariance that is sent to each user, which does not depend on the order of streams."""
    precoder = plan.beams[draw] @ plan.carrier_weights[draw]
    owned = plan.owners[draw] == np.arange(plan.decoders.shape[2])[:, None]
    return np.einsum("cas,cbs,us->ucab", precoder, precoder.conj(), owned)


@pytest.mark.parametrize(
    "keys",
    [
        {"pattern.order": "gain", "pattern.beamformer": "rzf"},
        {"pattern.power": "shares", "pattern.shares": [0.7, 0.2, 0.1]},
        {"pattern.power": "sum-rate", "pattern.streams": "independent", "pattern.min_rate": 0.1},
        {"pattern.power": "min-ber", "pattern.subbands": 2},
    ],
    ids=["gain order", "shares", "sum-rate", "min-ber"],
)
def test_each_cluster_sends_what_it_would_send_alone_at_half_the_power(keys):
    channels = 30 * gaussian(np.random.default_rng(0), 2, 4, 6, 2, 8)
    modulations = ["qpsk", "bpsk", "16qam", "qpsk", "qpsk", "bpsk"]
    scenario = two(keys | {"array.grouping": "gain", "link.modulation": modulations})
    whole = plan_transmission(channels, policy_of(scenario))
    assert whole.groups[0].tolist() != whole.groups[1].tolist()
    for draw, cluster in np.ndindex(2, 2):
        users = np.flatnonzero(whole.groups[draw] == cluster)
        antennas = slice(4 * cluster, 4 * cluster + 4)
        policy = policy_of(one(keys | {"link.modulation": [modulations[k] for k in users]}))
        alone = plan_transmission(channels[[draw]][:, :, users, :, antennas] / np.sqrt(2), policy)
        expected = np.zeros((3, 4, 8, 8), complex)
        expected[..., antennas, antennas] = by_user(alone) / 2
        np.testing.assert_allclose(by_user(whole, draw)[users], expected, atol=1e-6)
    assert (whole.bits_per_symbol == np.array([2, 1, 4, 2, 2, 1])[whole.owners]).all()
    assert (whole.decoders.argmax(axis=2) == whole.owners).all()


def test_grouping_by_gain_is_the_best_of_all_equal_groups_whatever_the_path_loss():
    rng = np.random.default_rng(1)
    channels = gaussian(rng, 20, 1, 6, 1, 4)
    levels = np.log((abs(channels[:, 0, :, 0]) ** 2).reshape(20, 6, 2, 2).sum(axis=3))
    best = [
        max(combinations(range(6), 3), key=lambda first: (each[:, 0] - each[:, 1])[[*first]].sum())
        for each in levels
    ]
    path_loss = 10 ** rng.uniform(-3, 3, (6, 1, 1))
    assert group_members(channels * path_loss, 2, "gain")[0].tolist() == np.array(best).tolist()


def test_an_adaptive_cluster_ignores_the_cross_channels_and_keeps_its_share_of_the_power():
    scenario = two({"adaptive.scheme": "rsma"})
    channels = 10 * gaussian(np.random.default_rng(2), 1, 6, 2, 8)
    own = np.kron(np.eye(2), np.ones((3, 4)))[:, None]

    def proposed(channels, weights):
        objective = Objective(channels, np.zeros(6), np.array(weights, float))
        (plan,) = scheme_of(scenario).propose(objective, policy_of(scenario))
        return plan

    def cluster_powers(plan):
        return (abs(precoder_of(plan)) ** 2).reshape(2, -1).sum(axis=1)

    plan = proposed(channels, [1] * 6)
    np.testing.assert_allclose(by_user(plan), by_user(proposed(channels * own, [1] * 6)))
    senders = plan.groups[0, plan.owners[0]]
    assert not (plan.decoders[0] & (senders[:, None] != plan.groups[0])).any()
    fewer = with_streams(plan, np.arange(len(senders)) > 0)
    assert cluster_powers(plan) == pytest.approx([0.5, 0.5]) == cluster_powers(fewer)
    assert cluster_powers(proposed(channels, [0, 0, 0, 1, 1, 1])) == pytest.approx([0, 0.5])


def test_a_matrix_and_shares_may_be_one_clusters_or_the_whole_arrays():
    whole = np.kron(np.eye(2, dtype=int), BLOCK)
    for matrix in (BLOCK, whole):
        assert (pattern_of(two({"pattern.matrix": matrix})) == whole).all()
    stated = two({"pattern.matrix": [[1, 0], [0, 1]], "array.users": 4})
    assert (pattern_of(stated) == np.eye(4)).all()
    for shares in ([0.6, 0.2, 0.2], [0.3, 0.1, 0.1] * 2):
        policy = policy_of(two({"pattern.power": "shares", "pattern.shares": shares}))
        assert policy.shares.tolist() == [0.3, 0.1, 0.1] * 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"array.users": 7}, "7 cannot be split equally .* array.users = 8"),
        ({"array.tx_antennas": 9}, "array.tx_antennas = 10"),
        ({"array.beams": 3}, "array.beams = 4"),
        ({"array.users": 8}, r"patterns for 3 user\(s\) in a cluster, not 4"),
        ({"pattern.matrix": [[1, 1], [0, 1]], "array.users": 2}, "user 2 on beam 1"),
        ({"pattern.power": "shares", "pattern.shares": [0.6, 0.1, 0, 0.1, 0.1, 0.1]}, "0.7, 0.3"),
    ],
)
def test_what_does_not_split_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        two(keys)


def test_limits_are_for_one_cluster_and_interference_is_warned_of():
    keys = {"link.detector": "ml", "pattern.power": "min-ber", "link.modulation": "16qam"}
    assert [warning.code for warning in check_link(two(keys))] == ["clusters-interfere"]
    assert check_link(two(keys | {"channel.cross_gain_db": -60})) == []
    huge = {"tx_antennas": 256, "users": 64, "rx_antennas": 16}
    with pytest.raises(InputError, match="up to 65,536 channel entries"):
        scheme_of(load_scenario({"array": huge, "adaptive": {"scheme": "sdma"}}))
    scheme_of(load_scenario({"array": huge | {"clusters": 2}, "adaptive": {"scheme": "sdma"}}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pattern.scheme": "oma", "pattern.power": "min-ber"}, "up to 24 beams in a cluster"),
        ({"pattern.streams": "independent"}, "the limit is 1,024"),
    ],
)
def test_what_would_take_hours_on_64_beams_is_refused_unless_clusters_split_it(keys, message):
    array = {"array": {"tx_antennas": 64, "rx_antennas": 1, "beams": 64, "users": 64}}
    with pytest.raises(InputError, match=message):
        check_link(load_scenario(array, keys))
    check_link(load_scenario(array, keys | {"array.clusters": 4}))


def test_the_csi_error_of_a_cross_channel_is_as_weak_as_that_channel():
    scenario = two({"link.csi_error_db": -10, "channel.cross_gain_db": -20})
    errors = transmitter_knowledge(scenario, np.zeros((200, 1, 6, 2, 8), complex), [0], 1.0)
    variances = (abs(errors) ** 2).reshape(200, 2, 3, 2, 2, 4).mean(axis=(0, 2, 3, 5))
    np.testing.assert_allclose(variances, [[0.1, 0.001], [0.001, 0.1]], rtol=0.06)
