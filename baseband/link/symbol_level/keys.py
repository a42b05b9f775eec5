"""The scenario keys that the link uses at symbol level."""

from collections.abc import Iterator

from baseband.scenario.key_use import KeyUse, channel_moves, delay_key_uses, known_model
from baseband.scenario.schema import Scenario, is_adaptive
from hw.fields import Plugin

NEEDS_WAVEFORM = "at symbol level; it needs --level waveform"
ONE_CARRIER = KeyUse(["pattern.subbands"], "on a channel that is seen on one subcarrier")

# Codewords are those of a frame, and are charged its air time. A channel moves during that time.
_FRAME_KEYS = (
    "waveform.fft_size",
    "waveform.cyclic_prefix",
    "waveform.symbols",
    "waveform.pilot_interval",
    "waveform.sounding_interval",
    "radio.sample_rate_hz",
)


def symbol_level_key_uses(scenario: Scenario, reason: str, *, coded: bool) -> Iterator[KeyUse]:
    """The keys that the link uses. ``reason`` is given for a key that needs a waveform."""
    moves = channel_moves(scenario)
    used = list(_FRAME_KEYS) if coded or moves else []
    if moves and scenario.channel.speed_kmh:
        used.append("radio.carrier_hz")
    model = known_model(scenario)
    if model is None or len(model.tap_powers) > 1:
        used.append("waveform.fft_size")
    if model is not None and model.needs_sample_rate:
        used.append("radio.sample_rate_hz")
    if isinstance(scenario.link.estimator, Plugin) or is_adaptive(scenario):
        used.append("link.estimator")
    yield KeyUse(["waveform", "impairments", "radio", "link.estimator"], reason, used)
    yield from delay_key_uses(scenario)


def subband_key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    """For a study that puts a flat channel on one subcarrier, where subbands have no effect."""
    model = known_model(scenario)
    if model is not None and len(model.tap_powers) == 1:
        yield ONE_CARRIER
