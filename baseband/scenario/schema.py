"""The scenario: every key of an experiment, with its default and its limits."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from baseband.arrays import Integer
from baseband.coding.codewords import data_bits, split_frame
from baseband.errors import InputError
from baseband.modulation.qam import BITS_PER_SYMBOL
from baseband.precoding.beamformers import check_antennas
from baseband.precoding.pattern import checked_pattern, pattern_matrix, selected_users
from baseband.precoding.policy import Policy
from baseband.waveform.layout import FrameLayout
from hw.emulator.channels import ChannelModel, channel_model
from hw.emulator.settings import ChannelSettings, Impairments
from hw.fields import KEYWORD, Count, Decibels, Number, Section
from hw.radio_settings import RadioSettings

SCENARIO_FORMAT = 1


class ArraySettings(Section):
    """The ``[array]`` table."""

    tx_antennas: Annotated[Count, Field(ge=1, le=256)] = 16
    rx_antennas: Annotated[Count, Field(ge=1, le=16)] = 4
    beams: Annotated[Count, Field(ge=1, le=12)] = 3
    users: Annotated[Count, Field(ge=1, le=64)] = 5


class PatternSettings(Section):
    """The ``[pattern]`` table. A ``matrix`` takes the place of ``scheme``."""

    scheme: Annotated[Literal["pdma", "pnoma", "oma"], KEYWORD] = "pdma"
    matrix: tuple[tuple[int, ...], ...] | None = None
    order: Annotated[Literal["listed", "gain", "best"], KEYWORD] = "listed"
    power: Annotated[Literal["fixed-ratio", "sum-rate", "min-ber"], KEYWORD] = "fixed-ratio"
    mu: Annotated[Number, Field(ge=1e-6, le=1e6)] = 0.25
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
    match = re.fullmatch(r"\s*(\d+)\s*/\s*([1-9]\d*)\s*", value) if isinstance(value, str) else None
    return int(match[1]) / int(match[2]) if match else value


Modulation = Annotated[Literal["qpsk", "16qam", "64qam", "256qam"], BeforeValidator(_modulation)]
CodeRate = Annotated[Number, Field(ge=0.2, le=0.92), BeforeValidator(_fraction)]


class LinkSettings(Section):
    """The ``[link]`` table."""

    modulation: Modulation | tuple[Modulation, ...] = "qpsk"
    detector: Annotated[Literal["sic", "mmse-sic", "ml"], KEYWORD] = "sic"
    csi: Annotated[Literal["estimated", "perfect"], KEYWORD] = "estimated"
    code: Annotated[Literal["none", "ldpc"], KEYWORD] = "none"
    code_rate: CodeRate | tuple[CodeRate, ...] = 0.5
    frames: Annotated[Count, Field(ge=1, le=10_000_000)] = 40


class WaveformSettings(Section):
    """The ``[waveform]`` table."""

    fft_size: Literal[64, 128, 256, 512, 1024, 2048] = 128
    cyclic_prefix: Annotated[Count, Field(ge=8, le=1024)] = 32
    symbols: Annotated[Count, Field(ge=1, le=1024)] = 64
    sounding_interval: Annotated[Count, Field(ge=1, le=1_000_000)] = 2
    backoff_db: Annotated[Decibels, Field(ge=0, le=60)] = 12.0


class Scenario(Section):
    """One experiment, resolved and checked. Make one with ``load_scenario``."""

    format: Literal[1] = 1
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 1
    array: ArraySettings = ArraySettings()
    pattern: PatternSettings = PatternSettings()
    link: LinkSettings = LinkSettings()
    channel: ChannelSettings = ChannelSettings()
    waveform: WaveformSettings = WaveformSettings()
    impairments: Impairments = Impairments()
    radio: RadioSettings = RadioSettings()

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        array = self.array
        pattern = pattern_of(self)
        if pattern.shape != (array.beams, array.users):
            raise ValueError(
                f"pattern.matrix is for array.beams = {len(pattern)} and array.users = "
                f"{pattern.shape[1]}, but they are {array.beams} and {array.users}; make them agree"
            )
        selected_users(pattern)
        check_antennas(array.beams, array.rx_antennas, array.tx_antennas)
        for key in ("modulation", "code_rate"):
            value = getattr(self.link, key)
            if isinstance(value, tuple) and len(value) != array.users:
                raise ValueError(
                    f"link.{key} lists {len(value)} values for {array.users} users; "
                    "give one for each user, or a single value for all"
                )
        if self.pattern.order == "best" and self.pattern.power != "min-ber":
            raise ValueError(
                'pattern.order = "best" is part of the min-ber search; set pattern.power = '
                '"min-ber", or pattern.order = "listed"'
            )
        return self


def pattern_of(scenario: Scenario) -> Integer:
    """The scenario's matrix ``B``."""
    if scenario.pattern.matrix is not None:
        return checked_pattern(scenario.pattern.matrix)
    return pattern_matrix(scenario.array.beams, scenario.array.users, scenario.pattern.scheme)


def bits_per_symbol_of(scenario: Scenario) -> tuple[int, ...]:
    """Bits per symbol for each user."""
    names = scenario.link.modulation
    each = (names,) * scenario.array.users if isinstance(names, str) else names
    return tuple(BITS_PER_SYMBOL[name] for name in each)


def layout_of(scenario: Scenario) -> FrameLayout:
    """The sizes of the scenario's frames."""
    waveform, array = scenario.waveform, scenario.array
    return FrameLayout(
        waveform.fft_size, waveform.cyclic_prefix, waveform.symbols, array.tx_antennas, array.beams
    )


def model_of(scenario: Scenario) -> ChannelModel:
    """The scenario's source of channels."""
    array = scenario.array
    shape = array.users, array.rx_antennas, array.tx_antennas
    return channel_model(scenario.channel, *shape, scenario.radio.sample_rate_hz)


def policy_of(scenario: Scenario) -> Policy:
    """What the scenario asks of the transmitter."""
    table = scenario.pattern
    return Policy(
        pattern=pattern_of(scenario),
        bits_per_symbol=bits_per_symbol_of(scenario),
        order="gain"
        if scenario.channel.model == "cell" and table.order == "listed"
        else table.order,
        power=table.power,
        mu=table.mu,
        streams=table.streams,
        detector=scenario.link.detector,
        min_rate=table.min_rate,
        epsilon=table.epsilon,
        any_entry=table.scheme == "pdma" and table.matrix is None,
        subbands=table.subbands,
    )


def code_rates_of(scenario: Scenario) -> tuple[float, ...]:
    """The code rate of each user."""
    rates = scenario.link.code_rate
    return rates if isinstance(rates, tuple) else (rates,) * scenario.array.users


def codeword_data_bits(scenario: Scenario, least: int = 8) -> list[int]:
    """The data bits in one block of each user. Refuses a frame that leaves fewer than ``least``."""
    _, symbols = split_frame(layout_of(scenario).vectors)
    each = zip(bits_per_symbol_of(scenario), code_rates_of(scenario), strict=True)
    sizes = [data_bits(symbols, symbol_bits, rate) for symbol_bits, rate in each]
    if min(sizes) < least:
        raise InputError(
            f"a block of {symbols} symbols has room for {max(min(sizes), 0)} bits beside its CRC, "
            f"and needs {least}; raise waveform.symbols or link.code_rate"
        )
    return sizes
