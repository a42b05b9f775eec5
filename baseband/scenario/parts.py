"""The one place where the names in a scenario become the parts that they name."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NoReturn, TypeVar

import numpy as np

from baseband.arrays import Complex, Real, squared
from baseband.detection.detect import DETECTORS
from baseband.detection.detector import Detector, FunctionDetector
from baseband.detection.linear import LinearMmse
from baseband.errors import InputError
from baseband.precoding.adaptive.context import context_passing, function_scheme
from baseband.precoding.adaptive.schemes import SCHEMES, Scheme
from baseband.precoding.beamformers import BEAMFORMERS, Beamformer
from baseband.precoding.csi_error import with_csi_error
from baseband.precoding.pattern import own_cluster
from baseband.precoding.policy import Policy, PowerPolicy, amplitude_policy
from baseband.precoding.shares import SHARES, checked_shares
from baseband.precoding.transmitter import POWER_POLICIES
from baseband.scenario.loading import load_scenario
from baseband.scenario.plugins import LoadedPlugin
from baseband.scenario.schema import (
    Scenario,
    bits_per_symbol_of,
    code_rates_of,
    is_adaptive,
    pattern_of,
    uses_pattern,
)
from baseband.waveform.estimation import ESTIMATORS, Estimator
from hw.channels.models import ChannelModel
from hw.channels.settings import channel_model, model_kind
from hw.fields import Plugin

_Part = TypeVar("_Part")
_CSI_ERROR_STREAM = 5
# One design for a flat channel of this size takes some seconds.
_MOST_ADAPTIVE_ENTRIES = 2**16


@dataclass(frozen=True)
class Receiver:
    """The parts of the receive chain that a scenario chooses.

    Attributes:
        by_codeword: Streams are cancelled only once they are decoded, as on an adaptive link.
    """

    estimator: Estimator
    detector: Detector
    by_codeword: bool = False


def policy_of(scenario: Scenario) -> Policy:
    """The transmitter's pattern, beamformer and power policy, with their settings."""
    table, array, pattern = scenario.pattern, scenario.array, pattern_of(scenario)
    shares = None
    if table.power == SHARES.name and uses_pattern(scenario):
        shares = checked_shares(table.shares, pattern, array.clusters)
    by_gain = model_kind(scenario.channel.model).by_gain and table.order == "listed"
    return Policy(
        pattern=pattern,
        bits_per_symbol=bits_per_symbol_of(scenario),
        code_rates=code_rates_of(scenario),
        beamformer=named_part(table.beamformer, BEAMFORMERS, Beamformer),
        power=power_of(scenario),
        detector=named_part(scenario.link.detector, DETECTORS, FunctionDetector),
        order="gain" if by_gain else table.order,
        streams=table.streams,
        mu=table.mu,
        min_rate=table.min_rate,
        epsilon=table.epsilon,
        any_entry=table.scheme == "pdma" and table.matrix is None,
        subbands=table.subbands,
        shares=shares,
        literal_power=None if table.normalize else 10 ** (scenario.channel.snr_db / 10),
        clusters=array.clusters,
        grouping=array.grouping,
    )


def power_of(scenario: Scenario) -> PowerPolicy:
    """The scenario's power policy."""
    return named_part(scenario.pattern.power, POWER_POLICIES, amplitude_policy)


def receiver_of(scenario: Scenario) -> Receiver:
    """The estimator and detector. An adaptive link uses linear MMSE for any built-in detector."""
    adaptive = is_adaptive(scenario)
    detectors = dict.fromkeys(DETECTORS, LinearMmse()) if adaptive else DETECTORS
    detector = named_part(scenario.link.detector, detectors, FunctionDetector)
    estimator = named_part(scenario.link.estimator, ESTIMATORS, lambda _, function: function)
    return Receiver(estimator, detector, by_codeword=adaptive)


