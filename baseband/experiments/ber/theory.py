"""The closed forms that a scenario has, for the users who hear one beam alone."""

from dataclasses import replace

import numpy as np

from baseband.analysis.theory import MAX_THEORY_BITS, sic_ber
from baseband.arrays import Complex
from baseband.detection.detect import DETECTORS
from baseband.precoding.beamformers import ZERO_FORCING
from baseband.precoding.eye import eye_opening
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.pattern import fixed_ratio_power, selected_users, stream_weights
from baseband.precoding.policy import Policy
from baseband.precoding.transmitter import plan_transmission
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import Scenario
from hw.fields import Plugin

# For each user who hears one beam alone: that beam, its amplitude gain, and the diversity order.
_SingleBeam = dict[int, tuple[int, float, int]]


def theory_bers(scenario: Scenario, snr_db: float) -> list[float | None]:
    """Each user's exact uncoded BER with perfect CSI and ideal radios, where one is known."""
    policy = policy_of(scenario)
    bers: list[float | None] = [None] * scenario.array.users
    parts = (policy.beamformer, policy.power, policy.order, scenario.link.code)
    if parts != (ZERO_FORCING, FIXED_RATIO, "listed", "none"):
        return bers
    if isinstance(scenario.link.detector, Plugin):
        return bers
    # With an open eye and falling powers, the other detectors decide just as sic does.
    if not policy.detector.in_stream_order and not _like_sic(policy):
        return bers
    amplitudes = np.sqrt(fixed_ratio_power(policy.pattern, policy.mu))
    if policy.streams == "independent":
        amplitudes[policy.expected_nulls] = 0
    weights, owners = stream_weights(amplitudes, policy.pattern, policy.streams)
    for user, (beam, gain, diversity) in _single_beam(scenario, policy, weights).items():
        own = np.flatnonzero(weights.any(axis=0) & (owners == user)).tolist()
        streams = np.flatnonzero(weights[beam]).tolist()
        bits_per_symbol = [policy.bits_per_symbol[owners[stream]] for stream in streams]
        if len(own) == 1 and own[0] in streams and sum(bits_per_symbol) <= MAX_THEORY_BITS:
            amplitudes = (gain * weights[beam, streams].real).tolist()
            place, snr = streams.index(own[0]), 10 ** (snr_db / 10)
            bers[user] = sic_ber(amplitudes, bits_per_symbol, place, snr, diversity)
    return bers


def _like_sic(policy: Policy) -> bool:
    return eye_opening(replace(policy, detector=DETECTORS["sic"]), policy.mu) > 0


def _single_beam(scenario: Scenario, policy: Policy, weights: Complex) -> _SingleBeam:
    if scenario.channel.model == "awgn":
        return _single_beam_in_awgn(scenario, policy)
    # A stream on several beams makes the radiated power, and so the scale of M, random.
    apart = np.count_nonzero(weights, axis=0).max() == 1
    if scenario.channel.model not in ("rayleigh", "multipath") or not apart:
        return {}
    array, scale = scenario.array, 1 / float(np.linalg.norm(weights))
    found = dict.fromkeys(
        range(array.users if array.beams == 1 else 0), (0, scale, array.rx_antennas)
    )
    for beam, user in enumerate(selected_users(policy.pattern).tolist()):
        found[user] = (beam, scale, array.tx_antennas - array.beams * array.rx_antennas + 1)
    return found


def _single_beam_in_awgn(scenario: Scenario, policy: Policy) -> _SingleBeam:
    channels = model_of(scenario).draw(np.random.default_rng(0), 1)[..., 0]
    plan = plan_transmission(channels[:, None], policy)
    gains = np.linalg.norm(channels[0] @ plan.beams[0, 0], axis=1)
    return {
        user: (int(gain.argmax()), float(gain.max() * plan.scale[0, 0]), 0)
        for user, gain in enumerate(gains)
        if gain.max() > 1e-3 and (gain > 1e-6 * gain.max()).sum() == 1
    }
