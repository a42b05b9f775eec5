"""What is known to go wrong before frames are sent: refusals and warnings, with remedies."""

import numpy as np

from baseband.errors import InputError
from baseband.scenario.backends import backend_kind
from baseband.scenario.checks import MAX_FRAME_VALUES, check_link
from baseband.scenario.parts import model_of
from baseband.scenario.schema import (
    Scenario,
    codeword_data_bits,
    is_adaptive,
    layout_of,
)
from baseband.scenario.usage import Command, setting_warnings
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import max_cfo
from hw.emulator.frontend import Frontend
from hw.radio_settings import TRANSMITTER


def check_waveform_link(
    scenario: Scenario, *, virtual: bool = False, command: Command = "run"
) -> list[str]:
    """As ``check_link``, and also for the frame, the emulated channel and the radios."""
    warnings = check_link(scenario) + setting_warnings(scenario, command, virtual=virtual)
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
    kind = backend_kind(scenario.radio.backend, virtual)
    check_csi(scenario, known=not kind.boards)
    if virtual or kind.emulator:
        warnings += _channel_warnings(scenario, layout) + _clock_warnings(scenario, layout)
        warnings += _port_warnings(scenario)
    return warnings


def check_csi(scenario: Scenario, *, known: bool) -> None:
    """Refuse perfect CSI on any backend that cannot give it."""
    if scenario.link.csi == "perfect" and not known:
        raise InputError('only the emulator knows the true channel; set link.csi = "estimated"')


def _channel_warnings(scenario: Scenario, layout: FrameLayout) -> list[str]:
    channel, powers = scenario.channel, model_of(scenario).tap_powers
    warnings = []
    delays = np.arange(len(powers))
    outside = np.abs(delays - np.average(delays, weights=powers)) > layout.cyclic_prefix / 2
    if powers[outside].sum() > powers.sum() * max(10 ** (-channel.snr_db / 10), 1e-4):
        warnings.append(
            "the channel's multipath outlasts the cyclic prefix, so symbols overlap; raise "
            "waveform.cyclic_prefix, and waveform.fft_size with it"
        )
    return warnings


def _port_warnings(scenario: Scenario) -> list[str]:
    """On the emulator, a port has the channel of the first user who listens on it."""
    first: dict[tuple[str, int], tuple[int, int]] = {}
    shape = scenario.array.users, scenario.array.rx_antennas
    if [len(place.ports) for place in scenario.radio.users] != [shape[1]] * shape[0]:
        return []
    drawn = model_of(scenario).draw(np.random.default_rng(0), 4)
    losers = {
        user + 1
        for user, place in enumerate(scenario.radio.users)
        for antenna, port in enumerate(place.ports)
        if not np.array_equal(
            drawn[:, user, antenna],
            drawn[:, *first.setdefault((place.device, port), (user, antenna))],
        )
    }
    if not losers:
        return []
    return [
        f"user(s) {', '.join(map(str, sorted(losers)))} share a port with an earlier user, and so "
        "have that user's channel in place of their own; set radio.users = [] to give each a "
        "receiver"
    ]


def _clock_warnings(scenario: Scenario, layout: FrameLayout) -> list[str]:
    radio = scenario.radio
    reach_hz = max_cfo(layout) * radio.sample_rate_hz
    looped = {user for user, place in enumerate(radio.users) if place.device == TRANSMITTER}
    frontends = [
        Frontend.of_user(scenario.impairments, user, loopback=user in looped)
        for user in range(scenario.array.users)
    ]
    offset_hz = max(abs(frontend.carrier_offset_hz(radio.carrier_hz)) for frontend in frontends)
    slip = max(abs(frontend.clock_ppm) for frontend in frontends) * 1e-6 * layout.length()
    warnings = []
    if offset_hz > reach_hz:
        warnings.append(
            f"a carrier offset of {offset_hz / 1e3:.0f} kHz is past the {reach_hz / 1e3:.0f} kHz "
            "that the receiver searches; raise radio.sample_rate_hz"
        )
    if slip > layout.cyclic_prefix / 4:
        warnings.append(
            f"the sample clocks slip by {slip:.0f} samples in one frame, which uses up the cyclic "
            "prefix; lower waveform.symbols"
        )
    return warnings
