"""What is known to go wrong before a link runs: refusals and warnings, each with its mend."""

import numpy as np

from baseband.detection.search import check_hypotheses
from baseband.errors import InputError
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.pattern import selected_users
from baseband.precoding.policy import Policy
from baseband.scenario.backends import backend_kind
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import Scenario, codeword_data_bits, layout_of
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import max_cfo
from hw.emulator.frontend import Frontend
from hw.fields import Plugin
from hw.radio_settings import TRANSMITTER

MAX_FRAME_VALUES = 2**25


def check_link(scenario: Scenario, *, recorded: bool = False) -> list[str]:
    """Refuse a scenario whose symbols cannot be sent or detected, and return its warnings.

    Args:
        recorded: Its frames have been sent already, so there is nothing to design.
    """
    if not scenario.pattern.normalize:
        raise InputError(
            "pattern.normalize = false radiates an unbounded power and is for rate studies only; "
            "set it to true"
        )
    policy = policy_of(scenario)
    _check_hypotheses(policy)
    warnings = [] if recorded and policy.power.searches else policy.power.check(policy)
    rx_antennas = scenario.array.rx_antennas
    return warnings + _filter_warnings(policy, rx_antennas) + _stream_warnings(policy)


def check_waveform_link(scenario: Scenario, *, virtual: bool = False) -> list[str]:
    """As ``check_link``, and also for the frame, the emulated channel and the radios."""
    warnings = check_link(scenario)
    layout, array = layout_of(scenario), scenario.array
    antennas = max(array.tx_antennas, array.users * array.rx_antennas)
    values = antennas * max(layout.length(), layout.length(sounding=True))
    if values > MAX_FRAME_VALUES:
        raise InputError(
            f"a frame on {antennas} antennas has {values} samples in all, and the limit is "
            f"{MAX_FRAME_VALUES}; lower waveform.symbols or waveform.fft_size"
        )
    if scenario.link.code == "ldpc":
        codeword_data_bits(scenario)
    kind = backend_kind(scenario.radio.backend, virtual)
    check_csi(scenario, known=not kind.boards)
    if virtual or kind.emulator:
        warnings += _channel_warnings(scenario, layout) + _clock_warnings(scenario, layout)
    return warnings


def check_csi(scenario: Scenario, *, known: bool) -> None:
    """Refuse perfect CSI on any backend that cannot give it."""
    if scenario.link.csi == "perfect" and not known:
        raise InputError('only the emulator knows the true channel; set link.csi = "estimated"')


def _check_hypotheses(policy: Policy) -> None:
    if not policy.detector.joint:
        return
    bits_per_symbol, streams = (
        np.array(policy.bits_per_symbol),
        np.ones(len(policy.bits_per_symbol), dtype=int),
    )
    if policy.streams == "independent":
        streams = (policy.pattern * ~policy.expected_nulls).sum(axis=0)
    if policy.order != "listed":  # the widest user may get the most streams
        bits_per_symbol, streams = np.sort(bits_per_symbol), np.sort(streams)
    check_hypotheses(int(bits_per_symbol @ streams))


def _stream_warnings(policy: Policy) -> list[str]:
    nulled = int((policy.pattern * policy.expected_nulls).sum())
    if policy.streams != "independent" or policy.power is not FIXED_RATIO or not nulled:
        return []
    return [
        f"zero forcing hides {nulled} of the {policy.pattern.sum()} independent streams from "
        "their own users, so those are not sent; to choose for yourself, set pattern.matrix"
    ]


def _filter_warnings(policy: Policy, rx_antennas: int) -> list[str]:
    beams, users = policy.pattern.shape
    others = np.setdiff1d(np.arange(users), selected_users(policy.pattern)) + 1
    copes = not policy.detector.cancelling or policy.power.searches
    if rx_antennas >= beams or not len(others) or copes:
        return []
    who = "user" if policy.order == "listed" else "the user in column"
    return [
        f"{rx_antennas} receive antenna(s) cannot separate {beams} beams for {who} "
        f"{', '.join(map(str, others))}, whom no beam is steered to, so {policy.detector.name} "
        'has an error floor; set link.detector = "ml"'
    ]


def _channel_warnings(scenario: Scenario, layout: FrameLayout) -> list[str]:
    channel, powers = scenario.channel, model_of(scenario).tap_powers
    warnings = []
    gain_db = 10 * np.log10(powers.sum())
    if abs(gain_db) > 1 and not isinstance(channel.model, Plugin):
        warnings.append(
            f"the entries of channel.path have a mean power of {gain_db:+.1f} dB, so the true SNR "
            "differs from channel.snr_db by as much; scale them to unit mean power"
        )
    delays = np.arange(len(powers))
    outside = np.abs(delays - np.average(delays, weights=powers)) > layout.cyclic_prefix / 2
    if powers[outside].sum() > powers.sum() * max(10 ** (-channel.snr_db / 10), 1e-4):
        warnings.append(
            "the channel's echoes outlast the cyclic prefix, so symbols overlap; raise "
            "waveform.cyclic_prefix, and waveform.fft_size with it"
        )
    if channel.doppler_hz and channel.model != "multipath":
        warnings.append('channel.doppler_hz has no effect; set channel.model = "multipath"')
    if channel.path and channel.model != "file":
        warnings.append('channel.path has no effect; set channel.model = "file"')
    return warnings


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
