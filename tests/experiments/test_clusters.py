import json

import numpy as np
import pytest
from scipy.linalg import block_diag, sqrtm

import baseband as bb
from baseband.analysis.rates import outages
from baseband.detection.detect import DETECTORS
from baseband.detection.other_groups import within_groups
from baseband.experiments.rate.drop_rates import effective_channels, plan_rates
from baseband.precoding.transmitter import plan_transmission
from baseband.scenario.parts import model_of, policy_of
from tests import reference
from tests.reference import gaussian

# Each user has one antenna, and hears the other cluster 10 dB above its own. A receiver that
# cancelled the other group's stream would make no errors.
DROWNED = {
    "array": {"tx_antennas": 2, "rx_antennas": 1, "beams": 2, "users": 2, "clusters": 2},
    "channel": {"model": "awgn", "cross_gain_db": 10},
    "waveform": {"symbols": 8},
}


def rates_of(keys, snr_db, drops):
    scenario = bb.load_scenario("paper-two-clusters", keys)
    power, policy = 10 ** (snr_db / 10), policy_of(scenario)
    channels = model_of(scenario).draw(np.random.default_rng(0), drops)[:, None, ..., 0]
    channels = channels.astype(complex) * np.sqrt(power)
    return channels, plan_rates(channels, plan_transmission(channels, policy), policy, power)


