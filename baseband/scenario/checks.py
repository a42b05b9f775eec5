"""What is known to go wrong before a link runs: refusals and warnings, each with its remedy."""

from dataclasses import replace

import numpy as np

from baseband.detection.search import MAX_HYPOTHESES, check_hypotheses
from baseband.errors import InputError
from baseband.notices import Notice, notice
from baseband.precoding.beamformers import UNSTEERED
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.pattern import nulled_entries, selected_users
from baseband.precoding.policy import Policy
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import ArraySettings, Scenario, is_adaptive, uses_pattern

MAX_FRAME_VALUES = 2**25


def check_link(scenario: Scenario, *, recorded: bool = False, steered: bool = True) -> list[Notice]:
    """Refuse a scenario whose symbols cannot be sent or detected, and return its warnings.

    Args:
        recorded: Its frames have been sent already, so there is nothing to design.
        steered: False for an export, whose beams leave by a port each.
    """
    check_normalized(scenario)
    policy = policy_of(scenario)
    warnings: list[Notice] = []
    if is_adaptive(scenario):
        # It sends only what its receivers can decode, so it has no error floor to warn of.
        if uses_pattern(scenario) and policy.power.searches and not recorded:
            warnings += policy.power.check(policy)
        return warnings
    if not steered:
        policy = replace(policy, beamformer=UNSTEERED)
    if policy.detector.joint:
        check_hypotheses(_joint_bits(policy))
    if not (recorded and policy.power.searches):
        warnings += policy.power.check(policy)
    if steered and scenario.link.csi_error_db is not None and scenario.array.beams > 1:
        warnings.append(
            notice(
                "csi-error-leaks",
                "with link.csi_error_db the beams leak in proportion to the signal, so there can "
                "be an error floor that no SNR removes",
            )
        )
    return warnings + _filter_warnings(policy, scenario.array) + _stream_warnings(policy)


def check_normalized(scenario: Scenario) -> None:
    """Refuse the paper's literal reading wherever symbols are sent."""
    if not scenario.pattern.normalize:
        raise InputError(
            "pattern.normalize = false radiates an unbounded power and is for the paper's own "
            "rate studies only; set pattern.normalize = true"
        )


def _joint_bits(policy: Policy) -> int:
    """The bits of all streams that may be sent together."""
    bits_per_symbol = np.array(policy.bits_per_symbol)
    streams = np.ones(len(bits_per_symbol), dtype=int)
    if policy.streams == "independent":
        streams = (policy.pattern * ~policy.expected_nulls).sum(axis=0)
    if policy.order != "listed":  # the user with most bits may get the most streams
        bits_per_symbol, streams = np.sort(bits_per_symbol), np.sort(streams)
    return int(bits_per_symbol @ streams)


def _stream_warnings(policy: Policy) -> list[Notice]:
    """Independent streams that the beams hide from their own users."""
    hidden = policy.pattern * nulled_entries(policy.pattern)
    if policy.streams != "independent" or policy.power is not FIXED_RATIO:
        return []
    if policy.beamformer.leaks or not hidden.any():
        return []
    effect = "they can have an error floor"
    if policy.beamformer.nulls:
        effect = "zero forcing hides them, and they are not sent"
    return [
        notice(
            "streams-nulled",
            "{hidden} of the {streams} independent streams lie on beams that are steered to "
            "another user, so {effect}; to leave them out, set pattern.matrix = {matrix}",
            effect=effect,
            hidden=int(hidden.sum()),
            streams=int(policy.pattern.sum()),
            matrix=(policy.pattern - hidden).tolist(),
        )
    ]


def _filter_warnings(policy: Policy, array: ArraySettings) -> list[Notice]:
    """Users who hear more beams than a cancelling detector's linear filter can separate."""
    beams = array.beams
    if array.rx_antennas >= beams or not policy.detector.cancelling or policy.power.searches:
        return []
    columns = np.arange(array.users)
    if not policy.beamformer.leaks:  # a selected user hears only its own beam
        columns = np.setdiff1d(columns, selected_users(policy.pattern))
    if not len(columns):
        return []
    if 2 ** _joint_bits(policy) <= MAX_HYPOTHESES:
        remedy = 'set link.detector = "ml"'
    elif policy.beamformer.nulls and array.tx_antennas < beams**2:
        remedy = f"give each user {beams} antennas, and the transmitter {beams**2}"
    else:
        remedy = f"give each user {beams} antennas"
    return [
        notice(
            "too-few-rx-antennas",
            "{rx_antennas} receive antenna(s) cannot separate {beams} beams for {who} {numbers}, "
            "whom {reason}, so {detector} has an error floor; {remedy}",
            rx_antennas=array.rx_antennas,
            beams=beams,
            who="user" if policy.order == "listed" else "the user in column",
            numbers=", ".join(str(column + 1) for column in columns),
            reason="every beam reaches" if policy.beamformer.leaks else "no beam is steered to",
            detector=policy.detector.name,
            remedy=remedy,
        )
    ]


def serving_remedy(scenario: Scenario) -> str:
    """The end of a message on users who got no power: how to serve them, if a key can."""
    if "min_rate" in policy_of(scenario).power.keys:
        return "; raise pattern.min_rate to serve every user"
    return ""
