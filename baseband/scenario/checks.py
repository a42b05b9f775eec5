"""Checks before a link runs. Each refusal and each warning names its remedy."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from baseband.detection.search import MAX_HYPOTHESES, check_hypotheses
from baseband.errors import InputError
from baseband.notices import Notice, distinct, notice
from baseband.precoding.beamformers import UNSTEERED
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.pattern import nulled_entries, selected_users
from baseband.precoding.policy import Policy
from baseband.scenario.parts import policy_of, power_of
from baseband.scenario.schema import ArraySettings, Scenario, is_adaptive, uses_pattern

MAX_FRAME_VALUES = 2**25
_ISOLATED_DB = -60.0
_CSI_ERROR_LEAKS = notice(
    "csi-error-leaks",
    "with link.csi_error_db the beams leak in proportion to the signal, so there can be an error "
    "floor that no SNR removes",
)


def check_link(scenario: Scenario, *, recorded: bool = False, steered: bool = True) -> list[Notice]:
    """Refuse a scenario whose symbols cannot be sent or detected, and return its warnings.

    Args:
        recorded: The frames have been sent already, so there is nothing to design.
        steered: False for an export, which sends each beam from one port.
    """
    check_normalized(scenario)
    policy = policy_of(scenario)
    warnings: list[Notice] = []
    if is_adaptive(scenario):
        # An adaptive link sends only what its receivers can decode, so it has no error floor.
        if uses_pattern(scenario) and policy.power.searches and not recorded:
            warnings += check_power(policy)
        return warnings
    if not steered:
        policy = replace(policy, beamformer=UNSTEERED)
    if policy.detector.joint:
        check_hypotheses(_joint_bits(policy))
    if not (recorded and policy.power.searches):
        warnings += check_power(policy)
    array = scenario.array
    if steered and scenario.link.csi_error_db is not None and array.beams > array.clusters:
        warnings.append(_CSI_ERROR_LEAKS)
    warnings += _filter_warnings(policy, array)
    return [*warnings, *_stream_warnings(policy), *_cluster_warnings(scenario)]


def check_power(policy: Policy) -> list[Notice]:
    """Run the power policy's check. The limits of a search apply to each cluster."""
    parts = _cluster_policies(policy) if policy.power.searches else [policy]
    return distinct(warning for each in parts for warning in policy.power.check(each))


def _cluster_policies(policy: Policy) -> list[Policy]:
    """The policy of each cluster. If the groups may change, this assumes the most bits in each."""
    groups = np.arange(len(policy.bits_per_symbol)).reshape(policy.clusters, -1)
    if policy.grouping != "listed":
        groups[:] = np.sort(np.argsort(policy.bits_per_symbol)[-groups.shape[1] :])
    return [policy.of_cluster(cluster, users) for cluster, users in enumerate(groups)]


def check_normalized(scenario: Scenario) -> None:
    """Refuse the paper's literal reading wherever symbols are sent."""
    if not scenario.pattern.normalize:
        raise InputError(
            "pattern.normalize = false radiates an unbounded power and is for the paper's own "
            "rate studies only; set pattern.normalize = true"
        )


def _joint_bits(policy: Policy) -> int:
    """The bits of all streams that one cluster may send together."""
    return max(_cluster_bits(each, policy.users_move) for each in _cluster_policies(policy))


def _cluster_bits(policy: Policy, users_move: bool) -> int:
    bits_per_symbol = np.array(policy.bits_per_symbol)
    streams = np.ones(len(bits_per_symbol), dtype=int)
    if policy.streams == "independent":
        streams = (policy.pattern * ~policy.expected_nulls).sum(axis=0)
    if users_move:  # the user with most bits may get the most streams
        bits_per_symbol, streams = np.sort(bits_per_symbol), np.sort(streams)
    return int(bits_per_symbol @ streams)


def _stream_warnings(policy: Policy) -> Iterator[Notice]:
    """Independent streams that are sent on a beam with a null at their user."""
    hidden = policy.pattern * nulled_entries(policy.pattern)
    if policy.streams != "independent" or policy.power is not FIXED_RATIO:
        return
    if policy.beamformer.leaks or not hidden.any():
        return
    effect = "they can have an error floor"
    if policy.beamformer.nulls:
        effect = "zero forcing hides them, and they are not sent"
    yield notice(
        "streams-nulled",
        "{hidden} of the {streams} independent streams lie on beams that are steered to "
        "another user, so {effect}; to leave them out, set pattern.matrix = {matrix}",
        effect=effect,
        hidden=int(hidden.sum()),
        streams=int(policy.pattern.sum()),
        matrix=(policy.pattern - hidden).tolist(),
    )


def _filter_warnings(policy: Policy, array: ArraySettings) -> Iterator[Notice]:
    """Users who receive more beams than a cancelling detector's linear filter can separate."""
    beams = array.beams // array.clusters
    if array.rx_antennas >= beams or not policy.detector.cancelling or policy.power.searches:
        return
    columns = np.arange(array.users)
    if not policy.beamformer.leaks:  # a selected user receives only its own beam
        columns = np.setdiff1d(columns, selected_users(policy.pattern))
    if not len(columns):
        return
    if 2 ** _joint_bits(policy) <= MAX_HYPOTHESES:
        remedy = 'set link.detector = "ml"'
    elif policy.beamformer.nulls and array.tx_antennas < beams * array.beams:
        remedy = f"give each user {beams} antennas, and the transmitter {beams * array.beams}"
    else:
        remedy = f"give each user {beams} antennas"
    yield notice(
        "too-few-rx-antennas",
        "{rx_antennas} receive antenna(s) cannot separate {beams} beams for {who} {numbers}, "
        "whom {reason}, so {detector} has an error floor; {remedy}",
        rx_antennas=array.rx_antennas,
        beams=beams,
        who="the user in column" if policy.users_move else "user",
        numbers=", ".join(str(column + 1) for column in columns),
        reason="every beam reaches" if policy.beamformer.leaks else "no beam is steered to",
        detector=policy.detector.name,
        remedy=remedy,
    )


def _cluster_warnings(scenario: Scenario) -> Iterator[Notice]:
    array = scenario.array
    if array.clusters == 1 or array.rx_antennas >= array.beams:
        return
    if scenario.channel.cross_gain_db <= _ISOLATED_DB:
        return
    yield notice(
        "clusters-interfere",
        "{rx_antennas} receive antenna(s) cannot separate the {beams} beams of all clusters, "
        "and no user cancels another group's streams, so there can be an error floor; isolate "
        "the clusters (channel.cross_gain_db = {isolated_db:g}), or use an adaptive.scheme",
        rx_antennas=array.rx_antennas,
        beams=array.beams,
        isolated_db=_ISOLATED_DB,
    )


def serving_remedy(scenario: Scenario) -> str:
    """The remedy to add to a message about users who got no power, if there is one."""
    if "min_rate" in power_of(scenario).keys:
        return "; raise pattern.min_rate to serve every user"
    return ""
