"""The scenario: every key of an experiment, with its default and its limits."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from baseband.arrays import Integer, Real
from baseband.coding.codewords import data_bits, split_frame
from baseband.detection.detect import DETECTORS
from baseband.errors import InputError
from baseband.modulation.qam import BITS_PER_SYMBOL
from baseband.precoding.adaptive.schemes import OFF, SCHEMES
from baseband.precoding.beamformers import BEAMFORMERS, ZERO_FORCING, check_antennas
from baseband.precoding.pattern import (
    DEFAULT_MU,
    checked_pattern,
    own_cluster,
    scheme_pattern,
    selected_users,
)
from baseband.precoding.shares import SHARES, checked_shares
from baseband.precoding.transmitter import POWER_POLICIES
from baseband.waveform.estimation import ESTIMATORS
from baseband.waveform.layout import FrameLayout, link_layout
from hw.channels.settings import ChannelSettings
from hw.emulator.impairments import Impairments
from hw.fields import KEYWORD, Count, Decibels, Number, Seconds, Section, part
from hw.radio_settings import RadioSettings

SCENARIO_FORMAT = 1
_MOST_USERS = 64
_MOST_STREAMS = 1024

# Stored hashes of scenarios include each of these keys. Any other key is hashed only if it differs
# from its default, so a new key leaves the hashes valid. Never change this list.
_FIRST_RELEASE_KEYS = {
    "array": "tx_antennas rx_antennas beams users",
    "pattern": "scheme matrix order power mu min_rate epsilon streams normalize subbands",
    "link": "modulation detector csi code code_rate frames",
    "channel": "model snr_db block path delay_spread_s doppler_hz",
    "waveform": "fft_size cyclic_prefix symbols sounding_interval backoff_db",
    "impairments": "clock_ppm cfo_hz delay_samples phase_noise_hz dc_offset iq_gain_db "
    "iq_phase_deg adc_bits adc_backoff_db tx_gain_error_db tx_phase_error_deg "
    "tx_delay_error_samples stale_bursts",
    "radio": "backend carrier_hz sample_rate_hz tx_gain_db rx_gain_db timeout_s retries devices "
    "users",
}
_PER_USER_KEYS = (
    "link.modulation",
    "link.code_rate",
    "channel.user_gain_db",
    "channel.user_angle_deg",
    "adaptive.weights",
    "adaptive.min_rate_bps",
)
_SIZE_KEYS = ("array.tx_antennas", "array.rx_antennas", "array.beams", "array.users")
_ONE_FOR_ALL_KEYS = ("link.modulation", "link.code_rate", "adaptive.min_rate_bps")


class PatternError(InputError):
    """The ``[pattern]`` table does not fit the array. A scheme that uses no pattern would run."""


class ArraySettings(Section):
    """The ``[array]`` table."""

    tx_antennas: Annotated[Count, Field(ge=1, le=256)] = 16
    rx_antennas: Annotated[Count, Field(ge=1, le=16)] = 4
    beams: Annotated[Count, Field(ge=1, le=64)] = 3
    users: Annotated[Count, Field(ge=1, le=_MOST_USERS)] = 5
    clusters: Annotated[Count, Field(ge=1, le=64)] = 1
    grouping: Annotated[Literal["listed", "gain"], KEYWORD] = "listed"


Share = Annotated[Number, Field(ge=0)]


class PatternSettings(Section):
    """The ``[pattern]`` table. A ``matrix`` takes the place of ``scheme``."""

    scheme: Annotated[Literal["pdma", "pnoma", "oma"], KEYWORD] = "pdma"
    matrix: tuple[tuple[int, ...], ...] | None = None
    order: Annotated[Literal["listed", "gain", "best"], KEYWORD] = "listed"
    beamformer: Annotated[str, part(BEAMFORMERS)] = "zf"
    power: Annotated[str, part(POWER_POLICIES)] = "fixed-ratio"
    mu: Annotated[Number, Field(ge=1e-6, le=1e6)] = DEFAULT_MU
    shares: tuple[Share, ...] | tuple[tuple[Share, ...], ...] | None = None
    min_rate: Annotated[Number, Field(ge=0, le=30)] = 0.0
    epsilon: Annotated[Number, Field(ge=0, le=1)] = 0.0
    streams: Annotated[Literal["shared", "independent"], KEYWORD] = "shared"
    normalize: bool = True
    subbands: Annotated[Count, Field(ge=1, le=48)] = 8


def _modulation(value: Any) -> Any:
    """``16-QAM``, ``QAM16`` and ``4qam`` as the names that the tables use."""
    if not isinstance(value, str):
        return value
    name = re.sub(r"^qam(\d+)$", r"\1qam", re.sub(r"[\s_-]", "", value.lower()))
    return "qpsk" if name == "4qam" else name


def _fraction(value: Any) -> Any:
    """``"3/4"`` as a number."""
    match = re.fullmatch(r"\s*(\d+)\s*/\s*([1-9]\d*)\s*", value) if isinstance(value, str) else None
    return int(match[1]) / int(match[2]) if match else value


Modulation = Annotated[
    Literal["bpsk", "qpsk", "16qam", "64qam", "256qam"], BeforeValidator(_modulation)
]
CodeRate = Annotated[Number, Field(ge=0.2, le=0.92), BeforeValidator(_fraction)]


class LinkSettings(Section):
    """The ``[link]`` table."""

    modulation: Modulation | tuple[Modulation, ...] = "qpsk"
    detector: Annotated[str, part(DETECTORS)] = "sic"
    estimator: Annotated[str, part(ESTIMATORS)] = "polynomial"
    csi: Annotated[Literal["estimated", "perfect"], KEYWORD] = "estimated"
    csi_error_db: Annotated[Decibels, Field(ge=-100, le=40)] | None = None
    code: Annotated[Literal["none", "ldpc"], KEYWORD] = "none"
    code_rate: CodeRate | tuple[CodeRate, ...] = 0.5
    frames: Annotated[Count, Field(ge=1, le=10_000_000)] = 40
    feedback_delay_s: Annotated[Seconds, Field(ge=0, le=10)] = 0.0


Floor = Annotated[Number, Field(ge=0, le=1e12)]


class AdaptiveSettings(Section):
    """The ``[adaptive]`` table."""

    scheme: Annotated[str, part([OFF, *SCHEMES])] = OFF
    goal: Annotated[Literal["fair", "sum", "max-min"], KEYWORD] = "fair"
    weights: tuple[Annotated[Number, Field(ge=0, le=1e6)], ...] | None = None
    target_bler: Annotated[Number, Field(ge=1e-3, le=0.5)] = 0.05
    min_rate_bps: Floor | tuple[Floor, ...] = 0.0


class WaveformSettings(Section):
    """The ``[waveform]`` table."""

    fft_size: Literal[64, 128, 256, 512, 1024, 2048] = 128
    cyclic_prefix: Annotated[Count, Field(ge=8, le=1024)] = 32
    symbols: Annotated[Count, Field(ge=1, le=1024)] = 64
    sounding_interval: Annotated[Count, Field(ge=1, le=1_000_000)] = 2
    backoff_db: Annotated[Decibels, Field(ge=0, le=60)] = 12.0
    pilot_interval: Annotated[Count, Field(ge=1, le=1024)] | None = None


@dataclass(frozen=True)
class Origin:
    """Where a scenario's values came from. It is ignored when scenarios are compared.

    Attributes:
        chosen: The keys that the user set. ``None`` means all that differ from their defaults.
        plugin_hashes: For a scenario from a result, the hash that each key's plug-in had then.
    """

    chosen: frozenset[str] | None = field(default=None, compare=False)
    plugin_hashes: dict[str, str] = field(default_factory=dict, compare=False)


class Scenario(Section):
    """All the settings of one experiment, checked and read-only. ``load_scenario`` makes one.

    Each table of a scenario file is an attribute, as in ``scenario.channel.snr_db``.
    """

    format: Literal[1] = 1
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 1
    array: ArraySettings = ArraySettings()
    pattern: PatternSettings = PatternSettings()
    link: LinkSettings = LinkSettings()
    channel: ChannelSettings = ChannelSettings()
    waveform: WaveformSettings = WaveformSettings()
    impairments: Impairments = Impairments()
    radio: RadioSettings = RadioSettings()
    adaptive: AdaptiveSettings = AdaptiveSettings()
    _origin: Origin = Origin()

    def __repr__(self) -> str:
        """The seed, the array, and the keys that differ from their defaults."""
        shown = [k for k in KEYS if k in _SIZE_KEYS or value_of(self, k) != default_of(k)]
        long = ("radio.devices", "radio.users")
        keys = (f"{key}=..." if key in long else f"{key}={value_of(self, key)!r}" for key in shown)
        return f"Scenario(seed={self.seed}, {', '.join(keys)})"

    __str__ = __repr__

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        _check_divisible(self.array, "tx_antennas")
        _check_divisible(self.array, "users")
        users = self.array.users
        for key in _PER_USER_KEYS:
            value = value_of(self, key)
            if isinstance(value, tuple) and len(value) != users:
                single = ", or a single value for all" if key in _ONE_FOR_ALL_KEYS else ""
                raise ValueError(
                    f"{key} lists {len(value)} values for {users} users; give one for each{single}"
                )
        if self.adaptive.weights is not None and not any(self.adaptive.weights):
            raise ValueError("adaptive.weights are all 0; give some user a weight above 0")
        if uses_pattern(self):
            try:
                _check_pattern(self)
            except ValueError as error:
                raise PatternError(str(error)) from None
        return self


def _check_divisible(array: ArraySettings, name: str) -> None:
    total, clusters = getattr(array, name), array.clusters
    if total % clusters:
        below = total - total % clusters
        example = below + clusters if below + clusters <= _MOST_USERS else below
        raise ValueError(
            f"array.{name} is the total over all clusters, and {total} cannot be split equally "
            f"among array.clusters = {clusters}; give a multiple of {clusters}, as in "
            f"array.{name} = {example}"
        )


def _check_pattern(scenario: Scenario) -> None:
    array, table = scenario.array, scenario.pattern
    _check_divisible(array, "beams")
    pattern = pattern_of(scenario)
    if pattern.shape != (array.beams, array.users):
        raise ValueError(
            f"pattern.matrix is for array.beams = {len(pattern)} and array.users = "
            f"{pattern.shape[1]}, but they are {array.beams} and {array.users}; make them agree: "
            f"set array.beams = {len(pattern)} and array.users = {pattern.shape[1]}"
        )
    crossing = np.argwhere(pattern * ~own_cluster(pattern.shape, array.clusters)) + 1
    if len(crossing):
        raise ValueError(
            f"pattern.matrix puts user {crossing[0, 1]} on beam {crossing[0, 0]}, which is another "
            f"cluster's; give one cluster's matrix, with {array.beams // array.clusters} row(s) of "
            f"{array.users // array.clusters}, or a block-diagonal one"
        )
    if table.streams == "independent" and pattern.sum() > _MOST_STREAMS:
        raise ValueError(
            f"this pattern has {pattern.sum():,} independent streams, and the limit is "
            f'{_MOST_STREAMS:,}; use fewer users or beams, or set pattern.streams = "shared"'
        )
    selected_users(pattern)
    beamformer = BEAMFORMERS.get(table.beamformer)
    if beamformer is ZERO_FORCING and not table.normalize:
        check_antennas(array.beams, array.rx_antennas, array.tx_antennas, only_zf=True)
    if beamformer is not None:
        beamformer.check(array.beams, array.rx_antennas, array.tx_antennas)
    if not table.normalize and beamformer is not ZERO_FORCING:
        raise ValueError(
            "pattern.normalize = false is the paper's reading of equation (1), and so is for the "
            "zf beamformer only; set pattern.normalize = true"
        )
    power = POWER_POLICIES.get(table.power)
    if power is SHARES:
        checked_shares(table.shares, pattern, array.clusters)
    if table.order == "best" and not (power and power.searches):
        raise ValueError(
            'pattern.order = "best" is part of the min-ber search, which no other pattern.power '
            'makes; set pattern.order = "listed", or pattern.order = "gain"'
        )


def value_of(scenario: Scenario, key: str) -> Any:
    """The value of ``"section.key"``."""
    return attrgetter(key)(scenario)


def with_values(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    """A copy with ``{"section.key": value}`` set. The values are not checked."""
    for key, value in values.items():
        section, name = key.split(".")
        table = getattr(scenario, section).model_copy(update={name: value})
        scenario = scenario.model_copy(update={section: table})
    return scenario


def default_of(key: str) -> Any:
    """The default of ``"section.key"``."""
    section, name = key.split(".")
    return getattr(Scenario.model_fields[section].default, name)


KEYS = tuple(
    f"{section}.{key}"
    for section, table in Scenario.model_fields.items()
    if isinstance(table.default, Section)
    for key in type(table.default).model_fields
)


def chosen_keys(scenario: Scenario) -> frozenset[str]:
    """The keys that the user set. If that is unknown, those that differ from their defaults."""
    if scenario._origin.chosen is not None:
        return scenario._origin.chosen
    return frozenset(key for key in KEYS if value_of(scenario, key) != default_of(key))


def identifying_json(scenario: Scenario) -> str:
    """The scenario as text to hash. A key that is added to the schema does not change it."""
    included: dict[str, Any] = {"format": True, "seed": True}
    for key in KEYS:
        section, name = key.split(".")
        in_first_release = name in _FIRST_RELEASE_KEYS.get(section, "").split()
        if in_first_release or value_of(scenario, key) != default_of(key):
            included.setdefault(section, set()).add(name)
    return scenario.model_dump_json(include=included)


def is_adaptive(scenario: Scenario) -> bool:
    """Whether the transmitter chooses each stream's modulation and code rate."""
    return scenario.adaptive.scheme != OFF