def literal_rates(channel):
    """Each user's delivered rate for two clusters of the paper's 3×5, from ``[users, rx, tx]``."""
    pattern = np.array([[1, 1, 0, 1, 0], [1, 1, 1, 0, 0], [1, 0, 1, 0, 1]])
    powers = pattern * 0.25 ** pattern.cumsum(axis=1)
    weights = np.sqrt(powers / powers.sum(axis=1, keepdims=True))
    precoders = []
    for cluster in (0, 1):
        selected = channel[5 * cluster : 5 * cluster + 3, :, 16 * cluster : 16 * cluster + 16]
        beams = np.linalg.pinv(selected.reshape(12, 16)).reshape(16, 3, 4).sum(axis=2)
        precoder = beams / np.linalg.norm(beams, axis=0) @ weights
        precoders.append(precoder / np.linalg.norm(precoder) / np.sqrt(2))
    responses = channel @ block_diag(*precoders)

    def rate(user, stream, left):
        others = responses[user][:, [each for each in left if each != stream]]
        own = responses[user][:, stream]
        noise = np.eye(4) + others @ others.conj().T
        return np.log2(1 + (own.conj() @ np.linalg.solve(noise, own)).real)

    rates = []
    for user in range(10):
        left = list(range(10))
        for earlier in range(user // 5 * 5, user):
            if rate(user, earlier, left) >= rates[earlier]:
                left.remove(earlier)
        rates.append(rate(user, user, left))
    return rates


@pytest.mark.parametrize("cross_gain_db", [-20, 0, 10])
def test_delivered_rates_are_those_of_a_literal_twin(cross_gain_db):
    channels, rates = rates_of({"channel.cross_gain_db": cross_gain_db}, 23, 4)
    expected = [literal_rates(channel) for channel in channels[:, 0]]
    np.testing.assert_allclose(rates.delivered, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("snr_db", "cross_gain_db", "expected"),
    [(13, -200, 9.5), (23, -20, 16.9), (33, -10, 22.0), (33, 0, 17.0)],
)
def test_delivered_rates_match_a_separate_implementation(snr_db, cross_gain_db, expected):
    _, rates = rates_of({"channel.cross_gain_db": cross_gain_db}, snr_db, 400)
    assert rates.delivered.sum(axis=1).mean() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("keys", [{}, {"pattern.power": "sum-rate", "pattern.normalize": False}])
def test_isolated_clusters_have_the_papers_rate_of_one_cluster_at_half_the_power(keys):
    keys = keys | {"channel.snr_db": 20}
    channels, whole = rates_of(keys | {"channel.cross_gain_db": -200}, 20, 5)
    policy = policy_of(bb.load_scenario("paper-3x5", keys | {"channel.snr_db": 10 * np.log10(50)}))
    second = channels[:, :, 5:, :, 16:] / np.sqrt(2)
    alone = plan_rates(second, plan_transmission(second, policy), policy, 50)
    np.testing.assert_allclose(whole.paper[:, 5:], alone.paper, atol=1e-6)
    np.testing.assert_allclose(whole.delivered[:, 5:], alone.delivered, atol=1e-6)


def test_no_rate_counts_on_cancelling_another_group():
    result = bb.rate_study(DROWNED)
    expected = 2 * np.log2(1 + 5000 / (1 + 50_000))
    assert (result.delivered_rate, result.sum_rate) == pytest.approx((expected, expected), rel=1e-5)
    channels = 100 * np.array([[1, 3], [3, 1]], complex).reshape(1, 1, 2, 1, 2)
    plan = plan_transmission(channels, policy_of(result.scenario))
    effective = effective_channels(channels, plan)
    assert outages(effective, plan.carrier_weights, plan.owners, np.ones(2)).all()


@pytest.mark.parametrize("name", reference.DETECTORS)
def test_a_detector_works_on_its_group_after_whitening_the_others(name):
    rng, noise, widths = np.random.default_rng(3), 0.01, [2, 2, 2, 2, 4, 1]
    block = np.sqrt(bb.fixed_ratio_power([[1, 1, 0], [1, 1, 1]]))
    channel, weights = gaussian(rng, 3, 3, 4), block_diag(block, block) / np.sqrt(2)
    _, received = reference.transmit(rng, channel, weights, noise, widths, 100)
    detector = within_groups(DETECTORS[name], [0, 0, 0, 1, 1, 1], range(6))
    found = detector(received, channel, weights, noise, widths, [4, 5])
    for h, y, labels in zip(channel, received, found.labels, strict=True):
        others = h @ weights[:, :3]
        whiten = np.linalg.inv(sqrtm(np.eye(3) + others @ others.conj().T / noise))
        own = whiten @ y, whiten @ h[:, 2:] / np.sqrt(2), block, noise, widths[3:]
        assert labels.tolist() == [reference.DETECTORS[name](*own, n).tolist() for n in (1, 2)]


@pytest.mark.parametrize("level", ["symbol", "waveform"])
@pytest.mark.parametrize("key", ["link.detector=ml", "link.detector=mmse-sic", "link.code=ldpc"])
def test_no_receiver_cancels_another_group(level, key):
    scenario = bb.load_scenario(DROWNED, [key])
    grid = {"channel.cross_gain_db": [-20, 10]}
    result = bb.ber_sweep(scenario, 40, grid=grid, level=level, vectors=700, workers=1)
    apart, drowned = result.points
    assert [user.errors for user in apart.users] == [0, 0]
    assert all(user.ber > 0.2 and user.theory_ber is None for user in drowned.users)


def insisting(channels, weights):
    beams, one = np.ones((*channels.shape[:2], 1, 1)), np.ones((1, 1), int)
    return bb.TransmitPlan(beams, one[None, None], 0 * one, None, 2 * one, 0.5 * one)


@pytest.mark.parametrize("level", ["symbol", "waveform"])
def test_no_adaptive_receiver_cancels_another_group(level):
    grid = {"channel.cross_gain_db": [-20, 10]}
    result = bb.compare_schemes(
        DROWNED, 40, schemes=[insisting], frames=2, grid=grid, level=level, workers=1
    )
    apart, drowned = result.points
    assert apart.goodput_bps > 0 == drowned.goodput_bps


def test_own_parts_see_one_cluster_alone():
    seen = set()

    def scheme(channels, weights, context):
        seen.add(("scheme", channels.shape[2:]))
        return context.plans("pattern")

    def detector(received, channel, weights, *others, **options):
        seen.add(("detector", weights.shape[2]))
        return bb.detect(received, channel, weights, *others, **options)

    keys = {"adaptive.scheme": scheme, "link.detector": detector, "channel.cross_gain_db": -20}
    result = bb.run_link(bb.load_scenario(DROWNED, keys), frames=1)
    assert all(user.goodput_bps > 0 for user in result.users)
    assert seen == {("scheme", (1, 1, 1)), ("detector", 1)}


def test_a_recording_keeps_groups_that_were_chosen_by_gain(tmp_path):
    scenario = bb.load_scenario(DROWNED, {"array.grouping": "gain", "channel.cross_gain_db": 20})
    bb.run_link(scenario, frames=1, record=tmp_path)
    segments = json.loads((tmp_path / "run.sigmf-meta").read_text())["captures"]
    assert segments[-1]["pdma:description"]["groups"] == [1, 0]
    decoded = bb.decode_capture(tmp_path, workers=1)
    assert [(user.frames_found, user.errors) for user in decoded.users] == [(1, 0)] * 2
