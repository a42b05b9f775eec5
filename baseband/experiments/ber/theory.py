"""The closed forms that a scenario has, for the users who receive one beam alone."""

from dataclasses import replace
from math import comb
from typing import NamedTuple

import numpy as np

from baseband.analysis.theory import MAX_THEORY_BITS, Fading, sic_ber
from baseband.arrays import Complex
from baseband.detection.detect import DETECTORS
from baseband.precoding.beamformers import ZERO_FORCING
from baseband.precoding.eye import eye_opening
from baseband.precoding.pattern import selected_users
from baseband.precoding.policy import Policy
from baseband.precoding.transmitter import plan_transmission
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import Scenario
from hw.fields import Plugin


class _SingleBeam(NamedTuple):
    """A user's one beam, its mean amplitude gain, and how that gain fades."""

    beam: int
    gain: float
    fading: Fading


def theory_bers(scenario: Scenario) -> list[float | None]:
    """Each user's exact uncoded BER with ideal radios and no estimation error, where known."""
    policy = policy_of(scenario)
    bers: list[float | None] = [None] * scenario.array.users
    parts = scenario.pattern.beamformer, scenario.link.detector, scenario.channel.model
    if any(isinstance(part, Plugin) for part in parts) or policy.power.powers is None:
        return bers
    if (policy.order, scenario.link.code) != ("listed", "none"):
        return bers
    model = model_of(scenario)
    if policy.clusters > 1 or model.doppler_hz:
        return bers
    powers = policy.power.powers(policy)
    # With an open eye and falling powers, the other detectors decide just as sic does. BPSK among
    # QAM ties I to Q, which ml makes use of.
    like_sic = eye_opening(replace(policy, detector=DETECTORS["sic"]), powers) > 0
    if 1 in policy.bits_per_symbol and max(policy.bits_per_symbol) > 1:
        like_sic = False
    if not (policy.detector.in_stream_order or like_sic):
        return bers
    snr = 10 ** (scenario.channel.snr_db / 10)
    channels = model.draw(np.random.default_rng(0), 1)[..., 0]
    plan = plan_transmission(channels[:, None] * snr**0.5, policy)
    weights, owners = plan.carrier_weights[0, 0].real, plan.owners[0]
    if scenario.channel.model == "awgn":
        users = _in_awgn(scenario, channels[0] @ plan.beams[0, 0])
    else:
        # A stream on several beams makes the radiated power, and so the scale of M, random.
        one_beam_each = np.count_nonzero(weights, axis=0).max() == 1
        users = _in_fading(scenario, policy) if one_beam_each else {}
    for user, (beam, gain, fading) in users.items():
        own = np.flatnonzero(weights.any(axis=0) & (owners == user)).tolist()
        streams = np.flatnonzero(weights[beam]).tolist()
        bits = plan.bits_per_symbol[0, streams].tolist()
        if len(own) == 1 and own[0] in streams and sum(np.maximum(bits, 2)) <= MAX_THEORY_BITS:
            amplitudes = (gain * weights[beam, streams]).tolist()
            bers[user] = sic_ber(amplitudes, bits, streams.index(own[0]), snr, fading)
    return bers


def _in_awgn(scenario: Scenario, effective: Complex) -> dict[int, _SingleBeam]:
    if scenario.link.csi_error_db is not None and scenario.array.tx_antennas > 1:
        return {}
    gains = np.linalg.norm(effective, axis=1)
    least = 1e-3 * model_of(scenario).user_amplitudes
    return {
        user: _SingleBeam(int(gain.argmax()), float(gain.max()), Fading())
        for user, gain in enumerate(gains)
        if gain.max() > least[user] and (gain > 1e-6 * gain.max()).sum() == 1
    }


def _in_fading(scenario: Scenario, policy: Policy) -> dict[int, _SingleBeam]:
    channel, array = scenario.channel, scenario.array
    if channel.model not in ("rayleigh", "multipath", "tdl-a", "tdl-b", "tdl-c", "rician"):
        return {}
    tx, rx, beams = array.tx_antennas, array.rx_antennas, array.beams
    k_factor = 10 ** (channel.k_factor_db / 10) if channel.model == "rician" else 0.0
    selected = selected_users(policy.pattern).tolist()
    nulling = policy.beamformer is ZERO_FORCING or (rx, policy.beamformer.name) == (1, "eigen-zf")
    fadings: dict[int, Fading] = {}
    # If the beam is independent of a user's channel, the user's RX antennas give the diversity.
    if beams == 1 and (tx == 1 or not k_factor):
        others = range(array.users) if tx == 1 else set(range(array.users)) - set(selected)
        fadings = dict.fromkeys(others, Fading(rx, k_factor))
    if tx > 1 and (beams, rx) == (1, 1):  # every beamformer is then a matched filter
        if scenario.link.csi_error_db is None:
            fadings[selected[0]] = Fading(tx, k_factor)
        elif not k_factor:
            # The beam keeps each further order of diversity with the probability ``known``.
            known = 1 / (1 + 10 ** (scenario.link.csi_error_db / 10))
            kept = (comb(tx - 1, n) * known**n * (1 - known) ** (tx - 1 - n) for n in range(tx))
            fadings[selected[0]] = Fading(tuple(kept))
    elif tx > 1 and nulling and not k_factor and scenario.link.csi_error_db is None:
        fadings |= dict.fromkeys(selected, Fading(tx - beams * rx + 1))
    gains = model_of(scenario).user_amplitudes
    return {
        user: _SingleBeam(selected.index(user) if user in selected else 0, gains[user], fading)
        for user, fading in fadings.items()
    }