def user_weights(scenario: Scenario) -> Real:
    """``adaptive.weights``, or 1 for each user."""
    return np.array(scenario.adaptive.weights or [1.0] * scenario.array.users)


def floors_bps(scenario: Scenario) -> Real:
    """``adaptive.min_rate_bps`` for each user."""
    return np.full(scenario.array.users, scenario.adaptive.min_rate_bps, float)


def sum_weights(scenario: Scenario) -> Real | None:
    """The users' weights, if the scenario asks for a weighted sum."""
    adaptive = scenario.adaptive
    if is_adaptive(scenario) and adaptive.goal == "sum" and adaptive.weights:
        return np.array(adaptive.weights)
    return None


def uses_pattern(scenario: Scenario) -> bool:
    """Whether the transmitter uses ``[pattern]`` and ``array.beams``."""
    name = scenario.adaptive.scheme
    return name == OFF or (name in SCHEMES and SCHEMES[name].patterned)


def pattern_of(scenario: Scenario) -> Integer:
    """The whole array's matrix ``B``. A scheme without a pattern gets one beam for each group."""
    array, table = scenario.array, scenario.pattern
    if not uses_pattern(scenario):
        return own_cluster((array.clusters, array.users), array.clusters).astype(np.int64)
    if table.matrix is None:
        return scheme_pattern(array.beams, array.users, table.scheme, array.clusters)
    matrix = checked_pattern(table.matrix)
    if matrix.shape == (array.beams, array.users):
        return matrix
    return np.kron(np.eye(array.clusters, dtype=np.int64), matrix)


