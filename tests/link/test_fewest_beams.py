"""A plan pays pilots only for the beams that it needs."""

import numpy as np
import pytest

import baseband as bb
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.precoding.adaptive.pilots import with_fewest_beams
from baseband.precoding.plan import TransmitPlan, at_unit_power, precoder_of
from baseband.scenario.plugins import load_plugins
from tests.reference import gaussian

CARRIERS = 48
# Two near users and two far ones in two directions, whom PDMA serves with four streams.
PAIRS = {
    "array": {"tx_antennas": 2, "rx_antennas": 1, "users": 4},
    "channel": {
        "model": "rician",
        "k_factor_db": 20,
        "user_angle_deg": [-30, 30, -28, 32],
        "user_gain_db": [-18, -18, 0, 0],
        "snr_db": 28,
    },
    "adaptive": {"scheme": "pdma", "goal": "sum", "weights": [3, 3, 1, 1]},
    "waveform": {"symbols": 11, "sounding_interval": 1},
}


def smooth(rng, *shape):
    """``[carriers, *shape]``, from a strong tap and two weak ones."""
    taps = gaussian(rng, 3, *shape).T * [1, 0.3, 0.2]
    return (taps @ np.exp(-2j * np.pi * np.outer(range(3), range(CARRIERS)) / 128)).T


def plan_of(beams, weights):
    owners = np.zeros((1, weights.shape[2]), int)
    return at_unit_power(TransmitPlan(beams[None], weights[None] + 0j, owners))


def cases():
    rng = np.random.default_rng(1)
    flat, one_each = gaussian(rng, 1, 2, 4).repeat(CARRIERS, axis=0), np.eye(4)[None]
    layers = smooth(rng, 6, 2)[..., [0, 0, 1, 1]]
    in_a_span = smooth(rng, 6, 2) @ smooth(rng, 2, 4)
    # A layer that had next to no power on some carriers, and has it all once the other is dropped.
    faded = layers[..., :1] * np.where(np.arange(CARRIERS) < 9, 1e-4j, 1)[:, None, None]
    return {  # the plan, and the subbands and beams that it needs
        "flat": (plan_of(flat, one_each), 1, 2),
        "multipath": (plan_of(smooth(rng, 2, 4), one_each), CARRIERS, 2),
        "layers": (plan_of(layers, one_each * [1, 0.05, 1, 0.05]), 1, 2),
        "in a span": (plan_of(in_a_span, one_each), CARRIERS, 2),
        "subbands": (plan_of(layers, gaussian(rng, 3, 4, 5)), 3, 2),
        "faded": (plan_of(faded, np.ones((1, 1, 1))), CARRIERS, 1),
        "one stream": (plan_of(smooth(rng, 6, 3), np.ones((1, 3, 1))), 1, 1),
    }


@pytest.mark.parametrize(("plan", "subbands", "beams"), cases().values(), ids=cases())
def test_fewer_beams_send_the_same_and_suit_the_receiver(plan, subbands, beams):
    fewer = with_fewest_beams(plan)
    assert fewer.weights.shape[1:3] == (subbands, beams)
    assert precoder_of(fewer) == pytest.approx(precoder_of(plan), abs=1e-12)
    f = fewer.beams[0]
    assert (f.conj().mT @ f).mean(axis=0) == pytest.approx(np.eye(beams))
    assert (abs(fewer.carrier_weights) ** 2).sum() / CARRIERS == pytest.approx(1, abs=0.05)
    # From one carrier to the next, the latest tap turns by 2π · 2 / 128.
    assert np.linalg.norm(np.diff(f, axis=0), axis=1).max() < 0.1


def test_a_plan_that_needs_all_its_beams_is_left_alone():
    beams = smooth(np.random.default_rng(1), 4, 3)
    beams[0, :, 2] = 0  # on one carrier, fewer would do
    plan = plan_of(beams, np.eye(3)[None])
    assert with_fewest_beams(plan) is plan


@pytest.mark.parametrize("scheme", ["tdma", "sdma"])
@pytest.mark.parametrize("carriers", [1, CARRIERS])
def test_layers_share_their_stream_s_beam(scheme, carriers):
    array = {"tx_antennas": 8, "rx_antennas": 1, "users": 2}
    scenario = bb.load_scenario({"array": array}, {"adaptive.scheme": scheme})
    channels = 50 * smooth(np.random.default_rng(1), 2, 1, 8)[:carriers]
    plan = AdaptiveTransmitter(scenario).plan(channels, np.zeros(2))
    users = len(set(plan.owners[0]))
    assert plan.weights.shape[2:] == (users, 2 * users)


def test_layers_in_multipath_carry_what_their_sinr_allows():
    array = {"tx_antennas": 2, "rx_antennas": 1, "users": 1}
    scenario = bb.load_scenario({"array": array}, {"adaptive.scheme": "tdma"})
    channels = 50 * smooth(np.random.default_rng(2), 1, 1, 2)
    snrs = (abs(channels) ** 2).sum(axis=(1, 2, 3))
    flat = np.full((1, 1, 1, 2), np.exp(np.log(snrs / 2).mean() / 2), complex)
    plans = (AdaptiveTransmitter(scenario).plan(each, np.zeros(1)) for each in (channels, flat))
    in_multipath, on_flat = ((plan.bits_per_symbol * plan.code_rates).sum() for plan in plans)
    assert in_multipath > 0.93 * on_flat > 8


def test_a_plug_in_pays_for_the_beams_that_are_left_after_a_stream_is_dropped():
    def wasteful(channels, weights):
        beams = np.eye(3)[None, None, :, [0, 0, 1]]
        return bb.TransmitPlan(beams, np.diag([1, 0.1, 0.1])[None, None], [[0, 0, 1]])

    array = {"tx_antennas": 3, "rx_antennas": 1, "users": 2}
    scenario = bb.load_scenario({"array": array}, {"adaptive.scheme": wasteful})
    transmitter = AdaptiveTransmitter(load_plugins(scenario))
    channels = np.array([[100, 0, 0], [0, 0, 100]], complex).reshape(1, 2, 1, 3)
    assert transmitter.plan(channels, np.zeros(2)).weights.shape == (1, 1, 1, 2)


def test_four_streams_on_two_beams_arrive_and_are_recorded(tmp_path):
    live = bb.run_link(PAIRS, frames=3, record=tmp_path)
    assert {frame.weights.shape[1:] for frame in bb.read_frames(tmp_path)} == {(2, 4)}
    assert all(user.codeword_errors < user.codewords for user in live.users)
    assert bb.decode_capture(tmp_path).frames == live.frames
