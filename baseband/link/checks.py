"""Checks before any frame is sent: refusals and warnings, each with a remedy."""

import math
from collections.abc import Iterator

import numpy as np

from baseband.errors import InputError
from baseband.notices import Notice, notice
from baseband.scenario.checks import MAX_FRAME_VALUES
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario, codeword_data_bits, is_adaptive, layout_of
from baseband.waveform.modulator import dac_scale
from baseband.waveform.sync import MAX_CFO
from hw.backend import Backend, KnowsTrueChannel, StatesConditions
from hw.channels.models import ChannelModel
from hw.emulator.wiring import Wiring
from hw.errors import SettingError
from hw.radios.checks import check_bench

# Multipath past the prefix is harmless with this share of the power, or 10 dB below the noise.
_HARMLESS_SHARE = 1e-4
_LONGEST_PREFIX = 1024


def reference_power(scenario: Scenario) -> float:
    """The power that ``channel.snr_db`` refers to: that of one occupied subcarrier at the DACs."""
    return dac_scale(layout_of(scenario), scenario.waveform.backoff_db) ** 2


def check_frame(scenario: Scenario) -> None:
    """Refuse a frame that is too large for memory, or too small for its codewords."""
    layout, array = layout_of(scenario), scenario.array
    antennas = max(array.tx_antennas, array.users * array.rx_antennas)
    values = antennas * max(layout.length(), layout.length(sounding=True))
    if values > MAX_FRAME_VALUES:
        raise InputError(
            f"a frame on {antennas} antennas has {values} samples in all, and the limit is "
            f"{MAX_FRAME_VALUES}; lower waveform.symbols or waveform.fft_size"
        )
    if scenario.link.code == "ldpc" and not is_adaptive(scenario):
        codeword_data_bits(scenario)


def check_csi(scenario: Scenario, *, known: bool) -> None:
    """Refuse perfect CSI if the true channel is not ``known``."""
    if scenario.link.csi == "perfect" and not known:
        raise InputError('only the emulator knows the true channel; set link.csi = "estimated"')


def check_radios(scenario: Scenario) -> None:
    """Refuse boards that cannot carry the scenario's array, without touching them."""
    array, users = scenario.array, scenario.radio.users
    check_bench(scenario.radio, array.tx_antennas)
    if (len(users), len(users[0].ports)) != (array.users, array.rx_antennas):
        raise InputError(
            f"radio.users lists {len(users)} users with {len(users[0].ports)} port(s) each, but "
            f"array.users is {array.users} and array.rx_antennas is {array.rx_antennas}; make "
            "them agree"
        )


def check_backend(scenario: Scenario, backend: Backend) -> None:
    """Refuse an open backend that does not fit the scenario."""
    array = scenario.array
    for key, wanted, offered in (
        ("array.tx_antennas", array.tx_antennas, backend.tx_ports),
        ("array.users", array.users, backend.users),
        ("array.rx_antennas", array.rx_antennas, backend.rx_antennas),
        ("radio.sample_rate_hz", scenario.radio.sample_rate_hz, backend.sample_rate_hz),
    ):
        if not np.isclose(wanted, offered, rtol=1e-4, atol=0):
            raise InputError(
                f"{key} is {wanted:g}, and the backend has {offered:g}; make them agree"
            )
    check_csi(scenario, known=isinstance(backend, KnowsTrueChannel))


def as_emulated(scenario: Scenario, backend: Backend) -> tuple[Scenario, list[Notice]]:
    """The scenario with the channel of an emulator that was built by hand, and a warning."""
    if not isinstance(backend, StatesConditions):
        return scenario, []
    channel, impairments, emulator_reference = backend.conditions
    reference = reference_power(scenario)
    shift_db = round(10 * math.log10(reference / emulator_reference), 2)
    snr_db = min(max(channel.snr_db + shift_db, -100.0), 200.0)
    real = channel.model_copy(update={"snr_db": snr_db, "block": scenario.channel.block})
    if (real, impairments) == (scenario.channel, scenario.impairments):
        return scenario, []
    template = (
        "the emulator that was given differs from the scenario, so the result states the "
        "emulator's channel and impairments: {model} at {snr_db:g} dB"
    )
    if shift_db:
        template += "; for its snr_db to hold, build it with reference_power={reference:.5g}"
    warning = notice("own-emulator", template, model=real.model, snr_db=snr_db, reference=reference)
    return scenario.model_copy(update={"channel": real, "impairments": impairments}), [warning]


