"""What is known to go wrong before a link runs: refusals and warnings, each with its remedy."""

from dataclasses import replace

import numpy as np

from baseband.detection.search import MAX_HYPOTHESES, check_hypotheses
from baseband.errors import InputError
from baseband.precoding.beamformers import UNSTEERED
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.pattern import nulled_entries, selected_users
from baseband.precoding.policy import Policy
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import (
    Scenario,
    is_adaptive,
    uses_pattern,
)

MAX_FRAME_VALUES = 2**25


def check_link(scenario: Scenario, *, recorded: bool = False, steered: bool = True) -> list[str]:
    """Refuse a scenario whose symbols cannot be sent or detected, and return its warnings.

    Args:
        recorded: Its frames have been sent already, so there is nothing to design.
        steered: False for an export, whose beams leave by a port each.
    """
    check_normalized(scenario)
    policy = policy_of(scenario)
    if is_adaptive(scenario):
        warnings = policy.power.check(policy) if uses_pattern(scenario) and not recorded else []
        # It sends only what its receivers can decode, so a closed eye does no harm.
        return warnings if policy.power.searches else []
    if not steered:
        policy = replace(policy, beamformer=UNSTEERED)
    if policy.detector.joint:
        check_hypotheses(_joint_bits(policy))
    warnings = [] if recorded and policy.power.searches else policy.power.check(policy)
    if steered and scenario.link.csi_error_db is not None and scenario.array.beams > 1:
        warnings.append(
            "with link.csi_error_db the beams leak in proportion to the signal, so there can be an "
            "error floor that no SNR removes"
        )
    rx_antennas = scenario.array.rx_antennas
    return warnings + _filter_warnings(policy, rx_antennas) + _stream_warnings(policy)


def check_normalized(scenario: Scenario) -> None:
    """Refuse the paper's literal reading wherever symbols are sent."""
    if not scenario.pattern.normalize:
        raise InputError(
            "pattern.normalize = false radiates an unbounded power and is for the paper's own "
            "rate studies only; set it to true"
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


def _stream_warnings(policy: Policy) -> list[str]:
    hidden = policy.pattern * nulled_entries(policy.pattern)
    if policy.streams != "independent" or policy.power is not FIXED_RATIO or not hidden.any():
        return []
    remedy = f"to leave them out, set pattern.matrix = {(policy.pattern - hidden).tolist()}"
    streams = f"{hidden.sum()} of the {policy.pattern.sum()} independent streams"
    if policy.beamformer.nulls:
        return [
            f"zero forcing hides {streams} from their own users, so those are not sent; {remedy}"
        ]
    if policy.beamformer.leaks:
        return []
    return [
        f"{streams} lie on beams that are steered to another selected user, and where those all "
        f"but miss their own user they have an error floor; {remedy}"
    ]


def _filter_warnings(policy: Policy, rx_antennas: int) -> list[str]:
    beams, users = policy.pattern.shape
    spared = selected_users(policy.pattern)[: 0 if policy.beamformer.leaks else beams]
    others = np.setdiff1d(np.arange(users), spared) + 1
    if rx_antennas >= beams or not len(others):
        return []
    if not policy.detector.cancelling or policy.power.searches:
        return []
    who = "user" if policy.order == "listed" else "the user in column"
    remedy = 'set link.detector = "ml"'
    if 2 ** _joint_bits(policy) > MAX_HYPOTHESES:
        remedy = f"give each user {beams} antennas"
    return [
        f"{rx_antennas} receive antenna(s) cannot separate {beams} beams for {who} "
        f"{', '.join(map(str, others))}, "
        + ("whom every beam reaches" if policy.beamformer.leaks else "whom no beam is steered to")
        + f", so {policy.detector.name} has an error floor; {remedy}"
    ]


def serving_remedy(scenario: Scenario) -> str:
    """The end of a message on users who got no power: how to serve them, if a key can."""
    floors = "min_rate" in policy_of(scenario).power.keys
    return "; raise pattern.min_rate to serve every user" * floors