def scheme_of(scenario: Scenario) -> Scheme:
    """The scheme of an adaptive scenario. An array that is too large to design for is refused."""
    array = scenario.array
    entries = array.tx_antennas * array.users * array.rx_antennas // array.clusters**2
    if entries > _MOST_ADAPTIVE_ENTRIES:
        raise InputError(
            f"an adaptive scheme takes up to {_MOST_ADAPTIVE_ENTRIES:,} channel entries in a "
            f"cluster (TX antennas × users × RX antennas), and this array has {entries:,}, so each "
            "design would take minutes; lower array.rx_antennas or array.users, or raise "
            "array.clusters"
        )

    @cache
    def whole_pattern_policy() -> Policy:
        return policy_of(load_scenario(scenario, {"adaptive.scheme": "pattern"}))

    def pattern_policy(group: Policy) -> Policy:
        """The ``[pattern]`` for the cluster and the users of ``group``."""
        policy = whole_pattern_policy().of_cluster(group.cluster, users=[])
        return replace(policy, bits_per_symbol=group.bits_per_symbol, code_rates=group.code_rates)

    def plugin_scheme(name: str, function: Callable[..., Any]) -> Scheme:
        unchecked = function.unchecked() if isinstance(function, LoadedPlugin) else function
        return function_scheme(name, function, context_passing(unchecked), pattern_policy)

    return named_part(scenario.adaptive.scheme, SCHEMES, plugin_scheme)


def model_of(scenario: Scenario) -> ChannelModel:
    """The scenario's source of channels."""
    array = scenario.array
    shape = array.users, array.rx_antennas, array.tx_antennas
    return channel_model(scenario.channel, shape, scenario.radio, array.clusters)


def named_part(
    name: str, built_in: Mapping[str, _Part], wrap: Callable[[str, Callable[..., Any]], _Part]
) -> _Part:
    """The built-in part of this name, or ``wrap(name, function)`` of the plug-in.

    This imports nothing. A plug-in that is not loaded, as in a recording's scenario, can be
    described and checked, but not called.
    """
    if not isinstance(name, Plugin):
        return built_in[name]

    def not_loaded(*_: Any, **__: Any) -> NoReturn:
        raise RuntimeError(f"the plug-in {name} was called before it was loaded")

    return wrap(name, name.function or not_loaded)


def transmitter_knowledge(
    scenario: Scenario, channels: Complex, entropy: Sequence[int], gain: float | Real | None
) -> Complex:
    """``[batch, carriers, users, rx, tx]`` channels with the error of ``link.csi_error_db``.

    Args:
        entropy: Seeds the error, which is independent of all other draws.
        gain: The power of ``channels`` divided by the model's. ``None`` if no model made them.
    """
    if scenario.link.csi_error_db is None:
        return channels
    powers = None
    if gain is not None:
        model_powers = model_of(scenario).user_powers()
        powers = None if model_powers is None else model_powers * gain
    error_db, rng = scenario.link.csi_error_db, csi_error_rng(entropy)
    return with_csi_error(channels, error_db, powers, rng, cluster_gains(scenario))


def cluster_gains(scenario: Scenario) -> Real:
    """``[users, clusters]``, the model's power gain from each cluster: 1, or the cross gain."""
    array = scenario.array
    own = own_cluster((array.clusters, array.users), array.clusters).T
    return np.where(own, 1.0, 10 ** (scenario.channel.cross_gain_db / 10))


def csi_error_rng(entropy: Sequence[int]) -> np.random.Generator:
    """The generator of the CSI error. It is independent of other draws with this ``entropy``."""
    return np.random.default_rng([*entropy, 0, _CSI_ERROR_STREAM])


def error_variances(scenario: Scenario, known: Complex) -> Real:
    """``[users]``, the variance of the error that ``link.csi_error_db`` put in ``known``.

    ``known`` is ``[carriers, users, rx, tx]``. With a relative error ``e``, the error's share of
    its power is ``e / (1 + e)``.
    """
    error_db = scenario.link.csi_error_db
    share = 0.0 if error_db is None else 1 / (1 + 10 ** (-error_db / 10))
    return np.asarray(share * squared(known).mean(axis=(0, 2, 3)), float)