def bits_per_symbol_of(scenario: Scenario) -> tuple[int, ...]:
    """Bits per symbol for each user."""
    names = scenario.link.modulation
    each = (names,) * scenario.array.users if isinstance(names, str) else names
    return tuple(BITS_PER_SYMBOL[name] for name in each)


def layout_of(scenario: Scenario) -> FrameLayout:
    """The sizes of the scenario's frames. An adaptive link may use as many beams as fit."""
    array, adaptive = scenario.array, is_adaptive(scenario)
    separable = min(array.tx_antennas, array.users * array.rx_antennas)
    beams = separable if adaptive else array.beams
    return link_layout(scenario.waveform, array.tx_antennas, beams, adaptive=adaptive)


def code_rates_of(scenario: Scenario) -> tuple[float, ...]:
    """The code rate of each user, which is 1 without a code."""
    rates = 1.0 if scenario.link.code == "none" else scenario.link.code_rate
    return rates if isinstance(rates, tuple) else (rates,) * scenario.array.users


def codeword_data_bits(scenario: Scenario, least: int = 8) -> list[int]:
    """The data bits in one codeword of each user. Fewer than ``least`` bits are refused."""
    _, symbols = split_frame(layout_of(scenario).vectors)
    each = zip(bits_per_symbol_of(scenario), code_rates_of(scenario), strict=True)
    sizes = [data_bits(symbols, symbol_bits, rate) for symbol_bits, rate in each]
    if min(sizes) < least:
        raise InputError(
            f"a codeword of {symbols} symbols holds {max(min(sizes), 0)} bits beside its CRC, "
            f"and needs {least}; raise waveform.symbols or link.code_rate"
        )
    return sizes
