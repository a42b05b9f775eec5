"""The scenario keys that the link uses at symbol level."""

from collections.abc import Iterator

from baseband.scenario.key_use import KeyUse
from baseband.scenario.parts import model_of
from baseband.scenario.plugins import loaded_plugins
from baseband.scenario.schema import Scenario
from hw.channels.models import ChannelModel
from hw.fields import Plugin

NEEDS_WAVEFORM = "at symbol level; it needs --level waveform"
ONE_CARRIER = KeyUse(["pattern.subbands"], "on a channel that is seen on one subcarrier")

# Codewords are those of a frame, and are charged its air time.
_FRAME_KEYS = (
    "waveform.fft_size",
    "waveform.cyclic_prefix",
    "waveform.symbols",
    "waveform.sounding_interval",
    "radio.sample_rate_hz",
)


def symbol_level_key_uses(scenario: Scenario, reason: str, *, coded: bool) -> Iterator[KeyUse]:
    """What the link says. ``reason`` is the command's for a key that needs a waveform."""
    used = list(_FRAME_KEYS) if coded else []
    model = _known_model(scenario)
    if model is None or len(model.tap_powers) > 1:
        used.append("waveform.fft_size")
    if model is not None and model.needs_sample_rate:
        used.append("radio.sample_rate_hz")
    if isinstance(scenario.link.estimator, Plugin):
        used.append("link.estimator")
    scope = ["waveform", "impairments", "radio", "channel.doppler_hz", "link.estimator"]
    yield KeyUse(scope, reason, used)


def subband_key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    """What a study says that sees a flat channel on one subcarrier."""
    model = _known_model(scenario)
    if model is not None and len(model.tap_powers) == 1:
        yield ONE_CARRIER


def _known_model(scenario: Scenario) -> ChannelModel | None:
    """The channel model, unless it is a plug-in that has not been loaded, and so must not run."""
    loaded = [plugin.record.key for plugin in loaded_plugins(scenario)]
    if isinstance(scenario.channel.model, Plugin) and "channel.model" not in loaded:
        return None
    return model_of(scenario)
