"""Where the beams point, for a channel model that puts its users at angles."""

from dataclasses import replace

import numpy as np

from baseband.arrays import squared
from baseband.precoding.beamformers import unit_beams
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.transmitter import plan_transmission
from baseband.records import Record
from baseband.scenario.parts import model_of, policy_of, transmitter_knowledge
from baseband.scenario.schema import Scenario, uses_pattern
from hw.channels.models import array_response
from hw.channels.settings import model_kind

_DRAWS = 100
_SEARCHED_DRAWS = 10


class BeamPattern(Record):
    """Each beam's gain along a line of sight, as a mean over draws of the scenario's channel.

    It assumes calibrated TX ports, and perfect CSI except for ``link.csi_error_db``.

    Attributes:
        angle_deg: The angles from broadside.
        gain_db: ``[beams][angles]``, ``|a(θ) f_n|²`` for a unit-norm beam. One antenna has 0 dB.
        user_angle_deg: Each user's angle.
    """

    angle_deg: list[float]
    gain_db: list[list[float]]
    user_angle_deg: list[float]


def beam_pattern(scenario: Scenario) -> BeamPattern | None:
    """The beam pattern. It is ``None`` if users have no angles, or a scheme forms the beams."""
    has_angles = "user_angle_deg" in model_kind(scenario.channel.model).keys
    if not (has_angles and uses_pattern(scenario)):
        return None
    model, policy = model_of(scenario), policy_of(scenario)
    snr = 10 ** (scenario.channel.snr_db / 10)
    draws = _SEARCHED_DRAWS if policy.order == "best" else _DRAWS
    drawn = model.draw(np.random.default_rng(scenario.seed), draws)
    channels = model.response(drawn, np.zeros(1)) * snr**0.5
    known = transmitter_knowledge(scenario, channels, [scenario.seed], snr)
    if policy.order != "best":  # only that search also chooses whom the beams are steered to
        policy = replace(policy, power=FIXED_RATIO)
    beams = plan_transmission(known, policy).beams
    angles = np.linspace(-90, 90, 361)
    clusters = scenario.array.clusters  # each is a linear array of its own
    response = np.tile(array_response(angles, scenario.array.tx_antennas // clusters), clusters)
    gains = squared(response @ unit_beams(beams[:, 0]))
    gain_db = 10 * np.log10(np.maximum(gains.mean(axis=0).T, 1e-10))
    return BeamPattern(
        angle_deg=angles.tolist(),
        gain_db=gain_db.round(1).tolist(),
        user_angle_deg=list(model.angles_deg or ()),
    )