def emulation_warnings(scenario: Scenario) -> list[Notice]:
    """What the scenario's channel and impairments will do to its frames."""
    sizes = scenario.array.users, scenario.array.rx_antennas
    try:
        wiring = Wiring(scenario.radio, *sizes)
    except SettingError:  # The emulator will refuse radio.users. A caller's backend ignores it.
        wiring = Wiring(scenario.radio.model_copy(update={"users": ()}), *sizes)
    warnings = [*_channel_warnings(scenario), *_clock_warnings(scenario, wiring)]
    return [*warnings, *_port_warnings(scenario, wiring)]


def _channel_warnings(scenario: Scenario) -> Iterator[Notice]:
    model, prefix = model_of(scenario), scenario.waveform.cyclic_prefix
    harmless = max(10 ** (-scenario.channel.snr_db / 10) / 10, _HARMLESS_SHARE)
    share = _share_past(model, prefix)
    if share <= harmless:
        return
    longer = range(prefix, _LONGEST_PREFIX + 1)
    needed = next((each for each in longer if _share_past(model, each) <= harmless), None)
    remedy = "raise waveform.cyclic_prefix to {needed}, with waveform.fft_size at least twice that"
    if needed is None:
        remedy = "no prefix is long enough, so lower radio.sample_rate_hz or channel.delay_spread_s"
    yield notice(
        "multipath-past-prefix",
        "the channel's multipath outlasts the cyclic prefix, so symbols overlap: {share:.2%} of "
        "its power ({share_db:.0f} dB) lies past the prefix; " + remedy,
        share=share,
        share_db=10 * math.log10(share),
        needed=needed,
    )


def _share_past(model: ChannelModel, prefix: int) -> float:
    """The share of the power that a prefix does not cover, with the best FFT window."""
    lags = model.delays - model.delays[:, None]
    covered = ((lags >= 0) & (lags <= prefix)) @ model.tap_powers
    return float(1 - covered.max() / model.tap_powers.sum())


def _clock_warnings(scenario: Scenario, wiring: Wiring) -> Iterator[Notice]:
    radio, layout = scenario.radio, layout_of(scenario)
    frontends = [wiring.frontend(device, scenario.impairments) for device in wiring.antennas]
    offset_hz = max(abs(frontend.carrier_offset_hz(radio.carrier_hz)) for frontend in frontends)
    range_hz = MAX_CFO * radio.sample_rate_hz
    if offset_hz > range_hz:
        yield notice(
            "cfo-out-of-range",
            "a carrier offset of {offset_khz:.0f} kHz is past the {range_khz:.0f} kHz that the "
            "receiver searches; raise radio.sample_rate_hz",
            offset_khz=offset_hz / 1e3,
            range_khz=range_hz / 1e3,
        )
    slip = max(abs(frontend.clock_ppm) for frontend in frontends) * 1e-6 * layout.length()
    if slip > layout.cyclic_prefix / 4:
        yield notice(
            "clock-slip",
            "the sample clocks slip by {samples:.0f} samples in one frame, which uses up the "
            "cyclic prefix; lower waveform.symbols",
            samples=slip,
        )


def _port_warnings(scenario: Scenario, wiring: Wiring) -> Iterator[Notice]:
    if sum(map(len, wiring.antennas.values())) == scenario.array.users * scenario.array.rx_antennas:
        return  # No port is shared.
    drawn = model_of(scenario).draw(np.random.default_rng(0), 4)
    replaced = (drawn != wiring.as_wired(drawn)).any(axis=(0, 2, 3, 4))
    if replaced.any():
        yield notice(
            "shared-port",
            "user(s) {users} share a port with an earlier user, and so get that user's channel; "
            "set radio.users = [] to give each user a receiver",
            users=", ".join(map(str, np.flatnonzero(replaced) + 1)),
        )
